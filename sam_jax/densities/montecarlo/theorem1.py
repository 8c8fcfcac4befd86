"""Theorem 1 as a density: one Ξ serves every θ in a compact box."""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

from sam_jax._types import Array, Host, Theta
from sam_jax.core.inference import cusp_stopping
from sam_jax.core.poisson import PoissonSampler
from sam_jax.densities.base import Redraw, Review, RoundEnd, Task
from sam_jax.densities.montecarlo.density import MonteCarloDensity
from sam_jax.errors import ModelError, TransitionError
from sam_jax.models.checks import diffusion_parameters
from sam_jax.models.scalar import require_scalar
from sam_jax.optimize.newton import Stopping
from sam_jax.optimize.space import Space

_ROUNDS = 3
"""The error falls as 1/√N, so the first correction of N nearly always suffices."""


_FEWEST_DRAWS = 100  # N is at least this, whatever the estimated errors say.
_DRAWS_PER_ROOT = 10  # N is also at least this multiple of √n, since Theorem 4 needs √n/N to be small.

_CHOSEN_POINTS = 3e7  # The most Poisson points in one evaluation when N is chosen here. They take seconds.
_GIVEN_POINTS = 1e9  # The most when the user gives N. They take minutes.

_MARGIN = 1.5  # N is raised past the estimated need by this factor.
_WORTHWHILE = 1.1  # Another round is made only if N grows by this factor.

_OUT_OF_REACH = (
    "Theorem 1 cannot reach the tolerance here in reasonable time, so this is a pilot with {:,} draws a transition. "
    "The default method is exact too, and far quicker. To go on with Theorem 1, pass draws=, or narrower bounds."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Theorem1Density(MonteCarloDensity):
    """`cusps` says that σ has a free parameter, in which the draws then have no second derivatives."""

    cusps: bool

    @classmethod
    def of(cls, task: Task, theta: Theta, space: Space | None, wanted: Host, stage: int, pointwise: bool) -> Self:
        """For the box of `space`, or for `theta` alone. `pointwise` gives the Acceptance Method, equation (15)."""
        model, batch = require_scalar(task.model, "Theorem 1"), task.batch
        limits = (
            (theta, theta)
            if space is None
            else np.where(space.free, np.reshape([space.low, space.high], (2, -1, theta.shape[1])), theta)
        )
        sampler = PoissonSampler(model, batch.data, batch.each(limits[0]), batch.each(limits[1]), pointwise=pointwise)
        least = np.maximum(_DRAWS_PER_ROOT * np.sqrt(batch.sizes), _FEWEST_DRAWS)[batch.owner]
        counts = np.broadcast_to(np.maximum(least, wanted) if task.draws is None else task.draws, len(least)).astype(
            int
        )
        points = batch.total(counts * sampler.points).max()
        if space is not None and points > (10 * _CHOSEN_POINTS if task.draws is None else _GIVEN_POINTS):
            raise TransitionError(
                int(np.argmax(sampler.points)),
                f"Ξ would not fit in memory or time: it needs {points:.2g} Poisson points, the most "
                "for {transition}. Narrow the bounds, use fewer draws, or use the default method.",
            )
        cusps = space is not None and bool((diffusion_parameters(model) & space.free).any())
        return cls(task, np.arange(len(counts)), sampler, counts, stage, cusps)

    @property
    def name(self) -> str:
        return "sam"

    @property
    def smooth(self) -> bool:
        return not self.cusps

    @property
    def _each_problem(self) -> Host:
        return self.counts[self.task.batch.starts]

    def stopping(self, usual: Stopping) -> Stopping:
        return cusp_stopping(self._each_problem) if self.cusps else super().stopping(usual)

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        raise ModelError('method="sam" gives no such function. Use the default, or sam.draw for Theorem 1.')

    def review(self, maximum: RoundEnd, numerical_error: Host) -> Review:
        review, task, counts = Review(self.weight_caveats(maximum.quality, self.counts)), self.task, self._each_problem
        if task.draws is not None or self.stage == task.stage + _ROUNDS - 1:
            return review
        shortfall = maximum.errors.shortfall(task.mc_tol)
        needed, affordable = counts * shortfall, _CHOSEN_POINTS / task.batch.total(self.sampler.points)
        wanted, out_of_reach = np.minimum(_MARGIN * needed, affordable), (shortfall > 1) & (needed > affordable)
        sentences = [(k, _OUT_OF_REACH.format(counts[k])) for k in np.flatnonzero(out_of_reach).tolist()]
        review = review._replace(caveats=[*review.caveats, *sentences])
        if not (again := (shortfall > 1) & ~out_of_reach & (wanted > _WORTHWHILE * counts)).any():
            return review
        draws = np.where(again, wanted, counts).astype(int)[task.batch.owner]
        return review._replace(redraw=Redraw(again, maximum.errors.theta, draws, 0 * draws))
