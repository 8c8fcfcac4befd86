"""Euler's Gaussian approximation, for comparison. It has a discretisation error and no random element."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.engines.montecarlo.draws import Group, Weight
from sam_jax.models.base import Model
from sam_jax.runtime.lanes import block_size


def euler_moments(model: Model, p: Params, v: Array, t: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of one Euler step."""
    return model.drift(v, p) * t + 0 * v, model.diffusion(v, p) * jnp.sqrt(t) + 0 * v


class Euler(NamedTuple):
    """An empty Ξ."""

    @property
    def block_size(self) -> int:
        return block_size(1)

    def estimate(self, model: Model, p: Params, v: Array, w: Array, t: Array) -> Weight:
        mean, sd = euler_moments(model, p, v, t)
        terms = -(((w - v - mean) / sd) ** 2) / 2 - jnp.log(sd * np.sqrt(2 * np.pi))
        return Weight(terms if model.dim is None else terms.sum(axis=0), jnp.ones_like(t))


class EulerSampler:
    """Stands where a sampler would, for `count` transitions."""

    def __init__(self, count: int) -> None:
        self.points = np.ones(count)

    def sample(self, rng: np.random.Generator, rows: Host) -> list[Group]:
        return [Group(np.arange(len(rows)), Euler())]
