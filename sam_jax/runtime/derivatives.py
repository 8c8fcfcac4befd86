"""Derivatives of a batch of values, where each item of the batch has its own copy of the parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sam_jax._types import Array


def with_tangents(function: Callable[[Any], Any], at: Any, tangents: Any) -> Any:
    """The value of a function, and its derivative along each of the tangents. There may be none."""
    if not len(jax.tree.leaves(tangents)[0]):
        value = function(at)
        return value, jax.tree.map(lambda part: jnp.zeros((0, *part.shape)), value)
    return jax.vmap(lambda tangent: jax.jvp(function, (at,), (tangent,)), out_axes=(None, 0))(tangents)


def directions(theta: Array, axis: int = 0) -> Array:
    """A tangent for each parameter along this axis. It moves that parameter in all items at once."""
    count = theta.shape[axis]
    return jnp.eye(count).reshape(count, *[1] * axis, count, *[1] * (theta.ndim - axis - 1)) * jnp.ones_like(theta)


def forward_scores(function: Callable[[Array], Any], theta: Array) -> Any:
    """The value, and its derivative in each row of `theta` on a new first axis. This stores nothing of a loop."""
    return with_tangents(function, theta, directions(theta))


def backward_scores(function: Callable[[Array], Array], theta: Array) -> tuple[Array, Array]:
    """The same from one backward pass, which suffices because no two items share a column of `theta`."""
    value, backward = jax.vjp(function, theta)
    return value, backward(jnp.ones_like(value))[0]
