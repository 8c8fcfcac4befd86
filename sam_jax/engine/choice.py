"""The choice of plans. A method is a short list of *rules*, and each takes the open rows that it serves well."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.engine.joined import Joined, Part
from sam_jax.engine.plan import Plan
from sam_jax.engine.task import Effort, Task
from sam_jax.errors import ModelError
from sam_jax.numerics.indexing import all_rows
from sam_jax.numerics.tolerances import VOUCHED
from sam_jax.optimize.space import Space

_TIGHTER = 10  # Each level of refinement divides the tolerance by this.


@dataclasses.dataclass(eq=False)
class Choice:
    """The plans of a task's rows, while they are being chosen.

    Attributes:
        theta: the pilot of each problem.
        tolerance: the numerical error that each problem's log-likelihood may have, before any refinement.
        space: where a fit may take θ. It is None if the densities are wanted at the pilot alone.
        open: whether each row still lacks a plan.
        share: for each problem, the error that one row may have on average at this level.
        touching: whether each row has been found to feel a boundary.
    """

    task: Task
    theta: Theta
    tolerance: Host
    effort: Effort
    space: Space | None
    open: Host

    def __post_init__(self) -> None:
        self.joined = Joined(self.task, self.theta, [], {}, {})
        self.share = self.tolerance / _TIGHTER**self.effort.level / self.task.batch.sizes
        self.touching = np.zeros_like(self.open)
        self._tried: list[tuple[Callable[[Host], Plan], Host, Host, int | None]] = []

    @property
    def is_negligible(self) -> Host:
        """Whether no error of each problem could matter to a fit, as at a far node of its effects."""
        return (self.tolerance >= VOUCHED) & (self.space is not None)

    def take(self, plan: Plan, rows: Host | None = None, problem: int | None = None) -> None:
        """For these rows, or else for all. A plan that reads the θ of one `problem` alone serves only rows of that."""
        problems = slice(None) if problem is None else slice(problem, problem + 1)
        if rows is None:
            rows = np.arange(len(self.open)) if problem is None else np.r_[self.task.batch.rows(problem)]
        self.joined.parts.append(Part(plan, rows, problems))
        self.open[rows] = False

    def offer(
        self,
        only: Callable[[Host], Plan],
        rows: Host,
        error: Host,
        problem: int | None = None,
        each: float | None = None,
    ) -> Host:
        """Take the rows that keep to their share of the tolerance, and say which they are. The rest are a last resort.

        `only` gives the plan of some of these rows, by their mask. Any row may have the error `each`, if given.
        """
        kept = error < (each or self.share[self.task.batch.owner[rows]])
        self._tried.append((only, rows, error, problem))
        if kept.any():
            self.take(only(kept), rows[kept], problem)
        return kept

    def take_last_resorts(self) -> None:
        """A row that nothing serves well takes the best that was offered. Its error is measured like any other."""
        least = np.full(len(self.open), np.inf)
        best = np.full(len(self.open), -1)
        for k, (_, rows, error, _) in enumerate(self._tried):
            better = (error < least[rows]) & self.open[rows]
            least[rows[better]] = error[better]
            best[rows[better]] = k
        for k in np.unique(best[best >= 0]):
            only, rows, _, problem = self._tried[k]
            self.take(only(best[rows] == k), rows[best[rows] == k], problem)

    def refuse(self, problem: int, why: ModelError) -> None:
        """No further rule looks at this problem. An obstacle that was met on the way names the cause more plainly."""
        self.joined.refusals[int(problem)] = self.joined.obstacles.get(problem) or why
        self.open[self.task.batch.rows(problem)] = False

    def refuse_the_rest(self) -> None:
        while self.open[row := int(np.argmax(self.open))]:
            why = ModelError(
                f"At these parameters {self.task.batch.row_name(row)} cannot be computed: the model is not finite "
                "there, with its inputs and time, or the move is far too unlikely. Check that row and the unit of "
                "time, or pass a start with more noise."
            )
            self.refuse(self.task.batch.owner[row], why)


Rule = Callable[[Choice], None]


def choose(
    rules: Sequence[Rule],
    task: Task,
    theta: Theta,
    effort: Effort = Effort(),  # noqa: B008
    space: Space | None = None,
    tolerance: Host | None = None,
    wanted: Host | None = None,
) -> Joined:
    """Apply the rules in turn, until every wanted row has a plan. By default the tolerance is the task's."""
    rows = all_rows(task.batch.owner) if wanted is None else wanted.copy()
    choice = Choice(
        task, theta, task.tolerance if tolerance is None else tolerance, effort.of_each(len(theta)), space, rows
    )
    for rule in (*rules, Choice.take_last_resorts, Choice.refuse_the_rest):
        if choice.open.any():
            rule(choice)
    return choice.joined
