"""The guided estimator for a scalar path that stays clear of every boundary.

    L = prefactor · K_Q · (1 + W (R − 1))

R is `product`'s estimate of exp{−∫(Φ − Q)}, averaged over an antithetic pair of paths from `harmonic`'s Gaussian
proposal. W is the importance weight of drawing them wider, and serves as its own control variate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, Params
from sam_jax.core.draws import Weight
from sam_jax.core.guided.harmonic import ChangedTime, GaussianProposal, natural_spread
from sam_jax.core.guided.product import Grouping, exp_minus_integral, with_control_variate
from sam_jax.models.scalar import ScalarModel

BOTH_SIDES = np.array([[-1.0], [1.0]])


class LineFrame:
    """Φ as a function of u, the unit-diffusion coordinate measured from the middle of a transition."""

    def __init__(self, model: ScalarModel, p: Params, v: Batched, w: Batched, t: Batched) -> None:
        self.d = model.distance(v, w, p)
        self.t = t
        flow = model.flow(v, p)
        self.phi: Callable[[Array], Array] = lambda u: model.phi(flow(u + self.d / 2), p)
        boundaries = BOTH_SIDES * model.distance_to_end(v, BOTH_SIDES, jax.lax.stop_gradient(p))
        self.low, self.high = boundaries - jax.lax.stop_gradient(self.d) / 2

    def proposal(self, centre: Array, spread: Array) -> GaussianProposal:
        probes = centre + np.array([[-1.0], [0.0], [1.0]]) * spread
        return GaussianProposal.through(self.phi(probes), centre, spread, self.d, self.t)


class LineDraws(NamedTuple):
    """Ξ: a standard bridge at random changed times. An item is an antithetic pair of paths."""

    centre: Array  # Where the parabola is fitted.
    breadth: Array  # How widely, as a multiple of the natural spread.
    odds: Float[Array, "points items"]
    bridge: Float[Array, "points items"]
    ratio: Array  # The density of the bridge, over that of the wider law from which it was drawn.
    grouping: Grouping

    def estimate(self, model: ScalarModel, p: Params, v: Batched, w: Batched, t: Batched) -> Weight:
        frame = LineFrame(model, p, v, w, t)
        proposal = frame.proposal(self.centre, self.breadth * natural_spread(frame.d, t))

        def residual(point: tuple[Array, Array]) -> tuple[Array, Array]:
            even, odd, pace = proposal.path(ChangedTime.at(point[0]), point[1])
            u = even + BOTH_SIDES * odd
            inside = ~((u <= frame.low) | (u >= frame.high))
            u = jnp.where(inside, u, 0.0)
            return (frame.phi(u) - proposal(u)) * pace, inside

        correction = exp_minus_integral(residual, (self.odds, self.bridge), self.grouping)
        log_size, factor = with_control_variate(correction, self.ratio)
        return Weight(model.log_prefactor(v, w, p) + proposal.log_mass() + log_size, factor)
