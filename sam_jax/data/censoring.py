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


def with_flags(series: Series, given: Mapping[str, Any], wanted: Wanted) -> tuple[Series, Mapping[str, Any]]:
    """The series, and its inputs with the flags of its signs. For counts, "<5" becomes "at or below 4"."""
    flags = np.column_stack([series.censored])
    if wanted.censored is None:
        _refuse_limits(series, flags, wanted)
        return series, given
    column = inputs.pick(given, wanted.censored) if series.signs is None else given.get(wanted.censored, 0.0)
    column = inputs.numbers(column, wanted.censored, len(series), series._where)
    if (blank := np.flatnonzero((np.abs(column) == 1) & np.isnan(series.values).ravel())).size:
        raise DataError(
            f"The flag {wanted.censored!r} marks {series._where(blank[0])} as censored, but its value is blank. Write "
            "the limit there. If nothing was measured, set the flag to 0."
        )
    if wanted.whole_numbers and series.signs is not None:
        series = dataclasses.replace(series, values=series.values + series.censored * np.isin(series.signs, ("<", ">")))
    return series, {**given, wanted.censored: np.where(flags[:, 0] != 0, flags[:, 0], column)}


def _refuse_limits(series: Series, flags: Host, wanted: Wanted) -> None:
    if not flags.any():
        return
    remedy = (
        'They need a censored law of noise, as in sam.Latent(model, sam.noise.Normal(censored="flag")), or --noise '
        "normal --censored. LogNormal, Poisson and NegativeBinomial take that too."
    )
    if wanted.observed:
        remedy = "A System takes none. Fit a stretch without them, or for one state use sam.Latent with censored noise."
    raise DataError(
        f"Censored values, written with < or >: {np.count_nonzero(flags)}, the first in "
        f"{series._where(np.nonzero(flags)[0][0])}. {remedy}"
    )
