"""The choice of the strides at a pilot θ. Laplace's approximation shows their error without any draws."""

from collections.abc import Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.filters.paths.estimator import RICHARDSON
from sam_jax.filters.paths.guesses import Pilot, first_mode
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.particles import PARTICLES
from sam_jax.filters.paths.tape import Course, Tape
from sam_jax.filters.paths.tilts import centred

_FINEST = 32  # Of the coarser tape that a pilot may ask for.
_FINEST_FIRST = 16  # The path is found afresh on tapes up to this fineness, until the scheme is stable.
_UNSTABLE = 0.05  # It is not, if halving the strides changes ℓ by more than this for each row.
_CHEAP = 100.0  # A tape that costs fewer milliseconds is held to a smaller error in proportion, as a flat ridge needs.
_STRICTEST = 0.05  # The least share of the tolerance that it is held to.
_SLIGHT = 0.2  # A smaller error that finer strides fail to halve comes from the search for the mode, and not from them.


def _with_finer(*modes: Mode) -> list[Mode]:
    return [*modes] if len(modes) == 3 else _with_finer(*modes, modes[-1].finer())


def _changes(modes: Sequence[Mode]) -> Host:
    return np.diff([mode.laplace for mode in modes], axis=0)


def _error(modes: Sequence[Mode]) -> Host:
    """Of the extrapolation from the first two."""
    return 2 * np.abs(RICHARDSON @ _changes(modes))


def _stable(pilot: Pilot, course: Course) -> list[Mode]:
    """From the coarsest tape on which the scheme holds, or else from the last that is tried."""
    tape, rows = Tape(course, 1), np.bincount(course.owner)
    while True:
        mode, last = first_mode(pilot, tape), tape.fineness >= _FINEST_FIRST
        if last or mode.settled.all():
            modes = _with_finer(mode)
            if last or (np.abs(_changes(modes)) < _UNSTABLE * rows).all():
                return modes
        tape = tape.finer


@np.errstate(all="ignore")
def modes_within(pilot: Pilot, course: Course, tolerance: Host | float, boost: int = 0) -> list[Mode]:
    """On three tapes, the first two of which extrapolate to within the tolerance, or to what draws could not see."""
    modes = _stable(pilot, course)
    tilted, scatter = centred(modes[0])
    if tilted is not modes[0]:
        modes = _with_finer(tilted)
    while modes[0].tape.fineness < _FINEST:
        aim = np.fmax(tolerance, np.sqrt(scatter / PARTICLES))
        aim *= np.clip(modes[0].proposal.costs.sum() / _CHEAP, _STRICTEST, 1.0)
        if not (coarse := ((error := _error(modes)) > aim) & modes[0].settled).any():
            break
        finer = _with_finer(*modes[1:])
        if not (coarse & ((error > _SLIGHT) | (_error(finer) < error / 2))).any():
            break
        modes = finer
    for _ in range(boost):
        modes = _with_finer(*modes[1:])
    return modes
