"""The bytes of any kind of file → rows of cells: text, packed text, workbooks, Parquet and NumPy's arrays."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sam_jax.data.arrays import cell_text
from sam_jax.data.files.access import MAX_BYTES, refuse_large, stream_within
from sam_jax.data.files.encodings import decode
from sam_jax.data.files.grid import Grid, Row, text_grid
from sam_jax.data.numbers import is_number
from sam_jax.errors import DataError, unknown

_PACKERS: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_MAX_CELLS = MAX_BYTES // 16
"""About as many as the largest text file holds."""


def read_grid(content: bytes | str, encoding: str | None, sep: str | None, decimal: str | None, sheet: Any) -> Grid:
    if isinstance(content, str):
        return text_grid(content, sep, decimal)
    try:
        content, sheet = _unpacked(content, sheet)
        if content.startswith(b"PK\x03\x04"):
            return _workbook(content, sheet)
        if content.startswith(b"\x93NUMPY"):
            return _array(content)
        if content.startswith(b"PAR1\x15"):
            return _parquet(content)
    except DataError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in the libraries that unpack it.
        raise DataError(
            f"The file is neither text nor sound: it is not a readable archive, workbook or array ({error}). "
            "Save it again, or as CSV."
        ) from None
    return text_grid(decode(content, encoding), sep, decimal)


def _unpacked(content: bytes, sheet: Any) -> tuple[bytes, Any]:
    """What a packed file holds. `sheet` may choose among the files of a zip archive, and is then used up."""
    for mark, unpack in _PACKERS.items():
        if re.match(mark, content):
            return stream_within(unpack(io.BytesIO(content))), sheet
    if not content.startswith(b"PK\x03\x04"):
        return content, sheet
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", name)]
        if "[Content_Types].xml" in names:
            return content, sheet
        if sheet in names:
            return stream_within(archive.open(sheet)), None
        tables = [name for name in names if not re.search(r"(?i)(^|/)(metadata|readme|licen[cs]e)", name)] or names
        if len(tables) != 1:
            raise DataError(f"The archive holds {', '.join(map(repr, tables[:20]))}. Choose one with sheet= (--sheet).")
        return stream_within(archive.open(tables[0])), sheet


def grid_of(names: Sequence[str] | None, columns: Sequence[Sequence[Any]]) -> Grid:
    """Typed columns as a file would hold them. Their numbers are written in full, so nothing is lost."""
    rows: list[Row] = [
        *([tuple(names)] if names else ()),
        *zip(*(map(cell_text, column) for column in columns), strict=True),
    ]
    return Grid(rows, list(range(1, len(rows) + 1)), "\t", ".")


def _array(content: bytes) -> Grid:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except ValueError:
        raise DataError("The array is damaged, or holds pickled objects. Save it as numbers, or as CSV.") from None
    if array.ndim not in ((1,) if array.dtype.names else (1, 2)):
        raise DataError(f"The array has the shape {array.shape}. Save it with one observation in each row.")
    refuse_large(array.size, min(_MAX_CELLS, len(content)))
    kind = array.dtype
    columns = [array[name] for name in kind.names] if kind.names else array.reshape(len(array), -1).T
    return grid_of(
        kind.names, [column.astype(str) if column.dtype.kind in "MS" else column.tolist() for column in columns]
    )


def _parquet(content: bytes) -> Grid:
    try:
        import pyarrow.parquet
    except ImportError:
        raise DataError("A Parquet file needs pyarrow. Install it, or save the file as CSV.") from None
    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    facts = file.metadata
    refuse_large(facts.num_rows * facts.num_columns, _MAX_CELLS)
    refuse_large(sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups)))
    table = file.read()
    # pandas saves left-over row numbers under this name, and dates that have none.
    kept = [
        k
        for k, field in enumerate(table.schema)
        if not (field.name.startswith("__index_level") and "int" in str(field.type))
    ]
    return grid_of([table.column_names[k] for k in kept], [table.column(k).to_pylist() for k in kept])


def _workbook(content: bytes, sheet: Any) -> Grid:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        refuse_large(sum(member.file_size for member in archive.infolist()))
    book, as_typed = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=stored, keep_links=False)
        for stored in (True, False)
    )
    names = [page.title for page in book.worksheets]
    if sheet is not None and sheet not in names:
        raise DataError(unknown("sheet", sheet, names))
    grids = {name: _sheet(book[name], as_typed[name]) for name in (names if sheet is None else [sheet])}
    if sheet is None:
        filled = [
            name for name, rows in grids.items() if sum(any(map(is_number, row)) for row in filter(any, rows)) > 1
        ]
        if len(filled) != 1:
            raise DataError(
                f"The workbook has numbers in {len(filled)} of its sheets: {', '.join(map(repr, filled or grids))}. "
                "Choose one with sheet= (--sheet)."
            )
        sheet = filled[0]
    return Grid(grids[sheet], list(range(1, len(grids[sheet]) + 1)), "\t")


def _sheet(page: Any, as_typed: Any) -> list[Row]:
    """Only the cells that the file holds are visited, whatever size the sheet claims.

    An error such as #DIV/0! stays as text, and so does a formula with no stored value, so neither passes for a gap.
    """
    page.reset_dimensions()
    as_typed.reset_dimensions()
    rows = []
    width = 1
    for stored, typed in zip(page.iter_rows(), as_typed.iter_rows(values_only=True), strict=True):
        cells = (
            formula if cell.value is None and cell.data_type == "n" else cell.value
            for cell, formula in zip(stored, typed, strict=True)
        )
        rows.append(row := [*map(cell_text, cells)])
        while row and not row[-1]:
            row.pop()
        width = max(width, len(row))
        refuse_large(len(rows) * width, _MAX_CELLS)
    return [(*row, *[""] * (width - len(row))) for row in rows]
