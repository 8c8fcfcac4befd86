"""The guided estimator in several dimensions: one scalar proposal along each of a set of axes.

    Φ = (|∇A|² + ΔA)/2,      Q(u) = Σₖ Qₖ(uₖ),      K_Q = Πₖ K_{Qₖ}

The models are those of Section 7 of Beskos, Papaspiliopoulos and Roberts (2009).

The axes are the eigenvectors of Φ's curvature at the pilot. They belong to Ξ and do not move with θ,
because eigenvectors are not differentiable where eigenvalues meet.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Array, Batched, Params
from sam_jax.core.draws import Weight
from sam_jax.core.guided.harmonic import ChangedTime, GaussianProposal, hyperbolics, natural_spread
from sam_jax.core.guided.product import Grouping, exp_minus_integral, with_control_variate
from sam_jax.models.gradient import GradientDiffusion


class VectorFrame:
    """Φ as a function of u, the coordinates along `axes` measured from the middle of a transition."""

    def __init__(self, model: GradientDiffusion, p: Params, v: Batched, w: Batched, t: Batched, axes: Array) -> None:
        self._model = model
        self._p = p
        self._axes = axes
        self.t = t
        self.scale = model.scale(p, v)
        self.x = v / self.scale
        self.y = w / self.scale
        self.d = (axes * (self.y - self.x)).sum(axis=1)

    def phi(self, u: Array) -> Array:
        """Φ at points of shape (points, dim, items)."""
        x = (self.x + self.y) / 2 + sum(u[:, k, None] * axis for k, axis in enumerate(self._axes))
        return jax.vmap(lambda point: self._model.phi(point, self._p))(x)

    def proposal(self, centre: Array, spread: Array) -> GaussianProposal:
        """One parabola for each axis. Their sum is Q."""
        dim = len(centre)
        offsets = np.concatenate([-np.eye(dim), np.eye(dim), np.zeros((1, dim))])[:, :, None]
        phi = self.phi(centre + offsets * spread)
        # Every parabola passes through the centre, which is to count once.
        rows = jnp.stack([phi[:dim], phi[-1] + 0 * centre, phi[dim:-1]]) - phi[-1] * (1 - 1 / dim)
        return GaussianProposal.through(rows, centre, spread, self.d, self.t)


class VectorDraws(NamedTuple):
    """Ξ: normals at random times. Each axis has its own change of time, so the times are real ones here."""

    axes: Float[Array, "axis coordinate items"]
    centre: Float[Array, "dim items"]
    breadth: Float[Array, "dim items"]
    fraction: Float[Array, "points items"]  # Times as fractions of the step, in order
    normals: Float[Array, "points dim items"]
    rank: Int[Array, "points items"]  # Where each of the grouping's points stands in time
    ratio: Array  # As in LineDraws.
    grouping: Grouping

    def estimate(self, model: GradientDiffusion, p: Params, v: Batched, w: Batched, t: Batched) -> Weight:
        frame = VectorFrame(model, p, v, w, t, self.axes)
        proposal = frame.proposal(self.centre, self.breadth * natural_spread(frame.d, t))

        # The odds of the changed time are sinh ωs / sinh ω(t − s), and sinh ωs / ω = 2T/S² at h = s/2.
        spans = jnp.stack([self.fraction, 1 - self.fraction])[:, :, None] * t
        T, _, log_S, _ = hyperbolics(proposal.omega2, spans / 2)
        odds = T[0] / T[1] * jnp.exp(2 * (log_S[1] - log_S[0]))
        gaps = jnp.diff(odds, axis=0, prepend=0.0)
        bridge = jnp.cumsum(jnp.sqrt(2 * gaps) * self.normals, axis=0) / (1 + odds)

        def residual(point: tuple[Array, Array]) -> tuple[Array, Array]:
            even, odd, _ = proposal.path(ChangedTime.at(point[0]), point[1])
            u = jnp.stack([even - odd, even + odd])
            return (frame.phi(u) - proposal(u).sum(axis=1)) * t, np.ones(1, bool)

        points = tuple(jnp.take_along_axis(array, self.rank[:, None], axis=0) for array in (odds, bridge))
        log_size, factor = with_control_variate(exp_minus_integral(residual, points, self.grouping), self.ratio)
        ascent = model.potential(frame.y, p) - model.potential(frame.x, p)
        return Weight(ascent + (proposal.log_mass() - jnp.log(frame.scale)).sum(axis=0) + log_size, factor)
