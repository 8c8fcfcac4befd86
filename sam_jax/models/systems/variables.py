"""Which variables of a nonlinear system have a level in place of a size. They are its parameters, states and inputs.

An exponent, as x is in exp(x), is the logarithm of a size. And if some variables can be shifted together with no change
in the dynamics, as x and m can in (x − m)³, their distance from 0 says nothing of any size.
"""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask
from sam_jax.models.systems.linear import coefficients, from_sizes
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.indexing import all_rows, no_rows
from sam_jax.numerics.scales import POSITIVE, REAL, Interval
from sam_jax.numerics.tolerances import FLAT, NUDGE
from sam_jax.runtime.compile import remembered

Values = Float[Host, "variables items"]


_GENERIC = (0.3, 1.0)  # Sizes of no special value lie between these.
_FAR = np.outer([10, -10, 100, -100, 1000, -1000], [1, 1.5, 2])  # Where an exponential outweighs what is added to it.
_STRAIGHT = 1e-3  # There, the two slopes of its logarithm differ by less than this share. A power's differ by 0.29.


class About(enum.IntEnum):
    """The tables of `outputs`, in their order; and then what else a relation between sizes can be about."""

    DRIFT = 0
    NOISE = 1
    MEAN = 2
    SD = 3
    FIRST = 4
    FIRST_SD = 5
    SUM = 6  # The terms of a sum.
    MEAN_LEVEL = 7  # A mean that is an exponent.
    FIRST_LEVEL = 8


class Exponents(NamedTuple):
    units: Host  # For each variable, the change that makes a factor of e, or 0 if it is no exponent.
    steep: Mask  # For each output and variable, whether the one is an exponential of the other.


class Shifts(NamedTuple):
    by: Float[Host, "variables columns"]  # Each moves the mean of a column by 1, and changes nothing else.
    columns: Mask  # Whether each can be moved.


def intervals_of(parts: Parts) -> tuple[Interval, ...]:
    return parts.edges + parts.intervals + (REAL,) * len(parts.inputs)


def outputs(parts: Parts, values: Values, dosed: bool = False) -> list[Host]:
    """The drifts, the noises, and the means and standard deviations of the columns and of the first states.

    If they are `dosed`, a state that begins at 0 begins at the size of its jump.
    """
    theta, x, inputs = np.split(values, np.cumsum([len(parts.params), len(parts.states)]))
    dynamics, observed, first, jumps = coefficients(parts, theta, inputs, x)
    mean = np.exp(observed.at(x), out=observed.at(x), where=parts.logged[:, None])
    begun = np.where(dosed & ~parts.without_law[:, None] & (first.at(x) == 0), jumps.level, first.at(x))
    return [dynamics.at(x), np.linalg.norm(dynamics.noise, axis=1), mean, observed.noise, begun, first.noise]


def generic_points(parts: Parts, count: int) -> Host:
    return np.random.default_rng(0).uniform(*_GENERIC, (count, len(parts.params + parts.states + parts.inputs)))


@remembered
def exponents(parts: Parts) -> Exponents:
    """In exp(a·x) neither is one, since their product alone matters. So a slope must be the same at two points."""
    intervals = intervals_of(parts)
    count = len(intervals)
    low, high = np.array(intervals).T
    moved = np.eye(count, dtype=bool)[:, None, :, None, None]
    values = np.where(moved, _FAR, from_sizes(intervals, generic_points(parts, 2).T)[:, :, None, None, None])
    logs = np.log(np.abs(np.vstack(outputs(parts, values.reshape(count, -1))))).reshape(-1, *values.shape[1:])
    near, far = np.moveaxis(np.diff(logs), -1, 0)  # By output, point, variable and reach.
    inside = (low[:, None] < _FAR[:, -1]) & (_FAR[:, -1] < high[:, None])
    straight = (inside & (np.abs(near) > 1 / 3) & (np.abs(far - near) < _STRAIGHT * np.abs(near))).all(axis=1)
    plain = straight & (np.abs(far[:, 1] - far[:, 0]) < _STRAIGHT * np.abs(far[:, 0]))
    slopes = np.where(plain, np.abs(far[:, 0] / np.diff(_FAR)[:, 1]), 0.0).max(axis=(0, 2))
    # A state with an interval has a size of its own, and an input is given.
    eligible = np.concatenate([all_rows(parts.edges), ~parts.bounded, no_rows(parts.inputs)])
    return Exponents(np.where(eligible & (slopes > 0), 1 / slopes, 0.0), straight.any(axis=2))


@remembered
def shifts(parts: Parts) -> Shifts:
    """From the directions in which no output has a slope. Columns that only move together get the nearest shift."""
    intervals = intervals_of(parts)
    size = len(parts.states)
    width = len(parts.observations)
    open_ = [edge in (REAL, POSITIVE) for edge in parts.edges] + [*~parts.bounded] + [False] * len(parts.inputs)
    open_ += [law.is_additive for law in parts.observations]
    count = len(intervals)
    points = from_sizes(intervals, generic_points(parts, 2 * len(intervals)).T)
    values = (points[..., None] + NUDGE * np.eye(count, count + 1, 1)[:, None]).reshape(count, -1)
    tables = [table.reshape(len(table), -1, count + 1) for table in outputs(parts, values)]
    slopes = [np.pad(table[..., 1:] - table[..., :1], [(0, 0), (0, 0), (0, width)]) / NUDGE for table in tables]
    slopes[About.MEAN] -= np.eye(width, count + width, count)[:, None]
    # A first law that is a plain number is left behind.
    follows = (np.abs(slopes[About.FIRST]) > FLAT).any(axis=(1, 2))
    slopes[About.FIRST] = (slopes[About.FIRST] - np.eye(size, count + width, len(parts.edges))[:, None])[follows]
    open_ &= np.append(exponents(parts).units == 0, np.ones(width, bool))
    rows = np.nan_to_num(np.vstack(slopes).reshape(-1, count + width))
    _, steepness, directions = np.linalg.svd((rows / (1 + np.abs(rows).max(axis=1, keepdims=True)))[:, open_])
    free = np.eye(count + width)[:, open_] @ directions[steepness < FLAT].T
    moved = np.linalg.norm(free[count:], axis=1) > FLAT**0.5
    found = free[:count] @ np.linalg.pinv(free[count:] * moved[:, None], FLAT**0.5)
    return Shifts(found * (np.abs(found) > FLAT**0.5), moved)
