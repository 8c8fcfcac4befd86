"""The further columns of a series: inputs, and the labels of groups. They are found by name, and checked by row."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.arguments import are_names
from sam_jax.data.arrays import cell_text, library, to_numbers
from sam_jax.data.numbers import is_number
from sam_jax.data.panels import evened
from sam_jax.data.segments import TIME
from sam_jax.errors import DataError, some, unknown


class Wanted(NamedTuple):
    """What a fit reads besides the values.

    Attributes:
        held: the inputs of the dynamics, which may include `t`.
        measured: inputs that belong to an observation, such as its number of trials.
        labels: the columns that name groups.
        parameters: names that no input may have.
        typed: whether those were read from formulas, where a forgotten input becomes one.
        replicates: whether several values may share a time.
        lead: whether the state has a law on a series' first row, so that the rows before its first value count.
        origin: where `t` is 0, if the user chose that.
        censored: for each column of values, the one of the `measured` inputs that flags its censored ones, if any.
        whole_numbers: whether each of those columns holds counts.
        observed: the names of a system's columns of values. Any cell may be missing, and every row is kept.
    """

    held: tuple[str, ...] = ()
    measured: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    typed: bool = False
    replicates: bool = False
    lead: bool = False
    origin: str | None = None
    censored: tuple[str | None, ...] = ()
    whole_numbers: tuple[bool, ...] = ()
    observed: tuple[str, ...] = ()

    @property
    def numbers(self) -> tuple[str, ...]:
        """The inputs that are columns."""
        return tuple(dict.fromkeys(name for name in self.held + self.measured if name != TIME))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.numbers + self.labels))


def is_table(data: Any) -> bool:
    return library(data) in ("pandas", "polars") and hasattr(data, "columns")


def by_name(inputs: Any, wanted: Wanted, *, own_times: bool = True) -> dict[str, Any]:
    """A user's `inputs=` as a dict. A list of names, which the series holds itself, gives an empty one."""
    if inputs is None:
        return {}
    listed = [inputs] if isinstance(inputs, str) else inputs
    if are_names(listed):
        columns = {}
        names = list(listed)
    elif is_table(inputs):
        columns = {str(name): inputs[name] for name in inputs.columns}
        names = list(columns)
    elif isinstance(inputs, Mapping):
        columns = dict(inputs)
        names = list(inputs)
        if own_times and TIME in inputs and TIME in wanted.held:
            raise DataError("t is the time of the series, and no input. Leave it out of inputs, and pass times.")
    else:
        raise DataError(
            'inputs must be a table, or a dict from names to columns such as {"effort": effort}, '
            f"not a {type(inputs).__name__}."
        )
    used = {*wanted.columns, *(() if own_times else wanted.held)}
    if not is_table(inputs) or not used & set(names):
        for name in names:
            if name in wanted.parameters and name not in wanted.labels:
                raise DataError(_named_like_a_parameter(name))
    if names and not used:
        raise DataError(
            f"inputs gives {', '.join(map(str, names))}, but the model reads no input. Name them with inputs=[...] "
            "where the model is made, or leave them out."
        )
    return columns


def _named_like_a_parameter(name: str) -> str:
    return (
        f"The input {name!r} is named like a parameter of the model. If it is an input, say so with "
        f"inputs=[{name!r}] where the model is made (--inputs). Otherwise rename or drop it."
    )


def forgotten(columns: Mapping[str, Any], wanted: Wanted) -> list[str]:
    """A doubt if a formula's parameter is named like a column of the data."""
    shared = [name for name in wanted.parameters if wanted.typed and name in columns and name not in wanted.labels]
    return [
        f"{name} was fitted as a parameter, but the data have a column of that name. If that is an input, say so with "
        f"inputs=[{name!r}] where the model is made (--inputs). Otherwise rename one of them."
        for name in shared
    ]


def _key(available: Mapping[str, Any], name: str) -> Any:
    """That of the column with this name, or else of the only one that has it in other capitals."""
    alike = [key for key in available if str(key).strip().casefold() == name.strip().casefold()]
    return alike[0] if len(alike) == 1 else name


def pick(available: Mapping[str, Any], name: str, what: str = "input") -> Any:
    if (key := _key(available, name)) in available:
        return available[key]
    hint = unknown("column", name, map(str, available)).partition(".")[2] if available else ""
    raise DataError(
        f"The {what} {name!r} is missing.{hint} Pass its values or the name of its column as "
        f"inputs={{{name!r}: ...}} (--inputs {name}=COLUMN). A large file keeps only the columns in its own inputs=."
    )


def renamed(given: Mapping[str, Any], available: Mapping[str, Any], wanted: Wanted) -> dict[str, Any]:
    """`given`, with the column itself wherever it holds a column's name, as {"temp": "air.temp"} does."""

    def column(name: str, text: str) -> Any:
        if (key := _key(available, text)) in available:
            return available[key]
        if name in wanted.numbers and not is_number(text):
            hint = unknown("column", text, map(str, available)) if available else f"There is no column {text!r}."
            raise DataError(f"For the input {name!r}: {hint} A large file keeps only the columns in its own inputs=.")
        return text  # One label, or one number, for all rows.

    return {name: column(name, entry) if isinstance(entry, str) else entry for name, entry in given.items()}


def aligned(column: Any, values: Any, name: str) -> Any:
    """A pandas column in the order of pandas `values`, if their indexes hold the same labels."""
    if library(column) != "pandas" or library(values) != "pandas" or column.index.equals(values.index):
        return column
    mine = column.index
    theirs = values.index
    if mine.is_unique and theirs.isin(mine).all():
        return column.reindex(theirs)
    if any(type(index).__name__ == "RangeIndex" for index in (mine, theirs)):
        return column
    raise DataError(
        f"The input {name!r} has another index than the values: {theirs[~theirs.isin(mine)][:1].tolist()} is not in "
        "it, or a label stands twice. Reindex it, or pass an array in the order of the values."
    )


def _one_a_row(column: Host, name: str, count: int, what: str) -> Host:
    if column.ndim and column.shape not in ((count,), (count, 1)):
        size = len(column) if column.ndim == 1 else column.shape
        raise DataError(
            f"Unequal lengths: the input {name!r} has {size} values for {count} {what}. Give it one for each, or "
            "one number for all."
        )
    return np.broadcast_to(column.ravel(), count)


def numbers(column: Any, name: str, count: int, where: Callable[[int], str], what: str = "rows") -> Host:
    """One float a row, which may be NaN."""
    try:
        return _one_a_row(to_numbers(column, f"values of the input {name!r}"), name, count, what)
    except DataError:
        for k, cell in enumerate(_one_a_row(np.asarray(column, object), name, count, what)):
            try:
                float(np.nan if cell is None or cell == "" else cell)
            except (TypeError, ValueError):
                raise DataError(
                    f"The input {name!r} must hold numbers, but it is {cell!r} in {where(k)}. Mend it. For "
                    "categories, use by=, or an input of zeros and ones."
                ) from None
        raise


def require_finite(column: Host, name: str, used: Host, where: Callable[[int], str]) -> None:
    if (bad := used[~np.isfinite(column[used])]).size:
        raise DataError(
            f"The input {name!r} is missing or not finite in {some(bad.size, where(bad[0]))}. Fill it in, or remove "
            "the row, so that the input before it holds on."
        )


def labels(column: Any, name: str, count: int) -> Host:
    """One text a row, which is empty where there is none."""
    cells = _one_a_row(np.asarray(column, object), name, count, "rows").tolist()
    texts = {cell: evened(cell_text(cell)) for cell in set(cells)}
    return np.array([texts[cell] for cell in cells], object)
