"""Each kind of picture, drawn from plain arrays. Every function returns the figure."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.report.figures import ALERT, FILL, INK, Lines, canvas, draw_lines, label, legend, time_axis
from sam_jax.report.tables import printable


def fit_figure(title: str, lines: Lines, band: tuple[Host, Host], scores: Host, ax: Any) -> Any:
    """The data with the one-step band, and the residuals. `band` holds observations and their two limits."""
    figure, axes = canvas([["data", "data"], ["time", "normal"]], (9, 6), ax)
    (at, limits), panel = band, len(lines.names) > 1
    for k, part in enumerate(np.split(np.arange(len(at)), np.flatnonzero(np.diff(np.cumsum(lines.fresh)[at])) + 1)):
        style = (
            {"color": lines.colour(lines.series[at[part[0]]]), "alpha": 0.15}
            if panel
            else {"color": FILL, "alpha": 0.45}
        )
        name = None if k or panel else "95% band, given the value before"
        axes["data"].fill_between(lines.times[at[part]], *limits[:, part], lw=0, label=name, **style)
    draw_lines(axes["data"], lines)
    legend(axes["data"])
    label(axes["data"], title + ", with 95% bands given the value before" * panel, lines.time_label, lines.label)
    _residuals(axes, lines, scores)
    return figure


def states_figure(
    title: str,
    states: Lines,
    levels: Host,
    quantiles: Host,
    data: Lines,
    same_scale: bool,
    scores: Host | None,
    ax: Any,
) -> Any:
    """The mean of a hidden state with its bands, through the data; and the residuals, if there are `scores`."""
    layout = [["data"]] if scores is None else [["data", "data"], ["time", "normal"]]
    figure, axes = canvas(layout, (9, 4 if scores is None else 6), ax)
    main, panel = axes["data"], len(states.names) > 1
    dots = main if same_scale else main.twinx()
    for j, run in enumerate(states.runs()):
        colour = states.colour(states.series[run[0]])
        for k in range(len(levels) // 2):
            name = None if j or panel else f"{100 * levels[k]:g}% to {100 * levels[-1 - k]:g}%"
            style = {"color": colour, "alpha": 0.15} if panel else {"color": FILL, "alpha": 0.35 + 0.3 * min(k, 2)}
            main.fill_between(states.times[run], *quantiles[[k, -1 - k]][:, run], lw=0, label=name, **style)
        main.plot(
            states.times[run],
            states.values[run],
            color=colour,
            linewidth=1,
            label=states.name(run) if panel else "mean",
        )
    colours = [data.colour(k) for k in data.series] if panel else ALERT
    size = float(np.clip(2000 / len(data.times), 2, 12))
    dots.scatter(data.times, data.values, size, colours, linewidths=0, zorder=3, label=None if panel else "data")
    time_axis(main, states.times)
    legend(main)
    label(main, title, states.time_label, states.label if same_scale else "state")
    if not same_scale:
        dots.set_ylabel(printable(data.label), color=ALERT, parse_math=False)
    if scores is not None:
        _residuals(axes, data, scores)
    return figure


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
        lags, reach = np.arange(1, correlations.shape[1] + 1), 1.96 / len(scores) ** 0.5
        main.axhspan(-reach, reach, color=FILL, alpha=0.3, lw=0, label="95% band")
        for shift, own, colour, name in zip(
            (-0.2, 0.2), correlations, (INK, ALERT), ("residuals", "their size"), strict=True
        ):
            main.bar(lags + shift, own, 0.4, color=colour, label=name)
        main.locator_params(axis="x", integer=True, min_n_ticks=1)
        legend(main)
        label(main, "Autocorrelation", "lag", "correlation")
    if (main := axes.get("level")) is not None:
        level, size = lines.values[np.flatnonzero(lines.counted) - 1], np.abs(scores)
        main.scatter(level, size, 5, lines.colours(), linewidths=0)
        parts = np.array_split(np.argsort(level), int(np.clip(len(level) // 20, 2, 12)))
        main.axhline(NormalDist().inv_cdf(0.75), color=FILL, label="expected median")
        main.plot(
            *([np.median(own[part]) for part in parts] for own in (level, size)), color=ALERT, label="running median"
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
            name, alpha = f"{100 * levels[k]:g}% to {100 * levels[-1 - k]:g}%", 0.3 + 0.3 * min(k, 2)
            main.fill_between(times, *quantiles[[k, -1 - k], :, j], color=FILL, alpha=alpha, lw=0, label=name)
        if len(levels) % 2:
            middle = len(levels) // 2
            main.plot(times, quantiles[middle, :, j], color=ALERT, label=f"{100 * levels[middle]:g}%")
        title = "Forecast" + f" of {past.names[0]}" * bool(past.names[0])
        label(main, "" if j else title, past.time_label, past.label if count == 1 else f"coordinate {j}")
    legend(axes["0"])
    return figure
