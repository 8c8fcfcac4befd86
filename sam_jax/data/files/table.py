"""Rows of cells → named columns, without the titles above the data and the notes below."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from sam_jax.data.dates import is_clock, is_date
from sam_jax.data.files.grid import MAX_COLUMNS, Grid, Row, is_comment, sample_of
from sam_jax.data.numbers import is_missing, is_number, is_reading
from sam_jax.data.panels import names_a_total
from sam_jax.errors import DataError

_TIME_WORDS = (
    "t|time|times|timestamp|datetime|date|dates|day|days|week|month|quarter|year|years|yr|period|hour|hours"
    "|minutes|seconds|datum|zeit|jahr|année|annee|temps|fecha|año|tiempo|anno"
)
TIME_NAME = re.compile(rf"(?:.*[_ .])?(?:date|time)|(?:{_TIME_WORDS})(?:[_ .]?[(\[].*|[_ .](?:\w{{1,7}}|changed))?")

_COUNTER = re.compile("|id|index|row|rownames|no|nr|#|obs|unnamed: 0")
_NUMBERING = re.compile(r"\(\d\d?\)")
"""The number of a column or of a footnote, which is no negative time."""

_FOOTNOTE_MARKS = "*†‡?!"

_ORDER_ROWS = 50  # So many rows on each side of the middle show which column holds the times.
_ORDERED = 0.8  # The times of a panel start again with each series, so only this share of their steps need agree.


def plain(name: object) -> str:
    """A name without regard to letter case and stray spaces."""
    return " ".join(str(name).casefold().split())


def _kind(cells: Sequence[str]) -> str:
    numeric = is_reading if any(map(is_number, cells)) else is_number  # Limits alone are the names of classes.
    kinds = Counter("number" if numeric(c) else "date" if is_date(c) else "text" for c in cells if not is_missing(c))
    if not kinds:
        return "empty"
    best = max(("date", "number"), key=kinds.__getitem__)
    return best if kinds[best] >= kinds["text"] else "text"


class FileTable:
    """The body of a file.

    Attributes:
        names: each column's name, or "" if it has none.
        kinds: "date", "number", "text" or "empty", by the majority of each column's cells.
        lines: the line of each row.
        joined: the columns whose times of day were moved into the dates before them.
    """

    def __init__(self, grid: Grid, blank: str | None) -> None:
        self.separator = grid.separator
        self.joined = list[int]()
        filled = [k for k, row in enumerate(grid.rows) if any(row) and not is_comment(row)]
        sample = [row for k in sample_of(filled) if any(map(is_number, (row := grid.rows[k])[:MAX_COLUMNS]))]
        if not sample:
            sample = [grid.rows[k] for k in filled if any(map(is_number, grid.rows[k][:20]))][:300]
        widths = Counter(map(len, sample[len(sample) // 4 :]))
        self._width = max((width for width, count in widths.items() if 2 * count >= max(widths.values())), default=0)
        if self._width > MAX_COLUMNS:
            raise DataError(f"The file has over {MAX_COLUMNS} columns. Put one observation in each row.")
        self._classify([row for row in sample if _starts_with_digit(row)] or sample)

        first, last = self._extent(grid.rows, filled)
        body = self._with_gaps(grid, [k for k in filled if first <= k <= last], blank)
        self._rows = [grid.rows[k] for k in body]
        self.lines = np.array(grid.lines)[body]
        self._join_clock(grid.rows[:first])
        self._name(grid.rows[:first])
        self._classify(sample_of(self._rows, 2000))
        self._refuse_ragged()

    def _classify(self, rows: Sequence[Row]) -> None:
        self.kinds = [_kind([row[j] for row in rows if j < len(row)]) for j in range(self._width)]

    def _extent(self, rows: Sequence[Row], filled: list[int]) -> tuple[int, int]:
        """The first and last rows of data. A row that may be damaged data counts, so that it is reported."""
        typed = [j for j, kind in enumerate(self.kinds) if kind in ("date", "number")]
        if not typed:
            raise DataError("No column of numbers was found. Check the file, or name its separator with sep= (--sep).")
        middle = [rows[k] for k in filled[max(len(filled) // 2 - _ORDER_ROWS, 0) :][: 2 * _ORDER_ROWS]]
        ordered = (j for j in typed if _mostly_in_order([row[j] for row in middle if j < len(row)]))
        key = self.kinds.index("date") if "date" in self.kinds else next(ordered, typed[0])
        fits = is_date if "date" in self.kinds else is_number

        def is_data(row: Row, below: bool) -> bool:
            cell = row[key] if key < len(row) else ""
            numbers = any(is_reading(row[j]) for j in typed if j != key and j < len(row))
            if self._width > 1 and _NUMBERING.fullmatch(cell):
                return False
            if key != typed[0] and fits is is_number and names_a_total("".join(row[typed[0] :][:1])):
                return False
            if self._width == 1:
                word = bool(re.fullmatch(r"[-+.]?\d\S*" + r"|[^\s:]+" * below, cell))
                return fits(cell) or is_reading(cell) or is_missing(cell) or (word and row is not rows[filled[0]])
            missing = is_missing(cell.rstrip(_FOOTNOTE_MARKS)) and bool(below or cell)
            return fits(cell) or (numbers and (cell[:1] in tuple("#0123456789") or missing))

        def follows_directly(n: int) -> bool:
            return filled[n - 1] == filled[n] - 1

        starts = [n for n, k in enumerate(filled[:10_000]) if is_data(rows[k], False)]
        if not starts:
            raise DataError("No rows of data were found. Check the file, or name its separator with sep= (--sep).")
        start = starts[0]
        # A lone year or date above the header is a title.
        for following in starts[1:]:
            is_lone = self._width > 1 and sum(map(bool, rows[filled[start]])) == 1
            if not is_lone or following == start + 1:
                break
            start = following
        if start > 1 and follows_directly(start) and len(rows[filled[start - 2]]) >= self._width > 1:
            # Between a header and the data, a row of numbers with a damaged time is data too.
            others = list(rows[filled[start - 1]])
            cell = others.pop(key) if key < len(others) else ""
            damaged = is_missing(cell) or bool(re.search(r"[\d#]|^inf", cell) and not _NUMBERING.fullmatch(cell))
            start -= damaged and any(map(is_number, others))
        end = len(filled) - 1
        while end > start and not is_data(rows[filled[end]], below=follows_directly(end)):
            end -= 1
        return filled[start], filled[end]

    def _with_gaps(self, grid: Grid, body: list[int], blank: str | None) -> list[int]:
        """Without a column of times, an empty row may stand for a missing value."""
        if self._width > 1 or blank == "skip" or len(set(np.diff(body))) <= 1:
            return body
        every = [k for k in range(body[0], body[-1] + 1) if not is_comment(grid.rows[k])]
        empty = [k for k in every if not grid.rows[k]]
        if empty and blank is None:
            raise DataError(
                f"Line {grid.lines[empty[0]]} is empty, which in a file of one column may mark a missing value. "
                "Pass blank='missing' or blank='skip' (--blank)."
            )
        return every

    def _join_clock(self, above: Sequence[Row]) -> None:
        """A time of day that follows the date is part of it."""
        for j in range(1, self._width):
            cells = [row[j] for row in self._rows[:20] if j < len(row)]
            if self.kinds[j - 1] == "date" and cells and all(map(is_clock, cells)):
                named = any(len(row) >= self._width for row in above[-1:])
                gap = ("",) if named else ()
                self._rows = [(*row[: j - 1], " ".join(row[j - 1 : j + 1]), *gap, *row[j + 1 :]) for row in self._rows]
                self._width -= not named
                self.kinds[j : j + 1] = ["empty"] if named else []
                self.joined += [j] * named
                return

    def _name(self, above: Sequence[Row]) -> None:
        used = max(j for j, kind in enumerate(self.kinds) if kind != "empty") + 1
        rows = [(row[0].lstrip("#/ "), *row[1:]) if is_comment(row) else row for row in above if any(row)]
        rows = [row[1:] if len(row) > self._width and not row[0] else row for row in rows]
        # R writes no name over its row names.
        if rows and self._width > 2 and len(rows[-1]) == self._width - 1 and self._counts_rows(0):
            rows[-1] = ("", *rows[-1])
        self._headers = [row for row in rows if len(row) >= used and (used == 1 or any(row[1:]))]

        def merit(row: Row) -> tuple[bool, bool, int]:
            timed = any(TIME_NAME.fullmatch(plain(cell)) for cell in row)
            return not any(row[self._width :]), timed, sum(map(bool, row[1 : self._width]))

        candidates = self._headers[::-1] if used == 1 else self._headers
        header = max(candidates, key=merit, default=())
        self._width = max(self._width, len(header) if self.separator != " " else 0)
        self.names = [" ".join(header[j].split()) if j < len(header) else "" for j in range(self._width)]
        self._named_width = len(header) if header else self._width
        short = rows[-1] if rows and not header else ()
        if self.separator == "," and len(short) > 1 and any(TIME_NAME.fullmatch(plain(cell)) for cell in short):
            self._named_width = len(short)

    def _refuse_ragged(self) -> None:
        for row, line in zip(self._rows, self.lines, strict=True):
            extra = [cell for cell in row[self._named_width :] if cell]
            if extra and (self.separator in ", " and extra[0][0].isdigit()):
                raise DataError(
                    f"Line {line} has {len(row)} cells where {self._named_width} are expected. A number may hold the "
                    "separator: put such numbers in quotes, or save the file with semicolons."
                )
            if self.separator == " " and 1 < len(row) < self._width and self.kinds[-1] != "text":
                raise DataError(f"Line {line} has too few cells to tell which is missing. Write NA in its place.")

    def _counts_rows(self, j: int) -> bool:
        cells = self.cells(j)[:1000]
        return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))

    def is_row_number(self, j: int) -> bool:
        """Whether the column only counts the rows, as pandas and R write it."""
        return bool(_COUNTER.fullmatch(plain(self.names[j]))) and any(self.names) and self._counts_rows(j)

    def cells(self, j: int) -> list[str]:
        return [row[j] if j < len(row) else "" for row in self._rows]

    def title(self, j: int) -> str:
        """The column as a `Series` names it."""
        return self.names[j] or f"column {j + 1}"

    def label(self, j: int) -> str:
        """The column as a message names it."""
        return repr(self.names[j]) if self.names[j] else str(j + 1)

    def find(self, wanted: str | int) -> int:
        """The column with this name, or at this position counted from 1."""
        for names in () if isinstance(wanted, int) else (self.names, *self._headers):
            for same in (str, plain):
                matches = [j for j, name in enumerate(names[: self._width]) if same(name) == same(wanted)]
                if len(matches) > 1:
                    raise DataError(f"Several columns are called {wanted!r}. Give the position, counted from 1.")
                if matches:
                    return matches[0]
        if str(wanted).isdecimal() and 1 <= int(wanted) <= self._width:
            return int(wanted) - 1
        labels = ", ".join(map(self.label, range(self._width)))
        raise DataError(f"There is no column {wanted!r}. The columns are: {labels}.")

    def find_all(self, wanted: Sequence[str | int]) -> list[int]:
        """The columns with these names. One that names no column may list several, with commas."""
        try:
            return [self.find(name) for name in wanted]
        except DataError:
            if len(wanted) != 1 or "," not in str(wanted[0]):
                raise
        return [self.find(name) for name in str(wanted[0]).split(",")]

    def replace(self, j: int, cells: Sequence[str]) -> None:
        """Write a column anew."""
        if list(cells) != self.cells(j):
            padded = ((*row, *[""] * (j - len(row))) for row in self._rows)
            self._rows = [(*row[:j], cell, *row[j + 1 :]) for row, cell in zip(padded, cells, strict=True)]

    def keep(self, rows: Sequence[bool]) -> None:
        """Drop the other rows."""
        self._rows = [row for row, kept in zip(self._rows, rows, strict=True) if kept]
        self.lines = self.lines[np.asarray(rows, bool)]


def _mostly_in_order(cells: Sequence[str]) -> bool:
    numbers = [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"-?\d+(?:[.,]\d+)?", cell, re.A)]
    steps = np.diff(numbers)
    return len(steps) > 1 and bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) >= _ORDERED)


def _starts_with_digit(row: Row) -> bool:
    return bool(re.match(r"[-+.−]?\d", row[0])) or is_date(row[0])
