"""The hidden state of a `Latent` fit: its laws at each observed time."""

import dataclasses
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.lines import chosen_series, lines_of
from sam_jax.arguments import check_level
from sam_jax.data.clock import time_text
from sam_jax.data.observations import Observations
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.latent import require_latent
from sam_jax.report import plots
from sam_jax.report.figures import Lines
from sam_jax.report.tables import Shown, Table, frame, number

_SHOWN = 10
"""A table shows so many times from each end."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class States(Shown):
    """The law of the hidden state at each time that has an observation, one series after another.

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
        chosen = chosen_series(self._observed, series)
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

    def _table(self) -> Table:
        count, columns = len(self.times), (self.mean, self.sd, *self.quantiles)
        rows = [
            [f"{self.series[k]} {time_text(self.times[k])}".strip(), *(number(column[k]) for column in columns)]
            for k in sorted({*range(count)[:_SHOWN], *range(count)[-_SHOWN:]})
        ]
        rows[_SHOWN:_SHOWN] = [["…"] + [""] * len(columns)] * (count > 2 * _SHOWN)
        return Table(
            self._title, [("Parameters", "held at the estimate")], ["time", "mean", "sd", *self._percents], rows
        )


def states(fitted: Fitted, smoothed: bool, quantiles: Any) -> States:
    model, seen, levels = (
        require_latent(fitted.model),
        fitted.observations,
        np.sort([check_level(level) for level in np.ravel(quantiles)]),
    )
    firsts, lines, path = seen.fresh | (seen.steps > 0), lines_of(seen), fitted.state_laws()
    laws, scaled = (
        (path.smoothed if smoothed else path.filtered).take(firsts),
        model.noise._as_states(seen.values, seen.columns),
    )
    return States(
        lines.times[firsts],
        laws.mean,
        laws.sd,
        levels,
        laws.quantiles(levels[:, None], model.dynamics.state_space),
        laws.absorbed,
        np.array(seen.names, object)[seen.series[firsts]],
        f"The hidden state, given {'all observations' if smoothed else 'the observations so far'}",
        lines.only(firsts)._replace(values=laws.mean),
        lines if scaled is None else lines._replace(values=scaled),
        scaled is not None,
        seen,
    )
