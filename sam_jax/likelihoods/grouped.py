"""The log-likelihood of a fit with `by=`: the sum over cells, each of which sees only its own parameters.

Scores and curvature are taken in a cell's few parameters and scattered, so the work grows linearly with the groups.
"""

import dataclasses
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

_MOST_CAVEATS = 3
"""The groups of a fit mostly share theirs."""


def of_cells(theta: Theta, index: Host) -> Theta:
    return theta[:, index].reshape(-1, index.shape[1])


class GroupedLikelihood:
    """`cells` is the likelihood of each fit's cells in turn."""

    def __init__(self, cells: SummedLikelihood, index: Int[Host, "cells params"], space: Space) -> None:
        self._cells, self._index, self.space = cells, index, space
        self.sizes, self.feasible = self._rows(cells.sizes).sum(axis=1), self._rows(cells.feasible).all(axis=1)
        self._parent = np.repeat(np.arange(len(self.sizes)), len(index))
        self._positions = np.tile(index, (len(self.sizes), 1))
        self._detailed = Evaluation.blank(np.full(self._positions.shape, np.nan))

    @classmethod
    def of(cls, method: Method, task: Task, index: Host, theta: Theta, space: Space) -> Self:
        """For a task of groups. There a parameter is free if it is in any, and the box is left to the whole fit."""
        within = dataclasses.replace(Space.of(task.model, {}, {}), free=np.asarray(space.free[index].any(axis=0)))
        return cls(method.likelihood(task, of_cells(theta, index), within), index, space)

    def _rows(self, of_each: Any) -> Any:
        return np.reshape(of_each, (-1, len(self._index)))

    def _total(self, of_each: Host) -> Host:
        """Numbers, vectors or matrices of the cells, added into those of their fits."""
        own = self._positions
        places = (
            (self._parent,),
            (self._parent[:, None], own),
            (self._parent[:, None, None], own[:, :, None], own[:, None]),
        )
        shape = (len(self.sizes), *[len(self.space.free)] * (of_each.ndim - 1))
        flat = np.ravel_multi_index(np.broadcast_arrays(*places[of_each.ndim - 1]), shape)
        return np.bincount(flat.ravel(), of_each.ravel(), int(np.prod(shape))).reshape(shape)

    def stopping(self, usual: Stopping) -> Stopping:
        own = self._cells.stopping(
            usual._replace(tolerance=np.broadcast_to(usual.tolerance, self.sizes.shape)[self._parent])
        )

        def least(of_each: Host | float) -> Host:
            return self._rows(np.broadcast_to(of_each, self._parent.shape)).min(axis=1)

        def staleness(theta: Theta, active: Mask) -> Host:
            assert own.staleness is not None
            return -least(-own.staleness(of_cells(theta, self._index), active[self._parent]))

        return own._replace(
            tolerance=least(own.tolerance), allowed=least(own.allowed), staleness=own.staleness and staleness
        )

    def evaluate(self, theta: Theta, active: Mask, full: Mask, earlier: Evaluation | None) -> Evaluation:
        at, scales = of_cells(theta, self._index), None
        if earlier is not None:
            outer = earlier.outer[self._parent[:, None, None], self._positions[:, :, None], self._positions[:, None]]
            scales = Evaluation.blank(at)._replace(outer=outer)
        found = self._cells.evaluate(at, active[self._parent], full[self._parent], scales)
        self._detailed = select(found.full, found, self._detailed)
        whole = Evaluation(theta, active & full, *map(self._total, found[2:]))
        return whole._replace(curvature=np.where(np.outer(self.space.free, self.space.free), whole.curvature, 0.0))

    def conclude(self, optimum: Optimum) -> tuple[Solution, NextRound | None]:
        found, parent = optimum.evaluation, self._parent
        current = self._rows((self._detailed.theta == of_cells(found.theta, self._index)).all(axis=1)).all(axis=1)
        stale = self.feasible & ~(current & found.full)
        optimum = optimum._replace(evaluation=select(stale, self.evaluate(found.theta, stale, stale, found), found))
        errors = Uncertainty(optimum, self.space)
        joint = errors.of_cells(parent, self._positions)
        joint.value = self._detailed.value + (errors.value - optimum.evaluation.value)[parent] / len(self._index)
        at = self._detailed._replace(theta=of_cells(found.theta, self._index))
        own, following = self._cells.conclude(Optimum(at, optimum.status[parent], optimum.steps[parent]), joint)
        solution = Solution(
            optimum._replace(status=self._rows(own.optimum.status).max(axis=1)),
            self._total(own.meat),
            self._total(own.mean_draws * self._cells.sizes) / self.sizes,
            self._total(own.numerical_error),
            self._rows(own.failed).any(axis=1),
            objects(tuple(dict.fromkeys(name for names in row for name in names)) for row in self._rows(own.densities)),
            objects(np.concatenate(row) for row in self._rows(own.draws)),
            objects([text for texts in row for text in texts][:_MOST_CAVEATS] for row in self._rows(own.caveats)),
            objects(
                _first_error(*rows)
                for rows in zip(self._rows(own.error), self._rows(self._cells.feasible), strict=True)
            ),
        )
        if following is None:
            return solution, None
        assert isinstance(following.likelihood, SummedLikelihood)
        problems = np.unique(parent[following.problems])
        start = found.theta.copy()
        start[parent[following.problems][:, None], self._positions[following.problems]] = following.start
        likelihood = GroupedLikelihood(following.likelihood, self._index, self.space.only(problems))
        return solution, NextRound(problems, start[problems], likelihood)


def _first_error(errors: Host, feasible: Host) -> Any:
    """That of a cell that was refused, if there is one, since the others then fail with it."""
    return errors[np.argmin(feasible)]
