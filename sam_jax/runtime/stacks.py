"""Running many small problems of one shape in one vectorised call, which spares each the overhead of its own."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

STACK = 8
"""The problems in one call. Larger stacks no longer fit in a CPU's cache."""

CROWD = 12
"""From so many problems on, a batch repays the compiling of kernels for stacks."""


def shapes_of(tree: Any) -> Hashable:
    """What decides whether two pytrees can be stack."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


def alike(keys: Sequence[Hashable]) -> list[list[int]]:
    """The positions of each distinct key."""
    positions: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return [*positions.values()]


def in_stacks(keys: Sequence[Hashable]) -> list[list[int]]:
    """The positions of equal keys, in lists that fill a stack at most."""
    return [same[k : k + STACK] for same in alike(keys) for k in range(0, len(same), STACK)]


def stack(trees: Sequence[Any], size: int = 0) -> Any:
    """Pytrees of one shape along a new first axis. The last one is repeated up to this size."""
    return jax.tree.map(lambda *parts: np.array(parts), *trees, *[trees[-1]] * (size - len(trees)))
