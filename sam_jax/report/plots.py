"""Each kind of picture, drawn from plain arrays. Every function returns the figure."""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.report.figures import ALERT, FILL, INK, Lines, canvas, draw_lines, label, legend, time_axis
from sam_jax.report.tables import printable

MOST_OVERLAID = 4  # The bands of more series than this hide each other, so each gets a small panel.
MOST_PANELS = 36  # More would be too small to read.
_PANEL_SIZE = (2.5, 1.7)  # In inches.

_MARKS = {0: ("o", "data"), -1: ("v", "censored: at or below"), 1: ("^", "censored: at or above")}


def fit_figure(title: str, lines: Lines, band: tuple[Host, Host], scores: Host, chosen: Sequence[int], ax: Any) -> Any:
    """The `chosen` series with the one-step band, and their residuals. `band` holds observations and two limits."""
    at, limits = band

    def draw(axes: Any, series: Sequence[int]) -> None:
        rows = np.flatnonzero(np.isin(lines.series[at], series))
        overlaid = len(series) > 1
        for k, part in enumerate(np.split(rows, np.flatnonzero(np.diff(np.cumsum(lines.fresh)[at[rows]])) + 1)):
            if part.size:
                style = _band_style(lines.colour(lines.series[at[part[0]]]) if overlaid else None, 0.45)
                name = None if k or overlaid else "95% band, given the value before"
                axes.fill_between(lines.times[at[part]], *limits[:, part], lw=0, label=name, **style)
        draw_lines(axes, lines.of(series))

    overlaid_title = f"{title}, with 95% bands given the value before"
    return _series_figure(title, overlaid_title, draw, lines, lines.label, scores, chosen, ax)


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
        path = states.of(series)
        points = data.of(series)
        overlaid = len(series) > 1
        limits = quantiles[:, np.isin(states.series, series)]
        dots = axes if same_scale else axes.twinx()
        for run in path.runs():
            colour = path.colour(path.series[run[0]])
            for k in range(len(levels) // 2):
                name = None if overlaid else f"hidden state, {100 * levels[k]:g}% to {100 * levels[-1 - k]:g}%"
                style = _band_style(colour if overlaid else None, 0.35 + 0.3 * min(k, 2))
                axes.fill_between(path.times[run], *limits[[k, -1 - k]][:, run], lw=0, label=name, **style)
            name = path.name(run) if overlaid else "hidden state, mean"
            axes.plot(path.times[run], path.values[run], color=colour, linewidth=1, label=name)
        size = float(np.clip(2000 / len(data.times), 4 if len(data.names) > 1 else 2, 12))
        flags = np.zeros(len(points.times)) if points.censored is None else points.censored
        for flag, (marker, meaning) in _MARKS.items():
            if len((marked := points.only(flags == flag)).times):
                colours = [marked.colour(k) for k in marked.series] if overlaid else ALERT
                style = {"marker": marker, "linewidths": 0, "zorder": 3, "label": None if overlaid else meaning}
                dots.scatter(marked.times, marked.values, size * (3 if flag else 1), colours, **style)
        time_axis(axes, path.times)
        if not same_scale:
            dots.set_ylabel(printable(data.label), color=ALERT, parse_math=False)

    overlaid_title = f"{title}. The bands are those of the hidden state, not of the data"
    return _series_figure(title, overlaid_title, draw, data, data.label if same_scale else "state", scores, chosen, ax)


def system_figure(
    title: str,
    names: Sequence[str],
    states: Lines,
    levels: Host,
    quantiles: Host,
    data: Lines,
    seen_as: Mapping[int, int],
    chosen: Sequence[int],
    ax: Any,
) -> Any:
    """A panel for each state. `seen_as` gives the column of the data that measures a state, if one does."""
    figure, axes = canvas([[name] for name in names], (9, 1 + 2 * len(names)), ax)
    for j, (name, main) in enumerate(axes.items()):
        points = data._replace(values=data.values[:, seen_as[j]] if j in seen_as else np.nan * data.values[:, 0])
        path = states._replace(values=states.values[:, j])
        states_figure(title, path, levels, quantiles[..., j], points, True, None, chosen, main)
        if j and (box := main.get_legend()):
            box.remove()
        label(main, title * (j == 0), data.time_label * (name == names[-1]), name)
    return figure


def _band_style(colour: str | None, alpha: float) -> dict[str, Any]:
    """Bands that overlie each other are fainter, and have the colours of their series."""
    return {"color": FILL, "alpha": alpha} if colour is None else {"color": colour, "alpha": 0.15}


def _series_figure(
    title: str,
    overlaid_title: str,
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
        name = f": {lines.names[chosen[0]]}" * (len(lines.names) > 1)
        label(axes["data"], overlaid_title if len(chosen) > 1 else title + name, lines.time_label, quantity)
    if scores is not None:
        kept = lines.of(chosen)
        kept = kept if len(chosen) <= MOST_OVERLAID else kept._replace(names=[""])
        _residuals(axes, kept, scores[np.isin(lines.series[lines.counted], chosen)])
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
    layout += [["time"] * (columns // 2) + ["normal"] * (columns // 2)] * residuals
    figure, axes = canvas(layout, (_PANEL_SIZE[0] * columns, 1 + _PANEL_SIZE[1] * len(layout)), None)
    for k, series in enumerate(shown):
        draw(axes[str(k)], [series])
        time_label = lines.time_label * (k + columns >= len(shown))
        label(axes[str(k)], lines.names[series], time_label, quantity * (k % columns == 0))
    figure.legend(*axes["0"].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    title += f". The first {len(shown)} of {len(chosen):,} series: choose others with series=" * (shown != chosen)
    figure.suptitle(printable(title), fontsize="medium", parse_math=False)
    return figure, axes


def _residuals(axes: dict[str, Any], lines: Lines, scores: Host) -> None:
    if (main := axes.get("time")) is not None:
        main.scatter(lines.times[lines.counted], scores, 5, lines.colours(), linewidths=0)
        for level in (-1.96, 1.96):
            main.axhline(level, color=FILL, linewidth=1)
        time_axis(main, lines.times)
        label(main, "Residuals", lines.time_label, "normal score")
    if (main := axes.get("normal")) is not None:
        expected = np.array([NormalDist().inv_cdf((k + 0.5) / len(scores)) for k in range(len(scores))])
        main.plot(expected[[0, -1]], expected[[0, -1]], color=FILL)
        main.plot(expected, np.sort(scores), ".", color=INK, markersize=3)
        label(main, "Against the normal law", "expected", "observed")


def diagnosis_figure(lines: Lines, scores: Host, correlations: Host, ax: Any) -> Any:
    """`correlations` has a row for the residuals and one for their size, by lag from 1."""
    figure, axes = canvas([["time", "normal"], ["lags", "level"]], (9, 6.5), ax)
    _residuals(axes, lines, scores)
    if (main := axes.get("lags")) is not None:
        lags = np.arange(1, correlations.shape[1] + 1)
        reach = 1.96 / len(scores) ** 0.5
        main.axhspan(-reach, reach, color=FILL, alpha=0.3, lw=0, label="95% band")
        for shift, values, colour, name in zip(
            (-0.2, 0.2), correlations, (INK, ALERT), ("residuals", "their size"), strict=True
        ):
            main.bar(lags + shift, values, 0.4, color=colour, label=name)
        main.locator_params(axis="x", integer=True, min_n_ticks=1)
        legend(main)
        label(main, "Autocorrelation", "lag", "correlation")
    if (main := axes.get("level")) is not None:
        level = lines.values[np.flatnonzero(lines.counted) - 1]
        size = np.abs(scores)
        main.scatter(level, size, 5, lines.colours(), linewidths=0)
        parts = np.array_split(np.argsort(level), int(np.clip(len(level) // 20, 2, 12)))
        main.axhline(NormalDist().inv_cdf(0.75), color=FILL, label="expected median")
        main.plot(
            *([np.median(axis[part]) for part in parts] for axis in (level, size)), color=ALERT, label="running median"
        )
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
        label(main, title + f" at {at}" * bool(at), name, "b(v)" if title == "Drift" else "σ(v)")
    return figure


def track_figure(title: str, lines: Lines, field: tuple[Host, Host] | None, ax: Any) -> Any:
    """Each coordinate in time. In two dimensions also the track, over a `field` of states and their drift."""
    count = lines.values.shape[1]
    names = (
        [*lines.label.split(", ")]
        if lines.label.count(", ") == count - 1
        else [f"coordinate {j}" for j in range(count)]
    )
    layout = [["track"] * (field is not None) + [str(j)] for j in range(count)]
    figure, axes = canvas(layout, (10, 1.5 + 1.6 * count), ax)
    if field is not None:
        main = axes.pop("track")
        main.quiver(*field[0], *field[1], color=FILL, angles="xy", width=0.004)
        for run in lines.runs():
            main.plot(
                *lines.values[run].T, color=lines.colour(lines.series[run[0]]), linewidth=0.6, label=lines.name(run)
            )
        main.plot(*lines.values[lines.fresh].T, "o", color=ALERT, markersize=4, label="start")
        legend(main)
        label(main, f"{title}: the track, and the fitted drift", *names)
    for j, main in axes.items():
        draw_lines(main, lines._replace(values=lines.values[:, int(j)]))
        label(main, title * (field is None and j == "0"), lines.time_label, names[int(j)])
    return figure


def profile_figure(name: str, values: Host, drop: Host, threshold: float, level: float, wald: Host, ax: Any) -> Any:
    figure, axes = canvas([["main"]], (6, 4), ax)
    main = axes["main"]
    main.plot(values, -drop, "o-", color=INK, markersize=3, label="profile")
    main.plot(values, -wald, "--", color=FILL, label="quadratic approximation")
    main.axhline(-threshold, color=ALERT, linewidth=1, label=f"{100 * level:g}% limit")
    main.set_ylim(-2 * threshold, 0.1 * threshold)
    if values[0] > 0 and values[-1] > 100 * values[0]:
        main.set_xscale("log")
    main.legend(frameon=False, loc="lower center")
    label(main, f"Profile likelihood of {name}", name, "log-likelihood, from the maximum")
    return figure


def level_set_figure(names: Sequence[str], boundary: Host, is_open: Host, estimate: Host, level: float, ax: Any) -> Any:
    figure, axes = canvas([["main"]], (5.5, 4.5), ax)
    main = axes["main"]
    closed = np.where(is_open[:, None], np.nan, boundary)
    main.fill(*boundary.T, color=FILL, alpha=0.45, lw=0)
    main.plot(*np.concatenate([closed, closed[:1]]).T, color=INK)
    main.plot(*estimate, "+", color=ALERT, markersize=10, label="estimate")
    for j, (set_scale, set_limits) in enumerate(((main.set_xscale, main.set_xlim), (main.set_yscale, main.set_ylim))):
        known = np.append(boundary[~is_open, j], estimate[j])
        if known.min() > 0 and known.max() > 100 * known.min():
            set_scale("log")
        elif is_open.any() and np.ptp(known):
            set_limits(known.min() - 0.1 * np.ptp(known), known.max() + 0.1 * np.ptp(known))
    main.legend(frameon=False)
    label(
        main,
        f"{100 * level:g}% joint region" + ", open where it has no outline" * bool(is_open.any()),
        *names,
    )
    return figure


def forecast_figure(past: Lines, times: Host, levels: Host, quantiles: Host, ax: Any) -> Any:
    """One panel for each coordinate. `quantiles` has the shape (levels, times, coordinates)."""
    count = quantiles.shape[2]
    figure, axes = canvas([[str(j)] for j in range(count)], (8, 1.5 + 2.5 * count), ax)
    for j, main in enumerate(axes.values()):
        draw_lines(main, past._replace(values=past.values.reshape(-1, count)[:, j]))
        for k in range(len(levels) // 2):
            name = f"{100 * levels[k]:g}% to {100 * levels[-1 - k]:g}%"
            alpha = 0.3 + 0.3 * min(k, 2)
            main.fill_between(times, *quantiles[[k, -1 - k], :, j], color=FILL, alpha=alpha, lw=0, label=name)
        if len(levels) % 2:
            middle = len(levels) // 2
            main.plot(times, quantiles[middle, :, j], color=ALERT, label=f"{100 * levels[middle]:g}%")
        title = "Forecast" + f" of {past.names[0]}" * bool(past.names[0])
        label(main, "" if j else title, past.time_label, past.label if count == 1 else f"coordinate {j}")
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
        named = rows[: len(rows) * (len(rows) <= MOST_PANELS)]
        main.set_yticks(named, [printable(series[k]) for k in order[named]], fontsize="small", parse_math=False)
        label(main, f"{100 * level:g}% intervals, and the median", names[j], "series")
    return figure
