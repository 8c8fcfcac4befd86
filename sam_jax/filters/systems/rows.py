"""The rows of a system's data as its filter reads them, and the distinct moves between them."""

import weakref
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from sam_jax._types import Array, Host
from sam_jax.data.observations import Observations
from sam_jax.filters.kalman import Role
from sam_jax.models.systems.diffuse import determining, input_table
from sam_jax.models.systems.linear import reads
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.switches import fixed_cuts
from sam_jax.models.systems.system import System
from sam_jax.numerics.indexing import all_rows, mask_of
from sam_jax.runtime.blocks import items_of

_DIGITS = 40  # Steps that agree in so many binary digits differ by the rounding of their times, and share a move.


class Gaps(NamedTuple):
    """From one row to the next: any jump, and then a step. A series begins with a move that forgets all."""

    length: Float[Array, " moves"]
    begins: Bool[Array, " moves"]
    jumps: Bool[Array, " moves"]
    before: Float[Array, "inputs moves"]
    after: Float[Array, "inputs moves"]  # Where an input holds, it is as before.
    cuts: Float[Array, "cuts moves"]  # The shares of the step at which a coefficient switches, padded with 1.


class Rows(NamedTuple):
    """A pytree with rows last."""

    y: Float[Array, "columns rows"]  # On the scale on which it is normal, and 0 where it is missing.
    role: Int[Array, "columns rows"]
    inputs: Float[Array, "inputs rows"]
    fresh: Bool[Array, " rows"]
    move: Int[Array, " rows"]  # Which move leads to it.


class Layout(NamedTuple):
    rows: Rows
    moves: Gaps

    @classmethod
    def of(cls, parts: Parts, y: Host, role: Host, inputs: Host, steps: Host, fresh: Host, jumps: Host) -> Self:
        """`steps` lead to each row, and `jumps` says whether the state jumps after it."""
        used = reads(parts)
        varying = np.isin(parts.inputs, parts.varying)[:, None]
        before = np.where(fresh, inputs, np.roll(inputs, 1, axis=1))
        length = steps * ~fresh
        after = np.where(varying, inputs, before)
        moves = Gaps(length, fresh, np.roll(jumps, 1) & ~fresh, before, after, fixed_cuts(parts, length, before, after))
        fraction, power = np.frexp(moves.length)
        read = np.where(fresh, used.first[:, None], used.step[:, None])
        keys = (
            np.ldexp(np.round(fraction * 2.0**_DIGITS), power),
            *moves[1:3],
            *(before * read),
            *(moves.after * read),
        )
        _, firsts, move = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
        rows = Rows(np.nan_to_num(y), role.astype(np.int8), inputs, fresh, move.ravel().astype(np.int32))
        return cls(rows, items_of(moves, firsts))


def with_equal_cuts(layouts: Sequence[Layout]) -> list[Layout]:
    """Padded, so that they can be laid end to end."""
    most = max(len(layout.moves.cuts) for layout in layouts)

    def padded(rows: Rows, moves: Gaps) -> Layout:
        cuts = np.pad(moves.cuts, ((0, most - len(moves.cuts)), (0, 0)), constant_values=1.0)
        return Layout(rows, moves._replace(cuts=cuts))

    return [layout if len(layout.moves.cuts) == most else padded(*layout) for layout in layouts]


def cells(system: System, seen: Observations) -> tuple[Host, Host]:
    """The values on their normal scales, and their roles, with a row for each column."""
    parts = system.parts
    determines, counts = determining(parts, seen)
    counts &= mask_of(seen.ends, len(counts))[:, None]
    role = np.where(determines, Role.DETERMINES, np.where(counts, Role.COUNTS, Role.GIVEN))
    y = np.log(seen.values, out=seen.values.copy(), where=parts.logged)
    return y.T, np.where(np.isnan(y), Role.MISSING, role).T


_LAYOUTS: weakref.WeakKeyDictionary[Observations, dict[Parts, Layout]] = weakref.WeakKeyDictionary()


def layout_of(system: System, seen: Observations) -> Layout:
    """The nodes of a random effect, the starts and the points of a profile all share it."""
    known = _LAYOUTS.setdefault(seen, {})
    parts = system.parts
    if parts not in known:
        every = all_rows(seen.values)
        known[parts] = Layout.of(parts, *cells(system, seen), input_table(parts, seen), seen.steps, seen.fresh, every)
    return known[parts]
