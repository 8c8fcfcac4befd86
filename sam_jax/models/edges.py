"""The parameters that switch a model's noise off on an edge of their space, as σ = 0 does."""

import functools
import math

import numpy as np

from sam_jax.models.base import named_params
from sam_jax.models.catalogue import CATALOGUE
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.quadrature import REAL, point_inside
from sam_jax.runtime.compile import MOST_KERNELS

_SHARES = np.array([0.55, 0.7, 0.9])  # Where states, inputs and parameters are probed. They are no special values.
_FAR = 1e6  # A parameter is moved towards its edge by this factor.
_BOUNDED = 1e3  # The drift has a limit there if it grows by less than this.


@functools.lru_cache(MOST_KERNELS)
def noise_powers(model: ScalarModel) -> dict[str, float]:
    """Each parameter to a power of which σ is proportional, with that power, if the drift has a limit as σ → 0."""
    names = model.param_names
    v = point_inside(model.state_space, _SHARES)
    theta = np.array(
        [point_inside(edge, 0.6 + 0.3 * j / len(names)) for j, edge in enumerate(model.param_bounds.values())]
    )
    inputs = [point_inside(REAL, _SHARES)] * len(model.inputs)

    def ratios(function: str, factors: np.ndarray) -> np.ndarray:
        """With each parameter in turn multiplied by its factor."""
        thetas = theta * np.where(np.eye(len(names) + 1, len(names), -1), factors, 1.0)
        p = named_params(model, [*thetas.T[..., None], *inputs])
        values = np.broadcast_to(getattr(model, function)(np.tile(v, (len(thetas), 1)), p), (len(thetas), len(v)))
        return np.abs(values[1:]) / np.maximum(np.abs(values[0]), 1e-30)

    with np.errstate(all="ignore"):
        powers = np.log2(ratios("diffusion", np.full(len(names), 2.0)))
        power = powers[:, 0].round(4)
        further = (
            np.log2(ratios("diffusion", np.full(len(names), 0.25))) / -2
        )  # exp(s) passes for a power at one factor.
        steady = (np.ptp(np.hstack([powers, further]), axis=1) < 1e-4) & (power != 0)
        if steady.any() and type(model.unbounded) not in CATALOGUE.values():
            steady &= (ratios("drift", _FAR ** -np.sign(power)) < _BOUNDED).all(axis=1)
    return {
        name: float(power[j])
        for j, (name, (low, high)) in enumerate(model.param_bounds.items())
        if steady[j] and (low <= 0 < high if power[j] > 0 else high == math.inf)
    }
