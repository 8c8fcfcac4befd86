"""Elementary functions whose plain formulas cancel at zero, in forms that are safe to differentiate."""

import functools
import math

import jax
import jax.numpy as jnp

from sam_jax._types import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Σ cᵢ xⁱ. Its derivative is again one polynomial, which keeps traced graphs small."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@polynomial.defjvp
def _polynomial_jvp(coefficients: tuple[float, ...], x: Array, dx: Array) -> tuple[Array, Array]:
    slope = tuple(i * c for i, c in enumerate(coefficients))[1:] or (0.0,)
    return polynomial(coefficients, x[0]), polynomial(slope, x[0]) * dx[0]


_EXPREL = tuple(1 / math.factorial(i + 1) for i in range(8))
_LOG1PREL = tuple((-1) ** i / (i + 1) for i in range(9))
_SMALL = 0.01


def exprel(x: Array) -> Array:
    """(eˣ − 1)/x."""
    small = jnp.abs(x) < _SMALL
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, polynomial(_EXPREL, x), jnp.expm1(safe) / safe)


def log1prel(x: Array) -> Array:
    """log(1 + x)/x."""
    small = jnp.abs(x) < _SMALL
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, polynomial(_LOG1PREL, x), jnp.log1p(safe) / safe)
