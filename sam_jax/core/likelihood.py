"""The pure core: Ξ is drawn once, and L(Ξ, θ) is then a pure function of θ.

    ℓₙᴺ(θ) = Σᵢ log meanⱼ Lᵢ(Ξᵢⱼ, θ)

This is the simultaneous estimator of Beskos, Papaspiliopoulos and Roberts (2009).
"""

from typing import Any

import jax
import jax.numpy as jnp

from sam_jax._types import Params
from sam_jax.core.draws import Weight
from sam_jax.core.xi import Xi, gather, log_means
from sam_jax.data.observations import Transitions
from sam_jax.errors import DataError, ModelError
from sam_jax.models.base import Model, ParameterSet, require_model
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.precision import require_float64, with_usual_promotion


def likelihood(model: Model, data: Transitions, xi: Xi, params: Params) -> jax.Array:
    """L(Ξ, θ), of shape (transitions, draws). Each entry is an unbiased estimate of a transition density.

    The draws of a row are independent. A guided draw is the mean of a path and its mirror image,
    and may be negative.

    Args:
        model: the model.
        data: the transitions.
        xi: Ξ, from `draw`.
        params: a value for every parameter.

    Returns:
        An array with a row for each transition and a column for each draw.

    >>> import jax
    >>> jax.config.update("jax_enable_x64", True)
    >>> model, params = sam.models.Logistic(), {"delta": 0.03, "c": 260.0, "sigma": 0.01}
    >>> data = sam.Transitions.from_series(sam.datasets.us_population())
    >>> xi = sam.draw(jax.random.key(0), model, data, draws=8, around=params)
    >>> round(float(np.log(sam.likelihood(model, data, xi, params).mean(axis=1)).sum()), 1)
    -31.7
    """
    log_scale, factor = weights(model, data, xi, params)
    return jnp.exp(log_scale) * factor


def log_likelihood(model: Model, data: Transitions, xi: Xi, params: Params) -> jax.Array:
    """Σᵢ log meanⱼ Lᵢ(Ξⱼ, θ), computed in logs. `jit`, `vmap`, `grad` and `hessian` all work on it.

    It is NaN where a mean is negative, which calls for more draws or a nearer `around`. With
    Theorem 1 and parameters in σ, second derivatives have no mean: take them from guided draws.

    Args:
        model: the model.
        data: the transitions.
        xi: Ξ, from `draw`.
        params: a value for every parameter.

    Returns:
        The log-likelihood, as one JAX number.

    >>> import jax
    >>> jax.config.update("jax_enable_x64", True)
    >>> model, params = sam.models.Logistic(), {"delta": 0.03, "c": 260.0, "sigma": 0.01}
    >>> data = sam.Transitions.from_series(sam.datasets.us_population())
    >>> xi = sam.draw(jax.random.key(0), model, data, draws=8, around=params)
    >>> round(float(sam.log_likelihood(model, data, xi, params)), 1)
    -31.7
    """
    return log_means(weights(model, data, xi, params)).sum()


def require_transitions(data: Any) -> Transitions:
    if not isinstance(data, Transitions):
        raise DataError("The pure core takes transitions. Make them with sam.Transitions.from_series.")
    return data


def traced_params(model: ParameterSet, params: Params) -> dict[str, jax.Array]:
    """One number for each parameter, in the model's order. They may be tracers."""
    require_float64()
    model.check_names(params, "params", complete=True)
    flat = model.parameters.flat(params)
    p = {name: jnp.asarray(flat[name], float) for name in model.param_names}
    if any(value.ndim for value in p.values()):
        raise ModelError("Each parameter must be one number. Use jax.vmap for several values.")
    return p


@with_usual_promotion
def weights(model: Model, data: Transitions, xi: Xi, params: Params) -> Weight:
    """L(Ξ, θ) in logs, after checking that the arguments belong together."""
    p = traced_params(require_model(model), params)
    count = len(require_transitions(data).v)
    if len(xi.layout) != count:
        raise DataError(f"Ξ was drawn for {len(xi.layout)} transitions, but the data hold {count}. Draw it again.")
    shape = (count,) if model.dim is None else (count, model.dim)
    v, w = (jnp.asarray(part, float).reshape(shape).T for part in data[:2])
    return _gathered(model, xi, p, v, w, jnp.broadcast_to(jnp.asarray(data.dt, float), (count,)))


_gathered = kernel(static=1, options=())(gather)
