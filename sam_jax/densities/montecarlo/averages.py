"""From the weights of single draws to each transition's log density, its score and their errors, on the device.

    log p̂ = log meanⱼ Lⱼ,      score = Σⱼ ∇Lⱼ / Σⱼ Lⱼ

Their variances and biases are the terms of Theorems 3 and 4 of Beskos, Papaspiliopoulos and Roberts (2009). DrawMoments
are pooled in pairs, after Chan, Golub and LeVeque (1979), which loses no digits where draws nearly agree. Nothing here
knows the model, and nothing is scattered, so the order of every sum is fixed on any device.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Array, Batched, Carry
from sam_jax.densities.base import SamplingErrors
from sam_jax.runtime.blocks import trip_count
from sam_jax.runtime.compile import QUICK_RUN, kernel


class DrawMoments(NamedTuple):
    """Of y = (L, ∇L, …) over some draws, in units of exp(log_scale)."""

    log_scale: Batched
    draws: Batched
    mass: Batched  # Σ|L|
    peak: Batched  # max |L|
    mean: Float[Array, "rows items"]
    spread: Float[Array, "rows rows items"]  # Σ (y − mean)(y − mean)ᵀ, for L and ∇L.


class Runs(NamedTuple):
    """Where the transitions of a window lie in a block. The items of a transition are neighbours."""

    earlier: Int[Array, " items"]  # How many items of the same transition come before each.
    end: Int[Array, " items"]  # The last item of the same transition.
    last: Int[Array, " slots"]  # The last item of each transition, or −1.


def no_draws(rows: int, first_order: int, slots: int) -> DrawMoments:
    """The moments of a window before its first block."""
    zero, spread = np.zeros(slots), np.zeros((first_order, first_order, slots))
    return DrawMoments(zero - np.inf, zero, zero, zero, np.zeros((rows, slots)), spread)


def _single(table: Float[Array, "rows items"], first_order: int) -> DrawMoments:
    """`table` holds a log scale, and y on that scale."""
    size, spread = jnp.abs(table[1]), jnp.zeros((first_order, first_order, table.shape[1]))
    return DrawMoments(table[0], jnp.ones_like(size), size, size, table[1:], spread)


def _pooled(a: DrawMoments, b: DrawMoments, wanted: Array | bool) -> DrawMoments:
    """`a` with `b` added where it is `wanted`."""
    top, count = jnp.maximum(a.log_scale, b.log_scale), a.draws + b.draws
    f, g = jnp.exp(a.log_scale - top), jnp.exp(b.log_scale - top)
    step, share = g * b.mean - f * a.mean, b.draws / count
    first = step[: len(a.spread)]
    spread = f * f * a.spread + g * g * b.spread + first * first[:, None] * (a.draws * share)
    both = DrawMoments(
        top, count, f * a.mass + g * b.mass, jnp.maximum(f * a.peak, g * b.peak), f * a.mean + share * step, spread
    )
    return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), both, a)


def _running(operation: Callable[[Array, Array], Array], rows: Array, earlier: Array) -> Array:
    """The running sums or maxima within each run, by doubling, as in Hillis and Steele's scan."""

    def double(k: Array, items: Carry) -> Carry:
        return jnp.where(earlier >= 1 << k, operation(items, jnp.roll(items, 1 << k, -1)), items)

    doublings = 32 - jax.lax.clz(earlier.max())
    return jax.lax.fori_loop(0, trip_count(doublings, len(earlier).bit_length()), double, rows)


@kernel(static=0, options=QUICK_RUN)
def add_block(window: DrawMoments, table: Float[Array, "rows items"], runs: Runs) -> DrawMoments:
    """Each run is summed around its last draw, so that its spread does not cancel."""

    def at(items: Array, rows: Array) -> Array:
        return rows.take(items, -1, mode="clip")

    k, log_scale = len(window.spread), table[0]
    tops = _running(jnp.maximum, jnp.stack([log_scale, log_scale + jnp.log(jnp.abs(table[1]))]), runs.earlier)
    y = table[1:] * jnp.exp(log_scale - at(runs.end, tops[0]))
    shift = y - at(runs.end, y)
    terms = jnp.concatenate([jnp.abs(y[:1]), shift, *(shift[j] * shift[: j + 1] for j in range(k))])
    lower, upper = np.sort(np.indices((k, k)), axis=0)
    mass, total, squares = jnp.split(at(runs.last, _running(jnp.add, terms, runs.earlier)), [1, 1 + len(y)])
    (top, log_peak), count = at(runs.last, tops), at(runs.last, runs.earlier) + 1.0
    spread = squares[upper * (upper + 1) // 2 + lower] - total[:k, None] * total[:k] / count
    block = DrawMoments(top, count, mass[0], jnp.exp(log_peak - top), at(runs.last, y) + total / count, spread)
    return _pooled(window, block, runs.last >= 0)


@kernel(static=1)
def of_window(finish: Callable[[DrawMoments], Any], window: DrawMoments) -> Any:
    return finish(window)


@kernel(static=2)
def of_pairs(finish: Callable[[DrawMoments], Any], first_order: int, table: Float[Array, "rows items"]) -> Any:
    """For the commonest block, in which each transition has two draws and needs no window."""
    return finish(_pooled(_single(table[:, ::2], first_order), _single(table[:, 1::2], first_order), True))


def averages(window: DrawMoments) -> tuple[Batched, Array, SamplingErrors]:
    """The log densities, their scores and their errors. A mean that is not positive has the log NaN."""
    mean, count, spread = window.mean[0], window.draws, window.spread
    score = window.mean[1 : len(spread)] / mean
    # A draw moves the score by (∇L − score · L)/ΣL, and the log density by (L − mean)/ΣL.
    cross = spread[1:] - score[:, None] * spread[0]
    noise, unit = cross[:, 1:] - cross[:, :1] * score, 1 / (mean * mean * count * (count - 1))
    quality = jnp.stack([spread[0, 0] * unit, (1 - mean * count / window.mass) / 2, window.peak / window.mass])
    return window.log_scale + jnp.log(mean), score, SamplingErrors(quality, noise * unit, -cross[:, 0] * unit)


def hessians(window: DrawMoments) -> Float[Array, "params params items"]:
    """∇² log p̂, where y goes on with the rows of ∇²L."""
    size = len(window.spread) - 1
    score, second = jnp.split(window.mean[1:] / window.mean[0], [size])
    return second.reshape(size, size, -1) - score * score[:, None]
