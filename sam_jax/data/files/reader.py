"""`read_series`: a file as people have it → a `Series`."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np

from sam_jax._types import Host
from sam_jax.data.clock import time_text, unit_name
from sam_jax.data.dates import parse_times
from sam_jax.data.files import columns
from sam_jax.data.files.access import read_all
from sam_jax.data.files.grid import read_grid
from sam_jax.data.files.table import Table, plain
from sam_jax.data.series import Series
from sam_jax.errors import DataError

Column = str | int


def read_series(
    path: Any,
    *,
    value: Column | Sequence[Column] | None = None,
    time: Column | Literal[False] | None = None,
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
) -> Series:
    """Read a series or a panel from a text file or an .xlsx workbook, oldest first.

    The layout is worked out from the file. What is ambiguous is an error that names the option
    to settle it. A column is given by its name, in any letter case, or by its position from 1.

    Args:
        path: a path, or an open text or binary stream.
        value: the column of values, or one column for each coordinate.
        time: the column of times, or False to take the rows as they stand.
        group: the columns that tell the series of a panel apart.
        where: keep only the rows that have these values in these columns.
        since: the first time to keep, such as 1963, "1963-01" or "1963-01-15".
        until: the last time to keep. A year or a month counts to its end.
        scale: a factor for the values: 0.01 turns percent into a fraction.
        time_unit: the unit in which dates are measured, from "seconds" to "years" (the default).
        date_format: a `strptime` format, or "excel", "unix" or "number".
        decimal: the decimal mark, "." or ",".
        sep: the separator: one character, "tab", "space" or "none".
        encoding: the text encoding.
        sheet: the sheet of a workbook.
        blank: in a file of one column, whether an empty line is a missing value.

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
    table = Table(read_grid(read_all(path), encoding, sep, decimal, sheet), blank)

    keys, chosen = [table.find(c) for c in _listed(group)], [table.find(c) for c in _listed(value)]
    taken = keys + [_select(table, column, wanted) for column, wanted in (where or {}).items()]
    if time is None:
        clock = columns.choose_time(table, taken + chosen, bool(chosen), decimal)
    else:
        clock = None if time is False else table.find(time)
    chosen = chosen or [columns.choose_value(table, taken if clock is None else [*taken, clock])]
    if clock in chosen:
        raise DataError(f"Column {table.label(chosen[0])} cannot hold both the times and the values.")

    values = np.stack([columns.numbers(table, j, decimal) for j in chosen], axis=1) * scale
    times = None if clock is None else columns.times(table, clock, decimal, date_format)
    groups = None
    if keys:
        groups = np.array([", ".join(cells) for cells in zip(*map(table.cells, keys), strict=True)], object)
    rows = _kept_rows(times, len(values), since, until)
    return Series(
        values[rows] if isinstance(value, list | tuple) else values[rows, 0],
        None if times is None else times[rows],
        None if groups is None else groups[rows],
        unit,
        ", ".join(table.names[j] or f"column {j + 1}" for j in chosen),
        None if clock is None else table.names[clock] or f"column {clock + 1}",
        table.lines[rows],
    )


def _listed(given: Any) -> list[Column]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _select(table: Table, column: Column, wanted: Any) -> int:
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
        shown = ", ".join(map(repr, distinct[:12])) + ", …" * (len(distinct) > 12)
        raise DataError(f"No row has {wanted!r} in column {table.label(j)}. It holds {shown}.")
    table.keep([cell in same for cell in cells])
    return j


def _kept_rows(times: Host | None, count: int, since: Any, until: Any) -> Host:
    if times is None:
        if since is not None or until is not None:
            raise DataError("since and until need a column of times. Name it with time= (--time).")
        return np.arange(count)
    keep = np.ones(count, bool)
    if since is not None:
        keep &= times >= _period(since, times)[0]
    if until is not None:
        keep &= times < _period(until, times)[1]
    if not keep.any():
        span = f"{time_text(times.min())} to {time_text(times.max())}"
        raise DataError(f"No row lies in the range of times. Choose one within the file's: {span}.")
    rows = np.flatnonzero(keep)
    return rows[np.argsort(times[rows], kind="stable")]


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
