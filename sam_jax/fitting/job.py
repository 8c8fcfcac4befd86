"""From the arguments of a fit, through the solver, to its results."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.arguments import check_count, key_words
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.densities.base import LLF_PER_MC_TOL, Task
from sam_jax.errors import DataError, ModelError, TransitionError, unknown
from sam_jax.fitting.cheap import Evidence
from sam_jax.fitting.dimensions import with_logarithmic_factors
from sam_jax.fitting.estimate import Estimate
from sam_jax.fitting.hidden import computable, hidden_starts
from sam_jax.fitting.maxima import best_maxima
from sam_jax.fitting.prepare import check_model, prepare
from sam_jax.fitting.rounds import Solver
from sam_jax.fitting.start import improve_start
from sam_jax.fitting.warnings import (
    ENGINE_FAILED,
    at_zero_warning,
    fit_warnings,
    observes_v0,
    outside_space,
    slow_cycle,
    unbounded_warning,
    unidentified,
)
from sam_jax.likelihoods.base import Solution
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.table import find_method
from sam_jax.models.base import Model, require_model
from sam_jax.models.bounds import check_bounds
from sam_jax.models.groups import Grouped, base_of
from sam_jax.models.latent import Latent
from sam_jax.optimize.newton import Optimiser, Status
from sam_jax.optimize.optax_loop import choose_optimiser
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty
from sam_jax.report.progress import Progress
from sam_jax.runtime.devices import ALONE, DeviceGroup

_HESSIANS = ("differences", "autodiff")


class Job:
    """The checked arguments of a fit. `given` holds the start and the fixed values."""

    bounds: dict[str, tuple[float, float]]
    fixed: dict[str, float]
    given: dict[str, float]
    space: Space
    method: Method
    _key: tuple[int, ...]
    _search: bool
    _draws: int | None
    _mc_tol: float
    _optimiser: Callable[[Host], Optimiser]
    _devices: DeviceGroup

    def __init__(
        self,
        model: Model,
        start: Any,
        bounds: Any,
        fixed: Any,
        method: str | Method,
        draws: int | None,
        mc_tol: float,
        optimizer: Any,
        seed: int,
        devices: Sequence[Any] | None,
        hessian: str = "differences",
    ) -> None:
        if hessian not in _HESSIANS:
            raise ModelError(unknown("hessian", hessian, _HESSIANS))
        self._autodiff = hessian == "autodiff"
        self.model, self.method = (
            require_model(model),
            method if isinstance(method, Method) else find_method(method, base_of(model), "fit", draws),
        )
        if isinstance(model, Grouped):
            start, bounds, fixed = map(model.spread, (start, bounds, fixed))
            if self.method.pilot is not None:
                raise ModelError(f'method="{self.method.name}" takes no by=. Use the default method, or "guided".')
        if not isinstance(mc_tol, Real) or not mc_tol > 0:
            raise ModelError(f"mc_tol must be a positive number, not {mc_tol!r}.")
        self.bounds = check_bounds(model, bounds)
        self.fixed = model.check_params({} if fixed is None else fixed, "fixed", complete=False)
        self.given = model.check_params({} if start is None else start, "start", complete=False) | self.fixed
        for name, (low, high) in self.bounds.items():
            if not low <= self.given.get(name, low) <= high:
                raise ModelError(
                    f"{name} = {self.given[name]:g} is outside its bounds ({low:g}, {high:g}). Move one or the other."
                )
        self.space = dataclasses.replace(Space.of(model, self.bounds, self.fixed), exponents=model._exponents)
        self._search = len(self.given) < len(model.param_names)  # A complete start is the only one.
        self._draws = None if draws is None else check_count(draws, "draws")
        self._key, self._mc_tol = tuple(key_words(seed)), float(mc_tol)
        self._optimiser, self._devices = choose_optimiser(optimizer), ALONE if devices is None else DeviceGroup(devices)

    @property
    def _hidden(self) -> bool:
        return isinstance(base_of(self.model), Latent)

    def _prepare(self, values: Any, times: Any, dt: Any, inputs: Any, origin: Any = None) -> tuple[Observations, Host]:
        """The checked observations, and a row for each start."""
        seen = base_of(self.model)._observe(values, times, dt, inputs, origin=origin)
        if self._hidden:
            return seen, hidden_starts(self.model, seen, self.space, self.given)
        return prepare(self.model, self.method, seen, self.space, self.given)

    def run_one(self, values: Any, times: Any, dt: Any, inputs: Any, origin: Any, show: bool | None) -> Estimate:
        with Progress(show, f"Fitting {self.model.name}") as progress:
            (outcome,) = self._run([self._prepare(values, times, dt, inputs, origin)], progress)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def run_all(self, members: Sequence[tuple[Any, ...]], show: bool | None) -> list[Estimate]:
        """A result for each (values, times, dt, inputs, origin). It raises only if no series can even be read."""
        with Progress(show, f"Fitting {self.model.name}") as progress:
            return self._run_all(members, progress)

    def _run_all(self, members: Sequence[tuple[Any, ...]], progress: Progress) -> list[Estimate]:
        outcomes: list[Any] = []
        for member in members:
            try:
                outcomes.append(self._prepare(*member))
            except (DataError, ModelError) as error:
                outcomes.append(error)
        ready = [k for k, outcome in enumerate(outcomes) if not isinstance(outcome, Exception)]
        if outcomes and not ready:
            raise outcomes[0]
        for k, outcome in zip(ready, self._run([outcomes[k] for k in ready], progress), strict=True):
            outcomes[k] = outcome
        return [self._failure(outcome) if isinstance(outcome, Exception) else outcome for outcome in outcomes]

    def _run(self, problems: Sequence[tuple[Observations, Theta]], progress: Progress) -> list[Estimate | ModelError]:
        if not problems:
            return []
        batch, solver = Batch([seen for seen, _ in problems]), Solver(self._optimiser, progress)
        try:
            task, starts = self._task(batch), [own for _, own in problems]
            starts = self._near(task, starts)
            space = (
                self.space
                if self.method.pilot
                else with_logarithmic_factors(self.model, self.space, np.concatenate(starts))
            )
            best = best_maxima(self.method, task, starts, space, solver, search=self._search)
        except TransitionError as error:
            if isinstance(self.model, Grouped):
                raise
            # The refusal is one problem's alone.
            k = int(batch.owner[error.row])
            others = self._run([*problems[:k], *problems[k + 1 :]], progress)
            refusal = error.name(batch.members[k].transition_name(error.row - batch.starts[k]))
            return [*others[:k], refusal, *others[k:]]
        errors, outcomes = best.errors, []
        for k, (seen, shortfall) in enumerate(zip(batch.members, errors.shortfall(self._mc_tol), strict=True)):
            found = (
                self._at_zero(seen, errors.theta[k], best.at_zero[k], progress)
                if best.at_zero[k].any()
                else self._result(seen, best.solution, errors, k, 0.0 if self._hidden else shortfall)
            )
            if isinstance(found, Estimate):
                found = dataclasses.replace(found, params=found.params | self.fixed, _rival=best.rivals[k])
            outcomes.append(found)
        return outcomes

    def _at_zero(self, seen: Observations, theta: Host, zero: Host, progress: Progress) -> Estimate | ModelError:
        """The fit with these τ held at 0. They still count as estimated, and have no standard error."""
        names, job = [name for name, flag in zip(self.model.param_names, zero, strict=True) if flag], copy.copy(self)
        unbounded = observes_v0(self.model, seen)
        job._search = False
        job.space = dataclasses.replace(self.space, free=self.space.free & ~zero)
        start = theta if unbounded else computable(self.model, seen, np.where(zero, 0.0, theta))
        (found,) = job._run([(seen, start[None])], progress)
        if not isinstance(found, Estimate):
            return found
        return dataclasses.replace(
            found,
            params=found.params | dict.fromkeys(names, 0.0),
            llf=np.nan if unbounded else found.llf,
            converged=found.converged and not unbounded,
            warnings=(at_zero_warning(names, unbounded), *found.warnings),
            unidentified=(*found.unidentified, *names),
            _covariances=found._covariances
            | {kind: _without(found._covariances[kind], zero) for kind in ("observed", "robust")},
        )

    def _task(self, batch: Batch) -> Task:
        tolerances = (self._mc_tol, LLF_PER_MC_TOL * self._mc_tol)
        return Task(self.model, batch, self._key, self._draws, *tolerances, self._devices, autodiff=self._autodiff)

    def _near(self, task: Task, starts: list[Theta]) -> list[Theta]:
        """The starts, after an approximate fit from any of the user's that is too far off for the exact likelihood."""
        if self.given.keys() - self.fixed.keys() and not isinstance(self.model, Grouped):
            far = (self.method.pilot or self.method).too_far(task, np.array([own[0] for own in starts]))
            for k in np.flatnonzero(far):
                evidence = Evidence.of(self.model, task.batch.members[k])
                starts[k][0] = improve_start(self.model, evidence, self.space, starts[k][0])
        return starts

    def _result(
        self, observations: Observations, solution: Solution, errors: Uncertainty, k: int, shortfall: float
    ) -> Estimate | ModelError:
        model, optimum = self.model, solution.optimum
        if solution.error[k] is not None:
            return solution.error[k]

        def by_name(values: Host) -> dict[str, float]:
            return dict(zip(model.param_names, values.tolist(), strict=True))

        try:
            check_model(model, errors.theta[k], observations)
        except ModelError as error:
            return error
        status = Status(optimum.status[k])
        loose = unidentified(model, errors, k, status, self.space, observations.values)
        found = fit_warnings(
            model, errors, k, status, loose, shortfall, self._mc_tol, len(self.given) < len(model.param_names)
        )
        inverse, failed = errors.covariance[k], bool(solution.failed[k])
        if failed:  # Nothing can then be said of what the data identify.
            found, loose, inverse = [ENGINE_FAILED], np.zeros_like(loose), np.where(inverse != 0, np.nan, 0.0)
        with np.errstate(all="ignore"):
            robust = inverse @ np.where(inverse != 0, solution.meat[k], 0.0) @ inverse
        matrices = {"observed": inverse, "monte_carlo": errors.monte_carlo[k], "robust": robust}
        return Estimate(
            **self._shared(),
            method="+".join(solution.densities[k]) or self.method.name,
            params=by_name(errors.theta[k]),
            llf=np.nan if failed else float(errors.value[k]),
            numerical_error=float(solution.numerical_error[k]),
            llf_mc_se=float(np.sqrt(optimum.evaluation.variance[k])),
            mc_bias=by_name(errors.bias[k]),
            converged=bool(errors.converged[k]) and not failed,
            warnings=(
                *observations.doubts,
                *slow_cycle(model, errors.theta[k], observations, self.space),
                *found,
                *solution.caveats[k],
                *outside_space(model, errors.theta[k], observations),
                *unbounded_warning(model, self.space, observations),
            ),
            unidentified=tuple(name for name, flag in by_name(loose).items() if flag),
            draws=float(solution.mean_draws[k]),
            steps=int(optimum.steps[k]),
            _covariances={kind: _without(matrix, errors.loose[k] & (not failed)) for kind, matrix in matrices.items()},
            _observed=observations,
        )

    def _failure(self, error: Exception) -> Estimate:
        """The result that stands for a series that could not be fitted."""
        names = self.model.param_names
        nothing, unknown = dict.fromkeys(names, np.nan), np.full((len(names),) * 2, np.nan)
        return Estimate(
            **self._shared(),
            method=self.method.name,
            params=nothing,
            llf=np.nan,
            llf_mc_se=np.nan,
            mc_bias=nothing,
            converged=False,
            warnings=(str(error),),
            unidentified=names,
            draws=0.0,
            steps=0,
            _covariances=dict.fromkeys(("observed", "monte_carlo", "robust"), unknown),
            _observed=Observations(*np.zeros((5, 0))),
        )

    def _shared(self) -> dict[str, Any]:
        return {
            "model": base_of(self.model),
            "_levels": self.model.levels if isinstance(self.model, Grouped) else {},
            "_asked": self.method.name,
            "fixed": dict(self.fixed),
            "bounds": dict(self.bounds),
            "mc_tol": self._mc_tol,
            "_key": self._key,
        }


def _without(covariance: Host, loose: Host) -> Host:
    """An infinite variance, and no covariances, for the parameters that have no standard error."""
    if not loose.any():
        return covariance
    return np.where(loose[:, None] | loose, np.diag(np.where(loose, np.inf, 0.0)), covariance)
