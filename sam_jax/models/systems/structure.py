"""How each parameter enters a system: as a power in which coefficients, and with which symmetries of sign.

A nonlinear system is read through its tangent at a generic state.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.models.systems.linear import Coefficients, coefficients, from_sizes, generic_sizes, generic_state
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.quadrature import REAL, Interval
from sam_jax.runtime.compile import MOST_KERNELS

_NUDGE = 1e-5  # Of a logarithm, for a derivative in it.
_PRESENT = 1e-7  # A smaller power, or a smaller share of a coefficient, is rounding.

SLOPE, LEVEL, NOISE, INPUT = range(4)  # The fields of an `Affine` in their order, and then the slope in an input.
DYNAMICS, OBSERVED, FIRST, JUMPS = range(4)  # The fields of `Coefficients`, in their order.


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
        in_inputs *= np.abs(in_inputs) > _PRESENT * np.abs(affine.level[..., 0])
        for field, table in enumerate((*(one[..., 0] for one in affine), in_inputs)):
            places += [(part, field, *index) for index in np.ndindex(table.shape[:2])]
            values.append(table.reshape(-1, count))
    return np.array(places), np.concatenate(values)


@functools.lru_cache(MOST_KERNELS)
def entries(parts: Parts, edges: tuple[Interval, ...]) -> Entries:
    count = len(edges)
    sizes = generic_sizes(count)[:, None] * np.exp(_NUDGE * np.eye(count, count + 1, 1))
    places, values = _table(parts, from_sizes(edges, sizes), generic_state(parts, edges))
    kept = (values[:, 0] != 0) & np.isfinite(values).all(axis=1)
    powers = (values[kept, 1:] / values[kept, :1] - 1) / _NUDGE
    part, field, row, column = places[kept].T
    return Entries(part, field, row, column, values[kept, 0], powers * (np.abs(powers) > _PRESENT / _NUDGE / 100))


def levels(parts: Parts, edges: tuple[Interval, ...]) -> Host:
    """Whether each parameter changes no slope in a state and no noise."""
    table = entries(parts, edges)
    return np.count_nonzero(table.powers[~np.isin(table.field, (LEVEL, INPUT))], axis=0) == 0


@functools.lru_cache(MOST_KERNELS)
def divisors(parts: Parts, edges: tuple[Interval, ...]) -> Host:
    """Whether each parameter divides some coefficient. In 10^(−p), or in a difference, it only has such a power."""
    theta = np.where(np.eye(len(edges)), 0.0, from_sizes(edges, generic_sizes(len(edges)))[:, None])
    with np.errstate(invalid="ignore"):
        infinite = ~np.isfinite(_table(parts, theta, generic_state(parts, edges))[1]).all(axis=0)
    return infinite & (entries(parts, edges).powers < -0.99).any(axis=0)


def noise_scales(parts: Parts, edges: tuple[Interval, ...]) -> Host:
    """Whether each parameter is a plain factor of some noises, and nothing else."""
    table = entries(parts, edges)
    plain = (np.abs(table.powers - 1) < 1e-3) & (table.field == NOISE)[:, None]
    return (plain | (table.powers == 0)).all(axis=0) & plain.any(axis=0)


@functools.lru_cache(MOST_KERNELS)
def mirrors(parts: Parts, edges: tuple[Interval, ...]) -> list[list[int]]:
    """The sets of parameters whose signs can change together, since that only mirrors a noise or a hidden state."""
    table = entries(parts, edges)
    real = np.array([edge == REAL for edge in edges])
    of_state = table.part != OBSERVED
    noise = table.field == NOISE
    driving = noise & (table.part == DYNAMICS)
    size = noise & (table.part != DYNAMICS)
    # Each candidate says which coefficients change their sign. That of a standard deviation may do either.
    candidates = [driving & (table.column == j) for j in np.unique(table.column[driving])]
    candidates += [np.arange(len(size)) == k for k in np.flatnonzero(size)]
    for j in range(len(parts.states)):
        flipped = (of_state & (table.row == j)) ^ ((table.field == SLOPE) & (table.column == j))
        candidates += [flipped, flipped & ~noise]
    sets = [real & (table.powers[one] != 0).any(axis=0) & ~(table.powers[~one] != 0).any(axis=0) for one in candidates]
    sets = [np.array(one) for one in dict.fromkeys(map(tuple, sets)) if any(one)]
    theta = from_sizes(edges, generic_sizes(len(edges)))[:, None]
    x = generic_state(parts, edges)
    thetas = np.hstack([theta, *(np.where(one[:, None], -theta, theta) for one in sets)])
    same = np.zeros(len(sets), bool)
    places, before = _table(parts, theta, x)
    # No state is mirrored, or one. A nonlinear system's tangent is then read at the mirror image of the state.
    for j in [-1, *(j for j, (low, high) in enumerate(parts.intervals) if low == -high)]:
        after = _table(parts, thetas, np.where(np.arange(len(x))[:, None] == j, -x, x))[1].T[1:]
        same |= np.array([_same_law(len(x), places, before[:, 0], values, j) for values in after], bool)
    return [np.flatnonzero(one).tolist() for one in itertools.compress(sets, same)]


def _same_law(size: int, places: Host, before: Host, after: Host, mirrored: int) -> bool:
    """Whether two sets of coefficients are equal once this state is mirrored."""
    part, field, row, column = places.T
    driving = (field == NOISE) & (part == DYNAMICS)
    flipped = ((part != OBSERVED) & (row == mirrored)) ^ ((field == SLOPE) & (column == mirrored))
    both = np.stack([before, np.where(flipped, -after, after)])
    G = both[:, driving].reshape(2, size, -1)
    rest = np.where(field == NOISE, np.abs(both), both)[:, ~driving]
    return all(np.allclose(a, b, rtol=_PRESENT, atol=0) for a, b in (G @ G.mT, rest))


def rotating(parts: Parts, edges: tuple[Interval, ...], free: Host) -> Host:
    """Whether each parameter can move with others of the noises without a change in G Gᵀ, which alone the data see."""
    table = entries(parts, edges)
    size = len(parts.states)
    driving = (table.field == NOISE) & (table.part == DYNAMICS)
    own = free & table.powers[driving].any(axis=0) & ~table.powers[~driving].any(axis=0)
    if not own.any():
        return own
    G = np.zeros((1 + own.sum(), size, table.column[driving].max() + 1))
    index = table.row[driving], table.column[driving]
    G[:, *index] = table.value[driving] * np.vstack([np.ones(driving.sum()), table.powers[driving][:, own].T])
    slopes = G[1:] @ G[0].T
    _, values, vectors = np.linalg.svd((slopes + slopes.mT).reshape(own.sum(), -1).T)
    idle = np.array([value < 1e-3 * values[0] for value, _ in itertools.zip_longest(values, vectors, fillvalue=0.0)])
    return np.isin(np.arange(len(own)), np.flatnonzero(own)[np.abs(vectors[idle]).max(axis=0, initial=0.0) > 1e-2])
