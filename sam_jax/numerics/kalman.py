"""Kalman's recursion for one state, on floats or NumPy's arrays. It needs no compiling, so the starts use it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host

UNKNOWN = 1e100
"""The variance of a state of which nothing is known, or of an observation that is missing."""


def kalman_on_host(*columns: Iterable[Any]) -> Float[Host, "4 times ..."]:
    """The predicted means and variances, and then the filtered ones.

    The columns hold for each time the gain, the shift and the variance of the step, and a value with its variance.
    """
    table = []
    mean = 0.0
    variance = 0.0
    for gain, shift, added, value, noise in zip(*columns, strict=True):
        ahead = gain * mean + shift
        wide = gain * gain * variance + added
        share = wide / (wide + noise)
        mean = ahead + share * (value - ahead)
        variance = share * noise
        table.append((ahead, wide, mean, variance))
    return np.array(table).swapaxes(0, 1)
