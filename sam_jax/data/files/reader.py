"""`read_series`: a file as people have it → a `Series`."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.data.arrays import listed
from sam_jax.data.clock import time_text, unit_name
from sam_jax.data.dates import parse_times
from sam_jax.data.files import columns
from sam_jax.data.files.access import read_all
from sam_jax.data.files.containers import read_grid
from sam_jax.data.files.grid import Grid
from sam_jax.data.files.layouts import unfolded
from sam_jax.data.files.table import FileTable, plain
from sam_jax.data.missing import Marks, suspect_mark
from sam_jax.data.order import by_time
from sam_jax.data.panels import filled_down, group_labels, group_names, is_total, stacked
from sam_jax.data.series import Series
from sam_jax.data.times import TimeOptions
from sam_jax.errors import DataError, DataWarning, warn
from sam_jax.numerics.indexing import all_rows, take

Column = str | int


def read_series(
    path: Any,
    *,
    value: Column | Sequence[Column] | None = None,
    time: Column | Sequence[Column] | Literal[False] | None = None,
    group: Column | Sequence[Column] | None = None,
    where: Mapping[Column, Any] | None = None,
    since: Any = None,
    until: Any = None,
    scale: float = 1.0,
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    blank: Literal["missing", "skip"] | None = None,
    missing: Any = None,
    timezone: str | None = None,
    backwards: bool | None = None,
    wide: bool = False,
    inputs: Column | Sequence[Column] | Mapping[str, Column] | None = None,
) -> Series:
    """Read a series or a panel, oldest first, from text, a workbook, Parquet or .npy. The file may be packed.

    The layout is worked out from the file. What is ambiguous is an error that names the option
    to settle it. A column is given by its name, in any letter case, or by its position from 1.

    Args:
        path: a path, or an open text or binary stream.
        value: the column of values, or one column for each coordinate.
        time: the column of times, those of the year and its parts, or False to take the rows as they stand.
        group: the columns that tell the series of a panel apart.
        where: keep only the rows that have these values in these columns.
        since: the first time to keep, such as 1963, "1963-01" or "1963-01-15".
        until: the last time to keep. A year or a month counts to its end.
        scale: a factor for the values: 0.01 turns percent into a fraction.
        time_unit: the unit of the steps, from "seconds" to "years", which is the default for dates. Numbers are
            converted to it if their column's name states a unit.
        date_format: a `strptime` format, with %q for a quarter; or "excel", "unix" or "number".
        decimal: the decimal mark, "." or ",".
        sep: the separator: one character, "tab", "space" or "none".
        encoding: the text encoding.
        sheet: the sheet of a workbook, or the file in a zip archive.
        blank: in a file of one column, whether an empty line is a missing value.
        missing: one or several further marks for a missing value, such as -999 or "#N/A N/A".
        timezone: the zone of local times, such as "Europe/Berlin". They are converted to UTC.
        backwards: whether the times count backwards, as years before the present do. They are then negated.
        wide: whether each column of values is a series of its own.
        inputs: the columns of inputs, or of labels for `by=`. A narrow file keeps all its columns in any case. A
            dict gives them other names, as in `{"temp": "air.temp"}`.

    Returns:
        A `Series`, which `fit` takes.

    >>> import io
    >>> sam.read_series(io.StringIO("Datum;Zins\\n28.2.1994;5,25\\n31.1.1994;5,5\\n")).values
    array([5.5 , 5.25])
    """
    for name, given, valid in (("decimal", decimal, (".", ",")), ("blank", blank, ("missing", "skip"))):
        if given is not None and given not in valid:
            raise DataError(f"{name} must be {valid[0]!r} or {valid[1]!r}, not {given!r}.")
    if not isinstance(scale, Real) or not math.isfinite(scale) or scale == 0:
        raise DataError(f"scale must be a finite number other than 0, not {scale!r}.")
    unit = None if time_unit is None else unit_name(time_unit)
    grid = read_grid(read_all(path), encoding, sep, decimal, sheet)
    grid = (value is None and time is None and not wide and unfolded(grid)) or grid
    choices = Choices(value, time, group, where, since, until, decimal, blank, Marks.of(missing), wide, inputs)
    series, doubts = series_of(grid, choices, TimeOptions(unit, date_format, timezone, backwards))
    if missing is None and (k := suspect_mark(series.values)) is not None:
        mark = np.ravel(series.values[k])[np.nanargmax(np.abs(series.values[k]))]
        raise DataError(
            f"Line {series.lines[k]}: {mark:g} looks like a mark for a missing value. Name it with missing= "  # type: ignore[index]
            "(--missing). If it is a real value, name another, such as NA."
        )
    for doubt in doubts:
        warn(doubt, DataWarning)
    if scale < 0 and series.signs is not None:
        series = dataclasses.replace(series, signs=np.char.translate(series.signs, str.maketrans("<>", "><")))
    return dataclasses.replace(series, values=series.values * scale)._in_unit(unit)


class Choices(NamedTuple):
    """The arguments of `read_series` that choose among the cells."""

    value: Any = None
    time: Any = None
    group: Any = None
    where: Mapping[Column, Any] | None = None
    since: Any = None
    until: Any = None
    decimal: str | None = None
    blank: str | None = None
    missing: Marks = Marks.of(None)
    wide: bool = False
    inputs: Any = None


def series_of(grid: Grid, choices: Choices, options: TimeOptions) -> tuple[Series, list[str]]:
    """The series in some rows of cells, and what is doubtful about it."""
    if choices.missing.texts:
        grid = grid._replace(rows=[tuple(choices.missing.blanked_text(row)) for row in grid.rows])
    table = FileTable(grid, choices.blank)
    decimal = choices.decimal or grid.decimal
    keys, chosen = (table.find_all(listed(given)) for given in (choices.group, choices.value))
    for j in {*keys, *map(table.find, choices.where or ())}:
        table.replace(j, group_labels(table.cells(j), table.label(j)) if j in keys else filled_down(table.cells(j)))
    taken = keys + [_select(table, column, wanted) for column, wanted in (choices.where or {}).items()]
    inputs = table.find_all(listed(choices.inputs))
    taken += inputs
    if grid.labels is not None:
        keys = keys or _distinguishing(table, grid.labels)
        chosen = [grid.labels + 1]
    if keys:
        table.keep((~is_total([table.cells(j) for j in keys])).tolist())
    if grid.labels is not None:
        clocks = [grid.labels]
    elif choices.time is None:
        clocks = columns.choose_time(table, taken + chosen, bool(chosen), decimal)
    else:
        clocks = [] if choices.time is False else table.find_all(listed(choices.time))
    if not chosen:
        chosen = (
            columns.numeric_columns(table, taken + clocks)
            if choices.wide
            else [columns.choose_value(table, taken + clocks)]
        )
    if shared := set(clocks) & set(chosen):
        raise DataError(f"Column {table.label(shared.pop())} cannot hold both the times and the values.")

    values, signs = (
        np.stack(part, 1) for part in zip(*(columns.readings(table, j, decimal) for j in chosen), strict=True)
    )
    groups, doubts = group_names([table.cells(j) for j in keys])
    times, more = columns.times(table, clocks, groups, decimal, options) if clocks else (None, [])
    rows = _kept_rows(times, table.lines, choices.since, choices.until, bool(options.backwards))
    names = [*map(table.title, chosen)]
    others = columns.others(table, inputs, keys, chosen + clocks, decimal, choices.missing)
    kept = {name: column[rows] for name, column in others}
    if isinstance(choices.inputs, Mapping):
        kept |= {name: kept[table.title(table.find(column))] for name, column in choices.inputs.items()}
    several = choices.wide or len(chosen) > 1 or isinstance(choices.value, list | tuple)
    shown = rows if several else (rows, 0)
    series = Series(
        choices.missing.removed(values)[shown],
        times=take(times, rows),
        groups=take(groups, rows),
        lines=table.lines[rows],
        name=", ".join(names),
        time_name=", ".join(map(table.title, clocks)) or None,
        inputs=kept,
        timezone=options.timezone,
        signs=signs[shown] if (signs != "").any() else None,
    )
    return stacked(series, names) if choices.wide else series, doubts + more


def _distinguishing(table: FileTable, labels: int) -> list[int]:
    """The first columns of labels that tell the series of an unfolded table apart. One series needs none."""

    def distinct_rows(*chosen: int) -> int:
        return len(set(zip(*map(table.cells, chosen), strict=True)))

    keys = list[int]()
    for j in range(labels):
        if distinct_rows(labels, *keys, j) > distinct_rows(labels, *keys):
            keys.append(j)
    return keys


def _select(table: FileTable, column: Column, wanted: Any) -> int:
    """Keep the rows whose cell is `wanted`, as text or as a number."""

    def meaning(cell: Any) -> Any:
        try:
            return float(str(cell).replace(",", "."))
        except ValueError:
            return plain(cell)

    j = table.find(column)
    cells = table.cells(j)
    distinct = list(dict.fromkeys(cells))
    same = {cell for cell in distinct if cell == str(wanted) or meaning(cell) == meaning(wanted)}
    if not same:
        shown = ", ".join(map(repr, distinct[:12])) + (", …" if len(distinct) > 12 else "")
        raise DataError(f"No row has {wanted!r} in column {table.label(j)}. It holds {shown}.")
    table.keep([cell in same for cell in cells])
    return j


def _kept_rows(times: Host | None, lines: Host, since: Any, until: Any, backwards: bool) -> Host:
    if times is None:
        if since is not None or until is not None:
            raise DataError("since and until need a column of times. Name it with time= (--time).")
        return np.arange(len(lines))
    keep = all_rows(lines)
    if backwards:
        since, until = (None if limit is None else f"-{limit}".removeprefix("--") for limit in (since, until))
    if since is not None:
        keep &= times >= _period(since, times)[0]
    if until is not None:
        keep &= times < _period(until, times)[1]
    if not keep.any():
        span = f"{time_text(times.min())} to {time_text(times.max())}"
        raise DataError(f"No row lies in the range of times. Choose one within the file's: {span}.")
    rows = np.flatnonzero(keep)
    return rows[by_time(times[rows], lines[rows])]


def _period(given: Any, times: Host) -> tuple[Any, Any]:
    """The first moment of a limit, and the first after it."""
    text = str(given).strip()
    try:
        if times.dtype.kind == "f":
            return float(text), np.nextafter(float(text), np.inf)
        if quarter := re.fullmatch(r"(\d{4})-?[Qq]([1-4])", text):
            month = np.datetime64(quarter[1], "M") + np.timedelta64(3 * int(quarter[2]), "M")
            return month - np.timedelta64(3, "M"), month
        if times.dtype.kind == "M" and re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
            first = np.datetime64(text)
        else:
            first = parse_times([text])[0]
        if first.dtype.kind == times.dtype.kind:
            resolution: Any = np.datetime_data(first.dtype)
            return first, first + np.timedelta64(1, resolution)
    except ValueError:
        pass
    raise DataError(f"The limit {text!r} is not a time like those of the file. Write it as {time_text(times[0])} is.")
