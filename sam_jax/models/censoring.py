"""What a fit asks of the flags of censored values."""

import dataclasses

import numpy as np

from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, refuse_rows

_MEANING = "0 for a measured value, −1 where the true reading is at or below the value, and +1 where it is at or above"


def checked_censoring(seen: Observations, name: str, *, from_a_measured_value: bool) -> Observations:
    """The observations, with any doubts. A diffuse law needs each series to start `from_a_measured_value`."""
    flags = seen.columns[name]
    doubts = list(seen.doubts)
    refuse_rows(
        ~np.isin(flags, (-1, 0, 1)), flags, seen.where, f"The flag {name!r} has no meaning", f"It must be {_MEANING}."
    )
    if (flags != 0).all():
        raise DataError(f"Every value is censored, so there is nothing to fit. The flag {name!r} must be {_MEANING}.")
    if (flags >= 0).all() and flags.any() and seen.values[flags > 0].max() <= np.quantile(seen.values[flags == 0], 0.1):
        doubts.append(f"The flag {name!r} is +1 on the lowest values. It was taken as {_MEANING}. Check its sign.")
    last_measured = np.maximum.accumulate(np.where(flags == 0, np.arange(len(flags)), -1))
    leading = from_a_measured_value & (last_measured < np.searchsorted(seen.series, seen.series))
    if leading.any():
        doubts.append(
            f"Censored values before the first measured one of their series were left out: {leading.sum()}, the first "
            f"in {seen.where(int(np.argmax(leading)))}. Under the diffuse first law, a limit does not confine the "
            'state. initial="stationary" and "estimate" use them.'
        )
        seen = seen.take(np.flatnonzero(~leading))
        seen = dataclasses.replace(seen, steps=np.where(np.diff(seen.series, prepend=-1) == 0, seen.steps, 0.0))
    return dataclasses.replace(seen, doubts=tuple(dict.fromkeys(doubts)))
