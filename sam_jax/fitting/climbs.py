"""One climb from each start to its maximum, which may lie on an edge of the parameter space."""

import dataclasses
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.fitting.edges import SLIGHT, near_edges, process_noise, unbounded_taus
from sam_jax.fitting.rounds import Solution, Solver
from sam_jax.likelihoods.problems import Problems
from sam_jax.models.latent import NEXT_TO_ZERO, TAU
from sam_jax.numerics.indexing import scatter, take
from sam_jax.numerics.tolerances import RIVAL
from sam_jax.optimize.quadratic import SPENT
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Status
from sam_jax.optimize.uncertainty import Uncertainty

_MOST_EDGES = 3  # So often a climb may go on along a further edge.


class Climbs(NamedTuple):
    """Where each start led. A pytree with the starts first."""

    solution: Solution
    low: Host  # The box that it was in. A parameter that is held on its edge has no room there.
    high: Host

    def box(self, space: Space) -> Space:
        return dataclasses.replace(space, low=self.low, high=self.high)

    def errors(self, space: Space) -> Uncertainty:
        return Uncertainty(self.solution.optimum, self.box(space))

    @property
    def usable(self) -> Host:
        refused = self.solution.error.astype(bool)
        return np.isfinite(self.solution.optimum.evaluation.value) & ~self.solution.failed & ~refused


def climb(problems: Problems, theta: Theta, space: Space, solver: Solver) -> Climbs:
    """Each problem has its own row of `theta`. Those with the same data are several starts of one fit."""
    groups = problems.groups
    low, high = (np.tile(side, (len(theta), 1)) for side in (space.low, space.high))
    fading = space.free & (space.fades != 0)

    def near(chosen: Host, theta: Theta, share: float, rows: Host) -> Theta:
        return np.array([near_edges(groups, problems.members[k], theta[k], chosen[k], share) for k in rows])

    # Where the likelihood has no bound, a floor under τ ends the fall.
    floored = fading & np.array([unbounded_taus(groups, seen) for seen in problems.members])
    low = np.where(floored, near(floored, theta, SLIGHT**2, np.arange(len(theta))), low)
    box = dataclasses.replace(space, low=low, high=high)
    climbs = Climbs(solver.solve(problems, np.clip(theta, low, high), box, rivals=True), low, high)
    tried = floored
    for _ in range(_MOST_EDGES * fading.any()):
        errors = climbs.errors(space)
        status = climbs.solution.optimum.status
        # Most filters give out as σ → 0, so a climb that broke off may have been going there.
        unfinished = ~np.isin(status, (Status.CONVERGED, Status.NO_MAXIMUM))[:, None]
        broke_off = ~climbs.usable[:, None] | (unfinished & ((errors.theta - theta) * space.fades > 0))
        # That is no guide if the other noise has gone too, since the data need one of them.
        broke_off &= ~(errors.spent & ~process_noise(groups) & groups.stand_for([TAU])).any(axis=1, keepdims=True)
        # Nor is it before a spent spread is on its edge, since until then the nodes of the effects are not refined.
        broke_off &= ~(errors.spent & groups.stand_for(groups.model.parameters.spreads) & ~tried).any(axis=1)[:, None]
        arrived = (errors.spent | (broke_off & fading & process_noise(groups))) & ~tried
        arrived &= ~np.isin(status, (Status.UNDEFINED, Status.JOINED))[:, None]
        if not (again := np.flatnonzero(arrived.any(axis=1))).size:
            break
        start = near(arrived, errors.theta, NEXT_TO_ZERO, again)
        before = take(climbs, again)
        tried = tried | arrived
        low, high = (np.where(arrived[again], start, side) for side in (before.low, before.high))
        box = dataclasses.replace(space, low=low, high=high)
        after = Climbs(solver.solve(problems.take(again), start, box), low, high)
        least = errors.value[again] - np.maximum(SPENT, before.solution.numerical_error / 2)
        # A maximum that cannot be vouched for still shows that an edge far below it is none.
        floor = np.where(status[again] == Status.CONVERGED, least - before.solution.numerical_error - RIVAL, -np.inf)
        kept = after.usable & ~(after.errors(space).value <= np.where(before.usable, least, floor))
        climbs = scatter(climbs, again[kept], take(after, kept))
    return climbs
