"""From the weights of single draws to each transition's log density, its score and their errors.

    log p̂ = log meanⱼ Lⱼ,      score = Σⱼ ∇Lⱼ / Σⱼ Lⱼ

Their variances and biases are the terms of Theorems 3 and 4 of Beskos, Papaspiliopoulos and Roberts (2009).
"""

import numpy as np

from sam_jax._types import Host
from sam_jax.engines.montecarlo.blocks import WeightTable
from sam_jax.engines.quality import Quality


class Averages:
    """The means over each transition's draws, at several θ. The errors are those at the first θ.

    A mean that is not positive has the log NaN: it is never floored.
    """

    def __init__(self, weights: WeightTable) -> None:
        _, self._counts, table = weights
        self._starts = np.cumsum(self._counts) - self._counts
        self._even = int(self._counts[0]) if np.all(self._counts == self._counts[0]) else 0
        with np.errstate(all="ignore"):
            top = self._reduce(np.maximum, table[:, 0])
            self._scaled = table[:, 1:] * np.exp(table[:, 0] - self._spread(top))[:, None]
            self._sums = self._reduce(np.add, self._scaled)
            self.log_density: Host = top + np.log(self._sums[:, 0] / self._counts)
            self.score: Host = self._sums[:, 1:] / self._sums[:, :1]

    def _reduce(self, operation: np.ufunc, lanes: Host) -> Host:
        if self._even == 2:  # The commonest case, and four times faster than reduceat.
            return operation(lanes[..., 0::2], lanes[..., 1::2])
        return operation.reduceat(lanes, self._starts, axis=-1)

    def _spread(self, per_transition: Host) -> Host:
        return np.repeat(per_transition, self._even or self._counts, axis=-1)

    def _deviations(self) -> tuple[Host, Host]:
        """Each draw's share of the error of the log density, and of the score."""
        shares = self._scaled[0] / self._spread(self._sums[0, 0])
        bessel = self._spread(np.sqrt(self._counts / np.where(self._counts > 1, self._counts - 1, np.nan)))
        value = shares[0] - self._spread(1 / self._counts)
        return value * bessel, (shares[1:] - self._spread(self.score[0]) * shares[0]) * bessel

    def quality(self) -> Quality:
        with np.errstate(all="ignore"):
            size = np.abs(self._scaled[0, 0])
            mass = self._reduce(np.add, size)
            variance = self._reduce(np.add, self._deviations()[0] ** 2)
            return Quality(variance, (1 - self._sums[0, 0] / mass) / 2, self._reduce(np.maximum, size) / mass)

    def score_errors(self) -> tuple[Host, Host]:
        """Each transition's term of Aₙ/N (Theorem 3), and of the bias ψ/N of the score (Assumption 1)."""
        with np.errstate(all="ignore"):
            value, score = self._deviations()
            covariance = np.stack([self._reduce(np.add, score * row) for row in score])
            return covariance, -self._reduce(np.add, score * value)
