"""Theorem 1 as a plan: one Ξ serves every θ in a compact box."""

import dataclasses

import numpy as np

from sam_jax.core.draws import refuse_large
from sam_jax.core.inference import cusp_stopping
from sam_jax.core.poisson import PoissonSampler
from sam_jax.densities.draws import DrawsPlan, calibrated
from sam_jax.engine.choice import Choice
from sam_jax.models.base import Model
from sam_jax.models.checks import diffusion_parameters
from sam_jax.models.scalar import require_scalar
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Stopping

_FEWEST_DRAWS = 100  # N is at least this, whatever the estimated errors say.
_DRAWS_PER_ROOT = 10  # N is also at least this multiple of √n, since Theorem 4 needs √n/N to be small.
_MOST_POINTS = 1e9  # The most Poisson points in one evaluation. They take minutes.


@dataclasses.dataclass(frozen=True, eq=False)
class Theorem1Plan(DrawsPlan):
    """`cusps` says that σ has a free parameter, in which the draws then have no second derivatives."""

    cusps: bool

    name = "sam"
    speed = 10_000
    most_shortfall = 3.0  # The default method is far quicker, so its user is told that at once.

    def stopping(self, usual: Stopping) -> Stopping:
        return cusp_stopping(self.draws.max()) if self.cusps else usual


def has_cusps(model: Model, space: Space | None) -> bool:
    return space is not None and bool((diffusion_parameters(model) & space.free).any())


def theorem1(choice: Choice, pointwise: bool = False) -> None:
    """The rule for the box of a fit, or else for the pilot alone. `pointwise` gives the Acceptance Method, (15)."""
    task = choice.task
    theta = choice.theta
    space = choice.space
    model = require_scalar(task.model, "Theorem 1")
    batch = task.batch
    low, high = (
        (theta, theta) if space is None else (np.where(space.free, side, theta) for side in (space.low, space.high))
    )
    sampler = PoissonSampler(model, batch.data, batch.each(low), batch.each(high), batch.row_name, pointwise)
    least = np.maximum(np.maximum(_DRAWS_PER_ROOT * np.sqrt(batch.sizes), _FEWEST_DRAWS), choice.effort.draws)
    draws = np.full(len(batch.owner), task.draws or least[batch.owner], int)
    refuse_large(draws * sampler.points, batch.row_name, _MOST_POINTS, _MOST_POINTS * len(batch))
    rows = np.arange(len(draws))
    choice.take(
        calibrated(Theorem1Plan(task, rows, sampler, draws, choice.effort.stage, has_cusps(model, space)), choice)
    )
