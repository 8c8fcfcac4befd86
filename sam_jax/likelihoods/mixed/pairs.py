"""The series of some panels, each at several θ: the batch that the individual's method is asked for."""

import dataclasses
import weakref
from functools import cached_property
from typing import Any

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.densities.base import Task
from sam_jax.densities.selection import Effort
from sam_jax.densities.tolerance import tolerances
from sam_jax.errors import ModelError
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.nodes import Parabolas
from sam_jax.likelihoods.plan import Plan
from sam_jax.likelihoods.summed import SummedLikelihood
from sam_jax.models.effects import Mixed, require_mixed
from sam_jax.optimize.evaluation import scatter
from sam_jax.optimize.quadratic import in_coordinates
from sam_jax.optimize.space import Space

_MODE_STEPS = 25  # Newton steps to the conditional modes, at most.
_NEAR_THE_MODE = 0.7  # Within so many conditional standard deviations, a parabola places the nodes well.
_LONGEST_STEP = 1.5  # In standard deviations of the population.
_BACK = 3.0  # A step that fails is shortened by this factor.
_FEWEST_PAIRS = 4  # A few stragglers are repeated up to this, so that they get the densities that the crowd had.
_ROUGHLY = 30.0  # The search for the modes may have this many times the error of the likelihood.

_SERIES: weakref.WeakKeyDictionary[Observations, list[Observations]] = weakref.WeakKeyDictionary()


def series_of(panel: Observations) -> list[Observations]:
    """Those that have a term, in order."""
    if panel not in _SERIES:
        rows = np.split(np.arange(len(panel.values)), np.flatnonzero(np.diff(panel.series)) + 1)
        _SERIES[panel] = [one for one in map(panel.take, rows) if len(one.ends)]
    return _SERIES[panel]


@dataclasses.dataclass(frozen=True, eq=False)
class Panels:
    """The problems of a task whose model has random effects. `method` is the individual's."""

    method: Method
    task: Task
    free: Host  # Whether each of the individual's parameters moves, as every random one does.
    effort: Effort  # The most of it goes to every pair.
    tolerance: Host  # Of each problem.
    _hints: dict[int, Any] = dataclasses.field(default_factory=dict)  # For each series, from its latest plan.

    @property
    def model(self) -> Mixed:
        return require_mixed(self.task.model)

    @cached_property
    def series(self) -> list[Observations]:
        return [one for panel in self.task.batch.members for one in series_of(panel)]

    @cached_property
    def owner(self) -> Host:
        """The problem of each series."""
        return np.repeat(np.arange(len(self.task.batch)), [len(series_of(panel)) for panel in self.task.batch.members])

    @cached_property
    def space(self) -> Space:
        return Space.of(self.model.individual, {}, {}).with_free(self.free)

    def pairs(self, series: Host, looser: float = 1.0) -> Task:
        """The task with a member for each of these series. The series of a problem share its tolerance."""
        batch, devices = Batch([self.series[k] for k in series.tolist()]), self.task.devices
        crowded = devices.alone and devices.width == 1
        task = self.task._replace(model=self.model.individual, batch=batch, groups=len(batch), crowded=crowded)
        each = (self.tolerance / np.bincount(self.owner)).min()
        return task._replace(
            mc_tol=task.mc_tol * looser * each / tolerances(task).mean(), draws=None, autodiff=False, reminds=False
        )

    def plan(self, series: Host, theta: Theta, searching: bool = False) -> Plan:
        task = self.pairs(series, _ROUGHLY if searching else 1.0)
        effort, asked = Effort.first(task.batch), self.effort
        if not searching:
            draws, boost = (np.full(len(task.batch.owner), part.max()) for part in (asked.draws, asked.boost))
            effort = Effort(effort.level + asked.level.max(), effort.spent, draws, boost, asked.rounds, asked.redraws)
        hints = [self._hints[k] for k in series.tolist()] if self._hints else []
        plan = Plan(self.method.rules, task, theta, self.space, effort._replace(hints=hints))
        if hints := plan.hints(np.ones(len(series), bool)):
            numbers, counts = np.unique(series, return_counts=True)
            middles = np.argsort(series, kind="stable")[np.cumsum(counts) - counts // 2 - 1]
            self._hints.update((k, hints[j]) for k, j in zip(numbers.tolist(), middles.tolist(), strict=True))
        return plan

    def parabolas_at(self, series: Host, theta: Theta) -> tuple[Host, Parabolas, dict[int, ModelError]]:
        """The log-likelihood of these series at a θ each, its parabola, and why any series has none."""
        model, count = self.model, len(series)
        index = np.resize(np.arange(count), max(count, _FEWEST_PAIRS))
        plan = self.plan(series[index], theta[index], searching=True)
        likelihood = SummedLikelihood(plan, self.space)
        at = likelihood.evaluate(theta[index], likelihood.feasible, likelihood.feasible, None)
        z, slope, curvature = (part[:count] for part in in_coordinates(at, self.space))
        finite = (at.finite & likelihood.feasible)[:count]
        slope, curvature = np.where(finite[:, None], slope, 0.0), np.where(finite[:, None, None], curvature, 0.0)
        rows = curvature[:, model.positions]
        rows[..., model.positions] = _not_negative(rows[..., model.positions])
        refusals = {int(series[k]): error for k, error in plan.refusals.items() if k < count}
        return np.where(finite, at.value[:count], -np.inf), Parabolas(z, slope[:, model.positions], rows), refusals

    def modes(self, theta: Theta) -> tuple[Parabolas, dict[int, ModelError]]:
        """By Newton's method on each series, under its problem's θ. A problem is refused if a series has no value."""
        model, theta, every = self.model, theta[self.owner], np.arange(len(self.series))
        (mean, L), size = model.prior(theta), len(model.effects)

        def at(series: Host, u: Host) -> tuple[Host, Parabolas, dict[int, ModelError]]:
            effects = mean[series] + np.einsum("sij,sj->si", L[series], u)
            value, *rest = self.parabolas_at(series, model.with_effects(theta[series], [*effects.T]))
            return value - (u * u).sum(axis=1) / 2, *rest  # type: ignore[return-value]

        u, reach = np.zeros((len(every), size)), np.full(len(every), _LONGEST_STEP)
        height, best, refusals = at(every, u)
        for _ in range(_MODE_STEPS):
            precision = np.eye(size) + L.mT @ best.curvature[..., model.positions] @ L
            slope = np.einsum("sij,si->sj", L, best.slope) - u
            step = np.linalg.solve(precision, slope[..., None])[..., 0]
            step /= np.maximum(np.abs(step).max(axis=1) / reach, 1.0)[:, None]
            far: Mask = (step * slope).sum(axis=1) > _NEAR_THE_MODE**2
            if not (moving := np.flatnonzero(far & np.isfinite(height))).size:
                break
            value, trial, _ = at(moving, u[moving] + step[moving])
            better = value > height[moving]
            reach[moving] = np.where(better, _LONGEST_STEP, np.abs(step[moving]).max(axis=1) / _BACK)
            u[moving[better]], height[moving[better]] = (u + step)[moving[better]], value[better]
            best = scatter(best, moving[better], Parabolas(*(part[better] for part in trial)))
        lost = np.flatnonzero(~np.isfinite(height)).tolist()
        return best, {int(self.owner[k]): refusals.get(k) or _undefined(self.series[k]) for k in lost}


def _not_negative(matrices: Host) -> Host:
    """With the negative eigenvalues at 0, as judged on the scale of the diagonal."""
    scale = np.sqrt(np.abs(matrices.diagonal(axis1=1, axis2=2))) + 1e-150
    unit = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(matrices / unit)
    return vectors * np.maximum(values, 0.0)[:, None] @ vectors.mT * unit


def _undefined(series: Observations) -> ModelError:
    return ModelError(
        f"At the median parameters, the series that holds {series.where(0)} has no finite likelihood. Check its "
        "values, or pass a start with more noise."
    )
