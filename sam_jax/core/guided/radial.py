"""The guided estimator for a scalar path near a boundary.

    L = prefactor · K_Q · (1 + W (R − 1)),      K_Q from the Bessel kernel of Pitman and Yor (1982)

With u the distance to the boundary, the proposal is Q(u) = (ν² − ¼)/(2u²) + c + ω²u²/2. In the changed time of
`harmonic` its paths are Bessel bridges. CIR and the 3/2 model have exactly this Φ.

No smooth map turns fixed noise into a Bessel bridge of every index. So Ξ holds a bridge drawn at the
pilot, which is carried to the end points of θ and weighted by the exact ratio W of its densities.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Array, Batched, Params
from sam_jax.core.draws import Weight
from sam_jax.core.guided.bessel import log_kernel
from sam_jax.core.guided.harmonic import ChangedTime, Hyperbolics, hyperbolics, tamed
from sam_jax.core.guided.product import Grouping, exp_minus_integral, with_control_variate
from sam_jax.models.scalar import ScalarModel


class RadialProbes(NamedTuple):
    """What the tuning found out about the boundary next to each item."""

    side: Batched  # −1 for the lower end of the state space, and +1 for the upper.
    # ±1 where uα(u) is even and smooth at 0, with the limit ½ ± ν. Otherwise 0, and ν is fitted to Φ.
    branch: Array
    inner: Array  # Where that limit is read off.
    probes: Float[Array, "3 items"]  # Where Φ is fitted.


class BesselProposal(NamedTuple):
    """Q, and the ends of the Bessel bridge that it becomes in the changed time."""

    nu: Array
    c: Array
    omega2: Array
    hyp: Hyperbolics
    ends: Float[Array, "2 items"]

    def __call__(self, u: Array) -> Array:
        return (self.nu**2 - 0.25) / (2 * u * u) + self.c + self.omega2 / 2 * u * u


class RadialFrame:
    """α and Φ as functions of the distance u to one end of the state space."""

    def __init__(
        self, model: ScalarModel, p: Params, v: Batched, w: Batched, t: Batched, side: Batched, nodes: int
    ) -> None:
        self._model, self._p, self._side, self._flow = model, p, side, model.flow(v, p, nodes)
        self.t, self.ends = t, model.distance_to_end(jnp.stack([v, w]), side, p)
        self.far = jax.lax.stop_gradient(self.ends[0] + model.distance_to_end(v, -side, p))

    def _state(self, u: Array) -> Array:
        return self._flow(self._side * (self.ends[0] - u))

    def phi(self, u: Array) -> Array:
        return self._model.phi(self._state(u), self._p)

    def push(self, u: Array) -> Array:
        """uα(u), with α counted away from the boundary. It is ν + ½ for a Bessel process."""
        return -self._side * u * self._model.alpha(self._state(u), self._p)

    def proposal(self, boundary: RadialProbes) -> BesselProposal:
        near, nearer = self.push(np.array([[2.0], [1.0]]) * boundary.inner)
        limit = boundary.branch * ((4 * nearer - near) / 3 - 0.5)

        # u²Φ is a parabola in u², whose value at 0 is (ν² − ¼)/2.
        s = boundary.probes**2
        phi = self.phi(boundary.probes)
        lagrange = jnp.stack([s[j - 1] * s[j - 2] / ((s[j] - s[j - 1]) * (s[j] - s[j - 2])) for j in range(3)])
        square = 0.25 + 2 * (lagrange * s * phi).sum(axis=0)
        nu = jnp.where(boundary.branch == 0, jnp.sqrt((square + jnp.hypot(square, 1e-3)) / 2), limit)

        rest = phi - (nu * nu - 0.25) / (2 * s)
        weights = np.array([[1.0], [4.0], [1.0]]) / 6
        middle = (weights * s).sum(axis=0)
        slope = (weights * (s - middle) * rest).sum(axis=0) / (weights * (s - middle) ** 2).sum(axis=0)
        omega2 = tamed(2 * slope, self.t)
        hyp = hyperbolics(omega2, self.t / 2)
        c = (weights * rest).sum(axis=0) - omega2 / 2 * middle
        return BesselProposal(nu, c, omega2, hyp, self.ends * hyp.S / jnp.sqrt(hyp.T))

    def residual(self, proposal: BesselProposal, boundary: RadialProbes, u: Array) -> Array:
        """Φ − Q. Where it is smooth at 0, it is read no nearer than `inner`, where the poles still cancel."""
        u = jnp.maximum(u, jnp.abs(boundary.branch) * boundary.inner)
        return self.phi(u) - proposal(u)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RadialDraws:
    """Ξ: a Bessel bridge at random changed times, drawn at the pilot."""

    boundary: RadialProbes
    nu: Array  # The index at the pilot.
    odds: Float[Array, "points items"]  # In order of time
    steps: Float[Array, "points+1 items"]  # The changed time from one point to the next
    skeleton: Float[Array, "points+2 items"]  # With both ends
    rank: Int[Array, "points items"]  # Where each of the grouping's points stands in time
    grouping: Grouping
    nodes: int = dataclasses.field(metadata={"static": True})

    def estimate(self, model: ScalarModel, p: Params, v: Batched, w: Batched, t: Batched) -> Weight:
        frame = RadialFrame(model, p, v, w, t, self.boundary.side, self.nodes)
        proposal = frame.proposal(self.boundary)
        T, S, log_S, _ = proposal.hyp
        skeleton, log_jacobian = self._carried(proposal.ends)

        # One call serves both skeletons: each of their steps, and then the whole way.
        both, index = jnp.stack([skeleton, self.skeleton]), jnp.stack([proposal.nu, self.nu])[:, None]
        starts = jnp.concatenate([both[:, :-1], both[:, :1]], axis=1)
        stops = jnp.concatenate([both[:, 1:], both[:, -1:]], axis=1)
        kernels = log_kernel(index, starts, stops, jnp.concatenate([self.steps, 0 * self.steps[:1] + 2]))
        log_density = kernels[:, :-1].sum(axis=1) - kernels[:, -1]
        W = jnp.exp(log_density[0] - log_density[1] + log_jacobian)

        def residual(point: tuple[Array, Array]) -> tuple[Array, Array]:
            C = ChangedTime.at(point[0]).stretch(S)
            u = (C * jnp.sqrt(T) * point[1])[None]
            inside = ~(u >= frame.far)
            u = jnp.where(inside, u, self.boundary.probes[1])
            return frame.residual(proposal, self.boundary, u) * (T * C * C), inside

        points = tuple(jnp.take_along_axis(array, self.rank, axis=0) for array in (self.odds, skeleton[1:-1]))
        log_size, factor = with_control_variate(exp_minus_integral(residual, points, self.grouping, paths=1), W)
        log_mass = (kernels[0, -1] + log_S - jnp.log(T) / 2 - proposal.c * t) - proposal.omega2 * T / 2 * (
            frame.ends**2
        ).sum(axis=0)
        return Weight(model.log_prefactor(v, w, p, self.nodes) + log_mass + log_size, factor)

    def _carried(self, ends: Array) -> tuple[Array, Array]:
        """The skeleton moved to these ends, and the log Jacobian of the move.

        The move is a shift in log sinh: a scaling near the boundary and a translation far from it.
        """
        unit = jnp.maximum(0.5, self.skeleton.max(axis=0) / 100)
        old = self.skeleton / unit
        shifts = jnp.log(jnp.sinh(ends / unit) / jnp.sinh(old[np.array([0, -1])]))
        shift = (shifts[0] + shifts[1] * self.odds) / (1 + self.odds)
        new = jnp.arcsinh(jnp.sinh(old[1:-1]) * jnp.exp(shift))
        log_jacobian = jnp.log(jnp.tanh(new) / jnp.tanh(old[1:-1])).sum(axis=0)
        return jnp.concatenate([ends[:1], new * unit, ends[1:]]), log_jacobian
