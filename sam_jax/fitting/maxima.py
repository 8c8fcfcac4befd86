"""The best of several maxima: climb from every start, try further ones where none was found, and name a close rival."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.batch import Batch
from sam_jax.densities.base import MC_TOL, Task
from sam_jax.errors import TransitionError
from sam_jax.fitting.box import solve_in_box
from sam_jax.fitting.floor import floored, is_unbounded, taus
from sam_jax.fitting.further import further_starts
from sam_jax.fitting.rounds import Solver
from sam_jax.fitting.warnings import listed
from sam_jax.likelihoods.base import Solution
from sam_jax.likelihoods.problems import Problems
from sam_jax.likelihoods.table import family_of
from sam_jax.optimize.covariance import Covariance
from sam_jax.optimize.evaluation import scatter, take
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty

_Result = TypeVar("_Result")

_TIE = 2e-3  # Maxima this close in log-likelihood are equally good.
_BY_CHANCE = 3.0  # A later start wins only by more than this many of its Monte Carlo errors.
_DISTINCT = 0.5  # Two maxima lie at least this many standard errors apart.
_RIVAL = 8.0  # A second maximum is named if it is within this of the best. A slightly wrong model can close that gap.

_MOST_FURTHER = 2  # Of the further starts, so many are climbed from.

_LOWERINGS = 3  # How often the floor under τ may be lowered.
_STALE_FLOOR = 3.0  # It is lowered if it is this many times too high for the estimate.

_LONG = 3  # A trial on a series' first rows pays if it has this many times as many.


@dataclasses.dataclass(frozen=True)
class Best:
    """The best maximum of each problem."""

    solution: Solution
    errors: Uncertainty
    at_zero: Host  # For each problem and parameter, whether it is a τ that rests on its floor.
    rivals: Sequence[str]  # A sentence on a second maximum, or an empty one.

    @cached_property
    def robust(self) -> Covariance:
        """Huber and White's covariances."""
        with np.errstate(all="ignore"):
            return self.errors.sandwich(self.solution.meat)


class _Climbs(NamedTuple):
    """Where each start led. A pytree with the starts first."""

    problem: Host
    solution: Solution
    low: Host  # The lower limits of its box, with the floor under each τ.


def best_maxima(problems: Problems, starts: Sequence[Theta], space: Space, solver: Solver, *, search: bool) -> Best:
    """`starts` has some rows for each problem. Without `search`, no others are tried."""
    firsts, count = np.array([rows[0] for rows in starts]), len(starts)
    if problems.method.pilot is not None:
        return _after_a_pilot(problems, starts, space, solver, search)
    if count == 1 and len(problems.members[0].ends) > _LONG * family_of(problems.groups.model).trial_rows:
        starts = _after_a_trial(problems, starts, space, solver)

    def climbed(problem: Host, theta: Theta) -> _Climbs:
        return _Climbs(problem, *_above_floors(problems.take(problem), theta, space, solver))

    problem = np.concatenate([np.arange(count), np.repeat(np.arange(count), [len(rows) - 1 for rows in starts])])
    theta = np.concatenate([rows[:1] for rows in starts] + [rows[1:] for rows in starts])
    climbs = _without_refused(climbed, problems, problem, theta, needed=count)
    assert climbs is not None
    best = _ranked(problems, climbs, space)
    if search and space.free.any() and (unsettled := np.flatnonzero(_unsettled(best, problems.task))).size:
        more = _without_refused(climbed, problems, *_promising(problems, unsettled, firsts, space))
        if more is not None:
            best = _ranked(problems, jax.tree.map(lambda *parts: np.concatenate(parts), climbs, more), space)
    return best


def _after_a_pilot(problems: Problems, starts: Sequence[Theta], space: Space, solver: Solver, search: bool) -> Best:
    """For a method that needs a box, which is built around the best maximum of its pilot."""
    method, task = problems.method, problems.task
    assert method.pilot is not None
    if np.isfinite(np.array(space.limits)[:, space.free]).all():
        problems.likelihood(np.array([rows[0] for rows in starts]), space)  # A box that is too large is refused first.
    quick = Problems(
        method.pilot, problems.groups, task._replace(draws=None, autodiff=False, mc_tol=max(task.mc_tol, MC_TOL))
    )
    pilot = best_maxima(quick, starts, space, Solver(progress=solver.progress), search=search)
    solution, box = solve_in_box(method, task, pilot.solution, space, solver)
    return dataclasses.replace(pilot, solution=solution, errors=Uncertainty(solution.optimum, box))


def _after_a_trial(problems: Problems, starts: Sequence[Theta], space: Space, solver: Solver) -> Sequence[Theta]:
    """The one start that a long series goes on from, if its first rows show a maximum. Those show one group only."""
    if not (problems.groups.pooled and space.free.any()):
        return starts
    first_rows = problems.members[0].take(np.arange(int(family_of(problems.groups.model).trial_rows)))
    errors = best_maxima(problems.with_task(batch=Batch([first_rows])), starts, space, solver, search=False).errors
    return [errors.theta] if errors.converged[0] else starts


def _without_refused(
    work: Callable[[Host, Theta], _Result], problems: Problems, problem: Host, theta: Theta, needed: int = 0
) -> _Result | None:
    """The work on those starts that are not refused. A refusal of one of the first `needed` is raised."""
    while len(problem):
        try:
            return work(problem, theta)
        except TransitionError as error:
            if (k := problems.take(problem).task.batch.owner[error.row]) < needed:
                raise
            problem, theta = np.delete(problem, k), np.delete(theta, k, axis=0)
    return None


def _above_floors(problems: Problems, theta: Theta, space: Space, solver: Solver) -> tuple[Solution, Host]:
    """The solutions, and the lower limits that they were found above."""
    groups = problems.groups
    if not (taus(groups) & space.free).any():
        return solver.solve(problems, theta, space), np.tile(space.low, (len(theta), 1))

    def floors(theta: Theta) -> Host:
        return np.array([floored(groups, *pair, space) for pair in zip(problems.members, theta, strict=True)])

    low = floors(theta)
    solution = solver.solve(problems, np.where(space.free, np.maximum(theta, low), theta), _box(space, low))
    for _ in range(_LOWERINGS):
        theta = np.where(solution.optimum.evaluation.finite[:, None], solution.optimum.evaluation.theta, theta)
        stale: Any = (taus(groups) & (theta <= low) & (low > _STALE_FLOOR * (lower := floors(theta)))).any(axis=1)
        if not (again := np.flatnonzero(stale)).size:
            break
        low = np.where(stale[:, None], lower, low)
        solution = scatter(solution, again, solver.solve(problems.take(again), theta[again], _box(space, low[again])))
    return solution, low


def _box(space: Space, low: Host) -> Space:
    return dataclasses.replace(space, low=low, high=np.tile(space.high, (len(low), 1)))


def _usable(solution: Solution, errors: Uncertainty) -> Host:
    return np.isfinite(errors.value) & ~solution.failed & np.array([error is None for error in solution.error])


def _unsettled(best: Best, task: Task) -> Host:
    """Whether each problem lacks a maximum that pins every parameter down, and another start may find one.

    A refusal names its own remedy, and too few draws fail from any start.
    """
    solution, errors = best.solution, best.errors
    settled = _usable(solution, errors) & errors.converged & ~(errors.loose & ~errors.held).any(axis=1)
    hopeless = np.array([error is not None for error in solution.error]) | (solution.failed & (task.draws is not None))
    return ~settled & ~hopeless


def _promising(problems: Problems, unsettled: Host, firsts: Theta, space: Space) -> tuple[Host, Theta]:
    """The further starts of these problems at which the exact likelihood is highest, one from each family at most."""

    def valued(problem: Host, theta: Theta) -> tuple[Theta, Host]:
        likelihood = problems.take(problem).likelihood(theta, space)
        at_starts = likelihood.evaluate(theta, likelihood.feasible, np.zeros(len(theta), bool), None)
        return theta, np.where(at_starts.finite, at_starts.value, -np.inf)

    chosen: list[tuple[int, Host]] = []
    for k in unsettled.tolist():
        leaders = []
        for family in further_starts(problems.groups, problems.members[k], space, firsts[k]):
            family = family[~problems.take(np.full(len(family), k)).too_far(family)]
            tried = _without_refused(valued, problems, np.full(len(family), k), family)
            if tried and np.isfinite(tried[1].max()):
                leaders.append((tried[1].max(), tried[0][np.argmax(tried[1])]))
        chosen += [(k, theta) for _, theta in sorted(leaders, key=lambda pair: -pair[0])[:_MOST_FURTHER]]
    return np.array([k for k, _ in chosen], int), np.array([theta for _, theta in chosen])


def _ranked(problems: Problems, climbs: _Climbs, space: Space) -> Best:
    (problem, solution, low), groups, count = climbs, problems.groups, len(problems.members)
    box = _box(space, low) if taus(groups).any() else space
    errors = Uncertainty(solution.optimum, box)
    resting: Any = taus(groups) & errors.held & (errors.theta <= low) & (low > space.low)
    if len(problem) == count:
        return Best(solution, errors, resting, [""] * count)
    # With a first state to estimate, the likelihood is unbounded at τ = 0, and only an inner maximum counts.
    unbounded: Any = resting.any(axis=1) & np.array([is_unbounded(groups, seen) for seen in problems.members])[problem]
    usable, chance = _usable(solution, errors), np.nan_to_num(np.sqrt(solution.optimum.evaluation.variance))
    merit = errors.value + _TIE * errors.converged + _TIE * resting.any(axis=1)
    merit = np.where(usable, merit - (_TIE / 2 + _BY_CHANCE * chance) * (np.arange(len(problem)) >= count), -np.inf)
    order = np.lexsort((-merit, unbounded, ~usable, problem))
    best, maxima = order[np.searchsorted(problem[order], np.arange(count))], usable & errors.converged & ~unbounded

    def rival(k: int) -> str:
        others = np.flatnonzero(maxima & (problem == problem[k]))
        with np.errstate(all="ignore"):
            apart = np.nan_to_num(np.abs(errors.theta[others] - errors.theta[k]) / errors.bse[k]).max(axis=1)
        gap = np.abs(errors.value[k] - errors.value[others])
        if not (close := (apart > _DISTINCT) & (gap > _TIE) & (gap < _RIVAL)).any():
            return ""
        j = others[close][np.argmin(gap[close])]
        values = np.where(resting[j], 0.0, errors.theta[j])
        return f"{gap[close].min():.2g} lower, at {listed(groups.param_names, values, digits=3)}"

    chosen = take(solution, best)
    return Best(chosen, Uncertainty(chosen.optimum, box.only(best)), resting[best], [*map(rival, best)])
