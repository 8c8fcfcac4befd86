"""Theorem 1 as an engine: one Ξ serves every θ in a compact box."""

import dataclasses

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Theta
from sam_jax.core.inference import cusp_stopping
from sam_jax.core.poisson import PoissonSampler
from sam_jax.densities.base import Engine, Maximum, Plan, PointEstimates, Refinement, Review, Task
from sam_jax.densities.montecarlo.plan import MonteCarloPlan, point_estimates
from sam_jax.errors import TransitionError
from sam_jax.models.base import Model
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


@dataclasses.dataclass(frozen=True, eq=False)
class Theorem1Plan(MonteCarloPlan):
    space: Space
    cusps: bool

    @property
    def smooth(self) -> bool:
        return not self.cusps

    @property
    def _each_problem(self) -> Host:
        return self.counts[self.task.batch.starts]

    def stopping(self, usual: Stopping) -> Stopping:
        return cusp_stopping(self._each_problem) if self.cusps else super().stopping(usual)

    def review(self, maximum: Maximum) -> Review:
        review, task, counts = Review(self.weight_caveats(maximum.quality)), self.task, self._each_problem
        if task.draws is not None or self.stage == task.stage + _ROUNDS - 1:
            return review
        shortfall = maximum.errors.shortfall(task.mc_tol)
        wanted = np.minimum(_MARGIN * counts * shortfall, _CHOSEN_POINTS / task.batch.total(self.sampler.points))
        again = np.flatnonzero((shortfall > 1) & (wanted > _WORTHWHILE * counts))
        if not again.size:
            return review
        task, theta, space = task.only(again), maximum.errors.theta[again], self.space.only(again)
        counts = wanted[again].astype(int)[task.batch.owner]
        plan = Theorem1Plan(task, _sampler(task, theta, space), counts, self.stage + 1, space, self.cusps)
        return review._replace(refinement=Refinement(again, theta, plan))


class Theorem1Engine(Engine):
    name, description = "sam", "Theorem 1 (SAM), no discretisation error"
    pointwise = False

    def __init__(self, pilot: Engine) -> None:
        self.pilot = pilot

    def suited(self, model: Model, draws: int | None) -> Engine:
        require_scalar(model, f'method="{self.name}"').require_phi_bounds(self.name)
        return self

    def plan(self, task: Task, theta: Theta, space: Space) -> Plan:
        batch, sampler = task.batch, _sampler(task, theta, space)
        least = np.maximum(_DRAWS_PER_ROOT * np.sqrt(batch.sizes), _FEWEST_DRAWS)
        counts = np.broadcast_to(least if task.draws is None else task.draws, len(batch)).astype(int)
        points = (counts * batch.total(sampler.points)).max()
        if points > (10 * _CHOSEN_POINTS if task.draws is None else _GIVEN_POINTS):
            raise TransitionError(
                int(np.argmax(sampler.points)),
                f"Ξ would not fit in memory or time: it needs {points:.2g} Poisson points, the most "
                "for {transition}. Narrow the bounds, use fewer draws, or use the default method.",
            )
        cusps = bool((diffusion_parameters(task.model) & space.free).any())
        return Theorem1Plan(task, sampler, counts[batch.owner], task.stage, space, cusps)

    def estimates(self, task: Task, theta: Float[Host, " params"]) -> PointEstimates:
        model, each = require_scalar(task.model, self.name), task.batch.each(theta[None])
        return point_estimates(
            task, theta, PoissonSampler(model, task.batch.data, each, each, pointwise=self.pointwise)
        )


class AcceptanceEngine(Theorem1Engine):
    """The paper's equation (15). It is not continuous in θ, so it serves single densities only."""

    name, description, uses, pointwise = "am", "the Acceptance Method", ("log_density",), True


def _sampler(task: Task, theta: Theta, space: Space) -> PoissonSampler:
    low, high = (task.batch.each(np.where(space.free, limit, theta)) for limit in (space.low, space.high))
    return PoissonSampler(require_scalar(task.model, "Theorem 1"), task.batch.data, low, high)
