"""Climbing from every start on a rough likelihood that cannot fail, so that a precise one has only to polish."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.fitting.edges import SLIGHT, near_edges
from sam_jax.likelihoods.problems import Problems
from sam_jax.optimize.newton import newton
from sam_jax.optimize.quadratic import Quadratic, in_coordinates
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Status, Stopping
from sam_jax.report.progress import Progress

_STOPPING = Stopping(tolerance=0.04, slack=0.1, max_steps=60, rough=True, prompt=True)
"""That distance leaves 0.001 of the log-likelihood, which is well within the rough likelihood's own error."""

RIVAL = 8.0  # A second maximum is named if it is within this of the best. A slightly wrong model can close that gap.
_CLOSE = 0.05  # A ridge is no second maximum. It is followed only if it is within this, and so may be the highest.
_ON_A_RIDGE = 3.0  # A logarithm with a larger standard error shows one.
_SAME = 0.02  # Climbs that end this close in log-likelihood have found one maximum, or one ridge.


class Scouted(NamedTuple):
    """The distinct maxima of one problem, the highest first. There are none if the rough likelihood does not serve."""

    theta: Theta
    value: float  # The highest's.


def scout(problems: Problems, starts: Sequence[Theta], space: Space, progress: Progress) -> list[Scouted]:
    """`starts` has some rows for each problem."""
    problem, theta = np.repeat(np.arange(len(starts)), [*map(len, starts)]), np.concatenate(starts)
    nothing = [Scouted(theta[:0], -np.inf)] * len(starts)
    if (method := problems.method.scout(problems.groups.model)) is None or not space.free.any():
        return nothing
    likelihood = dataclasses.replace(problems, method=method).take(problem).likelihood(theta, space)
    if not likelihood.feasible.any():
        return nothing

    def report(distances: Host) -> None:
        progress.step(f"{len(distances)} starts open, {distances.max():.2g} standard errors to go")

    ends, status, *_ = newton(likelihood, theta, likelihood.feasible, space, _STOPPING, report)
    local, reached = Quadratic(*in_coordinates(ends, space), space), likelihood.feasible & ends.finite
    peaked = (status == Status.CONVERGED) & ((local.errors * space.logarithmic).max(axis=1) < _ON_A_RIDGE)

    def distinct(k: int) -> Scouted:
        climbs = np.flatnonzero((problem == k) & reached)
        climbs = climbs[np.argsort(-ends.value[climbs])]
        values, highest = ends.value[climbs], ends.value[climbs].max(initial=-np.inf)
        climbs = climbs[
            (np.diff(values, prepend=np.inf) < -_SAME) & (values > highest - np.where(peaked[climbs], RIVAL, _CLOSE))
        ]
        # Whether a maximum lies on an edge is for the precise likelihood to say, from where it can see the slope.
        rows = [near_edges(problems.groups, problems.members[k], ends.theta[j], local.spent[j], SLIGHT) for j in climbs]
        return Scouted(np.clip(np.reshape(rows, (-1, theta.shape[1])), space.low, space.high), highest)

    return [*map(distinct, range(len(starts)))]
