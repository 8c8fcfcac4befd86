"""Whether a model can describe the data, and whether a user's functions are what they claim to be."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.errors import DataError, ModelError
from sam_jax.models.base import Model, named_params
from sam_jax.models.boundaries import ends, on_boundary
from sam_jax.models.custom import Diffusion
from sam_jax.models.numerical import Numerical
from sam_jax.models.scalar import ScalarModel, innermost
from sam_jax.models.tracing import operands_read
from sam_jax.numerics.indexing import halfway, no_rows
from sam_jax.numerics.scales import from_line, to_line
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.compile import kernel

_GRID = 1000

_TRANSFORM_ERROR = 1e-6
"""A right transform misses by rounding, and a wrong one by far more than this."""

_JUMP = 1e-5  # A relative change of this size that the slopes do not explain may be a jump.
_SHRINKS = 4  # It is one unless a grid 300 times finer cuts it by this factor.

_IF_ABSORBED = (
    "If the series ends there, as when a population dies out, use a model that is absorbed: the drift r*v with the "
    'diffusion sigma*sqrt(v) on (0, inf), or model.with_boundaries(lower=(level, "absorbing")) at a level inside the '
    "state space."
)
_IF_ROUNDED = "If they are small values that were rounded, fit a model that allows them, such as OrnsteinUhlenbeck."


def check_state_space(model: Model, values: Host, where: Callable[[int], str], *, closed: bool = False) -> None:
    """Refuse values outside the state space, or on its ends unless it counts as `closed`. `where` names a value."""
    if not isinstance(model, ScalarModel):
        return
    low, high = model.state_space
    bad = np.flatnonzero((values <= low) | (values >= high))
    if bad.size and not (closed and on_boundary(model, values[bad]).all()):
        kind = "zero or negative, so " if (low, high) == (0, np.inf) else ""
        raise DataError(
            f"{_count(bad)} {kind}outside the state space ({low:g}, {high:g}) of {model.name}. The first is "
            f"{values[bad[0]]:g}, in {where(bad[0])}. Use a model that allows such values, such as "
            "OrnsteinUhlenbeck, or check their unit and scale."
        )


def _count(rows: Host) -> str:
    return "1 value is" if rows.size == 1 else f"{rows.size} values are"


def absorbed_values(
    model: Model, theta: Host, values: Host, where: Callable[[int], str], first: Host | bool = False
) -> Host:
    """Whether each value lies on an absorbing end. Values on an end where the process is never seen are refused.

    A value that is the `first` of a path may lie on such an end, if the drift carries the process in from there.
    """
    absorbed = no_rows(values)
    if not isinstance(model, ScalarModel) or not on_boundary(model, values).any():
        return absorbed
    for end in ends(model, theta):
        rows = np.flatnonzero((values == end.level) & ~(np.asarray(first) & end.enters))
        if rows.size and not end.observable:
            why = "leaves it at once" if end.reachable else "never reaches it"
            leaves = (~(first | (values == end.level)))[rows[rows < len(values) - 1] + 1].any()
            raise DataError(
                f"{_count(rows)} {end.level:g}, on the edge of the state space of {model.name}. The first is in "
                f"{where(rows[0])}. With {params_text(named_params(model, theta))}, the process {why}. "
                "Only the first value of a series may lie there, and only if the drift points inwards. "
                f"{_IF_ROUNDED if leaves else _IF_ABSORBED} If such values are counts, allow for that noise with "
                "sam.Latent(model, sam.noise.Poisson()) (--noise poisson)."
            )
        absorbed[rows] = end.absorbs
    return absorbed


def check_coefficients(model: Model, params: Params, values: Host) -> None:
    """Refuse a drift that is not finite, or a diffusion that is not positive, at any values that are states."""
    if model.dynamics is not model.individual or not (values := values[~on_boundary(model, values)]).size:
        return
    states = jnp.asarray(values.T)
    drift, sigma = (np.broadcast_to(f(states, params), states.shape).T for f in (model.drift, model.diffusion))
    _refuse_undefined(drift, sigma, values, params)


def _refuse_undefined(drift: Host, sigma: Host, values: Host, params: Params) -> None:
    faults = (
        ("drift", drift, ~np.isfinite(drift), ""),
        (
            "diffusion",
            sigma,
            ~np.isfinite(sigma) | (sigma <= 0),
            "It must be finite, and may not be zero or change sign. ",
        ),
    )
    for what, coefficient, bad, rule in faults:
        if bad.any():
            raise ModelError(
                f"The {what} is {f'{coefficient[bad][0]:g}'.replace('nan', 'NaN')} at v = "
                f"{np.array2string(values[bad.nonzero()[0][0]], precision=6)}, with {params_text(params)}. {rule}"
                "Narrow the state space or the parameters' intervals to where it is defined, or give a start."
            )


def diffusion_parameters(model: Model) -> Host:
    """Whether σ depends on each parameter."""
    return operands_read(
        lambda *theta: model.diffusion(jnp.ones(1), named_params(model, theta)), len(model.param_names)
    )


def params_text(params: Params) -> str:
    """Parameters as a message shows them."""
    return ", ".join(f"{name} = {float(value):.6g}" for name, value in params.items())


def check_functions(model: Model, params: Params, values: Host) -> None:
    """Test a user's functions on a fine grid over the range of `values`."""
    model, params = innermost(model.unbounded if isinstance(model, ScalarModel) else model, params)
    params = {name: params[name] for name in model.param_names + model.inputs if name in params}
    if not isinstance(model, Diffusion) or not (values := values[~on_boundary(model, values)]).size:
        return
    space = model.state_space
    span = to_line(np.array([values.min(), values.max()]), space, np)
    grid = from_line(np.linspace(span[0], span[1], _GRID), space, np)[0]
    drift, sigma, alpha, slope, transform_error = map(np.asarray, _on_grid(model, params, grid))
    _refuse_undefined(drift, sigma, grid, params)
    if not np.all(transform_error < _TRANSFORM_ERROR):
        worst = grid[np.argmax(np.nan_to_num(transform_error, nan=np.inf))]
        raise ModelError(
            f"The transform does not match the diffusion at v = {worst:g}, with {params_text(params)}. "
            "It needs eta′ = ±1/diffusion and inverse(eta(v)) = v. Mend it, or leave it out."
        )
    _refuse_jump(model, params, grid, alpha, slope)
    if model.phi_bounds is not None:
        _check_phi_bounds(model, params, grid)


@kernel(static=1)
def _on_grid(model: Diffusion, p: Params, v: Array) -> tuple[Array, ...]:
    ones = jnp.ones_like(v)
    sigma = model.diffusion(v, p)
    alpha, slope = jax.jvp(lambda z: model.alpha(z, p), (v,), (ones,))
    error = 0 * ones
    if model.transform != Numerical():
        start = v[_GRID // 2] * ones
        u, rate = jax.jvp(lambda z: model.distance(start, z, p), (v,), (ones,))
        back = jnp.abs(model.flow(start, p)(u) - v) / (jnp.abs(v) + jnp.abs(start) + sigma)
        error = jnp.abs(rate * sigma - 1) + back
    return model.drift(v, p), sigma, alpha, slope, error


def _refuse_jump(model: Diffusion, params: Params, grid: Host, alpha: Host, slope: Host) -> None:
    """Autodiff gives a jump in α the slope 0, which would drop a term from the likelihood."""
    size = np.nanmedian(np.abs(alpha))
    jumps = []
    for _ in range(3):
        unexplained = np.abs(np.diff(alpha) - np.diff(grid) * halfway(slope))
        worst = int(np.argmax(np.nan_to_num(unexplained)))
        jumps.append(unexplained[worst])
        if not jumps[-1] > _JUMP * (size + abs(alpha[worst])):
            return
        grid = np.linspace(grid[max(worst - 1, 0)], grid[min(worst + 2, _GRID - 1)], _GRID)
        alpha, slope = map(np.asarray, _on_grid(model, params, grid)[2:4])
    if jumps[2] > jumps[1] / _SHRINKS:
        raise ModelError(
            f"The drift or the slope of the diffusion jumps at v = {grid[_GRID // 2]:.6g}, with "
            f"{params_text(params)}, or the diffusion is zero there. The method needs a continuous drift "
            "and a smooth, positive diffusion. Round the jump off, with tanh(v/width) in place of sign(v)."
        )


@kernel(static=1)
def _phi_and_bounds(model: Diffusion, p: Params, grid: Array) -> tuple[Array, ...]:
    assert model.phi_bounds is not None
    beyond = jnp.geomspace(0.01, 20.0, 100)
    below = model.flow(grid[0], p)(-beyond[::-1])
    above = model.flow(grid[-1], p)(beyond)
    v = jnp.concatenate([below, grid, above])
    boundaries = model.distance_to_end(grid[:2], jnp.array([-1.0, 1.0]), p)
    return v, model.phi(v, p), model.phi_bounds.lower(p), model.phi_bounds.upper(v, p), boundaries


def _check_phi_bounds(model: Diffusion, params: Params, grid: Host) -> None:
    assert model.phi_bounds is not None
    v, phi, lower, upper, boundaries = map(np.asarray, _phi_and_bounds(model, params, grid))
    if np.isfinite(boundaries).any():
        raise ModelError(
            "The model fails (C₀): its unit-diffusion form does not live on the whole line, so phi_bounds "
            "cannot hold. Leave them out, and use the default method."
        )
    step = int(model.phi_bounds.sign)
    highest = np.fmax.accumulate(phi[::-step])[::-step]
    slack = ROUNDING * (1 + np.abs(lower))
    for what, broken, condition in (
        ("lower", phi < lower - slack, "(C₂)"),
        ("upper", highest - ROUNDING * np.abs(highest) > upper + slack, "(C₃)"),
    ):
        if broken.any():
            raise ModelError(
                f"The {what} bound in phi_bounds fails at v = {v[broken][0]:g}, with {params_text(params)}. "
                f"Mend it, or, if the model fails {condition}, use the default method."
            )
