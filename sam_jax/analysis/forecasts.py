"""Predictive quantiles, by simulation from the fitted model."""

import dataclasses
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.arguments import check_count, check_level, key_words
from sam_jax.data.arrays import to_numbers
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError, unknown
from sam_jax.fitting.estimate import WIDEST_LOG_VARIANCE, Fitted
from sam_jax.models.base import lane_params
from sam_jax.report import plots
from sam_jax.report.tables import Shown, Table, number
from sam_jax.simulation.paths import TOLERANCE, exact_is_quick, run_paths

_LEADS = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """Quantiles of the future values.

    Attributes:
        horizons: the times ahead of the last observation.
        levels: the probability of each row of `quantiles`.
        quantiles: shape (levels, horizons), with the coordinates last in several dimensions.
        mean: shape (horizons,), likewise.
        paths: how many simulated paths they rest on.
        exact: whether those have no discretisation error.
        parameter_uncertainty: whether each path has its own draw of the parameters.
    """

    horizons: Host
    levels: Host
    quantiles: Host
    mean: Host
    paths: int
    exact: bool
    parameter_uncertainty: bool
    _past: tuple[Host, Host]
    _labels: tuple[str, str]

    def plot(self) -> Any:
        """A matplotlib figure of the recent data and the fan of quantiles."""
        times, values = self._past[0], self._past[1].reshape(len(self._past[0]), -1)
        recent = (times >= times[-1] - 4 * self.horizons[-1]) | (np.arange(len(times)) >= len(times) - 20)
        fan = self.quantiles.reshape(len(self.levels), len(self.horizons), -1)
        fan = np.concatenate([np.broadcast_to(values[-1], fan[:, :1].shape), fan], axis=1)
        ahead = times[-1] + np.concatenate([[0.0], self.horizons])
        return plots.forecast_figure(self._labels, (times[recent], values[recent]), ahead, self.levels, fan)

    def _table(self) -> Table:
        rows = [
            [number(horizon), *(", ".join(map(number, np.ravel(cell))) for cell in self.quantiles[:, k])]
            for k, horizon in enumerate(self.horizons)
        ]
        scheme = "exact" if self.exact else f"approximate, from a fine scheme with a tolerance of {TOLERANCE:g}"
        parameters = "drawn from their sampling law" if self.parameter_uncertainty else "held at the estimate"
        facts = [("Paths", f"{self.paths:,}, {scheme}"), ("Parameters", parameters)]
        return Table("Forecast", facts, ["ahead", *(f"{100 * level:g}%" for level in self.levels)], rows)


def forecast(
    fitted: Fitted,
    horizon: Any,
    quantiles: Any,
    uncertain: bool,
    series: str | int | None,
    paths: int,
    seed: int,
) -> Forecast:
    horizons = to_numbers(horizon, "horizons")
    horizons = horizons * np.arange(1, _LEADS + 1) / _LEADS if horizons.ndim == 0 else horizons
    steps = np.diff(horizons.ravel(), prepend=0.0)
    if horizons.ndim > 1 or not len(steps) or not np.all(np.isfinite(steps) & (steps > 0)):
        raise DataError(f"The horizon must be a positive time, or increasing positive times, not {horizon!r}.")
    levels = np.sort([check_level(level) for level in np.ravel(quantiles)])
    observations, key, paths = fitted.observations, key_words(seed), check_count(paths, "paths")
    own = rows_of(observations, series)
    theta = np.tile(fitted.theta, (paths, 1))
    if uncertain:
        theta = _parameter_draws(fitted, np.random.default_rng([*key, 1]), theta)
    start = np.broadcast_to(observations.values[own][-1], (paths, *observations.values.shape[1:]))
    # The scheme's error is a tenth of that of the quantiles, so a long wait for exact paths buys nothing.
    exact = exact_is_quick(fitted.model, lane_params(fitted.model, fitted.theta), start[0], paths * horizons[-1])
    values = run_paths(fitted.model, theta, start, steps[:, None], key, exact=exact)
    past = (observations.times[own], observations.values[own])
    fan = np.quantile(values, levels, axis=1)
    return Forecast(horizons, levels, fan, values.mean(axis=1), paths, exact, uncertain, past, fitted.axis_labels)


def rows_of(observations: Observations, series: str | int | None) -> Host:
    """Whether each value belongs to the series that is to be continued."""
    names = observations.names
    if series is None and len(names) > 1:
        raise DataError(f"The fit is of a panel. Say which series to forecast with series=, such as {names[0]!r}.")
    if series is not None and str(series) not in names:
        raise DataError(unknown("series", series, names))
    return observations.series == (0 if series is None else names.index(str(series)))


def _parameter_draws(fitted: Fitted, rng: np.random.Generator, theta: Host) -> Host:
    """Draws from the normal law of the estimate, in coordinates that keep them inside the parameter space."""
    space, covariance = fitted.space, fitted.z_covariance()[np.ix_(fitted.space.free, fitted.space.free)]
    if (
        not np.isfinite(covariance).all()
        or (np.diag(covariance)[space.logarithmic[space.free]] > WIDEST_LOG_VARIANCE).any()
    ):
        raise ModelError(
            "A parameter is not identified, so it cannot be drawn. Fix it, or forecast without uncertainty."
        )
    z = space.to_z(theta)
    z[:, space.free] += rng.standard_normal((len(z), len(covariance))) @ np.linalg.cholesky(covariance).T
    return space.moved(theta, z)


def one_step_band(fitted: Fitted) -> tuple[Host, Host]:
    """Up to 400 observations, and the central 95% range of each given the one before."""
    observations, paths = fitted.observations, 400
    rows = np.unique(np.linspace(0, len(observations.ends) - 1, 400).astype(int))
    v, _, dt = observations.transitions.take(np.repeat(rows, paths))
    theta = np.tile(fitted.theta, (len(v), 1))
    values = run_paths(fitted.model, theta, v, dt[None], [*fitted.key, 3], 0.01, exact=False)
    return observations.ends[rows], np.quantile(values.reshape(-1, paths), [0.025, 0.975], axis=1)
