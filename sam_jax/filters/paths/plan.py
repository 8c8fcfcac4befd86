"""The mean over whole paths as a plan: its terms, their measured errors, and how many substeps and draws it gets."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.engine.choice import Choice
from sam_jax.engine.plan import STALE_MOVE, Findings, Plan, Terms
from sam_jax.engine.pure import Pure, Purpose, compared
from sam_jax.engine.task import Task
from sam_jax.errors import DataError, ModelError
from sam_jax.filters.paths.checks import FIRST_LAW, LOOSE, PathChecks, surely_beyond
from sam_jax.filters.paths.estimator import Estimator
from sam_jax.filters.paths.guesses import Pilot
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.pilots import modes_within
from sam_jax.filters.paths.time_grid import Schedule
from sam_jax.filters.paths.traced import pure_paths
from sam_jax.filters.paths.windows import BLOCK
from sam_jax.filters.systems.rows import layout_of
from sam_jax.models.systems.system import require_system
from sam_jax.numerics.indexing import flagged
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Stopping

TOLERANCE_FACTOR = 20.0  # The error in time may be `mc_tol`, since the Monte Carlo error of ℓ would hide a smaller one.
_SEARCHING = 10.0  # In a search, the error in time may be this many times larger.
_USUAL_BLOCKS = 4  # Of draws, where no round has shown how many are needed.
_MOST_BLOCKS = 64
_STAYED = 0.5  # A round that gains more in ℓ has left the path that was frozen, and is made again.
_DOUBTFUL = 0.1  # From this doubt on, the draws are raised.
_HOPELESS = 10.0  # No number of draws cures this much.


def noisy_error(change: Host, noise: Host) -> Host:
    """Twice the change of ℓ at a finer resolution, or once with the Monte Carlo error of that change."""
    return np.abs(change) + np.maximum(noise, np.abs(change) - noise)


def noisy_stopping(usual: Stopping, searching: bool, noise: float = 0.0) -> Stopping:
    """Within its `noise`, in standard errors, the surface is rough, and an optimiser would climb one draw's weight."""
    tolerance, slack = (0.2, 0.5) if searching else (0.03, 0.1)
    noise = min(noise, 0.5)
    return usual._replace(tolerance=max(tolerance, noise / 3), slack=max(slack, noise), rough=searching, prompt=True)


@dataclasses.dataclass(frozen=True, eq=False)
class PathPlan(Plan):
    """For all rows of a task. `third` is the mode on the time grid that measures the error of the estimator's two.

    Nothing of a plan that is only `searching` is reported, so its error is not measured.
    """

    task: Task
    estimator: Estimator
    third: Mode
    searching: bool

    name = "paths"
    finest = True
    tolerance_factor = TOLERANCE_FACTOR
    advice = (
        "The system may be stiff or chaotic there, or a state near the end of its interval. Unless it is chaotic, add "
        "rows without values there, which shortens the steps."
    )

    def __post_init__(self) -> None:
        blocks = self.estimator.blocks
        cost = self.estimator.modes[0].proposal.costs
        draws = np.full(len(self.task.batch.owner), blocks * BLOCK)
        vars(self).update(approximate=not self.searching, cost=blocks * cost, draws=draws)

    @cached_property
    def _log_slopes(self) -> Host:
        schedule = self.estimator.schedule
        counted = schedule.gaps.seen & ~schedule.conditions
        cells = schedule.gaps.y * counted * require_system(self.task.model).parts.logged
        return -cells.sum(axis=1) * schedule.counts

    @cached_property
    def _checks(self) -> PathChecks:
        return PathChecks(self.task, self.estimator, self.third)

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        here = self.estimator.estimate(theta, active)
        table = np.insert(self._checks.by_transition(here.value), [1, 1], 0.0, axis=0)
        table[0] += self._checks.by_transition(self._log_slopes)[0]
        return Terms(table, here.covariance, here.bias, here)

    @property
    def pure(self) -> Pure:
        if self.estimator.loose.any():
            raise ModelError(f"{LOOSE} So the likelihood given them is no function of θ alone. {FIRST_LAW}")
        schedule = self.estimator.schedule
        return pure_paths(self.estimator, self._log_slopes).onto(self.task.batch.starts[schedule.owner] + schedule.term)

    def pure_for(self, purpose: Purpose, theta: Theta) -> Pure:
        return compared(self._finer.pure, self.pure) if purpose == Purpose.MEASURE else self.pure

    @property
    def for_curvature(self) -> "PathPlan":
        """With a quarter of the draws."""
        fewer = dataclasses.replace(self.estimator, blocks=math.ceil(self.estimator.blocks / _USUAL_BLOCKS))
        return self if self.estimator.blocks == 1 else dataclasses.replace(self, estimator=fewer)

    @cached_property
    def _finer(self) -> "PathPlan":
        own = self.estimator
        return dataclasses.replace(
            self, estimator=dataclasses.replace(own, modes=(own.modes[1], self.third), window=2 * own.window)
        )

    def _change(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """What finer substeps and longer windows add to each term, and the Monte Carlo error of each problem's sum."""
        own = self.evaluate(theta, wanted)
        finer = self._finer.evaluate(theta, wanted)
        return finer.value - own.value, np.linalg.norm((finer.detail.influence - own.detail.influence)[:, 0], axis=1)

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """Each term takes a share of its problem's error."""
        batch = self.task.batch
        change, noise = self._change(theta, wanted)
        size = np.abs(change) + 1e-300
        error = size * (noisy_error(batch.total(change), noise) / batch.total(size))[batch.owner]
        return self.evaluate(theta, wanted).value + change, np.fmin(error, np.inf)

    def check(self, theta: Theta, wanted: Mask, gain: Host) -> Findings:
        here = self.evaluate(theta, wanted).detail
        doubt = self._checks.doubt(here)
        hopeful = doubt < _HOPELESS
        shortfall = hopeful * np.where(doubt > _DOUBTFUL, 3.0, 1.3 * self.searching)
        if self.searching:
            return Findings(failed=True, outdated=True, shortfall=shortfall)
        change, noise = self._change(theta, wanted)
        # An error in ℓ that is below that of the draws is reported, but not worth a round.
        allowed = np.fmax(TOLERANCE_FACTOR * self.task.tolerance, here.covariance[:, 0, 0] ** 0.5)
        coarse = surely_beyond(self.task.batch.total(change), allowed, noise)
        faults = self._checks.faults(theta, here, wanted)
        return faults._replace(outdated=hopeful & (gain > _STAYED), coarse=hopeful & coarse, shortfall=shortfall)

    def stopping(self, usual: Stopping) -> Stopping:
        if not (feasible := np.isfinite(sum(mode.laplace for mode in self.estimator.modes))).any():
            return usual
        here = self.evaluate(self.third.pilot, feasible)
        information = np.add.reduceat(here.score**2, self.task.batch.starts, axis=1).T
        noise = np.nansum(np.einsum("mjj->mj", here.covariance)[:, 1:] / information, axis=1)[feasible].min() ** 0.5
        stop = noisy_stopping(usual, self.searching, noise)
        is_hopeless = not (self._checks.doubt(here.detail) < _HOPELESS).any()
        return stop._replace(max_steps=5 * self.searching) if is_hopeless else stop

    def staleness(self, theta: Theta, active: Mask) -> Host:
        """A noise that fades leaves the path where it was."""
        space = Space.of(self.task.model)
        moved = space.to_z(theta) - space.to_z(self.third.pilot)
        return np.where(space.logarithmic & (moved * space.fades <= 0), np.abs(moved), 0.0).max(axis=1) / STALE_MOVE


def whole_paths(choice: Choice) -> None:
    """The rule that gives every transition to this estimator."""
    task = choice.task
    effort = choice.effort
    system = require_system(task.model)
    members = task.batch.members
    level = int(effort.level.max())
    schedule = Schedule.for_likelihoods([layout_of(system, seen) for seen in members])
    waiting = schedule.given & schedule.counts & (schedule.sign > 0) & ~schedule.conditions.any(axis=1)
    if waiting.any():
        raise DataError(
            f"A column starts late, so {waiting.sum()} rows of the others come before the states behind it are "
            f"determined. Only Kalman's filter follows that. {FIRST_LAW}"
        )
    tolerance = TOLERANCE_FACTOR * choice.tolerance * (_SEARCHING if effort.searching else 1.0)
    pilot = Pilot(system, members, choice.theta, task.groups)
    coarse, fine, third = modes_within(pilot, schedule, task.per_fit(tolerance)[:: task.groups], level)
    for k in flagged(~np.isfinite(coarse.laplace + fine.laplace)):
        choice.joined.refusals[k] = ModelError(
            "At these parameters no path of the system passes near the data. It may explode or be chaotic between "
            "rows, start outside the interval of a state, or have too little noise behind a column that is seen "
            "exactly. Check those and the unit of time, give an interval to each state that must be positive, or pass "
            "another start."
        )
    draws = (
        task.draws
        or min(effort.draws.max(), _MOST_BLOCKS * BLOCK)
        or BLOCK * (1 if effort.searching else _USUAL_BLOCKS)
    )
    loose = coarse.loose | fine.loose | third.loose
    estimator = Estimator(
        (coarse, fine), fine.memory << level, math.ceil(draws / BLOCK), (*task.key, effort.stage), loose
    )
    choice.take(PathPlan(task, estimator, third, effort.searching))
