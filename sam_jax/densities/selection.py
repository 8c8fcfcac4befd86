"""The one function that decides which density serves each transition.

A method is a list of *rules*. Each rule looks at the transitions that are still open, and takes those that its density
serves within the tolerance. `rules` holds the library's own.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Host, Mask, Theta
from sam_jax.data.batch import Batch
from sam_jax.densities.base import LogDensity, Task
from sam_jax.densities.entering import entering_rows
from sam_jax.densities.moves import Outcome, segment_counts
from sam_jax.densities.pointwise import PointwiseDensity, TransitionFormula
from sam_jax.densities.spectral.domain import Unmeshable
from sam_jax.errors import ModelError
from sam_jax.models.boundaries import touches_boundary
from sam_jax.optimize.space import Space

_TIGHTER = 10  # Each level of refinement divides the tolerance by this.
_MOST_POINTS = 1_000_000  # The most nodes of a formula for one transition, which bounds the memory.


class Effort(NamedTuple):
    """What the earlier rounds of a fit have shown and spent."""

    level: Int[Host, " problems"]  # Of refinement.
    spent: Float[Host, " problems"]  # In estimated milliseconds.
    draws: Int[Host, " transitions"]  # What a Monte Carlo density has asked for, as in `Redraw`.
    boost: Int[Host, " transitions"]
    rounds: int = 0
    redraws: int = 0  # How many of the rounds a Monte Carlo density asked for.
    hints: Sequence[Any] = ()  # For each problem or for none, as from `LogDensity.hints`.

    @classmethod
    def first(cls, batch: Batch, level: int = 0) -> Self:
        nothing = np.broadcast_to(0, len(batch.owner))
        return cls(np.full(len(batch), level), np.zeros(len(batch)), nothing, nothing)

    def only(self, problems: Mask, batch: Batch) -> Self:
        rows = problems[batch.owner]
        return self._replace(
            level=self.level[problems],
            spent=self.spent[problems],
            draws=self.draws[rows],
            boost=self.boost[rows],
            hints=[*itertools.compress(self.hints, problems)],
        )


@dataclasses.dataclass(eq=False)
class Selection:
    """The densities of a task's transitions, while they are being chosen and afterwards.

    Attributes:
        theta: the pilot of each problem.
        tolerance: the numerical error that each problem's log-likelihood may have, before any refinement.
        space: where a fit may take θ. It is None if the densities are wanted at the pilot alone.
        open: whether each transition still lacks a density.
        left: what the densities that were taken have left of each problem's tolerance.
        refusals: for a problem that cannot be evaluated at its pilot, the reason.
        obstacles: for a problem whose model is undefined where its paths go, the error that says so.
    """

    task: Task
    theta: Theta
    tolerance: Host
    effort: Effort
    space: Space | None
    open: Host
    densities: list[LogDensity] = dataclasses.field(default_factory=list)
    refusals: dict[int, ModelError] = dataclasses.field(default_factory=dict)
    obstacles: dict[int, Unmeshable] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.left = self.tolerance / _TIGHTER**self.effort.level
        self._tried: list[tuple[PointwiseDensity, Host]] = []

    @property
    def searching(self) -> bool:
        """Whether this is the first round of a fit that has something to estimate."""
        return bool(self.space is not None and self.space.free.any() and not self.effort.rounds)

    @cached_property
    def segments(self) -> Host:
        """How many segments each transition is cut into."""
        return segment_counts(self.task.batch) if self.task.model.inputs else np.ones(len(self.open), int)

    @cached_property
    def entering(self) -> Host:
        """Whether each transition starts on an end of the state space where σ vanishes."""
        return entering_rows(self.task, self.theta)

    @cached_property
    def near_boundary(self) -> Host:
        """Whether each transition is known to feel a boundary, which no formula but `Entering` follows."""
        return touches_boundary(self.task.model, self.task.batch.data)

    def take(self, density: LogDensity) -> None:
        self.densities.append(density)
        self.open[density.rows] = False

    def open_rows(self, wanted: Host | bool = True) -> list[Host]:
        """The open rows among those that are wanted, for each number of segments."""
        chosen = self.open & wanted
        return [np.flatnonzero(chosen & (self.segments == size)) for size in np.unique(self.segments[chosen])]

    def try_formula(self, formula: TransitionFormula, wanted: Host, each: float | None = None) -> None:
        """Take the wanted rows that the formula serves within the tolerance, or within `each` for every row."""
        for rows in self.open_rows(wanted):
            if formula.points(self.segments[rows[0]]) < _MOST_POINTS:
                density = PointwiseDensity.of(self.task, rows, formula)
                self.offer(density, density.outcome(self.theta), each)

    def offer(self, density: PointwiseDensity, outcome: Outcome, each: float | None = None) -> Host:
        """Take the rows whose errors can be afforded, and say which they are. The rest are kept as a last resort."""
        if each is None:
            kept = self._affordable(density.rows, outcome.error)
            share = self.left[density.problems] / self.task.batch.total(self.open)[density.problems]
            self.near_boundary[density.rows] |= outcome.touch > np.maximum(outcome.error / 2, share)
        else:
            kept = outcome.error < each
        self._tried.append((density, outcome.error))
        if kept.any():
            self.take(density.only(kept))
        return kept

    def _affordable(self, rows: Host, error: Host) -> Host:
        """The rows of least error, up to their share of what is left; half of that unless it pays for them all."""
        batch, owner = self.task.batch, self.task.batch.owner[rows]
        allowed = self.left * np.bincount(owner, minlength=len(batch)) / np.maximum(batch.total(self.open), 1)
        error = np.minimum(error, 2 * allowed[owner] + 1e-300)
        order, total = np.lexsort((error, owner)), np.bincount(owner, error, len(batch))
        running = np.empty(len(rows))
        running[order] = np.cumsum(error[order]) - (np.cumsum(total) - total)[owner[order]]
        kept = running <= np.where(total <= allowed, np.inf, allowed / 2)[owner]
        self.left -= np.bincount(owner, error * kept, len(batch))
        return kept

    def take_last_resorts(self) -> None:
        """A row that nothing serves well takes the best that was tried. Its error is measured like any other."""
        least, best = np.full(len(self.open), np.inf), np.full(len(self.open), -1)
        for k, (density, error) in enumerate(self._tried):
            better = (error < least[density.rows]) & self.open[density.rows]
            least[density.rows[better]], best[density.rows[better]] = error[better], k
        for k in np.unique(best[best >= 0]):
            density = self._tried[k][0]
            self.take(density.only(best[density.rows] == k))

    def refuse_the_rest(self) -> None:
        batch, rows = self.task.batch, np.flatnonzero(self.open)
        for problem, first in zip(*np.unique(batch.owner[rows], return_index=True), strict=True):
            where = batch.members[problem].transition_name(rows[first] - batch.starts[problem])
            refusal = self.obstacles.get(problem) or ModelError(
                f"At these parameters {where} cannot be computed: the model is not finite there, with its inputs and "
                "time, or the move is far too unlikely. Check that row and the unit of time, or pass a start with more "
                "noise."
            )
            self.refusals.setdefault(int(problem), refusal)

    def served(self) -> list[LogDensity]:
        """The densities, for a caller that needs every transition."""
        for refusal in self.refusals.values():
            raise refusal
        return self.densities


Rule = Callable[[Selection], None]


def select_densities(
    rules: Sequence[Rule],
    task: Task,
    theta: Theta,
    tolerance: Host,
    effort: Effort,
    space: Space | None = None,
    wanted: Host | None = None,
) -> Selection:
    """Apply the rules in turn, until every wanted transition has a density. The arguments are as in `Selection`."""
    rows = np.ones(len(task.batch.owner), bool) if wanted is None else wanted.copy()
    selection = Selection(task, theta, tolerance, effort, space, rows)
    with np.errstate(invalid="ignore"):
        for rule in (*rules, Selection.take_last_resorts, Selection.refuse_the_rest):
            if selection.open.any():
                rule(selection)
    return selection
