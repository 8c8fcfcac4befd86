"""Elementary functions whose plain formulas cancel at zero, in forms that are safe to differentiate."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from sam_jax._types import Array


def polynomial(coefficients: tuple[float, ...], x: Array) -> Any:
    """Σ cᵢ xⁱ, by Horner's rule."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))  # type: ignore[arg-type, return-value]


_EXPREL = tuple(1 / math.factorial(i + 1) for i in range(8))
_LOG1PREL = tuple((-1) ** i / (i + 1) for i in range(9))
_SMALL = 0.01


def _over_x(function: Callable[[Array], Array], series: tuple[float, ...], x: Array) -> Array:
    small = jnp.abs(x) < _SMALL
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, polynomial(series, x), function(safe) / safe)


exprel = functools.partial(_over_x, jnp.expm1, _EXPREL)
"""(eˣ − 1)/x."""

log1prel = functools.partial(_over_x, jnp.log1p, _LOG1PREL)
"""log(1 + x)/x."""


def log_normal(miss: Array, variance: Array) -> Array:
    """The log density of a normal law, so far from its mean."""
    return -(miss * miss / variance + jnp.log(2 * math.pi * variance)) / 2
