"""Evaluating any number of draws in bounded memory, through blocks of a few fixed shapes that stay on their device.

A *chunk* is a run of whole transitions. Its items are cut into *blocks* of one kind and width each, and its transitions
into *windows*, in which the moments of their draws add up.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, BatchedTheta, Host, Mask
from sam_jax.core.draws import Draws, Group, Sampler, Seeds, merged, refuse_large
from sam_jax.core.guided.line import LineDraws
from sam_jax.densities.base import Task
from sam_jax.densities.montecarlo.averages import DrawMoments, Runs, add_block, no_draws, of_pairs, of_window
from sam_jax.densities.rows import BlockRows, ThetaSpreader, any_active
from sam_jax.models.base import named_params, with_inputs
from sam_jax.runtime.blocks import BLOCK_SIZE, filled_size, padded
from sam_jax.runtime.compile import QUICK_RUN, QUICK_START, kernel
from sam_jax.runtime.derivatives import forward_scores
from sam_jax.runtime.devices import SEGMENT
from sam_jax.runtime.threads import overlapped

PIECE = 200_000
"""About how many path points come from one stream of random numbers."""

CHUNK = 300_000  # About how many path points are worked on together.
_LARGEST_CHUNK = 8  # An accelerator takes at most this many times as many.

KEEP_BYTES = 500_000_000
"""How much of Ξ is kept between evaluations. The rest is drawn again from its key each time."""

MAX_TRANSITION = 20_000_000
"""The most path points in all the draws of one transition, which are held together."""


def _weights(model: Any, order: int, theta: BatchedTheta, data: Array, draws: Draws) -> Array:
    """Rows: a log scale, and on that scale L(Ξ, θ) and its derivatives up to this order."""

    def weight(theta: BatchedTheta) -> tuple[Array, Array]:
        log_scale, factor = draws.estimate(model, with_inputs(model, named_params(model, theta), data[3:]), *data[:3])
        frozen = jax.lax.stop_gradient(log_scale)
        return jnp.exp(log_scale - frozen) * factor, frozen

    def with_gradient(theta: BatchedTheta) -> Array:
        # Every item has its own copy of θ, so one backward pass gives every item's gradient.
        value, backward, log_scale = jax.vjp(weight, theta, has_aux=True)
        return jnp.concatenate([log_scale[None], value[None], backward(jnp.ones_like(value))[0]])

    if order < 2:
        return with_gradient(theta) if order else jnp.stack(weight(theta)[::-1])
    table, slopes = forward_scores(with_gradient, theta)
    return jnp.concatenate([table, *slopes[:, 2:]])


_KERNELS = {hot: kernel(static=2, options=QUICK_RUN if hot else QUICK_START)(_weights) for hot in (False, True)}


class _Block(NamedTuple):
    problems: Host  # Of its real items.
    size: int
    data: Any
    draws: Draws
    turn: int
    runs: Sequence[tuple[int, Runs]] = ()  # For each window that it adds to.
    pairs: BlockRows | None = None  # Or its transitions, if each has two draws here and no others.


class _Chunk(NamedTuple):
    windows: list[BlockRows]
    blocks: list[_Block]


class Evaluator:
    """One Ξ for several independent problems, each a run of transitions with its own θ.

    Args:
        draws: how many draws each transition gets. With 0 it is skipped.
        stage: with the task's key, the integers from which Ξ is drawn.
    """

    def __init__(self, task: Task, sampler: Sampler, draws: Host, stage: int) -> None:
        model, batch, devices = task.model, task.batch, task.devices
        self.model, self.owner, self.draws, self.devices = model, batch.owner, draws, devices
        self._data, self._inputs = batch.data, batch.inputs(model.inputs)
        self._sampler, self._key = sampler, [*task.key, stage]
        self._kept: dict[int, _Chunk] = {}
        self._room, self._lock = KEEP_BYTES, threading.Lock()

        rows = np.flatnonzero((draws > 0) & devices.owns(np.arange(len(draws))))
        cost = draws * (sampler.points * (model.dim or 1) + 2)
        refuse_large(cost, MAX_TRANSITION)
        self._pieces: list[list[Host]] = []
        load, total = np.inf, cost[rows].sum()
        full = min(
            filled_size(CHUNK, total), _LARGEST_CHUNK * CHUNK, total / devices.width if devices.width > 1 else np.inf
        )
        for segment in np.split(rows, np.flatnonzero(np.diff(rows // SEGMENT)) + 1) if rows.size else ():
            for piece in np.split(segment, np.flatnonzero(np.diff(np.cumsum(cost[segment]) // PIECE)) + 1):
                if load >= full:
                    self._pieces.append([])
                    load = 0.0
                self._pieces[-1].append(piece)
                load += cost[piece].sum()

    def moments(
        self,
        thetas: Float[Host, "thetas problems params"],
        active: Mask,
        order: int,
        finish: Callable[[DrawMoments], Any],
    ) -> Iterator[tuple[BlockRows, list[Any]]]:
        """Window by window, at each θ: `finish` of the moments of L(Ξ, θ) and its derivatives up to `order`."""
        spans = (self.owner[[pieces[0][0], pieces[-1][-1]]] for pieces in self._pieces)
        wanted = [k for k, span in enumerate(spans) if any_active(span, active)]
        spread, size = [ThetaSpreader(theta, self.devices) for theta in thetas], thetas.shape[2]
        rows = [sum(size**k for k in range(most + 1)) for most in (order, min(order, 1))]

        @functools.cache
        def empty(slots: int, turn: int) -> DrawMoments:
            return self.devices.place(no_draws(rows[0], rows[1], slots), turn)

        def work(index: int) -> list[tuple[BlockRows, list[Any]]]:
            (windows, blocks), finished = self._kept.get(index) or self._chunk(index), []
            sums = [[empty(len(slots.owner), slots.turn)] * len(thetas) for slots in windows]
            for problems, size, data, draws, turn, runs, pairs in blocks:
                if not any_active(problems, active):
                    continue
                # Gradients of the commonest draws are where fits spend their time.
                weights = _KERNELS[order == 1 and isinstance(draws, LineDraws)]
                tables = [weights(self.model, order, theta.on(problems, size, turn), data, draws) for theta in spread]
                if pairs is not None:
                    finished.append((pairs, [of_pairs(finish, rows[1], table) for table in tables]))
                for k, in_window in runs:
                    sums[k] = [
                        add_block(window, table, in_window) for window, table in zip(sums[k], tables, strict=True)
                    ]
            for slots, moments in zip(windows, sums, strict=True):
                if any_active(slots.problems, active):
                    finished.append((slots, [of_window(finish, window) for window in moments]))
            return finished

        # The first chunk compiles what the others need.
        return itertools.chain.from_iterable(itertools.chain(map(work, wanted[:1]), overlapped(work, wanted[1:])))

    def _chunk(self, index: int) -> _Chunk:
        """Draw a chunk, and keep it if there is room."""
        groups, items, offset = [], [], 0
        for piece in self._pieces[index]:
            items.append(np.repeat(piece, self.draws[piece]))
            rng = np.random.default_rng([*self._key, int(piece[0])])
            groups += [Group(at + offset, seeds) for at, seeds in self._sampler.sample(rng, items[-1])]
            offset += len(items[-1])
        every, turn, blocks, used = np.concatenate(items), index % self.devices.width, [], 0
        kinds = [(every[positions], seeds) for positions, seeds in merged(groups)]
        paired = [self._in_pairs(*kind) for kind in kinds]
        rows = np.unique(
            np.concatenate([every[:0], *(kind[0] for kind, yes in zip(kinds, paired, strict=True) if not yes)])
        )
        width = filled_size(BLOCK_SIZE, len(rows))

        for (of_kind, seeds), in_pairs in zip(kinds, paired, strict=True):
            size = filled_size(seeds.block_size, len(of_kind))
            made = self._blocks(of_kind, seeds, size, turn)
            if in_pairs:
                pairs = (of_kind[k : k + size : 2] for k in range(0, len(of_kind), size))
                slots = (BlockRows.of(part, self.owner, size // 2, self.devices, turn) for part in pairs)
                blocks += [block._replace(pairs=part) for block, part in zip(made, slots, strict=True)]
            else:
                for block, runs in zip(made, _runs(np.searchsorted(rows, of_kind), size, width), strict=True):
                    placed = self.devices.place([*runs.values()], turn)
                    blocks.append(block._replace(runs=[*zip(runs, placed, strict=True)]))
            used += len(made) * sum(leaf.nbytes for leaf in jax.tree.leaves((made[0].data, made[0].draws)))
        windows = [
            BlockRows.of(rows[k : k + width], self.owner, width, self.devices, turn) for k in range(0, len(rows), width)
        ]
        with self._lock:
            if used <= self._room:
                self._kept[index], self._room = _Chunk(windows, blocks), self._room - used
        return _Chunk(windows, blocks)

    def _in_pairs(self, rows: Host, seeds: Seeds) -> bool:
        return seeds.block_size % 2 == 0 and (self.draws[rows] == 2).all() and np.array_equal(rows[::2], rows[1::2])

    def _blocks(self, rows: Host, seeds: Seeds, size: int, turn: int) -> list[_Block]:
        """Items of one kind, each for one of these `rows`."""
        items = (*(part.T for part in self._data.take(rows)), *self._inputs[:, rows])
        leaves, structure = jax.tree.flatten((items, seeds))
        problems, blocks = self.owner[rows], []
        for k in range(0, len(rows), size):
            data, on_device = self.devices.place(
                jax.tree.unflatten(structure, [padded(leaf, k, size) for leaf in leaves]), turn
            )
            blocks.append(_Block(problems[k : k + size], size, data, on_device.drawn(), turn))
        return blocks


def _runs(slots: Host, size: int, width: int) -> list[dict[int, Runs]]:
    """For each block of `size` items that belong to these rising `slots`, its runs in each window of this `width`."""
    items, count = np.arange(len(slots), dtype=np.int32), -(-len(slots) // size)
    first = np.concatenate([[True], slots[1:] != slots[:-1]])
    first[::size], earlier = True, np.zeros(count * size, np.int32)
    earlier[: len(slots)] = items - np.maximum.accumulate(items * first)
    ends = np.append(np.flatnonzero(first)[1:], len(slots)) - 1
    (block, item), (window, slot) = np.divmod(ends, size), np.divmod(slots[ends], width)
    end = np.tile(np.arange(size, dtype=np.int32), count)
    end[: len(slots)] = item[np.cumsum(first) - 1]
    new = np.concatenate([[True], np.diff(block + window) > 0])
    last = np.full((new.sum(), width), -1, np.int32)
    last[np.cumsum(new) - 1, slot] = item
    runs: list[dict[int, Runs]] = [{} for _ in range(count)]
    for k, j, lasts in zip(block[new].tolist(), window[new].tolist(), last, strict=True):
        runs[k][j] = Runs(earlier[k * size : (k + 1) * size], end[k * size : (k + 1) * size], lasts)
    return runs
