"""The local filter with nodes that move with the drift. It needs no transition density.

It serves mild steps of any model without boundaries, however weak its noise. The state is an increasing function z(u)
of a label u that is nearly standard normal. Both z and the log density of u are polynomials through the nodes of Gauss
and Hermite's rule. A step is split as by Ninomiya and Victoir (2008):

1. The nodes follow Stratonovich's drift for half of the step. The law of the label stays as it is.
2. The noise of the whole step moves the nodes apart, and a small rule over it gives the new law of the label.
3. The nodes follow the drift for the other half.

The error is a series in the square of the step, so Richardson's rule on one step and its two halves removes most of it.
"""

import functools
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
from sam_jax.numerics.quadrature import gauss_legendre, hermite
from sam_jax.numerics.runge_kutta import runge_kutta
from sam_jax.numerics.scales import POSITIVE, REAL, from_line
from sam_jax.numerics.special import log_normal
from sam_jax.runtime.derivatives import with_slope

_NODES = (9, 11)
"""Of a law. The second number measures the error of the first.

The rule over the noise has two fewer. With fewer than seven, it leaves an error of first order in the step.
"""

LONGEST = (1.25, 0.5, 0.2, 0.08)
"""At each level, as a multiple of the mean step. A longer step is first cut into equal ones."""

_STEPS = 5  # Of the search for the labels that the observations favour.
_PIECES = np.array([[0.0, 1.0], [0.0, 0.5], [0.5, 0.5]])  # The start and the length of a whole step, and of its halves.


class _Carried(NamedTuple):
    """At each node: the state, and the `excess` of the label's log density over the normal one."""

    z: Float[Array, " nodes"]
    excess: Float[Array, " nodes"]


def _through(values: Array) -> Callable[[Array], Array]:
    """The polynomial with these values at the nodes of the label."""
    middle = values[len(values) // 2]
    powers = np.linalg.inv(np.vander(hermite(len(values)).nodes)) @ (values - middle)
    return lambda u: middle + functools.reduce(lambda higher, power: higher * u + power, powers, 0 * u)


class MovingFilter(LocalFilter):
    """Its setting says which number of `_NODES` it has."""

    name = "moving_nodes"

    @property
    def statistics(self) -> int:
        return _NODES[self.settings]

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
        """By the noise of the time h. The earlier labels x are placed as if z(u) were its tangent at each node."""
        labels = hermite(self.statistics)
        u = labels.nodes
        rule = hermite(self.statistics - 2)
        inner = rule.nodes[:, None]
        state = _through(law.z)
        slope = with_slope(state, u)[1]
        noise = jnp.sqrt(h) * self._noise(law.z, p)
        wider = jnp.sqrt(slope**2 + noise**2)
        shift = labels.integral @ (wider - slope)
        z = law.z + shift
        x = (slope * (slope * u + shift) / wider + noise * inner) / wider
        move = z - state(x)
        at, weights = (part[:, None, None] for part in gauss_legendre(self.settings + 2))
        brownian = move * (weights / self._noise(z - at * move, p)).sum(axis=0) / jnp.sqrt(h)
        logs = _through(law.excess)(x) + (inner**2 + u * u - x * x - brownian**2) / 2
        total = (rule.weights[:, None] * jnp.exp(logs)).sum(axis=0)
        return _Carried(z, jnp.log(total * self._noise(law.z, p) / self._noise(z, p)))

    def _ahead(self, law: NodeLaw, steps: Steps) -> _Carried:
        """The law after the step. One scan takes it whole and then in halves."""
        first = _Carried(law.frame.mean + law.frame.sd * law.nodes, law.excess)

        def at(elapsed: Array) -> Params:
            return moment(self.model, self.p, steps, elapsed)

        def carried(law: _Carried, start: Array, h: Array) -> _Carried:
            (z,) = runge_kutta(lambda z, share: [self._velocity(z[0], at(start + share * h))], [law.z], h)
            return law._replace(z=z)

        def piece(law: _Carried, shares: Array) -> Carry:
            start, h = shares * steps.length
            law = carried(jax.tree.map(functools.partial(jnp.where, shares[0] == 0), first, law), start, h / 2)
            law = carried(self._spread(law, at(start + h / 2), h), start + h / 2, h / 2)
            return law, law

        ends = jax.lax.scan(piece, first, _PIECES)[1]
        return _Carried(*(each[2] + (each[2] - each[0]) / 3 for each in ends))

    def predict(self, law: NodeLaw, now: Timeline) -> Predicted:
        """The new nodes are those of the label's law given the observations, by Gauss and Newton's method."""
        ahead = self._ahead(law, Steps(*(part[..., 0] for part in now.steps)))
        state = _through(ahead.z)
        prior = Frame(*jax.lax.stop_gradient(with_slope(state, jnp.zeros(()))))
        frame, missed = self._posterior(prior, lambda z: log_normal(z - prior.mean, prior.sd**2), now)
        # The observations stand as the normal factor that leads from the one law to the other.
        precision = jnp.maximum(1 / frame.sd**2 - 1 / prior.sd**2, 0.0)
        pull = (frame.mean - prior.mean) / frame.sd**2

        def improve(_: Array, label: Frame) -> Frame:
            z, slope = with_slope(state, label.mean)
            variance = 1 / (1 + precision * slope**2)
            rise = slope * (pull - precision * (z - prior.mean)) - label.mean
            return Frame(label.mean + variance * rise, jnp.sqrt(variance))

        label = jax.lax.fori_loop(0, _STEPS, improve, Frame(*jnp.zeros(2)))
        u = hermite(self.statistics).nodes
        x = label.mean + label.sd * u
        z = state(x)
        excess = _through(ahead.excess)(x) + (u * u - x * x) / 2 + jnp.log(label.sd)
        law = NodeLaw(frame, excess, (z - frame.mean) / frame.sd)
        return Predicted(law, from_line(z, self.space)[0], missed + 0 * u)
