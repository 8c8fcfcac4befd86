"""Approximate bridges of any scalar model, from Strang's splitting of the path measure on a lattice.

    exp{h(½∂² − Φ)} ≈ exp(−hΦ/2) exp(h∂²/2) exp(−hΦ/2)

The steps are halved until the mean and the spread of the bridge stop changing. The error is of
second order in the step. Paths stay off the boundary.
"""

import functools
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sam_jax._types import Array, Host, Params
from sam_jax.errors import ModelError
from sam_jax.models.boundaries import SIDES
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.indexing import by_shares, flagged
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel

_PER_SD = 3
"""Lattice points in one standard deviation of a step."""

_OFFSETS = np.arange(-9 * _PER_SD, 9 * _PER_SD + 1)
_KERNEL = np.exp(-((_OFFSETS / _PER_SD) ** 2) / 2)

_MAX_CELLS = 5e7  # With more cells a lattice would take gigabytes, and the bridge is refused.


@kernel(static=1)
def _states(model: ScalarModel, p: Params, v: Array, u: Array) -> tuple[Array, Array]:
    state = model.flow(v, p)(u)
    return state, model.phi(state, p)


class _Lattice:
    def __init__(self, model: ScalarModel, p: Params, v: float, w: float, t: float, steps: int) -> None:
        self.steps = steps
        self.h = t / steps
        self.spacing = np.sqrt(self.h) / _PER_SD
        self.d = float(model.distance(np.array(v), np.array(w), p, 64))
        self.boundaries = np.multiply(SIDES, model.distance_to_end(np.array(v), np.array(SIDES, float), p))
        # A long bridge spends its time in the wells of Φ, which a Brownian bridge alone might not reach.
        reach = 6 * np.sqrt(t) + abs(self.d)
        low, high = np.clip([min(0, self.d) - reach, max(0, self.d) + reach], *self.boundaries)
        if max((high - low) / self.spacing, steps / 5) * steps > _MAX_CELLS:
            raise ModelError(
                "The bridge could not be resolved to this tolerance: it is very long, its ends are very far apart, "
                "or it hugs a boundary. Raise tol, or shorten it."
            )
        self.u = np.arange(low + self.spacing / 2, high, self.spacing)
        self.states = functools.partial(in_blocks, functools.partial(_states, model, p, np.array(v)))
        phi = np.fmin(self.states(self.u)[1], np.inf)
        self._survival = np.exp(-(phi - phi.min()) * self.h)
        self.ahead = self._messages(self.d)[::-1]

    def _first_step(self, end: float) -> Host:
        near = np.exp(-((self.u - end) ** 2) / (2 * self.h))
        return near * np.prod([-np.expm1(-2 * (self.u - a) * (end - a) / self.h) for a in self.boundaries], axis=0)

    def _messages(self, end: float) -> Host:
        """Row k: the mass of the paths from `end` that are at each point after k + 1 steps."""
        from scipy.ndimage import convolve1d

        rows = np.empty((self.steps - 1, len(self.u)))
        mass = self._first_step(end)
        for k in range(len(rows)):
            mass = mass * self._survival
            rows[k] = mass / max(mass.max(), 1e-300)
            mass = convolve1d(rows[k], _KERNEL, mode="constant")
        return rows

    def moments(self) -> Host:
        """The mean and the standard deviation at seven even times."""
        at = np.arange(1, 8) * self.steps // 8 - 1
        law = np.nan_to_num(self._messages(0.0)[at] / self._survival) * self.ahead[at]
        law /= law.sum(axis=1, keepdims=True)
        mean = law @ self.u
        return np.stack([mean, np.sqrt((law * (self.u - mean[:, None]) ** 2).sum(axis=1))])

    def sample(self, rng: np.random.Generator, times: Host, paths: int) -> Host:
        """u at `times`. Between two steps, the path is a Brownian bridge."""
        values = np.empty((len(times), paths))
        first = self._first_step(0.0) * self.ahead[0]
        index = by_shares(first / first.sum(), rng.random(paths))
        before = np.zeros(paths)
        cell = np.minimum(times // self.h, self.steps - 1)
        for k in range(self.steps):
            if 0 < k < self.steps - 1:
                index = self._next(rng, index, self.ahead[k])
            after = (
                self.u[index] + (rng.random(paths) - 0.5) * self.spacing
                if k < self.steps - 1
                else np.full(paths, self.d)
            )
            now = k * self.h
            end = (k + 1) * self.h
            for j in flagged(cell == k):
                share = np.clip((times[j] - now) / (end - now), 0, 1)
                spread = np.sqrt(share * (1 - share) * (end - now))
                values[j] = before = before + share * (after - before) + spread * rng.standard_normal(paths)
                now = times[j]
            before = after
        return 2 * np.clip(values, *self.boundaries) - values

    @staticmethod
    def _next(rng: np.random.Generator, index: Host, ahead: Host) -> Host:
        table = np.cumsum(sliding_window_view(np.pad(ahead, _OFFSETS[-1]), len(_OFFSETS)) * _KERNEL, axis=1)[index]
        return index + _OFFSETS[np.argmax(table >= rng.random((len(index), 1)) * table[:, -1:], axis=1)]


def lattice_bridges(
    rng: np.random.Generator,
    model: ScalarModel,
    p: Params,
    v: float,
    w: float,
    steps: Host,
    paths: int,
    tol: float,
) -> Host:
    """The values after each of `steps` but the last, with moments good to `tol` standard deviations."""
    count = 64
    previous: Any = np.nan
    while True:
        lattice = _Lattice(model, p, v, w, steps.sum(), count)
        moments = lattice.moments()
        # At second order, the error left is a third of the last change.
        if np.all(np.abs(moments - previous) < 3 * tol * moments[1]):
            u = lattice.sample(rng, np.cumsum(steps)[:-1], paths)
            return lattice.states(u.ravel())[0].reshape(u.shape)
        count = 2 * count
        previous = moments
