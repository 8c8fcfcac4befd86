"""One step of Runge and Kutta's classical method. The state is a list of arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry

_STAGES = np.array([[0.0, 0.5, 0.5, 1.0], [1 / 6, 1 / 3, 1 / 3, 1 / 6]]).T  # Where each is, and its weight.


def plus(z: list[Any], factor: Any, slope: list[Any]) -> list[Any]:
    return [one + factor * change for one, change in zip(z, slope, strict=True)]


def runge_kutta(field: Callable[[list[Any], Array], list[Any]], z: list[Any], length: Array) -> list[Any]:
    """The field takes the state, and the share of the length that has passed."""

    def stage(carry: Carry, rule: Array) -> tuple[Carry, None]:
        slope = field(plus(z, rule[0] * length, carry[0]), rule[0])
        return (slope, plus(carry[1], rule[1] * length, slope)), None

    return jax.lax.scan(stage, ([*map(jnp.zeros_like, z)], z), _STAGES)[0][1]
