"""Moving the frozen path from the mode to the bulk of its law.

A skewed law has most of its mass to one side of its mode. The slopes of the weights in the states show which, as in
Richard and Zhang's (2007) efficient importance sampling. They are added to ψ as *tilts*.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.particles import whole_draws

_MOST_TILTS = 4  # So often the path is moved, unless that scatters the weights more.
_CENTRED = 0.3  # It stays where a tilt would move its states by less than so many standard deviations, on average.
_OUTLYING = 4.0  # A draw counts as no further from the mean than so many standard deviations.
_TOP = 0.99  # And its weight as no larger than this quantile.
_BY_CHANCE = 1.0  # The level of the log weights may fall by so much.
_RIDGE = 1e-3  # This keeps a regression on states that move together finite.


class _Draws(NamedTuple):
    """What some draws show."""

    slopes: Float[Host, "rows states"]  # Of the next row's log weight.
    sd: Float[Host, "rows states"]
    scatter: Float[Host, " problems"]  # About the sum of the variances of the rows' log weights.
    level: float  # The sum of their medians. It falls if the path goes to a worse mode.


@np.errstate(all="ignore")
def _drawn(mode: Mode, turn: int) -> _Draws:
    """Twice the root of a weight stands for its logarithm. They vary alike, but a stray draw cannot sway the root."""
    course, (z, _, logs) = mode.tape.course, whole_draws(mode, (turn,))
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    median, top = np.quantile(logs, [0.5, _TOP], axis=1, method="lower")
    roots = np.exp(np.minimum(logs - top[:, None], 0.0) / 2)
    gains = np.nan_to_num(2 * (roots / roots.mean(axis=1, keepdims=True) - 1))

    variance, floor = (part[mode.tape.ends] for part in mode.proposal.variances(mode.look))
    sd = np.where(variance > floor, np.sqrt(variance), np.inf)
    scores = np.clip(np.nan_to_num((z - np.median(z, axis=2, keepdims=True)) / sd[..., None]), -_OUTLYING, _OUTLYING)
    scores -= scores.mean(axis=2, keepdims=True)
    normal = scores @ scores.mT + _RIDGE * z.shape[2] * np.eye(z.shape[1])
    slopes = np.linalg.solve(normal, scores @ np.roll(gains, -1, axis=0)[..., None])[..., 0] / sd
    slopes = np.nan_to_num(slopes) * ~np.roll(course.gaps.begins, -1)[:, None]
    return _Draws(slopes, sd, np.bincount(course.owner, gains.var(axis=1)), median[np.isfinite(median)].sum())


def centred(mode: Mode) -> tuple[Mode, Host]:
    """The tilted mode, and about the sum of the variances of each problem's log weights, if draws were made."""
    if not mode.memory:  # Each row gives the state, so there is nothing to move.
        return mode, np.zeros(len(mode.pilot))
    tape, every, draws = mode.tape, np.ones(len(mode.pilot), bool), _drawn(mode, 0)
    for turn in range(1, 1 + _MOST_TILTS):
        tilted = dataclasses.replace(mode.proposal, tilts=mode.proposal.tilts + draws.slopes)
        moves = tilted.look(tilted.policies(mode.pilot, every)).laws.mean[tape.ends] / draws.sd
        if not (np.bincount(tape.course.owner, np.nan_to_num(moves**2).max(axis=1) - _CENTRED**2) > 0).any():
            break
        if not (trial := Mode.near(tilted, mode.pilot)).settled[mode.settled].all():
            break
        after = _drawn(trial, turn)
        if not (after.scatter.sum() < draws.scatter.sum() and after.level > draws.level - _BY_CHANCE):
            break
        mode, draws = trial, after
    return mode, draws.scatter
