"""The laws of counts, in forms that keep their digits at any size, and that JAX can differentiate in every argument.

All are built from Poisson's probability in its saddle-point form, after Loader (2000).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array

_STIRLING_FROM = 100.0  # From here on two terms of Stirling's series are exact to 10⁻¹³, and log Γ would cancel.

_SPACING = 0.09  # Of the double exponential rule for a tail, which leaves an error of under 10⁻⁷.
_POINTS = np.arange(-3.2, 4.6, _SPACING)
DISTANCES = np.exp(_POINTS - np.exp(-_POINTS))
LOG_WEIGHTS = np.log(_SPACING * DISTANCES * (1 + np.exp(-_POINTS)))
_FARTHEST = 300.0  # No node of that rule lies further from its start than this logarithm.


def _log_peak(x: Array) -> Array:
    """The log of Poisson's probability of x, when x is also its mean."""
    small = jnp.minimum(x, _STIRLING_FROM)
    large = jnp.maximum(x, _STIRLING_FROM)
    exact = small * jnp.log(jnp.where(small > 0, small, 1.0)) - small - jax.scipy.special.gammaln(small + 1)
    return jnp.where(
        x < _STIRLING_FROM, exact, (1 / (30 * large**2) - 1) / (12 * large) - jnp.log(2 * np.pi * large) / 2
    )


def _log_fall(y: Array, mean: Array) -> Array:
    """How far Poisson's log probability of y lies from that peak."""
    size = jnp.where(y > 0, y, 1.0)
    ratio = mean / size
    return jnp.where(y > 0, size * (jnp.log(ratio) - (ratio - 1)), -mean)


def log_poisson(y: Array, mean: Array) -> Array:
    return _log_peak(y) + _log_fall(y, mean)


def log_binomial(y: Array, misses: Array, chance: Array, against: Array) -> Array:
    """Of y successes and so many misses. `against` is 1 − `chance`, which the caller may know to more digits."""
    trials = y + misses
    peaks = _log_peak(jnp.stack(jnp.broadcast_arrays(y, misses, trials)))  # One call compiles sooner than three.
    return peaks[0] + peaks[1] - peaks[2] + _log_fall(y, trials * chance) + _log_fall(misses, trials * against)


def log_negative_binomial(y: Array, mean: Array, k: Array) -> Array:
    return log_binomial(y, k, mean / (k + mean), k / (k + mean)) - jnp.log1p(y / k)


def log_tail(
    log_prob: Callable[[Array, Array], Array], excess: Array | float, y: Array, mean: Array, side: Array
) -> Array:
    """log P(Y ≤ y) where `side` is negative, and log P(Y ≥ y) elsewhere, for a variance of mean + excess · mean².

    P(Y ≤ y) falls with the mean at the rate P(Y = y) (1 + excess · y)/(1 + excess · mean). That rate is integrated over
    the logarithm of the mean, away from its peak at y + 1, which gives the smaller tail.
    """
    count = jnp.where(side < 0, y, jnp.maximum(y - 1, 0.0))
    count, mean, excess = (part[..., None] for part in jnp.broadcast_arrays(count, mean, excess))
    rising = mean > count + 1
    pace = 1 / (1 + excess * mean)
    scale = jax.lax.stop_gradient(1 / (jnp.abs(count + 1 - mean) * pace + jnp.sqrt((count + 1) * pace)))
    u = mean * jnp.exp(jnp.where(rising, 1.0, -1.0) * jnp.minimum(scale * DISTANCES, _FARTHEST))
    rate = log_prob(count, jnp.maximum(u, 1e-280)) + jnp.log1p(excess * count) - jnp.log1p(excess * u)
    smaller = jax.nn.logsumexp(rate + jnp.log(jnp.maximum(u, 1e-280) * scale) + LOG_WEIGHTS, axis=-1)
    tail = jnp.where(rising[..., 0] == (side < 0), smaller, jnp.log1p(-jnp.exp(smaller)))
    return jnp.where((side > 0) & (y == 0), 0.0, tail)
