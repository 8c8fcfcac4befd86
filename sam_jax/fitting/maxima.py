"""The best of several maxima: climb from every start, try further ones where none was found, and name a close rival."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.engine.task import MC_TOL, Task
from sam_jax.fitting.box import solve_in_box
from sam_jax.fitting.climbs import Climbs, climb
from sam_jax.fitting.edges import edges_of, unbounded_taus
from sam_jax.fitting.rounds import DISTINCT, Solution, Solver
from sam_jax.fitting.scalar_starts import other_speeds
from sam_jax.fitting.search import UNRESOLVED, heights_at
from sam_jax.fitting.warnings import listed, unvouched_maximum
from sam_jax.likelihoods.problems import Problems
from sam_jax.numerics.indexing import concatenated, flagged, owners, take
from sam_jax.numerics.tolerances import RIVAL, SIGNIFICANT, TIE_OF_MAXIMA
from sam_jax.optimize.covariance import Covariance
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Status
from sam_jax.optimize.uncertainty import Uncertainty


@dataclasses.dataclass(frozen=True)
class Best:
    """The best maximum of each problem."""

    solution: Solution
    errors: Uncertainty
    usable: Host  # Whether its log-likelihood can be vouched for.
    on_edge: Host  # For each problem and parameter, whether it lies on its edge, or on the floor that stands for that.
    rivals: Sequence[str]  # A sentence on a second maximum, or an empty one.
    doubts: Sequence[Sequence[str]]  # A warning if a climb that could not be vouched for seemed to go higher.

    @cached_property
    def robust(self) -> Covariance:
        """Huber and White's covariances."""
        return self.errors.sandwich(self.solution.meat)


def best_maxima(problems: Problems, starts: Sequence[Theta], space: Space, solver: Solver, *, search: bool) -> Best:
    """`starts` has some rows for each problem. Without `search`, no others are tried."""
    firsts = np.array([rows[0] for rows in starts])
    if problems.method.pilot is not None:
        return _after_a_pilot(problems, starts, space, solver, search)

    def climbed_from(problem: Host, theta: Theta) -> tuple[Host, Climbs]:
        return problem, climb(problems.take(problem), theta, space, solver)

    others = [rows[1:] for rows in starts]
    climbs = climbed_from(np.append(np.arange(len(starts)), owners([*map(len, others)])), np.vstack([firsts, *others]))
    best = _ranked(problems, climbs, space)
    further = [*_promising(problems, flagged(_unsettled(best, problems.task) & search), firsts, space)]
    if not further:
        return best
    return _ranked(problems, concatenated([climbs, climbed_from(*map(np.array, zip(*further, strict=True)))]), space)


def _after_a_pilot(problems: Problems, starts: Sequence[Theta], space: Space, solver: Solver, search: bool) -> Best:
    """For a method that needs a box, which is built around the best maximum of its pilot."""
    method = problems.method
    task = problems.task
    assert method.pilot is not None
    quick = Problems(
        method.pilot, problems.groups, task._replace(draws=None, autodiff=False, mc_tol=max(task.mc_tol, MC_TOL))
    )
    pilot = best_maxima(quick, starts, space, Solver(progress=solver.progress), search=search)
    solution, box = solve_in_box(problems, pilot.solution, space, solver)
    return dataclasses.replace(pilot, solution=solution, errors=Uncertainty(solution.optimum, box))


def _unsettled(best: Best, task: Task) -> Host:
    """Whether each problem lacks a maximum that pins every parameter down, and another start may find one.

    A refusal names its own remedy, and too few draws fail from any start.
    """
    solution = best.solution
    errors = best.errors
    settled = best.usable & errors.converged & ~(errors.loose & ~errors.held).any(axis=1)
    hopeless = solution.error.astype(bool) | (solution.failed & (task.draws is not None))
    return ~settled & ~hopeless


def _promising(problems: Problems, unsettled: list[int], firsts: Theta, space: Space) -> Iterator[tuple[int, Host]]:
    """For each of these problems, the further start at which the exact likelihood is highest."""
    for k in unsettled:
        if len(starts := other_speeds(problems.groups, space, firsts[k])):
            value = heights_at(problems.take(np.full(len(starts), k)).likelihood(starts, space), starts)
            yield k, starts[np.argmax(value)]


def _ranked(problems: Problems, reached: tuple[Host, Climbs], space: Space) -> Best:
    """`reached` holds the problem of each climb, and the climbs."""
    problem, climbs = reached
    solution = climbs.solution
    errors = climbs.errors(space)
    groups = problems.groups
    count = len(problems.members)
    resting: Any = errors.held & (errors.theta <= climbs.low) & (climbs.low > space.low)
    if len(problem) == count:
        return Best(solution, errors, climbs.usable, resting, [""] * count, [()] * count)
    # With a first state to estimate, the likelihood is unbounded at τ = 0, and only an inner maximum counts.
    taus = np.array([unbounded_taus(groups, seen) for seen in problems.members])
    unbounded: Any = (resting & taus[problem]).any(axis=1)
    usable = climbs.usable
    chance = np.nan_to_num(np.sqrt(solution.optimum.evaluation.variance))
    merit = errors.value + TIE_OF_MAXIMA * errors.converged + TIE_OF_MAXIMA * resting.any(axis=1)
    is_further_start = np.arange(len(problem)) >= count
    merit = np.where(usable, merit - is_further_start * (TIE_OF_MAXIMA / 2 + SIGNIFICANT * chance), -np.inf)
    order = np.lexsort((-merit, unbounded, ~usable, problem))
    best = order[np.searchsorted(problem[order], np.arange(count))]
    maxima = usable & errors.converged & ~unbounded
    unvouched = ~(usable | unbounded) & (solution.optimum.status != Status.JOINED)

    def rival(k: int) -> str:
        others = np.flatnonzero(maxima & (problem == problem[k]))
        apart = np.nan_to_num(np.abs(errors.theta[others] - errors.theta[k]) / errors.bse[k]).max(axis=1)
        gap = np.abs(errors.value[k] - errors.value[others])
        close = (apart > DISTINCT) & (gap > TIE_OF_MAXIMA) & (gap < RIVAL)
        if not close.any():
            return ""
        j = others[close][np.argmin(gap[close])]
        values = np.where(resting[j], edges_of(groups), errors.theta[j])
        return f"{gap[close].min():.2g} lower, at {listed(groups.param_names, values, digits=3)}"

    def doubts(k: int) -> list[str]:
        higher = unvouched & (problem == problem[k]) & (errors.value > errors.value[k] + UNRESOLVED) & usable[k]
        return [unvouched_maximum(groups.param_names, errors.theta[j]) for j in flagged(higher)[:1]]

    chosen = take(climbs, best)
    return Best(
        chosen.solution, chosen.errors(space), usable[best], resting[best], [*map(rival, best)], [*map(doubts, best)]
    )
