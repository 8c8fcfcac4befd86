"""The rest of the pure core: the maximum of ℓₙᴺ, and its errors by autodiff.

    Bₙ = −∇²ℓₙᴺ,      Aₙ = Σᵢ Var ∇(Lᵢ(Ξ, θ)/pᵢ(θ)),      Monte Carlo cov = Bₙ⁻¹ Aₙ Bₙ⁻¹ / N

See Theorem 3 of Beskos, Papaspiliopoulos and Roberts (2009).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Params
from sam_jax.core.likelihood import traced_params, weights
from sam_jax.core.theorem1 import Theorem1
from sam_jax.core.xi import Xi, log_means
from sam_jax.data.observations import Transitions
from sam_jax.errors import ModelError
from sam_jax.models.base import Model, ParameterSet, named_params
from sam_jax.models.bounds import check_bounds
from sam_jax.models.checks import diffusion_parameters
from sam_jax.numerics.scales import from_line, to_line
from sam_jax.optimize.directions import transformation_of
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Stopping
from sam_jax.optimize.traced import Box, climb
from sam_jax.runtime.precision import with_usual_promotion
from sam_jax.runtime.tracing import holds_tracers

_SMOOTH = Stopping(1e-5)
"""A smooth surface is climbed to well inside the error of even the best draws."""

_CUSP_TOLERANCE = 0.01  # With θ in σ the surface has cusps. This distance over √N is well inside the Monte Carlo error.
_CUSP_SLACK = 0.5  # This distance over √N is accepted when no step improves on it.


def cusp_stopping(draws: Host | int) -> Stopping:
    """When to stop climbing Theorem 1's likelihood with this many draws, if σ has free parameters."""
    return Stopping(_CUSP_TOLERANCE / draws**0.5, _CUSP_SLACK / draws**0.5, rough=True)


class Maximum(NamedTuple):
    """Where `maximize` stopped. A pytree."""

    params: dict[str, jax.Array]
    llf: jax.Array
    converged: jax.Array
    steps: jax.Array


class Sandwich(NamedTuple):
    """Derivatives and covariances, in the order of `model.param_names`. A pytree.

    Attributes:
        score: ∇ℓ.
        A: Aₙ, the covariance of the score with one draw for each transition. It is NaN if Ξ has only one.
        B: Bₙ, minus the Hessian of ℓ.
        cov: B⁻¹. It is NaN, like the next two, unless B is positive definite.
        mc_cov: B⁻¹AB⁻¹/N, the Monte Carlo covariance of the estimate.
        robust_cov: Huber and White's, over transitions.
    """

    score: Float[jax.Array, " params"]
    A: Float[jax.Array, "params params"]
    B: Float[jax.Array, "params params"]
    cov: Float[jax.Array, "params params"]
    mc_cov: Float[jax.Array, "params params"]
    robust_cov: Float[jax.Array, "params params"]


@with_usual_promotion
def maximize(
    model: Model,
    data: Transitions,
    xi: Xi,
    start: Params,
    optimizer: Any = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> Maximum:
    """Maximise `log_likelihood` for one Ξ. It is pure, and works under `jit` and `vmap`.

    It can raise no warning there, so read `converged`. A maximum on a bound counts as one.

    Args:
        model: the model.
        data: the transitions.
        xi: Ξ, from `draw`.
        start: a value for every parameter.
        optimizer: by default a quasi-Newton method; or "lbfgs", or an optax transformation.
        bounds: (low, high) for some parameters, such as the box of Theorem 1. Equal ends hold a parameter.

    Returns:
        A `Maximum`: the estimate, its log-likelihood, whether it converged, and the number of steps.

    >>> import jax
    >>> jax.config.update("jax_enable_x64", True)
    >>> model, params = sam.models.BrownianMotion(), {"mu": 0.0, "sigma": 1.0}
    >>> data = sam.Transitions.from_series([0.0, 1.0, 4.0, 5.0, 8.0], dt=1)
    >>> xi = sam.draw(jax.random.key(0), model, data, draws=2, method="euler")
    >>> round(float(sam.maximize(model, data, xi, params).params["mu"]), 3)
    2.0
    """
    theta = jnp.stack([*traced_params(model, start).values()])

    def terms(theta: Array) -> Array:
        return log_means(weights(model, data, xi, named_params(model, theta)))

    stop = cusp_stopping(xi.layout.shape[-1]) if _has_cusps(model, xi) else _SMOOTH
    return maximum_of(model, terms, theta, limits_of(model, bounds), stop, optimizer)


def maximum_of(
    parameters: ParameterSet, terms: Callable[[Array], Array], theta: Array, limits: Any, stop: Stopping, optimizer: Any
) -> Maximum:
    """That of the sum of these `terms`, from θ."""
    space = Space.of(parameters)
    low, high = limits

    def coordinates(theta: Array) -> Any:
        return jnp.stack([to_line(value, edge) for value, edge in zip(theta, space.edges, strict=True)])

    def values(z: Array) -> Array:
        return jnp.stack([from_line(value, edge)[0] for value, edge in zip(z, space.edges, strict=True)])

    box = Box(space.edges, space.free, coordinates(low), coordinates(high), fades=space.fades)
    state, converged = climb(lambda z: terms(values(z)), coordinates(theta), box, stop, transformation_of(optimizer))
    z = state.best.z[0]
    steps = state.steps[0]
    theta = jnp.where(z <= box.low, low, jnp.where(z >= box.high, high, values(z)))
    llf = jnp.where(state.failures < steps, state.best.value, jnp.nan)[0]
    params = parameters.parameters.packed(dict(zip(parameters.param_names, theta, strict=True)))
    return Maximum(params, llf, jnp.asarray(converged), steps)


@with_usual_promotion
def sandwich(model: Model, data: Transitions, xi: Xi, params: Params, smooth: Xi | None = None) -> Sandwich:
    """The score, Aₙ, Bₙ and the covariances at `params`, by autodiff. It is pure, like `maximize`.

    Args:
        model: the model.
        data: the transitions.
        xi: the Ξ that was maximised.
        params: the estimate.
        smooth: a guided Ξ that supplies B. Theorem 1 needs it if σ has parameters.

    Returns:
        A `Sandwich`, with its matrices in the order of `model.param_names`.

    >>> import jax
    >>> jax.config.update("jax_enable_x64", True)
    >>> model, params = sam.models.BrownianMotion(), {"mu": 0.0, "sigma": 1.0}
    >>> data = sam.Transitions.from_series([0.0, 1.0, 4.0, 5.0, 8.0], dt=1)
    >>> xi = sam.draw(jax.random.key(0), model, data, draws=2, method="euler")
    >>> round(float(sam.sandwich(model, data, xi, {"mu": 2.0, "sigma": 1.0}).cov[0, 0]), 3)
    0.25
    """
    theta = jnp.stack([*traced_params(model, params).values()])
    curved = xi if smooth is None else smooth
    if not isinstance(curved, Xi) or _has_cusps(model, curved):
        raise ModelError(
            "With parameters in σ, the second derivatives of Theorem 1 have no mean, so its Hessian is noise. "
            "Pass guided draws for B: smooth=sam.draw(key, model, data, around=params)."
        )

    def shares(theta: Array) -> tuple[Array, Array]:
        """Lᵢⱼ over its mean, and the log of that mean."""
        each = weights(model, data, xi, named_params(model, theta))
        logs = log_means(each)
        return jnp.exp(each.log_scale - logs[:, None]) * each.factor, logs

    deviations, scores = jax.jacfwd(shares)(theta)
    draws = deviations.shape[1]
    A = jnp.einsum("ijk,ijl->kl", deviations, deviations) / (draws - 1 or np.nan)
    B = -jax.hessian(lambda theta: log_means(weights(model, data, curved, named_params(model, theta))).sum())(theta)
    return sandwich_of(scores, A, B, draws, np.ones(len(B), bool))


def sandwich_of(scores: Float[Array, "terms params"], A: Any, B: Any, draws: Any, free: Array) -> Sandwich:
    """A parameter that is not `free` has no variance."""
    root = jnp.where(free, jax.lax.rsqrt(jnp.diagonal(B)), 0.0)
    scale = jnp.outer(root, root)
    cov = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(B * scale + jnp.diag(~free)), True), jnp.eye(len(B))) * scale
    return Sandwich(scores.sum(axis=0), A, B, cov, cov @ A @ cov / draws, cov @ scores.T @ scores @ cov)


def _has_cusps(model: Model, xi: Xi) -> bool:
    return any(isinstance(block, Theorem1) for block in xi.blocks) and bool(diffusion_parameters(model).any())


def limits_of(model: ParameterSet, bounds: Any) -> tuple[Array, Array]:
    if holds_tracers(bounds):
        model.check_names(bounds, "bounds", complete=False)
        bounds = model.parameters.for_each_element(bounds)
    else:
        bounds = check_bounds(model, bounds, points=True)
    pairs = [zip(bounds.get(name, edge), edge, strict=True) for name, edge in model.param_bounds.items()]
    low, high = jnp.array([[end if given is None else given for given, end in pair] for pair in pairs], float).T
    return low, high
