"""The filter on a batch of (series, θ) pairs. They are laid end to end in a few sequences, which run side by side.

The sequences are read in stretches of one shape, so one kernel serves any data in bounded memory.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.engine.evaluator import Outcome, Sloped, in_turn
from sam_jax.engine.pure import Pure
from sam_jax.filters.base import Update, scan_filter
from sam_jax.filters.kalman import NormalLaw, Role
from sam_jax.filters.systems.noiseless import form_of
from sam_jax.filters.systems.rows import Layout, Rows, with_equal_cuts
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.indexing import take
from sam_jax.numerics.linear_flow import FEW_STATES
from sam_jax.runtime.blocks import SHORTEST_SCAN, items_of, on_a_cpu, padded
from sam_jax.runtime.compile import OPTIMISED, SMALL_MATRICES

SEQUENCES = 8  # A row of so many costs little more than a row of one.


def _filtered(static: Any, law: NormalLaw, theta: Array, data: Any) -> tuple[NormalLaw, Array]:
    """The last law; and for each row its term, the misses of its cells and their variances.

    `theta` has a row for each move. If the pieces are static, all moves are worked on at once, in loops of a fixed
    length. Otherwise the work stops at the counts of the real moves and rows, which suits a CPU.
    """
    parts, form, static_pieces = static
    moves, rows, (real_moves, real_rows), pieces = data

    def keep(_: NormalLaw, update: Update) -> Array:
        return jnp.concatenate([update.term[None], *update.innovations[:2]])

    method = form.of(parts, theta.T, moves, rows, static_pieces or pieces, None if static_pieces else real_moves)
    return scan_filter(method, real_rows, keep, law)


def _whole(static: Any, theta: Array, arrays: Any, tilt: None) -> Array:
    parts, form, pieces, _ = static
    moves, mover, rows, offsets = arrays
    law = NormalLaw.blank(parts.diffuse, sequences=offsets.shape[1])
    terms = _filtered((parts, form, pieces), law, theta[mover], (moves, rows, (None, len(offsets)), None))[1][:, 0]
    return jnp.stack(Outcome.exact(terms + offsets))


def _stretches(entries: Int[Host, "places sequences"]) -> Iterator[tuple[Host, Host, Host, Host]]:
    """Blocks for `in_turn`, where each place reads an entry of a table. A block works out its distinct entries once.

    Each has its places, those entries, and which of them each place reads, all padded to one shape; and then the
    numbers of its real entries and places.
    """
    room = SHORTEST_SCAN * (1 if on_a_cpu() else SEQUENCES)
    done = 0
    while len(ahead := entries[done : done + SHORTEST_SCAN]):
        seen_at = np.sort(np.unique(ahead, return_index=True)[1])
        count = len(ahead) if len(seen_at) <= room else seen_at[room] // ahead.shape[1]
        distinct, which = np.unique(ahead[:count], return_inverse=True)
        places = np.arange(SHORTEST_SCAN).clip(max=count - 1)
        which = which.reshape(count, -1)[places].astype(np.int32)
        yield done + places, padded(distinct, 0, room), which, np.array([len(distinct), count])
        done += count


class Packing:
    """Some layouts, each a problem with a θ of its own. One may stand several times.

    `problems` says which row of θ each reads, if they do not take them in turn.
    """

    def __init__(self, parts: Parts, layouts: Sequence[Layout], problems: Host | None = None) -> None:
        self.parts = parts
        self.form = form_of(parts)
        layouts = with_equal_cuts(layouts)
        sizes = np.array([len(one.rows.fresh) for one in layouts])
        counts = np.array([len(one.moves.length) for one in layouts])
        problems = np.arange(len(layouts)) if problems is None else problems
        self.owner, self._mover = (np.repeat(problems.astype(np.int32), n) for n in (sizes, counts))
        rows, self._moves = jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *layouts)
        self.rows = rows._replace(move=rows.move + (np.cumsum(counts) - counts).astype(np.int32).repeat(sizes))
        self.counts = self.rows.role == Role.COUNTS

        begins = np.flatnonzero(self.rows.fresh)
        total = len(self.owner)

        self._is_large = len(parts.states) > FEW_STATES
        count = 1 if self._is_large and on_a_cpu() else SEQUENCES
        firsts = np.unique(begins[np.searchsorted(begins, np.arange(count) * total / count, "right") - 1])
        firsts, stops = np.pad([firsts, np.append(firsts[1:], total)], ((0, 0), (0, count - len(firsts))))
        places = firsts + np.arange((stops - firsts).max())[:, None]
        self._places = np.where(places < stops, places, -1)  # The row of the whole at each step and sequence, or −1.
        self._law = NormalLaw.blank(parts.diffuse, sequences=count)

    def _rows_at(self, places: Host, move: Host) -> Rows:
        """With the steps first. A place that is empty has no values, and begins a series."""
        rows = jax.tree.map(lambda part: np.ascontiguousarray(np.moveaxis(part[..., places], -2, 0)), self.rows)
        return rows._replace(role=rows.role * (places >= 0)[:, None], fresh=rows.fresh | (places < 0), move=move)

    def _leading(self, places: Host) -> Host:
        """The move to each place. An empty one takes that of another sequence."""
        return self.rows.move[np.where(places < 0, places.max(axis=1, keepdims=True), places)]

    @cached_property
    def _stretches(self) -> list[tuple[Host, Host, Any]]:
        """Each has its places, the problems of its distinct moves, and the filter's data."""
        blocks = []
        for turns, moves, move, counts in _stretches(self._leading(self._places)):
            places = self._places[turns]
            data = items_of(self._moves, moves), self._rows_at(places, move), counts
            blocks.append((places[: counts[1]], self._mover[moves], data))
        return blocks

    def run(
        self, theta: Theta, pieces: int, active: Mask | bool = True, cells: bool = False, slopes: bool = True
    ) -> Host:
        """Each row's term, or with `cells` its misses and their variances. The first axis adds any `slopes` in θ."""
        count = slopes * theta.shape[1]
        moving = Sloped(theta, Sloped.of(theta).slopes[:, :count])
        wanted = slice(1, None) if cells else slice(1)
        table = np.full((1 + count, 2 * len(self.counts) if cells else 1, len(self.owner)), np.nan)
        needed = [one for one in self._stretches if np.broadcast_to(active, len(theta))[one[1]].any()]
        static = self.parts, self.form, None if on_a_cpu() else pieces
        blocks = ((take(moving, owner), (*data, pieces)) for _, owner, data in needed)
        options = SMALL_MATRICES + OPTIMISED * self._is_large
        for (places, *_), found in zip(needed, in_turn(_filtered, static, self._law, blocks, options), strict=True):
            step, sequence = np.nonzero(places >= 0)
            real = Sloped(*(np.asarray(part)[: len(places), ..., wanted, :] for part in found))
            table[..., places[step, sequence]] = real.table()[step, :, :, sequence].transpose(1, 2, 0)
        return table

    def pure(self, pieces: int, offsets: Host) -> Pure:
        """Each row's term plus its offset, for a trace."""
        places = self._places[:, (self._places >= 0).any(axis=0)]
        arrays = self._moves, self._mover, self._rows_at(places, self._leading(places)), offsets[places]
        return Pure(_whole, (self.parts, self.form, pieces, len(self._moves.cuts)), arrays, places)
