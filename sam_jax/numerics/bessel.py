"""The Bessel function I_ν, differentiable in ν > −1, and bridges of the Bessel process of that index.

See Pitman and Yor (1982), "A decomposition of Bessel bridges", and DLMF 10.25 and 10.41 for I_ν.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from sam_jax._types import Array, Host, Theta
from sam_jax.numerics.special import polynomial

_SWITCH = 20.0
"""Below this √(ν² + z²) the power series is summed, and above it Debye's. Both are good to 1e-10."""


@functools.cache
def _debye() -> tuple[tuple[float, ...], ...]:
    """Debye's Uₖ(p)/pᵏ for k = 0 … 8, as polynomials in p² (DLMF 10.41.9)."""
    p = Polynomial([0, 1])
    terms = [Polynomial([1])]
    for _ in range(8):
        terms.append(p**2 * (1 - p**2) * terms[-1].deriv() / 2 + ((1 - 5 * p**2) * terms[-1]).integ() / 8)
    return tuple(tuple(map(float, term.coef[k::2])) for k, term in enumerate(terms))


def log_scaled_bessel(nu: Array, log_z: Array) -> Array:
    """log(I_ν(z) e^(−z))."""
    z = jnp.exp(log_z)
    small = nu * nu + z * z < _SWITCH**2

    square = jnp.where(small, z * z / 4, 0.0)
    horner = jax.lax.scan(
        lambda tail, m: (1 + tail * square * (1 / (m * (m + nu))), None), 0 * square, np.arange(36.0, 0, -1)
    )[0]
    series = nu * (log_z - np.log(2)) - jax.lax.lgamma(nu + 1) + jnp.log(horner) - z

    radius = jnp.sqrt(jnp.where(small, _SWITCH**2, nu * nu + z * z))
    inverse = 1 / radius
    total = jnp.zeros(())
    for coefficients in reversed(_debye()):
        total = total * inverse + polynomial(coefficients, (nu * inverse) ** 2)
    exponent = nu * nu / (radius + z) + nu * (log_z - jnp.log(nu + radius))
    return jnp.where(small, series, exponent + jnp.log(total * jnp.sqrt(inverse / (2 * np.pi))))


def draw_bridge(rng: np.random.Generator, nu: Any, a: Any, b: Any, steps: Host) -> Host:
    """Bessel bridges from a to b, at the ends of all but the last of `steps`, of shape (points + 1, items).

    Pitman and Yor (1982): the square is a sum of two squared bridges to zero, one run backwards,
    whose dimension has a random part.
    """
    dimension = nu + 1 + 2 * _draw_index(rng, nu, a * b / steps.sum(axis=0))
    forward = _squared_to_zero(rng, dimension, a * a, steps)
    backward = _squared_to_zero(rng, 0.0, b * b, steps[::-1])[::-1]
    return np.sqrt(forward + backward)


def _draw_index(rng: np.random.Generator, nu: Host, z: Host) -> Host:
    """Integers n with probabilities in proportion to (z/2)²ⁿ / (n! Γ(n + ν + 1)), by Gumbel's maximum."""
    mode = (np.sqrt(z * z + nu * nu) - nu) / 2
    reach = 12 + int(5 * np.sqrt(2 * mode.max()))  # Ten standard deviations and more.
    n = np.maximum(np.floor(mode) - reach, 0)
    log_z = 2 * np.log(np.maximum(z / 2, 1e-300))
    level = np.zeros_like(z)
    best = np.full_like(z, -np.inf)
    chosen = n
    for _ in range(2 * reach):
        score = level + rng.gumbel(size=z.shape)
        chosen = np.where(score > best, n, chosen)
        best = np.maximum(score, best)
        n = n + 1
        level = level + log_z - np.log(n * (n + nu))
    return chosen


def _squared_to_zero(rng: np.random.Generator, half_dimension: Host | float, start: Theta, steps: Host) -> Host:
    left = np.cumsum(steps[::-1], axis=0)[::-1]
    path = np.empty_like(steps[1:])
    now = start
    for j, step in enumerate(steps[:-1]):
        shrink = left[j + 1] / left[j]
        shape = half_dimension + rng.poisson(now * shrink / (2 * step))
        path[j] = now = rng.standard_gamma(shape) * (2 * step * shrink)
    return path
