"""The log-likelihood of a fit with `by=`: the sum over groups, each of which sees only its own few parameters.

Scores and curvature are taken in those and then scattered, so the work grows linearly with the groups.
"""

import itertools
import math
from typing import Any, Self

import numpy as np
from jaxtyping import Int

from sam_jax._types import Host, Mask, Theta
from sam_jax.densities.base import Task
from sam_jax.likelihoods.base import NextRound, Solution, objects
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.summed import SummedLikelihood
from sam_jax.optimize.evaluation import Evaluation, select
from sam_jax.optimize.newton import Optimum, Stopping
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty

_MOST_CAVEATS = 3  # The groups of a fit mostly share theirs.


def _of_groups(theta: Theta, positions: Host) -> Theta:
    return theta[:, positions].reshape(-1, positions.shape[1])


class GroupedLikelihood:
    """`pairs` is the likelihood of each fit's groups in turn. `positions` says where their parameters stand in θ."""

    def __init__(self, pairs: SummedLikelihood, positions: Int[Host, "groups params"], space: Space) -> None:
        self._pairs, self._positions, self.space = pairs, positions, space
        self.sizes, self.feasible = self._by_fit(pairs.sizes).sum(axis=1), self._by_fit(pairs.feasible).all(axis=1)
        self._fit = np.repeat(np.arange(len(self.sizes)), len(positions))
        self._places = np.tile(positions, (len(self.sizes), 1))
        self._detailed = Evaluation.blank(np.full(self._places.shape, np.nan))

    @classmethod
    def of(cls, method: Method, task: Task, positions: Host, theta: Theta, space: Space) -> Self:
        """For a task of groups. There a parameter is free if it is in any, and the box is left to the whole fit."""
        within = Space.of(task.model, {}, {}).with_free(np.asarray(space.free[positions].any(axis=0)))
        return cls(method.likelihood(task, _of_groups(theta, positions), within), positions, space)

    def _by_fit(self, of_each: Any) -> Any:
        return np.reshape(of_each, (-1, len(self._positions)))

    def _total(self, of_each: Host) -> Host:
        """Numbers, vectors or matrices of the groups, added into those of their fits."""
        if of_each.ndim == 1:
            return self._by_fit(of_each).sum(axis=1)
        shape: tuple[int, ...] = (len(self.sizes), len(self.space.free))
        flat = self._fit[:, None] * shape[1] + self._places
        if of_each.ndim == 3:
            slots = np.tile(self.space.pattern.slots(self._positions), (len(self.sizes), 1, 1))
            shape += (self.space.pattern.width,)
            flat, of_each = (flat[:, :, None] * shape[2] + slots)[slots >= 0], of_each[slots >= 0]
        return np.bincount(flat.ravel(), of_each.ravel(), math.prod(shape)).reshape(shape)

    def stopping(self, usual: Stopping) -> Stopping:
        tolerance = np.broadcast_to(usual.tolerance, self.sizes.shape)[self._fit]
        each = self._pairs.stopping(usual._replace(tolerance=tolerance))

        def least(of_each: Host | float) -> Host:
            return self._by_fit(np.broadcast_to(of_each, self._fit.shape)).min(axis=1)

        def staleness(theta: Theta, active: Mask) -> Host:
            assert each.staleness is not None
            return -least(-each.staleness(_of_groups(theta, self._positions), active[self._fit]))

        return each._replace(
            tolerance=least(each.tolerance),
            slack=least(each.slack),
            allowed=least(each.allowed),
            staleness=each.staleness and staleness,
        )

    def evaluate(self, theta: Theta, active: Mask, full: Mask, earlier: Evaluation | None) -> Evaluation:
        at, scales, pattern = _of_groups(theta, self._positions), None, self.space.pattern
        if earlier is not None:
            information = _of_groups(pattern.diagonals(earlier.outer), self._positions)
            scales = Evaluation.blank(at)._replace(outer=information[:, :, None] * np.eye(at.shape[1]))
        each = self._pairs.evaluate(at, active[self._fit], full[self._fit], scales)
        self._detailed = select(each.full, each, self._detailed)
        whole = Evaluation(theta, active & full, *map(self._total, each[2:]))
        return whole._replace(curvature=np.where(pattern.pairs(self.space.free), whole.curvature, 0.0))

    def conclude(self, optimum: Optimum) -> tuple[Solution, NextRound]:
        last, fit, at = optimum.evaluation, self._fit, _of_groups(optimum.evaluation.theta, self._positions)
        stale = self.feasible & ~(self._by_fit((self._detailed.theta == at).all(axis=1)).all(axis=1) & last.full)
        optimum = optimum._replace(evaluation=select(stale, self.evaluate(last.theta, stale, stale, last), last))
        errors = Uncertainty(optimum, self.space)
        joint = errors.of_parts(fit, self._places)
        joint.value = self._detailed.value + (errors.value - optimum.evaluation.value)[fit] / len(self._positions)
        reached = Optimum(self._detailed._replace(theta=at), optimum.status[fit], optimum.steps[fit])
        each, following = self._pairs.conclude(reached, joint)
        # The error of a group that was refused comes first, since the others then fail with it.
        blamed = self._by_fit(self._pairs.feasible).argmin(axis=1)
        solution = Solution(
            optimum._replace(status=self._by_fit(each.optimum.status).max(axis=1)),
            self._total(each.meat),
            self._total(each.mean_draws * self._pairs.sizes) / self.sizes,
            self._total(each.numerical_error),
            self._by_fit(each.failed).any(axis=1),
            objects(tuple(dict.fromkeys(itertools.chain(*names))) for names in self._by_fit(each.densities)),
            objects(np.concatenate(draws) for draws in self._by_fit(each.draws)),
            objects([*itertools.chain(*caveats)][:_MOST_CAVEATS] for caveats in self._by_fit(each.caveats)),
            self._by_fit(each.error)[np.arange(len(blamed)), blamed],
        )
        start = last.theta.copy()
        start[fit[:, None], self._places] = following.start

        def of_fits(chosen: Mask) -> GroupedLikelihood:
            pairs = following.likelihood(chosen[fit])
            assert isinstance(pairs, SummedLikelihood)
            return GroupedLikelihood(pairs, self._positions, self.space.only(chosen))

        return solution, NextRound(self._by_fit(following.again).any(axis=1), start, of_fits)
