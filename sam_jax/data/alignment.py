"""Keeping inputs, labels and `t` beside their values, through sorting, gaps and panels."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sam_jax._types import Host
from sam_jax.data import inputs
from sam_jax.data.clock import calendar_time, read_clock
from sam_jax.data.inputs import Wanted
from sam_jax.data.segments import TIME, Segments
from sam_jax.data.series import Series
from sam_jax.errors import DataError

Aligned: TypeAlias = tuple[dict[str, Host], Segments | None]
"""The columns at each value, and the inputs between the values."""


class Rows(NamedTuple):
    """How the rows of a series became observations."""

    order: Host  # All rows, by series and then by time.
    series: Host  # Of each of them.
    position: Host  # Which of them were observed.
    steps: Host  # The step to each of those.
    elapsed: Host | None  # The time of each row, if `dt` gave it.


def label_of(column: str) -> str:
    """The key of a column's labels in `Observations.columns`. The same column may be an input too."""
    return f"by {column}"


def along_series(series: Series, rows: Rows, given: Mapping[str, Any], wanted: Wanted) -> Aligned:
    def where(row: int) -> str:
        return f"row {row}" if series.lines is None else f"line {series.lines[row]}"

    order, position, (ticks, clock) = rows.order, rows.position, _clocks(series, rows)
    first, end = np.arange(position[0], position[-1]), np.repeat(np.arange(1, len(position)), np.diff(position))
    first, end = first[rows.steps[end] > 0], end[rows.steps[end] > 0]
    length = rows.steps[end] * (np.diff(ticks)[first] / (ticks[position[end]] - ticks[position[end - 1]]))
    numbers = {name: inputs.numbers(inputs.pick(given, name), name, len(series), where) for name in wanted.numbers}
    for name, column in numbers.items():
        used = [first[length > 0]] * (name in wanted.held) + [position] * (name in wanted.measured)
        inputs.require_finite(column, name, np.unique(order[np.concatenate(used)]), where)
    texts = {label_of(n): inputs.labels(inputs.pick(given, n, "column"), n, len(series)) for n in wanted.labels}
    at_values = {name: column[order[position]] for name, column in (numbers | texts).items()}
    if not wanted.held:
        return at_values, None
    held = {name: numbers[name][order[first]] for name in wanted.held if name != TIME}
    if TIME not in wanted.held:
        return at_values, Segments.merged(end, length, held, None)
    return at_values | {TIME: clock[position]}, Segments.merged(end, length, held, clock[np.stack([first, first + 1])])


def _clocks(series: Series, rows: Rows) -> tuple[Host, Host]:
    """For each row: a time in proportion to the steps, and `t`."""
    if series.times is None:
        assert rows.elapsed is not None
        return rows.elapsed, rows.elapsed - rows.elapsed[np.searchsorted(rows.series, rows.series)]
    times = series.times[rows.order]
    ticks = read_clock(times, series.time_unit).ticks if rows.elapsed is None else rows.elapsed
    return ticks, calendar_time(times, series.time_unit)


def along_transitions(steps: Host, given: Any, wanted: Wanted) -> Aligned:
    """Transitions have no times, so `t` is an input like the others: the time at which each starts."""
    if wanted.labels or wanted.replicates:
        raise DataError("Transitions are no series, which by= and Latent models need. Pass the values and their times.")
    given, ends, where = inputs.by_name(given, wanted, own_times=False), np.flatnonzero(steps), "transition {}".format
    if not wanted.held:
        return {}, None
    values = {n: inputs.numbers(inputs.pick(given, n), n, len(ends), where, "transitions") for n in wanted.held}
    at_values = {name: np.zeros(len(steps)) for name in values}
    for name, column in values.items():
        inputs.require_finite(column, name, np.arange(len(ends)), where)
        at_values[name][ends] = column + steps[ends] * (name == TIME)
        at_values[name][ends - 1] = column
    return at_values, Segments(ends, steps[ends], np.ones(len(ends)), values)


def along_times(steps: Host, clock: Host, given: Any, wanted: Wanted, what: str) -> Segments:
    """For steps that are yet to be taken. `clock` is `t` at their start and at each end.

    An input has one value for each of `what`: "times", where it holds until the next, or "horizons".
    """
    available, count = inputs.by_name(given, wanted), len(steps) + (what == "times")
    names, where, rows = [name for name in wanted.held if name != TIME], "row {}".format, np.arange(len(steps))
    held = {name: inputs.numbers(inputs.pick(available, name), name, count, where, what)[rows] for name in names}
    for name, column in held.items():
        inputs.require_finite(column, name, rows, where)
    return Segments(rows, steps, np.diff(clock) / steps, held | {TIME: clock[:-1]})
