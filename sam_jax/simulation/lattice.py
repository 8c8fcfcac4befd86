"""Approximate bridges of any scalar model, from Strang's splitting of the path measure on a lattice.

    exp{h(½∂² − Φ)} ≈ exp(−hΦ/2) exp(h∂²/2) exp(−hΦ/2)

The steps are halved until the mean and the spread of the bridge stop changing. The error is of
second order in the step. Paths stay off the boundary.
"""

import functools

import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.errors import ModelError
from sam_jax.models.scalar import ScalarModel
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel

_PER_SD = 3
"""Lattice points in one standard deviation of a step."""

_OFFSETS = np.arange(-9 * _PER_SD, 9 * _PER_SD + 1)
_KERNEL = np.exp(-((_OFFSETS / _PER_SD) ** 2) / 2)

_MAX_STEPS = 16384  # With more steps a lattice would take minutes, and the bridge is refused.
_MAX_CELLS = 5e7  # With more cells it would take gigabytes.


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
        self.boundaries = np.array([-1.0, 1.0]) * np.asarray(
            model.distance_to_end(np.array(v), np.array([-1.0, 1.0]), p)
        )
        # A long bridge spends its time in the wells of Φ, which a Brownian bridge alone might not reach.
        reach = 6 * np.sqrt(t) + abs(self.d)
        low = max(min(0, self.d) - reach, self.boundaries[0])
        high = min(max(0, self.d) + reach, self.boundaries[1])
        if (high - low) / self.spacing * steps > _MAX_CELLS:
            raise _unresolved()
        self.u = np.arange(low + self.spacing / 2, high, self.spacing)
        self.states = functools.partial(in_blocks, functools.partial(_states, model, p, np.array(v)))
        phi = np.nan_to_num(self.states(self.u)[1], nan=np.inf, posinf=np.inf)
        self._survival = np.exp(-(phi - phi.min()) * self.h)
        self.ahead = self._messages(self.d)[::-1]

    def _first_step(self, end: float) -> Host:
        near = np.exp(-((self.u - end) ** 2) / (2 * self.h))
        return near * np.prod([-np.expm1(-2 * (self.u - a) * (end - a) / self.h) for a in self.boundaries], axis=0)

    def _messages(self, end: float) -> Host:
        """Row k: the mass of the paths from `end` that are at each point after k + 1 steps."""
        rows = np.empty((self.steps - 1, len(self.u)))
        mass = self._first_step(end)
        for k in range(len(rows)):
            mass = mass * self._survival
            rows[k] = mass / max(mass.max(), 1e-300)
            mass = np.convolve(rows[k], _KERNEL)[_OFFSETS[-1] : _OFFSETS[-1] + len(self.u)]
        return rows

    def moments(self) -> Host:
        """The mean and the standard deviation at seven even times."""
        at = np.arange(1, 8) * self.steps // 8 - 1
        with np.errstate(all="ignore"):
            law = np.nan_to_num(self._messages(0.0)[at] / self._survival) * self.ahead[at]
            law /= law.sum(axis=1, keepdims=True)
            mean = law @ self.u
            return np.stack([mean, np.sqrt((law * (self.u - mean[:, None]) ** 2).sum(axis=1))])

    def sample(self, rng: np.random.Generator, times: Host, paths: int) -> Host:
        """u at `times`. Between two steps, the path is a Brownian bridge."""
        values = np.empty((len(times), paths))
        first = np.cumsum(self._first_step(0.0) * self.ahead[0])
        index = np.searchsorted(first, rng.random(paths) * first[-1])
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
            for j in np.flatnonzero(cell == k):
                share = np.clip((times[j] - now) / (end - now), 0, 1)
                spread = np.sqrt(share * (1 - share) * (end - now))
                values[j] = before = before + share * (after - before) + spread * rng.standard_normal(paths)
                now = times[j]
            before = after
        low, high = self.boundaries
        return np.where(values < low, 2 * low - values, np.where(values > high, 2 * high - values, values))

    @staticmethod
    def _next(rng: np.random.Generator, index: Host, ahead: Host) -> Host:
        occupied, row = np.unique(index, return_inverse=True)
        table = np.cumsum(np.pad(ahead, _OFFSETS[-1])[occupied[:, None] + _OFFSETS + _OFFSETS[-1]] * _KERNEL, axis=1)
        table = table / table[:, -1:] + np.arange(len(occupied))[:, None]
        return index + _OFFSETS[np.searchsorted(table.ravel(), row + rng.random(len(row)), "right") % len(_OFFSETS)]


def _unresolved() -> ModelError:
    return ModelError(
        "The bridge could not be resolved to this tolerance: it is very long, its ends are very far apart, "
        "or it hugs a boundary. Raise tol, or shorten it."
    )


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
    previous = np.full((2, 7), np.nan)
    while count <= _MAX_STEPS:
        lattice = _Lattice(model, p, v, w, steps.sum(), count)
        moments = lattice.moments()
        # At second order, the error left is a third of the last change.
        if np.all(np.abs(moments - previous) < 3 * tol * moments[1]):
            u = lattice.sample(rng, np.cumsum(steps)[:-1], paths)
            return lattice.states(u.ravel())[0].reshape(u.shape)
        count = 2 * count
        previous = moments
    raise _unresolved()
