"""Values that are only limits, as "<0.5" is: from their signs to the flags that a censored law of noise reads."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data import inputs
from sam_jax.data.inputs import Wanted
from sam_jax.data.series import Series
from sam_jax.errors import DataError


class UnflaggedLimits(DataError):
    """Some values are limits, but the law of their `column` reads no flag."""

    column: int


def own_flag(column: str) -> str:
    """The flag of a system's column whose limits are known by their signs alone."""
    return f"sign of {column}"


def with_flags(series: Series, given: Mapping[str, Any], wanted: Wanted) -> tuple[Series, Mapping[str, Any]]:
    """The series, and its inputs with the flags of its signs. For counts, "<5" becomes "at or below 4"."""
    values = np.column_stack([series.values]).copy()
    sides = np.column_stack([series.censored])
    for j, name in enumerate((*wanted.censored, *[None] * values.shape[1])[: values.shape[1]]):
        if name is None:
            _refuse_limits(series, sides, j, wanted)
            continue
        has_signs = sides[:, j].any() if wanted.observed else series.signs is not None
        needs_no_column = has_signs or name in map(own_flag, wanted.observed)
        flags = given.get(name, 0.0) if needs_no_column else inputs.pick(given, name)
        flags = inputs.numbers(flags, name, len(series), series._where)
        if (blank := np.flatnonzero((np.abs(flags) == 1) & np.isnan(values[:, j]))).size:
            raise DataError(
                f"The flag {name!r} marks {series._where(blank[0])} as censored, but its value is blank. Write "
                "the limit there. If nothing was measured, set the flag to 0."
            )
        if wanted.whole_numbers[j] and series.signs is not None:
            values[:, j] += sides[:, j] * np.isin(np.column_stack([series.signs])[:, j], ("<", ">"))
        flags = np.where(np.isnan(values[:, j]), 0.0, flags)
        given = {**given, name: np.where(sides[:, j] != 0, sides[:, j], flags)}
    return dataclasses.replace(series, values=values.reshape(series.values.shape)), given


def _refuse_limits(series: Series, sides: Host, column: int, wanted: Wanted) -> None:
    if not (rows := np.flatnonzero(sides[:, column])).size:
        return
    remedy = (
        'They need a censored law of noise, as in sam.Latent(model, sam.noise.Normal(censored="flag")), or --noise '
        "normal --censored. LogNormal, Poisson and NegativeBinomial take that too."
    )
    if wanted.observed:
        remedy = f'Make the System with censored={{"{wanted.observed[column]}": "flag"}}.'
    error = UnflaggedLimits(
        f"Censored values, written with < or >: {len(rows)}, the first in {series._where(rows[0])}. {remedy}"
    )
    error.column = column
    raise error
