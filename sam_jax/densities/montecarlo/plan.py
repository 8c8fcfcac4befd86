"""One Ξ as a plan, and log densities at one θ with as many draws as they need."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.core.draws import Sampler
from sam_jax.data.observations import Transitions
from sam_jax.densities.base import Densities, Plan, PointEstimates, Task
from sam_jax.densities.montecarlo.averages import averages, hessians
from sam_jax.densities.montecarlo.evaluator import Evaluator
from sam_jax.densities.quality import Quality
from sam_jax.densities.slots import BlockRows
from sam_jax.models.base import Model
from sam_jax.optimize.newton import Stopping
from sam_jax.runtime.devices import ALONE

_WORK_A_ROUND = 4e7  # The path points that the steps of one round may evaluate.
_WORK_A_TRANSITION = 1e3  # A long series may evaluate this many for each transition instead.

_FEWEST_STEPS = 15
"""Many draws are spent only next to a maximum, where this many steps do. More would be a long wait in vain."""

_TARGET = 0.002
"""The Monte Carlo error of a log density that the default number of draws aims for."""

_BUDGET = 8_000_000
"""The most path points that the default spends on one transition. All together get five times that."""


@dataclasses.dataclass(frozen=True, eq=False)
class MonteCarloPlan(Plan):
    """Ξ is `counts` draws of each transition from `sampler`, keyed by the task and the `stage`."""

    sampler: Sampler
    counts: Host
    stage: int

    @cached_property
    def _evaluator(self) -> Evaluator:
        model, batch, key = self.task.model, self.task.batch, [*self.task.key, self.stage]
        data = (batch.data, batch.inputs(model.inputs))
        return Evaluator(model, *data, batch.owner, self.sampler, self.counts, key, self.task.devices)

    @property
    def draws(self) -> Host:
        return self.counts

    def densities(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        for slots, found in self._evaluator.moments(thetas, active, 1, averages):
            yield [Densities(slots, *own) for own in found]

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]:
        return ((slots, found) for slots, (found,) in self._evaluator.moments(theta[None], active, 2, hessians))

    def stopping(self, usual: Stopping) -> Stopping:
        allowed = max(_WORK_A_ROUND, _WORK_A_TRANSITION * self.task.batch.sizes.max())
        work = max(self.task.total(self.counts * self.sampler.points).max(), 1)
        return usual._replace(max_steps=int(np.clip(allowed / work, _FEWEST_STEPS, usual.max_steps)))

    def weight_caveats(self, quality: Quality) -> list[tuple[int, str]]:
        """The warnings for transitions with heavy-tailed or negative weights."""
        faults = quality.faults(self.counts)
        return [(k, sentence(where)) for flags, sentence in faults for k, where in self.task.named(flags)]


def point_estimates(task: Task, theta: Float[Host, " params"], sampler: Sampler) -> PointEstimates:
    """The log densities of one problem, with warnings about their weights."""
    model, batch = task.model, task.batch
    value, quality, counts = estimate_densities(
        model, batch.data, theta, sampler, [*task.key], task.draws, batch.inputs(model.inputs)
    )
    caveats = MonteCarloPlan(task, sampler, counts, 0).weight_caveats(quality)
    return PointEstimates(value, np.sqrt(quality.variance), [sentence for _, sentence in caveats])


def estimate_densities(
    model: Model,
    data: Transitions,
    theta: Float[Host, " params"],
    sampler: Sampler,
    key: list[int],
    draws: Host | int | None,
    inputs: Host | None = None,
) -> tuple[Host, Quality, Host]:
    """The log densities, the quality of their draws, and how many draws each had."""
    count = len(data.dt)
    held = np.zeros((0, count)) if inputs is None else inputs
    value, quality = np.full(count, np.nan), Quality(*np.full((3, count), np.nan))

    def run(counts: Host, stage: int) -> None:
        evaluator = Evaluator(model, data, held, np.zeros(count, int), sampler, counts, [*key, stage], ALONE)
        for (rows, *_), ((logs, _, errors),) in evaluator.moments(theta[None, None], np.ones(1, bool), 0, averages):
            for field, part in zip((value, *quality), (np.asarray(logs), *np.asarray(errors.quality)), strict=True):
                field[rows] = part[: len(rows)]

    first = np.clip(200_000 // count, 32, 1000) if draws is None else draws
    counts = np.full(count, first)
    run(counts, 0)
    if draws is None:
        # The second set of draws is fresh, so its size does not depend on its own values.
        wanted = counts * np.nan_to_num(quality.variance, nan=1.0, posinf=1.0) / _TARGET**2
        more = np.where(wanted > counts, np.minimum(wanted, _BUDGET / (sampler.points * (model.dim or 1) + 2)), 0)
        more = (more * min(1.0, 5 * _BUDGET / max(float(more @ sampler.points), 1.0))).astype(int)
        run(np.where(more > counts, more, 0), 1)
        counts = np.maximum(counts, more)
    return value, quality, counts
