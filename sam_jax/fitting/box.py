"""From a pilot's maximum to that of a method that works inside a compact box, as Theorem 1 does."""

import dataclasses

import numpy as np

from sam_jax.densities.theorem1 import has_cusps
from sam_jax.engine.task import Effort
from sam_jax.errors import ModelError
from sam_jax.fitting.rounds import Solution, Solver, objects
from sam_jax.likelihoods.problems import Problems
from sam_jax.numerics.indexing import flagged, scatter
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty

_REACH = 4.0  # A box that the user did not give reaches this many standard errors from the pilot.
_WIDEST = np.log(2)  # It reaches a factor of 2 at most, since the cost of Theorem 1 grows with the box.


_OUT_OF_REACH = (
    "Theorem 1 cannot reach the tolerance here in reasonable time, so this is a pilot with {:,.0f} draws a transition. "
    "The default method is exact too, and far quicker. To go on with Theorem 1, pass draws=, or narrower bounds."
)


def solve_in_box(problems: Problems, best: Solution, space: Space, solver: Solver) -> tuple[Solution, Space]:
    """For a method that needs a box, around the `best` solution of its pilot: the solution, and the box."""
    method = problems.method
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
    pending = np.flatnonzero(~best.error.astype(bool))
    if not pending.size:
        return best, space

    problems = problems.take(pending)
    theta = pilot.theta[pending]
    box = space.only(pending)
    key = problems.task.key
    cusps = has_cusps(problems.task.model, box)
    # Its draws are apart from the pilot's, and are not raised for the sake of ℓ alone.
    solver = solver._replace(curvature=best.optimum.evaluation.curvature[pending] if cusps else None)
    solution = solver.solve(problems.with_task(key=(*key, 1), llf_tol=np.inf), theta, box)
    at = solution.optimum.evaluation
    if cusps:  # The pilot's method gives Bₙ at the same estimate.
        smooth = dataclasses.replace(problems, method=method.pilot).with_task(key=(*key, 2), draws=None)
        likelihood = smooth.likelihood(at.theta, box, Effort(draws=best.mean_draws[pending]))
        at.curvature[:] = likelihood.evaluate(at.theta, at.finite, at.finite, at).curvature
    if problems.task.draws is None:
        for k in flagged(Uncertainty(solution.optimum, box).shortfall(problems.task.mc_tol) > 1):
            solution.caveats[k].append(_OUT_OF_REACH.format(solution.mean_draws[k]))
    return scatter(best, pending, solution), space


def _with_box(space: Space, pilot: Uncertainty) -> Space:
    z = space.to_z(pilot.theta)
    reach = np.where(pilot.loose, np.nan, _REACH * pilot.bse / space.from_z(z)[1])
    reach = np.where(space.logarithmic, np.minimum(reach, _WIDEST), reach)
    low, high = (
        np.where(np.isfinite(limit), given, space.from_z(z + sign * reach)[0])
        for limit, given, sign in zip(space.limits, (space.low, space.high), (-1, 1), strict=True)
    )
    return dataclasses.replace(space, low=low, high=high)
