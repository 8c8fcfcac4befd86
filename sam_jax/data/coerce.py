"""Arrays, lists and the objects of pandas, polars and xarray → `Series`."""

import contextlib
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.data.arrays import cell_text, library, listed, time_entries, to_numbers
from sam_jax.data.files.columns import choose_time
from sam_jax.data.files.containers import grid_of
from sam_jax.data.files.grid import Grid
from sam_jax.data.files.layouts import unfolded
from sam_jax.data.files.reader import Choices, series_of
from sam_jax.data.files.table import FileTable
from sam_jax.data.inputs import is_table
from sam_jax.data.missing import Marks
from sam_jax.data.numbers import is_reading, parse_numbers, without_signs
from sam_jax.data.panels import group_labels, group_names, is_total, stacked
from sam_jax.data.series import Series
from sam_jax.data.times import YEARS, Column, TimeOptions, calendar_columns, joined, read_times
from sam_jax.errors import DataError, DataWarning, unknown, warn
from sam_jax.numerics.tolerances import SEARCHED_ROWS

_ROW_NUMBERS = (None, "index", "row", "Unnamed: 0")
"""An index of whole numbers with such a name may be left over from a larger table."""

_IGNORED = object()
"""In place of a step: the caller has the times, so an index is not read."""

_YEARS = (1000, 3000)  # With no step given, such an index is taken for years if it lies in this range.


def as_series(
    data: Any,
    *,
    value: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    group: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    backwards: bool | None = None,
    missing: Any = None,
    wide: bool = False,
    inputs: str | Sequence[str] | Mapping[str, str] | None = None,
) -> Series:
    """Name the columns of a pandas or polars table, or say how to read the times of any series.

    Args:
        data: a table, or anything that `fit` takes as one series.
        value: the column of values, or one column for each coordinate.
        time: the column of times, or those of the year and its parts. By default, the table's index.
        group: the columns that tell the series of a panel apart.
        inputs: columns that hold inputs, and so not the values. The series keeps all other columns in any case. A
            dict gives them other names, as in `{"temp": "air.temp"}`.
        time_unit: the unit of the steps. This and the other options are those of `read_series`.

    Returns:
        A `Series`, which `fit` takes.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"pond": list("aabb"), "day": [0, 2, 0, 3], "n": [5, 7, 4, 9]})
    >>> sam.as_series(table, value="n", time="day", group="pond")
    <Series: 'n' against 'day', 4 rows, 0 missing, 2 series, 0 to 3, time unit: as in the times given>
    """
    options = TimeOptions(time_unit, date_format, timezone, backwards)
    marks = Marks.of(missing)
    if is_table(data):
        series, doubts = _from_table(data, _ColumnNames(value, time, group, wide, inputs), options, marks)
    elif value is not None or time is not None or group is not None or wide or inputs is not None:
        raise DataError(
            "value=, time=, group=, inputs= and wide= name the columns of a table, but this is not a table."
        )
    elif isinstance(data, Series):
        series = dataclasses.replace(data, values=marks.removed(data.values))
        doubts = []
        if data.times is not None and any(options[1:]):
            times, doubts = read_times(Column(data.times, data.time_name, data.groups), options)
            series = dataclasses.replace(series, times=times, timezone=timezone or series.timezone)
    else:
        series, doubts = _from_array(data, options, marks)
    for doubt in doubts:
        warn(doubt, DataWarning)
    return series._in_unit(time_unit)


class _ColumnNames(NamedTuple):
    value: Any = None
    time: Any = None
    group: Any = None
    wide: bool = False
    inputs: Any = None


def is_panel(data: Any, dim: int | None) -> bool:
    """Whether `data` is a list of series and not a list of observations."""
    if not isinstance(data, list | tuple) or not data:
        return False
    first = data[0]
    if isinstance(first, Series) or is_table(first):
        return True
    depth = np.ndim(first[0]) + 1 if isinstance(first, list | tuple) and first else np.ndim(first)
    is_too_long_for_a_value = dim == 1 and depth == 1 and len(first) > 1
    return depth >= (2 if dim else 1) or is_too_long_for_a_value


def one_series(
    data: Any, times: Any, dt: Any, dim: int | None, inputs: Sequence[str] = (), observed: Sequence[str] = ()
) -> tuple[Series, list[str]]:
    """`data` as a Series with any `times`, and what is doubtful about it."""
    step = dt if times is None else _IGNORED
    options = TimeOptions()
    marks = Marks.of(None)
    if isinstance(data, Series):
        series = data
        doubts = list[str]()
    elif is_table(data):
        series, doubts = _from_table(data, _roles(data, step is None, dim, inputs, observed), options, marks, step)
    else:
        series, doubts = _from_array(data, options, marks, step)
    if times is None:
        return series, doubts
    groups = series.groups if len(entries := time_entries(times)) == len(series) else None
    moments, doubts = read_times(Column(entries, _name(times), groups), options)
    return dataclasses.replace(series, times=moments, timezone=_zone(times)), doubts


def _roles(
    table: Any, needs_times: bool, dim: int | None, inputs: Sequence[str], observed: Sequence[str]
) -> _ColumnNames:
    """Which column is which in a table that is passed to a fit as it stands."""
    values = [name for name in observed if name in table.columns]
    others = [name for name in table.columns if name in inputs and name not in values]
    rest = [name for name in table.columns if name not in (*values, *others)]
    clocks = _time_columns(table, rest, bool(values)) if needs_times and len(rest) > (not values) else []
    if not values and len(rest) - len(clocks) != (dim or 1):
        clocks = []
    if values and len(clocks) == 1 and len(set(table[clocks[0]].to_list())) < len(table):
        raise DataError(
            f"The times in {clocks[0]!r} repeat, so the table may be a panel. Say which column is which with "
            "sam.as_series(table, value=system.observed, time=...), and add group=... if it is one."
        )
    values = values or [name for name in rest if name not in clocks]
    return _ColumnNames(None if dim is None else values, clocks or None, inputs=others)


def _time_columns(table: Any, candidates: list[Any], values_known: bool) -> list[Any]:
    """Those that `read_series` would take. An index of times yields only to a column that is plainly called so."""
    if _is_indexed(table):
        return [name for name in candidates if str(name).casefold() in ("time", "t", "date")][:1]
    names = list(table.columns)
    first_rows = FileTable(
        grid_of([*map(str, names)], [table[name].head(SEARCHED_ROWS).to_list() for name in names]), None
    )
    taken = [j for j, name in enumerate(names) if name not in candidates]
    return [names[j] for j in choose_time(first_rows, taken, values_known, ".")]


def _from_array(data: Any, options: TimeOptions, marks: Marks, dt: Any = None) -> tuple[Series, list[str]]:
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise DataError(f"The values are the text {data!r}. Read a file with sam.read_series(path).")
    index = None
    if library(data) == "pandas" and hasattr(data, "index"):
        index = data.index
    elif library(data) == "xarray" and data.ndim and data.dims[0] in data.indexes:
        index = data.indexes[data.dims[0]]
    times, doubts = _index_times(index, dt, options, None)
    time_name = None if times is None else _name(index)
    zone = _zone(index) or options.timezone
    values, signs = _values(data, marks)
    return Series(values, times, name=_name(data), time_name=time_name, timezone=zone, signs=_if_any(signs)), doubts


def _zone(times: Any) -> Any:
    """That of a pandas or polars column of dates."""
    kind = getattr(times, "dtype", None)
    return getattr(kind, "tz", None) or getattr(kind, "time_zone", None)


def _name(data: Any) -> str | None:
    name = getattr(data, "name", None)
    return None if name is None or name == "" else str(name)


def _values(data: Any, marks: Marks) -> tuple[Host, Host]:
    """The numbers, and the signs of those that are limits."""
    texts = isinstance(data, list | tuple) and any(isinstance(cell, str) and is_reading(cell) for cell in data)
    array = np.asarray(data, object if texts else None) if texts or hasattr(data, "dtype") else None
    if array is not None and array.dtype.kind in "OU" and array.ndim == 1:
        cells = marks.blanked(array.tolist())
        if any(isinstance(cell, str) for cell in cells):
            bare, signs = without_signs([*map(cell_text, cells)])
            return marks.removed(_from_cells(bare, _name(data))), signs
    values = marks.removed(to_numbers(data))
    return values, np.broadcast_to("", values.shape)


def _if_any(signs: Host) -> Host | None:
    return signs if (signs != "").any() else None


def _from_cells(texts: Sequence[str], name: str | None) -> Host:
    """Text that pandas left unread, as a file's would be."""
    with contextlib.suppress(ValueError):
        return np.array([float(text or "nan") for text in texts])
    return parse_numbers(texts, np.arange(len(texts)), repr(name or "values"), None, ".", "Row")


def _read(times: Any, options: TimeOptions, groups: Host | None) -> tuple[Host, list[str]]:
    return read_times(
        Column(time_entries(times), _name(times), groups), options._replace(timezone=None) if _zone(times) else options
    )


def _index_times(index: Any, dt: Any, options: TimeOptions, groups: Host | None) -> tuple[Host | None, list[str]]:
    """The times that a pandas index holds. Row numbers are not times."""
    if index is None or not len(index) or dt is _IGNORED:
        return None, []
    if index.nlevels > 1:
        raise DataError(
            "The index has several levels. Name them with sam.as_series(table, value=..., time=..., group=...), "
            "after reset_index()."
        )
    try:
        times, doubts = _read(index, options, groups)
    except DataError:
        if dt is not None and index.inferred_type == "string":
            return None, []  # Labels, not times.
        raise
    if index.name not in _ROW_NUMBERS or index.dtype.kind not in "iu" or times.dtype.kind == "M" or any(options[1:]):
        return times, doubts
    return _row_numbers(times, type(index).__name__ == "RangeIndex" and abs(index.step) == 1, dt)


def _row_numbers(index: Host, counted: bool, dt: Any) -> tuple[Host | None, list[str]]:
    """What to make of an index of whole numbers that has no name."""
    possible, likely = (low <= index.min() and index.max() <= high for low, high in (_YEARS, YEARS))
    rising = bool((np.diff(index) > 0).all())
    span = f"The index, {index[0]:.0f} to {index[-1]:.0f}, has no name"
    if likely and rising:
        return index, []
    if dt is None:
        doubt = (
            f"{span}, and was taken as the times. If it holds row numbers that are left over from a larger table, pass "
            "dt or times. If it does hold times, give it a name."
        )
        return (None, []) if counted and not possible else (index, [doubt])
    if not likely:
        return None, []
    if np.ndim(dt) == 0 and (np.diff(np.sort(index)) == dt).all():
        return index, [
            f"{span}, and was taken for years, so the rows were put oldest first. If it holds row numbers, pass "
            "the values alone."
        ]
    return None, [
        f"{span} and could be years, but the rows were kept in their order. If it holds years, call sort_index() first."
    ]


def _from_table(
    table: Any, names: _ColumnNames, options: TimeOptions, marks: Marks, dt: Any = None
) -> tuple[Series, list[str]]:
    keys, clocks, values, others = (listed(given) for given in (names.group, names.time, names.value, names.inputs))
    if set(getattr(getattr(table, "index", None), "names", ())) - {*table.columns, None} & {*keys, *clocks}:
        table = table.reset_index()
    columns = list(table.columns)
    for name in [*values, *keys, *clocks, *others]:
        if name not in columns:
            raise DataError(unknown("column", name, map(str, columns)))
    rest = [column for column in columns if column not in [*values, *keys, *clocks, *others]]
    if not clocks and dt is None and not _has_time_index(table):
        clocks = [rest[j] for j in calendar_columns(dict(enumerate(map(str, rest))))]
        rest = [column for column in rest if column not in clocks]
    if not values and len(rest) != 1 and not names.wide:
        if names.time is None and (grid := unfolded(_grid(table))):
            return series_of(grid, Choices(group=names.group, missing=marks, decimal="."), options)
        raise DataError(
            f"The table has the columns {', '.join(map(repr, columns))}. Pass one of them, or say which is which with "
            "sam.as_series(table, value=..., time=..., group=...). If each column is a series, add wide=True."
        )
    labels = [group_labels([*map(cell_text, table[key].to_list())], repr(key)) for key in keys]
    if labels and (totals := is_total(labels)).any():
        table = table[~totals] if library(table) == "pandas" else table.filter(~totals)
        labels = [list(itertools.compress(column, ~totals)) for column in labels]
    groups, doubts = group_names(labels)
    values = values or rest
    if len(clocks) > 1:
        parts = [Column(time_entries(table[name]), str(name), groups) for name in clocks]
        times: Host | None
        times, more = read_times(joined(parts, options.date_format), options)
    elif clocks:
        times, more = _read(table[clocks[0]], options, groups)
    else:
        times, more = _index_times(getattr(table, "index", None), dt, options, groups)
    read = [_values(table[name], marks) for name in values]
    several = names.wide or isinstance(names.value, list | tuple)
    numbers, signs = (np.stack(part, axis=-1) if several else part[0] for part in zip(*read, strict=True))
    time_name = ", ".join(map(str, clocks)) or (None if times is None else _name(table.index))
    kept = {str(name): np.array(table[name].to_numpy()) for name in columns if name not in [*values, *keys]}
    kept = {name: column for name, column in kept.items() if column.ndim == 1}
    kept |= {str(key): np.array(column, object) for key, column in zip(keys, labels, strict=True)}
    if isinstance(names.inputs, Mapping):
        kept |= {name: np.array(table[column].to_numpy()) for name, column in names.inputs.items()}
    name = ", ".join(map(str, values))
    zone = _zone(table[clocks[0]] if clocks else getattr(table, "index", None)) or options.timezone
    series = Series(
        numbers, times, groups, name=name, time_name=time_name, inputs=kept, timezone=zone, signs=_if_any(signs)
    )
    return stacked(series, [*map(str, values)]) if names.wide else series, doubts + more


def _has_time_index(table: Any) -> bool:
    return hasattr(table, "index") and (table.index.name is not None or table.index.dtype.kind not in "iu")


def _is_indexed(table: Any) -> bool:
    """Whether its index holds more than row numbers."""
    return library(table) == "pandas" and (_has_time_index(table) or table.index.min() >= _YEARS[0])


def _grid(table: Any) -> Grid:
    """The table as a file would hold it."""
    if _is_indexed(table):
        table = table.reset_index()
    return grid_of([*map(str, table.columns)], [table[name].to_list() for name in table.columns])
