"""The flags of censored values: what a fit asks of them, and which ones a replicate of the data gets."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, refuse_rows

_MEANING = "0 for a measured value, −1 where the true reading is at or below the value, and +1 where it is at or above"


def checked_censoring(seen: Observations, name: str, values: Host) -> Observations:
    """The observations, with any doubt about the flags of these values."""
    flags = seen.columns[name]
    refuse_rows(
        ~np.isin(flags, (-1, 0, 1)), flags, seen.where, f"The flag {name!r} has no meaning", f"It must be {_MEANING}."
    )
    if not (measured := values[(flags == 0) & ~np.isnan(values)]).size:
        raise DataError(f"Every value is censored, so there is nothing to fit. The flag {name!r} must be {_MEANING}.")
    if (flags >= 0).all() and flags.any() and values[flags > 0].max() <= np.quantile(measured, 0.1):
        return _doubted(
            seen, f"The flag {name!r} is +1 on the lowest values. It was taken as {_MEANING}. Check its sign."
        )
    return seen


def _doubted(seen: Observations, doubt: str) -> Observations:
    return dataclasses.replace(seen, doubts=tuple(dict.fromkeys([*seen.doubts, doubt])))


def from_measured_values(seen: Observations, name: str) -> Observations:
    """Each series from its first measured value on, as a diffuse law needs."""
    flags = seen.columns[name]
    last_measured = np.maximum.accumulate(np.where(flags == 0, np.arange(len(flags)), -1))
    if not (leading := last_measured < np.searchsorted(seen.series, seen.series)).any():
        return seen
    doubt = (
        f"Censored values before the first measured one of their series were left out: {leading.sum()}, the first "
        f"in {seen.where(int(np.argmax(leading)))}. Under the diffuse first law, a limit does not confine the "
        'state. initial="stationary" and "estimate" use them.'
    )
    seen = _doubted(seen, doubt).take(np.flatnonzero(~leading))
    return dataclasses.replace(seen, steps=np.where(np.diff(seen.series, prepend=-1) == 0, seen.steps, 0.0))


def censored_like(real: Observations, replicate: Observations, names: Sequence[str | None]) -> Observations:
    """`names` are those of each column's flags. Limits are known only if all rows can have the same."""
    table = np.column_stack([replicate.values])
    columns = dict(real.columns)
    for name, measured, values in zip(names, np.column_stack([real.values]).T, table.T, strict=False):
        if name is None:
            continue
        columns[name] = real.columns[name] * ~real.has_term
        for side in np.unique(real.columns[name][real.columns[name] != 0]):
            is_limit = real.columns[name] == side
            limit = measured[is_limit][0]
            if (others := (side * (measured - limit) > 0) | (is_limit & (measured != limit))).any():
                raise DataError(
                    f"The censoring limit differs between rows, as {real.where(int(np.argmax(others)))} shows. "
                    "The bootstrap would need the limit of each measured row too. Use result.profile for an interval."
                )
            beyond = (side * (values - limit) >= 0) & real.has_term
            values[beyond] = limit
            columns[name][beyond] = side
    return dataclasses.replace(replicate, values=table.reshape(real.values.shape), columns=columns)
