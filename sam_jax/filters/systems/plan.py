"""Kalman's filter for a linear system, as a plan. Its terms are the predictive densities of the rows that count."""

import dataclasses
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.engine.choice import Choice, choose
from sam_jax.engine.plan import Plan, Terms
from sam_jax.engine.pure import Pure, Purpose
from sam_jax.engine.task import Task
from sam_jax.filters.systems.packing import Packing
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

    packing: Packing
    pieces: int = 1

    name = "kalman"
    refined_from = Purpose.MEASURE
    advice = "The coefficients change fast within a step, so add rows without values there."

    def __post_init__(self) -> None:
        cost = np.bincount(self.packing.owner) * self.pieces / _ROWS_A_MILLISECOND
        vars(self).update(approximate=reads(self.packing.parts).varies, cost=cost)

    @cached_property
    def counted(self) -> Host:
        return self.packing.counts.any(axis=0)

    @cached_property
    def _log_slopes(self) -> Host:
        """Of the scales on which the columns are normal."""
        return -(self.packing.rows.y * self.packing.counts)[self.packing.parts.logged].sum(axis=0)[self.counted]

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        table = self.packing.run(theta, self.pieces, active)[:, 0, self.counted]
        table[0] += self._log_slopes
        return Terms(np.insert(table, [1, 1], 0.0, axis=0))

    @property
    def pure(self) -> Pure:
        terms = np.where(self.counted, np.cumsum(self.counted) - 1, -1)
        return self.packing.pure(self.pieces, self._log_slopes[terms]).onto(terms)

    def finer(self, theta: Theta) -> Self:
        return dataclasses.replace(self, pieces=4 * self.pieces)

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(prompt=True)


def linear_system(choice: Choice) -> None:
    """The rule that cuts the steps into as many pieces as the tolerance needs at the pilot."""
    system = require_system(choice.task.model)
    batch = choice.task.batch
    plan = SystemPlan(Packing(system.parts, [layout_of(system, seen) for seen in batch.members]))
    while plan.approximate and plan.pieces < MOST_PIECES:
        error = batch.total(plan.measure(choice.theta, all_rows(batch))[1])
        if not (np.isfinite(error) & (error > choice.share * batch.sizes)).any():
            break
        plan = plan.finer(choice.theta)
    choice.take(plan)


def normal_scores(task: Task, theta: Theta) -> Float[Host, "columns transitions"]:
    """How many standard deviations each cell lies above its prediction. A missing one has NaN."""
    plan: Any = choose([linear_system], task, theta).parts[0].plan
    miss, variance = np.split(plan.packing.run(theta, plan.pieces, cells=True)[0], 2)
    return np.where(plan.packing.counts, miss / np.sqrt(np.abs(variance)), np.nan)[:, plan.counted]
