"""The estimator over whole paths in a fit: how many strides and draws each round gets, and when it ends."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.densities.base import MC_TOL, PATIENCE, Redraw, Review, RoundEnd
from sam_jax.densities.selection import Selection
from sam_jax.densities.tolerance import tolerances
from sam_jax.errors import DataError, ModelError
from sam_jax.filters.paths.allowances import LENIENCE, MOST_BOOSTS, NEAR_ENOUGH, STAYED, noisy_stopping, surely_beyond
from sam_jax.filters.paths.checks import CheckedPaths
from sam_jax.filters.paths.estimator import BLOCK, Estimate, Estimator
from sam_jax.filters.paths.guesses import Pilot
from sam_jax.filters.paths.modes import Track
from sam_jax.filters.paths.pilots import modes_within
from sam_jax.filters.paths.tape import Course
from sam_jax.filters.paths.terms import FIRST_LAW
from sam_jax.filters.systems.rows import layout_of
from sam_jax.models.systems.system import require_system
from sam_jax.optimize.newton import Stopping
from sam_jax.optimize.space import Space

_AT_FIRST = 10.0  # In a first round, which only searches, the error in time may be this many times larger.
_STAGE = 400  # This keeps the random numbers apart from those of other densities.

_USUAL_BLOCKS = 4  # Of draws, where no round has shown how many are needed.
_FEWEST_BLOCKS = 2
_TRIFLING = (
    50.0  # The usual blocks are drawn in any case if they cost fewer milliseconds. Their errors are read better.
)
_MOST_BLOCKS = 64
_STEPS_A_ROUND = 3  # Past the usual blocks, the draws grow no further than the patience allows for so many steps.
_MOST_WORK_FOR_LLF = 2500.0  # Where only ℓ is not precise enough, no further than this many milliseconds an evaluation.
_MOST_REDRAWS = 5
_MOST_GROWTH = 2  # Past that work, one round multiplies the draws by no more than this.
_MARGIN = 1.4  # The draws are raised past the estimated need by this factor.
_FIRST_MARGIN = 2.5  # By this one after a first round, whose single block seldom holds the largest weights.
_LLF_SHARE = 0.7  # The Monte Carlo error of ℓ aims at this share of `llf_tol`.

_POLISHING_STEPS = 7  # A round with many draws begins near a maximum. If it needs more steps, that was a ridge.
_STALE_MOVE = 0.7  # It ends early once the logarithm of a parameter has moved this far.
_DOUBTFUL = 0.1  # From this doubt on, the draws are raised.
_DOUBTFUL_GROWTH = 4.0  # By this factor.

_HOPELESS = 10.0  # No number of draws cures this much.
_HOPELESS_STEPS = 5  # A first round gets so many steps to leave such a place, and a later one none.

_EVALUATIONS = 40  # A fit may spend as much as so many evaluations on the usual blocks cost.
_USUAL_FINENESS = 2  # Finer tapes than this get no more time, or a climb towards a stiff system would never end.
_MOST_PATIENCE = 10.0  # A smaller `mc_tol` multiplies the time that is allowed by up to this.


@dataclasses.dataclass(frozen=True, eq=False)
class PathDensity(CheckedPaths):
    """Earlier rounds asked for `redraws`, and to halve the strides `boost` times."""

    boost: int
    redraws: int
    free: Mask  # Whether each parameter moves.

    @property
    def feasible(self) -> Mask:
        return np.isfinite(sum(mode.laplace for mode in self.estimator.modes))

    def _too_coarse(self, maximum: RoundEnd, wanted: Mask) -> Mask:
        """Whether finer strides surely change ℓ or the estimate by more than the tolerance."""
        task, (change, influence) = self.task, self._change(maximum.evaluation.theta, wanted)
        here, errors = self._estimate(maximum.evaluation.theta, wanted), maximum.errors
        sums, moving = np.add.reduceat(change.T, task.batch.starts), self.free & ~errors.spent & ~errors.held
        shift, noise = (self._in_errors(here, part[:, 1:], moving) for part in (sums[..., None], influence))
        # An error in ℓ that is below that of the draws is reported, but not worth a round.
        allowed = np.fmax(LENIENCE * tolerances(task), here.covariance[:, 0, 0] ** 0.5)
        of_llf = surely_beyond(sums[:, 0], allowed, np.linalg.norm(influence[:, 0], axis=1))
        return wanted & (of_llf | surely_beyond(shift, task.mc_tol, noise))

    @np.errstate(all="ignore")
    def review(self, maximum: RoundEnd, numerical_error: Host) -> Review:
        task, at, errors, blocks = self.task, maximum.evaluation, maximum.errors, self.estimator.blocks
        if not (wanted := np.isfinite(at.value) & (numerical_error > 0)).any():
            return Review(finest=True)
        here, aim = self._estimate(at.theta, wanted), _LLF_SHARE * task.llf_tol
        doubt = self._doubt(here)
        hopeful = wanted & (doubt < _HOPELESS)
        of_estimate = np.fmax(errors.shortfall(task.mc_tol) * errors.converged, _DOUBTFUL_GROWTH * (doubt > _DOUBTFUL))
        needed = max(
            self._blocks_for(of_estimate[hopeful], self.patience / _STEPS_A_ROUND / self.evaluations_a_step),
            self._blocks_for((task.per_fit(at.variance) / aim**2 / self._growth)[hopeful], _MOST_WORK_FOR_LLF),
        )
        coarse = hopeful & (not self.searching and self.boost < MOST_BOOSTS and self._too_coarse(maximum, wanted))
        more = (needed > blocks and task.draws is None) | coarse | (task.per_fit(maximum.gain) > STAYED)
        again = wanted if self.searching else hopeful & more
        again, redraw = task.together(again) & (self.redraws < _MOST_REDRAWS), None
        if again.any():
            each = np.ones(len(self.rows), int)
            least = int(np.clip(_TRIFLING // self._work, _FEWEST_BLOCKS, _USUAL_BLOCKS))
            redraw = Redraw(again, errors.theta, each * max(needed, least) * BLOCK, each * (self.boost + coarse.any()))
        faults = self.faults(at.theta, wanted)
        unplaced = wanted & ~errors.converged & (errors.mc_se > NEAR_ENOUGH * errors.bse).any(axis=1)
        failed = task.together(faults.failed | np.full(len(wanted), self.searching))
        return Review(faults.caveats, task.together(unplaced), failed, finest=True, redraw=redraw, unseen=faults.unseen)

    def _blocks_for(self, shortfall: Host, work: float) -> int:
        """One stray draw can make up a shortfall, so slow evaluations grow by little at a time."""
        blocks, factor = self.estimator.blocks, np.nan_to_num(shortfall).max(initial=0.0)
        margin = _FIRST_MARGIN if self.searching else _MARGIN
        reach = 2 * _USUAL_BLOCKS if self.searching else max(_MOST_GROWTH * blocks, _MOST_WORK_FOR_LLF // self._work)
        most = min(reach, _MOST_BLOCKS, max(_USUAL_BLOCKS, work // self._work))
        worthwhile = factor > 1 and most >= _MARGIN * blocks
        return int(min(np.ceil(margin * blocks * factor), most)) if worthwhile else blocks

    def hints(self, nearby: Mask) -> Sequence[Track]:
        coarse, fine = self.estimator.modes
        needed = coarse.tape.fineness * coarse.tape.splits >> self.boost
        return fine.tracks(np.where(nearby[self.estimator.course.owner], needed, 1))

    @np.errstate(all="ignore")
    def _in_errors(self, here: Estimate, changes: Float[Host, "problems params columns"], moving: Mask) -> Host:
        """By how many standard errors these independent changes of its score would move each problem's maximum."""
        batch, scores = self.task.batch, self._by_transition(here.value)[1:]
        moves = np.zeros(len(batch))
        for k, used in enumerate(np.broadcast_to(moving, changes.shape[:2])):
            own, change = scores[used, batch.rows(k)], changes[k, used]
            if used.any() and np.isfinite(own).all() and np.isfinite(change).all():
                sizes = np.linalg.norm(own, axis=1, keepdims=True) + 1e-150
                moves[k] = np.linalg.norm(np.linalg.lstsq(own / sizes, change / sizes)[0])
        return moves

    def stopping(self, usual: Stopping) -> Stopping:
        if not self.feasible.any():
            return usual
        here = self._estimate(self.finest.pilot, self.feasible)
        steps = _POLISHING_STEPS if self.redraws and self.estimator.blocks > 2 * _USUAL_BLOCKS else usual.max_steps
        if not (self._doubt(here) < _HOPELESS).any():
            steps = _HOPELESS_STEPS * self.searching
        noise = self._in_errors(here, here.influence[:, 1:], self.free)
        return noisy_stopping(usual, self.searching, noise)._replace(max_steps=steps)

    @cached_property
    def _space(self) -> Space:
        return Space.of(self.task.model, {}, {})

    def staleness(self, theta: Theta, active: Mask) -> Host:
        """A noise that fades leaves the path where it was."""
        moved = self._space.to_z(theta) - self._space.to_z(self.finest.pilot)
        counts = self._space.logarithmic & (moved * self._space.fades <= 0)
        return np.asarray(np.where(counts, np.abs(moved), 0.0).max(axis=1) / _STALE_MOVE)

    @property
    def patience(self) -> float:
        blocks = max(_USUAL_BLOCKS, 0 if self.task.draws is None else self.estimator.blocks)
        work = blocks * self._work * min(_USUAL_FINENESS / self.estimator.modes[0].tape.mean_fineness.max(), 1.0)
        return max(PATIENCE, _EVALUATIONS * work) * float(np.clip((MC_TOL / self.task.mc_tol) ** 2, 1, _MOST_PATIENCE))

    @property
    def lenience(self) -> float:
        return LENIENCE


def whole_paths(selection: Selection) -> None:
    """The rule that gives every transition to this estimator."""
    task, effort, space = selection.task, selection.effort, selection.space
    system, members = require_system(task.model), task.batch.members
    free = np.zeros(selection.theta.shape[1], bool) if space is None else space.free
    searching, boost = selection.searching, int(effort.boost.max())
    course = Course.for_likelihoods([layout_of(system, seen) for seen in members])
    waiting = course.given & course.counts & (course.sign > 0) & ~course.conditions.any(axis=1)
    if waiting.any():
        raise DataError(
            f"A column starts late, so {waiting.sum()} rows of the others come before the states behind it are "
            f"determined. Only Kalman's filter follows that. {FIRST_LAW}"
        )
    tolerance = LENIENCE * selection.tolerance * (_AT_FIRST if searching else 1.0)
    pilot = Pilot(system, members, selection.theta, effort.hints, task.groups)
    coarse, fine, finest = modes_within(pilot, course, task.per_fit(tolerance)[:: task.groups], boost)
    for k in np.flatnonzero(~np.isfinite(coarse.laplace + fine.laplace)).tolist():
        selection.refusals[k] = ModelError(
            "At these parameters no path of the system passes near the data. It may explode or be chaotic between "
            "rows, start outside the interval of a state, or have too little noise behind a column that is seen "
            "exactly. Check those and the unit of time, give an interval to each state that must be positive, or pass "
            "another start."
        )
    draws = int(np.max(task.draws or effort.draws)) or BLOCK * (1 if searching else _USUAL_BLOCKS)
    key = (*task.key, _STAGE, task.stage + effort.redraws)
    estimator = Estimator(
        (coarse, fine), fine.memory << boost, -(-draws // BLOCK), key, coarse.loose | fine.loose | finest.loose
    )
    selection.take(
        PathDensity(task, np.arange(len(selection.open)), estimator, finest, searching, boost, effort.redraws, free)
    )
