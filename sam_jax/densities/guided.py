"""The guided estimator as a plan: Ξ is tuned at the pilot, and that tuning is checked at the maximum."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.core.guided.assessment import EXACT, FAIR, Assessment, assess
from sam_jax.core.guided.caveats import TUNED_TOO_FAR, VISIBLE, suspicion, tuning_caveats
from sam_jax.core.guided.sampler import GuidedSampler
from sam_jax.densities.draws import DrawsPlan, calibrated
from sam_jax.engine.choice import Choice
from sam_jax.engine.plan import Check
from sam_jax.engine.task import Task
from sam_jax.errors import ModelError
from sam_jax.models.boundaries import touches_boundary

_FEWEST_IN_ALL = 400  # Enough draws in a short series to estimate their own variance.
_DRAWS_PER_ROUGHNESS = 20  # Before any variance is known, the draws are this multiple of the roughness.
_FIRST_DRAWS = 32  # They are then at most so many for a transition.
_POINTS_A_MILLISECOND = 2000
_VOUCHED = 0.5
"""With heavy tails and an error this large, or this much lost at a boundary, the log-likelihood could be anything."""


@dataclasses.dataclass(frozen=True, eq=False)
class GuidedPlan(DrawsPlan):
    """Draws that are tuned at `pilot`."""

    sampler: GuidedSampler
    pilot: Theta

    name = "guided"

    @cached_property
    def cost(self) -> Host:
        return self.totals(self.draws * self.sampler.points) / _POINTS_A_MILLISECOND

    def check(self, theta: Theta, wanted: Mask, gain: Host) -> Check:
        terms, caveats = self.evaluate(theta, wanted), [*super().check(theta, wanted, gain).caveats]
        now = (
            self.sampler.difficulty if (theta == self.pilot).all() else assessed(self.task, self.rows, theta).difficulty
        )
        outdated = self.totals(self.sampler.outdated(now)) > 0
        for k in np.flatnonzero(self.totals(suspicion(now)) > VISIBLE).tolist():
            own = slice(*np.searchsorted(self.owner, (k, k + 1)))
            caveats += [(k, text) for text in tuning_caveats(now, own, self._namer(own))]
        caveats += [(k, TUNED_TOO_FAR) for k in np.flatnonzero(outdated).tolist()]
        faulty = self.totals(terms.detail.heavy_tailed | terms.detail.negative | now.multimodal) > 0
        noisy = (self.task.draws is None) & ~(terms.covariance[:, 0, 0] < _VOUCHED**2)
        failed = (faulty & (outdated | noisy)) | (self.totals(now.lost) > _VOUCHED)
        return Check(caveats, failed, outdated, self.totals(terms.detail.negative) > 0, 4.0 * faulty)

    def _namer(self, own: slice) -> Callable[[int], str]:
        return lambda index: self.task.batch.row_name(self.rows[own][index])


def assessed(task: Task, rows: Host, theta: Theta, first: Assessment | None = None) -> Assessment:
    each = task.batch.each_with_inputs(theta, task.model.inputs)
    return assess(task.model, task.batch.data.take(rows), each[:, rows], first)


def guided(choice: Choice, wanted: Host | bool = True, first: Assessment | None = None) -> None:
    """The rule that gives draws to all the wanted open rows. `first` is a first look at every row of the task.

    The draws follow Neyman's allocation, with the roughness for the standard deviation of a draw.
    """
    task, rows, batch = choice.task, np.flatnonzero(choice.open & wanted), choice.task.batch
    assessment = assessed(task, rows, choice.theta, first if len(rows) == len(choice.open) else None)
    hard, owner = assessment.difficulty, batch.owner[rows]
    roughness = np.nan_to_num(hard.roughness, posinf=0.0)
    sampler = GuidedSampler.of(assessment, choice.effort.level[owner] * (roughness > FAIR) * (choice.space is not None))
    need = (roughness + roughness.mean() / 2 + EXACT) / np.sqrt(sampler.points)
    draws = (choice.effort.draws * batch.sizes)[owner] * need / np.bincount(owner, need)[owner]
    draws = np.maximum(draws, np.clip(_DRAWS_PER_ROUGHNESS * roughness, 2, _FIRST_DRAWS))
    draws = np.maximum(draws, np.ceil(_FEWEST_IN_ALL / task.per_fit(batch.sizes))[owner])

    touching = touches_boundary(task.model, batch.data.take(rows))
    unserved = touching | ~hard.defined | hard.infeasible
    for index in np.flatnonzero(unserved)[np.unique(owner[unserved], return_index=True)[1]]:
        where = batch.row_name(rows[index])
        refusal = None if touching[index] else hard.refusal(slice(index, index + 1))
        choice.joined.refusals[int(owner[index])] = choice.joined.obstacles.get(owner[index]) or (
            refusal.name(where) if refusal else _on_a_boundary(where)
        )
    draws = np.where(np.isin(owner, owner[unserved]), 0, task.draws or draws.astype(int))
    choice.take(calibrated(GuidedPlan(task, rows, sampler, draws, choice.effort.stage, choice.theta), choice), rows)


def _on_a_boundary(where: str) -> ModelError:
    return ModelError(
        f"At these parameters {where}, which touches a boundary, is too unlikely to be computed. Check that value and "
        "the unit of time, or pass a start with more noise."
    )
