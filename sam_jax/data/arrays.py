"""Anything like an array → floats, dates or durations. No library is imported to tell whose it is."""

import contextlib
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.dates import duration_text, in_microseconds, without_zone
from sam_jax.data.times import Column, TimeOptions, read_times
from sam_jax.errors import DataError


def library(data: Any) -> str:
    """The library of tables that `data` comes from, also as a user's subclass. It is empty if there is none."""
    homes = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    return next((name for name in ("pandas", "polars", "xarray") if name in homes), "")


def to_numbers(data: Any, what: str = "values") -> Host:
    """A float64 copy of `data`, with NaN for whatever its library calls missing."""
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
        if array.dtype.kind == "O" and library(data) == "pandas":
            array = data.to_numpy(na_value=np.nan)
        if array.dtype.kind not in "Mmc":
            return np.array(array, dtype=float)
        problem = f"they have type {array.dtype}"
    except (TypeError, ValueError) as error:
        problem = str(error)
    raise DataError(f"The {what} must be real numbers, with NaN where one is missing: {problem}.")


def to_times(times: Any) -> Host:
    """`times` as floats, NumPy dates or NumPy durations. Numbers are taken as they stand."""
    return read_times(
        Column(entries := time_entries(times)), TimeOptions(date_format=None if entries.dtype == object else "number")
    )[0]


def time_entries(times: Any) -> Host:
    """`times` as floats, NumPy dates, NumPy durations or text, for `read_times`."""
    if library(times) == "polars":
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
    if index.dtype == object or isinstance(index, pd.CategoricalIndex):
        index = pd.Index(list(index))
    if isinstance(index, pd.PeriodIndex):
        index = pd.DatetimeIndex(index.asfreq("us", "start").asi8.astype("datetime64[us]"))
    elif index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(in_microseconds(index))
    if isinstance(index, pd.DatetimeIndex):
        return without_zone(index)
    if index.inferred_type in ("string", "time"):
        texts = np.array([str(cell) for cell in index], object)
        with contextlib.suppress(ValueError):
            return texts.astype(float)
        return texts
    return index.to_numpy() if isinstance(index, pd.TimedeltaIndex) else to_numbers(index, "times")


def cell_text(cell: Any) -> str:
    """A typed cell as a file would hold it. It is empty if its library calls it missing."""
    if isinstance(cell, datetime.timedelta):
        return duration_text(cell)
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return "" if cell is None or str(cell) in ("nan", "NaT", "<NA>") else str(cell).strip()


def listed(given: Any) -> list[Any]:
    """The columns or marks that an argument names. Those of a dict are its values."""
    if isinstance(given, Mapping):
        return list(given.values())
    return [] if given is None else list(given) if isinstance(given, list | tuple | set) else [given]
