"""The law of each move of a linear system, as a `Step`.

Where the coefficients hold, and where b runs straight, one exact step is the whole move. Otherwise the move is cut at
its switches, and each stretch into pieces. In each piece, b is the line through its values at Gauss's two points. If A
or G vary too, a piece is two steps with the weights of Blanes and Moan (2006). Either way the error falls as the fourth
power of the pieces.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, BatchedTheta, Carry, Host
from sam_jax.filters.systems.rows import Gaps
from sam_jax.models.systems import linear
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.switches import moving_cuts
from sam_jax.numerics.linear_flow import Step, exact_step, for_ever, identity, product
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.blocks import SHORTEST_SCAN, in_blocks
from sam_jax.runtime.compile import SMALL_MATRICES, kernel

_GAUSS = 0.5 + np.array([-1.0, 1.0]) * 3**0.5 / 6
MOST_PIECES = 1024  # Of a step whose coefficients bend.
_AGREEMENT = 1e-6  # The pieces grow fourfold until their results change by less than this share.
_LEANING = 0.5 + 3**0.5 / 3  # The weight of the nearer of those points, in each half of a piece.


def steps(parts: Parts, theta: BatchedTheta, moves: Gaps, pieces: Array | int, static: bool = False) -> Step:
    """`static` is as in `exact_step`."""
    moved = _stepped(parts, theta, moves, pieces, static)
    jump = linear.of_items(linear.jumps, parts, theta, moves.before)
    slope, level = (jnp.where(moves.jumps, part, 0.0) for part in jump[:2])
    onward = Step(identity(slope) + slope, level, 0 * slope).then(moved)
    return jax.tree.map(functools.partial(jnp.where, moves.begins), _first_law(parts, theta, moves, moved), onward)


def stretch_ends(parts: Parts, theta: BatchedTheta, moves: Gaps) -> Array:
    """The shares of each move between which no coefficient switches, from 0 to 1."""
    cuts = jnp.concatenate([moves.cuts, moving_cuts(parts, theta, moves.before, moves.after)])
    return jnp.pad(jnp.sort(cuts, axis=0), ((1, 1), (0, 0)), constant_values=((0.0, 1.0), (0.0, 0.0)))


def _stepped(parts: Parts, theta: BatchedTheta, moves: Gaps, pieces: Array | int, static: bool) -> Step:
    """Where a series begins, it is the step that ends in the stationary law, if that is wanted."""
    used = linear.reads(parts)
    stationary = parts.initial == "stationary" and parts.without_law.any()

    def at(share: Array | float) -> tuple[Array, Array, Array]:
        A, b, G = linear.of_items(linear.dynamics, parts, theta, moves.before + share * (moves.after - moves.before))
        return A, b, product(G, G.swapaxes(0, 1))

    def length(A: Array) -> Array:
        return jnp.where(moves.begins, for_ever(A), moves.length) if stationary else jnp.asarray(moves.length)

    if not used.varies:
        A, b, W = at(0.0)
        return exact_step(A, b, 0 * b, W, length(A), static)
    count = pieces * (1 if used.steady else 2)
    ends = stretch_ends(parts, theta, moves)

    def piece(number: Array, so_far: Carry) -> Step:
        stretch, k = jnp.divmod(number, count)
        first = ends[stretch]
        span = ends[stretch + 1] - ends[stretch]

        def within(share: Array) -> tuple[Array, Array, Array]:
            return at(first + span * share)

        A, b, W = jax.vmap(within)((k + _GAUSS) / count)
        weights = jnp.array([1.0, 0.0])
        if not used.steady:
            A, _, W = jax.vmap(within)((k // 2 + _GAUSS) / pieces)
            weights = jnp.where(k % 2 == np.arange(2), _LEANING, 1 - _LEANING)
        A = jnp.tensordot(weights, A, 1)
        W = jnp.tensordot(weights, W, 1)
        h = length(A) * span / count
        rise = (b[1] - b[0]) / (_GAUSS[1] - _GAUSS[0])
        return so_far.then(exact_step(A, b[0] - rise * _GAUSS[0], rise / jnp.where(h > 0, h, 1.0), W, h, static))

    zero = jnp.zeros((len(parts.states), len(parts.states), theta.shape[1]))
    return jax.lax.fori_loop(0, count * (len(ends) - 1), piece, Step(identity(zero), zero[0], zero))


def _first_law(parts: Parts, theta: BatchedTheta, moves: Gaps, settled: Step) -> Step:
    """A diffuse state has the mean 0 and no variance here, since the filter carries that part apart."""
    slope, level, sd = linear.of_items(linear.first, parts, theta, moves.before)
    mean = level
    covariance = identity(slope) * sd**2
    unit = identity(slope)
    if parts.initial == "stationary" and parts.without_law.any():
        kept = parts.without_law[:, None]
        forgets = jnp.abs(jax.lax.stop_gradient(settled.gain)).sum(axis=1) < ROUNDING
        mean += jnp.where(kept, jnp.where(forgets | ~moves.begins, settled.shift, np.nan), 0.0)
        covariance += jnp.where(kept & kept[:, None], settled.covariance, 0.0)
    links = unit  # Each first law reads only earlier ones, so this series ends.
    for _ in parts.first[1:]:
        links = unit + product(slope, links)
    return Step(0 * unit, *Step(links, 0 * mean, 0 * unit).applied(mean, covariance))


_steps = kernel(static=1, options=SMALL_MATRICES)(steps)


def settled_steps(parts: Parts, theta: Host, moves: Gaps) -> Step:
    """On the host, in so many pieces that more change nothing. `theta` has a column for each move, or one for all."""
    each = np.broadcast_to(theta, (len(theta), len(moves.length)))

    def at(pieces: int) -> Step:
        return in_blocks(lambda theta, moves: _steps(parts, theta, moves, pieces), each, moves, size=SHORTEST_SCAN)

    return settled(at) if linear.reads(parts).varies else at(1)


def settled(at: Callable[[int], Any]) -> Any:
    """A pytree that depends on a number of pieces, once it has stopped changing along its last axis."""

    def has_changed(new: Host, old: Host) -> bool:
        return bool((np.abs(new - old) > _AGREEMENT * np.abs(new).max(axis=-1, keepdims=True)).any())

    table = at(pieces := 1)
    while (pieces := 4 * pieces) <= MOST_PIECES:
        before = table
        table = at(pieces)
        if not any(jax.tree.leaves(jax.tree.map(has_changed, table, before))):
            break
    return table
