"""Euler's approximation, for comparison. It has a discretisation error and no random element.

p_t(v, w) ≈ N(w; v + b(v) t, σ(v)² t)
"""

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Batched, Params
from sam_jax.models.base import Model


def euler_moments(model: Model, p: Params, v: Batched, t: Batched) -> tuple[Array, Array]:
    """The mean and the standard deviation of one Euler step."""
    return model.drift(v, p) * t + 0 * v, model.diffusion(v, p) * jnp.sqrt(t) + 0 * v


def euler_log_density(model: Model, p: Params, v: Batched, w: Batched, t: Batched) -> Array:
    mean, sd = euler_moments(model, p, v, t)
    terms = -(((w - v - mean) / sd) ** 2) / 2 - jnp.log(sd * np.sqrt(2 * np.pi))
    return terms if model.dim is None else terms.sum(axis=0)
