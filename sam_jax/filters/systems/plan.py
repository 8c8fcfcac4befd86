"""Kalman's filter for a linear system, as a plan. Its terms are the predictive densities of the rows that count."""

import dataclasses
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.engine.choice import Choice, choose
from sam_jax.engine.evaluator import Outcome
from sam_jax.engine.plan import Plan, Terms
from sam_jax.engine.task import Task
from sam_jax.filters.systems.lanes import Lanes
from sam_jax.filters.systems.rows import layout_of
from sam_jax.filters.systems.steps import MOST_PIECES
from sam_jax.models.systems.linear import reads
from sam_jax.models.systems.system import require_system
from sam_jax.numerics.indexing import all_rows
from sam_jax.optimize.step import Stopping

_ROWS_A_MILLISECOND = 100


@dataclasses.dataclass(frozen=True, eq=False)
class SystemPlan(Plan):
    """For all rows of a task. A step whose coefficients vary is cut into so many `pieces`."""

    lanes: Lanes
    pieces: int = 1

    name = "kalman"
    advice = "The coefficients change fast within a step, so add rows without values there."

    def __post_init__(self) -> None:
        cost = np.bincount(self.lanes.owner) * self.pieces / _ROWS_A_MILLISECOND
        vars(self).update(approximate=reads(self.lanes.parts).varies, cost=cost)

    @cached_property
    def _counted(self) -> Host:
        return self.lanes.counts.any(axis=0)

    @cached_property
    def _log_slopes(self) -> Host:
        """Of the scales on which the columns are normal."""
        return -(self.lanes.rows.y * self.lanes.counts)[self.lanes.parts.logged].sum(axis=0)[self._counted]

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        table = self.lanes.run(theta, self.pieces, active)[:, 0, self._counted]
        table[0] += self._log_slopes
        return Terms(np.insert(table, [1, 1], 0.0, axis=0))

    def terms(self, theta: Array) -> Array:
        return jnp.stack(Outcome.exact(self.lanes.traced(theta, self.pieces)[self._counted] + self._log_slopes))

    def finer(self, theta: Theta) -> Self:
        return dataclasses.replace(self, pieces=4 * self.pieces)

    def for_sampling(self, theta: Theta) -> tuple[Plan, None]:
        return self, None

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(prompt=True)


def linear_system(choice: Choice) -> None:
    """The rule that cuts the steps into as many pieces as the tolerance needs at the pilot."""
    system = require_system(choice.task.model)
    batch = choice.task.batch
    plan = SystemPlan(Lanes(system._parts, [layout_of(system, seen) for seen in batch.members]))
    while plan.approximate and plan.pieces < MOST_PIECES:
        error = batch.total(plan.measure(choice.theta, all_rows(batch))[1])
        if not (np.isfinite(error) & (error > choice.share * batch.sizes)).any():
            break
        plan = plan.finer(choice.theta)
    choice.take(plan)


def normal_scores(task: Task, theta: Theta) -> Float[Host, "columns transitions"]:
    """How many standard deviations each cell lies above its prediction. A missing one has NaN."""
    plan: Any = choose([linear_system], task, theta).parts[0].plan
    miss, variance = np.split(plan.lanes.run(theta, plan.pieces, cells=True)[0], 2)
    return np.where(plan.lanes.counts, miss / np.sqrt(np.abs(variance)), np.nan)[:, plan._counted]
