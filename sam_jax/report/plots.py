"""Each kind of picture, drawn from plain arrays. Every function returns the figure."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.errors import printable
from sam_jax.numerics.indexing import run_begins
from sam_jax.numerics.quadrature import midpoints, normal_quantile, normal_reach
from sam_jax.report.figures import ALERT, FILL, INK, Lines, canvas, draw_bands, draw_lines, label, legend, time_axis

MOST_OVERLAID = 4  # The bands of more series than this hide each other, so each gets a small panel.
MOST_PANELS = 36  # More would be too small to read.

_MARKS = {0: ("o", "data"), -1: ("v", "censored: at or below"), 1: ("^", "censored: at or above")}


def fit_figure(title: str, lines: Lines, band: tuple[Host, Host], scores: Host, chosen: Sequence[int], ax: Any) -> Any:
    """The `chosen` series with the one-step band, and their residuals. `band` holds observations and two limits."""
    at, limits = band
    bands = lines.only(at)._replace(values=limits.T, fresh=run_begins(np.cumsum(lines.fresh)[at]))

    def draw(axes: Any, series: Sequence[int]) -> None:
        draw_bands(axes, bands.of(series), (0.025, 0.975), "given the value before, ")
        draw_lines(axes, lines.of(series))

    return _series_figure(title, draw, lines, lines.label, scores, chosen, ax)


def states_figure(
    title: str,
    states: Lines,
    levels: Host,
    quantiles: Host,
    data: Lines,
    same_scale: bool,
    scores: Host | None,
    chosen: Sequence[int],
    ax: Any,
) -> Any:
    """The mean of a hidden state with its bands, through the data; and the residuals, if there are `scores`."""

    def draw(axes: Any, series: Sequence[int]) -> None:
        draw_bands(axes, states._replace(values=quantiles.T).of(series), levels, "hidden state, ")
        draw_lines(axes, states.of(series), "hidden state, mean", marked=False)
        points = data.of(series)
        dots = axes if same_scale else axes.twinx()
        size = np.clip(2000 / len(data.times), 4, 12)
        flags = np.zeros(len(points.times)) if points.censored is None else points.censored
        for flag in np.unique(flags):
            marked = points.only(flags == flag)
            marker, meaning = _MARKS[flag]
            colours = marked.colours if len(series) > 1 else ALERT
            area = size * 3 ** abs(flag)
            dots.scatter(marked.times, marked.values, area, colours, marker=marker, lw=0, label=meaning)
        if not same_scale:
            dots.set_ylabel(printable(data.label), color=ALERT, parse_math=False)

    return _series_figure(title, draw, data, data.label if same_scale else "state", scores, chosen, ax)


def system_figure(
    title: str,
    names: Sequence[str],
    states: Lines,
    levels: Host,
    quantiles: Host,
    data: Lines,
    chosen: Sequence[int],
    ax: Any,
) -> Any:
    """A panel for each state. The data have a column for each too."""
    figure, axes = canvas([[name] for name in names], (9, 1 + 2 * len(names)), ax)
    shown = chosen[:MOST_PANELS]
    title += f". The first {len(shown)} of {len(chosen):,} series" if shown != chosen else ""
    for j, (name, main) in enumerate(axes.items()):
        states_figure(title, states.column(j), levels, quantiles[..., j], data.column(j), True, None, shown, main)
        if j and (box := main.get_legend()):
            box.remove()
        label(main, "" if j else title, data.time_label if name == names[-1] else "", name)
    return figure


def _series_figure(
    title: str,
    draw: Callable[[Any, Sequence[int]], None],
    lines: Lines,
    quantity: str,
    scores: Host | None,
    chosen: Sequence[int],
    ax: Any,
) -> Any:
    """A few series share one panel, and many get one each. Any residuals go below."""
    if len(chosen) > MOST_OVERLAID and ax is None:
        figure, axes = _small_panels(title, draw, lines, quantity, scores is not None, chosen)
    else:
        layout = [["data"]] if scores is None else [["data", "data"], ["time", "normal"]]
        figure, axes = canvas(layout, (9, 4 if scores is None else 6), ax)
        draw(axes["data"], chosen)
        legend(axes["data"])
        name = f": {lines.names[chosen[0]]}" if len(lines.names) > len(chosen) == 1 else ""
        label(axes["data"], title + name, lines.time_label, quantity)
    if scores is not None:
        _residuals(axes, lines.of(chosen), scores[np.isin(lines.series[lines.counted], chosen)])
    return figure


def _small_panels(
    title: str,
    draw: Callable[[Any, Sequence[int]], None],
    lines: Lines,
    quantity: str,
    residuals: bool,
    chosen: Sequence[int],
) -> tuple[Any, dict[str, Any]]:
    shown = chosen[:MOST_PANELS]
    columns = 4 if len(chosen) <= 16 else 6
    names = [*map(str, range(len(shown))), *"." * (-len(shown) % columns)]
    layout = [names[k : k + columns] for k in range(0, len(names), columns)]
    layout += [["time"] * (columns // 2) + ["normal"] * (columns // 2)] if residuals else []
    figure, axes = canvas(layout, (2.5 * columns, 1 + 1.7 * len(layout)), None)
    for k, series in enumerate(shown):
        draw(axes[str(k)], [series])
        time_label = lines.time_label if k + columns >= len(shown) else ""
        label(axes[str(k)], lines.names[series], time_label, "" if k % columns else quantity)
    legend(axes["0"], figure, loc="outside lower center", ncols=4)
    if shown != chosen:
        title += f". The first {len(shown)} of {len(chosen):,} series: choose others with series="
    figure.suptitle(printable(title), fontsize="medium", parse_math=False)
    return figure, axes


def _residuals(axes: dict[str, Any], lines: Lines, scores: Host) -> None:

    main = axes["time"]
    main.scatter(lines.times[lines.counted], scores, 5, lines.colours[lines.counted], linewidths=0)
    main.axhspan(-1.96, 1.96, color=FILL, alpha=0.2, lw=0, zorder=0)
    time_axis(main, lines.times)
    label(main, "Residuals", lines.time_label, "normal score")

    main = axes["normal"]
    main.axline((0, 0), slope=1, color=FILL)
    main.plot(normal_quantile(midpoints(len(scores))), np.sort(scores), ".", color=INK, markersize=3)
    label(main, "Against the normal law", "expected", "observed")


def diagnosis_figure(lines: Lines, scores: Host, correlations: Host, ax: Any) -> Any:
    """`correlations` has a row for the residuals and one for their size, by lag from 1."""
    import pandas as pd

    figure, axes = canvas([["time", "normal"], ["lags", "level"]], (9, 6.5), ax)
    _residuals(axes, lines, scores)

    main = axes["lags"]
    lags = np.arange(1, correlations.shape[1] + 1)
    reach = 1.96 / len(scores) ** 0.5
    main.axhspan(-reach, reach, color=FILL, alpha=0.3, lw=0, label="95% band")
    main.bar(lags - 0.2, correlations[0], 0.4, color=INK, label="residuals")
    main.bar(lags + 0.2, correlations[1], 0.4, color=ALERT, label="their size")
    main.set_xticks(lags)
    legend(main)
    label(main, "Autocorrelation", "lag", "correlation")

    main = axes["level"]
    sizes = pd.Series(np.abs(scores), lines.values[np.flatnonzero(lines.counted) - 1])
    main.scatter(sizes.index, sizes, 5, lines.colours[lines.counted], linewidths=0)
    main.axhline(normal_reach(0.5), color=FILL, label="expected median")
    main.plot(sizes.sort_index().rolling(len(sizes) // 4, center=True).median(), c=ALERT, label="running median")
    legend(main)
    label(main, "Size against the level", f"{lines.label}, at the start of a step", "absolute normal score")
    return figure


def coefficients_figure(name: str, at: str, values: Host, states: Host, curves: Host, level: float, ax: Any) -> Any:
    """`curves` holds the estimate and its two limits, for the drift and for the diffusion. `at` says of what."""
    figure, axes = canvas([["Drift", "Diffusion"]], (9, 3.8), ax)
    for (title, main), (middle, low, high) in zip(axes.items(), curves, strict=False):
        main.axhline(0, color="0.7", linewidth=0.8)
        if np.isfinite(low).any():
            main.fill_between(states, low, high, color=FILL, alpha=0.45, lw=0, label=f"{100 * level:g}% band")
        main.plot(states, middle, color=INK, label="estimate")
        main.plot(
            values, 0 * values + 0.02, "|", color=INK, alpha=0.3, transform=main.get_xaxis_transform(), label="data"
        )
        legend(main)
        label(main, title + (f" at {at}" if at else ""), name, "b(v)" if title == "Drift" else "σ(v)")
    return figure


def _coordinates(lines: Lines, count: int) -> list[str]:
    names = lines.label.split(", ", count - 1)
    return names if len(names) == count else [f"coordinate {j}" for j in range(count)]


def track_figure(title: str, lines: Lines, field: tuple[Host, Host] | None, ax: Any) -> Any:
    """Each coordinate in time. In two dimensions also the track, over a `field` of states and their drift."""
    count = lines.values.shape[1]
    names = _coordinates(lines, count)
    layout = [(["track"] if field is not None else []) + [str(j)] for j in range(count)]
    figure, axes = canvas(layout, (10, 1.5 + 1.6 * count), ax)
    if field is not None:
        main = axes.pop("track")
        main.quiver(*field[0], *field[1], color=FILL, angles="xy", width=0.004)
        draw_lines(main, lines.column(1)._replace(times=lines.values[:, 0]), marked=False)
        main.plot(*lines.values[lines.fresh].T, "o", color=ALERT, markersize=4, label="start")
        legend(main)
        label(main, f"{title}: the track, and the fitted drift", *names)
    for j, main in axes.items():
        draw_lines(main, lines.column(int(j)))
        label(main, title if field is None and j == "0" else "", lines.time_label, names[int(j)])
    return figure


def _scale_of(values: Host) -> str:
    return "log" if 0 < 100 * values.min() < values.max() else "linear"


def profile_figure(name: str, values: Host, drop: Host, threshold: float, level: float, wald: Host, ax: Any) -> Any:
    figure, axes = canvas([["main"]], (6, 4), ax)
    main = axes["main"]
    main.plot(values, -drop, "o-", color=INK, markersize=3, label="profile")
    main.plot(values, -wald, "--", color=FILL, label="quadratic approximation")
    main.axhline(-threshold, color=ALERT, linewidth=1, label=f"{100 * level:g}% limit")
    main.set_ylim(-2 * threshold, 0.1 * threshold)
    main.set_xscale(_scale_of(values))
    legend(main)
    label(main, f"Profile likelihood of {name}", name, "log-likelihood, from the maximum")
    return figure


def level_set_figure(names: Sequence[str], boundary: Host, is_open: Host, estimate: Host, level: float, ax: Any) -> Any:
    figure, axes = canvas([["main"]], (5.5, 4.5), ax)
    main = axes["main"]
    closed = np.where(is_open[:, None], np.nan, boundary)
    main.fill(*boundary.T, color=FILL, alpha=0.45, lw=0)
    main.plot(*np.concatenate([closed, closed[:1]]).T, color=INK)
    main.plot(*estimate, "+", color=ALERT, markersize=10, label="estimate")
    for name, values in zip("xy", boundary.T, strict=True):
        main.set(**{f"{name}scale": _scale_of(values)})
    legend(main)
    label(
        main,
        f"{100 * level:g}% joint region" + (", open where it has no outline" if is_open.any() else ""),
        *names,
    )
    return figure


def forecast_figure(past: Lines, times: Host, levels: Host, quantiles: Host, ax: Any) -> Any:
    """One panel for each coordinate. `quantiles` has the shape (levels, times, coordinates)."""
    count = quantiles.shape[2]
    figure, axes = canvas([[str(j)] for j in range(count)], (8, 1.5 + 2.5 * count), ax)
    for j, main in enumerate(axes.values()):
        draw_lines(main, past.column(j))
        one = np.zeros(len(times), int)
        draw_bands(main, past._replace(times=times, values=quantiles[..., j].T, fresh=one, series=one), levels)
        if len(levels) % 2:
            middle = len(levels) // 2
            main.plot(times, quantiles[middle, :, j], color=ALERT, label=f"{100 * levels[middle]:g}%")
        title = "Forecast" + (f" of {past.names[0]}" if past.names[0] else "")
        label(main, "" if j else title, past.time_label, _coordinates(past, count)[j])
    legend(axes["0"])
    return figure


def caterpillar_figure(
    names: Sequence[str], series: Sequence[str], value: Host, low: Host, high: Host, median: Host, level: float, ax: Any
) -> Any:
    """A panel for each effect. The arrays have a row for each series, and a column for each effect."""
    height = min(1.5 + 0.18 * len(series), 8.0)
    figure, axes = canvas([[*names]], (4.5 * len(names), height), ax)
    for j, main in enumerate(axes.values()):
        order = np.argsort(value[:, j])
        rows = np.arange(len(series))
        main.hlines(rows, low[order, j], high[order, j], color=FILL)
        main.plot(value[order, j], rows, "o", color=INK, markersize=3)
        for centre in np.unique(median[:, j]):
            main.axvline(centre, color=ALERT, linewidth=1)
        named = rows if len(rows) <= MOST_PANELS else rows[:0]
        main.set_yticks(named, [printable(series[k]) for k in order[named]], fontsize="small", parse_math=False)
        label(main, f"{100 * level:g}% intervals, and the median", names[j], "series")
    return figure
