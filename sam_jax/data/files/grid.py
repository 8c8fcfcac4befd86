"""Text → rows of cells, under whichever separator reads best."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sam_jax.data.dates import is_date
from sam_jax.data.numbers import is_missing, is_number, is_reading
from sam_jax.errors import DataError
from sam_jax.numerics.indexing import evenly

_ONE_COLUMN = 0.4
"""Whole lines that score less as numbers are mostly not numbers, so the file has several columns."""


_SEPARATORS = ("\t", ";", "|", ",", " ", "")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}
_WORDS = re.compile(r'"([^"]*)"|([^ \t]+)')

MAX_COLUMNS = 5000
"""A wider table is a series written along a row, or no table, and finding its header would take minutes."""

Row = Sequence[str]


class Grid(NamedTuple):
    """Rows of trimmed cells. An empty line has no cells."""

    rows: list[Row]
    lines: list[int]
    separator: str
    decimal: str | None = None  # The decimal mark, if the file held numbers and not text.
    labels: int | None = None  # For a table that was unfolded, how many columns stand before its time and value.


def text_grid(text: str, sep: str | None, decimal: str | None) -> Grid:
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise DataError("The file is neither text nor a kind that can be read. Save it as CSV or .xlsx.")
    lines = re.split(r"\r*\n|\r|\u2028|\x85(?=\d)", text)
    if sep is None:
        sep = _find_separator(lines, decimal)
    elif len(sep := _NAMED.get(sep, sep)) > 1 or sep in ('"', "\n", "\r"):
        raise DataError(f"The separator must be one character, 'tab', 'space' or 'none', not {sep!r}.")
    numbered = _split(lines, sep)
    return Grid([row for _, row in numbered], [line for line, _ in numbered], sep)


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].startswith(("#", "//")) and not re.fullmatch(r"#[A-Z/0]+[!?]?|#+", row[0], re.I)


def sample_of(items: Sequence[Any], size: int = 300) -> list[Any]:
    """Evenly spread items, in order."""
    return [items[k] for k in np.unique(evenly(len(items), min(size, len(items))))]


def _split(lines: list[str], sep: str) -> list[tuple[int, Row]]:
    """The rows, each with the number of its line."""
    if sep == " ":
        return [(k, tuple(a.strip() or b for a, b in _WORDS.findall(line))) for k, line in enumerate(lines, 1)]
    if not sep:
        return [(k, (line.strip().strip('"').strip(),) if line.strip() else ()) for k, line in enumerate(lines, 1)]

    def parsed(part: list[str], first: int, strict: bool) -> Iterator[tuple[int, Row]]:
        reader = csv.reader((line + "\n" for line in part), delimiter=sep, skipinitialspace=True, strict=strict)
        return ((first + reader.line_num, tuple(map(str.strip, row))) for row in reader)

    try:
        rows = list(parsed(lines, 0, True))
        # A quoted cell may span a few lines. One that swallows rows of numbers is a stray quote.
        if len(rows) == len(lines) or not any(re.search(r"\n\s*\d", cell) for _, row in rows for cell in row):
            return rows
    except csv.Error:
        pass
    try:
        return [row for k, line in enumerate(lines) for row in parsed([line], k, False)]
    except csv.Error as error:
        raise DataError(f"The file is not a table of numbers: {error}. Check that it is the right file.") from None


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator under which the rows read best as numbers and dates."""
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return stated[1]
    written = [line[:20_000] for line in lines if line.strip() and not line.startswith("#")]
    sample = [line for line in sample_of(written) if re.search(r"\d", line)]
    if not sample:
        raise DataError("The file holds no numbers. Check that it is the right file, and not empty.")
    data_lines = sum(map(_starts_like_data, sample))
    frequent = [sep for sep in _SEPARATORS if 2 * sum(sep in line.strip(" ") for line in sample) > data_lines]
    fits = {sep: [row for _, row in _split(sample, sep)] for sep in frequent}
    scores = {sep: _score(rows) for sep, rows in fits.items()}
    best = [sep for sep, score in scores.items() if score >= max(scores.values()) - 0.02]
    if best[0] not in ", " or len(best) == 1 or _width(fits[best[0]]) == 1:
        return best[0]
    return _settle_tie({sep: fits[sep] for sep in best}, written, decimal)


def _starts_like_data(line: str) -> bool:
    return bool(re.match(r'\s*"?[-+.]?\d', line))


def _width(rows: list[Row]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _score(rows: list[Row]) -> float:
    def row_score(row: Row) -> float:
        numbers = sum(map(is_reading, row))
        garbled = sum(bool(re.search(r"\d", c)) and not is_reading(c) and not is_date(c) for c in row)
        return (1.0 if numbers else 0.5 * any(map(is_missing, row))) - garbled / (len(row) + 1)

    return sum(map(row_score, rows)) / len(rows)


def _settle_tie(fits: dict[str, list[Row]], lines: list[str], decimal: str | None) -> str:
    """1,5 is one number or two, and so is 1 234."""
    sep = next(iter(fits))
    if "" not in fits or _score(fits[""]) < _ONE_COLUMN:
        return sep
    rows = [row for row in fits[sep] if is_number(row[0])]
    titles = [row for _, row in _split(lines[:50], sep)]
    header = titles[: next((k for k, row in enumerate(titles) if is_number(row[0])), 0)]
    is_ragged = len(set(map(len, rows))) > 1
    if decimal == sep or is_ragged or (header and len(header[-1]) == 1):
        return ""
    counts = np.diff([float(row[0]) for row in titles if row[0].isascii() and row[0].isdigit()])
    is_counting = len(counts) > 2 and abs(np.sign(counts).sum()) == len(counts)
    if is_counting or (header and sep == ","):
        return sep
    raise DataError(
        f"A row such as {sep.join(rows[0])!r} may be one number or several. For one, pass sep='none' (--sep none). "
        f"For several, pass sep={sep!r} (--sep)."
    )
