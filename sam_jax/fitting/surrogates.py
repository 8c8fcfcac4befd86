"""What the search for a system's starts needs of its kind: a quick filter, and which signs make a state unstable."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.core.systems.scheme import Scheme
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME
from sam_jax.filters.kalman import Role
from sam_jax.filters.paths.extended import extended_filter
from sam_jax.filters.paths.time_grid import Schedule, TimeGrid
from sam_jax.filters.systems.packing import SEQUENCES, Packing
from sam_jax.filters.systems.rows import layout_of
from sam_jax.fitting.search import CHAINS, QuickFilter
from sam_jax.models.systems import structure
from sam_jax.models.systems.linear import reads
from sam_jax.models.systems.sizes import natural_sizes
from sam_jax.models.systems.structure import Field, Of
from sam_jax.models.systems.system import Noiseless, Nonlinear, System
from sam_jax.numerics.linear_flow import FEW_STATES
from sam_jax.optimize.space import Space
from sam_jax.runtime.blocks import in_blocks

_LOOSELY = 2.0  # The standard deviation with which a logarithm is held.
_DEGREES = 5.0  # Of Student's law, which have no unit for the data to give.
_LENGTHS = 4  # In the search of a large system, the steps have so many lengths for each doubling.
_FINENESSES = (1, 4, 16)  # Of the time grids of the extended filter.


class Surrogate(NamedTuple):
    filters: Callable[[System, Observations], list[QuickFilter]]  # From the quickest to the most accurate.
    growth: Callable[[System], Host]  # Whether each parameter, if it is positive, makes a state grow (+) or decay (−).
    hold: float  # The standard deviation with which its filters hold each logarithm near its natural size.
    # So many ranges of speed each get a climb. Few candidates suit a nonlinear system, so its best ones get all.
    speeds: int


def _kalman(system: System, seen: Observations) -> list[QuickFilter]:
    if len(system.states) > FEW_STATES and not reads(system.parts).step.any():
        seen = dataclasses.replace(seen, steps=_in_few_lengths(seen.steps))
    return [_in_pieces(system, seen, 4 if TIME in system.inputs else 1)]


def _in_few_lengths(steps: Host) -> Host:
    """Each length costs a matrix exponential, so steps of about one length all take their mean."""
    alike = np.unique(np.round(_LENGTHS * np.log2(steps)), return_inverse=True)[1]
    return (np.bincount(alike, steps) / np.bincount(alike))[alike]


def _solved(system: System, seen: Observations) -> list[QuickFilter]:
    return [_in_pieces(system, seen, 2 * fineness) for fineness in _FINENESSES]


def _in_pieces(system: System, seen: Observations, pieces: int) -> QuickFilter:
    layout = layout_of(system, seen)
    packing = functools.cache(lambda count: Packing(system.parts, [layout] * count))
    counts = layout.rows.role == Role.COUNTS

    def run(theta: Theta) -> Host:
        table = np.stack(np.split(packing(len(theta)).run(theta, pieces, cells=True), 2, axis=1))
        cells = table.reshape(*table.shape[:3], len(theta), -1).swapaxes(2, 3).reshape(*table.shape[:2], len(theta), -1)
        return cells.compress(counts.ravel(), axis=-1)

    return run


def _growth(system: System) -> Host:
    table = structure.entries(system.parts)
    diagonal = (table.part == Of.DYNAMICS) & (table.field == Field.SLOPE) & (table.row == table.column)
    return table.value[diagonal] @ table.powers[diagonal]


def sizes_of(system: System, seen: Observations, known: Host, rng: np.random.Generator | None, count: int) -> Theta:
    """The size of each parameter, as in `point_inside`, for so many draws of the rates. `known` values are kept."""
    sizes = natural_sizes(system.parts, seen, np.tile(known, (count, 1)), rng).params
    return np.where(structure.degrees(system.parts) & np.isnan(known), _DEGREES, sizes)


def extended_kalman(system: System, seen: Observations, fineness: int) -> QuickFilter:
    parts = system.parts
    layout = layout_of(system, seen)
    scheme = Scheme(parts)
    time_grid = TimeGrid(Schedule.of(layout), fineness)
    sizes = natural_sizes(parts, seen, np.full((1, len(parts.edges)), np.nan), None)
    row, column = np.nonzero(layout.rows.role.T == Role.COUNTS)

    def of_block(theta: Host) -> Host:
        found = extended_filter(scheme, time_grid, theta[None], sizes)
        return np.stack([found.miss, found.variance], axis=1)[time_grid.ends[row], :, :, column]

    return lambda theta: np.moveaxis(in_blocks(of_block, theta.T, size=SEQUENCES), 0, -1)


def _extended(system: System, seen: Observations) -> list[QuickFilter]:
    """This filter is blind to what only sets the size of a noise. So further cells hold it near its natural size."""
    space = Space.of(system)
    unknown = np.full(len(system.parts.edges), np.nan)
    centre = np.log(np.abs(sizes_of(system, seen, unknown, None, 1))) * np.isinf(np.ptp(space.edges, axis=1))

    def held(run: QuickFilter, theta: Theta) -> Host:
        cells = np.zeros((2, 1 + theta.shape[1], *theta.shape))
        z = space.to_z(theta)
        cells[0, 0] = z - centre
        cells[1, 0] = _LOOSELY**2
        cells[0, 1:] = np.eye(theta.shape[1])[:, None] / space.from_z(z)[1]
        return np.concatenate([run(theta), cells[..., space.logarithmic]], axis=-1)

    return [functools.partial(held, extended_kalman(system, seen, fineness)) for fineness in _FINENESSES]


SURROGATES: dict[type, Surrogate] = {
    Nonlinear: Surrogate(_extended, lambda system: np.zeros(len(system.parts.edges)), _LOOSELY, 1),
    Noiseless: Surrogate(_solved, lambda system: np.zeros(len(system.parts.edges)), np.inf, CHAINS),
    System: Surrogate(_kalman, _growth, np.inf, CHAINS),
}
