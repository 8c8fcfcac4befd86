"""Tables whose header holds the times: years × months, and years or dates across the columns. Both are unfolded."""

import itertools
import re

from sam_jax.data.dates import MONTH_NUMBER, is_date
from sam_jax.data.files.grid import Grid, Row, is_comment
from sam_jax.data.numbers import is_number
from sam_jax.data.times import YEARS

_HEADER_WITHIN = 200
"""The rows in which a header is sought."""

_FEWEST_TIMES = 4
"""Fewer years in a row could be data."""


def unfolded(grid: Grid) -> Grid | None:
    """A row for each cell of such a table, with its labels, its time and its value. None for any other table."""
    for k, header in enumerate(grid.rows[:_HEADER_WITHIN]):
        seasons = _seasons(header)
        times = _times(header)
        if seasons or times:
            body = [(line, row) for line, row in zip(grid.lines[k + 1 :], grid.rows[k + 1 :], strict=True) if any(row)]
            body = [(line, (*row, *[""] * (len(header) - len(row)))) for line, row in body if not is_comment(row)]
            names = [cell or f"column {j + 1}" for j, cell in enumerate(header)]
            labels, cells = _by_season(names, seasons, body) if seasons else _by_time(names, times, body)
            rows: list[Row] = [(*labels, "time", "value"), *(row for _, row in cells)]
            lines = [grid.lines[k], *(line for line, _ in cells)]
            separator = ";" if grid.separator == ";" else "\t"
            return Grid(rows, lines, separator, grid.decimal, len(labels)) if cells else None
        if sum(map(is_number, header)) > 1:  # The data have begun.
            return None
    return None


_Body = list[tuple[int, Row]]


def _seasons(header: Row) -> dict[int, str]:
    """The columns of twelve months or four quarters, each with how it ends a date."""
    names = [cell.casefold().rstrip(".") for cell in header]
    months = {
        j: MONTH_NUMBER.get(name) or int((re.fullmatch(r"m?0?(\d\d?)", name) or "00")[1])
        for j, name in enumerate(names)
        if j
    }
    months = {j: month for j, month in months.items() if month}
    if list(months.values()) == list(range(1, 13)) and not is_number(header[0]):
        return {j: f"-{month:02}" for j, month in months.items()}
    quarters = {
        j: match[1] for j, name in enumerate(names) if j and (match := re.fullmatch(r"q(?:tr)? ?([1-4])", name))
    }
    return {j: f"Q{quarter}" for j, quarter in quarters.items()} if "".join(quarters.values()) == "1234" else {}


def _year(cell: str) -> str | None:
    """As in 1960, X1960 and 1960 [YR1960]."""
    match = re.fullmatch(r"(?:[XY]|YR)?(\d{4})(?: \[YR\d{4}\])?", cell, re.I | re.A)
    return match[1] if match and YEARS[0] <= int(match[1]) <= YEARS[1] else None


def _times(header: Row) -> dict[int, str]:
    times = {j: time for j, cell in enumerate(header) if (time := _year(cell) or (is_date(cell) and cell))}
    if len(times) < _FEWEST_TIMES or max(times) - min(times) >= len(times) or any(map(is_number, header[: min(times)])):
        return {}
    if all(time.isdigit() for time in times.values()):
        steps = {int(b) - int(a) for a, b in itertools.pairwise(times.values())}
        return times if (min(steps) > 0 or max(steps) < 0) and not any(map(is_date, header[: min(times)])) else {}
    return times if all(map(is_date, times.values())) else {}


def _by_season(header: Row, seasons: dict[int, str], body: _Body) -> tuple[Row, _Body]:
    before = range(min(seasons))
    year = max(before, key=lambda j: sum(bool(_year(row[j])) for _, row in body[:_HEADER_WITHIN]))
    labels = [j for j in before if j != year]
    # A row with a damaged year is kept, so that it is reported. Repeated headers, means and notes are not.
    years = [(line, row) for line, row in body if re.fullmatch(r"\d.{,4}", row[year])]
    cells: _Body = [
        (line, (*(row[j] for j in labels), row[year] + ending, row[k]))
        for line, row in years
        for k, ending in seasons.items()
    ]
    return [header[j] for j in labels], cells


def _by_time(header: Row, times: dict[int, str], body: _Body) -> tuple[Row, _Body]:
    """A row with no label is named after its line."""
    first = min(times)
    series = [(line, row) for line, row in body if any(is_number(row[k]) for k in times)]
    cells: _Body = [
        (line, (*(row[:first] or [str(line)]), time, row[k])) for line, row in series for k, time in times.items()
    ]
    return header[:first] or ["row"], cells
