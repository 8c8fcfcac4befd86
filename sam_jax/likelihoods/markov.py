"""The Monte Carlo log-likelihood of a batch, with its derivatives and their errors, for one fixed Ξ."""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.batch import Batch
from sam_jax.engines.montecarlo.averages import Averages, Quality
from sam_jax.engines.montecarlo.blocks import Evaluator
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.optimize.space import Space


class MarkovObjective:
    """ℓₙᴺ(θ). Scores come from autodiff, and Bₙ from differences of the score over 1e-5 standard errors.

    That needs no second kernel, which would take longer to compile than everything else together.

    Args:
        curvature: a Bₙ to report in place of this objective's own, which may not exist.

    Attributes:
        score, influence, quality: for each transition that this process owns, at its last full evaluation.
            `influence` is its share of the gradient's variance, for each parameter.
        first_value: each problem's first finite value.
    """

    def __init__(self, evaluator: Evaluator, batch: Batch, space: Space, curvature: Host | None = None) -> None:
        self._evaluator, self._batch, self._space, self._curvature = evaluator, batch, space, curvature
        count, size = len(batch.owner), len(space.free)
        self.score, self.influence = np.zeros((2, size, count))
        self.quality = Quality(*np.zeros((3, count)))
        self.detailed_at = np.full((len(batch), size), np.nan)
        self.first_value = np.full(len(batch), np.nan)

    def evaluate(self, theta: Host, active: Host, full: Host, earlier: Evaluation | None) -> Evaluation:
        evaluation = Evaluation.blank(theta)
        if (plain := active & ~full).any():
            self._read(evaluation, plain, None)
        if (detailed := active & full).any():
            self._read(evaluation, detailed, self._differences(theta, earlier))
        self.first_value = np.where(np.isnan(self.first_value), evaluation.value, self.first_value)
        return evaluation

    def _differences(self, theta: Host, earlier: Evaluation | None) -> Host:
        """The step in each parameter for the differences. It stays inside the parameter space."""
        space = self._space
        z = space.to_z(theta)
        slope = space.from_z(z)[1]
        with np.errstate(all="ignore"):
            wide = np.where(space.logarithmic, 1e-4, 1e-6 * np.maximum(np.abs(z), 1.0))
            step = np.nan if earlier is None else 1e-5 / (np.sqrt(np.einsum("mjj->mj", earlier.outer)) * slope)
            step = np.where(np.isfinite(step) & (step > 0), step, wide / 100)
            step = np.maximum(np.where(space.logarithmic, np.minimum(step, wide), step) * slope, 1e-13 * np.abs(theta))
            return (theta + step) - theta

    def _read(self, evaluation: Evaluation, active: Host, differences: Host | None) -> None:
        theta, (m, p) = evaluation.theta, evaluation.theta.shape
        free = np.flatnonzero(self._space.free & (differences is not None and self._curvature is None))
        thetas = np.repeat(theta[None], 1 + len(free), axis=0)
        for k, j in enumerate(free):
            thetas[k + 1, :, j] += differences[:, j]  # type: ignore[index]

        # Sums have the problems last, like the lanes that they come from.
        sums = [np.zeros((*shape, m)) for shape in ((), (len(thetas), p), (p, p), (), (p, p), (p,))]
        for weights in self._evaluator.weights(thetas, active, scores=True):
            averages, owner = Averages(weights), self._batch.owner[weights.rows]
            score = averages.score[0]
            with np.errstate(all="ignore"):
                terms = [averages.log_density[0], averages.score, score * score[:, None]]
                if differences is not None:
                    terms += self._keep_details(averages, weights.rows)
                starts = np.flatnonzero(np.diff(owner, prepend=-1))
                for total, term in zip(sums, terms, strict=False):
                    total[..., owner[starts]] += np.add.reduceat(term, starts, axis=-1)
        value, gradients, outer, *errors = (np.moveaxis(s, -1, 0)[active] for s in self._evaluator.devices.add(*sums))

        evaluation.value[active], evaluation.gradient[active], evaluation.outer[active] = value, gradients[:, 0], outer
        if differences is None:
            return
        evaluation.full[active], self.detailed_at[active] = True, theta[active]
        evaluation.variance[active], evaluation.noise[active], evaluation.bias[active] = errors
        if self._curvature is not None:
            evaluation.curvature[active] = self._curvature[active]
            return
        rows = np.zeros((len(value), p, p))
        with np.errstate(all="ignore"):
            rows[:, free] = (gradients[:, :1] - gradients[:, 1:]) / differences[active][:, free, None]
            evaluation.curvature[active] = (rows + rows.transpose(0, 2, 1)) / 2 * np.outer(*[self._space.free] * 2)

    def _keep_details(self, averages: Averages, rows: Host) -> list[Host]:
        quality, (noise, bias) = averages.quality(), averages.score_errors()
        self.score[:, rows], self.influence[:, rows] = averages.score[0], np.einsum("jjn->jn", noise)
        for field, part in zip(self.quality, quality, strict=True):
            field[rows] = part
        return [quality.variance, noise, bias]
