"""How each parameter enters a system: as a power in which coefficients, and with which symmetries of sign.

A nonlinear system is read through its tangent at a generic state.
"""

import enum
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.models.systems.linear import (
    Coefficients,
    coefficients,
    from_sizes,
    generic_sizes,
    generic_state,
    generic_theta,
)
from sam_jax.models.systems.parts import Parts
from sam_jax.models.tracing import operands_read
from sam_jax.numerics.indexing import flagged, mask_of, no_rows
from sam_jax.numerics.scales import REAL
from sam_jax.numerics.tolerances import FLAT, ROUNDING
from sam_jax.runtime.compile import remembered

_NUDGE = 1e-5  # Of a logarithm, for a derivative in it.


Field = enum.IntEnum("Field", "SLOPE LEVEL NOISE INPUT", start=0)  # Those of an `Affine`, and the slope in an input.
Of = enum.IntEnum("Of", "DYNAMICS OBSERVED FIRST JUMPS", start=0)  # The fields of `Coefficients`, in their order.


class Entries(NamedTuple):
    """The coefficients that are not 0, at parameters of no special value.

    Each belongs to a `part`, and there to a `field`: the slope in a state, the level, a noise or the slope in an input.
    """

    part: Host
    field: Host
    row: Host
    column: Host
    value: Host
    powers: Float[Host, "entries params"]  # The derivative of its logarithm in that of each parameter's size.


def _table(parts: Parts, theta: Host, x: Host) -> tuple[Host, Float[Host, "entries items"]]:
    """The part, the field, the row and the column of every coefficient, and its values at the state x."""
    count = theta.shape[1]
    inputs = generic_sizes(len(parts.inputs))[:, None] + np.eye(len(parts.inputs), len(parts.inputs) + 1, 1)
    every: Coefficients = coefficients(parts, theta.repeat(inputs.shape[1], axis=1), np.tile(inputs, count), x)
    places = []
    values = []
    for part, affine in enumerate(jax.tree.map(lambda one: one.reshape(len(one), -1, count, inputs.shape[1]), every)):
        in_inputs = np.moveaxis(affine.level[:, 0, :, 1:] - affine.level[:, 0, :, :1], -1, 1)
        in_inputs *= np.abs(in_inputs) > ROUNDING * np.abs(affine.level[..., 0])
        for field, table in enumerate((*(one[..., 0] for one in affine), in_inputs)):
            places += [(part, field, *index) for index in np.ndindex(table.shape[:2])]
            values.append(table.reshape(-1, count))
    return np.array(places), np.concatenate(values)


@remembered
def entries(parts: Parts) -> Entries:
    count = len(parts.edges)
    sizes = generic_sizes(count)[:, None] * np.exp(_NUDGE * np.eye(count, count + 1, 1))
    places, values = _table(parts, from_sizes(parts.edges, sizes), generic_state(parts))
    kept = (values[:, 0] != 0) & np.isfinite(values).all(axis=1)
    powers = (values[kept, 1:] / values[kept, :1] - 1) / _NUDGE
    part, field, row, column = places[kept].T
    return Entries(part, field, row, column, values[kept, 0], powers * (np.abs(powers) > FLAT))


def levels(parts: Parts) -> Host:
    """Whether each parameter changes no slope in a state and no noise."""
    table = entries(parts)
    return ~table.powers[~np.isin(table.field, (Field.LEVEL, Field.INPUT))].any(axis=0) & ~degrees(parts)


@remembered
def divisors(parts: Parts) -> Host:
    """Whether each parameter divides some coefficient. In 10^(−p), or in a difference, it only has such a power."""
    theta = np.where(np.eye(len(parts.edges)), 0.0, generic_theta(parts)[:, None])
    infinite = ~np.isfinite(_table(parts, theta, generic_state(parts))[1]).all(axis=0)
    return infinite & (entries(parts).powers < -0.99).any(axis=0)


@remembered
def noise_scales(parts: Parts) -> Host:
    """Whether each parameter is the size of some noises, and nothing else: a factor, or a term as in √(a² + b²x²)."""
    table = entries(parts)
    theta = generic_theta(parts)[:, None]
    values = _table(parts, theta * (1 - 2 * np.eye(len(theta), len(theta) + 1, 1)), generic_state(parts))[1]
    is_even = np.isclose(values[:, 1:], values[:, :1], rtol=ROUNDING, atol=0, equal_nan=True).all(axis=0)
    is_term = is_even & (table.powers > 0) & (table.powers < 1)
    sizes = (is_term | (np.abs(table.powers - 1) < 1e-3)) & (table.field == Field.NOISE)[:, None]
    return (sizes | (table.powers == 0)).all(axis=0) & sizes.any(axis=0)


@remembered
def mirrors(parts: Parts) -> list[list[int]]:
    """The sets of parameters whose signs can change together, since that only mirrors a noise or a hidden state."""
    table = entries(parts)
    real = np.array([edge == REAL for edge in parts.edges])
    of_state = table.part != Of.OBSERVED
    noise = table.field == Field.NOISE
    driving = noise & (table.part == Of.DYNAMICS)
    size = noise & (table.part != Of.DYNAMICS)
    # Each candidate says which coefficients change their sign. That of a standard deviation may do either.
    candidates = [driving & (table.column == j) for j in np.unique(table.column[driving])]
    candidates += [np.arange(len(size)) == k for k in flagged(size)]
    for j in range(len(parts.states)):
        flipped = (of_state & (table.row == j)) ^ ((table.field == Field.SLOPE) & (table.column == j))
        candidates += [flipped, flipped & ~noise]
    sets = [real & (table.powers[one] != 0).any(axis=0) & ~(table.powers[~one] != 0).any(axis=0) for one in candidates]
    sets = [np.array(one) for one in dict.fromkeys(map(tuple, sets)) if any(one)]
    theta = generic_theta(parts)[:, None]
    x = generic_state(parts)
    thetas = np.hstack([theta, *(np.where(one[:, None], -theta, theta) for one in sets)])
    same = no_rows(sets)
    places, before = _table(parts, theta, x)
    # No state is mirrored, or one. A nonlinear system's tangent is then read at the mirror image of the state.
    for j in [-1, *(j for j, (low, high) in enumerate(parts.intervals) if low == -high)]:
        after = _table(parts, thetas, np.where(np.arange(len(x))[:, None] == j, -x, x))[1].T[1:]
        same |= np.array([_same_law(len(x), places, before[:, 0], values, j) for values in after], bool)
    return [np.flatnonzero(one).tolist() for one in itertools.compress(sets, same)]


def _same_law(size: int, places: Host, before: Host, after: Host, mirrored: int) -> bool:
    """Whether two sets of coefficients are equal once this state is mirrored."""
    part, field, row, column = places.T
    driving = (field == Field.NOISE) & (part == Of.DYNAMICS)
    flipped = ((part != Of.OBSERVED) & (row == mirrored)) ^ ((field == Field.SLOPE) & (column == mirrored))
    both = np.stack([before, np.where(flipped, -after, after)])
    G = both[:, driving].reshape(2, size, -1)
    rest = np.where(field == Field.NOISE, np.abs(both), both)[:, ~driving]
    return all(np.allclose(a, b, rtol=ROUNDING, atol=0) for a, b in (G @ G.mT, rest))


def rotating(parts: Parts, free: Host) -> Host:
    """Whether each parameter can move with others of the noises without a change in G Gᵀ, which alone the data see."""
    table = entries(parts)
    size = len(parts.states)
    driving = (table.field == Field.NOISE) & (table.part == Of.DYNAMICS)
    own = free & table.powers[driving].any(axis=0) & ~table.powers[~driving].any(axis=0)
    if not own.any():
        return own
    G = np.zeros((1 + own.sum(), size, table.column[driving].max() + 1))
    index = table.row[driving], table.column[driving]
    G[:, *index] = table.value[driving] * np.vstack([np.ones(driving.sum()), table.powers[driving][:, own].T])
    slopes = G[1:] @ G[0].T
    _, values, vectors = np.linalg.svd((slopes + slopes.mT).reshape(own.sum(), -1).T)
    idle = np.array([value < 1e-3 * values[0] for value, _ in itertools.zip_longest(values, vectors, fillvalue=0.0)])
    return mask_of(np.flatnonzero(own)[np.abs(vectors[idle]).max(axis=0, initial=0.0) > 1e-2], len(own))


@remembered
def degrees(parts: Parts) -> Host:
    """Whether each parameter sets the degrees of freedom of Student's law."""

    def of_laws(*theta: Any) -> list[Any]:
        p = parts.named(theta, np.ones(len(parts.inputs)))  # type: ignore[arg-type]
        return [law.at(np.ones(len(parts.states)), p).degrees for law in students]

    students = [law._replace(flag=None) for law in parts.observations if law.kind == "StudentT"]
    return operands_read(of_laws, len(parts.params))
