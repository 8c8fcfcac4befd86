"""The rounds of a guided fit: maximise, check at the maximum, and draw again if the check fails."""

from typing import NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.data.batch import Batch
from sam_jax.engines.guided.sampler import GuidedSampler
from sam_jax.engines.montecarlo import caveats
from sam_jax.fitting.allocation import more_draws, planned_draws, work_limit
from sam_jax.fitting.solve import Round, Settings, Solution, explain
from sam_jax.models.base import Model
from sam_jax.optimize.newton import Status
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty

MAX_ROUNDS = 6


def solve_guided(model: Model, batch: Batch, theta: Host, space: Space, settings: Settings) -> Solution:
    """Maximise the guided likelihood from `theta`, with enough draws to meet the tolerance."""
    best, pending = Solution.blank(theta), np.arange(len(batch))
    sampler = GuidedSampler(model, batch.data, batch.each(theta))
    draws, boost = np.zeros((2, len(batch.owner)), int)
    for stage in range(MAX_ROUNDS):
        active = batch.total(~sampler.defined | sampler.infeasible) == 0
        if stage == 0:
            for k in np.flatnonzero(~active).tolist():
                best.error[k] = explain(model, batch, k, theta[k], sampler)
        limit = work_limit(batch, settings.mc_tol)
        counts = settings.draws or planned_draws(
            batch, draws, sampler.roughness, sampler.points, limit, settings.devices
        )
        here = Round(model, batch, space, sampler, counts * active[batch.owner], settings, stage)
        found = here.climb(theta, active)
        review = _Review(model, here, found, theta, sampler, settings)
        review.mark(found)
        # A later round that fails outright does not replace an earlier one that did not.
        keep = active & (found.optimum.evaluation.finite | ~best.optimum.evaluation.finite[pending])
        found.optimum.steps += best.optimum.steps[pending]
        best.put(pending[keep], found, keep)

        plan = review.plan(stage, limit)
        again = plan.again & active
        if not again.any() or stage == MAX_ROUNDS - 1:
            break
        rows, problems, boost = again[batch.owner], np.flatnonzero(again), boost + plan.troubled
        reuse = again.all() and not (here.total(boost).any() or plan.misled.any())
        theta, pending, draws, boost = plan.theta[again], pending[again], plan.draws[rows], boost[rows]
        batch, space = batch.only(problems), space.only(problems)
        sampler = review.now if reuse else GuidedSampler(model, batch.data, batch.each(theta), boost)
    return best


class _Plan(NamedTuple):
    """The next round."""

    again: Host  # Whether each problem needs one.
    theta: Host  # Where it starts.
    misled: Host  # Whether that is the old pilot, and not the maximum.
    draws: Host  # Of each transition.
    troubled: Host  # Whether the transition needs more points.


class _Review:
    """A round as seen from its maximum. `now` is the survey there, and `sampler` the one at the pilot."""

    def __init__(
        self, model: Model, here: Round, found: Solution, pilot: Host, sampler: GuidedSampler, settings: Settings
    ) -> None:
        self._here, self._reading, self._pilot = here, found.optimum.evaluation, pilot
        self._sampler, self._settings = sampler, settings
        self._errors = errors = Uncertainty(found.optimum, here.space)
        self._theta = theta = np.where(self._reading.finite[:, None], errors.theta, pilot)
        stayed = np.all(np.abs(theta - pilot) <= np.minimum(2 * errors.bse, 0.1 * np.abs(pilot)))
        self.now = sampler if stayed else GuidedSampler(model, here.batch.data, here.batch.each(theta))
        self._outdated = here.total(sampler.outdated(self.now)) > 0
        # A maximum that the most draws cannot place may be an artefact of the draws.
        unplaced = errors.shortfall(max(10 * settings.mc_tol, 0.2)) > 1
        self._noisy = (settings.draws is None) & errors.converged & unplaced

    def mark(self, found: Solution) -> None:
        """Add to the solution what users must be told."""
        batch, now = self._here.batch, self.now
        found.optimum.status[self._noisy] = Status.NOISY
        with np.errstate(invalid="ignore"):
            suspect = batch.total(now.touch + now.both_ends + now.multimodal + now.quadrature_error) > 1e-3
        for k in np.flatnonzero(suspect).tolist():
            found.caveats[k] += caveats.tuning_caveats(now, batch.rows(k), batch.members[k].transition_name)
        for k in np.flatnonzero(self._outdated & self._errors.converged).tolist():
            found.caveats[k].append(
                "The draws were tuned too far from the estimate, so the Monte Carlo error may be understated. "
                "Fit again with start=result.params."
            )

    def plan(self, stage: int, limit: Host) -> _Plan:
        """What should follow this round, within `limit` points for each problem."""
        here, evaluation, errors, settings = self._here, self._reading, self._errors, self._settings
        owner, wanted = here.batch.owner, here.draws
        # On a flat ridge, noise alone can carry the maximum far off. The pilot is then the better start.
        gain = evaluation.value - here.objective.first_value
        misled = (settings.draws is None) & (errors.shortfall(0.1) > 1) & (gain * gain < 4 * evaluation.variance)
        strayed = misled & self._outdated  # What went wrong out there says nothing about the pilot.
        troubled = here.objective.quality.often_negative() & ~strayed[owner]
        points = np.where(misled[owner], self._sampler.points, self.now.points)
        if settings.draws is None:
            shortfall = np.fmax(errors.shortfall(settings.mc_tol), evaluation.variance / settings.llf_tol**2)
            # Far from any maximum, errors in standard errors mean little. Diffusive may be what stopped it.
            shortfall = np.where(errors.converged, shortfall, np.minimum(shortfall, 4.0))
            limit = limit / np.where(errors.converged, 1, 10)
            wanted = more_draws(
                here.batch, here.objective, evaluation, wanted, points, shortfall, limit, settings.devices
            )
        lost = ~errors.converged & evaluation.finite
        spent = here.total(here.draws * points) > 0.95 * limit
        again = self._outdated | (~spent & (here.total((wanted > here.draws) | troubled) > 0))
        again &= ~(lost & (stage >= 2)) & ~(spent & ~strayed & self._noisy)
        return _Plan(again, np.where(misled[:, None], self._pilot, self._theta), misled, wanted, troubled)
