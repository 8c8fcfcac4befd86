"""The best of several maxima: climb from every start, try further ones where none was found, and name a close rival."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.batch import Batch
from sam_jax.densities.base import MC_TOL, Task
from sam_jax.errors import TransitionError
from sam_jax.fitting.further import further_starts
from sam_jax.fitting.hidden import floored, taus
from sam_jax.fitting.rounds import Solver
from sam_jax.fitting.solve import likelihood_at, solve, solve_in_box
from sam_jax.fitting.warnings import listed, observes_v0
from sam_jax.likelihoods.base import Solution
from sam_jax.likelihoods.method import Method
from sam_jax.models.groups import Grouped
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

_LONG = 6000  # The starts of a longer series compete on its first observations.
_TRIAL = 2000  # On so many of them.


class Best(NamedTuple):
    """The best maximum of each problem."""

    solution: Solution
    errors: Uncertainty
    at_zero: Host  # For each problem and parameter, whether it is a τ that rests on its floor.
    rivals: Sequence[str]  # A sentence on a second maximum, or an empty one.


class _Climbs(NamedTuple):
    """Where each start led. A pytree with the starts first."""

    problem: Host
    solution: Solution
    low: Host  # The lower limits of its box, with the floor under each τ.


def best_maxima(
    method: Method, task: Task, starts: Sequence[Theta], space: Space, solver: Solver, *, search: bool
) -> Best:
    """`starts` has some rows for each problem. Without `search`, no others are tried."""
    firsts, members = np.array([own[0] for own in starts]), task.batch.members
    if method.pilot is not None:
        if np.isfinite(np.array(space.limits)[:, space.free]).all():
            method.likelihood(task, firsts, space)  # A box that is too large is refused before any other work.
        quick = task._replace(draws=None, autodiff=False, mc_tol=max(task.mc_tol, MC_TOL))
        pilot = best_maxima(method.pilot, quick, starts, space, Solver(progress=solver.progress), search=search)
        solution, box = solve_in_box(method, task, pilot.solution, space, solver)
        return pilot._replace(solution=solution, errors=Uncertainty(solution.optimum, box))
    if len(members) == 1 and members[0].counted is not None and len(members[0].ends) > _LONG:
        starts = _after_a_trial(method, task, starts, space, solver)

    def climbed(problem: Host, theta: Theta) -> _Climbs:
        return _Climbs(problem, *_above_floors(method, _of_starts(task, problem), theta, space, solver))

    problem = np.concatenate(
        [np.arange(len(starts)), np.repeat(np.arange(len(starts)), [len(own) - 1 for own in starts])]
    )
    theta = np.concatenate([own[:1] for own in starts] + [own[1:] for own in starts])
    climbs = _without_refused(climbed, task, problem, theta, needed=len(starts))
    assert climbs is not None
    best = _ranked(task, climbs, space)
    if search and space.free.any() and (unsettled := np.flatnonzero(_unsettled(best, task))).size:
        more = _without_refused(climbed, task, *_promising(method, task, unsettled, firsts, space))
        if more is not None:
            best = _ranked(task, jax.tree.map(lambda *parts: np.concatenate(parts), climbs, more), space)
    return best


def _after_a_trial(
    method: Method, task: Task, starts: Sequence[Theta], space: Space, solver: Solver
) -> Sequence[Theta]:
    """The one start that a long series with a hidden state goes on from, if its first part shows a maximum."""
    if isinstance(task.model, Grouped) or not space.free.any():
        return starts
    trial = task._replace(batch=Batch([task.batch.members[0].take(np.arange(_TRIAL))]))
    errors = best_maxima(method, trial, starts, space, solver, search=False).errors
    return [errors.theta] if errors.converged[0] else starts


def _of_starts(task: Task, problem: Host) -> Task:
    """The task with each start as a problem of its own."""
    same = np.array_equal(problem, np.arange(len(task.batch)))
    return task if same else task._replace(batch=Batch([task.batch.members[k] for k in problem]))


def _without_refused(
    work: Callable[[Host, Theta], _Result], task: Task, problem: Host, theta: Theta, needed: int = 0
) -> _Result | None:
    """The work on those starts that the method does not refuse. A refusal of one of the first `needed` is raised."""
    while len(problem):
        try:
            return work(problem, theta)
        except TransitionError as error:
            if (k := _of_starts(task, problem).batch.owner[error.row]) < needed:
                raise
            problem, theta = np.delete(problem, k), np.delete(theta, k, axis=0)
    return None


def _above_floors(method: Method, task: Task, theta: Theta, space: Space, solver: Solver) -> tuple[Solution, Host]:
    """The solutions, and the lower limits that they were found above."""
    if not (taus(task.model) & space.free).any():
        return solve(method, task, theta, space, solver), np.tile(space.low, (len(theta), 1))

    def floors(theta: Theta) -> Host:
        return np.array([floored(task.model, *pair, space) for pair in zip(task.batch.members, theta, strict=True)])

    low = floors(theta)
    solution = solve(method, task, np.where(space.free, np.maximum(theta, low), theta), _box(space, low), solver)
    for _ in range(_LOWERINGS):
        theta = np.where(solution.optimum.evaluation.finite[:, None], solution.optimum.evaluation.theta, theta)
        stale: Any = (taus(task.model) & (theta <= low) & (low > _STALE_FLOOR * (lower := floors(theta)))).any(axis=1)
        if not (again := np.flatnonzero(stale)).size:
            break
        low = np.where(stale[:, None], lower, low)
        solution = scatter(
            solution, again, solve(method, task.only(again), theta[again], _box(space, low[again]), solver)
        )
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
    found = _usable(solution, errors) & errors.converged & ~(errors.loose & ~errors.held).any(axis=1)
    hopeless = np.array([error is not None for error in solution.error]) | (solution.failed & (task.draws is not None))
    return ~found & ~hopeless


def _promising(method: Method, task: Task, problems: Host, firsts: Theta, space: Space) -> tuple[Host, Theta]:
    """The further starts of these problems at which the exact likelihood is highest, one from each family at most."""

    def valued(problem: Host, theta: Theta) -> tuple[Theta, Host]:
        likelihood = likelihood_at(method, _of_starts(task, problem), theta, space)
        found = likelihood.evaluate(theta, likelihood.feasible, np.zeros(len(theta), bool), None)
        return theta, np.where(found.finite, found.value, -np.inf)

    chosen: list[tuple[int, Host]] = []
    for k in problems.tolist():
        leaders = []
        for family in further_starts(task.model, task.batch.members[k], space, firsts[k]):
            if not isinstance(task.model, Grouped):
                family = family[~method.too_far(_of_starts(task, np.full(len(family), k)), family)]
            if (found := _without_refused(valued, task, np.full(len(family), k), family)) and np.isfinite(
                found[1].max()
            ):
                leaders.append((found[1].max(), found[0][np.argmax(found[1])]))
        chosen += [(k, theta) for _, theta in sorted(leaders, key=lambda pair: -pair[0])[:_MOST_FURTHER]]
    return np.array([k for k, _ in chosen], int), np.array([theta for _, theta in chosen])


def _ranked(task: Task, climbs: _Climbs, space: Space) -> Best:
    (problem, solution, low), model, count = climbs, task.model, len(task.batch)
    errors = Uncertainty(solution.optimum, _box(space, low) if taus(model).any() else space)
    resting: Any = taus(model) & errors.held & (errors.theta <= low) & (low > space.low)
    if len(problem) == count:
        return Best(solution, errors, resting, [""] * count)
    # With a first state to estimate, the likelihood is unbounded at τ = 0, and only an inner maximum counts.
    unbounded: Any = resting.any(axis=1) & np.array([observes_v0(model, seen) for seen in task.batch.members])[problem]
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
        return f"{gap[close].min():.2g} lower, at {listed(model.param_names, values, digits=3)}"

    return Best(
        take(solution, best),
        errors.of_cells(best, np.arange(len(space.free))[None]),
        resting[best],
        [*map(rival, best)],
    )
