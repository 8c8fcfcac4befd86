"""ℓ, its score and its curvature for a batch of fits, as the sums of one plan's log densities.

With `by=`, each group of a fit is a problem of the plan, and sees only its own few parameters. Scores and curvature are
taken in those and then scattered, so the work grows linearly with the groups.

Bₙ comes from differences of the autodiff scores unless the task asks for the autodiff Hessian, whose kernel takes
longer to compile than everything else together.
"""

import dataclasses
import functools
import math

import jax
import numpy as np
from jaxtyping import Int

from sam_jax._types import Host, Mask, Theta
from sam_jax.engine.joined import Joined
from sam_jax.engine.plan import LAST_STEPS, outer_sums
from sam_jax.engine.pure import Purpose
from sam_jax.numerics.indexing import no_rows, run_begins
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.optimize.space import Space
from sam_jax.runtime.derivatives import forward_scores
from sam_jax.runtime.threads import overlapped

_DIFFERENCE = 1e-5
"""The step of the differences, in standard errors. It balances their truncation against the scores' rounding."""

_LONGEST_LOG = 1e-4  # The longest step of a difference in the logarithm of a parameter that is hardly identified.
_LONGEST_PLAIN = 1e-6  # The same for a parameter that may be any real number, as a share of its size.
_SHORTEST = 1e-13  # A step under this share of a parameter would be lost to rounding.


class Likelihood:
    """`positions` says where each group's parameters stand in a fit's θ. By default there is one group, with all.

    Attributes:
        sizes: the number of terms of each fit.
        feasible: whether each fit can be evaluated at all.
        curvature: a Bₙ to report in place of its own, if the plan has no second derivatives.
        lost: whether a step has taken each fit where a density is NaN.
    """

    def __init__(self, plan: Joined, space: Space, positions: Int[Host, "groups params"] | None = None) -> None:
        self.plan = plan
        self.space = space
        self._positions = np.arange(len(space.free))[None] if positions is None else positions
        self.groups = len(self._positions)
        self.sizes = self.total(plan.task.batch.sizes)
        self.feasible = self.total(~plan.feasible) == 0
        self.curvature: Host | None = None
        self.lost = no_rows(self.sizes)

    def of_groups(self, theta: Theta) -> Theta:
        return theta[:, self._positions].reshape(-1, self._positions.shape[1])

    def total(self, of_groups: Host) -> Host:
        """Numbers, vectors or matrices of the groups, added into those of their fits."""
        fits = len(of_groups) // self.groups
        if of_groups.ndim == 1:
            return of_groups.reshape(fits, -1).sum(axis=1)

        shape: tuple[int, ...] = (fits, len(self.space.free))
        flat = np.arange(fits).repeat(self.groups)[:, None] * shape[1] + np.tile(self._positions, (fits, 1))
        if of_groups.ndim == 3:
            slots = np.tile(self.space.pattern.slots(self._positions), (fits, 1, 1))
            shape += (self.space.pattern.width,)
            flat = (flat[:, :, None] * shape[2] + slots)[slots >= 0]
            of_groups = of_groups[slots >= 0]
        return np.bincount(flat.ravel(), of_groups.ravel(), math.prod(shape)).reshape(shape)

    def staleness(self, theta: Theta, active: Mask) -> Host:
        """Where a density was lost the optimiser would creep along that edge, so the round ends."""
        each = self.plan.staleness(self.of_groups(theta), active.repeat(self.groups))
        return np.maximum(each.reshape(len(theta), -1).max(axis=1), LAST_STEPS * self.lost)

    def evaluate(self, theta: Theta, active: Mask, full: Mask, earlier: Evaluation | None) -> Evaluation:
        starts = self.plan.task.batch.starts
        terms = self.plan.evaluate(self.of_groups(theta), active.repeat(self.groups), scores=True)
        value, gradient = (np.add.reduceat(part.T, starts) for part in (terms.value, terms.score))
        sums = value, gradient, outer_sums(terms.score, starts), terms.covariance[:, 0, 0], terms.covariance[:, 1:, 1:]
        value, gradient, outer, variance, noise, bias = map(self.total, (*sums, terms.bias))
        value = np.where(active, value, np.nan)
        self.lost |= active & np.isnan(value) & (not self.plan.obstacles)
        curvature = self._curvature(theta, full, earlier) if (full := active & full).any() else np.nan * outer
        return Evaluation(theta, full, value, gradient, outer, curvature, variance, noise, bias)

    def _curvature(self, theta: Theta, active: Mask, earlier: Evaluation | None) -> Host:
        if self.curvature is not None:
            return self.curvature
        at = self.of_groups(theta)
        wanted = active.repeat(self.groups)
        if self.plan.task.autodiff:
            plan = dataclasses.replace(self.plan, pilot=np.where(wanted[:, None], at, self.plan.pilot))
            pure = jax.device_put(plan.pure(Purpose.CLIMB, plan.task.batch.owner))
            score = jax.grad(lambda columns: pure(columns.T, len(at))[0].sum())
            rows = -np.asarray(jax.jit(lambda columns: forward_scores(score, columns)[1])(at.T)).T
        else:
            free = np.flatnonzero(self.space.free[self._positions].any(axis=0))
            rows = np.zeros((*at.shape, at.shape[1]))
            steps = self.of_groups(self._differences(theta, earlier))
            moved = [at + steps * (np.arange(at.shape[1]) == j) for j in free]
            gradient, *others = overlapped(functools.partial(self._gradients, wanted), [at, *moved])
            for j, other in zip(free, others, strict=True):
                rows[:, j] = (gradient - other) / steps[:, j, None]
        return np.where(self.space.pattern.pairs(self.space.free), self.total((rows + rows.mT) / 2), 0.0)

    def _gradients(self, wanted: Mask, theta: Theta) -> Host:
        """Of each group."""
        scores = self.plan.for_curvature.evaluate(theta, wanted, scores=True, keep=False).score
        return np.add.reduceat(scores.T, self.plan.task.batch.starts)

    def _differences(self, theta: Theta, earlier: Evaluation | None) -> Host:
        """The step in each parameter. It stays inside the parameter space."""
        space = self.space
        z = space.to_z(theta)
        slope = space.from_z(z)[1]
        wide = np.where(space.logarithmic, _LONGEST_LOG, _LONGEST_PLAIN * np.maximum(np.abs(z), 1.0))
        step = np.nan if earlier is None else _DIFFERENCE / (np.sqrt(space.pattern.diagonals(earlier.outer)) * slope)
        step = np.where(np.isfinite(step) & (step > 0), step, wide / 100)
        step = np.maximum(np.where(space.logarithmic, np.minimum(step, wide), step) * slope, _SHORTEST * np.abs(theta))
        longer = np.clip(np.sqrt(self.plan.largest("rounding")) / _DIFFERENCE, 1, 2000)  # The same balance.
        return (theta + step * longer) - theta

    def meat(self, last: Evaluation) -> Host:
        """Σ score scoreᵀ over independent units: the transitions of one series, or the series of a panel."""
        batch = self.plan.task.batch
        panels = np.array([len(member.names) > 1 for member in batch.members])
        if not (wanted := (self.total(panels) > 0) & last.finite).any():
            return last.outer
        score = self.plan.evaluate(self.of_groups(last.theta), wanted.repeat(self.groups), scores=True).score
        begins = run_begins(np.concatenate([member.series_of_terms for member in batch.members]))
        begins[batch.starts] = True
        units = np.flatnonzero(begins | ~panels[batch.owner])
        meat = outer_sums(np.add.reduceat(score, units, axis=1), np.searchsorted(units, batch.starts))
        return np.where(wanted[:, None, None], self.total(meat), last.outer)
