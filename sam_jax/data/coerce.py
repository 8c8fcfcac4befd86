"""Arrays, lists and the objects of pandas, polars and xarray → `Series`.

None of those libraries is imported for the test: objects are known by the module of their type.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.series import Series
from sam_jax.errors import DataError, unknown

_YEARS = (1000, 3000)
"""An unnamed index of whole numbers in this range is taken for years."""


def as_series(
    data: Any,
    *,
    value: str | Sequence[str] | None = None,
    time: str | None = None,
    group: str | Sequence[str] | None = None,
    time_unit: str | None = None,
) -> Series:
    """Name the columns of a pandas or polars table, or set the unit of time of any series.

    Args:
        data: a table, or anything that `fit` takes as one series.
        value: the column of values, or one column for each coordinate.
        time: the column of times. By default, the table's index.
        group: the columns that tell the series of a panel apart.
        time_unit: the unit for dates and durations, from "seconds" to "years" (the default).

    >>> import pandas as pd
    >>> table = pd.DataFrame({"pond": list("aabb"), "day": [0, 2, 0, 3], "n": [5, 7, 4, 9]})
    >>> sam.as_series(table, value="n", time="day", group="pond")
    <Series: 'n' against 'day', 4 rows, 0 missing, 2 series, 0 to 3, time unit: as in the times given>
    """
    if _is_table(data):
        series = _from_table(data, value, time, group)
    elif value is not None or time is not None or group is not None:
        raise DataError("value=, time= and group= name the columns of a table, but this is not a table.")
    else:
        series = one_series(data, stepped=False, dim=None)
    return series if time_unit is None else dataclasses.replace(series, time_unit=time_unit)


def is_panel(data: Any, dim: int | None) -> bool:
    """Whether `data` is a list of series and not a list of observations."""
    if not isinstance(data, list | tuple) or not data:
        return False
    first = data[0]
    if isinstance(first, Series) or _is_table(first):
        return True
    depth = np.ndim(first[0]) + 1 if isinstance(first, list | tuple) and first else np.ndim(first)
    return depth >= (1 if dim is None else 2) or (dim == 1 and depth == 1 and len(first) > 1)


def one_series(data: Any, *, stepped: bool, dim: int | None) -> Series:
    """`data` as a Series. `stepped` says that the caller gives the step or the times."""
    if isinstance(data, Series):
        return data
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise DataError(f"The values are the text {data!r}. Read a file with sam.read_series(path).")
    if _is_table(data):
        return _from_table(data, None if dim is None else list(data.columns), None, None, stepped)
    name = getattr(data, "name", None)
    index = None
    if _library(data) == "pandas" and hasattr(data, "index"):
        index = data.index
    elif _library(data) == "xarray" and data.ndim and data.dims[0] in data.indexes:
        index = data.indexes[data.dims[0]]
    return Series(to_numbers(data), _index_times(index, stepped), name=str(name) if name else None)


def to_numbers(data: Any, what: str = "values") -> Host:
    """A float64 copy of `data`, with NaN for whatever its library calls missing."""
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
        if array.dtype.kind == "O" and _library(data) == "pandas":
            array = data.to_numpy(na_value=np.nan)
        if array.dtype.kind not in "Mmc":
            return np.array(array, dtype=float)
        problem = f"they have type {array.dtype}"
    except (TypeError, ValueError) as error:
        problem = str(error)
    raise DataError(f"The {what} must be real numbers, with NaN where one is missing: {problem}.")


def to_times(times: Any) -> Host:
    """`times` as floats, NumPy dates or NumPy durations."""
    if _library(times) == "polars":
        times = times.to_numpy()
    array = np.asarray(times)
    if array.ndim != 1:
        raise DataError(f"The times must be one-dimensional, but they have shape {array.shape}.")
    if array.dtype.kind in "iu" and np.abs(array).max(initial=0) > 2**53:
        return array.astype(np.int64)
    if array.dtype.kind in "iuf":
        return array.astype(float)
    return array.copy() if array.dtype.kind in "Mm" else _object_times(times)


def _object_times(times: Any) -> Host:
    import pandas as pd

    index = pd.Index(times)
    if index.dtype == object:
        index = pd.Index(list(index))
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime"):
        index = pd.to_datetime(index, utc=True)
    if isinstance(index, pd.DatetimeIndex):
        from sam_jax.data.dates import without_zone

        return without_zone(index)
    if index.inferred_type == "string":
        from sam_jax.data.dates import parse_times

        return parse_times(index.to_numpy(), place="row")
    return index.to_numpy() if isinstance(index, pd.TimedeltaIndex) else to_numbers(index, "times")


def _index_times(index: Any, stepped: bool) -> Host | None:
    """The times that a pandas index holds. Row numbers are not times."""
    if index is None or not len(index):
        return None
    if index.nlevels > 1:
        raise DataError(
            "The index has several levels. Call reset_index(), then "
            "sam.as_series(table, value=..., time=..., group=...)."
        )
    if index.name is None and index.dtype.kind in "iu":
        years = _YEARS[0] <= index.min() and index.max() <= _YEARS[1]
        counted = type(index).__name__ == "RangeIndex" and abs(index.step) == 1
        if not years and (stepped or counted):
            return None
    try:
        return to_times(index)
    except DataError:
        if stepped and index.inferred_type == "string":
            return None  # Labels, not times.
        raise


def _from_table(table: Any, value: Any, time: Any, group: Any, stepped: bool = False) -> Series:
    columns = list(table.columns)
    keys = [] if group is None else list(group) if isinstance(group, list | tuple) else [group]
    if value is None:
        rest = [column for column in columns if column != time and column not in keys]
        if len(rest) != 1:
            raise DataError(
                f"The table has the columns {', '.join(map(repr, columns))}. Pass one of them, or say which "
                "is which with sam.as_series(table, value=..., time=..., group=...)."
            )
        value = rest[0]
    several = isinstance(value, list | tuple)
    names = list(value) if several else [value]
    for name in [*names, *keys, *([] if time is None else [time])]:
        if name not in columns:
            raise DataError(unknown("column", name, map(str, columns)))
    values = np.stack([to_numbers(table[name]) for name in names], axis=-1)
    times = _index_times(getattr(table, "index", None), stepped) if time is None else to_times(table[time])
    labels = zip(*(table[key].to_list() for key in keys), strict=True)
    return Series(
        values if several else values[:, 0],
        times,
        np.array([", ".join(map(str, label)) for label in labels]) if keys else None,
        name=", ".join(map(str, names)),
        time_name=None if time is None else str(time),
    )


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def _is_table(data: Any) -> bool:
    return _library(data) in ("pandas", "polars") and hasattr(data, "columns")
