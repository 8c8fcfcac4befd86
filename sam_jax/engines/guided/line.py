"""The guided estimator for a scalar path that stays clear of every boundary."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.engines.guided.harmonic import Guide, Tick, natural_spread
from sam_jax.engines.guided.product import Grouping, exp_minus_integral, reweighted
from sam_jax.engines.montecarlo.draws import Estimate
from sam_jax.models.base import ScalarModel
from sam_jax.runtime.lanes import block_size

BOTH_WAYS = np.array([[-1.0], [1.0]])


class Landscape:
    """Φ as a function of u, the unit-diffusion coordinate measured from the middle of a transition."""

    def __init__(self, model: ScalarModel, p: Params, v: Array, w: Array, t: Array, nodes: int) -> None:
        self.d, self.t = model.distance(v, w, p, nodes), t
        flow = model.flow(v, p, nodes)
        self.phi: Callable[[Array], Array] = lambda u: model.phi(flow(u + self.d / 2), p)
        walls = BOTH_WAYS * model.wall(v, BOTH_WAYS, jax.lax.stop_gradient(p))
        self.low, self.high = walls - jax.lax.stop_gradient(self.d) / 2

    def guide(self, centre: Array, spread: Array) -> Guide:
        probes = centre + np.array([[-1.0], [0.0], [1.0]]) * spread
        return Guide.through(self.phi(probes), centre, spread, self.d, self.t)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LineDraws:
    """Ξ: a standard bridge at random readings of the clock. A lane is a path and its mirror image."""

    centre: Array  # Where the parabola is fitted.
    breadth: Array  # How widely, as a multiple of the natural spread.
    odds: Array  # (points, lanes)
    bridge: Array  # (points, lanes)
    ratio: Array  # The density of the bridge, over that of the wider law from which it was drawn.
    grouping: Grouping
    nodes: int = dataclasses.field(metadata={"static": True})

    @property
    def block_size(self) -> int:
        return block_size(len(self.odds))

    def estimate(self, model: ScalarModel, p: Params, v: Array, w: Array, t: Array) -> Estimate:
        land = Landscape(model, p, v, w, t, self.nodes)
        guide = land.guide(self.centre, self.breadth * natural_spread(land.d, t))

        def residual(point: tuple[Array, Array]) -> tuple[Array, Array]:
            even, odd, pace = guide.path(Tick.at(point[0]), point[1])
            u = even + BOTH_WAYS * odd
            inside = ~((u <= land.low) | (u >= land.high))
            u = jnp.where(inside, u, 0.0)
            return (land.phi(u) - guide(u)) * pace, inside

        correction = exp_minus_integral(residual, (self.odds, self.bridge), self.grouping, paths=2)
        log_size, factor = reweighted(correction, self.ratio)
        return Estimate(model.log_prefactor(v, w, p, self.nodes) + guide.log_mass() + log_size, factor)
