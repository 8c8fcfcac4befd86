"""`origin=`: `t` as the time since a moment that the user chooses, in the unit of the steps."""

import datetime
import re
from numbers import Real
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.clock import read_clock, time_text
from sam_jax.data.dates import duration_text, has_zone, is_clock, is_date, parse_times
from sam_jax.errors import DataError

FIRST = "first"
_NUMBER = re.compile(r"[-+]?(\d{1,99}\.?\d*|\.\d+)([eE][-+]?\d\d?)?", re.A)


def checked_origin(origin: Any) -> str | None:
    """A user's origin as the text that a result keeps: "first", a number, a duration or an ISO date."""
    if origin is None or (isinstance(origin, str) and origin.strip().casefold() == FIRST):
        return origin and FIRST
    if isinstance(origin, Real) and not isinstance(origin, bool | np.timedelta64) and np.isfinite(float(origin)):
        return repr(float(origin))
    if isinstance(origin, str) and (is_date(origin.strip()) or _NUMBER.fullmatch(origin.strip())):
        return origin.strip()
    import pandas as pd

    if isinstance(origin, pd.Period):
        origin = origin.to_timestamp()
    if isinstance(origin, datetime.date | np.datetime64) and not pd.isna(origin):
        return pd.Timestamp(origin).isoformat(" ")
    if isinstance(origin, datetime.timedelta | np.timedelta64) and pd.Timedelta(origin) >= pd.Timedelta(0):
        return duration_text(pd.Timedelta(origin))
    raise DataError(f'origin must be "first", a date such as "2024-05-01" or a number, not {origin!r}.')


def time_since(
    origin: str, times: Host | None, series: Host, elapsed: Host | None, unit: str | None, zone: Any = None
) -> Host:
    """`t` on each row. The rows are in order of `series`, and `elapsed` holds their times if `dt` gave them."""
    firsts = np.searchsorted(series, series)
    if times is None:
        return elapsed - elapsed[firsts] - (0.0 if origin == FIRST else _moment(origin, elapsed, None))  # type: ignore[index, arg-type]
    clock = read_clock(np.append(times, times[:1] if origin == FIRST else _moment(origin, times, zone)), unit)
    ticks = clock.ticks[:-1] - (clock.ticks[firsts] if origin == FIRST else clock.ticks[-1])
    if elapsed is None:
        return ticks / clock.per_unit
    # With dt, a step stands for the mean time between rows, as a trading day does for 1.45 days.
    within = np.diff(series) == 0
    return (
        elapsed - elapsed[firsts] + ticks[firsts] * np.diff(elapsed)[within].sum() / (np.diff(ticks)[within].sum() or 1)
    )


def _moment(origin: str, times: Host, zone: Any) -> Any:
    """The origin as one of these times: a number, a date or a duration."""
    kind = "f" if _NUMBER.fullmatch(origin) else "m" if is_clock(origin) else "M"
    if times.dtype.kind == "m" and kind == "f" and not float(origin):
        return np.timedelta64(0, "us")
    if kind != (times.dtype.kind if times.dtype.kind in "Mm" else "f"):
        example = "00:00" if times.dtype.kind == "m" else time_text(times[0])
        raise DataError(
            f'The origin {origin} is not a time like those of the series. Write it as {example}, or "first".'
        )
    if kind != "M":
        return float(origin) if kind == "f" else parse_times([origin], place="origin")[0]
    import pandas as pd

    whole_days = (times == times.astype("datetime64[D]")).all()  # Such dates have kept their local day.
    if has_zone(origin):
        moment = pd.Timestamp(origin)
        return (moment.tz_localize(None) if whole_days else moment.tz_convert(None)).to_datetime64()
    moment = pd.Timestamp(parse_times([origin], place="origin")[0])
    if zone is not None and not whole_days:
        moment = moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward").tz_convert(None)
    return moment.to_datetime64()
