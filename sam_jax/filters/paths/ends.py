"""How much of the likelihood lies on paths that touch the end of a state's interval. No drawn path does."""

import dataclasses

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.particles import smoothed
from sam_jax.models.systems.coordinates import states
from sam_jax.models.systems.linear import coefficients
from sam_jax.numerics.indexing import by_shares
from sam_jax.numerics.quadrature import midpoints

_NEAR = np.array([1e-6, 1e-7])  # The shares of its distance from an end at which a state's coefficients are read.
_DRAWS = 64  # Of each row.


def touch_odds(mode: Mode, theta: Theta, wanted: Mask) -> Host:
    """For each row, minus the log of the chance that no state touches an end on the way there.

    Next to an end at the distance d, σ ∝ d^γ. The end is in reach if γ < 1 and 2bd < σ², which is Feller's test. A
    bridge between the distances r and r′, on the scale of unit noise, then touches it with a chance of about
    2 sin(|ν|π) exp(−2rr′/t), as a Bessel process of the index ν does.
    """
    parts = mode.proposal.scheme.parts
    schedule = mode.time_grid.schedule
    odds = np.zeros(len(mode.time_grid.ends))
    rows = np.flatnonzero((schedule.gaps.length > 0) & (schedule.sign > 0) & wanted[schedule.owner])
    x = states(parts, mode.proposal.z[mode.time_grid.ends[rows]].T, np)[0]
    found = None
    for j, side in np.argwhere(np.isfinite(parts.intervals)) if rows.size else ():
        end = parts.intervals[j][side]
        near = np.tile(x, 2)
        d = np.outer(_NEAR, x[j] - end)
        near[j] = end + d.ravel()
        at = coefficients(
            parts, np.tile(theta[schedule.owner[rows]].T, 2), np.tile(schedule.gaps.before[rows].T, 2), near
        )
        drift = at.dynamics.at(near)[j].reshape(d.shape)
        variance = (at.dynamics.noise[j] ** 2).sum(axis=0).reshape(d.shape)
        gamma = np.log(variance[0] / variance[1]) / np.log(_NEAR[0] / _NEAR[1]) / 2
        if not (in_reach := (gamma < 0.99) & (2 * drift[1] * d[1] < variance[1])).any():
            continue
        found = found or smoothed(dataclasses.replace(mode, pilot=theta), (0,))
        chosen = by_shares(found.shares[rows], midpoints(_DRAWS))
        pair = [states(parts, found.z[rows[:, None] - k, :, chosen].T, np)[0][j] - end for k in (0, 1)]
        r = np.abs(d[1]) / np.sqrt(variance[1]) * (np.array(pair) / d[1]) ** (1 - gamma) / (1 - gamma)
        index = np.minimum((1 - 2 * drift[1] * d[1] / variance[1]) / (2 - 2 * gamma), 0.5)
        logs = np.log1p(-np.exp(-2 * r.prod(axis=0) / schedule.gaps.length[rows])).mean(axis=0)
        odds[rows] += np.where(in_reach, -2 * np.sin(np.pi * index) * logs, 0.0)
    return np.nan_to_num(odds)
