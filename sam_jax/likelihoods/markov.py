"""The log-likelihood of a diffusion that is observed without error: ℓ(θ) = Σᵢ log p_{tᵢ}(vᵢ, wᵢ; θ).

Scores come from the engine's autodiff, and Bₙ from their differences. That needs no second kernel, which would take
longer to compile than everything else together.
"""

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.engines.base import Densities, Maximum, Plan
from sam_jax.engines.quality import Quality
from sam_jax.errors import ModelError
from sam_jax.likelihoods.base import NextRound, Solution, objects
from sam_jax.models.base import lane_params
from sam_jax.models.checks import check_coefficients
from sam_jax.optimize.evaluation import Evaluation, select
from sam_jax.optimize.newton import Optimum, Status, Stopping
from sam_jax.optimize.space import Space

_DIFFERENCE = 1e-5
"""The step of the differences, in standard errors. It balances their truncation against the scores' rounding."""

_LONGEST_LOG, _LONGEST_PLAIN = 1e-4, 1e-6
"""Where a parameter is hardly identified: the longest step in its logarithm, or as a share of its size."""

_SHORTEST = 1e-13
"""A step under this share of a parameter would be lost to rounding."""


class MarkovLikelihood:
    """ℓ under one plan. `curvature` is a Bₙ to report if the plan has no second derivatives.

    It remembers each transition's score and errors from the last full evaluation, so that concluding costs none.
    """

    def __init__(self, plan: Plan, space: Space, curvature: Host | None = None) -> None:
        self._plan, self._batch, self.space = plan, plan.task.batch, space
        self._curvature = None if plan.smooth else curvature
        self.sizes, count, size = self._batch.sizes, len(self._batch.owner), len(space.free)
        self._refusals = [plan.refusal(k) for k in range(len(self._batch))]
        self.feasible = np.array([refusal is None for refusal in self._refusals])
        self._score, self._influence = np.zeros((2, size, count))
        self._quality = Quality(*np.zeros((3, count)))
        self._detailed_at = np.full((len(self._batch), size), np.nan)
        self._first_value = np.full(len(self._batch), np.nan)

    def stopping(self, usual: Stopping) -> Stopping:
        return self._plan.stopping(usual)

    def evaluate(self, theta: Theta, active: Mask, full: Mask, earlier: Evaluation | None) -> Evaluation:
        found = Evaluation.blank(theta)
        if (plain := active & ~full).any():
            found = select(plain, self._evaluate(theta, plain, None), found)
        if (detailed := active & full).any():
            found = select(detailed, self._evaluate(theta, detailed, self._differences(theta, earlier)), found)
        self._first_value = np.where(np.isnan(self._first_value), found.value, self._first_value)
        return found

    def conclude(self, optimum: Optimum) -> tuple[Solution, NextRound | None]:
        found, problems = optimum.evaluation, range(len(self._batch))
        stale = self.feasible & ~(found.full & (self._detailed_at == found.theta).all(axis=1))
        stale &= self._plan.needs_errors | (optimum.status != Status.MOVED)
        found = select(stale, self.evaluate(found.theta, stale, stale, found), found)
        gain = found.value - self._first_value
        review = self._plan.review(
            Maximum(optimum._replace(evaluation=found), self.space, gain, self._quality, self._influence)
        )

        caveats, draws = objects([] for _ in problems), self._plan.draws
        for k, sentence in review.caveats:
            caveats[k].append(sentence)
        solution = Solution(
            Optimum(found, np.where(review.unplaced, Status.NOISY, optimum.status), optimum.steps),
            self._meat(found),
            self._plan.total_draws() / self.sizes,
            np.broadcast_to(review.numerical_error, len(problems)),
            np.broadcast_to(review.failed, len(problems)),
            objects(self._plan.engines(k) for k in problems),
            objects(draws[self._batch.rows(k)] for k in problems),
            caveats,
            objects(
                self._why_undefined(k, found.theta[k], caveats[k]) if optimum.status[k] == Status.UNDEFINED else None
                for k in problems
            ),
        )
        if review.refinement is None:
            return solution, None
        again, start, plan = review.refinement
        curvature = None if self._curvature is None else self._curvature[again]
        return solution, NextRound(again, start, MarkovLikelihood(plan, self.space.only(again), curvature))

    def _why_undefined(self, k: int, theta: Float[Host, " params"], caveats: list[str]) -> ModelError:
        model = self._plan.task.model
        try:
            check_coefficients(model, lane_params(model, theta), self._batch.members[k].values)
        except ModelError as error:
            return error
        remedy = " ".join(caveats or ["Pass another start."])
        return self._refusals[k] or ModelError(f"The likelihood is not positive and finite at the start. {remedy}")

    def _meat(self, found: Evaluation) -> Host:
        meat = found.outer.copy()
        for k, member in enumerate(self._batch.members):
            if len(member.names) > 1:
                series, scores = member.series[member.ends], self._score[:, self._batch.rows(k)]
                sums = np.stack([np.bincount(series, score, len(member.names)) for score in scores])
                (sums,) = self._plan.task.devices.add(sums)
                meat[k] = sums @ sums.T
        return meat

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
        (m, p), full = theta.shape, differences is not None
        free = np.flatnonzero(self.space.free & (full and self._curvature is None))
        steps = np.zeros((m, p)) if differences is None else differences
        thetas = np.stack([theta, *(np.where(np.arange(p) == j, theta + steps, theta) for j in free)])
        value, gradients, outer, *errors = self._sums(thetas, active, full)
        found = Evaluation.blank(theta)._replace(value=value, gradient=gradients[:, 0], outer=outer)
        if not full:
            return found
        self._detailed_at[active] = theta[active]
        rows = np.zeros((m, p, p))
        with np.errstate(all="ignore"):
            rows[:, free] = (gradients[:, :1] - gradients[:, 1:]) / steps[:, free, None]
            own = (rows + rows.transpose(0, 2, 1)) / 2 * np.outer(self.space.free, self.space.free)
        curvature = own if self._curvature is None else self._curvature
        return found._replace(full=active, curvature=curvature, variance=errors[0], noise=errors[1], bias=errors[2])

    def _sums(self, thetas: Float[Host, "thetas problems params"], active: Mask, full: bool) -> list[Host]:
        """For each problem: ℓ, its gradient at each θ, Σ score scoreᵀ, and the three Monte Carlo errors."""
        count, m, p = thetas.shape
        # Sums have the problems last, like the transitions that they come from.
        sums = [np.zeros((*shape, m)) for shape in ((), (count, p), (p, p), (), (p, p), (p,))]
        for part in self._plan.densities(thetas, active, full):
            owner, score = self._batch.owner[part.rows], part.score[0]
            with np.errstate(all="ignore"):
                terms = [part.value, part.score, score * score[:, None], *(self._remember(part) if full else ())]
                starts = np.flatnonzero(np.diff(owner, prepend=-1))
                for total, term in zip(sums, terms, strict=False):
                    total[..., owner[starts]] += np.add.reduceat(term, starts, axis=-1)
        return [np.moveaxis(total, -1, 0) for total in self._plan.task.devices.add(*sums)]

    def _remember(self, part: Densities) -> list[Host]:
        self._score[:, part.rows] = part.score[0]
        if part.errors is None:
            return []
        quality, noise, bias = part.errors
        self._influence[:, part.rows] = np.einsum("jjn->jn", noise)
        for field, values in zip(self._quality, quality, strict=True):
            field[part.rows] = values
        return [quality.variance, noise, bias]
