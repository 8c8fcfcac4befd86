"""Figures, drawn from plain arrays. matplotlib loads on first use."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.report.tables import printable

_INK, _FILL, _ALERT = "#1f3a5f", "#6fa8dc", "#c0392b"


def _figure(layout: Sequence[Sequence[str]], size: tuple[float, float]) -> tuple[Any, dict[str, Any]]:
    """A figure that belongs to no window, so that it needs no screen and is freed with its last name."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError('Plots need matplotlib. Install it, or the "plot" extra of sam-jax.') from None

    class Picture(Figure):
        def _repr_png_(self) -> bytes:
            import io

            self.savefig(image := io.BytesIO(), format="png", dpi=90)
            return image.getvalue()

    figure = Picture(figsize=size, layout="constrained")
    axes = figure.subplot_mosaic(layout)  # type: ignore[call-overload]
    for one in axes.values():
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _label(axes: Any, title: str, x: str, y: str) -> None:
    """Names from a user's file stay text: dollar signs are not mathematics."""
    plain = {"parse_math": False, "usetex": False}
    axes.set_title(printable(title), loc="left", fontsize="medium", **plain)
    axes.set_xlabel(printable(x), **plain)
    axes.set_ylabel(printable(y), **plain)


def _runs(axes: Any, times: Host, values: Host, fresh: Host) -> None:
    """One line for each series."""
    style = {"marker": "o", "markersize": 3} if len(times) < 120 else {}
    for k, run in enumerate(np.split(np.arange(len(times)), np.flatnonzero(fresh)[1:])):
        axes.plot(times[run], values[run], color=_INK, linewidth=0.8, label=None if k else "data", **style)


def fit_figure(
    title: str,
    labels: tuple[str, str],
    times: Host,
    values: Host,
    fresh: Host,
    band: tuple[Host, Host],
    scores: Host,
) -> Any:
    """The data with the one-step band, and the residuals in time and against the normal law.

    `fresh` marks the first value of each series. `band` holds observations and their two limits.
    """
    figure, axes = _figure([["data", "data"], ["time", "normal"]], (9, 6))
    at, limits = band
    run = np.cumsum(fresh)[at]
    for k, part in enumerate(np.split(np.arange(len(at)), np.flatnonzero(np.diff(run)) + 1)):
        label = None if k else "95% band, given the value before"
        axes["data"].fill_between(times[at[part]], *limits[:, part], color=_FILL, alpha=0.45, lw=0, label=label)
    _runs(axes["data"], times, values, fresh)
    axes["data"].legend(frameon=False)
    _label(axes["data"], title, *labels)

    axes["time"].plot(times[~fresh], scores, ".", color=_INK, markersize=3)
    for level in (-1.96, 1.96):
        axes["time"].axhline(level, color=_FILL, linewidth=1)
    _label(axes["time"], "Residuals", labels[0], "normal score")

    expected = np.array([NormalDist().inv_cdf((k + 0.5) / len(scores)) for k in range(len(scores))])
    axes["normal"].plot(expected[[0, -1]], expected[[0, -1]], color=_FILL)
    axes["normal"].plot(expected, np.sort(scores), ".", color=_INK, markersize=3)
    _label(axes["normal"], "Against the normal law", "expected", "observed")
    return figure


def profile_figure(name: str, values: Host, drop: Host, threshold: float, level: float, wald: Host) -> Any:
    figure, axes = _figure([["main"]], (6, 4))
    main = axes["main"]
    main.plot(values, -drop, "o-", color=_INK, markersize=3, label="profile")
    main.plot(values, -wald, "--", color=_FILL, label="quadratic approximation")
    main.axhline(-threshold, color=_ALERT, linewidth=1, label=f"{100 * level:g}% limit")
    main.set_ylim(-2 * threshold, 0.1 * threshold)
    if values[0] > 0 and values[-1] > 100 * values[0]:
        main.set_xscale("log")
    main.legend(frameon=False, loc="lower center")
    _label(main, f"Profile likelihood of {name}", name, "log-likelihood, from the maximum")
    return figure


def level_set_figure(names: Sequence[str], boundary: Host, is_open: Host, estimate: Host, level: float) -> Any:
    figure, axes = _figure([["main"]], (5.5, 4.5))
    main = axes["main"]
    closed = np.where(is_open[:, None], np.nan, boundary)
    main.fill(*boundary.T, color=_FILL, alpha=0.45, lw=0)
    main.plot(*np.concatenate([closed, closed[:1]]).T, color=_INK)
    main.plot(*estimate, "+", color=_ALERT, markersize=10, label="estimate")
    for j, (set_scale, set_limits) in enumerate(((main.set_xscale, main.set_xlim), (main.set_yscale, main.set_ylim))):
        known = np.append(boundary[~is_open, j], estimate[j])
        if known.min() > 0 and known.max() > 100 * known.min():
            set_scale("log")
        elif is_open.any() and np.ptp(known):
            set_limits(known.min() - 0.1 * np.ptp(known), known.max() + 0.1 * np.ptp(known))
    main.legend(frameon=False)
    _label(
        main,
        f"{100 * level:g}% joint region" + ", open where it has no outline" * bool(is_open.any()),
        *names,
    )
    return figure


def forecast_figure(
    labels: tuple[str, str], past: tuple[Host, Host], times: Host, levels: Host, quantiles: Host
) -> Any:
    """One panel for each coordinate. `quantiles` has the shape (levels, times, coordinates)."""
    count = quantiles.shape[2]
    figure, axes = _figure([[str(j)] for j in range(count)], (8, 1.5 + 2.5 * count))
    for j, main in enumerate(axes.values()):
        _runs(main, past[0], past[1][:, j], np.arange(len(past[0])) == 0)
        for k in range(len(levels) // 2):
            label = f"{100 * levels[k]:g}% to {100 * levels[-1 - k]:g}%"
            alpha = 0.3 + 0.3 * min(k, 2)
            main.fill_between(times, *quantiles[[k, -1 - k], :, j], color=_FILL, alpha=alpha, lw=0, label=label)
        if len(levels) % 2:
            middle = len(levels) // 2
            main.plot(times, quantiles[middle, :, j], color=_ALERT, label=f"{100 * levels[middle]:g}%")
        _label(main, "" if j else "Forecast", labels[0], labels[1] if count == 1 else f"coordinate {j}")
    axes["0"].legend(frameon=False, loc="best")
    return figure
