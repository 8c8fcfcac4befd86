"""Predictive quantiles, by simulation from the fitted model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.lines import lines_of
from sam_jax.arguments import check_level, check_paths, key_words
from sam_jax.data.alignment import along_times
from sam_jax.data.calendar import Calendar
from sam_jax.data.clock import calendar_time
from sam_jax.data.inputs import Wanted, by_name
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME, Segments
from sam_jax.errors import DataError, ModelError
from sam_jax.filters.laws import KnownStates, Path
from sam_jax.fitting.estimate import WIDEST_LOG_VARIANCE, Fitted
from sam_jax.likelihoods.table import family_of
from sam_jax.models.base import Model, named_params, with_first_inputs
from sam_jax.models.effects import require_mixed
from sam_jax.models.first_values import with_first_scores
from sam_jax.models.groups import Groups
from sam_jax.models.latent import dynamics_of, noise_of, require_latent
from sam_jax.numerics.quadrature import normal_points
from sam_jax.report import plots
from sam_jax.report.figures import Lines
from sam_jax.report.tables import Shown, Table, frame, number
from sam_jax.simulation.paths import check_states
from sam_jax.simulation.runs import TOLERANCE, exact_is_quick
from sam_jax.simulation.varying import run_segments

_LEADS = 20
_PARAMETER_DRAWS = 128  # A hidden state is filtered at so many draws of the parameters, which the paths share.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """Quantiles of the future values.

    Attributes:
        horizons: the times ahead of the last observation.
        levels: the probability of each row of `quantiles`.
        quantiles: shape (levels, horizons), with the coordinates last in several dimensions.
        mean: shape (horizons,), likewise.
        paths: how many simulated paths they rest on. It is 0 for the normal law of a linear system.
        exact: whether those have no discretisation error.
        parameter_uncertainty: whether each path has its own draw of the parameters.
        times: the date or the time of each horizon, as the data count them.
    """

    horizons: Host
    levels: Host
    quantiles: Host
    mean: Host
    paths: int
    exact: bool
    parameter_uncertainty: bool
    _past: Lines
    times: Host
    _last: Host  # Where the fan begins.
    _names: tuple[str, ...] = ()  # Of the coordinates, if they have any.

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the recent data and the fan of quantiles.

        Args:
            ax: your own matplotlib axes. By default, a new figure.

        Returns:
            A matplotlib figure.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> len(result.forecast(2.0).plot().axes)
        1
        """
        past = self._past
        last = self._past.times[-1]
        recent = (past.times >= last - 4 * (self.times[-1] - last)) | (np.arange(len(past.times))[::-1] < _LEADS)
        past = past.only(recent)
        fan = self.quantiles.reshape(len(self.levels), len(self.horizons), -1)
        fan = np.concatenate([np.broadcast_to(self._last, fan[:, :1].shape), fan], axis=1)
        return plots.forecast_figure(past, np.append(last, self.times), self.levels, fan, ax)

    def to_frame(self) -> Any:
        """The forecast as a pandas table.

        Returns:
            A table with a row for each time: its horizon, the mean, and a column for each quantile.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> list(result.forecast([1.0], [0.5]).to_frame().columns)
        ['horizon', 'mean', '50%']
        """
        columns = {"mean": self.mean, **dict(zip(self._percents, self.quantiles, strict=True))}
        if self.mean.ndim > 1:
            columns = {
                f"{name} [{self._names[j] if self._names else j}]": column[:, j]
                for j in range(self.mean.shape[1])
                for name, column in columns.items()
            }
        return frame("time", self.times, {"horizon": self.horizons, **columns})

    @property
    def _percents(self) -> list[str]:
        return [f"{100 * level:g}%" for level in self.levels]

    def _dates(self) -> list[str]:
        """The times of a dated series, no finer than tells them apart."""
        if self.times.dtype.kind != "M":
            return []
        gap = np.diff(np.append(self._past.times[-1], self.times)).min()
        unit = next((unit for unit in "Dms" if gap >= np.timedelta64(1, unit)), "us")  # type: ignore[call-overload]
        return [text.replace("T", " ") for text in self.times.astype(f"datetime64[{unit}]").astype(str)]

    def _table(self) -> Table:
        rows = [
            [number(horizon), *(", ".join(map(number, np.ravel(cell))) for cell in self.quantiles[:, k])]
            for k, horizon in enumerate(self.horizons)
        ]
        scheme = "exact" if self.exact else f"approximate, from a fine scheme with a tolerance of {TOLERANCE:g}"
        parameters = "drawn from their sampling law" if self.parameter_uncertainty else "held at the estimate"
        facts = [("Paths", f"{self.paths:,}, {scheme}") if self.paths else ("Law", "normal, in closed form")]
        facts += [("Parameters", parameters)] + [("In each cell", ", ".join(self._names))] * (len(self._names) > 1)
        if dates := self._dates():
            rows = [[date, *row] for date, row in zip(dates, rows, strict=True)]
        return Table("Forecast", facts, ["date"] * bool(dates) + ["ahead", *self._percents], rows)


def forecast(
    fitted: Fitted,
    horizon: Any,
    quantiles: Any,
    uncertain: bool,
    series: str | int | None,
    paths: int,
    seed: int,
    inputs: Any,
    observed: bool,
    v0: Any = None,
) -> Forecast:
    fitted, rows = continued(fitted, series, v0)
    calendar = Calendar(fitted.observations, rows)
    given = by_name(inputs, fitted.model._wanted)
    horizons = checked_horizons(calendar, horizon, given, fitted.model)
    levels = np.sort([check_level(level) for level in np.ravel(quantiles)])
    observations = fitted.observations
    key = key_words(seed)
    model = fitted.model
    index = fitted.groups.of_series(observations.series[rows][0])
    paths = check_paths(paths, len(horizons) * (model.dim or 1) + len(index))
    dynamics = dynamics_of(model)
    model = model._individual
    is_hidden = v0 is None and dynamics is not model
    draws = _PARAMETER_DRAWS if uncertain or fitted.model._spreads else 1
    thetas = parameters_of_paths(
        fitted, rows, min(draws, paths) if is_hidden else paths, uncertain, v0 is not None, key
    )
    theta = thetas[np.arange(paths) % len(thetas)]
    segments = future(model, observations, rows, horizons, given)
    rng = np.random.default_rng([*key, 2])
    laws = fitted.state_laws(rows) if is_hidden else known_path(observations.values[rows])
    start = np.array(laws.filtered.take(slice(-1, None)).draw(rng, paths, dynamics.state_space)[:, 0])
    for k, law in enumerate(last_laws(fitted.only(rows), thetas) if is_hidden and draws > 1 else ()):
        own = start[k :: len(thetas)]
        own[:] = jax.tree.map(lambda part: part[None], law).draw(rng, len(own), dynamics.state_space)[:, 0]
    count = len(dynamics.param_names)
    # The scheme's error is a tenth of that of the quantiles, so a long wait for exact paths buys nothing.
    exact = exact_is_quick(
        dynamics, named_params(dynamics, fitted.theta[index][:count]), start[0], paths * horizons[-1]
    )
    values = run_segments(dynamics, theta[:, :count], start, segments, key, exact=exact)
    last = np.median(start, axis=0)
    if observed:
        noise = require_latent(fitted.model).noise
        measured = future(model, observations, rows, horizons, given, noise._drawn_inputs).values
        values = noise._draw(
            rng, values, {**named_params(model, theta.T), **{n: measured[n][:, None] for n in noise._drawn_inputs}}
        )
        last = observations.values[rows][-1]
    lines = lines_of(observations)
    fan = np.quantile(values, levels, axis=1)
    first = np.arange(rows.sum()) == 0
    name = lines.names[lines.series[rows][0]]
    past = Lines(lines.times[rows], lines.values[rows], first, ~first, 0 * first, [name], lines.time_label, lines.label)
    if not observed:
        scaled = noise_of(model)._as_states(observations.values, observations.columns) if v0 is None else None
        past = past._replace(values=laws.smoothed.mean if scaled is None else scaled[rows])
    return Forecast(
        horizons, levels, fan, values.mean(axis=1), paths, exact, uncertain, past, calendar.at(horizons), last
    )


def checked_horizons(calendar: Calendar, horizon: Any, given: Mapping[str, Any], model: Model) -> Host:
    """One horizon is cut into even steps: as many as the inputs have values."""
    horizons = calendar.ahead(horizon)
    leads = max((len(given[name]) for name in model._wanted.numbers if np.ndim(given.get(name, 0))), default=_LEADS)
    horizons = horizons * np.arange(1, leads + 1) / leads if horizons.ndim == 0 else horizons
    steps = np.diff(horizons.ravel(), prepend=0.0)
    if horizons.ndim > 1 or not len(steps) or not np.all(np.isfinite(steps) & (steps > 0)):
        raise DataError(f"The horizon must be a positive time, or increasing positive times, not {horizon!r}.")
    return horizons


def parameters_of_paths(fitted: Fitted, rows: Host, count: int, uncertain: bool, new: bool, key: list[int]) -> Host:
    """The individual's θ for each path of the series on these rows, or of a `new` one in its groups."""
    series = fitted.observations.series[rows][0]
    index = fitted.groups.of_series(np.asarray(series))
    theta = np.tile(fitted.theta[index], (count, 1))
    if uncertain:
        of_series = fitted.of_parameters(index)._replace(groups=Groups(fitted.model))
        theta = _parameter_draws(of_series, np.random.default_rng([*key, 1]), theta)
    if not fitted.model._spreads:
        return theta
    model = require_mixed(fitted.model)
    rng = np.random.default_rng([*key, 3])
    theta = model.given_first(theta, model.scores_on(fitted.observations, np.flatnonzero(rows)[:1]))
    if new:
        return model._drawn(theta, rng)
    law = fitted.only(rows).effects("draws")
    effects = law.effects[:, series, law.drawn(series, count, rng)]
    return model.with_effects(theta, [*effects + law.shift(series, theta, fitted.populations()[series])])


def last_laws(fitted: Fitted, thetas: Host) -> list[Any]:
    """For the fit of one series: the law of its last state at each of these θ of the individual."""
    model = fitted.model._individual
    distinct, place = np.unique(thetas, axis=0, return_inverse=True)
    alone = fitted._replace(groups=Groups(model), method=family_of(model).methods[fitted.method.name])
    laws = [alone._replace(theta=theta).state_laws().filtered.take(-1) for theta in distinct]
    return [laws[k] for k in place.ravel()]


def continued(fitted: Fitted, series: str | int | None, v0: Any) -> tuple[Fitted, Host]:
    """The fit and the rows that a path goes on from. A new series has one row, which holds `v0`."""
    seen = fitted.observations
    model = fitted.model
    if v0 is None:
        if series is None and model._spreads:
            raise DataError(f"Name a series to continue, as in series={seen.names[0]!r}, or pass v0= for a new one.")
        return fitted, rows_of(seen, series)
    if not model._spreads:
        raise ModelError("v0 starts a new series of a fit with random=. Otherwise use sam.simulate.")
    first = np.flatnonzero(rows_of(seen, seen.names[seen.series[0]] if series is None else series))[:1]
    dynamics = dynamics_of(model)
    theta = fitted.of_series(seen.series[first[0]])
    p = named_params(dynamics, with_first_inputs(dynamics, theta[: len(dynamics.param_names)], seen))
    start = check_states(dynamics, p, v0, 1, "v0", first=True)
    new = dataclasses.replace(with_first_scores(fitted.groups, seen, start).take(first), values=start)
    return fitted._replace(observations=new), np.ones(1, bool)


def known_path(states: Host) -> Path:
    return Path(*[KnownStates(states)] * 3)


def future(
    model: Model, seen: Observations, rows: Host, horizons: Host, inputs: Any, names: tuple[str, ...] | None = None
) -> Segments:
    """The steps from the last of these rows to each of the rising `horizons`, with all inputs or those `names`."""
    wanted = Wanted(model.inputs if names is None else names, model._wanted.numbers, parameters=model.param_names)
    if (needed := [name for name in wanted.held if name != TIME]) and not by_name(inputs, wanted):
        raise DataError(
            f"A forecast needs the future values of {', '.join(needed)}. Pass inputs={{{needed[0]!r}: ...}}, with one "
            "value for all the time ahead, or one for the step to each horizon."
        )
    clock = ahead = np.append(0.0, horizons)
    if model._timed and seen.origin is not None:
        clock = seen.columns[TIME][rows][-1] + ahead
    elif model._timed and seen.stamps is not None and seen.stamps.dtype.kind == "M":
        clock = calendar_time(Calendar(seen, rows).at(ahead), None)
    elif model._timed:
        past = seen.columns[TIME][rows]
        times = seen.times[rows]
        clock = past[-1] + ahead * (np.ptp(past) / np.ptp(times) if np.ptp(times) and seen.stamps is not None else 1.0)
    return along_times(np.diff(ahead), clock, inputs, wanted, "horizons")


def rows_of(observations: Observations, series: str | int | None) -> Host:
    """Whether each value belongs to the series that is to be continued."""
    names = observations.names
    if series is None and len(names) > 1:
        raise DataError(f"The fit is of a panel. Say which series is meant with series=, such as {names[0]!r}.")
    return observations.series == (0 if series is None else observations.number_of(series))


def _parameter_draws(fitted: Fitted, rng: np.random.Generator, theta: Host) -> Host:
    """Draws from the normal law of the estimate, in coordinates that keep them inside the parameter space."""
    on_edge = fitted.groups.stand_for(fitted.model._simpler_at) & np.isinf(fitted.covariance.diagonal())
    space = dataclasses.replace(fitted.space, free=fitted.space.free & ~on_edge)
    covariance = fitted.z_covariance()[np.ix_(space.free, space.free)]
    if not space.free.any():
        return theta
    if (
        not np.isfinite(covariance).all()
        or (np.diag(covariance)[space.logarithmic[space.free]] > WIDEST_LOG_VARIANCE).any()
    ):
        raise ModelError(
            "A parameter is not identified, so it cannot be drawn. Fix it, or forecast without uncertainty."
        )
    z = space.to_z(theta)
    z[:, space.free] += normal_points(rng, len(z), len(covariance)) @ np.linalg.cholesky(covariance).T
    return space.moved(theta, z)
