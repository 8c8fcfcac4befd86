"""The parameters that switch a model's noise off on an edge of their space, as σ = 0 does."""

import math
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.models.base import named_params
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.scales import point_inside
from sam_jax.numerics.tolerances import FLAT, VAST
from sam_jax.runtime.compile import remembered

_SHARES = np.array([0.55, 0.7, 0.9])  # Where states, inputs and parameters are probed. They are no special values.


@remembered
def noise_powers(model: ScalarModel) -> dict[str, float]:
    """Each parameter to a power of which σ is proportional, with that power, if the drift has a limit as σ → 0."""
    v = point_inside(model.state_space, _SHARES)
    sizes = np.linspace(0.6, 0.9, len(model.param_bounds))
    theta = [*map(point_inside, model.param_bounds.values(), sizes)]
    p = named_params(model, theta + [_SHARES] * len(model.inputs))

    def log_ratios(function: Any, name: str, factor: float) -> Host:
        """How a coefficient changes with this parameter multiplied by the factor."""
        before, after = (np.abs(function(v, {**p, name: p[name] * one})) + 1e-30 for one in (1, factor))
        return np.log(after / before)

    found = {}
    for name, (low, high) in model.param_bounds.items():
        powers = np.array([log_ratios(model.diffusion, name, factor) / np.log(factor) for factor in (2.0, 0.25)])
        power = float(powers.mean().round(4))
        has_edge = low <= 0 < high if power > 0 else high == math.inf
        is_factor = power and has_edge and np.ptp(powers) < FLAT
        # The drift has a limit if it grows by far less than the parameter moves.
        if is_factor and (log_ratios(model.drift, name, VAST ** -np.sign(power)) < np.log(VAST) / 2).all():
            found[name] = power
    return found
