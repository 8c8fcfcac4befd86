"""Further times in a series, at which nothing is observed: those that a user asks for."""

import dataclasses

import numpy as np

from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME, Segments, Steps
from sam_jax.errors import DataError
from sam_jax.filters.timeline import HiddenSeries, TimelineIndex
from sam_jax.models.cuts import cut
from sam_jax.numerics.indexing import mask_of
from sam_jax.numerics.tolerances import ROUNDING


def with_asked_times(series: HiddenSeries, seen: Observations) -> HiddenSeries:
    """With the steps cut at any times that `seen` asks for. Past the last row, that row's inputs hold."""
    if seen.asked is None:
        return series
    model = series.model
    count = len(series.line.fresh)
    length, inputs, pace = (np.asarray(part)[..., 0, :] for part in series.line.steps)
    clock = np.cumsum(length) - length[: series.layout.time[0] + 1].sum() + seen.times[0]
    rounding = ROUNDING * max(series.typical_step, 1e-6 * np.abs(clock).max())
    if seen.asked.min() < clock[0] - rounding:
        raise DataError(f"A time lies before the series starts, at or before {seen.where(0)}. Ask for later ones.")
    if (beyond := seen.asked.max() - clock[-1]) > rounding:
        last = {name: seen.columns[name][-1:] for name in model.inputs}
        for name in (name for name, value in last.items() if np.isnan(value[0])):
            raise DataError(f"The input {name!r} is missing on the last row. For later times, use forecast(inputs=).")
        ahead = cut(model, Segments(np.zeros(1, int), np.array([beyond]), pace[-1:], last))
        clock = np.append(clock, clock[-1] + np.cumsum(ahead.length))
        pace = np.append(pace, ahead.pace)
        inputs = np.concatenate([inputs, ahead.table(model.inputs, np.arange(len(ahead.end)))], axis=1)

    nearest = clock[np.minimum(np.searchsorted(clock, seen.asked - rounding), len(clock) - 1)]
    asked = np.where(np.abs(nearest - seen.asked) <= rounding, nearest, seen.asked)
    times = np.union1d(clock, asked)
    whole = np.searchsorted(clock, times)  # The old step that each new one is part of.
    inputs = inputs[:, whole]
    if model.reads_time:
        inputs[model.inputs.index(TIME), 1:] += pace[whole[1:]] * (times[:-1] - clock[whole[1:] - 1])
    steps = Steps(np.append(length[0], np.diff(times))[None], inputs[:, None], pace[None, whole])
    places = np.searchsorted(times, clock[:count])
    source = np.minimum(whole, count - 1)
    layout = series.layout
    line = series.line.take(source)
    return dataclasses.replace(
        series,
        line=line._replace(seen=line.seen & mask_of(places, len(source)), steps=steps),
        layout=TimelineIndex(
            places[layout.time], layout.row[source], layout.term[source], layout.terms, np.searchsorted(times, asked)
        ),
    )
