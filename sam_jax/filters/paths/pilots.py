"""At a pilot θ: moving the frozen path from the mode to the bulk of its law, and choosing the strides."""

import dataclasses

import numpy as np

from sam_jax._types import Host
from sam_jax.filters.paths.estimator import RICHARDSON
from sam_jax.filters.paths.particles import whole_draws
from sam_jax.filters.paths.proposal import Mode

_FINEST = 32  # Of the coarser tape that a pilot may ask for.
_MOST_TILTS = 5  # So often the path is moved.
_CENTRED = 0.3  # It stays where a tilt would move its states by less than so many standard deviations, on average.
_OUTLYING = (0.02, 0.98)  # Log weights beyond these quantiles count as those.
_RIDGE = 1e-3  # This keeps a regression on states that move together finite.


def _slopes(mode: Mode, turn: int) -> tuple[Host, Host]:
    """Of the next row's log weight in each row's states, by regression; and the standard deviations of those."""
    tape, (z, logs) = mode.proposal.tape, whole_draws(mode, (turn,))
    logs = np.roll(np.where(np.isfinite(logs), logs, np.nanmin(logs, axis=1, keepdims=True)), -1, axis=0)
    logs = np.nan_to_num(np.clip(logs, *np.quantile(logs, _OUTLYING, axis=1)[..., None]))
    variance, floor = (part[tape.ends] for part in mode.proposal.variances(mode.look))
    sd = np.where(variance > floor, z.std(axis=2), np.inf)
    scores = np.nan_to_num((z - z.mean(axis=2, keepdims=True)) / sd[..., None])
    normal = scores @ scores.mT + _RIDGE * z.shape[2] * np.eye(z.shape[1])
    slopes = np.linalg.solve(normal, scores @ (logs - logs.mean(axis=1, keepdims=True))[..., None])[..., 0] / sd
    return np.nan_to_num(slopes) * ~np.roll(tape.course.gaps.begins, -1)[:, None], sd


def _centred(mode: Mode) -> Mode:
    """The mode can lie far from the bulk: a hidden volatility, say, is most probable where all kicks are small.

    The slopes of the log weights show that, as in Richard and Zhang's (2007) efficient importance sampling.
    """
    tape, every = mode.proposal.tape, np.ones(len(mode.pilot), bool)
    for turn in range(_MOST_TILTS):
        slopes, sd = _slopes(mode, turn)
        tilted = dataclasses.replace(mode.proposal, tilts=mode.proposal.tilts + slopes)
        moves = tilted.look(tilted.policies(mode.pilot, every), mode.pilot.shape[1]).laws.mean[tape.ends] / sd
        squares = np.bincount(tape.course.owner, np.nan_to_num(moves**2).max(axis=1) - _CENTRED**2)
        if not (squares > 0).any():
            break
        mode = tilted.settled(mode.pilot)
    return mode


@np.errstate(all="ignore")
def modes_within(first: Mode, tolerance: Host | float, boost: int = 0) -> list[Mode]:
    """On three tapes, the first two of which extrapolate Laplace's approximation to within the tolerance."""
    modes = [_centred(first)]
    while len(modes) < 3:
        modes.append(modes[-1].finer())
    while modes[0].proposal.tape.fineness < _FINEST:
        values = np.array([mode.laplace for mode in modes])
        if not (2 * np.abs(RICHARDSON @ np.diff(values, axis=0)) > tolerance).any():
            break
        modes = [*modes[1:], modes[-1].finer()]
    for _ in range(boost):
        modes = [*modes[1:], modes[-1].finer()]
    return modes
