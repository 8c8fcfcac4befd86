"""Maximising a likelihood, round after round, until it vouches for its own maximum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.likelihoods.base import Likelihood, Solution
from sam_jax.likelihoods.problems import Problems
from sam_jax.optimize.evaluation import scatter, take
from sam_jax.optimize.newton import Optimiser, Optimum, Stopping, newton
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import LAST_STEP, Uncertainty
from sam_jax.report.progress import Progress

_MAX_ROUNDS = 25
"""The bound on rounds, whatever a density asks for."""

_TOLERANCE_PER_ROOT = 5e-4
"""Newton's last step leaves about distance²/√n, so a series may stop this many √n errors short."""
_FINEST = 1e-3  # No fit need come nearer to its maximum than this many standard errors.
DISTINCT = 0.5  # Two maxima lie at least this many standard errors apart, or differ by this much in ℓ.


def _joined(errors: Uncertainty, kin: Host, going_on: Mask) -> Host:
    """For each climb, the first of its kin that goes on from the same maximum. One of them is enough to polish it."""
    leaders, known = np.arange(len(kin)), going_on & errors.converged & ~(errors.loose & ~errors.held).any(axis=1)
    for k in np.flatnonzero(known).tolist():
        others = np.flatnonzero(known & (kin == kin[k]) & (leaders == np.arange(len(kin))))
        near = (np.abs(errors.theta[others] - errors.theta[k]) <= DISTINCT * errors.bse[k]).all(axis=1)
        leaders[k] = others[near & (errors.value[others] > errors.value[k] - DISTINCT)].min(initial=k)
    return leaders


class Solver(NamedTuple):
    """How to maximise. `optimiser` takes the number of terms of each problem."""

    optimiser: Callable[[Host], Optimiser] = lambda sizes: newton
    progress: Progress = Progress(False, "")

    def solve(self, problems: Problems, theta: Theta, space: Space) -> Solution:
        """The maximum that each problem reaches from its row of `theta`."""
        boxes = np.hstack([np.broadcast_to(side, theta.shape) for side in (space.low, space.high)])
        firsts: dict[tuple[int, bytes], int] = {}
        kin = [firsts.setdefault((id(seen), boxes[k].tobytes()), k) for k, seen in enumerate(problems.members)]
        return self.maximise(problems.likelihood(theta, space), theta, np.array(kin))

    def maximise(self, likelihood: Likelihood, theta: Theta, kin: Host | None = None) -> Solution:
        """The solution of every problem, from its row of `theta`. Those of one `kin` differ only in their starts."""
        best, pending = Solution.blank(theta, likelihood.space.pattern.width), np.arange(len(theta))
        leaders = pending.copy()
        for stage in range(_MAX_ROUNDS):
            before = take(best.optimum, pending)
            solution, following = likelihood.conclude(self._optimum(likelihood, theta, stage, before))
            solution = solution._replace(optimum=solution.optimum._replace(steps=solution.optimum.steps + before.steps))
            # A later round that fails outright does not replace an earlier one that did not.
            keep = solution.optimum.evaluation.finite | ~before.evaluation.finite
            best = scatter(best, pending[keep], take(solution, keep))
            if not (again := following.again).any():
                break
            if kin is not None and len(np.unique(kin[pending][again])) < again.sum():
                joined = pending[_joined(Uncertainty(solution.optimum, likelihood.space), kin[pending], again)]
                leaders, again = scatter(np.arange(len(kin)), pending, joined)[leaders], again & (joined == pending)
            pending, theta, likelihood = pending[again], following.start[again], following.likelihood(again)
            del following  # It holds all the arrays of the round that has ended.
        return take(best, leaders)

    def _optimum(self, likelihood: Likelihood, theta: Theta, stage: int, before: Optimum) -> Optimum:
        def report(distances: Host) -> None:
            left = f"{len(distances)} fits open, " if len(theta) > 1 else ""
            self.progress.step(f"{left}round {stage + 1}, {distances.max():.2g} standard errors to go")

        usual = Stopping(np.clip(_TOLERANCE_PER_ROOT * np.sqrt(likelihood.sizes), _FINEST, LAST_STEP / 2))
        stop = likelihood.stopping(usual)._replace(earlier=before.evaluation if stage else None)
        return self.optimiser(likelihood.sizes)(likelihood, theta, likelihood.feasible, likelihood.space, stop, report)
