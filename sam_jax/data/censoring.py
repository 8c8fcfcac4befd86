"""Values that are only limits, as "<0.5" is: from their signs to the flags that a censored law of noise reads."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax.data import inputs
from sam_jax.data.inputs import Wanted
from sam_jax.data.series import Series
from sam_jax.errors import DataError


def with_flags(series: Series, given: Mapping[str, Any], wanted: Wanted) -> tuple[Series, Mapping[str, Any]]:
    """The series, and its inputs with the flags of its signs. For counts, "<5" becomes "at or below 4"."""
    if series.signs is None:
        return series, given

    def where(row: int) -> str:
        return f"row {row}" if series.lines is None else f"line {series.lines[row]}"

    flags, signs = (part.reshape(len(series), -1) for part in (series.censored, series.signs))
    if wanted.censored is None:
        if not (rows := np.flatnonzero(flags.any(axis=1))).size:
            return series, given
        raise DataError(
            f"Censored values, written with < or >: {rows.size}, the first in {where(rows[0])}. They need a censored "
            'law of noise, as in sam.Latent(model, sam.noise.Normal(censored="flag")), or --noise normal --censored. '
            "LogNormal, Poisson and NegativeBinomial take that too."
        )
    if wanted.whole_numbers:
        strict = np.isin(signs, ("<", ">"))
        series = dataclasses.replace(series, values=series.values + (flags * strict).reshape(series.values.shape))
    column = inputs.numbers(given.get(wanted.censored, 0.0), wanted.censored, len(series), where)
    return series, {**given, wanted.censored: np.where(flags[:, 0] != 0, flags[:, 0], column)}
