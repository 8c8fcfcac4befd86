"""The choice of the substeps at a pilot θ. Laplace's approximation shows their error without any draws."""

from collections.abc import Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.filters.paths.estimator import RICHARDSON
from sam_jax.filters.paths.guesses import Pilot, first_mode
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.time_grid import Schedule, TimeGrid

_FINEST = 32  # The fineness of the coarser time grid that a pilot may ask for.
_FINEST_FIRST = 16  # The path is found afresh on time grids up to this fineness, until the scheme is stable.
_UNSTABLE = 0.05  # It is not, if halving the substeps changes ℓ by more than this for each row.
_CHEAP = 100.0  # A grid that costs fewer milliseconds is held to a smaller error in proportion, as flat ridges need.
_STRICTEST = 0.05  # The least share of the tolerance that it is held to.
_LEAST_GAIN = 3.0  # Finer substeps cut an error that is theirs by this factor at least, and as a rule by 16.
_SLIGHT = 0.2  # A smaller error that they fail to cut comes from the search for the mode.


def _with_finer(*modes: Mode) -> list[Mode]:
    return [*modes] if len(modes) == 3 else _with_finer(*modes, modes[-1].finer())


def _changes(modes: Sequence[Mode]) -> Host:
    return np.diff([mode.laplace for mode in modes], axis=0)


def _error(modes: Sequence[Mode], groups: int) -> Host:
    """Of each fit's extrapolation from the first two."""
    each = np.where(modes[0].settled, RICHARDSON @ _changes(modes), 0.0)
    return 2 * np.abs(np.nan_to_num(each).reshape(-1, groups).sum(axis=1))


def _stable(pilot: Pilot, schedule: Schedule) -> list[Mode]:
    """From the coarsest time grid on which the scheme holds, or else from the last that is tried."""
    time_grid = TimeGrid(schedule, 1)
    while time_grid.fineness < _FINEST_FIRST:
        if (mode := first_mode(pilot, time_grid)).settled.all():
            modes = _with_finer(mode)
            if (np.abs(_changes(modes)) < _UNSTABLE * np.bincount(schedule.owner)).all():
                return modes
        time_grid = time_grid.finer
    return _with_finer(first_mode(pilot, time_grid))


def modes_within(pilot: Pilot, schedule: Schedule, tolerance: Host | float, boost: int = 0) -> list[Mode]:
    """On three time grids, the first two of which extrapolate within each fit's tolerance."""
    modes = _stable(pilot, schedule)
    groups = pilot.groups

    while modes[0].time_grid.fineness < _FINEST:
        error = _error(modes, groups)
        if not (coarse := error > tolerance * np.clip(modes[0].proposal.costs.sum() / _CHEAP, _STRICTEST, 1.0)).any():
            break
        finer = _with_finer(*modes[1:])
        futile = (error < _SLIGHT) & ~(_error(finer, groups) < error / _LEAST_GAIN)
        if futile[coarse].all():
            break
        modes = finer
    for _ in range(boost):
        modes = _with_finer(*modes[1:])
    return modes
