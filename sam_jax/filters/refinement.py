"""Further times in a series, at which nothing is observed: those that a user asks for, and those of missing rows."""

import dataclasses

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME, Segments, Steps
from sam_jax.errors import DataError
from sam_jax.filters.timeline import SAME_STEP, HiddenSeries, Layout
from sam_jax.models.cuts import cut

_MOST_FILLED = 4.0  # Gaps are filled up to this factor on the number of times.


def _refined(series: HiddenSeries, source: Host, places: Host, steps: Steps, asked: Host | None) -> HiddenSeries:
    """Each new time copies the old one that is its `source`. The old ones, and their observations, are at `places`."""
    line, layout = series.line.take(source), series.layout
    return dataclasses.replace(
        series,
        line=line._replace(seen=line.seen & np.isin(np.arange(len(source)), places), steps=steps),
        layout=Layout(places[layout.time], layout.row[source], layout.term[source], layout.terms, asked),
    )


def with_gaps_filled(series: HiddenSeries) -> HiddenSeries:
    """With a time for each missing row, if all steps then have one law, and there are not many more of them."""
    line, asked = series.line, series.layout.asked
    multiples = np.where(line.fresh, 1.0, line.steps.length[0] / series.commonest_step)
    counts = np.round(multiples).astype(int)
    if (
        series.varies
        or (np.abs(multiples - counts) >= SAME_STEP * counts).any()
        or not 1 < counts.mean() <= _MOST_FILLED
    ):
        return series
    source, places = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - 1
    steps = Steps(*(part[..., source] for part in line.steps._replace(length=line.steps.length / counts)))
    return _refined(series, source, places, steps, None if asked is None else places[asked])


def with_asked_times(series: HiddenSeries, seen: Observations) -> HiddenSeries:
    """With the steps cut at any times that `seen` asks for. Past the last row, that row's inputs hold."""
    if seen.asked is None:
        return series
    model, count = series.model, len(series.line.fresh)
    length, inputs, pace = (np.asarray(part)[..., 0, :] for part in series.line.steps)
    clock = np.cumsum(length) - length[: series.layout.time[0] + 1].sum() + seen.times[0]
    rounding = SAME_STEP * max(series.typical_step, 1e-6 * np.abs(clock).max())
    if seen.asked.min() < clock[0] - rounding:
        raise DataError(f"A time lies before the series starts, at or before {seen.where(0)}. Ask for later ones.")
    if (beyond := seen.asked.max() - clock[-1]) > rounding:
        last = {name: seen.columns[name][-1:] for name in model.inputs}
        for name in (name for name, value in last.items() if np.isnan(value[0])):
            raise DataError(f"The input {name!r} is missing on the last row. For later times, use forecast(inputs=).")
        ahead = cut(model, Segments(np.zeros(1, int), np.array([beyond]), pace[-1:], last))
        clock, pace = np.append(clock, clock[-1] + np.cumsum(ahead.length)), np.append(pace, ahead.pace)
        inputs = np.concatenate([inputs, ahead.table(model.inputs, np.arange(len(ahead.end)))], axis=1)

    nearest = clock[np.minimum(np.searchsorted(clock, seen.asked - rounding), len(clock) - 1)]
    asked = np.where(np.abs(nearest - seen.asked) <= rounding, nearest, seen.asked)
    times = np.union1d(clock, asked)
    whole = np.searchsorted(clock, times)  # The old step that each new one is part of.
    inputs = inputs[:, whole]
    if model._timed:
        inputs[model.inputs.index(TIME), 1:] += pace[whole[1:]] * (times[:-1] - clock[whole[1:] - 1])
    steps = Steps(np.append(length[0], np.diff(times))[None], inputs[:, None], pace[None, whole])
    places = np.searchsorted(times, clock[:count])
    return _refined(series, np.minimum(whole, count - 1), places, steps, np.searchsorted(times, asked))
