"""Evaluating any number of draws in bounded memory, through blocks of a few fixed shapes."""

import functools
import itertools
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, LaneTheta, Mask, Theta
from sam_jax.data.observations import Transitions
from sam_jax.engines.guided.line import LineDraws
from sam_jax.engines.montecarlo.draws import Draws, Group, Sampler
from sam_jax.errors import TransitionError
from sam_jax.models.base import lane_params
from sam_jax.runtime.compile import QUICK_RUN, QUICK_START, kernel
from sam_jax.runtime.devices import SEGMENT, DeviceGroup
from sam_jax.runtime.lanes import device_factor, padded
from sam_jax.runtime.threads import overlapped

PIECE = 200_000
"""About how many path points come from one stream of random numbers."""

CHUNK = 300_000
"""About how many path points are worked on together."""

KEEP_BYTES = 500_000_000
"""How much of Ξ is kept between evaluations. The rest is drawn again from its key each time."""

MAX_TRANSITION = 20_000_000
"""The most path points in all the draws of one transition, which are held together."""


def _evaluate(model: Any, scores: bool, theta: LaneTheta, data: Array, draws: Draws) -> Array:
    """Rows: a log scale, L(Ξ, θ) on that scale, and the gradient of L on that scale."""

    def weight(theta: LaneTheta) -> tuple[Array, Array]:
        log_scale, factor = draws.estimate(model, lane_params(model, theta), *data)
        frozen = jax.lax.stop_gradient(log_scale)
        return jnp.exp(log_scale - frozen) * factor, frozen

    if not scores:
        return jnp.stack(weight(theta)[::-1])
    # Every lane has its own copy of θ, so one backward pass gives every lane's gradient.
    value, backward, log_scale = jax.vjp(weight, theta, has_aux=True)
    return jnp.concatenate([log_scale[None], value[None], backward(jnp.ones_like(value))[0]])


_KERNELS = {hot: kernel(static=2, options=QUICK_RUN if hot else QUICK_START)(_evaluate) for hot in (False, True)}


class _Block(NamedTuple):
    positions: Host  # Of its real lanes, within the chunk.
    owners: Host  # The problem of each lane, padding included.
    data: Any
    draws: Draws


class WeightTable(NamedTuple):
    """The draws of some whole transitions, in order. Lanes are on the last axis."""

    rows: Host  # The transitions.
    counts: Host  # The number of draws of each.
    table: Float[Host, "thetas rows of `_evaluate` lanes"]


def merged(groups: Sequence[Group]) -> list[Group]:
    """One group for each kind and width."""
    alike: dict[Any, list[Group]] = {}
    for group in groups:
        leaves, structure = jax.tree.flatten(group.draws)
        alike.setdefault((structure, tuple(leaf.shape[:-1] for leaf in leaves)), []).append(group)
    return [
        parts[0] if len(parts) == 1 else jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)
        for parts in alike.values()
    ]


def refuse_large(cost: Host, limit: float, total: float = np.inf) -> None:
    """Refuse, before allocating, draws with too many points in one transition or in all."""
    if cost.max() > limit or cost.sum() > total:
        raise TransitionError(
            int(np.argmax(cost)),
            f"Ξ would not fit in memory: it needs {cost.sum():.2g} path points, {cost.max():.2g} of them for "
            '{transition}. Use fewer draws; with method="sam", narrow the bounds or use the default method.',
        )


class Evaluator:
    """One Ξ for several independent problems, each a run of transitions with its own θ.

    Args:
        owner: the problem of each transition.
        draws: how many draws each transition gets. With 0 it is skipped.
        key: the integers from which Ξ is drawn.
    """

    def __init__(
        self,
        model: Any,
        data: Transitions,
        owner: Host,
        sampler: Sampler,
        draws: Host,
        key: Sequence[int],
        devices: DeviceGroup,
    ) -> None:
        self.model, self.owner, self.draws, self.devices = model, owner, draws, devices
        self._data, self._sampler, self._key = data, sampler, list(key)
        self._kept: dict[int, list[_Block]] = {}
        self._room, self._lock = KEEP_BYTES, threading.Lock()

        rows = np.flatnonzero((draws > 0) & devices.owns(np.arange(len(draws))))
        cost = draws * (sampler.points * (model.dim or 1) + 2)
        refuse_large(cost, MAX_TRANSITION)
        self._chunks: list[list[Host]] = []
        load = np.inf
        for segment in np.split(rows, np.flatnonzero(np.diff(rows // SEGMENT)) + 1) if rows.size else ():
            for piece in np.split(segment, np.flatnonzero(np.diff(np.cumsum(cost[segment]) // PIECE)) + 1):
                if load >= CHUNK * min(device_factor(), 8):
                    self._chunks.append([])
                    load = 0.0
                self._chunks[-1].append(piece)
                load += cost[piece].sum()

    def weights(
        self, thetas: Float[Host, "thetas problems params"], active: Mask, *, scores: bool
    ) -> Iterator[WeightTable]:
        """L(Ξ, θ) at `thetas`, of shape (thetas, problems, parameters), for the active problems."""
        wanted = [k for k, pieces in enumerate(self._chunks) if active[self.owner[np.concatenate(pieces)]].any()]
        work = functools.partial(self._chunk, thetas=thetas, active=active, scores=scores)
        # The first chunk compiles what the others need.
        return itertools.chain(map(work, wanted[:1]), overlapped(work, wanted[1:]))

    def _chunk(
        self, index: int, thetas: Float[Host, "thetas problems params"], active: Mask, scores: bool
    ) -> WeightTable:
        blocks = [block for block in self._blocks(index) if active[block.owners].any()]
        # Every call is queued before any result is awaited.
        results = [
            [self._run(scores, theta.T.take(block.owners, axis=1), block) for theta in thetas] for block in blocks
        ]
        rows = np.concatenate(self._chunks[index])
        counts, wanted = self.draws[rows], active[self.owner[rows]]
        table = np.empty((len(thetas), 2 + scores * thetas.shape[2], counts.sum()))
        for block, outputs in zip(blocks, results, strict=True):
            first, last, size = block.positions[0], block.positions[-1], len(block.positions)
            where = slice(first, last + 1) if last - first + 1 == size else block.positions
            for k, output in enumerate(outputs):
                table[k][:, where] = np.asarray(output)[:, :size]
        if wanted.all():
            return WeightTable(rows, counts, table)
        return WeightTable(rows[wanted], counts[wanted], table[..., np.repeat(wanted, counts)])

    def _run(self, scores: bool, theta: Theta, block: _Block) -> Array:
        # Gradients of the commonest draws are where fits spend their time.
        evaluate = _KERNELS[scores and isinstance(block.draws, LineDraws)]
        return evaluate(self.model, scores, self.devices.place(theta), block.data, block.draws)

    def _blocks(self, index: int) -> list[_Block]:
        if index in self._kept:
            return self._kept[index]
        groups, lanes, offset = [], [], 0
        for piece in self._chunks[index]:
            lanes.append(np.repeat(piece, self.draws[piece]))
            rng = np.random.default_rng([*self._key, int(piece[0])])
            groups += [Group(at + offset, draws) for at, draws in self._sampler.sample(rng, lanes[-1])]
            offset += len(lanes[-1])
        rows, blocks, used = np.concatenate(lanes), [], 0
        for positions, draws in merged(groups):
            size = draws.block_size * device_factor() * self.devices.width
            own = rows[positions]
            leaves, structure = jax.tree.flatten((tuple(part.T for part in self._data.take(own)), draws))
            for start in range(0, len(own), size):
                parts = [padded(leaf, start, size) for leaf in leaves]
                used += sum(part.nbytes for part in parts) + 16 * size
                owners = self.owner[padded(own, start, size)]
                placed = self.devices.place(jax.tree.unflatten(structure, parts))
                blocks.append(_Block(positions[start : start + size], owners, *placed))
        with self._lock:
            if used <= self._room:
                self._kept[index], self._room = blocks, self._room - used
        return blocks
