"""From the arguments of a fit, through the solver, to its results."""

import copy
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.arguments import check_count, key_words
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engine.task import LLF_PER_MC_TOL, Task
from sam_jax.errors import DataError, ModelError, unknown
from sam_jax.fitting.centring import centring, uncentred
from sam_jax.fitting.edges import edges_of, unbounded_taus
from sam_jax.fitting.estimate import Estimate, is_small
from sam_jax.fitting.maxima import Best, best_maxima
from sam_jax.fitting.path_starts import check_over_values
from sam_jax.fitting.prepare import prepare
from sam_jax.fitting.rounds import Solver
from sam_jax.fitting.warnings import (
    DENSITY_FAILED,
    edge_warnings,
    fit_warnings,
    limiting_reversion,
    outside_space,
    slow_cycle,
    unbounded_warning,
    unidentified,
)
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.problems import Problems
from sam_jax.likelihoods.table import find_method
from sam_jax.models.bounds import check_bounds
from sam_jax.models.dimensions import with_logarithmic_factors
from sam_jax.models.groups import Groups
from sam_jax.models.systems.system import require_system
from sam_jax.optimize.covariance import overridden
from sam_jax.optimize.newton import Optimiser, choose_optimiser
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Status
from sam_jax.report.progress import Progress
from sam_jax.runtime.compile import small_job
from sam_jax.runtime.devices import sharded_over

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
    _autodiff: bool
    _optimiser: Optimiser
    _devices: Sequence[Any] | None

    def __init__(
        self,
        groups: Groups,
        start: Any,
        bounds: Any,
        fixed: Any,
        method: str,
        draws: int | None,
        mc_tol: float,
        optimizer: Any,
        seed: int,
        devices: Sequence[Any] | None,
        hessian: str | None = None,
    ) -> None:
        if hessian is not None and hessian not in _HESSIANS:
            raise ModelError(unknown("hessian", hessian, _HESSIANS))
        self.groups = groups
        self.method = find_method(method, groups.model, "fit", draws)
        if self.method.pilot is not None and not groups.pooled:
            raise ModelError(f'method="{self.method.name}" takes no by=. Use the default method, or "guided".')
        if hessian == "autodiff" and (groups.model.effects or self.method.on_paths):  # It would compile for minutes.
            raise ModelError(
                f'{"random=" if groups.model.effects else "A nonlinear system"} takes no hessian="autodiff". Leave it '
                "out, or apply jax.hessian to sam.make_log_likelihood."
            )
        if not isinstance(mc_tol, Real) or not mc_tol > 0:
            raise ModelError(f"mc_tol must be a positive number, not {mc_tol!r}.")
        self.bounds = check_bounds(groups, groups.spread(bounds, pairs=True))
        self.fixed = groups.check_params(groups.spread({} if fixed is None else fixed), "fixed", complete=False)
        starts = groups.check_params(groups.spread({} if start is None else start), "start", complete=False)
        self.given = groups.spread(groups.model.parameters.starts) | starts | self.fixed
        for name, (low, high) in self.bounds.items():
            if not low <= self.given.get(name, low) <= high:
                raise ModelError(
                    f"{name} = {self.given[name]:g} is outside its bounds ({low:g}, {high:g}). Move one or the other."
                )
        self.space = Space.of(groups, self.bounds, self.fixed)
        self._search = len(self.given) < len(groups.param_bounds)  # A complete start is the only one.
        self._draws = None if draws is None else check_count(draws, "draws")
        self._key = tuple(key_words(seed))
        self._mc_tol = float(mc_tol)
        self._autodiff = hessian == "autodiff"
        self._optimiser = choose_optimiser(optimizer)
        self._devices = devices

    def run_one(self, seen: Observations, show: bool | None) -> Estimate:
        small = is_small(seen) and self._draws is None and self.method.pilot is None and not self.groups.model.effects
        with small_job(small):
            (outcome,) = self._outcomes([lambda: seen], show)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def run_all(self, readers: Sequence[Callable[[], Observations]], show: bool | None) -> list[Estimate]:
        """A result for the observations that each reader gives. It raises only if no series can even be read."""
        return [self._failure(one) if isinstance(one, Exception) else one for one in self._outcomes(readers, show)]

    def _outcomes(self, readers: Sequence[Callable[[], Observations]], show: bool | None) -> list[Any]:
        outcomes: list[Any] = []
        with Progress(show, f"Fitting {self.groups.name}") as progress, sharded_over(self._devices):
            for read in readers:
                try:
                    outcomes.append(prepare(self.groups, self.method, read(), self.space, self.given))
                except (DataError, ModelError) as error:
                    outcomes.append(error)
            ready = [k for k, outcome in enumerate(outcomes) if not isinstance(outcome, Exception)]
            if outcomes and not ready:
                raise outcomes[0]
            for k, outcome in zip(ready, self._run([outcomes[k] for k in ready], progress), strict=True):
                outcomes[k] = outcome
        return outcomes

    def _run(self, prepared: Sequence[tuple[Observations, Theta]], progress: Progress) -> list[Estimate | ModelError]:
        if not prepared:
            return []
        if (matrix := centring(self.groups, prepared[0][0], self.space, prepared[0][1][0])) is None:
            return self.climbed(prepared, progress)
        centred = copy.copy(self)
        inverse = 2 * np.eye(len(matrix)) - matrix
        centred.groups = Groups(require_system(self.groups.model).in_terms_of(matrix))
        outcomes = centred.climbed([(seen, starts @ inverse.T) for seen, starts in prepared], progress)
        return [one if isinstance(one, ModelError) else uncentred(one, self.groups, matrix) for one in outcomes]

    def climbed(
        self, prepared: Sequence[tuple[Observations, Theta]], progress: Progress
    ) -> list[Estimate | ModelError]:
        problems = self._problems(Batch([seen for seen, _ in prepared]))
        try:
            starts = [rows for _, rows in prepared]
            space = self.space
            if self.method.pilot is None:
                space = with_logarithmic_factors(self.groups, space, np.concatenate(starts))
            best = best_maxima(problems, starts, space, Solver(self._optimiser, progress.step), search=self._search)
        except ModelError as error:  # The refusal may be one problem's alone, which halving the batch singles out.
            half = len(prepared) // 2
            return self._run(prepared[:half], progress) + self._run(prepared[half:], progress) if half else [error]
        shortfalls = best.errors.shortfall(self._mc_tol)
        return [self._result(seen, best, k, shortfalls[k]) for k, seen in enumerate(problems.members)]

    def _problems(self, batch: Batch) -> Problems:
        tolerances = (self._mc_tol, LLF_PER_MC_TOL * self._mc_tol)
        task = Task(self.groups.model, batch, self._key, self._draws, *tolerances, self._autodiff)
        return Problems(self.method, self.groups, task)

    def _result(self, observations: Observations, best: Best, k: int, shortfall: float) -> Estimate | ModelError:
        groups = self.groups
        solution = best.solution
        errors = best.errors
        optimum = solution.optimum
        if solution.error[k] is not None:
            return solution.error[k]

        def by_name(values: Host) -> dict[str, float]:
            return dict(zip(groups.param_names, values.tolist(), strict=True))

        try:
            check_over_values(groups.individual, errors.theta[k], observations)
        except ModelError as error:
            return error
        status = Status(optimum.status[k])
        on_edge = best.on_edge[k]
        unbounded = bool((on_edge & unbounded_taus(groups, observations)).any())
        loose = unidentified(groups, errors, k, status, self.space, observations.values)
        sentences = fit_warnings(groups, errors, k, status, loose, on_edge, shortfall, self._mc_tol, self._search)
        matrices = {"observed": errors.covariance[k], "monte_carlo": errors.monte_carlo[k], "robust": best.robust[k]}
        failed = bool(solution.failed[k])
        if failed:  # Nothing can then be said of what the data identify.
            sentences = [DENSITY_FAILED]
            loose = np.zeros_like(loose)
            matrices |= {kind: overridden(matrices[kind], self.space.free, np.nan) for kind in ("observed", "robust")}
        individual = groups.individual
        theta = errors.theta[k]
        warnings = [
            *edge_warnings(groups, on_edge & (not failed), unbounded),
            *observations.doubts,
            *slow_cycle(individual, theta, observations, self.space),
            *sentences,
            *best.doubts[k],
        ]
        if (loose & ~on_edge).any():
            warnings += limiting_reversion(individual, theta, observations)
        warnings += [*solution.caveats[k], *outside_space(individual, theta, observations)]
        if not unbounded:
            warnings += unbounded_warning(groups, self.space, observations)
        return Estimate(
            **self._shared(),
            method="+".join(solution.densities[k]) or self.method.name,
            params=groups.parameters.packed(by_name(np.where(on_edge, edges_of(groups), theta)) | self.fixed),
            llf=np.nan if failed or unbounded else float(errors.value[k]),
            numerical_error=float(solution.numerical_error[k]),
            llf_mc_se=float(np.sqrt(optimum.evaluation.variance[k])),
            mc_bias=groups.parameters.packed(by_name(errors.bias[k])),
            converged=bool(errors.converged[k]) and not (failed or unbounded),
            warnings=tuple(warnings),
            unidentified=tuple(name for name, flag in by_name(loose | on_edge).items() if flag),
            draws=float(solution.mean_draws[k]),
            steps=int(optimum.steps[k]),
            _covariances={
                kind: overridden(matrix, (errors.loose[k] | on_edge) & (not failed), np.inf)
                for kind, matrix in matrices.items()
            },
            _observed=observations,
            _rival=best.rivals[k],
        )

    def _failure(self, error: Exception) -> Estimate:
        """The result that stands for a series that could not be fitted."""
        names = self.groups.param_names
        nothing = self.groups.parameters.packed(dict.fromkeys(names, np.nan))
        unknown = np.full((len(names),) * 2, np.nan)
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
            "model": self.groups.model,
            "_levels": self.groups.levels,
            "_asked": self.method.name,
            "fixed": dict(self.fixed),
            "bounds": dict(self.bounds),
            "mc_tol": self._mc_tol,
            "_key": self._key,
        }
