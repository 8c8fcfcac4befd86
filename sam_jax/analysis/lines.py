"""Observations as the lines of a picture."""

from typing import Any

import numpy as np

from sam_jax.data.calendar import shown_times
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError
from sam_jax.report.figures import Lines


def lines_of(seen: Observations) -> Lines:
    times, label = shown_times(seen)
    counted = seen.has_term
    return Lines(times, seen.values, seen.fresh, counted, seen.series, seen.names, label, seen.name or "value")


def chosen_series(seen: Observations, series: Any) -> list[int]:
    """The numbers of the series to draw: those that one name or a list gives, or else all in the order of the data."""
    present = set(seen.series.tolist())
    if series is None:
        return [number for number in seen.appearance if number in present]
    chosen = [*dict.fromkeys(map(seen.number_of, [series] if np.ndim(series) == 0 else series))]
    if not chosen or not present.issuperset(chosen):
        raise DataError("series= must name at least one series, and each must have values. Leave it out to draw all.")
    return chosen
