"""From a pilot's maximum to that of a method that works inside a compact box, as Theorem 1 does."""

import dataclasses

import numpy as np

from sam_jax.densities.base import Task
from sam_jax.errors import ModelError
from sam_jax.fitting.rounds import Solver
from sam_jax.likelihoods.base import Solution, objects
from sam_jax.likelihoods.method import Method
from sam_jax.optimize.evaluation import scatter, take
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty

_REACH = 4.0  # A box that the user did not give reaches this many standard errors from the pilot.
_WIDEST = np.log(2)  # It reaches a factor of 2 at most, since the cost of Theorem 1 grows with the box.

_BOXED_STAGE = 100  # This keeps the random numbers of the fit in the box apart from those of its pilot.
_CURVATURE_STAGE = 200  # This does the same for the draws that give Bₙ.


def solve_in_box(method: Method, task: Task, best: Solution, space: Space, solver: Solver) -> tuple[Solution, Space]:
    """For a method that needs a box, around the `best` solution of its pilot: the solution, and the box."""
    assert method.pilot is not None
    pilot = Uncertainty(best.optimum, space)
    space = _with_box(space, pilot)
    no_box = ModelError(
        f'The pilot fit found no maximum, so there is no box to build around it for method="{method.name}". '
        "Pass bounds."
    )
    boxed = np.broadcast_to(np.isfinite(space.low + space.high).all(axis=1), len(best.error))
    best = best._replace(
        error=objects(error or (None if ok else no_box) for error, ok in zip(best.error, boxed, strict=True))
    )
    pending = np.flatnonzero([error is None for error in best.error])
    if not pending.size:
        return best, space

    task, theta, box, first = task.only(pending), pilot.theta[pending], space.only(pending), take(best, pending)
    likelihood = method.likelihood(task._replace(stage=_BOXED_STAGE), theta, box, first.optimum.evaluation.curvature)
    solution = solver.maximise(likelihood, theta)
    if not likelihood.smooth:
        solution = _with_curvature(solution, method.pilot, task._replace(draws=np.concatenate(first.draws)), box)
    return scatter(best, pending, solution), space


def _with_curvature(solution: Solution, method: Method, task: Task, space: Space) -> Solution:
    """The solution with the Bₙ that another method finds at the same estimate."""
    at, task = solution.optimum.evaluation, task._replace(stage=_CURVATURE_STAGE)
    likelihood = method.likelihood(task, at.theta, space)
    at = at._replace(curvature=likelihood.evaluate(at.theta, at.finite, at.finite, at).curvature)
    return solution._replace(optimum=solution.optimum._replace(evaluation=at))


def _with_box(space: Space, pilot: Uncertainty) -> Space:
    z = space.to_z(pilot.theta)
    with np.errstate(all="ignore"):
        reach = np.where(pilot.loose, np.nan, _REACH * pilot.bse / space.from_z(z)[1])
    reach = np.where(space.logarithmic, np.minimum(reach, _WIDEST), reach)
    low, high = (
        np.where(np.isfinite(limit), given, space.from_z(z + sign * reach)[0])
        for limit, given, sign in zip(space.limits, (space.low, space.high), (-1, 1), strict=True)
    )
    return dataclasses.replace(space, low=low, high=high)
