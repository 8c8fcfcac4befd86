"""Forward derivatives of a batch of values, where each item of the batch has its own copy of the parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array


def with_tangents(function: Callable[[Any], Any], at: Any, tangents: Any) -> Any:
    """The value of a function, and its derivative along each of the tangents. There may be none."""
    if not len(jax.tree.leaves(tangents)[0]):
        value = function(at)
        return value, jax.tree.map(lambda part: jnp.zeros((0, *part.shape)), value)
    return jax.vmap(lambda tangent: jax.jvp(function, (at,), (tangent,)), out_axes=(None, 0))(tangents)


def forward_scores(function: Callable[[Array], Any], theta: Array) -> Any:
    """The value, and its derivative in each row of `theta` on a new first axis. This stores nothing of a loop."""
    return with_tangents(function, theta, jnp.eye(len(theta))[..., None] * jnp.ones_like(theta))


def with_slope(function: Callable[[Array], Any], at: Array) -> Any:
    """The value and the derivative of a function that acts on each element by itself."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def with_jacobian(function: Callable[[Array], Any], at: Array) -> Any:
    """The value and the Jacobian, from one trace of the function."""
    return jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(at)[::-1]


def scores_and_hessian(terms: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """The Jacobian of some terms, and the Hessian of their sum. One entry at a time bounds the memory."""
    rows, columns = np.triu_indices(len(at))
    unit = np.eye(len(at))

    def entry(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, bends = jax.jvp(lambda at: jax.jvp(terms, (at,), pair[:1])[1], (at,), pair[1:])
        return slopes, bends.sum()

    slopes, bends = jax.lax.map(entry, (unit[rows], unit[columns]))
    return slopes[rows == columns].T, jnp.zeros_like(unit).at[rows, columns].set(bends).at[columns, rows].set(bends)
