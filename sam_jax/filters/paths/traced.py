"""The estimator over whole paths as one pure function, on all substeps at once. `estimator` runs it in blocks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.core.systems.policy import CostToGo, Frozen, Lookahead, Smoothed, policies, smoothed
from sam_jax.core.systems.scheme import Scheme, Substep
from sam_jax.core.systems.weights import Ensemble, row_weights
from sam_jax.engine.evaluator import Outcome
from sam_jax.engine.pure import Pure
from sam_jax.filters.paths.estimator import RICHARDSON, Estimator
from sam_jax.filters.paths.proposal import Proposal
from sam_jax.filters.paths.windows import BLOCK, FEW, usable, window_weights
from sam_jax.numerics.indexing import take

_MOST_DEGENERATE = 0.1  # The function is NaN where a larger share of the rows has few effective draws.


class _Grid(NamedTuple):
    """All but `ends` have an entry for each substep."""

    substeps: Substep
    frozen: Frozen
    halves: Any
    row: Any
    ends: Any


class _Rows(NamedTuple):
    owner: Any
    begins: Any
    looks_ahead: Any
    sign: Any
    offset: Any
    starts: Any


def pure_paths(estimator: Estimator, offsets: Host) -> Pure:
    """The term of each row of the schedule, plus its offset. A last row begins a series, so that it can be repeated."""
    schedule = estimator.schedule
    count = len(schedule.sign)

    def with_a_last(tree: Any, size: int) -> Any:
        return take(tree, np.arange(size + 1) % size)

    def grid(proposal: Proposal) -> _Grid:
        time_grid = proposal.time_grid
        size = len(time_grid.row)
        halves = np.concatenate([estimator.halves(proposal, block) for block in range(estimator.blocks)], axis=-1)
        arrays = with_a_last((time_grid.substeps, proposal.frozen, halves), size)
        return _Grid(*arrays, np.append(time_grid.row, count), np.append(time_grid.ends, size))  # type: ignore[call-arg]

    own = with_a_last((schedule.owner, schedule.gaps.begins, estimator.looks_ahead), count)
    rows = _Rows(*own, np.append(schedule.sign, 0.0), np.append(offsets, 0.0), np.append(estimator.starts, count))  # type: ignore[call-arg]
    static = estimator.modes[0].proposal.scheme, estimator.blocks
    grids = [grid(mode.proposal) for mode in estimator.modes]
    return Pure(_extrapolated, static, (grids, rows), np.append(np.arange(count), -1), np.zeros(BLOCK // 2))


def _extrapolated(static: Any, theta: Array, arrays: tuple[list[_Grid], _Rows], tilt: Array) -> Array:
    grids, rows = arrays
    terms = RICHARDSON @ jnp.stack([_on_a_grid(static[0], theta, grid, rows, tilt) for grid in grids])
    return jnp.stack(Outcome.exact(rows.sign * terms + rows.offset))


def _on_a_grid(scheme: Scheme, theta: Array, grid: _Grid, rows: _Rows, tilt: Array) -> Array:
    size = scheme.size
    each = theta[rows.owner[grid.row]]
    nothing = CostToGo(np.zeros((size, size)), np.zeros(size))
    whole = Lookahead(*np.ones((2, len(each)), bool))
    policy, linear = policies(scheme, each, nothing, grid.substeps, grid.frozen, whole)[1]
    ensemble = Ensemble.blank(size, 2 * grid.halves.shape[-1])
    logs = row_weights(scheme, ensemble, (each, grid.substeps, grid.frozen, policy), grid.halves, 2)[1][grid.ends]
    heights = jax.ops.segment_sum(linear.height, grid.row, len(logs))
    kept = usable(jax.lax.stop_gradient(logs), jnp)
    top, groups, squares = window_weights((logs, heights), (kept, rows.starts, rows.begins))
    means = top + jnp.log(groups @ jnp.exp(tilt))

    unseen = smoothed(Smoothed.blank(size), grid.substeps, policy, linear)[1][2][grid.ends]
    moved_on = jnp.diff(jnp.where(rows.looks_ahead & jnp.isfinite(unseen), unseen, 0.0), prepend=0.0)
    few = groups[:, 0].sum(axis=-1) ** 2 < FEW * squares[:, 0]
    degenerate = jax.ops.segment_sum(rows.sign**2 * (few - _MOST_DEGENERATE), rows.owner, len(theta))
    return (means[:, 0] - means[:, 1] + moved_on) * jnp.where(degenerate[rows.owner] > 0, np.nan, 1.0)
