"""A density that serves a whole task, made to serve some transitions of a larger one."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.data.batch import Batch
from sam_jax.densities.base import LogDensity, PointEstimates, Review, RoundEnd, Task, Terms
from sam_jax.densities.rows import BlockRows
from sam_jax.optimize.evaluation import scatter
from sam_jax.optimize.newton import Stopping


@dataclasses.dataclass(frozen=True, eq=False)
class Embedded(LogDensity):
    """`inner` has these `rows` as all of its own, and its problems are the `served` ones."""

    inner: LogDensity
    served: Host

    @classmethod
    def of(cls, task: Task, rows: Host, inner: LogDensity) -> LogDensity:
        return (
            inner if len(rows) == len(task.batch.owner) else cls(task, rows, inner, np.unique(task.batch.owner[rows]))
        )

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def draws(self) -> Host | None:
        return self.inner.draws

    def _renumbered(self, block: BlockRows) -> BlockRows:
        problems, owner = self.served[block.problems], np.full(len(block.owner), -1, np.int32)
        owner[: len(problems)] = problems
        return BlockRows(self.rows[block.rows], problems, self.task.devices.place(owner, block.turn), block.turn)

    def evaluate(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Terms]]:
        for at_each in self.inner.evaluate(thetas[:, self.served], active[self.served]):
            block = self._renumbered(at_each[0].block)
            yield [terms._replace(block=block) for terms in at_each]

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        total = self.inner.traced(pilot[self.served])
        return lambda theta: jax.ops.segment_sum(total(theta[self.served]), self.served, len(theta))

    def estimates(self, theta: Theta) -> PointEstimates:
        return self.inner.estimates(theta[self.served])

    def stopping(self, usual: Stopping) -> Stopping:
        return self.inner.stopping(usual)

    def review(self, maximum: RoundEnd, numerical_error: Host) -> Review:
        def spread(flags: Any) -> Host:
            return scatter(np.zeros(len(self.task.batch), bool), self.served, flags)

        caveats, unplaced, failed, *_, redraw, _ = self.inner.review(
            maximum.only(self.served, self.rows), numerical_error[self.served]
        )
        if redraw is not None:
            start = scatter(maximum.errors.theta, self.served, redraw.start)
            redraw = redraw._replace(problems=spread(redraw.problems), start=start)
        caveats = [(int(self.served[k]), sentence) for k, sentence in caveats]
        return Review(caveats, spread(unplaced), spread(failed), redraw=redraw)


def part_of(task: Task, kept: Host) -> tuple[Task, Host]:
    """The task of the transitions that are `kept`, and the problems that have any."""
    batch = task.batch
    problems = np.flatnonzero(batch.total(kept))
    if kept.all():
        return task, problems
    members = [batch.members[k].only(kept[batch.rows(k)]) for k in problems.tolist()]
    return task._replace(batch=Batch(members), groups=task.groups if len(problems) == len(batch) else 1), problems
