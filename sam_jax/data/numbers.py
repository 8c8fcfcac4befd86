"""Cells of text → numbers, under whichever decimal mark the whole column uses.

Each cell loses any currency, and is then matched under both marks. A mark serves if every cell matches under it. Where
both serve, as for 1,234, the rest of the file decides or the column is refused.
"""

import re
from collections.abc import Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.errors import DataError

LONGEST_CELL = 99
"""No number or date is written longer. The limit keeps the patterns quick on any cell."""

_DECIDING = 25  # So many cells tell a column of numbers from one of dates.

MISSING = frozenset(["", ".", "-", "–", "—", "na", "n/a", "#n/a", "nd", "nan", "null"])

_SIGNS = {"<=": "<=", ">=": ">=", "=<": "<=", "=>": ">=", "<": "<", ">": ">", "＜": "<", "＞": ">"}
_SIGNS |= dict.fromkeys("≤≦⩽", "<=") | dict.fromkeys("≥≧⩾", ">=")
_SIGN = re.compile(rf"^({'|'.join(_SIGNS)})\s*")  # The longer signs come first, so that <= is not read as <.

_SPACERS = " '’\u00a0\u202f\u2009"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    """A number with this decimal mark. The other mark or a space may group its digits, in threes or as in India."""
    groups = rf"[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+|[1-9]\d?(?:{re.escape(other)}\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"[-+−]?(?:(?:\d+|{groups})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?[{_SPACERS}]?%?", re.A)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20, 0x66B: 0x2E}
_ASCII |= {zero + k: 0x30 + k for zero in (0x660, 0x6F0, 0x966) for k in range(10)}
_CURRENCY = re.compile(r"^([-+−(]?)\s*((?:[A-Z]{1,2})?\$|[€£¥₹₩₽₺₪￥])\s*|\s*([$€£¥₹₩₽₺₪円元])(?=\)?$)")


def in_ascii(cell: str) -> str:
    """Full-width, Arabic and Devanagari digits and marks as plain ones."""
    return cell.translate(_ASCII)


def _bare(cell: str) -> str:
    """A number without its currency, and with a minus for an accountant's brackets."""
    if cell.isascii() and "$" not in cell and "(" not in cell:
        return cell
    cell = _CURRENCY.sub(lambda match: match[1] or "", in_ascii(cell)[: 2 * LONGEST_CELL], 1)
    return f"-{cell[1:-1].strip()}" if cell[:1] + cell[-1:] == "()" else cell


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return len(cell) <= LONGEST_CELL and any(pattern.fullmatch(_bare(cell)) for pattern in _NUMBER.values())


def is_reading(cell: str) -> bool:
    """Whether the cell is a number, or a limit such as <0.5."""
    return is_number(_SIGN.sub("", cell))


def without_signs(cells: Sequence[str]) -> tuple[Sequence[str], Host]:
    """The cells with each limit as a plain number, and the sign that each had: "<", "<=", ">", ">=" or ""."""
    signs = np.full(len(cells), "", "U2")
    bare = list(cells)
    for k, cell in enumerate(cells):
        if (match := _SIGN.match(cell)) and is_number(cell[match.end() :]):
            signs[k] = _SIGNS[match[1]]
            bare[k] = cell[match.end() :]
    return bare, signs


def mostly_numbers(cells: Sequence[str] | Host) -> bool:
    """Whether the first cells are, so that one error such as #DIV/0! does not decide how the rest are read."""
    return 2 * sum(map(is_number, first := cells[:_DECIDING])) > len(first) or is_number(cells[0])


def settled_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark, if some of these cells can be read under one mark only and none under the other only."""
    only = {
        mark
        for cell in map(_bare, cells)
        for mark, other in (".,", ",.")
        if _NUMBER[mark].fullmatch(cell) and not _NUMBER[other].fullmatch(cell)
    }
    return only.pop() if len(only) == 1 else None


def parse_numbers(
    cells: Sequence[str], lines: Host, column: str, decimal: str | None, usual: str | None, place: str = "Line"
) -> Host:
    """A column of numbers, with NaN where one is missing.

    `usual` is the mark that the rest of the file suggests. It decides only between readings that
    are both valid, as for 1.234.
    """
    present = np.array([not is_missing(cell) for cell in cells], bool)
    texts = [cell for cell, keep in zip(cells, present, strict=True) if keep]
    lines = lines[present]
    written = texts
    texts = list(map(_bare, texts))
    marked = (_CURRENCY.search(in_ascii(cell)) for cell, text in zip(written, texts, strict=True) if cell is not text)
    if len(currencies := {match[2] or match[3] for match in marked if match}) > 1:
        raise DataError(f"Column {column} mixes {' and '.join(sorted(currencies))}. Convert it to one currency.")
    in_percent = [text.endswith("%") for text in texts]
    if any(in_percent):
        for k in (k for k, text in enumerate(texts) if not in_percent[k] and is_number(text) and text.strip("0.,")):
            raise DataError(
                f"{place} {lines[k]}: {written[k]!r} in column {column} has no % sign, but "
                f"{written[in_percent.index(True)]!r} has one. Write all its values in one unit."
            )
    failures = {
        mark: next(
            (k for k, text in enumerate(texts) if len(text) > LONGEST_CELL or not _NUMBER[mark].fullmatch(text)), None
        )
        for mark in decimal or ".,"
    }
    marks = [mark for mark, failure in failures.items() if failure is None]
    if not marks:
        k = max(failure or 0 for failure in failures.values())
        remedy = "Mend it. If it marks a missing value, name it with missing= (--missing)."
        if _SIGN.match(texts[k]):
            remedy = "A censored value needs its limit as a number, as in <0.5, and only the values can be censored."
        if is_number(texts[k]):
            remedy = "Use one decimal mark in the whole column, and name it with decimal= (--decimal)."
        raise DataError(f"{place} {lines[k]}: {written[k][:60]!r} in column {column} is not a number. {remedy}")
    mark = marks[0] if len(marks) == 1 else _choose_mark(texts, lines, usual, place)
    table = str.maketrans({**dict.fromkeys(_SPACERS + "%.,"), mark: ".", "−": "-"})
    values = np.full(len(cells), np.nan)
    values[present] = [float(text.translate(table)) for text in texts]
    return values


def _choose_mark(texts: Sequence[str], lines: Host, usual: str | None, place: str) -> str:
    marked = next((k for k, text in enumerate(texts) if "." in text or "," in text), None)
    if marked is None:
        return "."
    # 987 beside 1,023 looks like thousands. The column and the rest of the file must agree.
    hundreds = any(len(text) == 3 and text.isdigit() for text in texts)
    thousands = hundreds and any(re.match(r"\d[.,]", text) for text in texts)
    if usual is None or (usual in texts[marked]) == thousands:
        raise DataError(
            f"{place} {lines[marked]}: {texts[marked]!r} may hold a decimal mark or a thousands separator, and no "
            "other value settles it. Name the decimal mark with decimal= (--decimal): '.' or ','."
        )
    return usual
