"""The random element Ξ as one pytree, and L(Ξ, θ) from it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.core.draws import Draws, Sampler, Weight, merged, refuse_large
from sam_jax.models.base import Model, with_inputs
from sam_jax.runtime.blocks import in_blocks, padded
from sam_jax.runtime.precision import with_usual_promotion

MAX_POINTS = 50_000_000
"""The most path points in one Ξ, about 2 GB."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Xi:
    """The random element Ξ: a pytree of padded and masked blocks, each of one kind and width."""

    blocks: tuple[Draws, ...]
    rows: tuple[Array, ...]  # For each block, the transition of each item.
    layout: Array  # (transitions, draws): where each draw stands among the items of all blocks.


@with_usual_promotion
def assemble(rng: np.random.Generator, sampler: Sampler, draws: int) -> Xi:
    """Ξ with this many draws for each of the sampler's transitions."""
    refuse_large(draws * sampler.points, MAX_POINTS, MAX_POINTS)
    items = np.repeat(np.arange(len(sampler.points)), draws)
    blocks, rows, layout, offset = [], [], np.empty(len(items), np.int32), 0
    for positions, seeds in merged(sampler.sample(rng, items)):
        # Rounding up to a few sizes lets most keys share a compilation.
        grain = max(16, 2 ** (len(positions).bit_length() - 4))
        size = -(-len(positions) // grain) * grain + 8
        block = in_blocks(lambda part: part.drawn(), seeds, size=seeds.block_size)
        blocks.append(jax.tree.map(lambda array, size=size: padded(array, 0, size), block))
        rows.append(padded(items[positions].astype(np.int32), 0, size))
        layout[positions] = offset + np.arange(len(positions))
        offset += size
    return jax.device_put(Xi(tuple(blocks), tuple(rows), layout.reshape(-1, draws)))


def gather(model: Model, xi: Xi, p: Params, v: Array, w: Array, dt: Array, inputs: Any = ()) -> Weight:
    """L(Ξ, θ) for each transition and draw. A parameter is one number, or has one for each transition."""

    def of_block(block: Draws, rows: Array) -> Weight:
        each = {name: value[rows] if jnp.ndim(value) else value for name, value in p.items()}
        held = [jnp.asarray(column)[rows] for column in inputs]
        return block.estimate(model, with_inputs(model, each, held), v[..., rows], w[..., rows], dt[rows])

    parts = map(of_block, xi.blocks, xi.rows)
    return Weight(*(jnp.concatenate(items)[xi.layout] for items in zip(*parts, strict=True)))


def log_means(weights: Weight) -> jax.Array:
    """log meanⱼ Lᵢⱼ for each transition, computed in logs."""
    top = jax.lax.stop_gradient(weights.log_scale.max(axis=1, keepdims=True))
    return top[:, 0] + jnp.log(jnp.mean(jnp.exp(weights.log_scale - top) * weights.factor, axis=1))
