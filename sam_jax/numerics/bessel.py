"""The Bessel function I_ν, differentiable in ν > −1, and bridges of the Bessel process of that index.

See Pitman and Yor (1982), "A decomposition of Bessel bridges", and DLMF 10.25 and 10.41 for I_ν.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from sam_jax._types import Array, Host
from sam_jax.numerics.indexing import sums_to_end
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


def draw_bridges(rng: np.random.Generator, nu: float, a: float, b: float, steps: Host, count: int) -> Host:
    """Squared Bessel bridges from a to b, at the ends of all but the last of `steps`, of shape (points, count).

    Pitman and Yor (1982): each is a sum of two bridges to zero, one run backwards, whose dimension has a random part.
    """
    dimension = nu + 1 + 2 * _draw_index(rng, nu, (a * b) ** 0.5 / steps.sum(), count)
    return _squared_to_zero(rng, dimension, a, steps) + _squared_to_zero(rng, 0 * dimension, b, steps[::-1])[::-1]


def _draw_index(rng: np.random.Generator, nu: float, z: float, count: int) -> Host:
    """Integers n with probabilities in proportion to (z/2)²ⁿ / (n! Γ(n + ν + 1))."""
    from scipy.special import gammaln, softmax, xlogy

    mode = (math.hypot(z, nu) - nu) / 2
    reach = 12 + 7 * mode**0.5  # Ten standard deviations and more.
    n = np.arange(max(int(mode - reach), 0), mode + reach)
    return rng.choice(n, count, p=softmax(xlogy(2 * n, z / 2) - gammaln(n + 1) - gammaln(n + nu + 1)))


def _squared_to_zero(rng: np.random.Generator, half_dimension: Host, now: Any, steps: Host) -> Host:
    left = sums_to_end(steps)
    path = []
    for step, shrink in zip(steps[:-1], left[1:] / left[:-1], strict=True):
        shape = half_dimension + rng.poisson(now * shrink / (2 * step), len(half_dimension))
        path.append(now := rng.gamma(shape, 2 * step * shrink))
    return np.array(path)
