"""Further times in a series, at which nothing is observed: those that a user asks for, and those within long steps."""

import dataclasses
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME, Segments, Steps
from sam_jax.errors import DataError
from sam_jax.filters.timeline import HiddenSeries, TimelineIndex
from sam_jax.models.cuts import cut
from sam_jax.numerics.indexing import mask_of, owners
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.blocks import items_of


def with_asked_times(series: HiddenSeries, seen: Observations) -> HiddenSeries:
    """With the steps cut at any times that `seen` asks for. Past the last row, that row's inputs hold."""
    if seen.asked is None:
        return series
    model = series.model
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
        length = np.append(length, ahead.length)
        pace = np.append(pace, ahead.pace)
        inputs = np.concatenate([inputs, ahead.table(model.inputs, np.arange(len(ahead.end)))], axis=1)

    nearest = clock[np.minimum(np.searchsorted(clock, seen.asked - rounding), len(clock) - 1)]
    asked = np.where(np.abs(nearest - seen.asked) <= rounding, nearest, seen.asked)
    times = np.union1d(clock, asked)
    whole = np.searchsorted(clock, times)
    steps = Steps(length[None], inputs[:, None], pace[None])
    finer = _divided(series, steps, whole, np.append(length[0], np.diff(times)), clock[whole] - times)
    return dataclasses.replace(finer, layout=finer.layout._replace(asked=np.searchsorted(times, asked)))


def with_short_steps(series: HiddenSeries, longest: float) -> HiddenSeries:
    """With each longer step cut into equal ones."""
    steps = series.line.steps
    counts = np.where(series.line.fresh, 1, np.ceil(steps.length[0] / longest)).astype(int)
    whole = owners(counts)
    length = (steps.length[0] / counts)[whole]
    return _divided(series, steps, whole, length, length * (np.cumsum(counts)[whole] - 1 - np.arange(len(whole))))


def _divided(series: HiddenSeries, steps: Steps, whole: Host, length: Any, left: Any) -> HiddenSeries:
    """Each new step has this `length`, and ends with so much `left` of the `whole` one among the `steps`."""
    model = series.model
    layout = series.layout
    steps = items_of(steps, whole)
    if model.reads_time:
        steps.inputs[model.inputs.index(TIME)] += steps.pace * (steps.length - left - length)
    count = len(series.line.fresh)
    places = np.searchsorted(whole, np.arange(count), "right") - 1
    source = np.minimum(whole, count - 1)
    line = series.line.take(source)
    asked = None if layout.asked is None else places[layout.asked]
    return dataclasses.replace(
        series,
        line=line._replace(seen=line.seen & mask_of(places, len(source)), steps=steps._replace(length=length[None])),
        layout=TimelineIndex(places[layout.time], layout.row[source], layout.term[source], layout.terms, asked),
    )
