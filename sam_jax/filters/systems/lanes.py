"""The filter on a batch of (series, θ) pairs. They are laid end to end in a few lanes, which run side by side.

The lanes are cut into chunks of one shape, so one kernel serves any data in bounded memory.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, BatchedTheta, Carry, Host, Theta
from sam_jax.filters.base import run_filter, scan_filter
from sam_jax.filters.kalman import Law, Role, log_terms
from sam_jax.filters.systems.form import SystemForm
from sam_jax.filters.systems.rows import Layout, Moves, Rows, with_equal_cuts
from sam_jax.filters.systems.steps import steps
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.linear_flow import Step
from sam_jax.runtime.blocks import padded, trip_count
from sam_jax.runtime.compile import SMALL_MATRICES, kernel
from sam_jax.runtime.derivatives import directions, with_tangents
from sam_jax.runtime.devices import ALONE, DeviceGroup

LANES = 8  # A row of so many costs little more than a row of one.
_ROWS = 256  # In each lane of a chunk.
_LONG_ROWS = 4096  # The same for a series that is longer than this. It gets one lane, and a kernel of its own.
_MOVES = 256  # The distinct moves of a chunk.
_PART = 16  # They are worked on so many at a time, and parts that hold only padding are skipped.


class _Chunk(NamedTuple):
    places: Host  # The row of the whole at each step and lane, or −1.
    moves: Host  # Its distinct moves, among those of the whole.
    move: Host  # Which of those leads to each row.


@kernel(static=1, options=SMALL_MATRICES)
def _filtered(
    parts: Parts, theta: BatchedTheta, law: Law, slopes: Law, moves: Moves, rows: Rows, counts: Array, pieces: Array
) -> Any:
    """The last law and each cell's innovation, and their derivatives in θ. `counts` are of the moves and the rows."""
    size, cells = len(parts.states), np.zeros((2, *rows.y.shape[1:]))

    def run(both: tuple[BatchedTheta, Law]) -> tuple[Law, Array]:
        theta, law = both

        def fill(k: Array, table: Carry) -> Carry:
            some = jax.tree.map(lambda part: jax.lax.dynamic_slice_in_dim(part, k * _PART, _PART, -1), (theta, moves))
            write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=k * _PART, axis=-1)
            return jax.tree.map(write, table, steps(parts, some[0], some[1], pieces))

        blank = jnp.zeros((size, size, _MOVES))
        table = jax.lax.fori_loop(
            0, trip_count(-(-counts[0] // _PART), _MOVES // _PART), fill, Step(blank, blank[0], blank)
        )
        form = SystemForm(parts, theta, table, rows)
        return scan_filter(form, law, counts[1], lambda _, update: jnp.stack(update.innovations[:2]), cells)

    return with_tangents(run, (theta, law), (directions(theta), slopes))


class Innovations(NamedTuple):
    """Of the cells of some `rows`, with their derivatives. Cells that have no term have a miss of 0, and `counts` 0."""

    rows: Host
    counts: Float[Host, "columns rows"]
    miss: Float[Host, "1+params columns rows"]
    variance: Float[Host, "1+params columns rows"]

    def table(self) -> Float[Host, "1+params rows"]:
        """Each row's term and its scores."""
        with np.errstate(all="ignore"):
            ratio, half = self.miss[0] / self.variance[0], self.variance[1:] / 2
            scores = half * (ratio * ratio - 1 / self.variance[0]) - self.miss[1:] * ratio
            return np.vstack([log_terms(self.miss[0], self.variance[0], self.counts, np), scores.sum(axis=1)])


class Lanes:
    """Some layouts, each a problem with a θ of its own. One may stand several times."""

    def __init__(self, parts: Parts, layouts: Sequence[Layout], devices: DeviceGroup = ALONE) -> None:
        self._parts, self._devices, layouts = parts, devices, with_equal_cuts(layouts)
        sizes, counts = (np.array([len(one[j][-2 if j == 0 else 0]) for one in layouts]) for j in (0, 1))
        self.owner, self._mover = (np.repeat(np.arange(len(layouts), dtype=np.int32), n) for n in (sizes, counts))
        rows, self._moves = jax.tree.map(lambda *each: np.concatenate(each, axis=-1) if each[1:] else each[0], *layouts)
        self.rows = rows._replace(move=rows.move + (np.cumsum(counts) - counts).astype(np.int32)[self.owner])
        begins, total = np.flatnonzero(self.rows.fresh), len(self.owner)
        self._length = _LONG_ROWS if np.diff(begins, append=total).max() > _LONG_ROWS else _ROWS
        self._width = 1 if self._length == _LONG_ROWS else LANES
        lanes = min(len(begins), devices.width * self._width)
        firsts = np.unique(begins[np.searchsorted(begins, np.arange(lanes) * total / lanes, "right") - 1])
        spans = np.stack([firsts, np.append(firsts[1:], total)])
        self._runs = [[*self._chunks(spans[:, k : k + self._width])] for k in range(0, len(firsts), self._width)]

    def _chunks(self, spans: Host) -> Iterator[_Chunk]:
        (firsts, stops), done = np.pad(spans, ((0, 0), (0, self._width - spans.shape[1]))), 0
        while done < (longest := (stops - firsts).max()):
            places = firsts + np.arange(done, min(done + self._length, longest))[:, None]
            places = np.where(places < stops, places, -1)
            leading = self.rows.move[np.where(places < 0, places.max(axis=1, keepdims=True), places)]
            seen_at = np.sort(np.unique(leading, return_index=True)[1])
            count = len(places) if len(seen_at) <= _MOVES else seen_at[_MOVES] // self._width
            moves, move = np.unique(leading[:count], return_inverse=True)
            yield _Chunk(places[:count], moves, move.reshape(count, -1).astype(np.int32))
            done += count

    def _rows_of(self, chunk: _Chunk, length: int) -> Rows:
        """With the steps first. A place that is empty has no values."""
        places, move = (np.moveaxis(padded(part.T, 0, length), -1, 0) for part in (chunk.places, chunk.move))
        rows = jax.tree.map(lambda part: np.ascontiguousarray(np.moveaxis(part[..., places], -2, 0)), self.rows)
        return rows._replace(role=rows.role * (places >= 0)[:, None], move=move)

    def _data(self, chunk: _Chunk, turn: int) -> Any:
        moves = jax.tree.map(lambda part: part[..., padded(chunk.moves, 0, _MOVES)], self._moves)
        return self._devices.place(
            (moves, self._rows_of(chunk, self._length), np.array([len(chunk.moves), len(chunk.move)])), turn
        )

    def innovations(self, theta: Theta, pieces: int) -> Iterator[Innovations]:
        """Chunk by chunk. The devices take turns, and each works one chunk ahead of the host."""
        laws = [
            (
                Law.blank(self._parts.diffuse, lanes=self._width),
                Law.blank(self._parts.diffuse, theta.shape[1], lanes=self._width),
            )
        ] * len(self._runs)
        waiting: list[tuple[_Chunk, Array, Array]] = []
        for k in range(max(map(len, self._runs)) + 1):
            ready, waiting = waiting, []
            for turn, chunk in ((turn, run[k]) for turn, run in enumerate(self._runs) if k < len(run)):
                each = np.ascontiguousarray(theta[self._mover[padded(chunk.moves, 0, _MOVES)]].T)
                (law, cells), (slopes, tangents) = _filtered(
                    self._parts, each, *laws[turn], *self._data(chunk, turn), pieces
                )
                laws[turn] = law, slopes
                waiting.append((chunk, cells, tangents))
            for chunk, cells, tangents in ready:
                step, lane = np.nonzero(chunk.places >= 0)
                rows, count = chunk.places[step, lane], len(chunk.places)
                both = np.concatenate([np.asarray(cells)[None, :count], np.asarray(tangents)[:, :count]])
                counts = self.rows.role[:, rows] == Role.COUNTS
                miss, variance = np.where(counts, both.transpose(2, 0, 3, 1, 4)[..., step, lane], 0.0)
                variance[0, ~counts] = 1.0
                yield Innovations(rows, counts, miss, variance)

    def traced(self, pieces: int) -> Callable[[Array], Array]:
        """Each row's term, as a function of a θ for each problem that JAX can trace."""
        parts, count = self._parts, len(self.owner)
        begins = np.flatnonzero(self.rows.fresh)
        lanes = np.unique(begins[np.searchsorted(begins, np.arange(LANES) * count / LANES, "right") - 1])
        stops = np.append(lanes[1:], count)
        places = lanes + np.arange((stops - lanes).max())[:, None]
        places = np.where(places < stops, places, -1)
        rows = self._rows_of(_Chunk(places, places, self.rows.move[places]), len(places))
        rows = rows._replace(fresh=rows.fresh | (places < 0))

        def terms(theta: Array) -> Array:
            each = jnp.asarray(theta).T[:, self._mover]
            form = SystemForm(parts, each, steps(parts, each, self._moves, pieces, static=True), rows)
            return run_filter(form, len(places))[0].T[places.T >= 0]

        return terms
