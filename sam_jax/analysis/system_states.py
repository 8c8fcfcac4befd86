"""`SystemStates`: the laws of a system's states, as a table and as a picture."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.lines import chosen_series
from sam_jax.data.clock import time_text
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError
from sam_jax.filters.systems.rows import Layout
from sam_jax.report import plots
from sam_jax.report.figures import Lines
from sam_jax.report.tables import Shown, Table, frame, number

_SHOWN = 10  # A table shows so many times from each end.


class Laws(NamedTuple):
    """Of the states, with the rows first and the levels of the quantiles last."""

    mean: Host
    covariance: Host
    quantiles: Host


class Horizon(NamedTuple):
    """What a forecast asks for: these `rows` of a layout that goes on past the data."""

    layout: Layout
    rows: Host
    observed: bool
    levels: Host
    paths: int


class Fan(NamedTuple):
    """Its answer. The fields are those of a `Forecast`."""

    quantiles: Host
    mean: Host
    paths: int
    exact: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SystemStates(Shown):
    """The law of a system's states on each row, before its jumps, or at each time that was asked for.

    A diffuse state that the rows so far do not determine has the mean NaN, and an infinite `sd`. For a linear system
    the law is normal and exact. For any other it comes from 1000 to 4000 weighted draws.

    Attributes:
        states: their names, in the order of the last axis below.
        times: the dates or times, one series after another.
        mean: of shape (times, states).
        sd: likewise.
        covariance: of shape (times, states, states).
        levels: the probability of each row of `quantiles`.
        quantiles: of shape (levels, times, states).
        series: the name of each time's series.
    """

    states: list[str]
    times: Host
    mean: Host
    sd: Host
    covariance: Host
    levels: Host
    quantiles: Host
    series: Host
    _title: str
    _lines: Lines
    _data: Lines
    _seen_as: dict[int, int]  # For each state that a column measures as it stands, that column.
    _observed: Observations

    def plot(self, *, ax: Any = None, series: Any = None) -> Any:
        """Draw a panel for each state, with its bands and any column that measures it.

        Args:
            ax: a list of your own matplotlib axes, one for each state. By default, a new figure.
            series: in a panel, the name of the series to draw, or a list of names. By default, the first 36.

        Returns:
            A matplotlib figure.

        >>> level = sam.System.from_equations("dx = sigma*dB; flow ~ Normal(x, tau)")
        >>> len(sam.fit(level, sam.datasets.nile()).smooth().plot().axes)
        1
        """
        chosen = [number for number in chosen_series(self._observed, series) if number in self._lines.series]
        if not chosen:
            raise DataError("These laws are of other series. Leave out series=, or pass it to smooth.")
        shown = chosen[: plots.MOST_PANELS]
        title = self._title + f". The first {len(shown)} of {len(chosen):,} series" * (shown != chosen)
        laws = (self._lines, self.levels, self.quantiles)
        return plots.system_figure(title, self.states, *laws, self._data, self._seen_as, shown, ax)

    def to_frame(self) -> Any:
        """The laws as a pandas table.

        Returns:
            A table with a row for each time. For each state it has the mean, under the state's name, and such columns
            as `sd(x)` and `50%(x)`.

        >>> level = sam.System.from_equations("dx = sigma*dB; flow ~ Normal(x, tau)")
        >>> list(sam.fit(level, sam.datasets.nile()).smooth([0.5]).to_frame().columns)
        ['x', 'sd(x)', '50%(x)']
        """
        columns: dict[str, Any] = {"series": self.series} if len(self._lines.names) > 1 else {}
        for j, name in enumerate(self.states):
            columns |= {name: self.mean[:, j], f"sd({name})": self.sd[:, j]}
            columns |= {f"{100 * level:g}%({name})": self.quantiles[k, :, j] for k, level in enumerate(self.levels)}
        return frame("time", self.times, columns)

    def _mixed(self, shares: Host, laws: Sequence["SystemStates"], mean: Host) -> dict[str, Any]:
        """The fields of a mixture of these laws that only a system has."""
        offsets = np.array([one.mean for one in laws]) - mean
        each = np.array([one.covariance for one in laws]) + offsets[..., None] * offsets[..., None, :]
        return {"covariance": (shares[..., None] * each).sum(axis=0), "_lines": self._lines._replace(values=mean)}

    def _table(self) -> Table:
        count = len(self.times)
        cells = np.stack([self.mean, self.sd], axis=-1).reshape(len(self.times), -1)
        rows = [
            [f"{self.series[k]} {time_text(self.times[k])}".strip(), *map(number, cells[k])]
            for k in sorted({*range(count)[:_SHOWN], *range(count)[-_SHOWN:]})
        ]
        rows[_SHOWN:_SHOWN] = [["…"] + [""] * cells.shape[1]] * (count > 2 * _SHOWN)
        header = ["time", *(text for name in self.states for text in (name, f"sd({name})"))]
        return Table(self._title, [("Parameters", "held at the estimate")], header, rows)
