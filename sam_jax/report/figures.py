"""What all pictures share: a figure or the user's axes, labels, and series in time. matplotlib loads on first use."""

import io
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.errors import ModelError, printable
from sam_jax.numerics.indexing import run_rows
from sam_jax.report.tables import percents

INK = "#1f3a5f"
FILL = "#6fa8dc"
ALERT = "#c0392b"

_PALETTE = np.array([INK, *(f"C{k}" for k in range(1, 10))])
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

    @property
    def colours(self) -> Host:
        """Of each row."""
        return _PALETTE[self.series % len(_PALETTE)]

    def only(self, rows: Host) -> "Lines":
        return Lines._make(part[rows] if isinstance(part, np.ndarray) else part for part in self)

    def of(self, series: Sequence[int]) -> "Lines":
        """These series alone, numbered afresh so that their colours differ."""
        kept = self.only(np.isin(self.series, series))
        numbers = np.sort(series)
        return kept._replace(series=np.searchsorted(numbers, kept.series), names=[self.names[k] for k in numbers])

    def column(self, j: int) -> "Lines":
        flags = None if self.censored is None else self.censored.reshape(len(self.times), -1)[:, j]
        return self._replace(values=self.values.reshape(len(self.times), -1)[:, j], censored=flags)

    def runs(self) -> list[Host]:
        return run_rows(self.fresh)


def canvas(layout: Sequence[Sequence[str]], size: tuple[float, float], ax: Any) -> tuple[Any, dict[str, Any]]:
    """A figure and its axes by name. With `ax` they are the user's, and panels past the last are thrown away.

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
        spare = itertools.chain(given, iter(Figure().subplots, None))
        return given[0].figure, dict(zip(dict.fromkeys(itertools.chain(*layout)), spare, strict=False))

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


def legend(axes: Any, owner: Any = None, **options: Any) -> None:
    """Each label stands once. Past the colours of the palette, the names of series say nothing."""
    handles, names = axes.get_legend_handles_labels()
    entries = dict(zip(names, handles, strict=True))
    if 0 < len(entries) <= len(_PALETTE) + 2:
        box = (owner or axes).legend(entries.values(), entries.keys(), edgecolor="none", fontsize="small", **options)
        for text in box.get_texts():
            text.set_parse_math(False)


def time_axis(axes: Any, times: Host) -> None:
    """Dates get a calendar, and years are written in full."""
    if times.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.ticklabel_format(axis="x", useOffset=False)


def draw_lines(axes: Any, lines: Lines, name: str = "data", marked: bool = True) -> None:
    """One series alone is called by this `name`."""
    marker = "o" if marked and len(lines.times) < _MARKED else ""
    for run in lines.runs():
        own = f" {printable(lines.names[lines.series[run[0]]])}" if len(lines.names) > 1 else name
        axes.plot(lines.times[run], lines.values[run], marker=marker, ms=3, c=lines.colours[run[0]], lw=0.8, label=own)
    time_axis(axes, lines.times)


def draw_bands(axes: Any, lines: Lines, levels: Sequence[float] | Host, of_what: str = "") -> None:
    """The values of these lines have a column for the quantile at each level. Inner bands are darker."""
    for run, k in itertools.product(filter(len, lines.runs()), range(len(levels) // 2)):
        name = of_what + " to ".join(percents([levels[k], levels[-1 - k]]))
        low, high = lines.values[run].T[[k, -1 - k]]
        axes.fill_between(lines.times[run], low, high, color=lines.colours[run[0]], alpha=0.18, lw=0, label=name)
