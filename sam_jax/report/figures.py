"""What all pictures share: a figure or the user's axes, labels, and series in time. matplotlib loads on first use."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.errors import ModelError
from sam_jax.report.tables import printable

INK = "#1f3a5f"
FILL = "#6fa8dc"
ALERT = "#c0392b"

_NAMED = 10  # The colours of matplotlib's cycle. Past them a legend says nothing.
_MARKED = 120  # The most points that get a marker.


class Lines(NamedTuple):
    """Series in time. A run begins where a value is `fresh`, and one that is `counted` has a residual."""

    times: Host
    values: Host
    fresh: Host
    counted: Host
    series: Host
    names: Sequence[str]
    time_label: str
    label: str
    censored: Host | None = None  # −1 or +1 where the true reading lies below or above the value.

    def colour(self, series: int) -> str:
        return INK if len(self.names) == 1 else f"C{series % _NAMED}"

    def colours(self) -> Any:
        """Of each transition."""
        return INK if len(self.names) == 1 else [self.colour(k) for k in self.series[self.counted]]

    def only(self, rows: Host) -> "Lines":
        columns = (*self._fields[: self._fields.index("names")], *["censored"] * (self.censored is not None))
        return self._replace(**{name: getattr(self, name)[rows] for name in columns})

    def of(self, series: Sequence[int]) -> "Lines":
        """These series alone, numbered afresh so that their colours differ."""
        kept = self.only(np.isin(self.series, series))
        numbers = np.sort(series)
        return kept._replace(series=np.searchsorted(numbers, kept.series), names=[self.names[k] for k in numbers])

    def runs(self) -> list[Host]:
        return np.split(np.arange(len(self.times)), np.flatnonzero(self.fresh)[1:])

    def name(self, run: Host) -> str | None:
        """What the legend calls a run. Only the first of a series has a name."""
        series = self.series[run[0]]
        if len(self.names) > _NAMED or (run[0] and self.series[run[0] - 1] == series):
            return None
        return "data" if len(self.names) == 1 else f" {printable(self.names[series])}"


def canvas(layout: Sequence[Sequence[str]], size: tuple[float, float], ax: Any) -> tuple[Any, dict[str, Any]]:
    """A figure and its axes by name. With `ax` they are the user's, and panels past the last are left out.

    A new figure belongs to no window, so that it needs no screen and is freed with its last name.
    """
    try:
        from matplotlib.axes import Axes
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError('Plots need matplotlib. Install it, or the "plot" extra of sam-jax.') from None
    if ax is not None:
        given = list(np.ravel(ax))
        if not given or not all(isinstance(one, Axes) for one in given):
            raise ModelError(f"ax must be matplotlib axes, or a list of them, not {ax!r}.")
        return given[0].figure, dict(zip(dict.fromkeys(name for row in layout for name in row), given, strict=False))

    class Picture(Figure):
        def _repr_png_(self) -> bytes:
            self.savefig(image := io.BytesIO(), format="png", dpi=90)
            return image.getvalue()

    figure = Picture(figsize=size, layout="constrained")
    axes = figure.subplot_mosaic(layout)  # type: ignore[call-overload]
    for one in axes.values():
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(axes: Any, title: str, x: str, y: str) -> None:
    """Names from a user's file stay text: dollar signs are not mathematics."""
    plain = {"parse_math": False, "usetex": False}
    axes.set_title(printable(title), loc="left", fontsize="medium", **plain)
    axes.set_xlabel(printable(x), **plain)
    axes.set_ylabel(printable(y), **plain)


def legend(axes: Any, **options: Any) -> None:
    if count := len(axes.get_legend_handles_labels()[0]):
        for text in axes.legend(edgecolor="none", fontsize="small", ncols=1 + count // 5, **options).get_texts():
            text.set_parse_math(False)


def time_axis(axes: Any, times: Host) -> None:
    """Dates get a calendar, and years are written in full."""
    if times.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.ticklabel_format(axis="x", useOffset=False)


def draw_lines(axes: Any, lines: Lines) -> None:
    style = {"marker": "o", "markersize": 3} if len(lines.times) < _MARKED else {}
    for run in lines.runs():
        colour = lines.colour(lines.series[run[0]])
        axes.plot(lines.times[run], lines.values[run], color=colour, linewidth=0.8, label=lines.name(run), **style)
    time_axis(axes, lines.times)
