"""The transitions that no mesh takes, as the guided estimator's part of a mixed plan."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.core.guided.assessment import Assessment, assess
from sam_jax.core.guided.sampler import GuidedSampler
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.densities.base import Densities, Maximum, Refinement, Review, Task
from sam_jax.densities.guided.plan import GuidedPlan
from sam_jax.densities.slots import BlockRows
from sam_jax.errors import ModelError
from sam_jax.models.base import Model
from sam_jax.models.boundaries import touches_boundary
from sam_jax.optimize.evaluation import scatter


class Effort(NamedTuple):
    """What earlier rounds have shown and spent."""

    level: Int[Host, " problems"]  # Of refinement.
    spent: Float[Host, " problems"]
    draws: Int[Host, " transitions"]  # What the guided estimator has asked for.
    boost: Int[Host, " transitions"]
    rounds: int = 0
    stage: int = 0  # How many of the rounds were asked for by the guided estimator.

    @classmethod
    def none(cls, batch: Batch) -> Self:
        nothing = np.broadcast_to(0, len(batch.owner))
        return cls(np.zeros(len(batch), int), np.zeros(len(batch)), nothing, nothing)

    def only(self, problems: Mask, batch: Batch) -> Self:
        rows = problems[batch.owner]
        return self._replace(
            level=self.level[problems], spent=self.spent[problems], draws=self.draws[rows], boost=self.boost[rows]
        )


class GuidedPart(NamedTuple):
    """The guided estimator's plan for some `rows` of the batch `whole`, which belong to these `problems`."""

    plan: GuidedPlan
    problems: Host
    rows: Host
    whole: Batch

    @classmethod
    def of(cls, task: Task, theta: Theta, served: Host, effort: Effort, first: Assessment) -> Self:
        rest, problems, rows = remainder(task, served)
        each = rest.batch.each(theta[problems])
        found = assess(task.model, rest.batch.data, each, first=None if served.any() else first)
        draws, boost = (part[rows] if part.any() else 0 for part in (effort.draws, effort.boost))
        plan = GuidedPlan.of(rest, theta[problems], GuidedSampler.of(found, boost), draws, boost, effort.stage)
        return cls(plan, problems, rows, task.batch)

    def position(self, problem: int) -> int | None:
        """Where a problem of the whole batch stands in this part, if it does."""
        index = int(np.searchsorted(self.problems, problem))
        return index if problem in self.problems[index : index + 1] else None

    def densities(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        for parts in self.plan.densities(thetas[:, self.problems], active[self.problems]):
            slots = self._renumbered(parts[0].slots)
            yield [part._replace(slots=slots) for part in parts]

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]:
        for slots, own in self.plan.hessians(theta[self.problems], active[self.problems]):
            yield self._renumbered(slots), own

    def _renumbered(self, slots: BlockRows) -> BlockRows:
        if len(self.rows) == len(self.whole.owner):
            return slots
        slots = slots._replace(rows=self.rows[slots.rows])
        if len(self.problems) == len(self.whole):
            return slots
        problems, items = self.problems[slots.problems], np.full(len(slots.owner), -1, np.int32)
        items[: len(problems)] = problems
        return slots._replace(problems=problems, owner=self.plan.task.devices.place(items, slots.turn))

    def reviewed(self, maximum: Maximum, review: Review) -> tuple[Review, Refinement | None]:
        """The meshes' `review` with this part's own added, and the round that this part asks for."""
        own = self.plan.review(maximum.only(self.problems, self.rows))
        joined = review._replace(
            caveats=[*review.caveats, *((int(self.problems[k]), sentence) for k, sentence in own.caveats)],
            unplaced=scatter(review.unplaced, self.problems, own.unplaced),
            failed=review.failed | scatter(np.zeros(len(self.whole), bool), self.problems, own.failed),
        )
        return joined, own.refinement

    def raised(self, effort: Effort, refinement: Refinement, maximum: Maximum) -> Effort:
        """The effort with the draws of that round. Too few draws are also a reason to try more meshes."""
        assert isinstance(refinement.plan, GuidedPlan)
        asked = np.isin(np.arange(len(self.whole)), self.problems[refinement.problems])
        rows = self.rows[asked[self.whole.owner[self.rows]]]
        return effort._replace(
            level=np.maximum(effort.level, asked & maximum.errors.converged),
            draws=scatter(effort.draws, rows, refinement.plan.counts),
            boost=scatter(effort.boost, rows, refinement.plan.boost),
            stage=effort.stage + 1,
        )


def remainder(task: Task, served: Host) -> tuple[Task, Host, Host]:
    """The task of the transitions that are not `served`, and its problems and rows."""
    batch = task.batch
    problems = np.flatnonzero(batch.total(~served))
    if served.any():
        task = task._replace(batch=Batch([batch.members[k].only(~served[batch.rows(k)]) for k in problems.tolist()]))
    return (
        task._replace(reminds=False, cells=task.cells if len(problems) == len(batch) else 1),
        problems,
        np.flatnonzero(~served),
    )


def unresolved_on_boundary(model: Model, left: Observations) -> ModelError | None:
    """The refusal for a value on a boundary among the transitions that no mesh has taken."""
    on_boundary = touches_boundary(model, left.transitions)
    if not on_boundary.any():
        return None
    return ModelError(
        f"At these parameters {left.transition_name(int(np.argmax(on_boundary)))}, which touches a boundary, is too "
        "unlikely to be computed. Check that value and the unit of time, or pass a start with more noise."
    )
