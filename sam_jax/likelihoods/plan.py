"""The densities of one round of a fit, and the check of their errors at the maximum that they lead to.

A plan is frozen at a pilot θ. If θ leaves the region that it was made for, or if its error at the maximum is too large,
it hands on a better plan for another round.
"""

import functools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.densities.base import PATIENCE, LogDensity, Redraw, RoundEnd, Task
from sam_jax.densities.selection import Effort, Rule, select_densities
from sam_jax.densities.tolerance import tolerances
from sam_jax.optimize.evaluation import scatter
from sam_jax.optimize.newton import Status, Stopping
from sam_jax.optimize.space import Space

_ACCEPTED = 3  # The measured error is at least twice the true one, so a round is repeated only at this many tolerances.
_VISIBLE = 10  # Users are warned when the error is this many times the tolerance.
_VOUCHED = 0.5  # Past this error, and past twice that one, the log-likelihood is not reported.
_IN_THE_NOISE = 0.6  # An error that is measured with draws may be this share of their own, which it holds.

_MOST_LEVELS = 2  # Each level cuts the error tenfold or more. What two do not cure is a tail or a kink.
_MOST_ROUNDS = 20  # A round can change σ twofold, so these cross six orders of magnitude.
_FEWEST_STEPS = 15  # A round gets so many steps, however little time is left.
_FEWEST_SLOW_STEPS = 3  # Or as few as this, where those would take more than the whole patience.

_LONG = 7000  # A density's patience grows by its own size with each so many transitions.
_LEAST_STEP_COST = 2.0  # In milliseconds, which the optimiser itself takes.
_STALL_COST = 2  # A round that stalls counts this many times over, since the next one will most likely stall too.

_LOST = 1.2  # The staleness of a plan that has lost a density: two more steps are taken, and the round ends.
_STAYED = 0.5  # Within this many standard errors of the pilot, an error is the resolution's fault and not the move's.


class Verdict(NamedTuple):
    """What a plan says of each problem's maximum."""

    caveats: Sequence[tuple[int, str]]  # A problem, and a warning about it.
    unplaced: Mask  # Whether the Monte Carlo error is too large to tell a maximum.
    failed: Mask  # Whether the log-likelihood cannot be vouched for at all.
    numerical_error: Host
    again: Mask  # Whether it needs another round.
    start: Theta
    effort: Effort


class Plan:
    """What `rules` select for a task at the pilot `theta`."""

    def __init__(
        self, rules: Sequence[Rule], task: Task, theta: Theta, space: Space, effort: Effort | None = None
    ) -> None:
        self._rules, self.task, self._pilot, self._space = rules, task, theta, space
        self._effort = Effort.first(task.batch) if effort is None else effort
        selection = select_densities(rules, task, theta, tolerances(task), self._effort, space)
        self.densities, self.refusals, self._obstacles = selection.densities, selection.refusals, selection.obstacles
        self.costs = functools.reduce(np.add, (density.costs for density in self.densities), np.zeros(len(theta)))
        self._step_costs = task.per_fit(self.costs) * max((one.evaluations_a_step for one in self.densities), default=0)
        self._lost = np.zeros(len(theta), bool)

    @cached_property
    def _patience(self) -> Host:
        patience = max((density.patience for density in self.densities if np.any(density.costs)), default=PATIENCE)
        return patience * (1 + self.task.per_fit(self.task.batch.sizes) / _LONG)

    def _tolerance(self, maximum: RoundEnd) -> Host:
        """Of the numerical error of each problem's fit."""
        task, lenience = self.task, max((one.lenience for one in self.densities), default=1.0)
        noise = np.sqrt(task.per_fit(maximum.evaluation.variance)) if lenience > 1 else 0.0
        return np.fmax(lenience * task.per_fit(tolerances(task)), _IN_THE_NOISE * noise)

    @property
    def _time_left(self) -> Host:
        return self._patience - self._effort.spent

    @cached_property
    def _exhausted(self) -> Mask:
        """Whether the work is spent. One more round then takes no step, and gives a true value where the fit stands."""
        return (self._time_left <= 0) | (self._effort.rounds >= _MOST_ROUNDS)

    @property
    def smooth(self) -> bool:
        return all(density.smooth for density in self.densities)

    @cached_property
    def rounding(self) -> Host:
        return functools.reduce(np.maximum, (one.rounding for one in self.densities), np.zeros(len(self._pilot)))

    @cached_property
    def draws(self) -> Host:
        """The number of draws of each transition."""
        draws = np.zeros(len(self.task.batch.owner), int)
        for density in self.densities:
            if density.draws is not None:
                draws[density.rows] = density.draws
        return draws

    @property
    def is_random(self) -> bool:
        return any(density.draws is not None for density in self.densities)

    @property
    def needs_errors(self) -> bool:
        """Whether `review` needs the curvature even of a problem that has only `MOVED`."""
        return self.is_random or bool(self._exhausted.any())

    def names(self) -> list[tuple[str, ...]]:
        """For each problem, the names of the densities that serve it."""
        served: list[dict[str, None]] = [{} for _ in self._pilot]
        for density in self.densities:
            for k in np.flatnonzero(np.bincount(density.problems)).tolist():
                served[k][density.name] = None
        return [tuple(names) for names in served]

    def hints(self, nearby: Mask) -> list[Any]:
        return [hint for density in self.densities for hint in density.hints(nearby)]

    def note_lost(self, problems: Mask) -> None:
        """A step has taken these problems where a density is NaN. The optimiser would creep along that edge."""
        if self._effort.rounds < _MOST_ROUNDS // 2 and not self._obstacles:
            self._lost |= problems & (self.costs > 0)

    def staleness(self, theta: Theta, active: Mask) -> Host:
        return functools.reduce(
            np.maximum, (one.staleness(theta, active) for one in self.densities), _LOST * self._lost
        )

    def stopping(self, usual: Stopping) -> Stopping:
        """The optimiser's rule for stopping, adapted to the cost and the reach of the densities."""
        stop = functools.reduce(lambda stop, density: density.stopping(stop), self.densities, usual)
        if not self.costs.any():
            return stop
        step_cost = np.maximum(self._step_costs, _LEAST_STEP_COST)
        fewest = np.clip(self._patience / step_cost, _FEWEST_SLOW_STEPS, _FEWEST_STEPS)
        steps = np.clip(self._time_left / step_cost, fewest, stop.max_steps)
        steps[[*self._obstacles]] = _FEWEST_STEPS  # Steps towards an obstacle fail, and slowly.
        return stop._replace(allowed=np.where(self._exhausted, 0, steps), staleness=self.staleness)

    def review(self, maximum: RoundEnd) -> Verdict:
        task, status, errors, effort = self.task, maximum.optimum.status, maximum.errors, self._effort
        usable = np.isfinite(maximum.evaluation.value)
        start = np.where(usable[:, None], errors.theta, self._pilot)
        # Away from its pilot a mesh can lose a tail to rounding, which stops the optimiser short.
        stalled = (status == Status.STALLED) & (self.costs > 0) & (start != self._pilot).any(axis=1)
        moved = task.together(((status == Status.MOVED) | stalled) & usable) & ~self._exhausted
        error, caveats = self._measured(maximum, usable & ~moved & (self.costs > 0))
        reviews = [(density, density.review(maximum, error)) for density in self.densities]
        unplaced, failed, unsmooth, finest = (
            functools.reduce(np.logical_or, (getattr(review, flag) for _, review in reviews), np.zeros_like(usable))
            for flag in ("unplaced", "failed", "unsmooth", "finest")
        )
        caveats += [caveat for _, review in reviews for caveat in review.caveats]

        with np.errstate(invalid="ignore"):
            inaccurate = ~(task.per_fit(error) <= _ACCEPTED * self._tolerance(maximum)) | task.together(unsmooth)
            stayed = ~task.together(~(np.abs(start - self._pilot) <= _STAYED * errors.bse).all(axis=1))
        inaccurate &= ~task.together(errors.spent.any(axis=1))  # That fit is made again on the edge.
        refinable = (effort.level < _MOST_LEVELS) & ~task.together(finest)
        again = moved | (inaccurate & (refinable | ~(stayed | self._exhausted)))
        steps = (1 + maximum.optimum.steps) * np.where(stalled, _STALL_COST, 1)
        effort = effort._replace(
            level=np.minimum(effort.level + (inaccurate & stayed), _MOST_LEVELS),
            spent=effort.spent + self._step_costs * steps,
            rounds=effort.rounds + 1,
            hints=self.hints(stayed),
        )
        # New draws with no time for any step would only spoil a maximum that has been found.
        worthwhile = (effort.spent < self._patience) | failed | moved | (not self.is_random)
        again, asking = again & worthwhile, worthwhile & ~moved & ~self._exhausted
        for density, review in reviews:
            if review.redraw is not None and (asked := review.redraw.problems & asking).any():
                start, again = np.where(asked[:, None], review.redraw.start, start), again | asked
                effort = _with_redraw(effort, density, review.redraw, asked & errors.converged)

        blocked = np.isin(np.arange(len(start)), [*self._obstacles]) & ~errors.converged & ~moved
        caveats += [(k, str(self._obstacles[k])) for k in np.flatnonzero(blocked).tolist()]
        failed = (
            failed
            | moved
            | blocked
            | ~(task.per_fit(error) <= np.maximum(_VOUCHED, 2 * _VISIBLE * self._tolerance(maximum)))
        )
        error = error + sum(review.unseen for _, review in reviews)
        return Verdict(caveats, unplaced, failed, error, task.together(again) & ~task.together(blocked), start, effort)

    def following(self, verdict: Verdict, chosen: Mask) -> "Plan":
        """That of the next round, for these problems alone."""
        problems, effort = np.flatnonzero(chosen), verdict.effort.only(chosen, self.task.batch)
        return Plan(self._rules, self.task.only(problems), verdict.start[chosen], self._space.only(problems), effort)

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """For the wanted problems, as in `LogDensity.measure`. Both are 0 where a density has no numerical error."""
        theta, (finer, error) = np.where(wanted[:, None], theta, self._pilot), np.zeros((2, len(self.task.batch.owner)))
        for density in self.densities:
            if np.any(wanted & (density.costs > 0)):
                finer[density.rows], error[density.rows] = density.measure(theta, wanted)
        return finer, error

    def _measured(self, maximum: RoundEnd, wanted: Mask) -> tuple[Host, list[tuple[int, str]]]:
        """The numerical error of each wanted problem's log-likelihood, and a warning for each fit where it shows."""
        task, batch = self.task, self.task.batch
        if not wanted.any():
            return np.zeros(len(wanted)), []
        each = self.measure(maximum.evaluation.theta, wanted)[1]
        # The optimiser's last, tiny step is not evaluated. All that it is expected to gain counts as error.
        error = np.where(wanted, batch.total(each) + (maximum.errors.value - maximum.evaluation.value), 0.0)
        error, caveats = np.nan_to_num(error, nan=np.inf, posinf=np.inf), []
        whole, fits = task.per_fit(error), error.reshape(-1, task.groups)
        visible = _VISIBLE * self._tolerance(maximum)
        for k in (np.arange(len(fits)) * task.groups + fits.argmax(axis=1)).tolist():
            if whole[k] > visible[k]:
                errors = np.where(batch.owner == k, each, -1.0)
                worst = max(self.densities, key=lambda density: errors[density.rows].max())
                caveats.append((k, worst.caveat(whole[k], errors[worst.rows])))
        return error, caveats


def _with_redraw(effort: Effort, density: LogDensity, redraw: Redraw, short_of_draws: Mask) -> Effort:
    """Too few draws at a maximum are also a reason to try more meshes, which a higher level does."""
    return effort._replace(
        level=np.maximum(effort.level, short_of_draws),
        draws=scatter(effort.draws, density.rows, redraw.draws),
        boost=scatter(effort.boost, density.rows, redraw.boost),
        redraws=effort.redraws + 1,
    )
