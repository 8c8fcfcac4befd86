"""ℓ and its score for a batch of (series, θ) pairs, as the sum of a plan's log densities.

For a diffusion that is observed exactly they are those of its transitions. For a hidden one they are those of each
observation given the earlier ones.

Scores come from autodiff. Bₙ comes from their differences unless the task asks for the autodiff Hessian,
whose kernel takes longer to compile than everything else together.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.densities.base import RoundEnd, Terms
from sam_jax.densities.montecarlo.quality import Quality
from sam_jax.errors import ModelError
from sam_jax.likelihoods.base import NextRound, Solution, objects
from sam_jax.likelihoods.plan import Plan
from sam_jax.likelihoods.sums import Sums, Totals, density_shapes, unpacked
from sam_jax.models.base import named_params, with_first_inputs
from sam_jax.models.checks import check_coefficients
from sam_jax.optimize.evaluation import Evaluation, select
from sam_jax.optimize.newton import Optimum, Status, Stopping
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty

_DIFFERENCE = 1e-5
"""The step of the differences, in standard errors. It balances their truncation against the scores' rounding."""

_LONGEST_LOG = 1e-4  # The longest step of a difference in the logarithm of a parameter that is hardly identified.
_LONGEST_PLAIN = 1e-6  # The same for a parameter that may be any real number, as a share of its size.

_SHORTEST = 1e-13
"""A step under this share of a parameter would be lost to rounding."""


class SummedLikelihood:
    """ℓ under one plan. `curvature` is a Bₙ to report if the plan has no second derivatives.

    Each transition's score and errors from its last full evaluation stay on the device, and are fetched to conclude.
    """

    def __init__(self, plan: Plan, space: Space, curvature: Host | None = None) -> None:
        self._plan, self._batch, self.space = plan, plan.task.batch, space
        self.smooth, self._curvature = plan.smooth, None if plan.smooth else curvature
        self.sizes, size = self._batch.sizes, len(space.free)
        self.feasible = ~np.isin(np.arange(len(self._batch)), [*plan.refusals])
        self._details: list[tuple[Mask, list[Terms]]] = []
        self._detailed_at = np.full((len(self._batch), size), np.nan)
        self._first_value = np.full(len(self._batch), np.nan)

    def stopping(self, usual: Stopping) -> Stopping:
        return self._plan.stopping(usual)

    def evaluate(self, theta: Theta, active: Mask, full: Mask, earlier: Evaluation | None) -> Evaluation:
        evaluation = Evaluation.blank(theta)
        if (plain := active & ~full).any():
            evaluation = select(plain, self._evaluate(theta, plain, None), evaluation)
        if (detailed := active & full).any():
            evaluation = select(
                detailed, self._evaluate(theta, detailed, self._differences(theta, earlier)), evaluation
            )
        self._first_value = np.where(np.isnan(self._first_value), evaluation.value, self._first_value)
        self._plan.note_lost(active & np.isnan(evaluation.value))
        return evaluation

    def conclude(self, optimum: Optimum, joint: Uncertainty | None = None) -> tuple[Solution, NextRound]:
        """`joint` holds the errors, where the problems are the groups of a fit."""
        last, problems = optimum.evaluation, range(len(self._batch))
        stale = self.feasible & ~(last.full & (self._detailed_at == last.theta).all(axis=1))
        stale &= (self._plan.needs_errors | (optimum.status != Status.MOVED)) & (joint is None)
        last = select(stale, self.evaluate(last.theta, stale, stale, last), last)
        gain = last.value - self._first_value
        size = last.theta.shape[1]
        quality = self._fetched(3, lambda part: part.errors and part.errors.quality)
        influence = self._fetched(
            size, lambda part: part.errors and np.einsum("jjn->jn", np.asarray(part.errors.noise))
        )
        if self._plan.is_random and self._plan.task.draws is None:
            last = last._replace(noise=last.noise * self._upper_factor(influence)[:, None, None])
        verdict = self._plan.review(
            RoundEnd(optimum._replace(evaluation=last), self.space, gain, Quality(*quality), influence, joint)
        )

        caveats, draws = objects([] for _ in problems), self._plan.draws
        for k, sentence in verdict.caveats:
            caveats[k].append(sentence)
        solution = Solution(
            Optimum(last, np.where(verdict.unplaced, Status.NOISY, optimum.status), optimum.steps),
            self._meat(last),
            (self._plan.task.total(draws) if self._plan.is_random else 0.0) / self.sizes,
            verdict.numerical_error,
            verdict.failed,
            objects(self._plan.names()),
            objects(draws[self._batch.rows(k)] for k in problems),
            caveats,
            objects(
                self._why_undefined(k, last.theta[k], caveats[k]) if optimum.status[k] == Status.UNDEFINED else None
                for k in problems
            ),
        )

        def following(chosen: Mask) -> SummedLikelihood:
            curvature = None if self._curvature is None else self._curvature[chosen]
            return SummedLikelihood(self._plan.following(verdict, chosen), self.space.only(chosen), curvature)

        return solution, NextRound(verdict.again, verdict.start, following)

    def _upper_factor(self, influence: Float[Host, "params transitions"]) -> Host:
        """What raises an estimate of Aₙ by its own standard error. Rounds end when it is low, which would bias it."""
        total = self._plan.task.total
        with np.errstate(invalid="ignore"):  # A parameter with no Monte Carlo error has no shares.
            shares = np.nan_to_num([one / total(one)[self._batch.owner] for one in influence])
        relative_variances = [total(2 * share**2 / (self._plan.draws + 1)) for share in shares]
        return 1 + np.sqrt(np.max(relative_variances, axis=0))

    def _why_undefined(self, k: int, theta: Float[Host, " params"], caveats: list[str]) -> ModelError:
        model, seen = self._plan.task.model, self._batch.members[k]
        try:
            check_coefficients(
                model, named_params(model, with_first_inputs(model, theta, seen)), model._known_states(seen)
            )
        except ModelError as error:
            return error
        remedy = " ".join(caveats or ["Pass another start."])
        return self._plan.refusals.get(k) or ModelError(
            f"The likelihood is not positive and finite at the start. {remedy}"
        )

    def _meat(self, evaluation: Evaluation) -> Host:
        meat, panels = (
            evaluation.outer.copy(),
            [k for k, member in enumerate(self._batch.members) if len(member.names) > 1],
        )
        scores = self._fetched(meat.shape[1] * bool(panels), lambda part: part.score if panels else None)
        for k in panels:
            member, of_member = self._batch.members[k], scores[:, self._batch.rows(k)]
            series = np.unique(member.series[member.ends], return_inverse=True)[1]
            sums = np.stack([np.bincount(series, score) for score in of_member])
            (sums,) = self._plan.task.devices.add(sums)
            meat[k] = sums @ sums.T
        return meat

    def _fetched(self, rows: int, field: Callable[[Terms], Any]) -> Float[Host, "rows transitions"]:
        """Something of each transition at its last full evaluation. It is 0 where there is none."""
        table = np.zeros((rows, len(self._batch.owner)))
        for current, parts in self._details:
            for part in parts:
                if (values := field(part)) is not None:
                    block = part.block
                    items = np.flatnonzero(current[block.problems] & self._plan.task.devices.owns(block.rows))
                    table[:, block.rows[items]] = np.asarray(values).take(items, axis=1)
        return table

    def _differences(self, theta: Theta, earlier: Evaluation | None) -> Host:
        """The step in each parameter. It stays inside the parameter space."""
        space = self.space
        z = space.to_z(theta)
        slope = space.from_z(z)[1]
        with np.errstate(all="ignore"):
            wide = np.where(space.logarithmic, _LONGEST_LOG, _LONGEST_PLAIN * np.maximum(np.abs(z), 1.0))
            step = np.nan if earlier is None else _DIFFERENCE / (np.sqrt(np.einsum("mjj->mj", earlier.outer)) * slope)
            step = np.where(np.isfinite(step) & (step > 0), step, wide / 100)
            step = np.maximum(
                np.where(space.logarithmic, np.minimum(step, wide), step) * slope, _SHORTEST * np.abs(theta)
            )
            longer = np.maximum(
                np.sqrt(self._plan.rounding) / _DIFFERENCE, 1.0
            )  # The same balance, with more rounding.
            return (theta + step * np.reshape(longer, (-1, 1))) - theta

    def _evaluate(self, theta: Theta, active: Mask, differences: Host | None) -> Evaluation:
        """Only the rows of the active problems have a meaning."""
        (m, p), full, task = theta.shape, differences is not None, self._plan.task
        free = np.flatnonzero(self.space.free & (full and self._curvature is None and not task.autodiff))
        steps = np.zeros((m, p)) if differences is None else differences
        thetas = np.stack([theta, *(np.where(np.arange(p) == j, theta + steps, theta) for j in free)])
        sums, *moved = self._sums(thetas, active, full)
        evaluation = Evaluation.blank(theta)._replace(value=sums.value, gradient=sums.gradient, outer=sums.outer)
        if not full:
            return evaluation
        self._detailed_at[active] = theta[active]
        rows = np.zeros((m, p, p))
        for density in self._plan.densities if task.autodiff and self._curvature is None else ():
            rows -= density.hessians(theta, active)
        with np.errstate(all="ignore"):
            for j, other in zip(free, moved, strict=True):
                rows[:, j] = (sums.gradient - other.gradient) / steps[:, j, None]
            symmetric = np.where(np.outer(self.space.free, self.space.free), (rows + rows.transpose(0, 2, 1)) / 2, 0.0)
        curvature = symmetric if self._curvature is None else self._curvature
        return evaluation._replace(
            full=active, curvature=curvature, variance=sums.variance, noise=sums.noise, bias=sums.bias
        )

    def _sums(self, thetas: Float[Host, "thetas problems params"], active: Mask, full: bool) -> list[Sums]:
        (_, m, p), devices, kept = thetas.shape, self._plan.task.devices, []
        totals = [Totals(m, sum(map(math.prod, density_shapes(p))), devices) for _ in thetas]
        if full:
            self._details = [
                (current & ~active, parts) for current, parts in self._details if (current & ~active).any()
            ]
        for parts in (parts for density in self._plan.densities for parts in density.evaluate(thetas, active)):
            for total, part in zip(totals, parts, strict=True):
                total.add_densities(part)
            kept += [parts[0]] * full
        if full:
            self._details.append((active, kept))
        return [unpacked(total, p) for total in devices.add(*(total.fetched() for total in totals))]
