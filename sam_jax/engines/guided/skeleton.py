"""Drawing the guided estimator's Ξ, from the tuning for each lane.

    B(z) = √2 W(o)/(1 + o),      o = (1 + z)/(1 − z)

Doob's transform makes a bridge B on [−1, 1] of a Brownian motion W.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.engines.guided.bessel import draw_bridge
from sam_jax.engines.guided.chain import ChainDraws, ChainTuning
from sam_jax.engines.guided.line import LineDraws
from sam_jax.engines.guided.product import Grouping, draw_grouping
from sam_jax.engines.guided.radial import RadialDraws
from sam_jax.engines.guided.tuning import LineTuning, RadialTuning, VectorTuning
from sam_jax.engines.guided.vector import VectorDraws

MAX_TILT = 200.0
"""The largest ωt that the changed time resolves without overflow."""


def draw_line(rng: np.random.Generator, found: LineTuning, anchors: int, nodes: int) -> LineDraws:
    odds, grouping = _draw_times(rng, found.tilt, anchors)
    bridge, ratio = _standard_bridge(rng, odds, _widening(found.roughness, 1))
    return LineDraws(found.centre, found.breadth, odds, bridge, ratio, grouping, nodes)


def draw_chain(rng: np.random.Generator, found: ChainTuning, anchors: int, nodes: int) -> ChainDraws:
    odds, grouping = _draw_times(rng, found.tilts.ravel(), anchors)
    flat = (odds, _standard_bridge(rng, odds, np.ones(1))[0], grouping)
    odds, bridge, grouping = jax.tree.map(lambda part: part.reshape(*part.shape[:-1], *found.tilts.shape), flat)
    return ChainDraws(found.mean_path, rng.standard_normal(found.mean_path.states.shape), odds, bridge, grouping, nodes)


def _standard_bridge(rng: np.random.Generator, odds: Host, widening: Host) -> tuple[Host, Host]:
    """A bridge on [−1, 1], which is √2 W(odds)/(1 + odds) for a Brownian motion W, and its density ratio."""
    order = _flat(np.argsort(odds, axis=0))
    ordered, walk = odds.take(order), np.empty_like(odds)
    roots = np.sqrt(np.diff(ordered, axis=0, prepend=0.0))
    normals, ratio = _widened_normals(rng, ordered, roots, widening, odds.shape)
    walk.put(order, _running_sum(roots * normals))
    return walk * (2**0.5 / (1 + odds)), ratio


def draw_radial(rng: np.random.Generator, found: RadialTuning, anchors: int, nodes: int) -> RadialDraws:
    odds, grouping = _draw_times(rng, found.tilt, anchors)
    odds, rank = _in_time_order(odds)
    left = 2 / (1 + odds)  # 1 − z
    between = np.diff(odds, axis=0) * left[1:] * left[:-1] / 2
    steps = np.concatenate([odds[:1] * left[:1], between, left[-1:]])
    # A reflected path can be nearer to 0 than a float can say. Φ − Q is flat there.
    inner = np.maximum(draw_bridge(rng, found.nu, found.ends[0], found.ends[1], steps), 1e-120)
    skeleton = np.concatenate([found.ends[:1], inner, found.ends[1:]])
    return RadialDraws(found.boundary, found.nu, odds, steps, skeleton, rank, grouping, nodes)


def draw_vector(rng: np.random.Generator, found: VectorTuning, anchors: int, nodes: int) -> VectorDraws:
    fraction, grouping = draw_grouping(rng, anchors, len(found.tilt))
    fraction, rank = _in_time_order(fraction)
    odds, dim = (fraction / (1 - fraction))[:, None], len(found.centre)
    roots = np.sqrt(np.diff(odds, axis=0, prepend=0.0))
    shape = (len(fraction), *found.centre.shape)
    normals, ratio = _widened_normals(rng, odds, roots, _widening(found.roughness, dim), shape)
    return VectorDraws(found.axes, found.centre, found.breadth, fraction, normals, rank, ratio.prod(axis=0), grouping)


def _widening(roughness: Array, dim: int) -> Host:
    """How much wider than the proposal's the bulge of a path is drawn.

    Φ − Q is small in the middle and grows in the tails, so the error comes from rare wide paths.
    Making them common and light cuts the variance severalfold, and the kurtosis far more. Where
    the proposal is poor, the correction is not near 1 and nothing is gained.
    """
    return 1 + 0.55 / dim**0.5 * np.clip(2 - np.asarray(roughness) / 2, 0.0, 1.0)


def _widened_normals(
    rng: np.random.Generator, odds: Host, roots: Host, widening: Host, shape: tuple[int, ...]
) -> tuple[Host, Host]:
    """Normal increments stretched along the one that bends a bridge into 1 − z², and their density ratio."""
    left = 1 / (1 + odds)
    bulge = roots * left
    bulge[1:] *= left[:-1]
    bulge /= np.sqrt((bulge * bulge).sum(axis=0))
    normals = rng.standard_normal(shape)
    along = (bulge * normals).sum(axis=0)
    normals += bulge * ((widening - 1) * along)
    return normals, widening * np.exp((1 - widening**2) * along**2 / 2)


def _draw_times(rng: np.random.Generator, tilt: Array, anchors: int) -> tuple[Host, Grouping]:
    """Changed times that are evenly spread in real time at the pilot, with weights for dz."""
    fraction, grouping = draw_grouping(rng, anchors, len(tilt))
    tilt = np.clip(np.asarray(tilt), 1e-4, MAX_TILT)
    since, until = np.sinh(tilt * fraction), np.sinh(tilt * (1 - fraction))
    speed = 2 * tilt * np.sinh(tilt) / (since + until) ** 2
    return since / until, grouping._replace(weight=grouping.weight * speed)


def _in_time_order(times: Host) -> tuple[Host, Host]:
    order = _flat(np.argsort(times, axis=0))
    rank = np.empty(times.shape, np.int32)
    rank.put(order, np.broadcast_to(np.arange(len(times))[:, None], times.shape))
    return times.take(order), rank


def _flat(rows: Host) -> Host:
    return rows * rows.shape[1] + np.arange(rows.shape[1])


def _running_sum(rows: Host) -> Host:
    for j in range(1, len(rows)):  # Row by row is several times faster than cumsum down an axis.
        rows[j] += rows[j - 1]
    return rows


DRAW: dict[type, Callable[..., Any]] = {
    LineTuning: draw_line,
    RadialTuning: draw_radial,
    ChainTuning: draw_chain,
    VectorTuning: draw_vector,
}
"""What draws Ξ from each kind of tuning."""
