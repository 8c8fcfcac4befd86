"""Observations as the lines of a picture."""

import numpy as np

from sam_jax.data.calendar import shown_times
from sam_jax.data.observations import Observations
from sam_jax.report.figures import Lines


def lines_of(seen: Observations) -> Lines:
    (times, label), counted = shown_times(seen), np.isin(np.arange(len(seen.values)), seen.ends)
    return Lines(times, seen.values, seen.fresh, counted, seen.series, seen.names, label, seen.name or "value")
