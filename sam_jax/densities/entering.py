"""The density of a step from an end of the state space at which σ vanishes and the drift points inwards.

    p_t(end, w) = E p_(t−h)(V_h, w)

Over a short time h there is little noise, since σ is still small: if σ ~ v^γ, it is a share of about (h/t)^(2γ + 1) of
the step's variance. So V_h is taken as normal, with moments from their differential equations. From there splitting
takes over, on segments that grow geometrically. Each level halves h, so the next one measures that error with the rest.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Batched, Host, Params, Theta
from sam_jax.data.segments import TIME, Steps
from sam_jax.densities.moves import Moves, moment
from sam_jax.densities.pointwise import TransitionFormula
from sam_jax.densities.splitting import FINEST, Splitting
from sam_jax.engine.evaluator import Outcome
from sam_jax.engine.task import Task
from sam_jax.models.base import with_first_inputs
from sam_jax.models.boundaries import entering, on_boundary
from sam_jax.numerics.quadrature import hermite
from sam_jax.numerics.runge_kutta import runge_kutta
from sam_jax.runtime.derivatives import with_slope

_LONGEST_MOMENT = 1 / 8  # h on the lowest level, as a share of the first segment. Far shorter ones defeat splitting.
_GRADES = 4  # The rest of that segment is cut into so many.
_NODES = 3  # Of the rule over V_h, which is exact to its fifth moment.
_MOMENT_STEPS = 8  # Over h, for the moments.


def entering_rows(task: Task, theta: Theta) -> Host:
    """Whether each transition starts on such an end."""
    batch = task.batch
    starting = on_boundary(task.model, batch.data.v)
    for k in np.unique(batch.owner[starting]):
        item = with_first_inputs(task.model, theta[k], batch.members[k])
        starting[batch.rows(k)] = entering(task.model, item, batch.data.v[batch.rows(k)])
    return starting


@dataclasses.dataclass(frozen=True)
class Entering(TransitionFormula):
    """The density of such steps. It runs from level 1, since the lowest level of splitting is too coarse for them."""

    level: int = 1
    name = "splitting"

    @property
    def finer(self) -> "Entering | None":
        return Entering(self.level + 1) if self.level <= FINEST else None

    def points(self, segments: int) -> int:
        return _NODES * Splitting(self.level).points(segments + _GRADES - 1)

    def __call__(self, model: Any, p: Params, shared: Any, moves: Moves) -> Outcome:
        first = Steps(*(jnp.asarray(part)[..., :1, :] for part in moves.steps))
        rule = hermite(_NODES)
        edges = first.length * (_LONGEST_MOMENT / 2 ** (self.level - 1)) ** np.linspace(1, 0, _GRADES + 1)[:, None]
        inputs = jnp.asarray(first.inputs + 0 * edges[:-1])
        if model.reads_time:
            inputs = inputs.at[model.inputs.index(TIME)].add(first.pace * edges[:-1])
        graded = zip(Steps(jnp.diff(edges, axis=0), inputs, first.pace + 0 * edges[:-1]), moves.steps, strict=True)
        steps = Steps(*(jnp.concatenate([new, old[..., 1:, :]], axis=-2) for new, old in graded))
        mean, sd = _first_moments(model, p, first, moves.v, edges[:1])
        onward = Splitting(self.level, leaving=_GRADES - 1)
        outcomes = jax.lax.map(lambda z: onward(model, p, shared, Moves(mean + z * sd, moves.w, steps)), rule.nodes)
        value = jax.nn.logsumexp(outcomes.value, 0, rule.modes[0, :, None] ** 2)
        # What the noise of h changes is wrong by a share like the skewness of V_h, which its relative spread bounds.
        below, middle, above = jax.lax.stop_gradient(outcomes.value)
        changed = (jnp.abs(above + below - 2 * middle) + (above - below) ** 2 / 4) / 6
        skewness = jax.lax.stop_gradient(sd / jnp.abs(mean - moves.v))
        return Outcome(value, outcomes.error.max(axis=0) + changed * skewness, outcomes.touch.max(axis=0))


def _first_moments(model: Any, p: Params, first: Steps, v: Batched, h: Array) -> tuple[Batched, Batched]:
    """The mean and the standard deviation after h, by Runge and Kutta's classical method."""
    h = h / _MOMENT_STEPS

    def rates(moments: list[Array], elapsed: Array) -> list[Array]:
        mean, variance = moments
        now = moment(model, p, first, elapsed)
        # Only the first stage lies on the end. The slopes of b and σ may be infinite there, and the variance is 0.
        inside = jnp.where(mean == v, v + h * model.drift(v + 0 * h, now), mean)
        (_, slope), (_, bend) = with_slope(functools.partial(with_slope, lambda y: model.drift(y, now)), inside)
        noise = jnp.where(mean == v, 0.0, model.diffusion(inside, now) ** 2)
        return [model.drift(mean, now) + bend * variance / 2, 2 * slope * variance + noise]

    def advance(k: Array, moments: list[Array]) -> list[Array]:
        return runge_kutta(lambda moments, share: rates(moments, (k + share) * h), moments, h)

    mean, variance = jax.lax.fori_loop(0, _MOMENT_STEPS, advance, [v + 0 * h, 0 * h])
    return mean[0], jnp.sqrt(variance[0])
