"""Drawing the guided estimator's Ξ on the device, from the tuning for each item.

    B(z) = √2 W(o)/(1 + o),      o = (1 + z)/(1 − z)

Doob's transform makes a bridge B on [−1, 1] of a Brownian motion W. No kernel here knows the model.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array
from sam_jax.core.draws import Draws, Seeds, item_keys, variates
from sam_jax.core.guided.assessment import MAX_TILT, Tuning
from sam_jax.core.guided.line import LineDraws
from sam_jax.core.guided.product import draw_order, group_points
from sam_jax.core.guided.vector import VectorDraws
from sam_jax.runtime.blocks import block_size
from sam_jax.runtime.compile import SMALL_MATRICES, kernel

_FEW_POINTS = 24  # Up to so many, comparing every pair is quicker than sorting.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GuidedSeeds(Seeds):
    tuning: Tuning
    order: Array  # Λ
    keys: Array
    anchors: int = dataclasses.field(metadata={"static": True})
    probes: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, rng: np.random.Generator, tuning: Tuning, anchors: int) -> Self:
        """One item for each of the tuning's."""
        order, probes = draw_order(rng, anchors, len(tuning.tilt))
        return cls(tuning, order, item_keys(rng, len(order)), anchors, probes)

    @property
    def points(self) -> int:
        return self.anchors + self.probes

    @property
    def block_size(self) -> int:
        if self.tuning.axes is not None:  # A point costs about four times as much for each coordinate.
            return block_size(4 * self.points * len(self.tuning.centre))
        return block_size(self.points)

    def drawn(self) -> Draws:
        return _line(self) if self.tuning.axes is None else _vector(self)


@kernel(static=0, options=SMALL_MATRICES)
def _line(seeds: GuidedSeeds) -> LineDraws:
    tuning = seeds.tuning
    uniforms, normals = variates(seeds.keys, seeds.probes, seeds.points)
    fraction, grouping = group_points(seeds.anchors, seeds.order, uniforms)
    # The changed times are evenly spread in real time at the pilot, and the weights are those for dz.
    tilt = jnp.clip(tuning.tilt, 1e-4, MAX_TILT)
    since, until, whole = (jnp.sinh(tilt * share) for share in (fraction, 1 - fraction, 1.0))
    odds = since / until
    grouping = grouping._replace(weight=grouping.weight * 2 * tilt * whole / (since + until) ** 2)
    bridge, ratio = _standard_bridge(odds, normals, _widening(tuning.roughness, 1))
    return LineDraws(tuning.centre, tuning.breadth, odds, bridge, ratio, grouping)


@kernel(static=0)
def _vector(seeds: GuidedSeeds) -> VectorDraws:
    tuning = seeds.tuning
    dim = len(tuning.centre)
    uniforms, normals = variates(seeds.keys, seeds.probes, seeds.points * dim)
    fraction, grouping = group_points(seeds.anchors, seeds.order, uniforms)
    fraction, rank = _in_time_order(fraction)
    odds = (fraction / (1 - fraction))[:, None]
    normals = normals.reshape(seeds.points, dim, -1)
    normals, ratio = _widened(normals, odds, _widening(tuning.roughness, dim))
    return VectorDraws(
        tuning.axes, tuning.centre, tuning.breadth, fraction, normals, rank, ratio.prod(axis=0), grouping
    )


def _in_time_order(times: Array) -> tuple[Array, Array]:
    """The times in order, and where each stands among them."""
    if len(times) <= _FEW_POINTS:
        rank = (times[:, None] < times).sum(axis=0)
        is_there = rank[:, None] == np.arange(len(times))[:, None]
        return (is_there * times[:, None]).sum(axis=0), rank
    return jnp.sort(times, axis=0), jnp.argsort(jnp.argsort(times, axis=0), axis=0)


def _standard_bridge(odds: Array, normals: Array, widening: Array) -> tuple[Array, Array]:
    """A bridge on [−1, 1], which is √2 W(odds)/(1 + odds) for a Brownian motion W, and its density ratio."""
    ordered, rank = _in_time_order(odds)
    normals, ratio = _widened(normals, ordered, widening)
    steps = jnp.sqrt(jnp.diff(ordered, axis=0, prepend=0.0)) * normals
    walk = jax.lax.scan(lambda total, step: (total + step,) * 2, 0 * steps[0], steps)[1]
    return jnp.take_along_axis(walk, rank, axis=0, mode="clip") * (2**0.5 / (1 + odds)), ratio


def _widening(roughness: Array, dim: int) -> Array:
    """How much wider than the proposal's the bulge of a path is drawn.

    Φ − Q is small in the middle and grows in the tails, so the error comes from rare wide paths.
    Making them common and light cuts the variance severalfold, and the kurtosis far more. Where
    the proposal is poor, the correction is not near 1 and nothing is gained.
    """
    return 1 + 0.55 / dim**0.5 * jnp.clip(2 - roughness / 2, 0.0, 1.0)


def _widened(normals: Array, odds: Array, widening: Array) -> tuple[Array, Array]:
    """Normal increments stretched along the one that bends a bridge into 1 − z², and their density ratio."""
    before = jnp.concatenate([0 * odds[:1], odds[:-1]])
    bulge = jnp.sqrt(odds - before) / ((1 + odds) * (1 + before))
    bulge /= jnp.sqrt((bulge * bulge).sum(axis=0))
    along = (bulge * normals).sum(axis=0)
    return normals + bulge * ((widening - 1) * along), widening * jnp.exp((1 - widening**2) * along**2 / 2)
