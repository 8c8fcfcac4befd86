"""The pure core: Ξ is drawn once, and L(Ξ, θ) is then a pure function of θ.

    ℓₙᴺ(θ) = Σᵢ log meanⱼ Lᵢ(Ξᵢⱼ, θ)

This is the simultaneous estimator of Beskos, Papaspiliopoulos and Roberts (2009).
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.arguments import check_count, key_words
from sam_jax.data.observations import Transitions, observe
from sam_jax.engines.montecarlo.blocks import merged, refuse_large
from sam_jax.engines.montecarlo.draws import Draws, Sampler, Weight
from sam_jax.engines.table import find_engine
from sam_jax.errors import DataError, ModelError
from sam_jax.models.base import Model, require_model
from sam_jax.models.checks import check_state_space
from sam_jax.runtime.lanes import padded
from sam_jax.runtime.precision import in_float64, require_float64

MAX_POINTS = 50_000_000
"""The most path points in one Ξ, about 2 GB."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Xi:
    """The random element Ξ: a pytree of padded and masked blocks, each of one kind and width."""

    blocks: tuple[Draws, ...]
    rows: tuple[Array, ...]  # For each block, the transition of each lane.
    layout: Array  # (transitions, draws): where each draw stands among the lanes of all blocks.


def draw(
    key: Any,
    model: Model,
    data: Transitions,
    *,
    draws: int = 32,
    around: Mapping[str, float] | None = None,
    method: str = "guided",
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> Xi:
    """Draw Ξ for `likelihood` and `log_likelihood`. Its shapes depend on the draw, so call it outside `jit`.

    Args:
        key: a JAX key.
        model: the model.
        data: the transitions.
        draws: N, the number of independent draws for each transition.
        around: for the guided estimator, the parameters at which it is tuned. It is unbiased at
            others too, with a variance that grows with the distance.
        method: "guided", "sam" for Theorem 1, or "euler" for Euler's approximation.
        bounds: for Theorem 1, the box Θ, as (low, high) for every parameter.
    """
    require_float64()
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((key, data, around, bounds))):
        raise ModelError("The shape of Ξ depends on the draw. Call sam.draw outside jit, vmap and grad.")
    return _draw(key_words(key), require_model(model), data, check_count(draws, "draws"), around, method, bounds)


@in_float64
def _draw(key: list[int], model: Model, data: Any, draws: int, around: Any, method: str, bounds: Any) -> Xi:
    engine = find_engine(method, model, "draw")
    observations = observe(_require_transitions(data), dim=model.dim)
    check_state_space(model, observations.values, observations.where)
    return assemble(np.random.default_rng(key), engine.sampler(model, observations, around, bounds), draws)


def assemble(rng: np.random.Generator, sampler: Sampler, draws: int) -> Xi:
    """Ξ with this many draws for each of the sampler's transitions."""
    refuse_large(draws * sampler.points, MAX_POINTS, MAX_POINTS)
    lanes = np.repeat(np.arange(len(sampler.points)), draws)
    blocks, rows, layout, offset = [], [], np.empty(len(lanes), np.int32), 0
    for positions, block in merged(sampler.sample(rng, lanes)):
        # Rounding up to a few sizes lets most keys share a compilation.
        grain = max(16, 2 ** (len(positions).bit_length() - 4))
        size = -(-len(positions) // grain) * grain + 8
        blocks.append(jax.tree.map(lambda array, size=size: padded(array, 0, size), block))
        rows.append(padded(lanes[positions].astype(np.int32), 0, size))
        layout[positions] = offset + np.arange(len(positions))
        offset += size
    return jax.device_put(Xi(tuple(blocks), tuple(rows), layout.reshape(-1, draws)))


def likelihood(model: Model, data: Transitions, xi: Xi, params: Params) -> jax.Array:
    """L(Ξ, θ), of shape (transitions, draws). Each entry is an unbiased estimate of a transition density.

    The draws of a row are independent. A guided draw is the mean of a path and its mirror image,
    and may be negative.
    """
    log_scale, factor = _estimates(model, data, xi, params)
    return jnp.exp(log_scale) * factor


def log_likelihood(model: Model, data: Transitions, xi: Xi, params: Params) -> jax.Array:
    """Σᵢ log meanⱼ Lᵢ(Ξⱼ, θ), computed in logs. `jit`, `vmap`, `grad` and `hessian` all work on it.

    It is NaN where a mean is negative, which calls for more draws or a nearer `around`. With
    Theorem 1 and parameters in σ, second derivatives have no mean: take them from guided draws.
    """
    log_scale, factor = _estimates(model, data, xi, params)
    top = jax.lax.stop_gradient(log_scale.max(axis=1, keepdims=True))
    return jnp.sum(top[:, 0] + jnp.log(jnp.mean(jnp.exp(log_scale - top) * factor, axis=1)))


def _require_transitions(data: Any) -> Transitions:
    if not isinstance(data, Transitions):
        raise DataError("The pure core takes transitions. Make them with sam.Transitions.from_series.")
    return data


def _estimates(model: Model, data: Transitions, xi: Xi, params: Params) -> Weight:
    require_float64()
    require_model(model).check_names(params, "params", complete=True)
    count = len(_require_transitions(data).v)
    if len(xi.layout) != count:
        raise DataError(f"Ξ was drawn for {len(xi.layout)} transitions, but the data hold {count}. Draw it again.")
    p = {name: jnp.asarray(params[name], float) for name in model.param_names}
    if any(value.ndim for value in p.values()):
        raise ModelError("Each parameter must be one number. Use jax.vmap for several values.")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        shape = (count,) if model.dim is None else (count, model.dim)
        v, w = (jnp.asarray(part, float).reshape(shape).T for part in data[:2])
        dt = jnp.broadcast_to(jnp.asarray(data.dt, float), (count,))
        return _gathered(model, xi, p, v, w, dt)


def _gather(model: Model, xi: Xi, p: Params, v: Array, w: Array, dt: Array) -> Weight:
    parts = [
        block.estimate(model, p, v[..., rows], w[..., rows], dt[rows])
        for block, rows in zip(xi.blocks, xi.rows, strict=True)
    ]
    return Weight(*(jnp.concatenate(lanes)[xi.layout] for lanes in zip(*parts, strict=True)))


_gathered = jax.jit(_gather, static_argnums=0)
