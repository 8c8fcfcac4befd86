"""How many draws each transition gets."""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.batch import Batch
from sam_jax.engines.montecarlo.blocks import MAX_TRANSITION
from sam_jax.likelihoods.markov import MarkovObjective
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.runtime.devices import DeviceGroup

_FEWEST_LANES = 400
"""Enough draws in a short series to estimate their own variance."""

_LOOSEST = 0.05
"""Whatever the estimate needs, each density should be known to this relative error."""

_MARGIN = 1.6
"""Draws are raised past the estimated need by this factor, so that one more round is enough."""


def planned_draws(batch: Batch, wanted: Host, roughness: Host, points: Host, limit: Host, devices: DeviceGroup) -> Host:
    """`wanted`, cut to `limit` points, and at least 2 where the guide is nearly exact and 32 where it is poor."""

    def within(draws: Host, most: Host | float) -> Host:
        share = most / (1 + devices.total(draws * points, batch.starts))
        return np.maximum(draws * np.fmin(1.0, share)[batch.owner], 2)

    least = np.maximum(within(np.clip(np.nan_to_num(20 * roughness), 2, 32), 1e6), within(wanted, limit))
    return np.maximum(-(-_FEWEST_LANES // batch.sizes)[batch.owner], least.astype(int))


def work_limit(batch: Batch, tolerance: float) -> Host:
    """The most path points in one evaluation of each problem. A tighter tolerance buys more."""
    return np.clip(2.5e5 * batch.sizes, 1e6, np.maximum(6e6, 200 * batch.sizes)) * np.clip(
        (0.02 / tolerance) ** 2, 1, 10
    )


def more_draws(
    batch: Batch,
    objective: MarkovObjective,
    evaluation: Evaluation,
    draws: Host,
    points: Host,
    shortfall: Host,
    limit: Host,
    devices: DeviceGroup,
) -> Host:
    """The cheapest draws that cut each problem's variance by `shortfall`, within `limit` points.

    A transition's variance is poorly known from few draws, so it is shrunk towards the typical one.
    The next draws are fresh, so this choice does not bias them.
    """
    if devices.alone and shortfall.max() <= 1 and objective.quality.variance.max() <= _LOOSEST**2:
        return draws

    def total(values: Host) -> Host:
        return devices.total(values, batch.starts)[batch.owner]

    with np.errstate(all="ignore"):
        information = batch.each(np.einsum("mjj->mj", evaluation.outer))
        share = np.nan_to_num(objective.influence / information, posinf=0.0).sum(axis=0)
        variance = np.nan_to_num(objective.quality.variance, nan=1.0, posinf=1.0)
        share = np.nan_to_num(share / total(share)) + np.nan_to_num(variance / total(variance)) / 2
        unit = share * draws
        unit += (total(np.sqrt(unit)) / batch.sizes[batch.owner]) ** 2 / 2
        ideal = np.sqrt(unit / points)
        goal = total(unit / draws) / (_MARGIN * np.clip(np.nan_to_num(shortfall), 0, 1e4))[batch.owner]
        wanted = np.where(shortfall[batch.owner] > 1, np.nan_to_num(ideal * total(unit / ideal) / goal), 0.0)
        unsure = np.where(objective.quality.often_negative(), 16, np.minimum(variance / _LOOSEST**2, 64))
        wanted = np.minimum(np.maximum(wanted, draws * unsure), MAX_TRANSITION / 20 / points)
        extra = np.maximum(wanted - draws, 0.0)
        room = np.maximum(limit[batch.owner] - total(draws * points), 0.0)
        return draws + np.ceil(extra * np.fmin(1.0, room / total(extra * points)) - 0.01).astype(int)
