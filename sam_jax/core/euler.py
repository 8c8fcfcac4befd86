"""Euler's approximation, for comparison. It has a discretisation error and no random element.

p_t(v, w) ≈ N(w; v + b(v) t, σ(v)² t)
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Batched, Host, Params
from sam_jax.core.draws import Group, Ready, Weight
from sam_jax.models.base import Model


def euler_moments(model: Model, p: Params, v: Batched, t: Batched) -> tuple[Array, Array]:
    """The mean and the standard deviation of one Euler step."""
    return model.drift(v, p) * t + 0 * v, model.diffusion(v, p) * jnp.sqrt(t) + 0 * v


def euler_log_density(model: Model, p: Params, v: Batched, w: Batched, t: Batched) -> Array:
    mean, sd = euler_moments(model, p, v, t)
    terms = -(((w - v - mean) / sd) ** 2) / 2 - jnp.log(sd * np.sqrt(2 * np.pi))
    return terms if model.dim is None else terms.sum(axis=0)


class _NoDraws(NamedTuple):
    """A Ξ that is not random, which lets a program written for the pure core try Euler's likelihood."""

    factor: Batched

    def estimate(self, model: Model, p: Params, v: Batched, w: Batched, t: Batched) -> Weight:
        return Weight(euler_log_density(model, p, v, w, t), self.factor)


class EulerSampler(NamedTuple):
    """Gives that Ξ, with one point for each transition."""

    points: Host

    def sample(self, rng: np.random.Generator, rows: Host) -> list[Group]:
        return [Group(np.arange(len(rows)), Ready(_NoDraws(np.ones(len(rows))), 1))]
