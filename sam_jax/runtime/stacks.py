"""Stacking problems of one shape, so that a trace holds one vectorised call for them all."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np


def shapes_of(tree: Any) -> Hashable:
    """What decides whether two pytrees can be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


def alike(keys: Sequence[Hashable]) -> list[list[int]]:
    """The positions of each distinct key."""
    positions: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return [*positions.values()]


def stack(trees: Sequence[Any]) -> Any:
    """Pytrees of one shape along a new first axis."""
    return jax.tree.map(lambda *parts: np.array(parts), *trees)
