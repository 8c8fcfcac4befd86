"""The one evaluator. It cuts a pure function's items into blocks of one shape, and takes the scores by autodiff.

Data of any length then share a compiled kernel, and the memory is bounded. The frozen arrays are arguments of that
kernel, never constants inside it.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.engine.pure import Pure
from sam_jax.models.base import named_params
from sam_jax.numerics.indexing import take
from sam_jax.runtime.blocks import BLOCK_SIZE, filled_size, in_blocks, padded
from sam_jax.runtime.compile import SMALL_MATRICES, Options, kernel
from sam_jax.runtime.derivatives import with_tangents
from sam_jax.runtime.devices import device_count, fetched, placed
from sam_jax.runtime.stacks import shapes_of
from sam_jax.runtime.threads import overlapped, serial_blas

_TURNS = 48  # By default, a kernel of `along` takes so many places at a time.


class Outcome(NamedTuple):
    """Log densities, and two estimates of their error that need no finer resolution."""

    value: Any
    error: Any
    touch: Any  # The part of it that no finer resolution cures, as that from a boundary.

    @classmethod
    def exact(cls, value: Array) -> "Outcome":
        return cls(value, *jnp.zeros((2, *value.shape)))


def table_of(function: Callable[..., Any], model: Any, theta: Array, shared: Any, items: Any) -> Array:
    return jnp.stack(function(model, named_params(model, theta), shared, items))


def _on_all_items(static: Any, theta: Array, arrays: Any, tilt: Any) -> Array:
    function, model, sequential, _ = static
    shared, items, owner = arrays
    shared = (shared, jax.tree.leaves(items)[0].shape[-1]) if sequential else shared
    return table_of(function, model, theta[0] if owner is None else theta.T[:, owner], shared, items)


def _with_scores(function: Callable[..., Any], model: Any, theta: Array, shared: Any, items: Any) -> Array:
    def values(theta: Array) -> tuple[Array, Array]:
        table = table_of(function, model, theta, shared, items)
        return table[0], table

    if theta.ndim == 1:
        scores, table = jax.jacfwd(values, has_aux=True)(theta)
        return jnp.concatenate([table, scores.T])
    # Each item has its own copy of θ, so one backward pass gives every item's score.
    value, backward, table = jax.vjp(values, theta, has_aux=True)
    # Without the barrier, XLA fuses this work into the concatenation, whose loop it does not vectorise.
    return jnp.concatenate(jax.lax.optimization_barrier([table, *backward(jnp.ones_like(value))]))


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A pure function with the arrays that were frozen for it.

    Attributes:
        function: from the model, its parameters, `shared` and some items to their `Outcome`. It must be hashable.
        items: a pytree with the items on its last axis.
        size: how many of them make a block.
        owner: the problem of each item. Without it there is one problem, and the items share their θ.
        sequential: whether the items are the times of a filter. They are then padded to `size` but never cut, and
            `shared` comes in a pair with their number.
        prepare: what turns a block of items into the function's, once, as seeds become draws.
        options: the compiler's, for the kernel with scores.
    """

    function: Callable[..., Any]
    model: Any
    items: Any
    shared: Any = ()
    size: int = BLOCK_SIZE
    owner: Host | None = None
    sequential: bool = False
    prepare: Callable[[Any], Any] | None = None
    options: Options = SMALL_MATRICES

    @cached_property
    def count(self) -> int:
        return int(jax.tree.leaves(self.items)[0].shape[-1])

    @cached_property
    def _blocks(self) -> list[tuple[slice, Host | None, Any, Any]]:
        split = self.owner is not None
        size = filled_size(self.size, self.count) * (device_count() if split else 1)
        shared = placed((self.shared, self.count) if self.sequential else self.shared, False)
        blocks = []
        for first in range(0, self.count, size):
            owner, items = padded((self.owner, self.items), first, size)
            items = self.prepare(items) if self.prepare else items
            blocks.append((slice(first, first + size), owner, shared, placed(items, split)))
        return blocks

    def run(self, theta: Theta, active: Mask, scores: bool) -> Float[Host, "3+params items"]:
        """The fields of `Outcome`, and then any scores. A block with no active problem is skipped, and is NaN."""
        compiled = kernel(static=2, options=self.options if scores else SMALL_MATRICES)(
            _with_scores if scores else table_of
        )
        table = np.full((len(Outcome._fields) + scores * theta.shape[1], self.count), np.nan)
        columns = np.ascontiguousarray(theta.T)

        def fill(block: tuple[slice, Host | None, Any, Any]) -> None:
            places, owner, *data = block
            if owner is None or active[owner].any():
                each = theta[0] if owner is None else placed(columns.take(owner, axis=1), True)
                table[:, places] = fetched(compiled(self.function, self.model, each, *data))[
                    :, : self.count - places.start
                ]

        with serial_blas() if self.owner is None else contextlib.nullcontext():
            [*overlapped(fill, self._blocks, alone=2)]
        return table

    @property
    def pure(self) -> Pure:
        """The same on all items at once, for a trace."""
        items = in_blocks(self.prepare, self.items, size=self.size) if self.prepare else self.items
        static = self.function, self.model, self.sequential, shapes_of((self.shared, padded(items, 0, 1)))
        return Pure(_on_all_items, static, (self.shared, items, self.owner), np.arange(self.count))


class Sloped(NamedTuple):
    """A pytree of arrays with one first axis, and their derivatives in θ on a second axis. There may be none."""

    value: Any
    slopes: Any

    @classmethod
    def of(cls, theta: Host) -> "Sloped":
        """θ itself, with its parameters on the second axis."""
        unit = np.eye(theta.shape[1])
        return cls(theta, unit.reshape(*unit.shape, *[1] * (theta.ndim - 2)) * np.ones_like(theta[:, None]))

    def table(self) -> Host:
        """For one array: its value and then its derivatives, on the second axis."""
        return np.concatenate([np.asarray(self.value)[:, None], self.slopes], axis=1)


STILL = Sloped((), ())
"""For work that needs no derivative."""


def part_of(pick: Callable[..., Any], *moving: Sloped) -> Sloped:
    """A linear function of some arguments."""
    return Sloped(*map(pick, *moving))


def _with_slopes(function: Callable[..., Any], static: Any, carry: Sloped, moving: Sloped, data: Any) -> Any:
    def swapped(tree: Any) -> Any:
        return jax.tree.map(lambda part: part.swapaxes(0, 1), tree)

    at = carry.value, moving.value
    tangents = carry.slopes, swapped(moving.slopes)
    (last, results), (onward, slopes) = with_tangents(lambda at: function(static, *at, data), at, tangents)
    return Sloped(last, onward), Sloped(results, swapped(slopes))


def in_turn(
    function: Callable[..., Any],
    static: Any,
    carry: Any,
    blocks: Iterable[tuple[Sloped, Any]],
    options: Options = SMALL_MATRICES,
) -> Iterator[Sloped]:
    """For work that cannot be cut into independent items: a `scan` over blocks, with derivatives by autodiff.

    `function` takes `static`, the `carry`, the part of a block that moves with θ, and the rest of it. It gives the next
    carry and the block's results.
    """
    compiled = kernel(static=2, options=options)(_with_slopes)
    for moving, data in blocks:
        if not isinstance(carry, Sloped):
            count = sum(part.shape[1] for part in jax.tree.leaves(moving.slopes)[:1])
            carry = Sloped(carry, jax.tree.map(lambda part, count=count: np.zeros((count, *np.shape(part))), carry))
        carry, results = compiled(function, static, carry, moving, data)
        yield results


def along(
    function: Callable[..., Any],
    static: Any,
    carry: Any,
    moving: Sloped,
    data: Any,
    *,
    wanted: Mask | bool = True,
    kept: Mask | bool = True,
    reverse: bool = False,
    turns: int = _TURNS,
    options: Options = SMALL_MATRICES,
) -> Any:
    """The results of a `function` that scans the first axis of its arguments, at the places that are `kept`.

    It runs `in_turn` on the blocks that hold a `wanted` place, and is NaN elsewhere. The last block is padded with the
    last place.
    """
    count = len(jax.tree.leaves(data)[0])
    wanted = np.broadcast_to(wanted, count)
    kept = np.broadcast_to(kept, count)

    firsts = range(count - turns, -turns, -turns) if reverse else range(0, count, turns)
    spans = [np.arange(first, first + turns) for first in firsts if wanted[max(first, 0) : first + turns].any()]
    blocks = (take((moving, data), span.clip(0, count - 1)) for span in spans)
    places = np.cumsum(kept) - 1
    whole = None
    for span, results in zip(spans, in_turn(function, static, carry, blocks, options), strict=True):
        whole = whole or jax.tree.map(lambda part: np.full((kept.sum(), *part.shape[1:]), np.nan), results)
        used = (span >= 0) & (span < count) & kept[span.clip(0, count - 1)]
        for table, part in zip(jax.tree.leaves(whole), jax.tree.leaves(results), strict=True):
            table[places[span[used]]] = np.asarray(part)[used]
    return whole


def applied(function: Callable[..., Any], moving: Sloped, data: Any) -> Sloped:
    """The same for a function of whole arrays, which compiles for each of their lengths."""
    return next(in_turn(_at_once, function, 0.0, [(moving, data)]))


def _at_once(function: Callable[..., Any], carry: Any, moving: Any, data: Any) -> Any:
    return carry, function(moving, data)
