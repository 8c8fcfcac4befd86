"""A plan of deterministic parts, which measures its error at the maximum and is refined until that is small."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.densities.base import Densities, Maximum, Plan, Refinement, Review, Task
from sam_jax.densities.numerical import ACCEPTED, VISIBLE, VOUCHED, numerical_caveat, tolerance
from sam_jax.optimize.newton import Status, Stopping

_MOST_LEVELS = 2  # What two levels of refinement do not cure is a tail or a kink, which more will not.
_MOST_ROUNDS = 16  # A round can change σ twofold, so these cross nearly five orders of magnitude.

_BUDGET = 30_000.0  # The estimated milliseconds that all the steps of a fit may cost.
_BUDGET_A_TRANSITION = 5.0  # Each transition adds this many.
_FEWEST_STEPS = 12  # A round gets so many steps in any case.

_LOST = 1.2
"""The staleness of a plan that has lost a density: two more steps are taken, and the round ends."""

_STAYED = 0.5
"""Within this many standard errors of the pilot, an error is the fault of the resolution and not of the move."""


@dataclasses.dataclass(frozen=True, eq=False)
class Effort:
    """What the earlier rounds of a fit have shown and spent."""

    level: int = 0  # Of refinement.
    rounds: int = 0
    spent: float = 0.0


def tolerances(task: Task) -> Host:
    return np.array([tolerance(task, size) for size in task.batch.sizes])


@dataclasses.dataclass(frozen=True, eq=False)
class RefinedPlan(Plan):
    pilot: Theta
    effort: Effort

    @property
    @abstractmethod
    def costs(self) -> Host:
        """About the milliseconds of one evaluation of each problem."""

    @abstractmethod
    def blocks(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        """As `densities`. One that the plan no longer resolves is NaN."""

    @cached_property
    def _lost(self) -> Mask:
        """Whether a step of this round has lost a density. The optimiser would then creep along that edge."""
        return np.zeros(len(self.pilot), bool)

    def densities(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        for parts in self.blocks(thetas, active):
            problems = parts[0].slots.problems
            if self.task.devices.alone and self.effort.rounds < _MOST_ROUNDS // 2:
                self._lost[problems[np.isnan(np.asarray(parts[0].value)[: len(problems)]) & active[problems]]] = True
            yield parts

    def _staleness(self, theta: Theta, active: Mask) -> Host:
        return np.maximum(self.staleness(theta, active), _LOST * self._lost)

    @abstractmethod
    def staleness(self, theta: Theta, active: Mask) -> Host:
        """How far θ has taken each problem from what the plan was made for. Past 1 it needs a new one."""

    @abstractmethod
    def errors(self, theta: Theta, wanted: Mask) -> Host:
        """The error of each transition of these problems, measured at a finer resolution."""

    @abstractmethod
    def again(self, task: Task, theta: Theta, effort: Effort, problems: Host) -> Plan:
        """The plan of the next round, for these of its problems."""

    def rough(self, theta: Theta, error: Host) -> Mask:
        """Whether a problem's error, however small, is rounding that spoils its curvature."""
        return np.zeros(len(theta), bool)

    def caveat(self, error: float, where: str) -> str:
        return numerical_caveat(error, where, "The integration over each step")

    @property
    def needs_errors(self) -> bool:
        return self._exhausted

    @cached_property
    def _cost(self) -> float:
        return float(self.costs.reshape(-1, self.task.cells).sum(axis=1).max())

    @property
    def _left(self) -> float:
        return _BUDGET + _BUDGET_A_TRANSITION * self.task.cells * self.task.batch.sizes.max() - self.effort.spent

    @property
    def _exhausted(self) -> bool:
        """Whether the work is spent. One more round then takes no step, and gives a true value where the fit stands."""
        return self._left <= 0 or self.effort.rounds >= _MOST_ROUNDS

    def stopping(self, usual: Stopping) -> Stopping:
        steps = np.clip(self._left / max(self._cost, 1.0) / 2, _FEWEST_STEPS, usual.max_steps)
        return usual._replace(allowed=0 if self._exhausted else steps, staleness=self._staleness)

    def review(self, maximum: Maximum) -> Review:
        task, batch, status, found = self.task, self.task.batch, maximum.optimum.status, maximum.errors
        usable = np.isfinite(maximum.evaluation.value)
        theta = np.where(usable[:, None], found.theta, self.pilot)
        # Away from its pilot a plan can lose a density, which stops the optimiser short.
        moved = (status == Status.MOVED) | ((status == Status.STALLED) & (theta != self.pilot).any(axis=1))
        moved = task.together(moved & usable) & (not self._exhausted)
        measured = usable & ~moved
        each = self.errors(np.where(measured[:, None], maximum.evaluation.theta, self.pilot), measured)
        # The optimiser's last, tiny step is not evaluated. All that it is expected to gain counts as error.
        error = np.where(measured, batch.total(each) + found.value - maximum.evaluation.value, 0.0)
        whole, aim = (own.reshape(-1, task.cells).sum(axis=1).repeat(task.cells) for own in (error, tolerances(task)))
        with np.errstate(invalid="ignore"):
            stayed = ~task.together(~(np.abs(theta - self.pilot) <= _STAYED * found.bse).all(axis=1))
            inaccurate, worst = ~(whole <= ACCEPTED * aim), error >= whole / task.cells
        inaccurate |= task.together(self.rough(maximum.evaluation.theta, error))
        caveats = [
            (k, self.caveat(whole[k], batch.members[k].transition_name(int(np.argmax(each[batch.rows(k)])))))
            for k in np.flatnonzero(~(whole <= VISIBLE * aim) & worst).tolist()
        ]
        review = Review(caveats, False, None, error, moved | ~(whole <= VOUCHED))
        again = moved | (inaccurate & ~(stayed & (self.effort.level >= _MOST_LEVELS)) & (not self._exhausted))
        if not again.any():
            return review
        raised = bool((inaccurate & stayed).any())
        spent = self.effort.spent + 2 * self._cost * (1 + maximum.optimum.steps.max())
        effort, problems = (
            Effort(min(self.effort.level + raised, _MOST_LEVELS), self.effort.rounds + 1, spent),
            np.flatnonzero(again),
        )
        return review._replace(
            refinement=Refinement(
                problems, theta[again], self.again(task.only(problems), theta[again], effort, problems)
            )
        )
