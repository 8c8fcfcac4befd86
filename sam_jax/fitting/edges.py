"""Maxima on an edge of the parameter space, where the model is a simpler one: τ = 0, σ = 0, k = ∞ and sd = 0.

In the logarithm of such a parameter the likelihood flattens for ever. So the optimiser leaves it alone once its effect
is spent, and the fit is made again with it held at a value that stands for the edge, and that every filter can take.
"""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.filters.preference import wandering
from sam_jax.filters.timeline import HiddenSeries
from sam_jax.fitting.cheap import sigma_at
from sam_jax.fitting.spreads import spread_scales
from sam_jax.fitting.system_starts import edge_scales
from sam_jax.models.base import Model, by_kind, with_first_inputs
from sam_jax.models.edges import noise_powers
from sam_jax.models.first_law import V0
from sam_jax.models.groups import Groups
from sam_jax.models.latent import NEXT_TO_ZERO, TAU, require_latent
from sam_jax.models.systems.system import System, require_system

SLIGHT = 0.01
"""Noise of this share of another's spread changes a term by 10⁻⁴. That is slight, but shows which way is uphill."""

_IN_A_WHOLE_SERIES = 30  # The noise of the process adds up. Over a series it may reach this many times that share.


def edges_of(groups: Groups) -> Host:
    """The edge of each parameter, or NaN if it has none."""
    return np.array([groups.model.parameters.edges.get(name, np.nan) for name in groups.model.param_names])[
        groups.originals
    ]


def process_noise(groups: Groups) -> Host:
    """Whether each parameter is one whose edge leaves a scalar process without noise, which few filters can take."""
    return groups.stand_for(groups.model.parameters.process_noise)


def _step_spread(groups: Groups, seen: Observations, theta: Host) -> float:
    """The standard deviation of a typical step at θ, on the scale of τ. That of the data bounds it."""
    model = groups.model
    moving = np.flatnonzero(seen.steps > 0)
    scale = model.noise.scale
    low, high = model.dynamics.state_space
    assert scale is not None
    inside = seen.values[(seen.values > low) & (seen.values < high)]
    whole = float(np.std(scale.forward(np, seen.values))) or 1.0
    if not (moving.size and inside.size):
        return whole
    first = with_first_inputs(model, theta[groups.of_series(seen.series[moving[0]])], seen)
    v = np.median(inside)
    sigma = float(sigma_at(model, first, v)) * np.exp(scale.log_slope(np, v))
    return float(np.fmin(abs(sigma) * np.sqrt(np.median(seen.steps[moving])), whole)) or whole


def near_edges(groups: Groups, seen: Observations, theta: Host, chosen: Host, share: float) -> Host:
    """θ with the chosen parameters so near to their edges that the noise they add has this share of the other's."""
    if not chosen.any():
        return theta
    if groups.model.effects:
        count = len(groups.individual.param_bounds)
        between = chosen & groups.stand_for(groups.model.parameters.spreads)
        theta = np.append(near_edges(groups.individual, seen, theta[:count], chosen[:count], share), theta[count:])
        return np.where(between, share * spread_scales(groups, seen, theta), theta) if between.any() else theta
    return by_kind(_NEAR_EDGES, groups.model)(groups, seen, theta, chosen, share)


def _of_a_system(groups: Groups, seen: Observations, theta: Host, chosen: Host, share: float) -> Host:
    own = groups.of_series(seen.series[0])
    gone = np.bincount(groups.originals, chosen) > 0
    scales = edge_scales(require_system(groups.model), seen, theta[own], gone)
    return np.where(chosen, share * scales[groups.originals], theta)


def _of_one_state(groups: Groups, seen: Observations, theta: Host, chosen: Host, share: float) -> Host:
    model = require_latent(groups.model)
    theta = theta.copy()
    of_process = process_noise(groups)
    if (of_noise := chosen & ~of_process).any():
        counts = (1 + seen.values.max()) / share**2
        theta[of_noise] = counts if model.noise.counts else share * _step_spread(groups, seen, theta)
    if (of_process := chosen & of_process).any():
        split = groups.split(seen)
        theta[of_process] = 1.0
        each = zip(split.members, theta[split.positions], strict=True)
        most = max(wandering(HiddenSeries.of(model, member), pilot) for member, pilot in each)
        powers = np.array([noise_powers(model.dynamics).get(name, 1.0) for name in model.param_names])
        theta[of_process] = (_IN_A_WHOLE_SERIES * share / most) ** (1 / powers[groups.originals][of_process])
    return theta


_NEAR_EDGES = {System: _of_a_system, Model: _of_one_state}


def computable(groups: Groups, seen: Observations, theta: Host) -> Host:
    """θ with any parameter that lies on its edge at the value that stands for that."""
    return near_edges(groups, seen, theta, theta == edges_of(groups), NEXT_TO_ZERO)


def unbounded_taus(groups: Groups, seen: Observations) -> Host:
    """Whether the likelihood grows without bound as each parameter falls to 0.

    It does in τ, if the state of an observation is a parameter that is not integrated out as a random effect.
    """
    model = groups.model
    is_unbounded = V0 not in model.effects and model.first_law.rows_at_parameter(seen).size > 0
    return groups.stand_for({TAU} & model.noise.edges.keys()) & is_unbounded
