"""Choosing the columns of times and of values, where there is one sensible choice."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.data.dates import has_zone
from sam_jax.data.events import EVENT_COLUMNS
from sam_jax.data.files.grid import sample_of
from sam_jax.data.files.table import TIME_NAME, FileTable, plain
from sam_jax.data.missing import Marks
from sam_jax.data.numbers import is_missing, is_number, mostly_numbers, parse_numbers, settled_mark, without_signs
from sam_jax.data.times import YEARS, Column, TimeOptions, calendar_columns, joined, number_or_date, read_times
from sam_jax.errors import DataError, DataWarning, warn

_TIME_LIKE = re.compile(r"(?:.*[\W_])?(?:age|elapsed|generation|gen|epoch|doy|step|bp|ka|kyr)(?:[\W_].*)?")
"""Names that may be those of times, but are not enough to choose a column."""


_KEPT_CELLS = 200_000
"""Up to so many cells, columns that nobody named are kept too. Reading more would slow every fit of a wide file."""

_RIVALS = 5
"""So many other columns are asked whether they are in order. Up to so many rows can be by chance."""


def _one_of(table: FileTable, candidates: Sequence[int], what: str) -> int:
    if len(candidates) == 1:
        return candidates[0]
    labels = ", ".join(map(table.label, candidates or range(len(table.names))))
    problem = "Several columns could" if candidates else "None of these columns seems to"
    more = (
        " If each is a series, pass wide=True (--wide). For a track, give value= a list."
        if what == "value" and bool(candidates)
        else ""
    )
    raise DataError(f"{problem} hold the {what}s: {labels}. Choose one with {what}= (--{what}).{more}")


def choose_time(table: FileTable, taken: Sequence[int], values_known: bool, decimal: str | None) -> list[int]:
    """The column of times, or those of a year and its parts. There is none if the file has no times."""
    free = [j for j in range(len(table.names)) if j not in taken and not table.is_row_number(j)]
    named = [j for j in free if TIME_NAME.fullmatch(plain(table.names[j])) and table.kinds[j] != "empty"]
    dated = [j for j in free if table.kinds[j] == "date"]
    numeric = [j for j in free if table.kinds[j] == "number"]
    if dated:
        return [_one_of(table, [j for j in dated if j in named] or dated, "time")]
    if parts := calendar_columns({j: table.names[j] for j in free}):
        return parts
    if named:
        return [_one_of(table, named, "time")]
    if numeric and numeric[0] == free[0] and len(numeric) > (not values_known) and _in_order(table, free[0], decimal):
        if free[0] > min(taken, default=np.inf):
            return []
        if values_known and not _TIME_LIKE.fullmatch(plain(table.names[free[0]])):
            _doubt_rivals(table, free[0], numeric[1:], decimal)
        return free[:1]
    # Dates in a form that is not known would be dropped without a word, and their order with them.
    if free and table.kinds[free[0]] == "text" and re.search(r"\d{4}|\d+\W\w+\W\d+", table.cells(free[0])[0]):
        return free[:1]
    return []


def _in_order(table: FileTable, j: int, decimal: str | None) -> bool:
    """A stray mark does not count here. If the column is then chosen, reading it reports the mark."""
    sound = [k for k, cell in enumerate(table.cells(j)) if is_number(cell) or is_missing(cell)]
    steps = np.diff(numbers(table, j, decimal, sound))
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _doubt_rivals(table: FileTable, first: int, others: Sequence[int], decimal: str | None) -> None:
    """The first column is in order, but so may others be."""
    if likely := [j for j in others if _TIME_LIKE.fullmatch(plain(table.names[j]))]:
        _one_of(table, [first, *likely], "time")
    for j in others[:_RIVALS] if table.names[first] and len(table.lines) > _RIVALS else ():
        with contextlib.suppress(DataError):
            if len(set(table.cells(j))) == len(table.lines) and _in_order(table, j, decimal):
                doubt = f"Column {table.label(first)} was taken for the times, but {table.label(j)} is in order too."
                return warn(f"{doubt} Choose one with time= (--time).", DataWarning)
    return None


def choose_value(table: FileTable, taken: Sequence[int]) -> int:
    """The column of values."""
    free = [j for j in range(len(table.names)) if j not in taken and not table.is_row_number(j)]
    numeric = [j for j in free if table.kinds[j] == "number"]
    # A column that is all in brackets holds standard errors, not debts.
    numeric = [j for j in numeric if {cell[:1] for cell in sample_of(table.cells(j)) if cell} != {"("}] or numeric
    return _one_of(table, numeric or [j for j in free if len(free) == 1 and table.kinds[j] == "text"], "value")


def numeric_columns(table: FileTable, taken: Sequence[int]) -> list[int]:
    """The columns of a wide table that hold series."""
    numeric = [
        j for j, kind in enumerate(table.kinds) if kind == "number" and j not in taken and not table.is_row_number(j)
    ]
    return numeric or [choose_value(table, taken)]


def numbers(table: FileTable, j: int, decimal: str | None, rows: list[int] | None = None) -> Host:
    """A column as numbers, or some rows of it."""
    usual = None
    if decimal is None:
        others = [k for k, kind in enumerate(table.kinds) if kind == "number" and k != j][:5]
        usual = settled_mark([cell for k in others for cell in sample_of(table.cells(k))])
        # Files with semicolons come from places that write decimal commas, but not always from their settings.
        usual = usual or (None if table.separator == ";" else ".")
    cells = table.cells(j)
    lines = table.lines
    if rows is not None:
        cells = [cells[k] for k in rows]
        lines = lines[rows]
    return parse_numbers(cells, lines, table.label(j), decimal, usual)


def readings(table: FileTable, j: int, decimal: str | None) -> tuple[Host, Host]:
    """A column of values, and the signs of those that are limits."""
    bare, signs = without_signs(table.cells(j))
    if (signs != "").any():
        table.replace(j, [*bare])
    return numbers(table, j, decimal), signs


def others(
    table: FileTable, named: Sequence[int], keys: Sequence[int], used: Sequence[int], decimal: str | None, marks: Marks
) -> Iterator[tuple[str, Host]]:
    """The columns beside the values and times. One that is not all numbers stays text, for its user to refuse."""
    rest = [j for j, name in enumerate(table.names) if name and j not in used and table.names.count(name) == 1]
    if len(rest) * len(table.lines) > _KEPT_CELLS:
        rest = [j for j in rest if table.names[j].upper() in EVENT_COLUMNS]
    for j in dict.fromkeys([*named, *keys, *rest]):
        column = np.array(table.cells(j), object)
        if table.kinds[j] == "empty":
            column = np.full(len(column), np.nan)
        elif table.kinds[j] == "number":
            try:
                column = marks.removed(numbers(table, j, decimal))
            except DataError:
                if j in named and j not in keys:
                    raise
        yield table.title(j), column


def times(
    table: FileTable, clocks: Sequence[int], groups: Host | None, decimal: str | None, options: TimeOptions
) -> tuple[Host, list[str]]:
    """The columns of times as numbers, dates or durations, and what is doubtful about them."""
    parts = [Column(np.array(table.cells(j), object), table.names[j], groups, table.lines) for j in clocks]
    if len(parts) > 1:
        # A time of day that follows its date has been joined to it, which leaves its own column empty.
        parts = [part for part, j in zip(parts, clocks, strict=True) if j not in table.joined]
    if len(parts) > 1:
        return read_times(joined(parts, options.date_format), options)
    (column,) = parts
    j = next(j for j in clocks if j not in table.joined or len(clocks) == 1)
    cells = table.cells(j)
    for cell, line in zip(cells, table.lines, strict=True):
        if is_missing(cell):
            raise DataError(f"Line {line}: the time in column {table.label(j)} is missing. Mend it or remove the row.")
    if not _as_numbers(cells, options.date_format):
        return read_times(column, options._replace(timezone=None) if has_zone(cells[0]) else options)
    column = column._replace(entries=numbers(table, j, decimal))
    parsed = read_times(column, options)
    # As text, 1994.10 keeps a zero that the number has lost.
    months = r"\d{4}\.(0[1-9]|1[0-2]?)|0?\d\d?\.\d{4}"
    if not options.date_format and all(re.fullmatch(months, cell) for cell in cells) and _monthly(cells):
        raise DataError(number_or_date(column, "'%Y.%m' or '%m.%Y' for months"))
    return parsed


def _as_numbers(cells: Sequence[str], date_format: str | None) -> bool:
    """Whether to read the cells as numbers first, which gives back the zeros that a spreadsheet has dropped."""
    if date_format is None or date_format in ("excel", "unix", "number"):
        return date_format is not None or mostly_numbers(cells)
    if date_format == "%Y.%m":
        return any(".0" in cell for cell in cells)
    return bool(re.fullmatch("(%[ymdHM])(%[YymdHMS])+", date_format)) and all(map(str.isdecimal, cells))


def _monthly(cells: Sequence[str]) -> bool:
    """Whether numbers such as 1994.03 or 3.1994 repeat a few years, as months do."""
    parts = [sorted(cell.split("."), key=len) for cell in cells]
    years = {int(year) for _, year in parts}
    plausible = all(1 <= int(month) <= 12 and YEARS[0] < int(year) < YEARS[1] for month, year in parts)
    return plausible and 2 * len(years) <= len(cells)
