"""Choosing the columns of times and of values, where there is one sensible choice."""

import re
from collections.abc import Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.data.dates import from_epoch, parse_times
from sam_jax.data.files.grid import sample_of
from sam_jax.data.files.table import TIME_NAME, Table, plain
from sam_jax.data.numbers import is_missing, is_number, parse_numbers, settled_mark
from sam_jax.errors import DataError

_LEAST_SERIAL = 10_000
"""Larger numbers in a column of dates are no years, but serial days or epoch seconds."""

_YEARS = (1600, 2200)
"""Where a number may be the year of a date."""


def _one_of(table: Table, candidates: Sequence[int], what: str) -> int:
    if len(candidates) == 1:
        return candidates[0]
    labels = ", ".join(map(table.label, candidates or range(len(table.names))))
    found = "Several columns could" if candidates else "None of these columns seems to"
    raise DataError(f"{found} hold the {what}s: {labels}. Choose one with {what}= (--{what}).")


def choose_time(table: Table, taken: Sequence[int], values_known: bool, decimal: str | None) -> int | None:
    """The column of times, or None if the file has none."""
    free = [j for j in range(len(table.names)) if j not in taken and not table.is_row_number(j)]
    named = [j for j in free if TIME_NAME.fullmatch(plain(table.names[j])) and table.kinds[j] != "empty"]
    dated = [j for j in free if table.kinds[j] == "date"]
    numeric = [j for j in free if table.kinds[j] == "number"]
    if dated:
        return _one_of(table, [j for j in dated if j in named] or dated, "time")
    if named:
        return _one_of(table, named, "time")
    if numeric and numeric[0] == free[0] and len(numeric) > (not values_known):
        steps = np.diff(numbers(table, numeric[0], decimal))
        if np.all(steps >= 0) or np.all(steps <= 0):
            return numeric[0] if numeric[0] < min(taken, default=np.inf) else None
    # Dates in a form that is not known would be dropped without a word, and their order with them.
    if free and table.kinds[free[0]] == "text" and re.search(r"\d{4}|\d+\W\w+\W\d+", table.cells(free[0])[0]):
        return free[0]
    return None


def choose_value(table: Table, taken: Sequence[int]) -> int:
    """The column of values."""
    free = [j for j in range(len(table.names)) if j not in taken and not table.is_row_number(j)]
    numeric = [j for j in free if table.kinds[j] == "number"]
    return _one_of(table, numeric or [j for j in free if len(free) == 1 and table.kinds[j] == "text"], "value")


def numbers(table: Table, j: int, decimal: str | None) -> Host:
    """A column as numbers."""
    usual = None
    if decimal is None:
        others = [k for k, kind in enumerate(table.kinds) if kind == "number" and k != j][:5]
        usual = settled_mark([cell for k in others for cell in sample_of(table.cells(k))])
        # Files with semicolons come from places that write decimal commas, but not always from their settings.
        usual = usual or (None if table.separator == ";" else ".")
    return parse_numbers(table.cells(j), table.lines, table.label(j), decimal, usual)


def times(table: Table, j: int, decimal: str | None, date_format: str | None) -> Host:
    """A column as numbers, dates or durations."""
    cells = table.cells(j)
    for cell, line in zip(cells, table.lines, strict=True):
        if is_missing(cell):
            raise DataError(f"Line {line}: the time in column {table.label(j)} is missing. Mend it or remove the row.")
    if date_format in ("excel", "unix", "number"):
        found = numbers(table, j, decimal)
        return found if date_format == "number" else from_epoch(found, date_format)
    if date_format is not None or not is_number(cells[0]):
        return parse_times(cells, table.lines, date_format)
    for pattern, form in ((r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", "%Y%m%d"), (r"(0[1-9]|1[0-2])", "%Y%m")):
        if all(re.fullmatch(r"(1[6-9]|2[01])\d\d" + pattern, cell) for cell in cells):
            return parse_times(cells, table.lines, form)
    found = numbers(table, j, decimal)
    options = None
    if all(re.fullmatch(r"\d{4}\.(0[1-9]|1[0-2]?)|0?\d\d?\.\d{4}", cell) for cell in cells) and _monthly(cells):
        options = "'%Y.%m' or '%m.%Y' for months"
    elif re.search("date|datum|stamp", plain(table.names[j])) and found.min() > _LEAST_SERIAL:
        options = "'excel' for serial days, 'unix' for seconds since 1970"
    if options:
        raise DataError(
            f"Line {table.lines[0]}: the time {cells[0]!r} may be a number or a date. "
            f"Pass date_format= (--date-format): {options}, or 'number'."
        )
    return found


def _monthly(cells: Sequence[str]) -> bool:
    """Whether numbers such as 1994.03 or 3.1994 repeat a few years, as months do."""
    parts = [sorted(cell.split("."), key=len) for cell in cells]
    years = {int(year) for _, year in parts}
    plausible = all(1 <= int(month) <= 12 and _YEARS[0] < int(year) < _YEARS[1] for month, year in parts)
    return plausible and 2 * len(years) <= len(cells)
