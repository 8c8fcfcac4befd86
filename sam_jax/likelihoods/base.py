"""The interface between a log-likelihood and the fitting and analyses that use it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.optimize.evaluation import Evaluation, Objective
from sam_jax.optimize.newton import Optimum, Status, Stopping
from sam_jax.optimize.space import Space


class Solution(NamedTuple):
    """The outcome for each problem. The last four fields hold Python objects."""

    optimum: Optimum
    meat: Host  # Σ score scoreᵀ over independent units: transitions, or the series of a panel.
    mean_draws: Host
    numerical_error: Host
    failed: Mask  # Whether the log-likelihood cannot be vouched for.
    densities: Host  # The names of those that ran.
    draws: Host  # The number of draws of each transition that this process owns.
    caveats: Host  # A list of warnings about the densities.
    error: Host  # None, or why there is no estimate.

    @classmethod
    def blank(cls, theta: Theta, width: int) -> Self:
        m, p = theta.shape
        optimum = Optimum(Evaluation.blank(theta, width), np.full(m, Status.UNDEFINED), np.zeros(m, int))
        return cls(
            optimum, np.full((m, p, width), np.nan), np.zeros(m), np.zeros(m), np.zeros(m, bool), *np.full((4, m), None)
        )


class NextRound(NamedTuple):
    """Which problems need another round, their starts, and a more accurate likelihood of those that are chosen."""

    again: Mask
    start: Theta
    likelihood: Callable[[Mask], "Likelihood"]


class Likelihood(Objective, Protocol):
    """ℓ(θ) of several independent problems, as one smooth function for the length of a round."""

    @property
    def space(self) -> Space: ...

    @property
    def sizes(self) -> Host:
        """The number of terms of each problem."""

    @property
    def feasible(self) -> Host:
        """Whether each problem can be evaluated at all."""

    def stopping(self, usual: Stopping) -> Stopping:
        """The rule for stopping that suits its cost and smoothness."""

    def conclude(self, optimum: Optimum) -> tuple[Solution, NextRound]:
        """The curvature, the errors and the warnings where the optimiser stopped, and what should follow."""


def objects(items: Iterable[Any]) -> Host:
    """An array with one Python object a problem."""
    return np.fromiter(items, object)
