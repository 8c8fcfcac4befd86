"""Finding where several noisy, mostly increasing functions reach a target, if they ever do."""

import numpy as np

from sam_jax._types import Host
from sam_jax.numerics.indexing import all_rows, no_rows

_TOLERANCE = 3e-4  # The miss that is accepted beyond twice the noise.
_NARROWEST = 1e-4  # A search also ends when its bracket is this share of the root: four digits.


class RootSearch:
    """The secant method inside a bracket, for functions of r ≥ 0 that start as f(r) = r.

    The caller evaluates those that are still `searching` at `r`, and passes the values to `update`.
    A function that is still below the target at its `limit` is `is_open`. No step outwards is
    longer than `stride`.
    """

    def __init__(self, target: float, limit: Host, stride: Host) -> None:
        self._target = target
        self._limit = limit
        self._stride = stride
        self.r = np.minimum(np.minimum(target, limit), stride)
        self.searching = all_rows(limit)
        self.is_open = no_rows(limit)
        self._below, self._last_r, self._last_value = np.zeros((3, len(limit)))
        self._above = np.full(len(limit), np.inf)

    def update(self, k: Host, value: Host, error: Host) -> None:
        """Take the values of the functions `k` at their `r`, with their standard errors."""
        r = self.r[k]
        miss = self._target - value
        below = self._below[k] = np.where(miss > 0, r, self._below[k])
        above = self._above[k] = np.where(miss > 0, self._above[k], r)

        secant = r + miss * (r - self._last_r[k]) / (value - self._last_value[k])
        within = np.where((secant > below) & (secant < above), secant, (below + above) / 2)
        beyond = np.fmin(np.minimum(np.where(secant > r, secant, np.inf), 3 * r), r + self._stride[k])
        # The last two values may differ by little more than their noise, so the last step takes the slope from 0.
        last = np.clip(r * self._target / value, below, above)
        met = np.abs(miss) < _TOLERANCE + 2 * error
        self.is_open[k] = (miss > 0) & (r >= self._limit[k])
        self.searching[k] = ~met & ~self.is_open[k] & (above - below > _NARROWEST * below)
        following = np.where(met, last, np.where(np.isfinite(above), within, beyond))
        self._last_r[k] = r
        self._last_value[k] = value
        self.r[k] = np.minimum(following, self._limit[k])
