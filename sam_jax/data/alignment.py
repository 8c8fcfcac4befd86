"""Keeping inputs, labels and `t` beside their values, through sorting, gaps and panels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.data import inputs
from sam_jax.data.clock import calendar_time, read_clock
from sam_jax.data.inputs import Wanted
from sam_jax.data.origin import FIRST, time_since
from sam_jax.data.segments import TIME, Segments
from sam_jax.data.series import Series
from sam_jax.errors import DataError
from sam_jax.numerics.indexing import all_rows, run_begins


class Aligned(NamedTuple):
    """The fields of `Observations` with the same names."""

    columns: dict[str, Host]
    segments: Segments | None = None
    lead: Segments | None = None
    doubts: Sequence[str] = ()


class RowOrder(NamedTuple):
    """How the rows of a series became observations."""

    order: Host  # All rows, by series and then by time.
    series: Host  # Of each of them.
    position: Host  # Which of them were observed.
    steps: Host  # The step to each of those.
    elapsed: Host | None  # The time of each row, if `dt` gave it.


def label_of(column: str) -> str:
    """The key of a column's labels in `Observations.columns`. The same column may be an input too."""
    return f"by {column}"


def along_series(series: Series, rows: RowOrder, given: Mapping[str, Any], wanted: Wanted) -> Aligned:
    where = series._where
    order = rows.order
    position = rows.position
    ticks, per_unit = _ticks(series, rows)
    clock = _clock(series, rows, wanted.origin)
    numbers = {name: inputs.numbers(inputs.pick(given, name), name, len(series), where) for name in wanted.numbers}
    held = {name: numbers[name][order] for name in wanted.held if name != TIME}

    def segments(first: Host, end: Host, length: Host) -> Segments:
        """From each of the `first` rows to the next, on the way to the observations `end`."""
        for name in held:
            inputs.require_finite(numbers[name], name, np.unique(order[first[length > 0]]), where)
        span = clock[np.stack([first, first + 1])] if TIME in wanted.held else None
        return Segments.merged(end, length, {name: column[first] for name, column in held.items()}, span)

    for name in () if wanted.observed else wanted.measured:  # A system knows which rows read which input.
        inputs.require_finite(numbers[name], name, np.unique(order[position]), where)
    texts = {label_of(n): inputs.labels(inputs.pick(given, n, "column"), n, len(series)) for n in wanted.labels}
    at_values = {name: column[order[position]] for name, column in (numbers | texts).items()}
    aligned = Aligned(at_values | ({TIME: clock[position]} if TIME in wanted.held else {}))
    if wanted.held:
        first = np.arange(position[0], position[-1])
        end = np.repeat(np.arange(1, len(position)), np.diff(position))
        first = first[rows.steps[end] > 0]
        end = end[rows.steps[end] > 0]
        length = rows.steps[end] * (np.diff(ticks)[first] / (ticks[position[end]] - ticks[position[end - 1]]))
        aligned = aligned._replace(segments=segments(first, end, length))
    if wanted.lead:
        first, end, skipped = _leading(rows, [*held.values()])
        lead = segments(first, end, np.diff(ticks)[first] / per_unit)
        doubts = [
            f"The series has neither a value nor an input in {where(order[row])}, so it begins on its first row that "
            "has one. If it should begin earlier, fill in the inputs."
            for row in skipped[:1]
        ]
        aligned = aligned._replace(lead=lead if len(lead.end) else None, doubts=doubts)
    return aligned


def _leading(rows: RowOrder, held: list[Host]) -> tuple[Host, Host, Host]:
    """The rows before each series' first value, with that observation; and the rows on top that are wholly empty."""
    every = np.arange(len(rows.order))
    end = np.minimum(np.searchsorted(rows.position, every), len(rows.position) - 1)
    opens = run_begins(rows.series[rows.position])
    leading = opens[end] & (rows.position[end] > every) & (rows.series[rows.position[end]] == rows.series)
    filled = ~np.isnan(held).all(axis=0) if held else all_rows(every)
    last_filled = np.maximum.accumulate(np.where(filled, every, -1))
    begun = last_filled >= np.searchsorted(rows.series, rows.series)
    return every[leading & begun], end[leading & begun], every[leading & ~begun]


def _ticks(series: Series, rows: RowOrder) -> tuple[Host, float]:
    """For each row, a time in proportion to the steps; and how many of those make a unit."""
    if rows.elapsed is not None:
        return rows.elapsed, 1.0
    assert series.times is not None
    return read_clock(series.times[rows.order], series.time_unit)[:2]


def _clock(series: Series, rows: RowOrder, origin: str | None) -> Host:
    """`t` on each row."""
    times = None if series.times is None else series.times[rows.order]
    if origin is None and times is not None:
        return calendar_time(times, series.time_unit)
    return time_since(origin or FIRST, times, rows.series, rows.elapsed, series.time_unit, series.timezone)


def along_transitions(steps: Host, given: Any, wanted: Wanted) -> Aligned:
    """Transitions have no times, so `t` is an input like the others: the time at which each starts."""
    if wanted.labels or wanted.replicates:
        raise DataError("Transitions are no series, which by= and Latent models need. Pass the values and their times.")
    if wanted.origin is not None:
        raise DataError('Transitions have no times for origin= to count from. Pass their starts as inputs={"t": ...}.')
    given = inputs.by_name(given, wanted, own_times=False)
    ends = np.flatnonzero(steps)
    where = "transition {}".format
    if not wanted.held:
        return Aligned({})
    values = {n: inputs.numbers(inputs.pick(given, n), n, len(ends), where, "transitions") for n in wanted.held}
    at_values = {name: np.zeros(len(steps)) for name in values}
    for name, column in values.items():
        inputs.require_finite(column, name, np.arange(len(ends)), where)
        at_values[name][ends] = column + steps[ends] * (name == TIME)
        at_values[name][ends - 1] = column
    return Aligned(at_values, Segments(ends, steps[ends], np.ones(len(ends)), values))


def along_times(steps: Host, clock: Host, given: Any, wanted: Wanted, what: str) -> Segments:
    """For steps that are yet to be taken. `clock` is `t` at their start and at each end.

    An input has one value for each of `what`: "times", where it holds until the next, or "horizons".
    """
    available = inputs.by_name(given, wanted)
    count = len(steps) + (what == "times")
    names = [name for name in wanted.held if name != TIME]
    where = "row {}".format
    rows = np.arange(len(steps))
    held = {name: inputs.numbers(inputs.pick(available, name), name, count, where, what)[rows] for name in names}
    for name, column in held.items():
        inputs.require_finite(column, name, rows, where)
    return Segments(rows, steps, np.diff(clock) / steps, held | {TIME: clock[:-1]})
