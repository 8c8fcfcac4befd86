"""Predictive quantiles, by simulation from the fitted model."""

import dataclasses
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.futures import continued, parameters_of_paths
from sam_jax.analysis.lines import lines_of
from sam_jax.analysis.predictive.base import Horizon
from sam_jax.analysis.predictive.table import predictive
from sam_jax.arguments import check_levels, check_paths, key_words
from sam_jax.data.calendar import Calendar
from sam_jax.data.clock import time_text
from sam_jax.data.inputs import by_name
from sam_jax.errors import DataError
from sam_jax.fitting.estimate import Fitted
from sam_jax.report import plots
from sam_jax.report.figures import Lines
from sam_jax.report.tables import Shown, Table, frame, number, percents
from sam_jax.simulation.runs import TOLERANCE

_LEADS = 20
_PARAMETER_DRAWS = 64  # Hidden states are filtered at so many draws of the parameters, which the paths share.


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
        fan = np.concatenate([np.broadcast_to(past.values[-1], fan[:, :1].shape), fan], axis=1)
        return plots.forecast_figure(past, np.append(last, self.times), self.levels, fan, ax)

    def to_frame(self) -> Any:
        """The forecast as a pandas table.

        Returns:
            A table with a row for each time: its horizon, the mean, and a column for each quantile.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> list(result.forecast([1.0], [0.5]).to_frame().columns)
        ['horizon', 'mean', '50%']
        """
        columns = {"mean": self.mean, **dict(zip(percents(self.levels), self.quantiles, strict=True))}
        if self.mean.ndim > 1:
            columns = {
                f"{name} [{self._names[j] if self._names else j}]": column[:, j]
                for j in range(self.mean.shape[1])
                for name, column in columns.items()
            }
        return frame("time", self.times, {"horizon": self.horizons, **columns})

    def _dates(self) -> list[str]:
        """Those of a dated series, with the time of day if they lie less than a day apart."""
        if self.times.dtype.kind != "M":
            return []
        gap = (self.times[-1] - self._past.times[-1]) / len(self.times)
        return [*map(time_text, self.times.astype("M8[D]" if gap >= np.timedelta64(1, "D") else "M8[ms]"))]

    def _table(self) -> Table:
        rows = [
            [number(horizon), *(", ".join(map(number, np.ravel(cell))) for cell in self.quantiles[:, k])]
            for k, horizon in enumerate(self.horizons)
        ]
        scheme = "exact" if self.exact else f"approximate, from a fine scheme with a tolerance of {TOLERANCE:g}"
        parameters = "drawn from their sampling law" if self.parameter_uncertainty else "held at the estimate"
        facts = [("Paths", f"{self.paths:,}, {scheme}") if self.paths else ("Law", "normal, in closed form")]
        facts.append(("Parameters", parameters))
        if len(self._names) > 1:
            facts.append(("In each cell", ", ".join(self._names)))
        header = ["ahead", *percents(self.levels)]
        if dates := self._dates():
            rows = [[date, *row] for date, row in zip(dates, rows, strict=True)]
            header.insert(0, "date")
        return Table("Forecast", facts, header, rows)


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
    v0: Any,
) -> Forecast:
    fitted = continued(fitted, series, v0)
    seen = fitted.observations
    model = fitted.model.individual

    calendar = Calendar(seen)
    given = by_name(inputs, model.wanted)
    horizons, are_rows = _checked_horizons(calendar.ahead(horizon), [given.get(name) for name in model.wanted.numbers])
    paths = check_paths(paths, len(horizons) * (model.dim or 1) + len(model.param_names))
    is_new = v0 is not None
    asked = Horizon(horizons, given, are_rows, is_new, observed, check_levels(quantiles), paths, key_words(seed))

    is_hidden = model.dynamics is not model and not is_new
    draws = min(_PARAMETER_DRAWS, paths) if is_hidden else paths
    thetas = parameters_of_paths(
        fitted, draws if uncertain or fitted.model.effects else 1, uncertain, is_new, asked.key
    )
    fan = predictive(fitted).fan(thetas, asked)

    past = lines_of(seen).of([seen.series[0]])
    if is_hidden and not observed:
        past = past._replace(values=predictive(fitted.at(thetas.mean(axis=0))).laws(True, asked.levels).mean)
    names = getattr(model, "observed" if observed else "states", ())
    return Forecast(horizons, asked.levels, *fan, uncertain, past, calendar.at(horizons), tuple(names))  # type: ignore[call-arg]


def _checked_horizons(horizons: Host, inputs: list[Any]) -> tuple[Host, bool]:
    """And whether they stand for rows. One horizon is cut into even steps: as many as the inputs have values."""
    counts = [len(values) for values in inputs if np.ndim(values)]
    leads = max(counts, default=_LEADS)
    each = horizons if horizons.ndim else horizons * np.arange(1, leads + 1) / leads
    steps = np.diff(each.ravel(), prepend=0.0)
    if each.ndim > 1 or not len(steps) or not np.all(np.isfinite(steps) & (steps > 0)):
        raise DataError(f"The horizon must be a positive time, or increasing positive times, not {horizons}.")
    return each, bool(horizons.ndim or counts)
