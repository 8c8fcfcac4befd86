"""The guided estimator as a density: Ξ is tuned at the pilot, checked at the maximum, and drawn again if need be."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Theta
from sam_jax.core.guided.assessment import assess
from sam_jax.core.guided.caveats import TUNED_TOO_FAR, suspect, tuning_caveats
from sam_jax.core.guided.sampler import GuidedSampler
from sam_jax.core.xi import assemble, gather, log_means
from sam_jax.densities.base import PointEstimates, Redraw, Review, RoundEnd, Task
from sam_jax.densities.montecarlo.allocation import more_draws, planned_draws, work_limit
from sam_jax.densities.montecarlo.density import MonteCarloDensity
from sam_jax.errors import ModelError, warn
from sam_jax.models.base import named_params

_VOUCHED = 0.5
"""With heavy tails and an error this large, or this much lost at a boundary, the log-likelihood could be anything."""


_ROUNDS = 6  # The most rounds of drawing and maximising. Two nearly always do.
_ROUNDS_UNCONVERGED = 3  # A fit that has found no maximum in so many rounds is not short of draws.

_STAYED_ERRORS = 2.0  # The tuning at the pilot still holds within this many standard errors of it.
_STAYED_SHARE = 0.1  # The estimate must also lie within this share of the pilot.

_UNPLACED_TOLERANCES = 10  # A maximum may be an artefact of the draws if its error stays above this many tolerances.
_UNPLACED_ERRORS = 0.2  # Its error must also stay above this many standard errors.

_MISLED_ERRORS = 0.1  # With an error of this many standard errors, noise alone may have moved the maximum.
_MISLED_GAIN = 2.0  # That is suspected if the log-likelihood rose by under this many of its Monte Carlo errors.

_UNCONVERGED_GROWTH = 4.0  # Far from a maximum the estimated errors mean little, so the draws just grow by this factor.
_UNCONVERGED_SHARE = 0.1  # They then keep within this share of the limit on work.

_SPENT = 0.95
"""With this share of the limit on work used, another round would gain nothing."""

_PILOT_DRAWS = 32  # These estimate the variance from which a pure function's draws are chosen.
_FEWEST_PURE_DRAWS = 4  # A pure function gets at least so many.
_PURE_ERROR = 0.003  # It gets draws for this error at its pilot, so that it stays small some standard errors away.


@dataclasses.dataclass(frozen=True, eq=False)
class GuidedDensity(MonteCarloDensity):
    """Draws that are tuned at `pilot`, with each transition's size raised by `boost`."""

    sampler: GuidedSampler
    pilot: Theta
    boost: Host

    @classmethod
    def of(
        cls,
        task: Task,
        pilot: Theta,
        sampler: GuidedSampler,
        wanted: Host | int = 0,
        boost: Host | int = 0,
        stage: int = 0,
    ) -> Self:
        hard, owner = sampler.difficulty, task.batch.owner
        counts = planned_draws(task, wanted, hard.roughness, sampler.points) if task.draws is None else task.draws
        feasible = task.batch.total(~hard.defined | hard.infeasible) == 0
        return cls(
            task,
            np.arange(len(owner)),
            sampler,
            counts * feasible[owner],
            stage,
            pilot,
            np.broadcast_to(boost, len(owner)),
        )

    @property
    def name(self) -> str:
        return "guided"

    def refusal(self, problem: int) -> ModelError | None:
        """Why this problem cannot be estimated at the pilot, if it cannot."""
        batch = self.task.batch
        if self.counts[batch.starts[problem]]:
            return None
        error = self.sampler.difficulty.refusal(batch.rows(problem))
        return error and error.name(batch.members[problem].transition_name(error.row))

    def review(self, maximum: RoundEnd, numerical_error: Host) -> Review:
        task, batch, errors = self.task, self.task.batch, maximum.errors
        theta = np.where(maximum.evaluation.finite[:, None], errors.theta, self.pilot)
        near = np.minimum(_STAYED_ERRORS * errors.bse, _STAYED_SHARE * np.abs(self.pilot))
        now = self.sampler if np.all(np.abs(theta - self.pilot) <= near) else tuned_sampler(task, theta)
        outdated = task.total(self.sampler.outdated(now.difficulty)) > 0
        unplaced = errors.shortfall(max(_UNPLACED_TOLERANCES * task.mc_tol, _UNPLACED_ERRORS)) > 1
        unplaced &= (task.draws is None) & errors.converged

        caveats = self.weight_caveats(maximum.quality, self.counts)
        for k in suspect(now.difficulty, batch):
            caveats += [
                (k, text)
                for text in tuning_caveats(
                    now.difficulty, batch.rows(k), batch.members[k].transition_name, task.reminds
                )
            ]
        caveats += [(k, TUNED_TOO_FAR) for k in np.flatnonzero(outdated & errors.converged).tolist()]
        faulty = (
            task.total(
                maximum.quality.heavy_tailed(self.counts) | maximum.quality.often_negative() | now.difficulty.multimodal
            )
            > 0
        )
        noisy = (task.draws is None) & (maximum.evaluation.variance > _VOUCHED**2)
        failed = (
            unplaced | (faulty & (~errors.converged | outdated | noisy)) | (batch.total(now.difficulty.lost) > _VOUCHED)
        )
        return Review(caveats, unplaced, failed, redraw=self._redraw(maximum, theta, now, outdated, unplaced))

    def _redraw(
        self, maximum: RoundEnd, theta: Theta, now: GuidedSampler, outdated: Host, unplaced: Host
    ) -> Redraw | None:
        task, owner, evaluation, errors = self.task, self.task.batch.owner, maximum.evaluation, maximum.errors
        wanted, limit = self.counts, work_limit(task)
        # On a flat ridge, noise alone can carry the maximum far off. The pilot is then the better start.
        misled = (task.draws is None) & (errors.shortfall(_MISLED_ERRORS) > 1)
        misled &= maximum.gain**2 < _MISLED_GAIN**2 * evaluation.variance
        misled = task.together(misled)
        strayed = misled & outdated  # What went wrong out there says nothing about the pilot.
        troubled = maximum.quality.often_negative() & ~strayed[owner]
        points = np.where(misled[owner], self.sampler.points, now.points)
        if task.draws is None:
            shortfall = np.fmax(errors.shortfall(task.mc_tol), task.groups * evaluation.variance / task.llf_tol**2)
            shortfall = np.where(errors.converged, shortfall, np.minimum(shortfall, _UNCONVERGED_GROWTH))
            limit = np.where(errors.converged, limit, _UNCONVERGED_SHARE * limit)
            wanted = more_draws(task, maximum, wanted, points, shortfall, limit)
        spent = task.total(self.counts * points) > _SPENT * limit
        again = outdated | (~spent & (task.total((wanted > self.counts) | troubled) > 0))
        given_up = ~errors.converged & evaluation.finite & (self.stage + 1 >= _ROUNDS_UNCONVERGED)
        again &= ~given_up & ~(spent & ~strayed & unplaced) & (self.counts[task.batch.starts] > 0)
        if not (again := task.together(again)).any() or self.stage + 1 >= _ROUNDS:
            return None

        return Redraw(again, np.where(misled[:, None], self.pilot, theta), wanted, self.boost + troubled)

    def _tuning_caveats(self) -> list[str]:
        hard, batch = self.sampler.difficulty, self.task.batch
        return [
            sentence
            for k in suspect(hard, batch)
            for sentence in tuning_caveats(hard, batch.rows(k), batch.members[k].transition_name, self.task.reminds)
        ]

    def estimates(self, theta: Theta) -> PointEstimates:
        value, error, caveats = super().estimates(theta)
        return PointEstimates(value, error, [*caveats, *self._tuning_caveats()])

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        task, draws = self.task, self.task.draws
        for sentence in self._tuning_caveats():
            warn(sentence)
        if draws is None:
            variance = _PILOT_DRAWS * self.values(pilot, np.full(len(self.rows), _PILOT_DRAWS), 0)[1].sum()
            wanted = np.nan_to_num(variance / _PURE_ERROR**2, nan=np.inf)
            draws = max(int(min(wanted, work_limit(task).sum() / self.sampler.points.sum())), _FEWEST_PURE_DRAWS)
            if not (error := np.sqrt(variance / draws)) <= task.llf_tol:
                warn(f"The log-likelihood has a Monte Carlo error of {error:.1g} with {draws} draws. Pass more draws.")
        xi = assemble(np.random.default_rng([*task.key, 1]), self.sampler, int(draws))
        v, w, dt = (jnp.asarray(part.T) for part in task.batch.data)
        inputs = task.batch.inputs(task.model.inputs)

        def total(theta: Array) -> Array:
            each = theta[0] if len(theta) == 1 else theta.T[:, self.problems]
            return self.by_problem(log_means(gather(task.model, xi, named_params(task.model, each), v, w, dt, inputs)))

        return total


def tuned_sampler(task: Task, theta: Theta) -> GuidedSampler:
    """The sampler for one θ a problem."""
    return GuidedSampler.of(assess(task.model, task.batch.data, task.batch.each_with_inputs(theta, task.model.inputs)))
