"""`States`: the laws of a fit's hidden states, as a table and as a picture."""

import dataclasses
from typing import Any

from sam_jax._types import Host
from sam_jax.analysis.lines import chosen_series
from sam_jax.data.clock import time_text
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError
from sam_jax.report import plots
from sam_jax.report.figures import Lines
from sam_jax.report.tables import Shown, Table, frame, number, percents

_SHOWN = 10  # A table shows so many times from each end.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class States(Shown):
    """The law of the hidden state at each time that has an observation or was asked for, one series after another.

    A system has its states on a last axis of `mean`, `sd` and `quantiles`, and each row shows them before its jumps. A
    diffuse state that the rows so far do not determine has the mean NaN, and an infinite `sd`. For a nonlinear system
    the laws come from 1000 to 4000 weighted draws.

    Attributes:
        times: the dates or times, as the data count them. Replicates share one.
        mean: its mean.
        sd: its standard deviation.
        levels: the probability of each row of `quantiles`.
        quantiles: shape (levels, times).
        absorbed: the chance that it has been absorbed at the lower and at the upper end, of shape (times, 2).
        series: the name of each time's series.
        covariance: of shape (times, states, states).
        states: for a system, their names.
    """

    times: Host
    mean: Host
    sd: Host
    levels: Host
    quantiles: Host
    absorbed: Host
    series: Host
    _title: str
    _lines: Lines  # Where the laws stand in a picture.
    _data: Lines  # With a column for each state, which is NaN if none measures it.
    _same_scale: bool
    _observed: Observations
    covariance: Any = None
    states: Any = ()

    def plot(self, *, ax: Any = None, series: Any = None) -> Any:
        """Draw the hidden path and its bands, through the data. A system gets a panel for each state.

        Args:
            ax: your own matplotlib axes, or a list of them for each panel. By default, a new figure.
            series: in a panel, the name of the series to draw, or a list of names.

        Returns:
            A matplotlib figure.

        >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
        >>> result = sam.fit(model, sam.datasets.nile(), fixed={"mu": 0})
        >>> len(result.smooth().plot().axes)
        1
        """
        chosen = [number for number in chosen_series(self._observed, series) if number in self._lines.series]
        if not chosen:
            raise DataError("These laws are of other series. Leave out series=, or pass it to smooth.")
        return self.figure(self._title, None, chosen, ax)

    def figure(self, title: str, scores: Host | None, chosen: list[int], ax: Any) -> Any:
        """:meta private:"""
        laws = self._lines._replace(values=self.mean), self.levels, self.quantiles, self._data
        if self.states:
            return plots.system_figure(title, self.states, *laws, chosen, ax)
        return plots.states_figure(title, *laws, self._same_scale, scores, chosen, ax)

    def to_frame(self) -> Any:
        """The laws as a pandas table.

        Returns:
            A table with a row for each time: the mean, the standard deviation and a column for each quantile. For each
            state x of a system, those are called `x`, `sd(x)`, `50%(x)` and so on.

        >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
        >>> result = sam.fit(model, sam.datasets.nile(), fixed={"mu": 0})
        >>> list(result.smooth([0.5]).to_frame().columns)
        ['mean', 'sd', '50%']
        """
        names = {"series": self.series} if len(self._observed.names) > 1 else {}
        return frame("time", self.times, names | self._columns(percents(self.levels)))

    def _columns(self, quantiles: list[str]) -> dict[str, Host]:
        """The mean, the standard deviation, and as many of the quantiles as have names."""
        columns = dict(zip(["mean", "sd", *quantiles], [self.mean, self.sd, *self.quantiles], strict=False))
        by_state = {
            state if name == "mean" else f"{name}({state})": column[:, j]
            for j, state in enumerate(self.states)
            for name, column in columns.items()
        }
        return by_state or columns

    def _table(self) -> Table:
        count = len(self.times)
        columns = self._columns([] if self.states else percents(self.levels))
        rows = [
            [f"{self.series[k]} {time_text(self.times[k])}".strip(), *(number(one[k]) for one in columns.values())]
            for k in sorted({*range(count)[:_SHOWN], *range(count)[-_SHOWN:]})
        ]
        if count > len(rows):
            rows.insert(_SHOWN, ["…"] + [""] * len(columns))
        return Table(self._title, [("Parameters", "held at the estimate")], ["time", *columns], rows)
