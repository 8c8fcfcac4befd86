"""The flags of censored values: what a fit asks of them, and which ones a replicate of the data gets."""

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


def censored_like(real: Observations, replicate: Observations, name: str) -> Observations:
    """A measured row does not show its limits, so they are known only if all rows can have the same."""
    values = replicate.values
    flags = np.zeros(len(real.values))
    for side in (-1, 1):
        if not (limits := real.values[real.columns[name] == side]).size:
            continue
        others = (side * (real.values - limits[0]) > 0) | ((real.columns[name] == side) & (real.values != limits[0]))
        if others.any():
            raise DataError(
                f"The censoring limit differs between rows, as {real.where(int(np.argmax(others)))} shows. "
                "The bootstrap would need the limit of each measured row too. Use result.profile for an interval."
            )
        beyond = (side * (values - limits[0]) >= 0) & real.has_term
        values = np.where(beyond, limits[0], values)
        flags = np.where(beyond, side, flags)
    return dataclasses.replace(replicate, values=values, columns={**real.columns, name: flags})
