"""The random element Ξ as one pytree, and L(Ξ, θ) from it."""

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.core.draws import Draws, Weight
from sam_jax.models.base import Model


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Xi:
    """The random element Ξ: a pytree of padded and masked blocks, each of one kind and width."""

    blocks: tuple[Draws, ...]
    rows: tuple[Array, ...]  # For each block, the transition of each item.
    layout: Array  # (transitions, draws): where each draw stands among the items of all blocks.


def assemble(groups: Iterable[tuple[Host, Draws]], transitions: int, draws: int) -> Xi:
    """From blocks, each with the places in the layout that its items fill: a row of them for each item."""
    blocks = []
    rows: list[Host] = []
    layout = np.empty(transitions * draws, np.int32)
    for places, block in groups:
        layout[places] = sum(len(part) for part in rows) + np.arange(len(places))[:, None]
        blocks.append(block)
        rows.append(places[:, 0] // draws)
    return Xi(*jax.tree.map(jnp.asarray, (tuple(blocks), tuple(rows), layout.reshape(-1, draws))))


def gather(model: Model, xi: Xi, p: Params, v: Array, w: Array, dt: Array) -> Weight:
    """L(Ξ, θ) for each transition and draw."""
    each = zip(xi.blocks, xi.rows, strict=True)
    parts = [block.estimate(model, p, v[..., rows], w[..., rows], dt[rows]) for block, rows in each]
    return Weight(*(jnp.concatenate(items)[xi.layout] for items in zip(*parts, strict=True)))


def log_means(weights: Weight) -> jax.Array:
    """log meanⱼ Lᵢⱼ for each transition, computed in logs."""
    top = jax.lax.stop_gradient(weights.log_scale.max(axis=1, keepdims=True))
    return top[:, 0] + jnp.log(jnp.mean(jnp.exp(weights.log_scale - top) * weights.factor, axis=1))
