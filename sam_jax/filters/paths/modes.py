"""The most probable path of each series at a pilot θ, by the iterated Kalman smoother (Bell, 1994).

1. The system is linearised around the present path, and smoothed. That gives the step of Gauss and Newton's method.
2. Each row takes a share of that step, which a secant rule finds from the last two steps nearby.
3. The search ends when no state would move any more, or when it makes no progress. The best path is kept.

With diffuse first states, ℓ is the log of the chance of all rows less that of the given ones. The schedule holds the
first with a `sign` of +1, and a copy of the second with −1. Each has its own most probable path.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.engine.evaluator import Sloped
from sam_jax.filters.paths.proposal import Approximation, Proposal
from sam_jax.filters.paths.time_grid import TimeGrid
from sam_jax.filters.paths.windows import window_sums, windows_around
from sam_jax.numerics.indexing import all_rows, mask_of
from sam_jax.numerics.tolerances import MOST_ITERATIONS, VAST
from sam_jax.optimize.evaluation import where

FOUND = 1.0  # A path that would still move by more standard deviations than this has not been found.

_NEAR = 0.02  # The search ends once no state and no shock would move by so many standard deviations.
_MOST_IDLE = 8  # Or once so many steps in a row have made no progress.
_PROGRESS = 0.9  # That is to cut the distance that is left to this share.
_NEIGHBOURS = 2  # So many rows on each side have a say in the length of a row's step.
_LEAST_SHARE = 0.05  # Of the full step, unless that would leave the region where the system is nearly linear.
_MOST_GROWTH = 2.0  # Of that share, from one step to the next.

_WIDEST_LOG = 1 / 3  # With a larger standard deviation of its logarithm, a hidden first state could be 0.
_FORGOTTEN = 0.02  # Rows need no common window once the correlation of their states is below this.


class _Point(NamedTuple):
    """Of the search. All have an entry for each substep."""

    z: Host
    shocks: Host
    approximation: Approximation
    moves: Host  # The full step from here, in standard deviations.


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """A proposal around the most probable path at the `pilot`, and what its linear system says there."""

    proposal: Proposal
    approximation: Approximation
    pilot: Theta

    @property
    def time_grid(self) -> TimeGrid:
        return self.proposal.time_grid

    @classmethod
    def near(cls, here: Proposal, theta: Theta) -> Self:
        """From this path. One hard stretch must not hold up the rest, so each row has a step length of its own."""
        time_grid = here.time_grid
        series = time_grid.schedule.series[time_grid.row]
        firsts = np.flatnonzero(time_grid.substeps.begins)

        def point_at(path: Proposal, moving: Mask) -> tuple[_Point, Host]:
            active = mask_of(time_grid.owner[firsts[moving]], len(theta))
            approximation = path.approximation(path.policies(Sloped.of(theta), active), active)
            point = _Point(path.z, path.shocks, approximation, _moves(path, approximation))
            return point, np.add.reduceat(np.log1p(point.moves**2).sum(axis=1), firsts)

        best, least = point_at(here, all_rows(firsts))
        # No step changes a logarithm by much more than 1, or another state by much more than its spread.
        path, variance = (
            np.where(np.isfinite(part), part, 0.0) for part in (here.z, here.variances(best.approximation)[0])
        )
        reach = np.where(here.scheme.parts.bounded, 1.0, path.std(axis=0) + np.sqrt(variance.mean(axis=0)))
        last = best
        share = np.ones(len(series))
        failures, idle = np.zeros((2, len(firsts)))
        for _ in range(MOST_ITERATIONS):
            far = np.maximum.reduceat(np.abs(best.moves).max(axis=1), firsts) > _NEAR
            if not (moving := far & (idle < _MOST_IDLE)).any():
                break
            excess = _nearby(time_grid, np.maximum(np.abs(last.approximation.laws.mean / reach).max(axis=1) - 1, 0))
            taken = np.minimum(share, 1 / (1 + excess)) / 2.0 ** failures[series] * moving[series]
            z = last.z + taken[:, None] * last.approximation.laws.mean
            shocks = last.shocks + taken[:, None] * (last.approximation.shocks - last.shocks)
            trial, distance = point_at(dataclasses.replace(here, z=z, shocks=shocks), moving)
            finite = moving & np.isfinite(distance)
            better = moving & (distance < least)
            share = np.where(finite[series], _secant(time_grid, last.moves, trial.moves, taken), share)
            last = where(finite[series], trial, last)
            best = where(better[series], trial, best)
            failures = np.where(finite, 0, failures + 1)
            idle = np.where(distance < _PROGRESS * least, 0, idle + 1)
            least = np.where(better, distance, least)
        return cls(dataclasses.replace(here, z=best.z, shocks=best.shocks), best.approximation, theta)

    def finer(self) -> "Mode":
        """That on a time grid with twice the substeps."""
        return Mode.near(self.proposal.finer(), self.pilot)

    @cached_property
    def heights(self) -> Host:
        """Each row's part of Laplace's approximation."""
        return np.bincount(self.time_grid.row, self.approximation.height)

    @cached_property
    def unsettled(self) -> Host:
        """By how many standard deviations each row would still move. It is infinite where the system is not finite."""
        moves = np.fmin(np.abs(_moves(self.proposal, self.approximation)).max(axis=1), np.inf)
        return np.maximum.reduceat(moves, self.time_grid.firsts)

    @property
    def settled(self) -> Mask:
        """Whether each problem's path was found."""
        schedule = self.time_grid.schedule
        return np.bincount(schedule.owner, (self.unsettled > FOUND) & (schedule.sign > 0)) == 0

    @property
    def loose(self) -> Mask:
        """Whether each problem's given rows, on their own, fail to determine the diffuse states.

        They then have no finite chance. A predator that is not counted, for one, might as well be absent at first, and
        a flat law in its logarithm has infinite mass there.
        """
        schedule = self.time_grid.schedule
        scheme = self.proposal.scheme
        given_cells = np.add.reduceat(schedule.conditions, np.flatnonzero(schedule.gaps.begins))
        read = given_cells @ np.array(scheme.traits.reads)
        hidden = scheme.parts.diffuse & scheme.parts.bounded & (read == 0)[schedule.series]
        variances = self.approximation.laws.covariance[self.time_grid.ends].diagonal(axis1=1, axis2=2)
        wide = schedule.gaps.begins & (hidden & ~(variances < _WIDEST_LOG**2)).any(axis=1)
        return np.bincount(schedule.owner, (wide | (self.unsettled > FOUND)) & (schedule.sign < 0)) > 0

    @property
    def laplace(self) -> Host:
        """Laplace's approximation to the log of the chance of all the rows of each problem."""
        schedule = self.time_grid.schedule
        return np.bincount(schedule.owner, np.where(schedule.sign > 0, self.heights, 0.0), len(self.pilot))

    @cached_property
    def memory(self) -> int:
        """After so many rows the path has forgotten its state, given the data. It is 0 if each row gives the state."""
        time_grid = self.time_grid
        variance, floor = self.proposal.variances(self.approximation)
        covariance, link = (np.nan_to_num(part[time_grid.ends]) for part in self.approximation.laws[1:])
        scale = (variance + floor)[time_grid.ends]
        remembered = variance[time_grid.ends]
        lag = 0
        while lag < len(link) and np.nan_to_num(remembered / scale).sum(axis=1).mean() > _FORGOTTEN**2:
            link, lag = (link @ np.roll(link, lag, axis=0), 2 * lag) if lag else (link, 1)
            remembered = np.abs((link @ np.roll(covariance, lag, axis=0) * link).sum(axis=2))
        return lag


def _moves(proposal: Proposal, approximation: Approximation) -> Host:
    """The full step of each substep's states and shocks, in their standard deviations."""
    onward = ~proposal.time_grid.substeps.begins[:, None]
    variance, floor = proposal.variances(approximation)
    variance = np.fmax(variance, np.roll(variance, 1, axis=0) * onward) + floor
    return np.hstack([approximation.laws.mean / np.sqrt(variance), (approximation.shocks - proposal.shocks) * onward])


def _nearby(time_grid: TimeGrid, of_substeps: Host) -> Host:
    """For each substep, the sum of the means of the rows around its own."""
    of_rows = np.bincount(time_grid.row, np.nan_to_num(np.clip(of_substeps, -VAST, VAST))) / np.bincount(time_grid.row)
    return window_sums(of_rows, *windows_around(time_grid.schedule.gaps.begins, _NEIGHBOURS))[time_grid.row]


def _secant(time_grid: TimeGrid, before: Host, after: Host, taken: Host) -> Host:
    """The share of the next step to take. What is left of the last one shows how long that should have been."""
    before = np.arcsinh(before)
    after = np.arcsinh(after)  # So that no single entry decides.
    left = _nearby(time_grid, (before * after).sum(axis=1)) / _nearby(time_grid, (before * before).sum(axis=1))
    return np.clip(np.nan_to_num(taken / np.maximum(1 - left, 1 / _MOST_GROWTH), nan=1.0), _LEAST_SHARE, 1.0)
