"""At a pilot θ: moving the frozen path from the mode to the bulk of its law, and choosing the strides."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.observations import Observations
from sam_jax.filters.paths.estimator import RICHARDSON
from sam_jax.filters.paths.guesses import first_mode
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.particles import whole_draws
from sam_jax.filters.paths.tape import Course, Tape
from sam_jax.models.systems.system import System

_FINEST = 32  # Of the coarser tape that a pilot may ask for.
_FINEST_FIRST = 16  # The path is found afresh on tapes up to this fineness, until the scheme is stable.
_UNSTABLE = 0.05  # It is not, if halving the strides changes ℓ by more than this for each row.
_CHEAP = 100.0  # A tape that costs fewer milliseconds is held to a smaller error in proportion, as a flat ridge needs.
_STRICTEST = 0.05  # The least share of the tolerance that it is held to.
_ERRATIC = 0.1  # Smaller changes that swap their sign come from the search for the mode, and not from the strides.
_MOST_TILTS = 5  # So often the path is moved, unless that scatters the weights more.
_CENTRED = 0.3  # It stays where a tilt would move its states by less than so many standard deviations, on average.
_OUTLYING = (0.02, 0.98)  # Log weights beyond these quantiles count as those.
_RIDGE = 1e-3  # This keeps a regression on states that move together finite.


def _slopes(mode: Mode, turn: int) -> tuple[Host, Host, float]:
    """Of the next row's log weight in each row's states; the deviations of those states; and the weights' scatter."""
    tape, (z, logs) = mode.tape, whole_draws(mode, (turn,))
    logs = np.roll(np.where(np.isfinite(logs), logs, np.fmin.reduce(logs, axis=1)[:, None]), -1, axis=0)
    logs = np.nan_to_num(np.clip(logs, *np.quantile(logs, _OUTLYING, axis=1)[..., None]))
    variance, floor = (part[tape.ends] for part in mode.proposal.variances(mode.look))
    sd = np.where(variance > floor, z.std(axis=2), np.inf)
    scores = np.nan_to_num((z - z.mean(axis=2, keepdims=True)) / sd[..., None])
    normal = scores @ scores.mT + _RIDGE * z.shape[2] * np.eye(z.shape[1])
    slopes = np.linalg.solve(normal, scores @ (logs - logs.mean(axis=1, keepdims=True))[..., None])[..., 0] / sd
    return np.nan_to_num(slopes) * ~np.roll(tape.course.gaps.begins, -1)[:, None], sd, float(logs.var(axis=1).sum())


def _centred(mode: Mode) -> Mode:
    """The mode can lie far from the bulk: a hidden volatility, say, is most probable where all kicks are small.

    The slopes of the log weights show that, as in Richard and Zhang's (2007) efficient importance sampling.
    """
    tape, every = mode.tape, np.ones(len(mode.pilot), bool)
    best, least = mode, np.inf
    for turn in range(_MOST_TILTS):
        slopes, sd, scatter = _slopes(mode, turn)
        if not (scatter < least and np.isfinite(mode.laplace)[np.isfinite(best.laplace)].all()):
            break
        best, least = mode, scatter
        tilted = dataclasses.replace(mode.proposal, tilts=mode.proposal.tilts + slopes)
        moves = tilted.look(tilted.policies(mode.pilot, every), mode.pilot.shape[1]).laws.mean[tape.ends] / sd
        squares = np.bincount(tape.course.owner, np.nan_to_num(moves**2).max(axis=1) - _CENTRED**2)
        if not (squares > 0).any():
            break
        mode = Mode.near(tilted, mode.pilot)
    return best


def _with_finer(*modes: Mode) -> list[Mode]:
    return [*modes] if len(modes) == 3 else _with_finer(*modes, modes[-1].finer())


@np.errstate(all="ignore")
def modes_within(
    system: System,
    members: Sequence[Observations],
    course: Course,
    theta: Theta,
    tolerance: Host | float,
    boost: int = 0,
) -> list[Mode]:
    """On three tapes, the first two of which extrapolate Laplace's approximation to within the tolerance."""
    modes, rows = _with_finer(first_mode(system, members, Tape(course, 1), theta)), np.bincount(course.owner)

    def changes() -> Host:
        return np.diff([mode.laplace for mode in modes], axis=0)

    while (fineness := modes[0].tape.fineness) < _FINEST_FIRST and not (np.abs(changes()) < _UNSTABLE * rows).all():
        modes = _with_finer(first_mode(system, members, Tape(course, 2 * fineness), theta))
    if (centred := _centred(modes[0])) is not modes[0]:
        modes = _with_finer(centred)
    while modes[0].tape.fineness < _FINEST:
        aim = tolerance * np.clip(modes[0].proposal.costs.sum() / _CHEAP, _STRICTEST, 1.0)
        erratic = (changes().prod(axis=0) < 0) & (np.abs(changes()).max(axis=0) < _ERRATIC)
        if not ((2 * np.abs(RICHARDSON @ changes()) > aim) & ~erratic).any():
            break
        modes = _with_finer(*modes[1:])
    for _ in range(boost):
        modes = _with_finer(*modes[1:])
    return modes
