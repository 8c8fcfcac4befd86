"""The series of some panels, each at several θ: the batch that the individual's method is asked for."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engine.choice import choose
from sam_jax.engine.joined import Joined
from sam_jax.engine.task import Effort, Task
from sam_jax.errors import ModelError
from sam_jax.filters.panel import FEWEST_SERIES
from sam_jax.likelihoods.likelihood import Likelihood
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.nodes import Parabolas
from sam_jax.models.effects import Mixed, require_mixed
from sam_jax.numerics.indexing import owners
from sam_jax.numerics.small import deviations
from sam_jax.numerics.tolerances import VOUCHED
from sam_jax.optimize.quadratic import in_coordinates
from sam_jax.optimize.space import Space

_ROUGHLY = 30.0  # The search for the modes may have this many times the error of the likelihood.


@dataclasses.dataclass(frozen=True, eq=False)
class Panels:
    """The problems of a task whose model has random effects. `method` is the individual's."""

    method: Method
    task: Task
    free: Host  # Whether each of the individual's parameters moves, as every random one does.
    effort: Effort  # For every pair.
    tolerance: Host  # Of each problem.

    @property
    def model(self) -> Mixed:
        return require_mixed(self.task.model)

    @cached_property
    def series(self) -> list[Observations]:
        return [one for panel in self.task.batch.members for one in panel.each_series]

    @cached_property
    def owner(self) -> Host:
        """The problem of each series."""
        return owners([len(panel.each_series) for panel in self.task.batch.members])

    @cached_property
    def numbers(self) -> Host:
        """That of each series in its panel."""
        return np.array([one.series[0] for one in self.series])

    @cached_property
    def first_scores(self) -> Host:
        return np.concatenate([self.model.scores_on(one, np.zeros(1, int)) for one in self.series])

    def populations(self, theta: Theta) -> Theta:
        """From each problem's θ to that of each series, given its first values."""
        return self.model.given_first(theta[self.owner], self.first_scores)

    @cached_property
    def space(self) -> Space:
        return Space.of(self.model.individual).with_free(self.free)

    def pairs(self, series: Host, looser: float = 1.0) -> Task:
        """The task with a member for each of these series. The series of a problem share its tolerance."""
        batch = Batch([self.series[k] for k in series.tolist()])
        task = self.task._replace(model=self.model.individual, batch=batch, groups=len(batch))
        each = (self.tolerance / np.bincount(self.owner)).min()
        return task._replace(mc_tol=task.mc_tol * looser * each / task.tolerance.mean(), draws=None, autodiff=False)

    def plan(self, series: Host, theta: Theta, rough: bool = False, looser: Any = 1.0) -> Joined:
        """A `rough` one serves a search. Each pair's tolerance may be `looser` by a factor."""
        task = self.pairs(series, _ROUGHLY if rough else 1.0)
        tolerance = np.minimum(task.tolerance * looser, VOUCHED)
        effort = Effort(searching=True) if rough else self.effort
        return choose(self.method.rules, task, theta, effort, self.space, tolerance)

    def parabolas_at(self, series: Host, theta: Theta) -> tuple[Host, Parabolas, dict[int, ModelError]]:
        """The log-likelihood of these series at a θ each, its parabola, and why any series has none."""
        model = self.model
        count = len(series)
        index = np.resize(np.arange(count), max(count, FEWEST_SERIES))  # Fewer would get other densities.
        plan = self.plan(series[index], theta[index], rough=True)
        likelihood = Likelihood(plan, self.space)
        at = likelihood.evaluate(theta[index], likelihood.feasible, likelihood.feasible, None)
        z, slope, curvature = (part[:count] for part in in_coordinates(at, self.space))
        finite = (at.finite & likelihood.feasible)[:count]
        slope = np.where(finite[:, None], slope, 0.0)
        curvature = np.where(finite[:, None, None], curvature, 0.0)
        rows = curvature[:, model.positions]
        rows[..., model.positions] = _not_negative(rows[..., model.positions])
        refusals = {int(series[k]): error for k, error in plan.refusals.items() if k < count}
        return (
            np.where(finite, at.value[:count], -np.inf),
            Parabolas(z, slope[:, model.positions], rows, np.zeros(count)),
            refusals,
        )

    def terms(self, series: Host, theta: Theta, probing: bool = False) -> Host:
        """The log density of each transition of these series, at a θ for each. It is −∞ where there is none.

        In `probing` it is read only for its peaks, mostly where it is far too low to matter.
        """
        plan = self.plan(series, theta, probing, np.inf if probing else 1.0)
        value = plan.evaluate(theta, plan.feasible).value
        return np.where(plan.feasible[plan.task.batch.owner] & ~np.isnan(value), value, -np.inf)


def _not_negative(matrices: Host) -> Host:
    """With the negative eigenvalues at 0, as judged on the scale of the diagonal."""
    scale = deviations(matrices) + 1e-150
    unit = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(matrices / unit)
    return vectors * np.maximum(values, 0.0)[:, None] @ vectors.mT * unit
