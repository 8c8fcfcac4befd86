"""From the log weights of each row to the terms of ℓ, and their Monte Carlo errors.

The weight of a whole path degenerates as a series grows. But a path forgets, so a fixed lag serves (Kitagawa and Sato,
2001). Each row's term is

    log mean(weights of the row and those just before it) − log mean(weights of those before it alone).

If the window reaches back to the first row, the terms add up to the plain estimate.
"""

import functools
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host
from sam_jax.engine.evaluator import Sloped

BLOCK = 128  # The draws that run side by side. Half of them mirror the others, and each pair makes a group.
_FAR = 1e4  # A draw whose log weight is so far from the others' has left the path, and would swamp the sums.
_ASTRAY = 0.5  # A draw has begun to stray if a row's log weight is so far below the linear system's.
FEW = 10.0  # With fewer effective draws, their scatter no longer shows a row's error.
_THIN = 0.02  # Where a smaller share of the draws is effective, the weights have a heavy tail.
_UNDERSTATED = 8.0  # Such a row's doubt is so many times the variance that its draws show.


def window_starts(begins: Host, length: int) -> Host:
    """The first row of the window that ends on each. None reaches into another series."""
    places = np.arange(len(begins))
    return np.maximum(places - length, np.maximum.accumulate(places * begins))


def windows_around(begins: Host, reach: int) -> tuple[Host, Host]:
    """The starts and the stops of windows that reach as far ahead of each row as behind it."""
    return window_starts(begins, reach), len(begins) - window_starts(np.roll(begins, -1)[::-1], reach)[::-1]


def usable(log_weights: Any, xp: ModuleType = np) -> Any:
    known = xp.where(xp.isfinite(log_weights), log_weights, -np.inf)
    return xp.abs(known - xp.sort(known, axis=-1)[:, -(known.shape[-1] // 4), None]) < _FAR


def window_sums(table: Any, starts: Array, stops: Any, xp: ModuleType = np) -> Any:
    running = xp.cumsum(xp.concatenate([xp.zeros_like(table[:1]), table]), axis=0)
    return running[stops] - running[starts]


def at_entry(excess: Any, starts: Array, begins: Array, xp: ModuleType = np) -> Any:
    """The log weight with which each draw enters each window, from the `excess` of the row before.

    That is the row's log weight less the linear system's. Far from the frozen path ψ is much too large, so a draw that
    strays loses much on one row and regains it on the next. A window that began between them would be all that draw's.
    """
    before = xp.where(xp.abs(excess) < _FAR, excess, -_FAR)[starts - 1]
    lack = xp.where(begins[starts, None], 0.0, xp.maximum(-before - _ASTRAY, 0.0))
    return -(lack**2) / (1 + lack)


def window_logs(log_weights: Any, kept: Any, starts: Array, stops: Any, xp: ModuleType = np) -> Any:
    """Each draw's log weight over these windows. One that was lost there has −∞."""
    total, lost = (window_sums(part, starts, stops, xp) for part in (xp.where(kept, log_weights, 0.0), 1.0 * ~kept))
    return xp.where(lost > 0, -np.inf, total)


def window_weights(moving: tuple[Array, Array], data: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """The weights of some draws over both windows of each row: the log of their unit, their sums in groups, and Σw².

    It takes the log weights of each row and those of the linear system; and which draws are kept, and the windows.
    """
    log_weights, heights = moving
    kept, starts, begins = data
    entry = at_entry(jnp.where(kept, log_weights - heights[:, None], np.nan), starts, begins, jnp)
    logs = window_logs(log_weights, kept, starts, np.arange(len(starts)) + np.array([[1], [0]]), jnp) + entry
    top = jax.lax.stop_gradient(jnp.maximum(logs.max(axis=-1), -np.finfo(float).max))
    weights = jnp.exp(logs - top[..., None]).swapaxes(0, 1)
    return top.T, weights.reshape(len(starts), 2, -1, BLOCK // 2).sum(axis=2), (weights * weights).sum(axis=-1)


class Sums(NamedTuple):
    """Of some draws, over both windows of each row. Weights are in units of exp `top`."""

    top: Float[Host, "2 rows"]
    groups: Float[Host, "2 rows 1+params groups"]  # The weights, and their derivatives.
    squares: Float[Host, "2 rows"]
    scatter: Float[Host, " rows"]  # The variance of the row's own log weight, in a form that outliers leave alone.
    draws: int

    @classmethod
    def of(cls, log_weights: Sloped, found: Sloped) -> "Sums":
        """From the rows' own log weights, and what `window_weights` has `found`."""
        top, groups, squares = found.value
        own = np.nan_to_num(log_weights.value, nan=-np.inf)
        deviation = np.subtract(*np.quantile(own, [0.84, 0.16], axis=1, method="nearest")) / 2
        groups = np.moveaxis(Sloped(groups, found.slopes[1]).table(), 2, 0)
        return cls(np.asarray(top).T, groups, np.asarray(squares).T, deviation**2, own.shape[1])

    def plus(self, other: "Sums") -> "Sums":
        top = np.maximum(self.top, other.top)
        a, b = np.exp([self.top, other.top] - top)
        groups = self.groups * a[..., None, None] + other.groups * b[..., None, None]
        return Sums(top, groups, self.squares * a**2 + other.squares * b**2, self.scatter, self.draws + other.draws)


class RowTerms(NamedTuple):
    """For each row. The value comes first, and then its derivatives."""

    value: Float[Host, "rows 1+params"]
    influence: Float[Host, "rows 1+params groups"]  # The squares of its sums over rows add up to a variance.
    bias: Float[Host, "rows params"]  # Of the score.
    doubt: Float[Host, " rows"]  # About how wrong it may be beyond that variance, because few draws carry it.


def row_terms(blocks: Iterable[Sums]) -> RowTerms:
    top, groups, squares, scatter, draws = functools.reduce(Sums.plus, blocks)
    total = groups[:, :, 0].sum(axis=-1)
    groups = groups / total[..., None, None]
    means = groups.sum(axis=-1)
    shares = groups[:, :, :1]

    influence = np.concatenate([shares, groups[:, :, 1:] - shares * means[:, :, 1:, None]], axis=2)
    means[:, :, 0] = top + np.log(total)
    bias = -(shares * influence[:, :, 1:]).sum(axis=-1)
    effective = total**2 / squares
    influence = (influence[0] - influence[1]) * (BLOCK / (BLOCK - 2)) ** 0.5

    doubt = np.select(
        [~(effective[0] >= FEW), effective.min(axis=0) < _THIN * draws],
        [
            scatter + np.abs(np.log(effective[1] / effective[0])),
            _UNDERSTATED * (influence[:, 0] ** 2).sum(axis=1),
        ],
    )
    return RowTerms(means[0] - means[1], influence, bias[0] - bias[1], np.fmin(doubt, np.inf))
