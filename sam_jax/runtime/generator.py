"""JAX's random numbers under the names of NumPy's `Generator`, so that a law is written once for both."""

from typing import Any

import jax
import jax.numpy as jnp

from sam_jax._types import Array

_LARGE_MEAN = 1000.0
"""JAX draws Poisson counts in float32, which biases larger ones. Cornish and Fisher's series errs by 10⁻⁵ here."""


class TracedGenerator:
    """It splits its key at each call, so it must stay within the function that made it."""

    def __init__(self, key: Array) -> None:
        self._key = key

    def key(self) -> jax.Array:
        self._key, fresh = jax.random.split(self._key)
        return fresh

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(self.key(), shape)

    def integers(self, high: int, size: int) -> Array:
        return jax.random.randint(self.key(), (size,), 0, high)

    def gamma(self, shape: Any, scale: Any = 1.0) -> Array:
        return jax.random.gamma(self.key(), shape + 0 * scale) * scale

    def poisson(self, mean: Any) -> Array:
        z = self.standard_normal(jnp.shape(mean))
        is_small = (mean >= 0) & (mean < _LARGE_MEAN)
        small = jax.random.poisson(self.key(), jnp.where(is_small, mean, 0.0))
        return jnp.where(is_small, small, jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6))

    def binomial(self, trials: Any, chance: Any) -> Array:
        return jax.random.binomial(self.key(), trials, chance, dtype=float)
