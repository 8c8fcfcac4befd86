"""Starts for a hidden diffusion, from both ends of the share of noise.

A random walk with normal noise stands in for the model, in the coordinate of `to_line`. The noise causes some share of
the variance of the increments, which is minus twice their autocorrelation. A path that is drawn from the smoothing law
is as rough as the hidden one, so the start of the model without noise applies to it.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.filters.linear import is_linear_normal
from sam_jax.filters.timeline import lay_out
from sam_jax.filters.windows import reach, windows, within_reach
from sam_jax.models.base import vector
from sam_jax.models.latent import TAU, Latent
from sam_jax.numerics.scales import from_line
from sam_jax.numerics.tolerances import SIGNIFICANT

_SHARES = (0.04, 0.85, 0.99)
"""The least and the greatest. The last is for Kalman's filter. Others are slow where a state hardly diffuses."""
_TYPICAL_DISPERSION = 10.0
"""Of a negative binomial law, before anything is known."""


def typical(model: Latent, seen: Observations, given: Mapping[str, float]) -> Host:
    """A θ that serves to find each observation's likeliest state."""
    theta = {
        name: float(from_line(np.array(float(edge == (-math.inf, math.inf))), edge, np)[0])
        for name, edge in model.param_bounds.items()
    }
    if model.noise.param_bounds and (scale := model.noise.scale):
        values = scale.forward(np, seen.values)
        return vector(theta | {TAU: np.std(np.diff(values)) / 2 or 1.0})
    if model.noise.one_peak:
        theta |= dict.fromkeys(model.noise.param_bounds, _TYPICAL_DISPERSION)
    return np.array([given.get(name, value) for name, value in theta.items()])


def smoothed_walk(z: Host, noise: Host, walk: Host, shocks: Host | float = 0.0) -> Host:
    """The mean of a random walk that is seen as z. `noise` and `walk` are variances, and `shocks` shift its steps.

    A series begins where a step has an infinite variance.
    """
    from scipy.linalg import solveh_banded

    ties = 1 / walk
    force = shocks * np.sqrt(ties)
    return solveh_banded([-ties, 1 / noise + ties + np.roll(ties, -1)], z / noise + force - np.roll(force, -1))


def _plausible_shares(moves: Host, most: float) -> list[float]:
    """The likeliest, and each end that lies apart from it. Quick reversion looks like noise, so none is too low."""
    from scipy.special import logit

    moves = moves - moves.mean()
    share = np.nan_to_num(-2 * moves[1:] @ moves[:-1] / (moves @ moves))
    likeliest = np.clip(share, _SHARES[0], _SHARES[1])
    reach = share + 2 * SIGNIFICANT / np.sqrt(len(moves))
    ends = [end for end in (_SHARES[0], most) if end < max(reach, likeliest) and abs(logit(end) - logit(likeliest)) > 1]
    return [likeliest, *ends]


def likely_paths(model: Latent, seen: Observations, given: Mapping[str, float]) -> Iterator[Observations]:
    """The observations with likely states in place of their values: for the best share of noise, and for each end."""
    line, layout = lay_out(model, seen)
    space = model.dynamics.state_space
    times, first, time_of = np.unique(layout.time, return_index=True, return_inverse=True)
    around = windows(model, typical(model, seen, given), line.take(times))
    z = within_reach(around.centre, space)
    noise = (around.width / from_line(z, space, np)[1]) ** 2
    onward = ~seen.fresh[first]
    step = np.where(onward, seen.steps[first], np.inf)
    moves = np.append(np.diff(z)[onward[1:]], np.sqrt(noise.min()))
    variance = np.mean(moves**2)
    shares = _plausible_shares(moves, _SHARES[1 + is_linear_normal(model)])
    is_known = model.noise.one_peak and not model.noise.param_bounds
    if is_known:
        shares = [min(2 * np.median(noise) / variance, _SHARES[1])]
    jitter, shocks = np.random.default_rng(0).standard_normal((2, len(z)))
    for share in shares:
        own = noise if is_known else noise / np.median(noise) * share * variance / 2
        walk = step / line.steps.length.mean() * (1 - share) * variance
        path = np.clip(smoothed_walk(z + jitter * np.sqrt(own), own, walk, shocks), *reach(space))
        yield dataclasses.replace(seen, values=from_line(path, space, np)[0][time_of], counted=None)
