"""Open intervals, and the changes of scale that map them onto the line."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from sam_jax._types import AnyArray, Array

Interval: TypeAlias = tuple[float, float]
REAL: Interval = (-math.inf, math.inf)
POSITIVE: Interval = (0.0, math.inf)
UNIT: Interval = (0.0, 1.0)


def to_line(v: Array, space: Interval, xp: ModuleType = jnp) -> Any:
    """An increasing map of `space` onto the line: the identity, a logarithm or a logit."""
    low, high = space
    if math.isinf(low):
        return v if math.isinf(high) else -xp.log(high - v)
    return xp.log(v - low) if math.isinf(high) else xp.log((v - low) / (high - v))


def from_line(z: AnyArray, space: Interval, xp: ModuleType = jnp) -> tuple[AnyArray, AnyArray]:
    """The inverse of `to_line`, and its derivative."""
    low, high = space
    if math.isinf(low) and math.isinf(high):
        return z, xp.ones_like(z)
    if math.isinf(high):
        gap = xp.exp(z)
        return low + gap, gap
    gap = xp.exp(-z)
    if math.isinf(low):
        return high - gap, gap
    share = 1 / (1 + gap)
    return low + (high - low) * share, (high - low) * share * share * gap


def point_inside(interval: Interval, size: Any) -> Any:
    """A point that stands for a positive number of about 1: that number if it can, and else its place on the line."""
    return size if interval == REAL else from_line(np.log(size), interval, np)[0]


class Scale(NamedTuple):
    """A function f, its inverse and log |f′|. Each takes `numpy` or `jax.numpy` first."""

    forward: Callable[[ModuleType, Any], Any]
    back: Callable[[ModuleType, Any], Any]
    log_slope: Callable[[ModuleType, Any], Any]


SAME = Scale(lambda xp, v: v, lambda xp, y: y, lambda xp, v: 0.0)
LOG = Scale(lambda xp, v: xp.log(v), lambda xp, y: xp.exp(y), lambda xp, v: -xp.log(v))
