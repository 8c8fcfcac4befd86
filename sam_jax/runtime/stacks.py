"""Running many small problems of one shape in one vectorised call, which spares each the overhead of its own."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.runtime.threads import overlapped, serial_blas

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

STACK = 8
"""The problems in one call. Larger stacks no longer fit in a CPU's cache."""

CROWD = 16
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


def run_stacks(keys: Sequence[Hashable], run: Callable[[list[int]], Array]) -> list[Host]:
    """A result for each key. `run` takes the positions of one stack, and gives their results along its first axis."""
    stacks, results = in_stacks(keys), dict[int, Host]()
    with serial_blas():
        for positions, table in zip(stacks, overlapped(lambda one: np.asarray(run(one)), stacks), strict=True):
            results.update(zip(positions, table, strict=False))
    return [results[k] for k in range(len(keys))]


def stack_by_stack(work: Callable[[Sequence[_Item]], list[_Result]], items: Sequence[_Item]) -> list[_Result]:
    """For work that is part host and part kernel. While the kernel of one stack runs, the host prepares the next."""
    with serial_blas():
        parts = overlapped(work, [items[k : k + STACK] for k in range(0, len(items), STACK)])
        return [*itertools.chain.from_iterable(parts)]
