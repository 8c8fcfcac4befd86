"""Drawing the observed columns of a system, given its states."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host
from sam_jax.errors import ModelError
from sam_jax.models.systems.laws import KINDS, arguments_of
from sam_jax.models.systems.parts import Parts
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel

_AT_ONCE = 100_000  # The laws of about so many rows of all paths are read at a time, which bounds the memory.


@kernel(static=1)
def _arguments(parts: Parts, theta: Array, inputs: Array, x: Array) -> Array:
    def one(theta: Array, inputs: Array, x: Array) -> Array:
        return jnp.array([arguments_of(law, x, parts.named(theta, inputs)) for law in parts.observations])

    return jax.vmap(one, -1, -1)(theta, inputs, x)


def columns_of(
    parts: Parts,
    theta: Float[Host, "paths params"],
    inputs: Float[Array, "inputs rows"],
    states: Float[Host, "rows paths states"],
    draw: Callable[[int, Host, Host], Host],
) -> Float[Host, "rows paths columns"]:
    """From left to right, since a law may read an earlier column. `draw` takes a column and its law's arguments.

    A log-normal column is in its logarithm.
    """
    rows, paths, _ = states.shape
    values, count = np.zeros((rows, paths, len(parts.observations))), max(_AT_ONCE // paths, 1)

    def laws_on(some: slice) -> Host:
        shape = states[some].shape[:2]
        known = np.broadcast_to(np.asarray(inputs)[:, some, None], (len(inputs), *shape)).copy()
        for name, j in parts.read_columns.items():
            known[parts.inputs.index(name)] = np.exp(values[some, :, j]) if parts.logged[j] else values[some, :, j]
        arrays = (np.broadcast_to(theta.T[:, None], (theta.shape[1], *shape)), known, np.moveaxis(states[some], -1, 0))
        items = (array.reshape(len(array), shape[0] * paths) for array in arrays)
        return in_blocks(functools.partial(_arguments, parts), *items).reshape(-1, 2, *shape)

    for j in range(values.shape[2]):
        if j == 0 or j - 1 in parts.read_columns.values():
            laws = np.concatenate([laws_on(slice(k, k + count)) for k in range(0, rows, count)], axis=2)
        values[..., j] = draw(j, *laws[j])
    return values


def drawn_columns(parts: Parts, theta: Host, inputs: Array, states: Host, rng: np.random.Generator) -> Host:
    """The same, with new random numbers."""
    try:
        return columns_of(
            parts, theta, inputs, states, lambda j, *law: KINDS[parts.observations[j].kind].draw(rng, *law)
        )
    except ValueError:
        raise ModelError(
            "On some paths a count has a mean or a chance outside its range. Give the state behind it an interval."
        ) from None


def normal_columns(parts: Parts, theta: Host, inputs: Array, states: Host, scores: Host) -> Host:
    """The same for a linear system at one θ, where each cell lies so many standard deviations above its mean."""
    return columns_of(parts, theta[None], inputs, states, lambda j, mean, sd: mean + sd * scores[..., j])


def unlogged(parts: Parts, values: Host) -> Host:
    """With each log-normal column on its own scale."""
    return np.exp(values, out=values, where=parts.logged)
