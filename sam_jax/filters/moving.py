"""The local filter with nodes that are carried along the flow of the drift. It needs no transition density.

It serves mild steps of any model without boundaries, however weak its noise. A step is cut into pieces, each of which
is split as by Ninomiya and Victoir (2008):

1. The nodes follow Stratonovich's drift for half of the piece. Their masses stay as they are.
2. The noise of the whole piece spreads the law onto new nodes, by Gauss and Hermite's rule. The log density between the
   old nodes is the polynomial through them.
3. The nodes follow the drift for the other half.

The error is a series in the square of a piece's length, so Romberg's extrapolation over 1, 2, … pieces removes most.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Params
from sam_jax.data.segments import Steps
from sam_jax.densities.moves import moment
from sam_jax.filters.local import Frame, LocalFilter, NodeLaw, Predicted
from sam_jax.filters.timeline import Timeline
from sam_jax.models.lamperti import CONSTANT, PROPORTIONAL
from sam_jax.numerics.indexing import take
from sam_jax.numerics.quadrature import gauss_legendre, hermite, through
from sam_jax.numerics.runge_kutta import runge_kutta
from sam_jax.numerics.scales import POSITIVE, REAL, from_line
from sam_jax.numerics.special import log_normal
from sam_jax.runtime.derivatives import with_slope


class Size(NamedTuple):
    nodes: int
    draws: int  # The nodes of the rule over the noise of a piece.
    pieces: int  # The most that a step has, among the counts that are extrapolated.


SIZES = (Size(9, 5, 2), Size(11, 7, 2), Size(15, 9, 3))
"""Each compiles once. Few nodes are sturdier, since far ones lie where the drift is steep."""

LEVELS = ((0, 1.25), (0, 0.5), (0, 0.2), (1, 0.1))
"""A size, and the longest step as a multiple of the mean one. A longer step is first cut into equal ones."""


class _Carried(NamedTuple):
    """The nodes of a `NodeLaw`, after the flow has moved them."""

    z: Float[Array, " nodes"]
    excess: Float[Array, " nodes"]

    def reframed(self) -> tuple[Frame, Callable[[Array], Array]]:
        """The frame that fits the middle node, and the excess anywhere in it."""
        rule = hermite(len(self.z))
        middle = len(self.z) // 2
        offsets = self.z - self.z[middle]
        slopes = rule.derivative @ offsets
        u = offsets / slopes[middle]
        excess = self.excess + (u * u - rule.nodes**2) / 2 - jnp.log(slopes / slopes[middle])
        return Frame(self.z[middle], slopes[middle]), through(u, excess)

    def on_new_nodes(self) -> NodeLaw:
        frame, excess = self.reframed()
        return NodeLaw(frame, excess(hermite(len(self.z)).nodes))


class MovingFilter(LocalFilter):
    """Its setting is its place among the `SIZES`."""

    name = "moving_nodes"

    @property
    def statistics(self) -> int:
        return SIZES[self.settings].nodes

    def _noise(self, z: Array, p: Params) -> Array:
        """The diffusion coefficient of z. Most of the work falls away where it is known to be the same everywhere."""
        is_even = (self.model.dynamics.transform, self.space) in ((CONSTANT, REAL), (PROPORTIONAL, POSITIVE))
        v, slope = from_line(jnp.zeros(()) if is_even else z, self.space)
        return self.model.diffusion(v, p) / slope

    def _velocity(self, z: Array, p: Params) -> Array:
        """Stratonovich's drift of z."""
        (v, slope), (_, bend) = with_slope(lambda z: from_line(z, self.space), z)
        noise, change = with_slope(lambda z: self._noise(z, p), z)
        return (self.model.drift(v, p) - noise**2 * bend / 2) / slope - noise * change / 2

    def _spread(self, law: _Carried, p: Params, h: Array) -> _Carried:
        """By the noise of the time h. The earlier states x are placed as if it were the same as at the new node."""
        u = hermite(self.statistics).nodes
        rule = hermite(SIZES[self.settings].draws)
        inner = rule.nodes[:, None]
        (mean, sd), excess = law.reframed()
        wide = jnp.sqrt(sd**2 + h * self._noise(mean, p) ** 2)
        z = mean + wide * u
        noise = jnp.sqrt(h) * self._noise(z, p)
        total = jnp.sqrt(sd**2 + noise**2)
        x = (sd * wide * u / total + noise * inner) / total
        move = (noise * wide * u / total - sd * inner) / total  # From x to z, in units of that noise.
        at, weights = (part[:, None, None] for part in gauss_legendre(self.settings + 2))
        brownian = move * (weights * self._noise(z, p) / self._noise(z - at * move * noise, p)).sum(axis=0)
        logs = excess(x) + (inner**2 + u * u - x * x - brownian**2) / 2
        return _Carried(z, jnp.log((rule.weights[:, None] * jnp.exp(logs)).sum(axis=0) * wide / total))

    def _ahead(self, law: NodeLaw, steps: Steps) -> NodeLaw:
        """The law after the step. One scan goes through the pieces of every count in turn."""
        first = _Carried(law.frame.mean + law.frame.sd * hermite(self.statistics).nodes, law.excess)
        counts = np.arange(1, SIZES[self.settings].pieces + 1)
        pieces = np.array([(k, count) for count in counts for k in range(count)], float)

        def at(elapsed: Array) -> Params:
            return moment(self.model, self.p, steps, elapsed)

        def carried(law: _Carried, start: Array, h: Array) -> _Carried:
            (z,) = runge_kutta(lambda z, share: [self._velocity(z[0], at(start + share * h))], [law.z], h)
            return law._replace(z=z)

        def piece(law: _Carried, which: Array) -> Carry:
            k, count = which
            h = steps.length / count
            law = carried(_Carried(*jnp.where(k == 0, jnp.stack(first), jnp.stack(law))), k * h, h / 2)
            law = carried(self._spread(law, at((k + 0.5) * h), h), (k + 0.5) * h, h / 2)
            return law, law

        ends = jax.vmap(_Carried.on_new_nodes)(take(jax.lax.scan(piece, first, pieces)[1], np.cumsum(counts) - 1))
        romberg = np.linalg.inv(np.vander(1 / counts**2))[-1]
        return jax.tree.map(lambda each: each[-1] + romberg @ (each - each[-1]), ends)

    def predict(self, law: NodeLaw, now: Timeline) -> Predicted:
        (mean, sd), excess = self._ahead(law, Steps(*(part[..., 0] for part in now.steps)))
        prior = jax.lax.stop_gradient(Frame(mean, sd))
        frame, missed = self._posterior(prior, lambda z: log_normal(z - prior.mean, prior.sd**2), now)
        # So far as the prediction places the nodes, they move with it. Else the slope of a narrow one would be lost.
        share = jnp.minimum(frame.sd / prior.sd, 1.0) ** 2
        motion = mean - prior.mean + (sd - prior.sd) * (frame.mean - prior.mean) / prior.sd
        frame = Frame(frame.mean + share * motion, frame.sd + share * (sd - prior.sd))
        nodes = jnp.asarray(hermite(self.statistics).nodes)
        u = (frame.mean - mean) / sd + frame.sd / sd * nodes
        log_density = through(nodes, excess)(u) - u * u / 2 - jnp.log(np.sqrt(2 * np.pi) * sd)
        return self._at_nodes(frame, log_density, missed + 0 * u)
