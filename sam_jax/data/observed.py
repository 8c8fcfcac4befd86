"""The observed columns of a system, found by their names."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from sam_jax.data.inputs import is_table, numbers
from sam_jax.data.numbers import without_signs
from sam_jax.data.series import Series
from sam_jax.errors import DataError, unknown


def named_columns(data: Any, observed: Sequence[str]) -> Any:
    """A series of just those columns. A table is only checked."""
    if is_table(data) and not len(data.columns) == len(observed) == 1:
        _require(observed, [*map(str, data.columns)])
    if not isinstance(data, Series):
        return data
    table = data.values.reshape(len(data), -1).T
    names = (data.name or "").split(", ")
    own = dict(zip(names, table, strict=True)) if len(names) == len(table) else {}
    available = {**(data.inputs or {}), **own}
    if len(table) == len(observed) and available.keys().isdisjoint(observed):
        return data  # With other names altogether, they are taken in their order.
    _require(observed, [*available])
    written = {name: np.full(len(data), "") for name in observed}
    if data.signs is not None:
        written |= zip(names, data.signs.reshape(len(data), -1).T, strict=False)
    columns = []
    for name in observed:
        cells: Any = available[name]
        if all(isinstance(cell, str) for cell in cells):
            cells, written[name] = without_signs(cells)
        columns.append(numbers(cells, name, len(data), data._where))
    others = {name: column for name, column in available.items() if name not in observed}
    signs = np.stack([written[name] for name in observed], axis=1)
    return dataclasses.replace(
        data, values=np.stack(columns, axis=1), name=", ".join(observed), inputs=others, signs=signs
    )


def _require(observed: Sequence[str], available: Sequence[str]) -> None:
    for name in (name for name in observed if name not in available):
        raise DataError(
            f"The system observes a column that is missing. {unknown('column', name, available)} If that is a hidden "
            "state, add a line for what is observed, as in y ~ Normal(x, tau)."
        )
