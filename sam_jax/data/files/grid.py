"""The bytes of a text file or a workbook → rows of cells."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sam_jax.data.dates import is_date
from sam_jax.data.files.access import MAX_BYTES
from sam_jax.data.numbers import is_missing, is_number
from sam_jax.errors import DataError, unknown

_ONE_COLUMN = 0.4
"""Whole lines that score less as numbers are mostly not numbers, so the file has several columns."""


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", ",", " ", "")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "none": ""}
_WORDS = re.compile(r'"([^"]*)"|([^ \t]+)')

Row = Sequence[str]


class Grid(NamedTuple):
    """Rows of trimmed cells. An empty line has no cells."""

    rows: list[Row]
    lines: list[int]
    separator: str


def read_grid(content: bytes | str, encoding: str | None, sep: str | None, decimal: str | None, sheet: Any) -> Grid:
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        return _workbook(content, sheet)
    text = content if isinstance(content, str) else _decode(content, encoding)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise DataError("The file is neither text nor an .xlsx workbook. Unpack it, or save it as CSV or .xlsx.")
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
    return [items[k] for k in np.unique(np.linspace(0, len(items) - 1, min(size, len(items))).astype(int))]


def _decode(content: bytes, encoding: str | None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None) or _detect(content)
    try:
        return content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"The file is not text in the encoding {encoding} ({error}). Name it with encoding= (--encoding)."
        ) from None


def _detect(content: bytes) -> str:
    head = content[:4096]
    for zeros, others, name in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4 and others.count(0) < len(head) / 20:
            return name
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # Only names depend on the code page. A few stray letters say too little to overrule the commonest.
        if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
            return "cp1252"
        from charset_normalizer import from_bytes

        best = from_bytes(content).best()
        return best.encoding if best else "latin-1"
    return "utf-8"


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
    fits = {
        sep: [row for _, row in _split(sample, sep)]
        for sep in _SEPARATORS
        if not sep or 2 * sum(sep in line.strip(" ") for line in sample) > sum(map(_starts_like_data, sample))
    }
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
        numbers = sum(map(is_number, row))
        garbled = sum(bool(re.search(r"\d", c)) and not is_number(c) and not is_date(c) for c in row)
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
    if decimal == sep or len({len(row) for row in rows}) > 1 or (header and len(header[-1]) == 1):
        return ""
    counts = np.diff([float(row[0]) for row in titles if row[0].isascii() and row[0].isdigit()])
    if (header and sep == ",") or (len(counts) > 2 and (np.all(counts > 0) or np.all(counts < 0))):
        return sep
    raise DataError(
        f"A row such as {sep.join(rows[0])!r} may be one number or several. For one, pass sep='none' (--sep none). "
        f"For several, pass sep={sep!r} (--sep)."
    )


def _workbook(content: bytes, sheet: Any) -> Grid:
    import pandas as pd

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        sheets = {} if size > MAX_BYTES else pd.read_excel(
            io.BytesIO(content), sheet_name=None, header=None, dtype=object, engine="openpyxl", na_filter=False
        )  # fmt: skip
    except Exception as error:  # A damaged workbook can fail anywhere in the libraries that unpack it.
        raise DataError(f"The file is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
    if size > MAX_BYTES:
        raise DataError(f"Unpacked, the workbook is over the size limit of {MAX_BYTES >> 20} MiB. Save it as CSV.")
    grids: dict[str, list[Row]] = {
        name: [tuple("" if pd.isna(cell) else str(cell).strip() for cell in row) for row in table.to_numpy()]
        for name, table in sheets.items()
    }
    if sheet is None:
        filled = [name for name, rows in grids.items() if sum(any(map(is_number, row)) for row in rows) > 1]
        if len(filled) != 1:
            raise DataError(
                f"The workbook has numbers in {len(filled)} of its sheets: {', '.join(map(repr, filled or grids))}. "
                "Choose one with sheet= (--sheet)."
            )
        sheet = filled[0]
    elif sheet not in grids:
        raise DataError(unknown("sheet", sheet, grids))
    return Grid(grids[sheet], list(range(1, len(grids[sheet]) + 1)), "\t")
