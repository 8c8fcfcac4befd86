"""The models whose transitions and bridges can be drawn directly: Gaussian ones and CIR, after a change of scale."""

from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host, Params
from sam_jax.errors import ModelError
from sam_jax.models.base import Model
from sam_jax.models.solvable import solvable
from sam_jax.numerics.bessel import draw_bridges

_LONGEST_BRIDGE = 600
"""The κt past which the change of time, e^(κt), overflows."""


def _decayed(kappa: Host | float, t: Host | float) -> Host:
    """∫₀ᵗ e^(−κs) ds."""
    from scipy.special import exprel

    return exprel(-kappa * t) * t


class Gaussian(NamedTuple):
    """dY = (pull − κY) dt + σ dB."""

    pull: Host | float
    kappa: Host | float
    sigma: Host | float

    def step(self, rng: np.random.Generator, y: Host, t: Host) -> Host:
        mean = y * np.exp(-self.kappa * t) + self.pull * _decayed(self.kappa, t)
        return rng.normal(mean, self.sigma * np.sqrt(_decayed(2 * self.kappa, t)))

    def bridge(self, rng: np.random.Generator, y: Host, end: Host, steps: Host) -> Host:
        """A free path, less its regression on how far it misses the end."""
        *path, last = [y := self.step(rng, y, step) for step in steps]
        times = np.cumsum(steps)
        covariances = np.exp(self.kappa * (times - times[-1])) * _decayed(2 * self.kappa, times)
        return path + np.outer(covariances[:-1] / covariances[-1], end - last)


class SquareRoot(NamedTuple):
    """dY = (pull − κY) dt + σ√Y dB: a squared Bessel process, shrunk and on another clock."""

    pull: Host | float
    kappa: Host | float
    sigma: Host | float

    def step(self, rng: np.random.Generator, y: Host, t: Host) -> Host:
        unit = self.sigma**2 * _decayed(self.kappa, t) / 4
        return unit * rng.noncentral_chisquare(4 * self.pull / self.sigma**2, y * np.exp(-self.kappa * t) / unit)

    def bridge(self, rng: np.random.Generator, y: Host, end: Host, steps: Host) -> Host:
        if self.kappa * steps.sum() > _LONGEST_BRIDGE:
            raise ModelError("A bridge this long has forgotten its ends (κt > 600). Use simulate, or shorten it.")
        growth = np.exp(self.kappa * (np.append(0.0, np.cumsum(steps)) - steps.sum() / 2))
        clock = self.sigma**2 / 4 * growth[1:] * _decayed(self.kappa, steps)
        nu: Any = 2 * self.pull / self.sigma**2 - 1
        return draw_bridges(rng, nu, y[0] * growth[0], end[0] * growth[-1], clock, len(y)) / growth[1:-1, None]


def direct_paths(rng: np.random.Generator, model: Model, p: Params, v0: Host, steps: Host) -> Host:
    """The values of a solvable model after each row of `steps`. The parameters broadcast against those."""
    square_root, scale, *coefficients = solvable(model, p)
    pull, kappa, sigma = (np.broadcast_to(part, steps.shape) for part in coefficients)
    if square_root and not (pull > 0).all():
        raise ModelError(
            f"With these inputs the drift of {model.name} points out of its state space at the boundary. Keep the "
            "formulas of its parameters inside their intervals, with a form such as exp(...)."
        )
    path = np.empty(steps.shape)
    y = scale.forward(np, v0)
    for j, step in enumerate(steps):
        path[j] = y = (SquareRoot if square_root else Gaussian)(pull[j], kappa[j], np.abs(sigma[j])).step(rng, y, step)
    return scale.back(np, path)


def direct_bridges(rng: np.random.Generator, model: Model, p: Params, v: Host, w: Host, steps: Host) -> Host:
    """The values of a solvable model after each of `steps` but the last."""
    square_root, scale, *coefficients = solvable(model, p)
    process = (SquareRoot if square_root else Gaussian)(*coefficients)
    return scale.back(np, process.bridge(rng, scale.forward(np, v), scale.forward(np, w), steps))
