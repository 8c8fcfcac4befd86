"""Filters as a `LogDensity`, whose terms are the predictive densities of the observations."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.base import LogDensity, Review, RoundEnd, Task, Terms
from sam_jax.densities.tolerance import agreeing, tolerances
from sam_jax.errors import ModelError
from sam_jax.filters.laws import Path
from sam_jax.filters.predictive import predictive_tails
from sam_jax.filters.runs import Call, Run, measured_errors, tables, traced_sum
from sam_jax.models.latent import require_latent
from sam_jax.optimize.evaluation import scatter
from sam_jax.optimize.newton import Stopping
from sam_jax.runtime.stacks import alike

_LEAST_ROUNDING = 1e-10  # The rounding of any filter. Scores are differenced over √rounding standard errors.
_MARGIN = 3.0  # One reading of the jitter can be too low by this factor.
_CURVATURE_ERROR = 0.01  # The share by which rounding may spoil the curvature.
_SMALL = 0.02  # A larger error is worth a look at the other filters, even if a finer run of this one is slow.
_PATIENCE = 8000.0  # In milliseconds. The search is over by then, and a longer polish only follows a ridge.
_SMOOTH = 1e-8  # A filter with a smaller error has no jitter worth measuring.


@dataclasses.dataclass(frozen=True, eq=False)
class FilterDensity(LogDensity):
    """Whole problems in order, each with its own run. Their filters have one name."""

    runs: Mapping[int, Run]
    pilot: Theta

    @classmethod
    def of(cls, task: Task, runs: Mapping[int, Run], pilot: Theta) -> Iterator[Self]:
        """One for each name."""
        problems = np.array(sorted(runs))
        for same in alike([runs[k].recipe.kind.name for k in problems]):
            rows = np.flatnonzero(np.isin(task.batch.owner, problems[same]))
            yield cls(task, rows, {k: runs[k] for k in problems[same].tolist()}, pilot)

    @property
    def name(self) -> str:
        return next(iter(self.runs.values())).recipe.kind.name

    def _calls(self, theta: Theta, wanted: Mask | None = None, keep: bool = True) -> dict[int, Call]:
        return {k: Call(run, theta[k], keep=keep) for k, run in self.runs.items() if wanted is None or wanted[k]}

    def _per_problem(self, problems: Iterable[int], values: Any) -> Host:
        return scatter(np.zeros(len(self.pilot)), np.array([*problems], int), values)

    def evaluate(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Terms]]:
        every = tables([call for j, theta in enumerate(thetas) for call in self._calls(theta, active, j == 0).values()])
        each = np.split(np.delete(np.hstack(every), 1, axis=0), len(thetas), axis=1) if every else []
        return self.terms_of(each, active, thetas.shape[2])

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        finer = {k: run.finer(pilot[k]) or run for k, run in self.runs.items()}
        exact = all(finer[k] is run for k, run in self.runs.items())
        return traced_sum(self.runs) if exact else agreeing(traced_sum(self.runs), traced_sum(finer))

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        table = np.zeros((2, len(self.task.batch.owner)))
        for k, call in self._calls(theta, wanted).items():
            table[1, self.task.batch.rows(k)] = np.inf
            with contextlib.suppress(ModelError):
                if (errors := measured_errors(call, call.run.finer(call.theta))) is not None:
                    table[:, self.task.batch.rows(k)] = tables([call])[0][0], errors
        return table[0, self.rows], table[1, self.rows]

    def paths(self, theta: Theta) -> dict[int, Path]:
        """For each problem, the laws of the state at its observations."""
        return {k: run.for_laws(theta[k]).path(theta[k]).take(run.series.layout.time) for k, run in self.runs.items()}

    def log_tails(self, theta: Theta, tolerance: float) -> Host:
        model, members, key = require_latent(self.task.model), self.task.batch.members, self.task.key
        tails = [
            predictive_tails(
                model, theta[k], members[k], path.predicted, np.random.default_rng([*key, members[k].series[0]])
            )
            for k, path in self.paths(theta).items()
        ]
        return np.concatenate(tails, axis=1)

    def review(self, maximum: RoundEnd, numerical_error: Host) -> Review:
        calls = self._calls(maximum.evaluation.theta, numerical_error > _SMOOTH)
        jitter = self._per_problem(calls, [run.jitter(theta) for run, theta, *_ in calls.values()])
        tolerance = tolerances(self.task)
        missed = self._calls(maximum.evaluation.theta, (numerical_error > tolerance) & (numerical_error < _SMALL))
        finer = {k: run.finer(theta) for k, (run, theta, *_) in missed.items()}
        finest = self._per_problem(self.runs, [run.last_resort for run in self.runs.values()]) > 0
        finest[[k for k, run in finer.items() if run and not run.repays(numerical_error[k], tolerance[k])]] = True
        return Review(unsmooth=jitter > _CURVATURE_ERROR * np.sqrt(self.rounding), finest=finest)

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(prompt=True)

    def staleness(self, theta: Theta, active: Mask) -> Host:
        calls = self._calls(theta, active)
        return self._per_problem(calls, [call.run.staleness(call.theta) for call in calls.values()])

    def caveat(self, total: float, errors: Host) -> str:
        return (
            f"The filter leaves a numerical error of {total:.1g} in the log-likelihood, most of it in "
            f"{self.row_name(int(np.argmax(errors)))}. That value may be an outlier: check it, or use noise with "
            "heavier tails."
        )

    @property
    def costs(self) -> Host:
        return self._per_problem(self.runs, [run.cost for run in self.runs.values()])

    @property
    def patience(self) -> float:
        return _PATIENCE

    @cached_property
    def rounding(self) -> Host:
        jitter = np.minimum([run.jitter(self.pilot[k]) for k, run in self.runs.items()], _CURVATURE_ERROR**2)
        return _LEAST_ROUNDING + _MARGIN * self._per_problem(self.runs, jitter)
