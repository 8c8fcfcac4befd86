"""`fit`, `fit_many` and `make_log_likelihood`: from data to estimates, or to a function for a user's own sampler."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.arguments import key_words
from sam_jax.data.observations import Observations, spread_over
from sam_jax.errors import DataError, warn
from sam_jax.fitting.estimate import Estimate
from sam_jax.fitting.job import Job
from sam_jax.fitting.linking import checked_choice, fit_with, linked
from sam_jax.keywords import explaining_keywords
from sam_jax.likelihoods.pure import LogLikelihood, Planned, log_likelihoods, planned
from sam_jax.models.base import Model, require_model
from sam_jax.models.effects import require_mixed, with_effects_in, with_random
from sam_jax.models.first_values import with_first_scores
from sam_jax.models.groups import Groups, checked_by
from sam_jax.numerics.indexing import take
from sam_jax.results.result import FitResult
from sam_jax.runtime.precision import in_float64, require_float64
from sam_jax.runtime.tracing import untraceable


@untraceable("Inside, use the maximize and sandwich of what sam.make_log_likelihood gives.")
@in_float64
@explaining_keywords
def fit(
    model: Model,
    values: Any,
    *,
    times: Any = None,
    dt: Any = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    fixed: Mapping[str, float] | None = None,
    method: str = "auto",
    draws: int | None = None,
    mc_tol: float = 0.02,
    optimizer: Any = None,
    seed: int = 0,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    hessian: str | None = None,
    inputs: Any = None,
    by: Sequence[str] | Mapping[str, str | None] | None = None,
    origin: Any = None,
    random: Sequence[str | Sequence[str]] | None = None,
    first_value: str = "auto",
) -> FitResult:
    """Fit a diffusion by maximum likelihood, given the first value of each series.

    Args:
        model: one of `sam.models`, a `Diffusion` or a `GradientDiffusion`.
        values: an array, a list, a pandas, polars or xarray object, a `Series`, `Transitions`, or a
            list of series that share the parameters. NaN marks a missing value.
        times: the time of each value: numbers, dates or durations. Dates become years.
        dt: the time from one row to the next. It overrides a time index.
        start: starting values for some or all parameters. By default, an Euler fit.
        bounds: (low, high) for some parameters. With `method="sam"`, the box Θ.
        fixed: values of parameters that are not estimated.
        method: "auto" takes the cheapest exact method that serves the data. The others are "spectral", "guided",
            "sam" (Theorem 1) and "euler" (approximate).
        draws: N for every transition, which makes "auto" the guided estimator. By default, draws are added until
            `mc_tol` is met.
        mc_tol: the largest Monte Carlo error, and bias, as a share of each standard error. A numerical error is
            held far lower.
        optimizer: "newton" (the default), "lbfgs" or an optax transformation.
        seed: the seed of Ξ. The same seed gives the same result.
        progress: whether to show progress. By default, for long fits in a terminal or notebook.
        devices: JAX devices between which the transitions are split.
        hessian: how Bₙ is found. "differences" of autodiff scores need no further kernel. "autodiff" takes the
            Hessian itself, and longer to compile. The default is "differences".
        inputs: a table, or a dict from the model's inputs to one value a row. Each holds until the next row. A table
            of values, or a `Series`, may hold them itself, and the dict may then give a column's name.
        by: parameters that differ between the series of a panel, as in `["c"]`, or between the levels of a column, as
            in `{"c": "strain"}`. They are called `c[a]`, `c[b]` and so on.
        origin: where `t` is 0: a date, a number, or "first" for the first row of each series. `t` then runs in the unit
            of the steps. By default it is the times as they stand, and for dates the calendar year.
        random: parameters that vary at random between the series of a panel, as in `["c"]`. Those in one tuple are
            correlated. `c` is then the median, and `sd(c)` and `corr(c,delta)` are estimated too.
        first_value: with `random`, whether each effect's mean is linear in its series' first value ("linked") or not
            ("independent"). "auto" links them if the series look settled or a test asks for it.

    Returns:
        A `FitResult`, with the estimates, their errors and any warnings.

    >>> result = sam.fit(sam.models.Logistic(), sam.datasets.us_population())
    >>> round(result.params["c"]), round(result.bse["c"]), result.converged
    (260, 23, True)
    """
    model = _for_data(model, [(values, times, dt, inputs)], by, random)
    groups, seen = _observed(model, values, times, dt, inputs, by, origin)
    choice = checked_choice(first_value, groups, fixed, start, bounds)
    fixed = _with_held(groups, fixed, lambda: seen.values)

    def fit_of(groups: Groups) -> Estimate:
        job = Job(groups, start, bounds, fixed, method, draws, mc_tol, optimizer, seed, devices, hessian)
        return job.run_one(with_first_scores(groups, seen), progress)

    outcome = fit_with(choice, groups, seen, fit_of)
    for sentence in outcome.warnings:
        warn(sentence)
    return _result(outcome)


@untraceable("Inside, use the maximize and sandwich of what sam.make_log_likelihoods gives.")
@in_float64
@explaining_keywords
def fit_many(
    model: Model,
    series: Any,
    *,
    times: Any = None,
    dt: Any = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    fixed: Mapping[str, float] | None = None,
    method: str = "auto",
    draws: int | None = None,
    mc_tol: float = 0.02,
    optimizer: Any = None,
    seed: int = 0,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    hessian: str | None = None,
    inputs: Any = None,
    origin: Any = None,
) -> list[FitResult]:
    """Fit many series in one vectorised run, each with its own parameters.

    A series that cannot be fitted gets a result with NaN estimates, `converged` false and the reason in `warnings`. One
    `FitWarning` counts the results that have warnings. Arguments that are not listed here are those of `fit`.

    Args:
        model: the model of every series.
        series: a list of series, or an array with one a row.
        times: the times that all series share, or a list with one entry a series.
        dt: likewise.
        inputs: likewise.

    Returns:
        A list with one `FitResult` for each series.

    >>> model, params = sam.models.OrnsteinUhlenbeck(), {"kappa": 1.0, "mu": 0.0, "sigma": 1.0}
    >>> paths = sam.simulate(model, params, 0.0, np.arange(200) / 2, paths=5)
    >>> [result.converged for result in sam.fit_many(model, paths, dt=0.5)]
    [True, True, True, True, True]
    """
    model = require_model(model)
    data = spread_over(_listed(series, "fit_many", "fit"), times, dt, inputs)
    model = model.for_data(data)
    groups = Groups(model)
    readers = [functools.partial(model.observe, *one, origin=origin) for one in data]
    fixed = _with_held(groups, fixed, functools.partial(_all_values, readers))
    job = Job(groups, start, bounds, fixed, method, draws, mc_tol, optimizer, seed, devices, hessian)
    results = [_result(estimate) for estimate in job.run_all(readers, progress)]
    if flagged := [k for k, result in enumerate(results) if result.warnings]:
        warn(
            f"{len(flagged)} of {len(results)} fits have warnings. Read each result's `warnings`. "
            f"The first is series {flagged[0]}: {results[flagged[0]].warnings[0]}"
        )
    return results


@untraceable("What it gives can be traced, and sam.make_log_likelihoods serves many data sets.")
@explaining_keywords
def make_log_likelihood(
    model: Model,
    values: Any,
    *,
    times: Any = None,
    dt: Any = None,
    around: Mapping[str, float] | None = None,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    inputs: Any = None,
    by: Sequence[str] | Mapping[str, str | None] | None = None,
    origin: Any = None,
    random: Sequence[str | Sequence[str]] | None = None,
    first_value: str = "auto",
) -> LogLikelihood:
    """The log-likelihood as a pure function of the parameters, for your own optimiser or sampler.

    `jit`, `vmap`, `grad` and `hessian` work on it. Like the pure core, it needs `jax_enable_x64`. Arguments that are
    not listed here are those of `fit`.

    Args:
        model: the model.
        values: the data.
        around: the parameters at which meshes and draws are made; by default, the estimate. They serve for many
            standard errors. Where a mesh no longer does, the function is NaN: make it again there.

    Returns:
        A `LogLikelihood`: a function of a dict of parameters, with `terms`, `maximize`, `sandwich` and `error`.

    >>> import jax
    >>> jax.config.update("jax_enable_x64", True)
    >>> f = sam.make_log_likelihood(sam.models.Logistic(), sam.datasets.us_population())
    >>> round(float(f({"delta": 0.03, "c": 260.0, "sigma": 0.01})), 1)
    -31.7
    """
    each = _planned(model, [(values, times, dt, inputs)], around, method, draws, seed, by, origin, random, first_value)
    return jax.device_put(take(log_likelihoods(each), 0))


@untraceable("What it gives can be traced.")
@explaining_keywords
def make_log_likelihoods(
    model: Model,
    replicates: Any,
    *,
    times: Any = None,
    dt: Any = None,
    around: Mapping[str, float] | None = None,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    inputs: Any = None,
    by: Sequence[str] | Mapping[str, str | None] | None = None,
    origin: Any = None,
    random: Sequence[str | Sequence[str]] | None = None,
    first_value: str = "auto",
) -> LogLikelihood:
    """The log-likelihoods of many data sets, padded and masked to one shape, so that `jax.vmap` runs over them.

    Arguments that are not listed here are those of `make_log_likelihood`.

    Args:
        model: the model.
        replicates: a list of data sets, or an array with one on each row. They may differ in length, and may be panels.
        times: the times of all of them, or a list with those of each. The same holds for `dt` and `inputs`.

    Returns:
        A `LogLikelihood` with the data sets on its first axis.

    >>> import jax
    >>> jax.config.update("jax_enable_x64", True)
    >>> model, params = sam.models.BrownianMotion(), {"mu": 0.0, "sigma": 1.0}
    >>> fs = sam.make_log_likelihoods(model, [[0, 1, 4, 6], [0, 2, 2]], dt=1, around=params)
    >>> jax.vmap(lambda f: f.maximize(params))(fs).params["mu"].round(2).tolist()
    [2.0, 1.0]
    """
    is_panels = getattr(replicates, "ndim", 0) > 2 + bool(require_model(model).dim)
    members = [
        list(one) if is_panels else one for one in _listed(replicates, "make_log_likelihoods", "make_log_likelihood")
    ]
    data = spread_over(members, times, dt, inputs)
    return jax.device_put(
        log_likelihoods(_planned(model, data, around, method, draws, seed, by, origin, random, first_value))
    )


def _planned(
    model: Model,
    data: Sequence[tuple[Any, Any, Any, Any]],
    around: Any,
    method: str,
    draws: int | None,
    seed: int,
    by: Any,
    origin: Any,
    random: Any,
    first_value: str,
) -> list[Planned]:
    """For each data set, given with its times, steps and inputs."""
    require_float64()
    model = with_effects_in(_for_data(model, data, by, random), around)
    each = []
    for k, one in enumerate(data):
        groups, seen = _observed(model, *one, by, origin)
        pilot = around or fit(model, seen, method=method, seed=seed, by=by, first_value=first_value).params
        if around:
            seen.announced()
        if checked_choice(first_value, groups, pilot) == "linked":
            groups = linked(groups, seen)
        key = (*key_words(seed), *[k] * bool(k))
        each.append(planned(groups, with_first_scores(groups, seen), pilot, method, draws, key))
    return each


def _listed(series: Any, function: str, for_one: str) -> Sequence[Any]:
    """The columns of a table, or the rows of an array."""
    if hasattr(series, "columns"):
        return [series[column] for column in series.columns]
    if isinstance(series, list | tuple):
        return series
    if np.ndim(series) < 2:
        raise DataError(
            f"{function} takes a list of series, or an array with one series a row. For one, use {for_one}."
        )
    return list(np.asarray(series))


def _labels(model: Model, by: Any) -> tuple[str, ...]:
    """The columns that name groups."""
    return tuple(column for column in checked_by(model, by).values() if column)


def _for_data(model: Model, data: Sequence[tuple[Any, ...]], by: Any, random: Any) -> Model:
    """With its random effects, and with a flag for any limits in these data sets."""
    labels = _labels(with_random(require_model(model), random), by)
    return with_random(model.for_data(data, labels), random)


@in_float64
def _observed(
    model: Model, values: Any, times: Any, dt: Any, inputs: Any, by: Any, origin: Any
) -> tuple[Groups, Observations]:
    """The parameters of a fit, and its checked observations."""
    columns = checked_by(require_model(model), by)
    seen = model.observe(values, times, dt, inputs, _labels(model, by), origin)
    if model.effects:
        require_mixed(model).check_panel(seen, columns)
    return Groups.of(model, columns, seen), seen


def _with_held(groups: Groups, fixed: Any, values: Callable[[], Host]) -> Any:
    """A user's fixed values, and those that the model sets from the data."""
    held = groups.model.held(values)
    if not held or not isinstance(fixed, Mapping | None):
        return fixed
    return groups.spread(held) | groups.spread(fixed or {})


def _all_values(readers: Sequence[Callable[[], Observations]]) -> Host:
    """Those of every series that can be read. The others get their error from their own fit."""
    values = [np.zeros(0)]
    for read in readers:
        with contextlib.suppress(DataError):
            values.append(read().values)
    return np.concatenate(values)


def _result(estimate: Estimate) -> FitResult:
    return FitResult(**{field.name: getattr(estimate, field.name) for field in dataclasses.fields(estimate)})
