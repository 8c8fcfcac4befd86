"""A density that is the mean of the draws of one random element Ξ."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.core.draws import Sampler
from sam_jax.densities.base import LogDensity, PointEstimates, Terms
from sam_jax.densities.montecarlo.averages import averages, hessians
from sam_jax.densities.montecarlo.evaluator import Evaluator
from sam_jax.densities.montecarlo.quality import Quality
from sam_jax.optimize.newton import Stopping

_WORK_A_ROUND = 4e7  # The path points that the steps of one round may evaluate.
_WORK_A_TRANSITION = 1e3  # A long series may evaluate this many for each transition instead.

_FEWEST_STEPS = 15
"""Many draws are spent only next to a maximum, where this many steps do. More would be a long wait in vain."""

_TRIAL_DRAWS = 200_000  # The draws in all from which `log_density` learns how many it needs.
_TRIAL_DRAWS_EACH = (32, 1000)  # The fewest and the most of them for one transition.

_TARGET = 0.002
"""The Monte Carlo error of a log density that the default number of draws aims for."""

_BUDGET = 8_000_000
"""The most path points that the default spends on one transition. All together get five times that."""


@dataclasses.dataclass(frozen=True, eq=False)
class MonteCarloDensity(LogDensity):
    """All the transitions of a task. Ξ is `counts` draws of each from `sampler`, keyed by the task and the `stage`."""

    sampler: Sampler
    counts: Host
    stage: int

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.task, self.sampler, self.counts, self.stage)

    @property
    def draws(self) -> Host:
        return self.counts

    def evaluate(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Terms]]:
        for block, outcomes in self._evaluator.moments(thetas, active, 1, averages):
            yield [Terms(block, *outcome) for outcome in outcomes]

    def hessians(self, theta: Theta, active: Mask) -> Host:
        """On this very Ξ, which no trace could hold whole."""
        total = np.zeros((*theta.shape, theta.shape[1]))
        for block, (second,) in self._evaluator.moments(theta[None], active, 2, hessians):
            np.add.at(total, block.problems, np.asarray(second).T[: len(block.rows)])
        return self.task.devices.add(total)[0]

    def stopping(self, usual: Stopping) -> Stopping:
        allowed = max(_WORK_A_ROUND, _WORK_A_TRANSITION * self.task.batch.sizes.max())
        work = max(self.task.total(self.counts * self.sampler.points).max(), 1)
        return usual._replace(max_steps=int(np.clip(allowed / work, _FEWEST_STEPS, usual.max_steps)))

    def weight_caveats(self, quality: Quality, counts: Host) -> list[tuple[int, str]]:
        """The warnings for transitions with heavy-tailed or negative weights."""
        faults = quality.faults(counts)
        return [(k, sentence(where)) for flags, sentence in faults for k, where in self.task.named(flags)]

    def values(self, theta: Theta, counts: Host, stage: int) -> Float[Host, "4 transitions"]:
        """From so many fresh draws, the log densities and the fields of their `Quality`. They are NaN without draws."""
        table, evaluator = np.full((4, len(counts)), np.nan), Evaluator(self.task, self.sampler, counts, stage)
        for block, ((logs, _, errors),) in evaluator.moments(theta[None], np.ones(len(theta), bool), 0, averages):
            table[:, block.rows] = np.vstack([logs, errors.quality])[:, : len(block.rows)]
        return table

    def estimates(self, theta: Theta) -> PointEstimates:
        """Unless the task gives their number, each transition gets the draws that its error calls for."""
        points, count = self.sampler.points, len(self.rows)
        first = np.clip(_TRIAL_DRAWS // count, *_TRIAL_DRAWS_EACH)
        counts = np.full(count, first if self.task.draws is None else self.task.draws)
        table = self.values(theta, counts, 0)
        if self.task.draws is None:
            # The second set of draws is fresh, so its size does not depend on its own values.
            wanted = counts * np.nan_to_num(table[1], nan=1.0, posinf=1.0) / _TARGET**2
            more = np.where(wanted > counts, np.minimum(wanted, _BUDGET / (points * (self.task.model.dim or 1) + 2)), 0)
            more = (more * min(1.0, 5 * _BUDGET / max(float(more @ points), 1.0))).astype(int)
            table = np.where(more > counts, self.values(theta, np.where(more > counts, more, 0), 1), table)
            counts = np.maximum(counts, more)
        caveats = self.weight_caveats(Quality(*table[1:]), counts)
        return PointEstimates(table[0], np.sqrt(table[1]), [sentence for _, sentence in caveats])
