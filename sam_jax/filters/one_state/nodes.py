"""Where the chains of a system have their nodes: wherever a first, rough pass finds the state, in z = `to_line`(v)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.errors import ModelError
from sam_jax.filters.base import Update, scan_filter
from sam_jax.filters.chain import ChainNodes, ChainSettings
from sam_jax.filters.one_state.chain import TABLE, OneState, Substeps, SystemChain
from sam_jax.filters.windows import reach
from sam_jax.models.base import named_params
from sam_jax.numerics.scales import from_line
from sam_jax.runtime.blocks import SHORTEST_SCAN, few_sizes, in_blocks, items_of, padded
from sam_jax.runtime.compile import kernel

_CELLS = 512
_ROUGH = ChainSettings((_CELLS // 2, _CELLS), 3, positive=True, matrix=False, doublings=0)
_LEVELS = np.array([1e-6, 0.01, 0.99, 1 - 1e-6])  # Of the quantiles that say how far a law reaches, and its core.
_MARGIN = 0.1  # The nodes reach further by this share of the range, and by half as much again at each level.
_PASSES = 24
_TABLE = np.linspace(0, 1, 16385)  # The points at which the first cells are read, before they are stretched.
_DROP = 16.0  # A first state counts until its likelihood has fallen this far.
_PEAK = 1e-3  # A second peak counts from this share of the first one's height.


class Range(NamedTuple):
    """How far the state's laws go."""

    marks: Host  # The extremes of their quantiles at the `_LEVELS`.
    narrow: float  # Few predictions have a smaller spread.
    several_peaks: bool

    def z(self, cells: int, level: int) -> Host:
        """Even across the core, and thinning out beyond."""
        ends = self.marks[[0, 3]] + np.array([-1, 1]) * np.ptp(self.marks) * _MARGIN * (1 + level / 2)
        centre = self.marks[1:3].mean()
        half = np.ptp(self.marks[1:3]) / 2
        first, last = np.arcsinh((ends - centre) / half)
        return np.asarray(centre + half * np.sinh(np.linspace(first, last, cells + 1)))

    def resolved_by(self, cells: int, level: int) -> bool:
        z = self.z(cells, level)
        return bool(np.interp(self.marks[1], z[1:], np.diff(z)) < self.narrow)


def grid_of(model: OneState, z: Host, sizes: tuple[int, ...], step: Host | float) -> tuple[ChainNodes, Host]:
    """From the points of a table: the nodes of chains of these sizes, and its states."""
    table = from_line(z, model.parts.intervals[0], np)[0]
    states = np.concatenate([table[:: len(z) // size] for size in sizes])
    return ChainNodes(states, np.zeros(2, bool), np.asarray(step)), table


@kernel(static=1)
def _first_states(model: Any, theta: Array, begins: Substeps) -> Array:
    """For each series: how far its first state may lie, or NaN; and whether a rough pass could lose some of that."""
    p = named_params(model, theta)
    space = model.parts.intervals[0]
    z = jnp.sinh(jnp.interp(_TABLE, np.arange(2.0), np.arcsinh(reach(space))))

    def one(k: Array) -> Array:
        now = begins.at(k)
        if not model.parts.diffuse[0]:
            return jnp.append(model.first(p, now, 0.0) + np.array([-1.0, 1.0]), 0.0)
        logs = jnp.maximum(model.log_likelihood(p, now, now.given, from_line(z, space)[0]), -1e300)
        rise = jnp.diff(logs)
        least = logs.max() - _DROP
        # A peak between two points is higher than they are, by less than their second difference.
        peaks = (rise[:-1] > 0) & (rise[1:] <= 0) & (logs[1:-1] - jnp.diff(rise) > least)
        kept = peaks | (logs[1:-1] > least)
        low = jnp.where(kept, z[:-2], np.inf).min()
        high = jnp.where(kept, z[2:], -np.inf).max()
        needed = (peaks.sum() > 1) | (now.seen & ~now.given).any()
        return jnp.where(kept[0] | kept[-1], np.nan, jnp.stack([low, high, needed]))

    return jax.lax.map(one, jnp.arange(len(begins.fresh))).T


@kernel(static=1)
def _rough_pass(model: Any, theta: Array, grid: Any, line: Any, count: Array) -> Array:
    """For each time, in cells: the quantiles of its laws, the spread by Fisher's information, and any further peaks."""
    method = SystemChain(_ROUGH, model, named_params(model, theta), grid, line)

    def keep(predicted: Array, update: Update) -> Array:
        before, after = (law[-_CELLS - 1 :] for law in (predicted, update.law))
        before = jnp.where(before.sum() > 2, after, before)  # A series begins with no prediction.
        places = (jnp.cumsum(jnp.stack([before, after]), axis=1)[..., None] < _LEVELS).sum(axis=1)
        spread = (4 * (jnp.diff(jnp.sqrt(before)) ** 2).sum()) ** -0.5
        further = jnp.abs(jnp.diff(after)).sum() / (2 * after.max()) - 1
        return jnp.stack([places[:, 0].min(), *places[1, 1:3], places[:, 3].max(), spread, further])

    return scan_filter(method, count, keep)[1]


def range_of(model: OneState, theta: Host, line: Substeps) -> Range:
    """The rough pass is widened where a law meets its ends, and narrowed where none goes."""
    space = model.parts.intervals[0]
    count = len(line.fresh)
    whole = padded(line, 0, few_sizes(count, SHORTEST_SCAN))
    firsts = in_blocks(functools.partial(_first_states, model, theta), items_of(line, line.fresh), size=4)
    low = firsts[0].min()
    high = firsts[1].max()
    needed = firsts[2] > 0
    for turn in range(_PASSES if np.isfinite(high - low) else 0):
        z = np.linspace(max(low, reach(space)[0]), min(high, reach(space)[1]), _CELLS + 1)
        grid = grid_of(model, np.linspace(z[0], z[-1], TABLE * _CELLS + 1), _ROUGH.sizes, 1.0)
        table = np.asarray(_rough_pass(model, theta, grid, whole, count))[:count]
        if not np.isfinite(table).all():
            break
        places = np.append(table[:, :2].min(axis=0) - 1, table[:, 2:4].max(axis=0) + 1)
        marks = np.interp(places, np.arange(len(z)), z)
        marks[[0, 3]] = firsts[0].min(where=needed, initial=marks[0]), firsts[1].max(where=needed, initial=marks[3])
        meets = np.array([places[0], _CELLS - places[3]]) < _MARGIN * _CELLS / 4
        if not meets.any() and np.ptp(marks) > np.ptp(z) / 2:
            narrow = np.quantile(table[~line.fresh, 4], 0.05) * (z[1] - z[0])
            return Range(marks, float(narrow), bool(table[:, 5].max() > _PEAK))
        low, high = marks[[0, 3]] + np.array([-1, 1]) * np.ptp(marks) * np.where(meets, 1 + turn / 2, _MARGIN)
    raise ModelError("No range of states holds the laws of this system.")
