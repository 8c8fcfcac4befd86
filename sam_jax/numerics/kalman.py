"""Kalman's recursion for one state. It is plain arithmetic, so it serves floats, NumPy's arrays and JAX's alike."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host

UNKNOWN = 1e100
"""The variance of a state of which nothing is known, or of an observation that is missing."""


class NormalLaw(NamedTuple):
    mean: Any
    variance: Any


def predicted(law: NormalLaw, gain: Any, shift: Any, variance: Any) -> NormalLaw:
    """The law of gain · x + shift, plus noise of this variance."""
    return NormalLaw(gain * law.mean + shift, gain * gain * law.variance + variance)


def updated(law: NormalLaw, value: Any, variance: Any) -> NormalLaw:
    """The law of x, given that x plus noise of this variance has this value."""
    share = law.variance / (law.variance + variance)
    return NormalLaw(law.mean + share * (value - law.mean), share * variance)


def kalman_on_host(*columns: Iterable[Any]) -> Float[Host, "4 times ..."]:
    """The predicted means and variances, and then the filtered ones.

    The columns hold for each time the three arguments of `predicted`, and the two of `updated`.
    """
    table, law = [], NormalLaw(0.0, 0.0)
    for gain, shift, variance, value, noise in zip(*columns, strict=True):
        ahead = predicted(law, gain, shift, variance)
        law = updated(ahead, value, noise)
        table.append((*ahead, *law))
    return np.array(table).swapaxes(0, 1)
