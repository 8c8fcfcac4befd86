"""The levels of the states that are exponents, and of the parameters that they revert to."""

from collections.abc import Callable

import numpy as np

from sam_jax._types import Host, Mask
from sam_jax.models.systems.linear import from_sizes, to_sizes
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.variables import About, Values, exponents, intervals_of, outputs
from sam_jax.numerics.scales import REAL
from sam_jax.numerics.tolerances import FLAT, NUDGE

_STEPS = 12  # Of Newton's method.
_STRIDE = 4.0  # The longest, in a logarithm or in the unit of an exponent.


def matched(parts: Parts, values: Values, typical: Host) -> Values:
    """The states that are exponents are moved until the means that grow with them have these typical sizes."""
    moving = _exponent_states(parts)
    size = len(parts.states)
    steep = exponents(parts).steep[2 * size :][: len(typical), moving].any(axis=1)

    def misses(values: Values) -> Host:
        return np.log(np.abs(outputs(parts, values)[About.MEAN]) / typical[:, None])[steep]

    return _solved(parts, misses, values, moving & steep.any())


def balanced(parts: Parts, values: Values, levels: Mask) -> Values:
    """These parameters are moved until each state that is an exponent begins and rests where it is."""
    states = _exponent_states(parts)

    def misses(values: Values) -> Host:
        found = outputs(parts, values)
        rows = np.flatnonzero(states) - len(parts.edges)
        return np.vstack([found[About.DRIFT][rows], found[About.FIRST][rows] - values[states]])

    return _solved(parts, misses, values, np.pad(levels, (0, len(values) - len(parts.edges))) & states.any())


def _exponent_states(parts: Parts) -> Mask:
    units = exponents(parts).units
    return (units > 0) & (np.arange(len(units)) >= len(parts.edges))


def _solved(parts: Parts, misses: Callable[[Values], Host], values: Values, moving: Mask) -> Values:
    """By Newton's method, which takes the shortest step where the misses leave a choice."""
    if not moving.any():
        return values
    own = tuple(edge for edge, moves in zip(intervals_of(parts), moving, strict=True) if moves)
    real = np.array([edge == REAL for edge in own])[:, None]
    units = exponents(parts).units[moving, None]
    longest = _STRIDE * np.where(real, np.where(units > 0, units, np.inf), 1.0)
    sizes = to_sizes(own, values[moving])
    tried = values[:, None].repeat(1 + len(own), axis=1)
    for _ in range(_STEPS):
        nudges = NUDGE * np.eye(len(own), len(own) + 1, 1)[..., None] * np.where(real, 1.0, sizes)[:, None]
        tried[moving] = from_sizes(own, sizes[:, None] + nudges)
        found = misses(tried.reshape(len(values), -1)).reshape(-1, *tried.shape[1:]).transpose(2, 0, 1)
        found = np.where(np.isfinite(found).all(axis=2, keepdims=True), found, 0.0)
        step = np.linalg.pinv((found[..., :1] - found[..., 1:]) / NUDGE, FLAT) @ found[..., :1]
        step = np.clip(step[..., 0].T, -longest, longest)
        sizes = np.where(real, sizes + step, sizes * np.exp(step))
    tried[moving, 0] = from_sizes(own, sizes)
    return tried[:, 0]
