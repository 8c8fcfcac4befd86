"""The plans of a linear system and of one without noise. A term is the predictive density of a row that counts."""

import dataclasses
import functools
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
from sam_jax.models.systems.linear import moves_linearly, reads
from sam_jax.models.systems.system import require_system
from sam_jax.numerics.indexing import all_rows
from sam_jax.optimize.step import Stopping

_ROWS_A_MILLISECOND = 100
_WITHOUT_A_VALUE = 64  # Too few pieces can take a state below 0, so a likelihood that is NaN gets up to so many.
_IN_A_SEARCH = 0.003  # There the terms may be off by this share. Far from the maximum they are huge, and matter little.


@dataclasses.dataclass(frozen=True, eq=False)
class SystemPlan(Plan):
    """For all rows of some of so many `problems`. A step whose coefficients vary is cut into so many `pieces`."""

    packing: Packing
    problems: int
    pieces: int = 1

    advice = "The states or the coefficients change fast within a step, so add rows without values there."

    def __post_init__(self) -> None:
        cost = np.bincount(self.packing.owner, minlength=self.problems) * self.pieces / _ROWS_A_MILLISECOND
        parts = self.packing.parts
        vars(self).update(
            name=self.packing.form.name,
            approximate=reads(parts).varies or not moves_linearly(parts),
            refined_from=Purpose.MEASURE if moves_linearly(parts) else Purpose.SAMPLE,
            cost=cost,
        )

    @cached_property
    def counted(self) -> Host:
        return self.packing.counts.any(axis=0)

    @cached_property
    def _log_slopes(self) -> Host:
        """Of the scales on which the columns are normal."""
        return -(self.packing.rows.y * self.packing.counts)[self.packing.parts.logged].sum(axis=0)[self.counted]

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        slopes = scores or not self.approximate  # A second kernel pays only where the pieces must be chosen.
        table = self.packing.run(theta, self.pieces, active, slopes=slopes)[:, 0, self.counted]
        table[0] += self._log_slopes
        return Terms(np.insert(table, [1, 1], 0.0, axis=0))

    @property
    def pure(self) -> Pure:
        terms = np.where(self.counted, np.cumsum(self.counted) - 1, -1)
        return self.packing.pure(self.pieces, self._log_slopes[terms]).onto(terms)

    def finer(self, theta: Theta) -> Self:
        return self._finer

    @cached_property
    def _finer(self) -> Self:
        return dataclasses.replace(self, pieces=4 * self.pieces)

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(prompt=True)


def in_pieces(choice: Choice) -> None:
    """The rule that cuts the steps into as many pieces as the tolerance needs at the pilot.

    In a fit each problem gets its own number, so that a far start or node does not slow the others.
    """
    system = require_system(choice.task.model)
    batch = choice.task.batch
    layouts = [*map(functools.cache(functools.partial(layout_of, system)), batch.members)]

    def plan_of(problems: Mask, pieces: int) -> SystemPlan:
        chosen = np.flatnonzero(problems)
        return SystemPlan(Packing(system.parts, [layouts[k] for k in chosen], chosen), len(batch), pieces)

    left = all_rows(batch)
    plan = plan_of(left, 1)
    while plan.approximate and plan.pieces < MOST_PIECES:
        owner = batch.owner[left[batch.owner]]
        size, error = (np.bincount(owner, part, len(batch)) for part in np.abs(plan.measure(choice.theta, left)))
        coarse = error > choice.share * batch.sizes + _IN_A_SEARCH * choice.effort.searching * size
        coarse |= np.isnan(size) & ~choice.is_negligible & (plan.pieces < _WITHOUT_A_VALUE)
        if not coarse.any():
            break
        if choice.space is None or (coarse == left).all():
            plan = plan.finer(choice.theta)
            continue
        choice.take(plan_of(left & ~coarse, plan.pieces), np.flatnonzero((left & ~coarse)[batch.owner]))
        plan = plan_of(left := coarse, 4 * plan.pieces)
    choice.take(plan, np.flatnonzero(left[batch.owner]))


def innovations(task: Task, theta: Theta) -> Float[Host, "3 columns transitions"]:
    """Each cell, how far it lies above its prediction, and the variance of that. One that does not count has NaN."""
    plan: Any = choose([in_pieces], task, theta).parts[0].plan
    cells = plan.packing.rows.y, *np.split(plan.packing.run(theta, plan.pieces, cells=True)[0], 2)
    return np.where(plan.packing.counts, cells, np.nan)[..., plan.counted]
