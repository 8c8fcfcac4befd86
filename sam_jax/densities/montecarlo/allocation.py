"""How many draws each transition gets: Neyman's allocation, with N in proportion to √(variance / cost)."""

import numpy as np

from sam_jax._types import Host
from sam_jax.densities.base import MC_TOL, RoundEnd, Task
from sam_jax.densities.montecarlo.evaluator import MAX_TRANSITION

_FEWEST_DRAWS_IN_ALL = 400
"""Enough draws in a short series to estimate their own variance."""

_DRAWS_PER_ROUGHNESS = 20  # Before any variance is known, the draws are this multiple of the roughness.
_FIRST_DRAWS = 32  # The first round takes at most so many draws for a transition.
_FIRST_POINTS = 1e6  # It takes at most so many path points in all, which a wasted round can afford.

_LOOSEST = 0.05
"""Whatever the estimate needs, each density should be known to this relative error."""

_MARGIN = 1.6
"""Draws are raised past the estimated need by this factor, so that one more round is enough."""

_NEGATIVE_GROWTH = 16  # The factor by which a transition's draws grow when weights are negative.
_MOST_GROWTH = 64  # The largest factor by which they grow for its own error.

_POINTS_SHORT = 2.5e5  # One evaluation of a short series may take this many path points for each transition.
_POINTS_LEAST = 1e6  # It may always take this many in all.
_POINTS_MOST = 6e6  # It may take no more than this in all, unless the series is long.
_POINTS_LONG = 200  # A long series may take this many for each transition.


def planned_draws(task: Task, wanted: Host | int, roughness: Host, points: Host) -> Host:
    """`wanted`, cut to the limit on work, and at least 2 where the proposal is nearly exact and 32 where it is poor."""
    batch = task.batch

    def within(draws: Host, most: Host | float) -> Host:
        share = most / (1 + task.total(draws * points))
        return np.maximum(draws * np.fmin(1.0, share)[batch.owner], 2)

    first = within(np.clip(np.nan_to_num(_DRAWS_PER_ROUGHNESS * roughness), 2, _FIRST_DRAWS), _FIRST_POINTS)
    least = np.maximum(first, within(np.asarray(wanted), work_limit(task)))
    return np.maximum(-(-_FEWEST_DRAWS_IN_ALL // (task.groups * batch.sizes))[batch.owner], least.astype(int))


def work_limit(task: Task) -> Host:
    """The most path points in one evaluation of each problem. A tighter tolerance buys up to ten times more."""
    sizes = task.batch.sizes
    usual = np.clip(_POINTS_SHORT * sizes, _POINTS_LEAST, np.maximum(_POINTS_MOST, _POINTS_LONG * sizes))
    return usual * np.clip((MC_TOL / task.mc_tol) ** 2, 1, 10)


def more_draws(task: Task, maximum: RoundEnd, draws: Host, points: Host, shortfall: Host, limit: Host) -> Host:
    """The cheapest draws that cut each problem's variance by `shortfall`, within `limit` points.

    A transition's variance is poorly known from few draws, so it is shrunk towards the typical one.
    The next draws are fresh, so this choice does not bias them.
    """
    batch, quality = task.batch, maximum.quality
    if task.devices.alone and shortfall.max() <= 1 and quality.variance.max() <= _LOOSEST**2:
        return draws

    def total(values: Host) -> Host:
        return task.total(values)[batch.owner]

    with np.errstate(all="ignore"):
        information = batch.each(np.einsum("mjj->mj", maximum.evaluation.outer))
        share = np.nan_to_num(maximum.influence / information, posinf=0.0).sum(axis=0)
        variance = np.nan_to_num(quality.variance, nan=1.0, posinf=1.0)
        share = np.nan_to_num(share / total(share)) + np.nan_to_num(variance / total(variance)) / 2
        unit = share * draws
        unit += (total(np.sqrt(unit)) / batch.sizes[batch.owner]) ** 2 / 2
        ideal = np.sqrt(unit / points)
        goal = total(unit / draws) / (_MARGIN * np.clip(np.nan_to_num(shortfall), 0, 1e4))[batch.owner]
        wanted = np.where(shortfall[batch.owner] > 1, np.nan_to_num(ideal * total(unit / ideal) / goal), 0.0)
        unsure = np.where(quality.often_negative(), _NEGATIVE_GROWTH, np.minimum(variance / _LOOSEST**2, _MOST_GROWTH))
        wanted = np.minimum(np.maximum(wanted, draws * unsure), MAX_TRANSITION / 20 / points)
        extra = np.maximum(wanted - draws, 0.0)
        room = np.maximum(limit[batch.owner] - total(draws * points), 0.0)
        return draws + np.ceil(extra * np.fmin(1.0, room / total(extra * points)) - 0.01).astype(int)
