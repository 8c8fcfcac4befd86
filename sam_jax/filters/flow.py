"""The filter for σ = 0. The path then solves dv/dt = b(v), and the likelihood is one integral over the first state.

The nodes of Gauss and Legendre's rule for that integral are carried along the flow, and each observation multiplies
their masses by its density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array
from sam_jax.data.segments import Steps
from sam_jax.densities.moves import moment
from sam_jax.filters.base import LatentFilter, Update
from sam_jax.filters.initial import PANEL_NODES, first_law
from sam_jax.filters.laws import StateLaws, from_nodes
from sam_jax.filters.timeline import Timeline
from sam_jax.filters.windows import within_reach
from sam_jax.models.first_law import V0
from sam_jax.numerics.scales import from_line, to_line
from sam_jax.numerics.special import exprel
from sam_jax.runtime.derivatives import with_slope

LEVELS = ((12, 4), (32, 12), (96, 32), (288, 96))
"""The panels of the rule over the first state, and the pieces of a step."""


class _Paths(NamedTuple):
    z: Float[Array, " nodes"]  # Where each first state has led, in the coordinate of `to_line`.
    log_mass: Float[Array, " nodes"]


class FlowFilter(LatentFilter):
    """Its setting is its level. The statistics are the masses of its nodes."""

    name = "flow"

    @property
    def statistics(self) -> int:
        return PANEL_NODES * (1 if self.model.initial == "estimate" else LEVELS[self.settings][0])

    def _states(self, z: Array) -> tuple[Array, Array]:
        return from_line(z, self.model.dynamics.unbounded.state_space)

    def init(self, now: Timeline) -> _Paths:
        model = self.model
        p = self.p
        space = model.dynamics.unbounded.state_space
        zeros = np.zeros(self.statistics)
        if model.initial == "estimate":
            return _Paths(to_line(p[V0], space) + zeros, jnp.asarray(zeros - np.log(self.statistics)))
        v, logs = first_law(model, p, now, 0, LEVELS[self.settings][0])
        return _Paths(to_line(v, space), jax.nn.log_softmax(logs) - now.first_only().log_likelihood(model, p, v))

    def predict(self, law: _Paths, now: Timeline) -> _Paths:
        """Each piece is Ozaki's (1992) step, which no fast rate upsets, extrapolated from one whole and two halves."""
        dynamics = self.model.dynamics
        pieces = LEVELS[self.settings][1]
        steps = Steps(*(part[..., 0] for part in now.steps))
        space = dynamics.unbounded.state_space
        low, high = within_reach(np.array(dynamics.state_space), space)
        absorbing = np.compress([kind == "absorbing" for kind in dynamics.boundaries], [low, high])

        def moved(z: Array, start: Array, h: Array) -> Array:
            def speed(z: Array) -> Array:
                v, slope = self._states(z)
                return dynamics.drift(v, moment(self.model, self.p, steps, start + h / 2)) / slope

            rate, pull = with_slope(speed, z)
            return jnp.clip(z + rate * h * exprel(jnp.minimum(pull * h, 2.0)), low, high)

        def piece(k: Array, z: Array) -> Array:
            h = steps.length / pieces
            whole, half = moved(z, k * h, h * np.array([[1.0], [0.5]]))
            after = jnp.clip((4 * moved(half, (k + 0.5) * h, h / 2) - whole) / 3, low, high)
            return jnp.where(jnp.isin(z, absorbing), z, after)

        return law._replace(z=jax.lax.fori_loop(0, pieces, piece, law.z))

    def update(self, predicted: _Paths, now: Timeline, tilt: Array) -> Update:
        logs = predicted.log_mass + now.log_likelihood(self.model, self.p, self._states(predicted.z)[0]) + tilt
        term = jax.nn.logsumexp(logs)
        return Update(_Paths(predicted.z, logs - term), term, jnp.zeros(()))

    def describe(self, predicted: _Paths, now: Timeline, means: Array) -> StateLaws:

        states = self._states(predicted.z)[0].reshape(-1, PANEL_NODES)
        return from_nodes(states, means.reshape(states.shape))
