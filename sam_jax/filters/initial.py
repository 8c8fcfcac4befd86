"""The law of a series' first state, as weighted nodes of a Gauss-Legendre rule.

- A *diffuse* state has Jeffreys' density for the law of the noise. It is multiplied by the density of the first
  observation, so the likelihood is conditional on that one.
- A *stationary* state has the speed density exp(∫2b/σ²)/σ², as in Karlin and Taylor (1981), Section 15.5.
- A state that is estimated is a parameter, and needs no law.

The nodes lie in a *window*: the range of states outside which the log density has fallen by a given `drop`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.densities.spectral.domain import Unmeshable, scan
from sam_jax.errors import ModelError
from sam_jax.filters.laws import SCORES, StateLaws, from_nodes
from sam_jax.filters.timeline import Timeline, Window
from sam_jax.filters.windows import clustered, drop_at, gaussian_window, windows, within_reach
from sam_jax.models.base import named_params, with_inputs
from sam_jax.models.first_law import V0
from sam_jax.models.latent import Latent
from sam_jax.numerics.quadrature import NODES, gauss_legendre
from sam_jax.numerics.scales import from_line
from sam_jax.numerics.tolerances import VAST
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel

PANEL_NODES = 12  # In each panel of the rule over the first state. Its coarsest level has as many panels.
_SERIES_A_CALL = 8  # The first laws of so many series are worked out together.

_DECAYED = 12.0
"""A stationary law exists if the speed density has fallen this far where the floats end."""


def log_prior(model: Latent, p: Params, now: Timeline, v: Array) -> Array:
    """Up to a constant: Jeffreys' density, or the speed density exp(∫2b/σ²)/σ²."""
    if model.initial == "diffuse":
        return model.noise.log_diffuse(v, p)
    assert now.initial is not None
    held = with_inputs(model, p, now.steps.inputs[:, 0])
    inside = jnp.clip(v, now.initial.low, now.initial.high)
    rise = model.dynamics.drift_integral(now.initial.centre + 0 * v, inside, held, 2 * NODES)
    return jnp.where(v == inside, 2 * (rise - jnp.log(model.diffusion(inside, held))), -np.inf)


def first_law(model: Latent, p: Params, now: Timeline, level: int, panels: int) -> tuple[Array, Array]:
    """Nodes, and the logs of their weights under the prior; if that is diffuse, given the first observation."""
    first = now.first_only()
    space = model.dynamics.state_space
    window = now.initial or gaussian_window(model, jax.lax.stop_gradient(p), first, drop_at(level))
    centre, low, high = (within_reach(state, space, jnp) for state in (window.centre, window.low, window.high))
    at, weights = gauss_legendre(PANEL_NODES)
    rule = ((np.arange(panels)[:, None] + at).ravel() / panels, np.tile(weights, panels) / panels)
    z, dz = clustered(centre, jnp.minimum(2 * window.width / from_line(centre, space)[1], high - low), low, high, *rule)
    v, slope = from_line(z, space)
    logs = log_prior(model, p, now, v) + jnp.log(slope * dz)
    return v, logs + first.log_likelihood(model, p, v) if model.initial == "diffuse" else logs


def log_normaliser(model: Latent, p: Params, now: Timeline, level: int) -> Array:
    """What the first term is divided by. For a diffuse law, that conditions on the first observation."""
    return jax.nn.logsumexp(first_law(model, p, now, level, PANEL_NODES + PANEL_NODES // 2 * level)[1])


@kernel(static=1)
def _first_laws(model: Latent, theta: Array, begins: Timeline) -> StateLaws:
    def one(now: Timeline) -> StateLaws:
        v, logs = (
            part.reshape(-1, PANEL_NODES)
            for part in first_law(model, named_params(model, theta), now, 1, 2 * PANEL_NODES)
        )
        return from_nodes(v, jnp.exp(logs - logs.max()))

    return jax.vmap(one, -1, -1)(begins)


def first_laws(model: Latent, theta: Host, begins: Timeline) -> StateLaws:
    """Of each series' first state; if its law is diffuse, given the first observation."""
    count = len(begins.fresh)
    if model.initial == "estimate":
        v0 = np.full(count, theta[model.param_names.index(V0)])
        return StateLaws(v0, 0 * v0, v0[:, None] + 0 * SCORES, np.zeros((count, 2)))
    return StateLaws(
        *(part.T for part in in_blocks(functools.partial(_first_laws, model, theta), begins, size=_SERIES_A_CALL))
    )


def initial_windows(model: Latent, theta: Host, line: Timeline, around: Window, drop: float) -> Window | None:
    """`Timeline.initial`. `around` holds the windows of the observations."""
    if model.initial == "estimate" or (model.initial == "diffuse" and model.noise.scale is not None):
        return None
    series = np.cumsum(line.fresh) - 1
    begins = line.take(np.flatnonzero(line.fresh))
    if model.initial == "diffuse":
        first_windows = windows(model, theta, begins.first_only(), drop)
        if not model.noise.one_peak:
            _require_proper(model, theta, begins.first_only())
        return Window(*(part[series] for part in first_windows))
    inputs, which = np.unique(begins.steps.inputs[:, 0].T, axis=0, return_inverse=True)
    states = np.quantile(around.centre, [0.25, 0.75])
    count = len(model.dynamics.param_names)
    each = [
        _stationary(model, np.append(theta[:count], row), states, float(line.steps.length.max()), drop)
        for row in inputs
    ]
    return Window(*np.array(each)[which.ravel()[series]].T)


def _require_proper(model: Latent, theta: Host, first: Timeline) -> None:
    """Refuse a flat first law that the first observation does not turn into one of finite mass."""
    near = windows(model, theta, first, _DECAYED)
    unbounded = np.isinf(model.dynamics.state_space)
    distances = np.stack([near.centre - near.low, near.high - near.centre])
    if (distances[unbounded] > VAST * np.minimum(near.width, 1 + np.abs(first.y[0]))).any():
        raise ModelError(
            "Under this noise a first observation does not confine the state, so a flat first law has no meaning. "
            'Use initial="stationary" or "estimate".'
        )


def no_stationary_law(model: Latent, why: str) -> ModelError:
    return ModelError(f'{model.dynamics.name} has no stationary law here: {why}. Use initial="diffuse" or "estimate".')


def _stationary(model: Latent, theta: Host, states: Host, step: float, drop: float) -> Window:
    """The window of the speed density. Its centre is the mode, kept within half a standard deviation of the mean."""
    try:
        scanned = scan(model.dynamics, theta, states, step)
    except Unmeshable as error:
        raise no_stationary_law(model, str(error).split(". ")[0].lower()) from None
    z = scanned.z
    logs = np.nan_to_num(scanned.log_speed - np.nanmax(scanned.log_speed), nan=-np.inf)
    for end, last in zip(scanned.ends, logs[[0, -1]], strict=True):
        if end.absorbs or not (end.regular or end.reflects or last < -_DECAYED):
            raise no_stationary_law(model, "it is absorbed" if end.absorbs else "it drifts away, or dies out")
    mass = np.exp(logs) * np.gradient(z)
    first, last = np.flatnonzero(logs > -1.5 * drop)[[0, -1]]
    mean = mass @ z / mass.sum()
    spread = np.sqrt(mass @ (z - mean) ** 2 / mass.sum() + np.gradient(z)[np.argmax(logs)] ** 2 / 12)
    centre, low, high = scanned.coordinate.state(z.take([np.argmax(logs), first - 1, last + 1], mode="clip"))
    least, most = model.dynamics.state_space
    centre = np.clip(centre, *scanned.coordinate.state(mean + np.array([-0.5, 0.5]) * spread))
    return Window(centre, spread * scanned.coordinate.slope(centre), max(low, least), min(high, most))
