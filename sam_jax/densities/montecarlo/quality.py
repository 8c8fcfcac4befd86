"""How well the draws of each transition agree, and what users are told when they do not."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host

_LARGEST_VARIANCE = 0.04
"""With an error above 20%, the log of a mean is no longer near normal, and its bias no longer of first order."""

_LARGEST_SHARE = 0.02  # One draw may carry this share of the mass. Light tails do not get near it.
_LARGEST_MULTIPLE = 25  # With few draws, it may carry this many even shares besides.

_NEGATIVE_SHARE = 0.05
"""Negative weights come from the series' high orders. Past this share of the mass, it has too few points."""


class Quality(NamedTuple):
    """One entry a transition. All are 0 where nothing is drawn."""

    variance: Host  # Of the log density. NaN with one draw.
    negative: Host  # The share of the weights' absolute mass that is negative.
    peak: Host  # The share of it in the largest draw.

    def heavy_tailed(self, draws: Host | int) -> Host:
        """Whether the error of the mean cannot be trusted, because few draws carry it."""
        with np.errstate(invalid="ignore"):
            lopsided = ~(self.peak <= _LARGEST_SHARE + _LARGEST_MULTIPLE / np.maximum(draws, 1))
            return (self.variance > _LARGEST_VARIANCE) | lopsided

    def often_negative(self) -> Host:
        """Whether negative weights cancel a real part of the positive ones."""
        return ~(self.negative < _NEGATIVE_SHARE)

    def faults(self, draws: Host) -> list[tuple[Host, Callable[[str], str]]]:
        """For each fault, the transitions that have it, and the sentence for their name."""
        return [(self.heavy_tailed(draws), _heavy_tails), (self.often_negative(), _negative_weights)]


def _heavy_tails(where: str) -> str:
    return (
        f"The Monte Carlo weights are heavy-tailed for {where}, so the Monte Carlo error may be understated. "
        "Raise draws, and check for an outlier, a very long step or a value next to a boundary."
    )


def _negative_weights(where: str) -> str:
    return (
        f"Many Monte Carlo weights are negative for {where}, so the density there is unreliable. "
        "Raise draws, and check for an outlier, a very long step or a value next to a boundary."
    )
