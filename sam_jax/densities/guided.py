"""The guided estimator as a plan: Ξ is tuned at the pilot, and that tuning is checked at the maximum."""

import dataclasses

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.core.guided.assessment import EXACT, FAIR, INFEASIBLE, ROUGH, Assessment
from sam_jax.core.guided.sampler import GuidedSampler
from sam_jax.core.guided.tuning import assess
from sam_jax.densities.draws import DrawsPlan, calibrated
from sam_jax.engine.choice import Choice
from sam_jax.engine.plan import Findings
from sam_jax.engine.task import Task
from sam_jax.numerics.indexing import flagged
from sam_jax.runtime.blocks import items_of

_FEWEST_IN_ALL = 400  # Enough draws in a short series to estimate their own variance.
_DRAWS_PER_ROUGHNESS = 20  # Before any variance is known, the draws are this multiple of the roughness.
_FIRST_DRAWS = 32  # They are then at most so many for a transition.
_VOUCHED = 0.5
"""With heavy tails and an error this large, the log-likelihood could be anything."""
_OTHER_WELLS = (
    "The step of {} is so long that paths may go where the proposal does not, so the weights may be heavy-tailed and "
    "the Monte Carlo error understated. Compare several seeds, or use observations closer in time."
)
_TUNED_TOO_FAR = (
    "The draws were tuned too far from the estimate, so the Monte Carlo error may be understated. "
    "Fit again with start=result.params."
)


@dataclasses.dataclass(frozen=True, eq=False)
class GuidedPlan(DrawsPlan):
    """Draws that are tuned at the pilot."""

    sampler: GuidedSampler
    multimodal: Host

    name = "guided"
    speed = 2000

    def doubts(self) -> list[tuple[int, str]]:
        return [(k, _OTHER_WELLS.format(where)) for k, where in self.named(self.multimodal)]

    def check(self, theta: Theta, wanted: Mask, gain: Host) -> Findings:
        terms = self.evaluate(theta, wanted)
        now = assessed(self.task, self.rows, theta)
        outdated = self.totals(self.sampler.outdated(now)) > 0
        caveats = [*super().check(theta, wanted, gain).caveats]
        caveats += [(k, _TUNED_TOO_FAR) for k in flagged(outdated)]
        faulty = self.totals(terms.detail.heavy_tailed | terms.detail.negative | self.multimodal) > 0
        noisy = (self.task.draws is None) & ~(terms.covariance[:, 0, 0] < _VOUCHED**2)
        failed = faulty & (outdated | noisy)
        return Findings(caveats, failed, outdated, self.totals(terms.detail.negative) > 0, 4.0 * faulty)


def assessed(task: Task, rows: Host | slice, theta: Theta) -> Assessment:
    each = np.vstack([task.batch.each(theta), task.batch.inputs(task.model.inputs)])
    return assess(task.model, task.batch.data.take(rows), each[:, rows])


def guided(choice: Choice, wanted: Host | bool = True, assessment: Assessment | None = None) -> None:
    """The rule that gives draws to the wanted open rows that they can serve. It may know their `assessment`.

    The draws follow Neyman's allocation, with the roughness for the standard deviation of a draw.
    """
    task = choice.task
    batch = task.batch
    assessment = assessment or assessed(task, slice(None), choice.theta)
    # Splitting serves a steep move far better, but only that of a scalar model.
    limit = INFEASIBLE if task.model.dim else np.where(assessment.multimodal, INFEASIBLE, ROUGH)
    if not (rows := np.flatnonzero(choice.open & wanted & assessment.is_smoother_than(limit))).size:
        return
    owner = batch.owner[rows]
    tuning = items_of(assessment.tuning, rows)
    boost = choice.effort.level[owner] * (tuning.roughness > FAIR) * (choice.space is not None)
    sampler = GuidedSampler.of(tuning, boost)
    need = (tuning.roughness + tuning.roughness.mean() / 2 + EXACT) / np.sqrt(sampler.points)
    draws = (choice.effort.draws * batch.sizes)[owner] * need / np.bincount(owner, need)[owner]
    draws = np.maximum(draws, np.clip(_DRAWS_PER_ROUGHNESS * tuning.roughness, 2, _FIRST_DRAWS))
    draws = np.maximum(draws, np.ceil(_FEWEST_IN_ALL / task.per_fit(batch.sizes))[owner])
    plan = GuidedPlan(
        task,
        rows,
        sampler,
        np.full(len(rows), task.draws or draws, int),
        choice.effort.stage,
        assessment.multimodal[rows],
    )
    choice.take(calibrated(plan, choice), rows)
