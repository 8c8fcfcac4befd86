"""Which log densities are wanted, and how accurately."""

from typing import Any, NamedTuple, Self

import numpy as np

from sam_jax._types import Host
from sam_jax.data.batch import Batch
from sam_jax.models.base import Model

MC_TOL = 0.02
"""The default tolerance. An error of 2% of a standard error adds 0.04% to the variance of an estimate."""

LLF_PER_MC_TOL = 5
"""By default that makes 0.1 in the log-likelihood, which changes no comparison that the data decide."""

_TOLERANCE_PER_MC_TOL = 0.05  # The numerical errors of the log densities may add up to this share of `mc_tol`.
_LONG = 1000  # In a longer series the errors partly cancel, so their sum may grow as √n.


class Task(NamedTuple):
    """The transitions of some independent problems, each of which has a θ of its own.

    Attributes:
        key: the integers from which any random element is drawn.
        draws: N. None leaves it to the method.
        mc_tol: the largest error of an estimate, as a share of its standard error.
        llf_tol: an aim for the Monte Carlo error of the log-likelihood. Missing it is no fault.
        autodiff: whether Bₙ is the autodiff Hessian, and not a difference of scores.
        groups: with `by=`, so many problems in a row are the groups of one fit, and share its tolerance.
    """

    model: Model
    batch: Batch
    key: tuple[int, ...]
    draws: int | None = None
    mc_tol: float = MC_TOL
    llf_tol: float = LLF_PER_MC_TOL * MC_TOL
    autodiff: bool = False
    groups: int = 1

    def per_fit(self, amounts: Host) -> Host:
        """For each problem, the sum over all problems of its fit."""
        return amounts.reshape(-1, self.groups).sum(axis=1).repeat(self.groups)

    @property
    def growth(self) -> Host:
        """The factor by which each problem's length widens its tolerances."""
        return np.sqrt(np.maximum(self.per_fit(self.batch.sizes) / _LONG, 1.0))

    @property
    def tolerance(self) -> Host:
        """The numerical error that is accepted in each problem's log-likelihood."""
        return _TOLERANCE_PER_MC_TOL * self.mc_tol * self.growth / self.groups


class Effort(NamedTuple):
    """How fine a plan is asked for. The first two are for each problem, or for all.

    Attributes:
        level: of refinement. Each cuts a numerical error about tenfold.
        draws: the least mean number of draws for a transition.
        stage: it keys the random element, so that each round has fresh draws.
        searching: whether the fit is still far from its maximum, where a rough plan is enough.
        pure: whether the plan is for a pure function, whose shape should depend on the data as little as it can.
    """

    level: Any = 0
    draws: Any = 0.0
    stage: int = 0
    searching: bool = False
    pure: bool = False

    def of_each(self, problems: int) -> Self:
        return self._replace(level=np.broadcast_to(self.level, problems), draws=np.broadcast_to(self.draws, problems))
