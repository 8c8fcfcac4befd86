"""The one loop of refinement: plan at a pilot θ, maximise, measure the error there, and go on with a better plan.

A fit gets another round if θ has left the region that its plan was made for, if the next level of that plan shows a
numerical error, or if the sandwich shows too few draws. Its work is bounded by counts, and never by the clock.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.engine.task import MC_TOL, Effort
from sam_jax.errors import NAMED, ModelError
from sam_jax.likelihoods.likelihood import Likelihood
from sam_jax.likelihoods.problems import Problems
from sam_jax.models.base import params_on
from sam_jax.models.checks import check_coefficients
from sam_jax.numerics.indexing import flagged, mask_of, scatter, take
from sam_jax.numerics.tolerances import RIVAL, VOUCHED
from sam_jax.optimize.evaluation import Evaluation, where
from sam_jax.optimize.newton import Optimiser, Optimum, newton
from sam_jax.optimize.quadratic import in_coordinates
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Status, Stopping
from sam_jax.optimize.uncertainty import LAST_STEP, Uncertainty

_MOST_ROUNDS = 20  # A round can change σ twofold, so these cross six orders of magnitude.
_SEARCHES = 6  # Up to so many rounds may run on a rough plan, until most fits have stayed near their pilots.
_MOST_LEVELS = 2  # Each level cuts the error tenfold or more. What two do not cure is a tail or a kink.
_PATIENCE = 30_000.0  # The cost that the steps of a fit may add up to; or that of `_STEPS` on its first plan.
_STEPS = 100
_FEWEST_STEPS = 8  # A round gets so many, however little is left.
_TOLERANCE_PER_ROOT = 5e-4
"""Newton's last step leaves about distance²/√n, so a series may stop this many √n errors short."""

_ACCEPTED = 3  # The measured error is at least twice the true one, so a round is repeated only at this many tolerances.
_VISIBLE = 10  # Users are warned when the error is this many times the tolerance.
_MARGIN = 1.5  # Draws are raised past the estimated need by this factor, so that one more round is enough.
_MOST_GROWTH = 8.0  # One stray draw can make up a shortfall, so a round raises them no further.
_UNPLACED = 0.2  # A maximum may be an artefact of the draws if its error stays above so many standard errors.
DISTINCT = 0.5  # Two maxima lie at least this many standard errors apart, or differ by this much in ℓ.


class Solution(NamedTuple):
    """The outcome for each fit. The last three fields hold Python objects."""

    optimum: Optimum
    meat: Host  # As in `Likelihood.meat`.
    mean_draws: Host
    numerical_error: Host
    failed: Mask  # Whether the log-likelihood cannot be vouched for.
    densities: Host  # The names of the plans that ran.
    caveats: Host  # A list of warnings about them.
    error: Host  # None, or why there is no estimate.


def objects(items: Iterable[Any]) -> Host:
    """An array with one Python object for each fit."""
    return np.fromiter(items, object)


class _History(NamedTuple):
    """What the rounds so far have shown and spent, for each fit that is still open."""

    theta: Theta
    level: Host
    draws: Host
    budget: Host
    spent: Host
    curvature: Host  # As in `Stopping`.


class Solver(NamedTuple):
    """How to maximise. `curvature` is as in `Likelihood`."""

    optimiser: Optimiser = newton
    progress: Callable[[str], None] = lambda note: None
    curvature: Host | None = None

    def solve(self, problems: Problems, theta: Theta, space: Space, rivals: bool = False) -> Solution:
        """The maximum that each problem reaches from its row of `theta`.

        With `rivals`, problems that have the same data are starts of one fit, and of two that meet only one goes on.
        """
        pending = np.arange(len(theta))
        none = np.zeros(len(theta))
        history = _History(theta, 0 * pending, none, none, none, np.nan * none[:, None, None])
        best = None
        searching = bool(space.free.any())

        for stage in range(_MOST_ROUNDS):
            effort = Effort(history.level, history.draws, stage, bool(searching))
            open_ = problems.take(pending)
            likelihood = open_.likelihood(history.theta, space.only(pending), effort)
            likelihood.curvature = None if self.curvature is None else self.curvature[pending]
            this = _Round(likelihood, history, is_last=stage == _MOST_ROUNDS - 1)
            solution, again, history = this.concluded(self._optimum(this, stage, open_.leaders if rivals else None))
            if best is None:
                best = solution
            else:  # A later round that fails outright does not replace an earlier one that did not.
                solution.optimum.steps[:] += best.optimum.steps[pending]
                keep = solution.optimum.evaluation.finite | ~best.optimum.evaluation.finite[pending]
                best = scatter(best, pending[keep], take(solution, keep))
            if rivals:
                again &= ~_left_behind(best, problems.leaders)[pending]
            if not again.any():
                break

            is_far = this.moved & (history.spent < history.budget)
            searching &= stage + 1 < _SEARCHES and is_far[again].mean() >= 0.5
            pending = pending[again]
            history = take(history._replace(level=history.level * (not searching)), again)
            del this, likelihood  # They hold all the arrays of the round that has ended.
        return best  # type: ignore[return-value]

    def _optimum(self, this: "_Round", stage: int, leaders: Host | None) -> Optimum:
        likelihood = this.likelihood
        theta = this.history.theta

        def report(distances: Host) -> None:
            left = f"{len(distances)} fits open, " if len(theta) > 1 else ""
            self.progress(f"{left}round {stage + 1}, {distances.max():.2g} standard errors to go")

        tolerance = np.clip(_TOLERANCE_PER_ROOT * np.sqrt(likelihood.sizes), 2 * _TOLERANCE_PER_ROOT, LAST_STEP / 2)
        stop = likelihood.plan.stopping(Stopping(tolerance))
        stop = stop._replace(allowed=this.allowed_steps, staleness=likelihood.staleness, leaders=leaders)
        stop = stop._replace(curvature=this.history.curvature)
        return self.optimiser(likelihood, theta, likelihood.feasible, likelihood.space, stop, report)


def _left_behind(best: Solution, leaders: Host) -> Mask:
    """Whether each start could not come near a maximum of its fit, were it to gain as much in several more rounds."""
    value = best.optimum.evaluation.value
    is_maximum = (best.optimum.status == Status.CONVERGED) & ~best.failed
    highest = np.full(len(value), -np.inf)
    np.fmax.at(highest, leaders[is_maximum], (value - best.numerical_error)[is_maximum])
    return value + best.numerical_error + _SEARCHES * best.optimum.gain < highest[leaders] - RIVAL


class _Round:
    """The verdict on the maxima that one plan has led to."""

    def __init__(self, likelihood: Likelihood, history: _History, is_last: bool) -> None:
        self.likelihood = likelihood
        self._plan = likelihood.plan
        self._task = likelihood.plan.task
        self._cost = np.maximum(likelihood.total(self._plan.cost), 1.0)
        patience = np.maximum(_PATIENCE, 2 * _STEPS * self._cost) * np.clip((MC_TOL / self._task.mc_tol) ** 2, 1, 10)
        self.history = history._replace(budget=np.where(history.budget > 0, history.budget, patience))
        self._is_last = is_last | (history.spent >= self.history.budget)
        self._blocked = self._any(mask_of([*self._plan.obstacles], len(self._plan.pilot)))
        # A step takes about two evaluations, since some also read the curvature. Those towards an obstacle fail.
        steps = (self.history.budget - history.spent) / (2 * self._cost)
        self.allowed_steps = np.where(self._blocked, 2 * _FEWEST_STEPS, np.maximum(steps, _FEWEST_STEPS))

    def _any(self, of_groups: Host) -> Mask:
        return self.likelihood.total(of_groups) > 0

    def concluded(self, optimum: Optimum) -> tuple[Solution, Mask, _History]:
        """The solution, whether each fit needs another round, and how that should begin."""
        likelihood = self.likelihood
        plan = self._plan
        task = self._task
        history = self.history
        last = optimum.evaluation
        status = optimum.status
        approximate = self._any(plan.has("approximate"))
        usable = np.isfinite(last.value)
        # Away from its pilot a mesh can lose a tail to rounding, which stops the optimiser short.
        stalled = (status == Status.STALLED) & approximate & (last.theta != history.theta).any(axis=1)
        self.moved = ((status == Status.MOVED) | stalled) & usable & ~self._is_last
        ended = usable & ~self.moved & (status != Status.JOINED)
        if (unread := ended & ~last.full).any():
            last = where(unread, likelihood.evaluate(last.theta, unread, unread, last), last)
        self.errors = errors = Uncertainty(optimum._replace(evaluation=last), likelihood.space)
        start = np.where(usable[:, None], errors.theta, history.theta)
        stayed = ended & (np.abs(start - history.theta) <= DISTINCT * errors.bse).all(axis=1)

        at = likelihood.of_groups(last.theta)
        wanted = ended.repeat(likelihood.groups)
        of_rows = plan.measure(at, wanted)[1]
        # The optimiser's last, tiny step is not evaluated. All that it is expected to gain counts as error.
        expected_gain = np.where(ended & approximate, errors.value - last.value, 0.0)
        error = np.fmin(likelihood.total(task.batch.total(of_rows)) + expected_gain, np.inf)
        tolerance_factor = plan.largest("tolerance_factor")
        tolerance = np.fmax(
            tolerance_factor * likelihood.total(task.tolerance), 0.6 * np.sqrt(last.variance) * (tolerance_factor > 1)
        )
        caveats, *findings = plan.check(at, wanted, optimum.gain.repeat(likelihood.groups))
        failed, outdated, coarse, shortfall, unseen = (part.reshape(len(start), -1) for part in findings)
        failed, outdated, coarse = (flags.any(axis=1) for flags in (failed, outdated, coarse))

        # A fit with a spent parameter is made again on the edge.
        inaccurate = (error > _ACCEPTED * tolerance) & ~errors.spent.any(axis=1)
        can_be_refined = inaccurate & stayed & ~self._any(plan.has("finest"))
        finer = (can_be_refined | coarse) & (history.level < _MOST_LEVELS)
        spent = history.spent + 2 * self._cost * (1 + optimum.steps) * (1 + stalled)
        draws = likelihood.total(plan.draws) / likelihood.sizes
        asked = shortfall.max(axis=1)
        draws_help = ended & (draws >= 0.7 * history.draws) & (~failed | (asked > 1))
        growth = np.where(draws_help, self._growth(last, asked), 1.0)
        blocked = self._blocked & ~errors.converged & ~self.moved
        needs_new_pilot = self.moved | outdated | (inaccurate & ~stayed)
        needs_draws = (growth > 1) & (spent < history.budget)
        again = needs_new_pilot | finer | needs_draws

        is_drawn = (draws > 0) & (task.draws is None) & np.isfinite(task.llf_tol)
        unplaced = is_drawn & errors.converged & (errors.shortfall(max(_VISIBLE * task.mc_tol, _UNPLACED)) > 1)
        failed |= unplaced | (usable & ~ended) | blocked | (error > np.maximum(VOUCHED, 2 * _VISIBLE * tolerance))
        caveats = [*caveats, *((k, str(why)) for k, why in plan.obstacles.items() if blocked[k // likelihood.groups])]
        sentences = objects([] for _ in start)
        for k, sentence in dict.fromkeys(caveats):
            sentences[k // likelihood.groups].append(sentence)
        for k in flagged(error > _VISIBLE * tolerance):
            own = task.batch.owner // likelihood.groups == k
            sentences[k].insert(0, plan.error_warning(error[k], np.where(own, of_rows, -1.0)))
        solution = Solution(
            optimum._replace(evaluation=last, status=np.where(unplaced, Status.NOISY, status)),
            likelihood.meat(last) if ended.any() else last.outer,
            draws,
            error + unseen.sum(axis=1),
            failed,
            objects(plan.names(len(start))),
            objects(own[: NAMED + 1] for own in sentences),
            objects(self._why_undefined(k, at) if status[k] == Status.UNDEFINED else None for k in range(len(start))),
        )
        curvature: Any = where(errors.converged & ended, in_coordinates(last, likelihood.space)[2], np.nan)
        following = _History(start, history.level + finer, draws * growth, history.budget, spent, curvature)
        return solution, again & ~self._is_last & ~blocked, following

    def _growth(self, last: Evaluation, asked: Host) -> Host:
        """The factor on each fit's draws. The estimate may take a tenth of the budget for an evaluation, and ℓ less."""
        task = self._task
        errors = self.errors
        if task.draws is not None:
            return np.ones(len(asked))
        needed = np.fmax(np.where(errors.converged, errors.shortfall(task.mc_tol), 0.0), asked)
        for_llf = _MARGIN * last.variance / (task.llf_tol * task.growth[:: self.likelihood.groups]) ** 2
        room = self.history.budget / 10 / self._cost
        growth = np.fmax(
            np.where(needed > 1, _MARGIN * needed, 0.0),
            np.minimum(_MARGIN * for_llf * (for_llf > 1), _PATIENCE / 10 / self._cost),
        )
        growth = np.fmin(growth, np.minimum(room, _MOST_GROWTH))
        return np.where((growth > 1.3) & (needed < self._plan.largest("most_shortfall") * room), growth, 1.0)

    def _why_undefined(self, fit: int, at: Theta) -> ModelError:
        """The error of a group that was refused comes first, since the others then fail with it."""
        own = np.arange(self.likelihood.groups) + fit * self.likelihood.groups
        k = int(own[np.argmin(self._plan.feasible[own])])
        model = self._task.model
        seen = self._task.batch.members[k]
        try:
            check_coefficients(model, params_on(model, at[k], seen), seen.values)
        except ModelError as error:
            return error
        remedy = "Pass another start, or more draws if there are any."
        return self._plan.refusals.get(k) or ModelError(
            f"The likelihood is not positive and finite at the start. {remedy}"
        )
