"""The observed columns of a system, found by their names."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from sam_jax.data.coerce import as_series
from sam_jax.data.inputs import is_table, numbers
from sam_jax.data.series import Series
from sam_jax.errors import DataError, unknown

_CLOCKS = ("time", "t", "date")  # A table's column of this name holds its times, if nothing else does.


def named_columns(data: Any, observed: Sequence[str], timed: bool) -> Any:
    """A table with those columns first, or a series of just those. `timed` says whether the times are given apart."""
    if is_table(data):
        names = [*map(str, data.columns)]
        if len(names) == len(observed) == 1:
            return data
        _require(observed, names)
        clocks = [name for name in names if name.casefold() in _CLOCKS and name not in observed]
        if timed or not clocks:
            return data
        if len(set(data[clocks[0]].to_list())) < len(data):
            raise DataError(
                f"The times in {clocks[0]!r} repeat, so the table may be a panel. Say which column is which with "
                "sam.as_series(table, value=system.observed, time=...), and add group=... if it is one."
            )
        return as_series(data, value=list(observed), time=clocks[0])
    if not isinstance(data, Series):
        return data
    table, names = data.values.reshape(len(data), -1).T, (data.name or "").split(", ")
    own = dict(zip(names, table, strict=True)) if len(names) == len(table) else {}
    available = {**(data.inputs or {}), **own}
    if len(table) == len(observed) and available.keys().isdisjoint(observed):
        return data  # With other names altogether, they are taken in their order.
    _require(observed, [*available])
    where = "row {}".format if (lines := data.lines) is None else lambda row: f"line {lines[row]}"
    values = np.stack([numbers(available[name], name, len(data), where) for name in observed], axis=1)
    others = {name: column for name, column in available.items() if name not in observed}
    return dataclasses.replace(data, values=values, name=", ".join(observed), inputs=others)


def _require(observed: Sequence[str], available: Sequence[str]) -> None:
    for name in (name for name in observed if name not in available):
        raise DataError(
            f"The system observes a column that is missing. {unknown('column', name, available)} If that is a hidden "
            "state, add a line for what is observed, as in y ~ Normal(x, tau)."
        )
