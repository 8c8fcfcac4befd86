"""The floor that stands for τ = 0.

In log τ the likelihood flattens as τ → 0, so the optimiser works above a floor far under the spread of a step. A fit
that rests on it is made again with τ held next to 0.
"""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.fitting.cheap import sigma_at
from sam_jax.models.base import with_first_inputs
from sam_jax.models.groups import Groups
from sam_jax.models.latent import NEXT_TO_ZERO, dynamics_of, noise_of
from sam_jax.optimize.space import Space

FLOOR = 0.01
"""The least τ that the optimiser tries, as a share of the spread of a step. It changes a term by 10⁻⁴."""


def taus(groups: Groups) -> Host:
    """Whether each parameter is a τ."""
    return groups.stand_for(groups.model._may_be_zero)


def _step_spread(groups: Groups, seen: Observations, theta: Host) -> float:
    """The standard deviation of a typical step at θ, on the scale of τ. That of the data bounds it."""
    model, moving = groups.model, np.flatnonzero(seen.steps > 0)
    scale, (low, high) = noise_of(model)._scale, dynamics_of(model).state_space
    assert scale is not None
    inside = seen.values[(seen.values > low) & (seen.values < high)]
    whole = float(np.std(scale.forward(np, seen.values))) or 1.0
    if not (moving.size and inside.size):
        return whole
    first, v = with_first_inputs(model, theta[groups.of_series(seen.series[moving[0]])], seen), np.median(inside)
    sigma = float(sigma_at(model, first, v)) * np.exp(scale.log_slope(np, v))
    return float(np.fmin(abs(sigma) * np.sqrt(np.median(seen.steps[moving])), whole))


def computable(groups: Groups, seen: Observations, theta: Host) -> Host:
    """θ with any τ of 0 next to it, which every filter can take."""
    zero = taus(groups) & (theta == 0)
    return np.where(zero, NEXT_TO_ZERO * _step_spread(groups, seen, theta), theta) if zero.any() else theta


def floored(groups: Groups, seen: Observations, theta: Host, space: Space) -> Host:
    """The lower limits of the box, with the floor under each free τ."""
    if not (free := taus(groups) & space.free).any():
        return space.low
    return np.where(free, np.clip(FLOOR * _step_spread(groups, seen, theta), space.low, space.high / 2), space.low)


def is_unbounded(groups: Groups, seen: Observations) -> bool:
    """Whether the likelihood grows without bound as τ → 0, because the state of an observation is a parameter."""
    return bool(groups.model._may_be_zero) and groups.model._at_first_state(seen).size > 0
