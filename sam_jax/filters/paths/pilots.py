"""The choice of the strides at a pilot θ. Laplace's approximation shows their error without any draws."""

import itertools
from collections.abc import Sequence

import numpy as np

from sam_jax._types import Host, Mask
from sam_jax.filters.paths.estimator import RICHARDSON
from sam_jax.filters.paths.guesses import Pilot, first_mode
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.particles import PARTICLES
from sam_jax.filters.paths.tape import Course, Tape
from sam_jax.filters.paths.tilts import centred
from sam_jax.runtime.threads import overlapped

_FINEST = 32  # The mean fineness of the coarser tape that a pilot may ask for.
_FINEST_FIRST = 16  # The path is found afresh on tapes up to this fineness, until the scheme is stable.
_MOST_HALVINGS = 7  # Of the strides of one row, in each of those two searches.
_UNSTABLE = 0.05  # It is not, if halving the strides changes ℓ by more than this for each row.
_CHEAP = 100.0  # A tape that costs fewer milliseconds is held to a smaller error in proportion, as a flat ridge needs.
_STRICTEST = 0.05  # The least share of the tolerance that it is held to.
_LEAST_GAIN = 3.0  # Finer strides cut an error that is theirs by this factor at least, and as a rule by 16.
_SLIGHT = 0.2  # A smaller error that they fail to cut comes from the search for the mode.
_BLAMED = 0.95  # If few rows hold this share of a problem's error, as after a dose, only they get finer strides.
_FEW = 0.5  # That is at most this share of its rows.


def _with_finer(*modes: Mode) -> list[Mode]:
    return [*modes] if len(modes) == 3 else _with_finer(*modes, modes[-1].finer())


def _changes(modes: Sequence[Mode]) -> Host:
    return np.diff([mode.laplace for mode in modes], axis=0)


def _error(modes: Sequence[Mode], groups: int) -> Host:
    """Of each fit's extrapolation from the first two."""
    each = np.where(modes[0].settled, RICHARDSON @ _changes(modes), 0.0)
    return 2 * np.abs(np.nan_to_num(each).reshape(-1, groups).sum(axis=1))


def _local_errors(coarse: Mode, fine: Mode, problems: Mask) -> Host:
    """Of each row. Both tapes follow one path, or an error would show in the rows where the path gives way to it."""
    along = fine.proposal.coarser(coarse.tape)
    heights = along.heights(along.policies(coarse.pilot, problems))[:, 0]
    return np.where(coarse.tape.course.sign > 0, np.abs(heights - fine.heights), 0.0)


def _to_blame(modes: Sequence[Mode], fits: Mask, anywhere: Mask) -> Mask:
    """The rows of these fits that need finer strides. An error that may lie `anywhere` is blamed on all."""
    course, groups = modes[0].tape.course, len(modes[0].pilot) // len(fits)
    sizes, fit = _local_errors(modes[0], modes[1], fits.repeat(groups)), course.owner // groups
    total = np.bincount(fit, sizes)
    shares = np.nan_to_num(sizes / total[fit])
    order, large = np.lexsort((-shares, fit)), np.empty(len(fit), bool)
    before = np.cumsum(shares[order]) - shares[order]
    large[order] = before - before[np.searchsorted(fit, fit)] < _BLAMED
    anywhere = anywhere | ~np.isfinite(total) | (np.bincount(fit, large - _FEW) > 0)
    return fits[fit] & (large | anywhere[fit] | (course.sign < 0))


def _finer_on(modes: Sequence[Mode], rows: Mask) -> list[Mode]:
    if rows.all():
        return _with_finer(*modes[1:])
    proposals = itertools.pairwise([*(mode.proposal for mode in modes), modes[-1].proposal.finer()])
    return [*overlapped(lambda two: Mode.near(two[0].finer_on(rows, two[1]), modes[0].pilot), [*proposals])]


def _stable(pilot: Pilot, course: Course) -> list[Mode]:
    """From the coarsest tape on which the scheme holds, or else from the last that is tried."""
    splits = np.concatenate([one.splits for one in pilot.earlier]) if len(pilot.earlier) else 1
    tape, allowed = Tape(course, 1, splits), _UNSTABLE * np.bincount(course.owner)
    for _ in range(_MOST_HALVINGS):
        mode, open_ = first_mode(pilot, tape), tape.mean_fineness < _FINEST_FIRST
        if (lost := open_ & ~mode.settled).any():
            tape = tape.finer_on(lost[course.owner])
            continue
        modes = _with_finer(mode)
        if not (unstable := open_ & ~(np.abs(_changes(modes)) < allowed).all(axis=0)).any():
            return modes
        tape = tape.finer_on(_to_blame(modes, unstable, ~modes[1].settled))
    return _with_finer(first_mode(pilot, tape))


@np.errstate(all="ignore")
def modes_within(pilot: Pilot, course: Course, tolerance: Host | float, boost: int = 0) -> list[Mode]:
    """On three tapes, the first two of which extrapolate within each fit's tolerance, or what draws could not see."""
    modes = _stable(pilot, course)
    tilted, scatter = centred(modes[0])
    if tilted is not modes[0]:
        modes = _with_finer(tilted)
    groups, fit = pilot.groups, course.owner // pilot.groups
    futile, anywhere = np.zeros((2, fit[-1] + 1), bool)
    for _ in range(_MOST_HALVINGS):
        aim = np.fmax(tolerance, np.sqrt(scatter.reshape(-1, groups).sum(axis=1) / PARTICLES))
        aim *= np.clip(modes[0].proposal.costs.sum() / _CHEAP, _STRICTEST, 1.0)
        error, fineness = _error(modes, groups), modes[0].tape.mean_fineness.reshape(-1, groups).mean(axis=1)
        if not (coarse := (error > aim) & ~futile & (fineness < _FINEST)).any():
            break
        finer = _finer_on(modes, rows := _to_blame(modes, coarse, anywhere))
        anywhere = coarse & ~(_error(finer, groups) < error / _LEAST_GAIN)
        futile |= anywhere & (error < _SLIGHT) & (np.bincount(fit, ~rows) == 0)
        modes = modes if futile[coarse].all() else finer
    for _ in range(boost):
        modes = _with_finer(*modes[1:])
    return modes
