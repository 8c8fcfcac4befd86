"""Cutting items into blocks of a few fixed shapes, so that any amount of data shares one compilation.

An *item* is one unit of work, such as one draw for one transition. Arrays have their items on the last axis, and no
kernel mixes two items, so items can be cut into blocks, padded and spread over devices freely.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap

from sam_jax._types import Host

_CACHED_POINTS = 24_000
"""About how many path points, with their gradients, stay in a CPU's cache."""

_HEAVY_ITEM = 2000  # A hundred items of more points than this would not fit in that cache anyway.
_HEAVY_BLOCK = 200_000  # A block of such items holds about this many points, which bounds the memory.

_ACCELERATOR_FACTORS = (1, 4, 16, 64)
"""An accelerator needs tens of thousands of items to be busy. Smaller problems get smaller blocks."""


BLOCK_SIZE = 1000
"""The items in a block of light work: enough to hide the cost of a call, and few enough for a CPU's cache."""


SHORTEST_SCAN = 256  # Rows are padded to this, or to a multiple by a power of 4. A CPU skips the padding.


def block_size(points: int) -> int:
    """Items in a block with this many points each.

    It is never a power of two: rows that far apart share a cache set, which is three times slower.
    """
    if points > _HEAVY_ITEM:
        return 1 + _HEAVY_BLOCK // points
    return min(BLOCK_SIZE, 16 * (_CACHED_POINTS // 16 // points) + 104)


def on_a_cpu() -> bool:
    """Whether new work runs on one, under any `jax.default_device` or `devices=`.

    It chooses between ways that give the same result, so it need not be right under `export`.
    """
    device = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
    return getattr(device, "platform", device) == "cpu"


def in_turn_on_a_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, a CPU then takes one item after another. An accelerator takes them side by side."""
    return sequential_vmap(function) if on_a_cpu() else function


def trip_count(needed: Any, most: int) -> Any:
    """For a loop whose later turns work on padding. A CPU skips them. A GPU would wait for the host at every turn."""
    return needed if on_a_cpu() else most


def filled_size(smallest: int, items: float) -> int:
    """The size of the blocks for this many items: the largest that they fill, so that padding is the lesser part."""
    factors = (1,) if on_a_cpu() else _ACCELERATOR_FACTORS
    return smallest * max(factor for factor in factors if factor == 1 or smallest * factor <= items)


def items_of(tree: Any, chosen: Any) -> Any:
    """Some items of a pytree, by their positions or their mask."""
    return jax.tree.map(lambda part: part[..., chosen], tree)


def items_first(tree: Any) -> Any:
    """With the items on the first axis, where each lies in one stretch of memory."""
    return jax.tree.map(lambda part: part.transpose(-1, *range(part.ndim - 1)), tree)


def padded(items: Any, start: int, size: int) -> Any:
    """Items `start` to `start + size` of a pytree, with the last item repeated where they run out."""
    return jax.tree.map(lambda array: _padded(array, start, size), items)


def _padded(array: Any, start: int, size: int) -> Host:
    part = array[..., start : start + size]
    return np.asarray(part).take(np.arange(size), axis=-1, mode="clip")


def in_blocks(kernel: Callable[..., Any], *arguments: Any, size: int = BLOCK_SIZE) -> Any:
    """Apply a compiled function of items to any number of them, with one shape and so one compilation."""
    count = jax.tree.leaves(arguments)[0].shape[-1]
    size = filled_size(size, count)
    results = [kernel(*padded(arguments, start, size)) for start in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *results)


def few_sizes(count: int, least: int, growth: int = 4) -> int:
    """The first of `least` and its multiples by powers of `growth` that holds so many items."""
    while least < count:
        least *= growth
    return least
