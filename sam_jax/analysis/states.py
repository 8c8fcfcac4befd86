"""The hidden state of a `Latent` fit: its laws at the observed times, or at any others."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.between import checked_times, laws_at
from sam_jax.analysis.lines import chosen_series, lines_of
from sam_jax.analysis.mixtures import mixed_states
from sam_jax.arguments import check_level
from sam_jax.data.calendar import shown_times
from sam_jax.data.clock import time_text
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.latent import require_latent
from sam_jax.report import plots
from sam_jax.report.figures import Lines
from sam_jax.report.tables import Shown, Table, frame, number

_SHOWN = 10
"""A table shows so many times from each end."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class States(Shown):
    """The law of the hidden state at each time that has an observation or was asked for, one series after another.

    Attributes:
        times: the dates or times, as the data count them. Replicates share one.
        mean: its mean.
        sd: its standard deviation.
        levels: the probability of each row of `quantiles`.
        quantiles: shape (levels, times).
        absorbed: the chance that it has been absorbed at the lower and at the upper end, of shape (times, 2).
        series: the name of each time's series.
    """

    times: Host
    mean: Host
    sd: Host
    levels: Host
    quantiles: Host
    absorbed: Host
    series: Host
    _title: str
    _states: Lines
    _data: Lines
    _same_scale: bool
    _observed: Observations

    def plot(self, *, ax: Any = None, series: Any = None) -> Any:
        """Draw the hidden path and its bands, through the data.

        Args:
            ax: your own matplotlib axes. By default, a new figure.
            series: in a panel, the name of the series to draw, or a list of names.

        Returns:
            A matplotlib figure.

        >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
        >>> result = sam.fit(model, sam.datasets.nile(), fixed={"mu": 0})
        >>> len(result.smooth().plot().axes)
        1
        """
        chosen = [number for number in chosen_series(self._observed, series) if number in self._states.series]
        if not chosen:
            raise DataError("These laws are of other series. Leave out series=, or pass it to smooth.")
        return plots.states_figure(
            self._title, self._states, self.levels, self.quantiles, self._data, self._same_scale, None, chosen, ax
        )

    def to_frame(self) -> Any:
        """The laws of the state as a pandas table.

        Returns:
            A table with a row for each time: the mean, the standard deviation and a column for each quantile.

        >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
        >>> result = sam.fit(model, sam.datasets.nile(), fixed={"mu": 0})
        >>> list(result.smooth([0.5]).to_frame().columns)
        ['mean', 'sd', '50%']
        """
        names = {"series": self.series} if len(self._states.names) > 1 else {}
        return frame(
            "time",
            self.times,
            names | {"mean": self.mean, "sd": self.sd} | dict(zip(self._percents, self.quantiles, strict=True)),
        )

    @property
    def _percents(self) -> list[str]:
        return [f"{100 * level:g}%" for level in self.levels]

    def _mixed(self, shares: Host, laws: Sequence["States"], mean: Host) -> dict[str, Any]:
        """The fields of a mixture of these laws that only one state has."""
        absorbed = (shares[..., None] * [one.absorbed for one in laws]).sum(axis=0)
        return {"absorbed": absorbed, "_states": self._states._replace(values=mean)}

    def _table(self) -> Table:
        count = len(self.times)
        columns = self.mean, self.sd, *self.quantiles
        rows = [
            [f"{self.series[k]} {time_text(self.times[k])}".strip(), *(number(column[k]) for column in columns)]
            for k in sorted({*range(count)[:_SHOWN], *range(count)[-_SHOWN:]})
        ]
        rows[_SHOWN:_SHOWN] = [["…"] + [""] * len(columns)] * (count > 2 * _SHOWN)
        return Table(
            self._title, [("Parameters", "held at the estimate")], ["time", "mean", "sd", *self._percents], rows
        )


def states(fitted: Fitted, smoothed: bool, quantiles: Any, grids: Mapping[int, Host] | None = None) -> States:
    """At the observed times; or for some series, by number, at the times of their `grids`."""
    require_latent(fitted.model)
    levels = np.sort([check_level(level) for level in np.ravel(quantiles)])
    return mixed_states(fitted, smoothed, levels, functools.partial(_states, smoothed, grids))


def _states(smoothed: bool, grids: Mapping[int, Host] | None, fitted: Fitted, levels: Host) -> States:
    model = require_latent(fitted.model)
    seen = fitted.observations
    lines = lines_of(fitted.observations)
    if grids is None:
        firsts = seen.fresh | (seen.steps > 0)
        path = fitted.state_laws().take(firsts)
        shown = lines.only(firsts)
    else:
        parts = [laws_at(fitted, number, times) for number, times in grids.items()]
        path = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
        series = np.repeat([*grids], [*map(len, grids.values())])
        times = np.concatenate([*grids.values()])
        fresh = np.diff(series, prepend=-1) != 0
        shown = lines._replace(times=times, fresh=fresh, counted=~fresh, series=series)
    laws = path.smoothed if smoothed else path.filtered
    scaled = model.noise._as_states(seen.values, seen.columns)
    return States(
        shown.times,
        laws.mean,
        laws.sd,
        levels,
        laws.quantiles(levels[:, None], model.dynamics.state_space),
        laws.absorbed,
        np.array(seen.names, object)[shown.series],
        f"The hidden state, given {'all observations' if smoothed else 'the observations so far'}",
        shown._replace(values=laws.mean),
        lines._replace(
            values=lines.values if scaled is None else scaled, censored=model.noise._flags(seen.values, seen.columns)
        ),
        scaled is not None,
        seen,
    )


def states_at(fitted: Fitted, smoothed: bool, quantiles: Any, times: Any, series: Any) -> States:
    """With `times` and `series` as a user gives them."""
    seen = fitted.observations
    if times is None and series is None:
        return states(fitted, smoothed, quantiles)
    grids = {
        number: observed_times(seen, number) if times is None else checked_times(seen, times)
        for number in sorted(chosen_series(seen, series))
    }
    return states(fitted, smoothed, quantiles, grids)


def observed_times(seen: Observations, series: int) -> Host:
    return shown_times(seen)[0][(seen.series == series) & (seen.fresh | (seen.steps > 0))]
