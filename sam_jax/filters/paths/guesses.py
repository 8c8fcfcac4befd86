"""Where the search for the most probable path begins. A path has many local modes, so a hard one gets several tries."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.core.systems.scheme import Scheme
from sam_jax.data.observations import Observations
from sam_jax.filters.paths.extended import Guess, first_guess
from sam_jax.filters.paths.modes import FOUND, Mode
from sam_jax.filters.paths.proposal import Proposal
from sam_jax.filters.paths.time_grid import Schedule, TimeGrid
from sam_jax.filters.paths.windows import window_sums, windows_around
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.sizes import Sizes, natural_sizes
from sam_jax.models.systems.system import System
from sam_jax.numerics.tolerances import VAST
from sam_jax.optimize.evaluation import where

_SLIGHT = 0.01  # A normal column is pinned if its noise is a smaller share of the variance of its prediction.
_SLIGHT_IF_FOLDED = 5e-4  # A pin meets one root only. So a column with two is left loose while chance can meet it.
_COMPARED = 4  # Two modes are compared on so many rows before and after each.
_GAIN = 1.0  # The later one must be higher by so much.
_UNSETTLED = 6.0  # A row's height counts so much less for each further standard deviation that it would still move.


class Pilot(NamedTuple):
    """Where the paths of some problems are wanted."""

    system: System
    members: Sequence[Observations]
    theta: Theta
    groups: int = 1  # So many problems in a row make one fit, as in `Task`.


def guess_at(pilot: Pilot, time_grid: TimeGrid) -> Guess:
    system, members, theta, _ = pilot
    parts = system.parts

    sizes = Sizes(theta, *np.empty((2, len(theta), len(parts.states))))
    for seen in dict.fromkeys(members):
        own = np.array([one is seen for one in members])
        _, sizes.states[own], sizes.units[own] = natural_sizes(parts, seen, theta[own], None)
    return first_guess(Scheme(parts), time_grid, theta, sizes)


def first_mode(pilot: Pilot, time_grid: TimeGrid) -> Mode:
    """From the extended filter's path. If that filter lost the track, the one nearest to the data is tried too."""
    parts = pilot.system.parts
    guess = guess_at(pilot, time_grid)
    scheme = Scheme(parts, _pinned(parts, time_grid.schedule, guess))

    def from_path(z: Host) -> Mode:
        shocks = np.zeros((len(z), scheme.shocks))
        shocks[:, : scheme.size] = np.where(time_grid.substeps.begins[:, None] & parts.diffuse, z, 0.0)
        return Mode.near(Proposal(scheme, time_grid, z, shocks), pilot.theta)

    mode = from_path(guess.z)
    if guess.surprised or (mode.unsettled[time_grid.schedule.sign > 0] > FOUND).any():
        mode = _spliced(mode, from_path(guess.noisiest))
    return mode


def _pinned(parts: Parts, schedule: Schedule, guess: Guess) -> tuple[int, ...]:
    """The columns that are exact, or that have slight noise on most rows of some problem."""
    slight = guess.noise_shares < np.where(guess.folded.any(axis=0), _SLIGHT_IF_FOLDED, _SLIGHT)
    votes = (schedule.gaps.seen & schedule.counts[:, None]) * (slight - 0.5)
    is_precise = [np.bincount(schedule.owner, column).max() > 0 for column in votes.T]
    return tuple(
        j for j, law in enumerate(parts.observations) if law.kind == "Exact" or (law.is_normal and is_precise[j])
    )


def _merits(mode: Mode) -> Host:
    return np.fmax(mode.heights - _UNSETTLED * np.maximum(mode.unsettled - FOUND, 0), -VAST)


def _mixed(mode: Mode, other: Mode, rows: Mask) -> Mode:
    """With the `other` on these rows."""
    z, shocks, approximation = where(
        rows[mode.time_grid.row], *((one.proposal.z, one.proposal.shocks, one.approximation) for one in (other, mode))
    )
    return Mode(dataclasses.replace(mode.proposal, z=z, shocks=shocks), approximation, mode.pilot)


def _better(mode: Mode, other: Mode) -> Mode:
    """Series by series."""
    series = mode.time_grid.schedule.series
    return _mixed(mode, other, (np.bincount(series, _merits(other) - _merits(mode)) > _GAIN)[series])


def _spliced(mode: Mode, other: Mode) -> Mode:
    """The best of the two, and of the mode near the path that follows the better one in each stretch."""
    gains = window_sums(_merits(other) - _merits(mode), *windows_around(mode.time_grid.schedule.gaps.begins, _COMPARED))
    if not (gains > _GAIN).any():
        return mode
    return _better(_better(mode, other), Mode.near(_mixed(mode, other, gains > _GAIN).proposal, mode.pilot))
