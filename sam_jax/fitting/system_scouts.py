"""What the search for a system's starts needs of its kind: natural sizes, and a quick filter.

For a linear system each state is given a rate. Then each coefficient has a natural size, in units of the states and the
data. Coefficients are nearly products of powers of the parameters, so least squares in logarithms gives the parameters
and the units of the hidden states. `models.systems.sizes` does the same for a nonlinear one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Theta
from sam_jax.core.systems.scheme import Scheme
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME
from sam_jax.filters.kalman import Role
from sam_jax.filters.paths.extended import extended_filter
from sam_jax.filters.paths.tape import Course, Tape
from sam_jax.filters.systems.lanes import LANES, Lanes
from sam_jax.filters.systems.rows import layout_of
from sam_jax.models.systems import structure
from sam_jax.models.systems.coordinates import traits
from sam_jax.models.systems.diffuse import input_table
from sam_jax.models.systems.linear import generic_sizes, to_sizes
from sam_jax.models.systems.sizes import NOISE_SHARE, RIDGE, SCATTER, drawn_rates, natural_sizes, spreads
from sam_jax.models.systems.structure import DYNAMICS, INPUT, LEVEL, NOISE, OBSERVED, SLOPE
from sam_jax.models.systems.system import Nonlinear, System
from sam_jax.optimize.space import Space
from sam_jax.runtime.blocks import padded

_WEAK = 0.1  # The weight of a level, whose size says little.
_LOOSELY = 2.0  # The standard deviation with which a logarithm is held.
_FINENESSES = (1, 4, 16)  # Of the tapes of the extended filter.

QuickFilter = Callable[[Theta], Float[Host, "2 1+params problems cells"]]
"""From some θ to the miss and the variance of each cell that counts, with their derivatives."""


class Scout(NamedTuple):
    sizes: Callable[[System, Observations, Host, np.random.Generator | None, int], Theta]
    filters: Callable[[System, Observations], list[QuickFilter]]  # From the quickest to the most accurate.
    growth: Callable[[System], Host]  # Whether each parameter, if it is positive, makes a state grow (+) or decay (−).
    hold: float  # The standard deviation with which its filters hold each logarithm near its natural size.


def _natural_sizes(
    system: System, seen: Observations, known: Host, rng: np.random.Generator | None, count: int
) -> Theta:
    """The size of each parameter, as in `point_inside`, for so many draws of the rates. `known` values are kept."""
    parts, size, known = system._parts, len(system.states), np.abs(to_sizes(system._edges, known))
    part, field, row, column, value, powers = structure.entries(parts, system._edges)
    y = np.where(np.isnan(seen.values.T), np.nan, layout_of(system, seen).rows.y)
    rates = drawn_rates(seen, size, rng, count)

    # Each row says that a coefficient, times the unit of its column and over that of its row, has its natural size.
    of_state, every = part != OBSERVED, np.arange(len(part))
    units = np.zeros((len(part), size))
    np.add.at(units, (every[field == SLOPE], column[field == SLOPE]), 1.0)
    np.add.at(units, (every[of_state], row[of_state]), -1.0)
    target = np.zeros((count, len(part))) - np.log(np.abs(value))
    target[:, ~of_state] += np.log(spreads(y))[row[~of_state]]
    target[:, field == INPUT] -= np.log(spreads(input_table(parts, seen)))[column[field == INPUT]]
    target[:, ~of_state & (field == NOISE)] += np.log(NOISE_SHARE)
    moving = part == DYNAMICS
    target[:, moving] += rates[:, row[moving]] * np.where(field[moving] == NOISE, 0.5, 1.0)
    target += rng.normal(0, SCATTER, target.shape) if rng else 0.0

    generic, open_ = generic_sizes(len(known)), ~(known > 0)
    target -= powers[:, ~open_] @ np.log(known / generic, where=~open_, out=np.zeros(len(known)))[~open_]
    weight = np.where(
        (field == LEVEL)
        | ((field == INPUT) & np.isin(column, np.flatnonzero(np.equal(parts.inputs, TIME) if parts.inputs else []))),
        _WEAK,
        1.0,
    )
    design = np.hstack([powers[:, open_], units]) * weight[:, None]
    logs = np.linalg.solve(design.T @ design + RIDGE**2 * np.eye(design.shape[1]), design.T @ (target * weight).T)
    sizes = np.tile(known, (count, 1))
    sizes[:, open_] = generic[open_] * np.exp(logs[: open_.sum()].T)
    return sizes


def _kalman(system: System, seen: Observations) -> list[QuickFilter]:
    layout, pieces = layout_of(system, seen), 4 if TIME in system.inputs else 1
    lanes, counts = (
        functools.cache(lambda count: Lanes(system._parts, [layout] * count)),
        layout.rows.role == Role.COUNTS,
    )

    def run(theta: Theta) -> Host:
        table = np.stack(np.split(lanes(len(theta)).run(theta, pieces, cells=True), 2, axis=1))
        cells = table.reshape(*table.shape[:3], len(theta), -1).swapaxes(2, 3).reshape(*table.shape[:2], len(theta), -1)
        return cells.compress(counts.ravel(), axis=-1)

    return [run]


def _growth(system: System) -> Host:
    table = structure.entries(system._parts, system._edges)
    diagonal = (table.part == DYNAMICS) & (table.field == SLOPE) & (table.row == table.column)
    return table.value[diagonal] @ table.powers[diagonal]


def _nonlinear_sizes(
    system: System, seen: Observations, known: Host, rng: np.random.Generator | None, count: int
) -> Theta:
    return natural_sizes(system._parts, system._edges, seen, np.tile(known, (count, 1)), rng).params


def extended_kalman(system: System, seen: Observations, fineness: int) -> QuickFilter:
    parts, layout = system._parts, layout_of(system, seen)
    scheme, tape = Scheme(parts, traits(parts, system._edges)), Tape(Course.of(layout), fineness)
    sizes = natural_sizes(parts, system._edges, seen, np.full((1, len(system._edges)), np.nan), None)
    row, column = np.nonzero(layout.rows.role.T == Role.COUNTS)

    def run(theta: Theta) -> Host:
        each = (
            extended_filter(scheme, tape, padded(theta.T, k, LANES)[None], sizes) for k in range(0, len(theta), LANES)
        )
        cells = np.concatenate([[part[tape.ends[row], :, column] for part in one[1:3]] for one in each], axis=-1)
        return cells[..., : len(theta)].transpose(0, 2, 3, 1)

    return run


def _extended(system: System, seen: Observations) -> list[QuickFilter]:
    """This filter is blind to what only sets the size of a noise. So further cells hold it near its natural size."""
    space, unknown = Space.of(system, {}, {}), np.full(len(system._edges), np.nan)
    centre = np.log(np.abs(_nonlinear_sizes(system, seen, unknown, None, 1))) * np.isinf(np.ptp(space.edges, axis=1))

    def held(run: QuickFilter, theta: Theta) -> Host:
        cells, z = np.zeros((2, 1 + theta.shape[1], *theta.shape)), space.to_z(theta)
        cells[0, 0], cells[1, 0] = z - centre, _LOOSELY**2
        cells[0, 1:] = np.eye(theta.shape[1])[:, None] / space.from_z(z)[1]
        return np.concatenate([run(theta), cells[..., space.logarithmic]], axis=-1)

    return [functools.partial(held, extended_kalman(system, seen, fineness)) for fineness in _FINENESSES]


SCOUTS: dict[type, Scout] = {
    Nonlinear: Scout(_nonlinear_sizes, _extended, lambda system: np.zeros(len(system._edges)), _LOOSELY),
    System: Scout(_natural_sizes, _kalman, _growth, np.inf),
}
