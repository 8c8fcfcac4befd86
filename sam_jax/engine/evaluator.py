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
from sam_jax.models.base import named_params
from sam_jax.runtime.blocks import BLOCK_SIZE, filled_size, in_blocks, padded
from sam_jax.runtime.compile import SMALL_MATRICES, Options, kernel
from sam_jax.runtime.derivatives import directions, with_tangents
from sam_jax.runtime.devices import device_count, fetched, placed
from sam_jax.runtime.threads import overlapped, serial_blas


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


def _with_scores(function: Callable[..., Any], model: Any, theta: Array, shared: Any, items: Any) -> Array:
    def values(theta: Array) -> tuple[Array, Array]:
        table = table_of(function, model, theta, shared, items)
        return table[0], table

    if theta.ndim == 1:
        scores, table = jax.jacfwd(values, has_aux=True)(theta)
        return jnp.concatenate([table, scores.T])
    # Each item has its own copy of θ, so one backward pass gives every item's score.
    value, backward, table = jax.vjp(values, theta, has_aux=True)
    return jnp.concatenate([table, *backward(jnp.ones_like(value))])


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

    def shared_by(self, count: int) -> Any:
        """The function's argument, where it has so many items."""
        return (self.shared, count) if self.sequential else self.shared

    @cached_property
    def _blocks(self) -> list[tuple[slice, Host | None, Any, Any]]:
        split = self.owner is not None
        size = filled_size(self.size, self.count) * (device_count() if split else 1)
        shared = placed(self.shared_by(self.count), False)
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
            # The first blocks compile the kernel, and so few are not worth a thread.
            [*map(fill, self._blocks[:2]), *overlapped(fill, self._blocks[2:])]
        return table

    def traced(self, theta: Array) -> Float[Array, "3 items"]:
        """The same inside a trace, on all items at once."""
        with jax.ensure_compile_time_eval():
            items = in_blocks(self.prepare, self.items, size=self.size) if self.prepare else self.items
        each = theta[0] if self.owner is None else theta.T[:, self.owner]
        return table_of(self.function, self.model, each, self.shared_by(self.count), jax.tree.map(jnp.asarray, items))


def _with_slopes(function: Callable[..., Any], static: Any, theta: Array, carry: Any, slopes: Any, data: Any) -> Any:
    return with_tangents(lambda at: function(static, *at, data), (theta, carry), (directions(theta, 1), slopes))


def in_turn(
    function: Callable[..., Any],
    static: Any,
    theta: Theta,
    carry: Any,
    blocks: Iterable[tuple[Host, Any]],
    options: Options = SMALL_MATRICES,
) -> Iterator[tuple[Any, Any]]:
    """For work that cannot be cut into independent items: a `scan` over blocks, with derivatives in θ.

    `function` takes `static`, some rows of `theta`, the `carry` and a block's data, and gives the next carry and a
    result. A block holds the numbers of those rows, and that data. Each result comes with its slopes on a first axis.
    """
    slopes = jax.tree.map(lambda part: np.zeros((theta.shape[1], *np.shape(part))), carry)
    compiled = kernel(static=2, options=options)(_with_slopes)
    for owner, data in blocks:
        (carry, result), (slopes, result_slopes) = compiled(function, static, theta[owner], carry, slopes, data)
        yield result, result_slopes
