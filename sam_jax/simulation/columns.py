"""Drawing the observed columns of a system, given its states."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host
from sam_jax.errors import ModelError
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.distributions import Distribution
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel


@kernel(static=1)
def _laws(parts: Parts, theta: Array, inputs: Array, x: Array) -> list[Distribution]:
    def one(theta: Array, inputs: Array, x: Array) -> list[Distribution]:
        return [law.at(x, parts.named(theta, inputs)) for law in parts.observations]

    return jax.vmap(one, -1, -1)(theta, inputs, x)


def laws_of_columns(
    parts: Parts, theta: Host, inputs: Any, states: Float[Host, "rows paths states"]
) -> list[Distribution]:
    """For each row and path, to which each input broadcasts. The paths take the rows of `theta` in turn."""
    shape = states.shape[:2]

    def of_cells(cells: Host) -> Any:
        row, path = np.unravel_index(cells, shape)
        known = np.reshape([np.broadcast_to(one, shape)[row, path] for one in inputs], (-1, len(cells)))
        return _laws(parts, theta[path % len(theta)].T, known, states[row, path].T)

    return jax.tree.map(lambda argument: argument.reshape(shape), in_blocks(of_cells, np.arange(math.prod(shape))))


def columns_of(
    parts: Parts,
    theta: Float[Host, "paths params"],
    inputs: Float[Array, "inputs rows"],
    states: Float[Host, "rows paths states"],
    draw: Callable[[int, Any], Host],
) -> Float[Host, "rows paths columns"]:
    """From left to right, since a law may read an earlier column. `draw` takes a column and its law.

    A log-normal column is in its logarithm.
    """
    values = np.zeros((*states.shape[:2], len(parts.observations)))
    known: list[Any] = [*np.asarray(inputs)[..., None]]
    for j in range(values.shape[2]):
        if j == 0 or j - 1 in parts.read_columns.values():
            for name, column in parts.read_columns.items():
                known[parts.inputs.index(name)] = unlogged(parts, values.copy())[..., column]
            laws = laws_of_columns(parts, theta, known, states)
        values[..., j] = draw(j, laws[j])
    return values


def drawn_columns(parts: Parts, theta: Host, inputs: Array, states: Host, rng: np.random.Generator) -> Host:
    """The same, with new random numbers."""
    try:
        return columns_of(parts, theta, inputs, states, lambda j, law: law.draw(rng))
    except ValueError:
        raise ModelError(
            "On some paths a count has a mean or a chance outside its range. Give the state behind it an interval."
        ) from None


def normal_columns(parts: Parts, theta: Host, inputs: Array, states: Host, scores: Host) -> Host:
    """The same for a linear system at one θ, where each cell lies so many standard deviations above its mean."""
    return columns_of(parts, theta[None], inputs, states, lambda j, law: law.mean + law.sd * scores[..., j])


def unlogged(parts: Parts, values: Host) -> Host:
    """With each log-normal column on its own scale."""
    return np.exp(values, out=values, where=parts.logged)
