"""Dates and durations → numbers in a unit of time."""

from typing import NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.errors import DataError, unknown

_HOLIDAYS = 3
"""A weekend and a holiday can move the first or last working day of a month this far."""


_YEAR = 365.25 * 86400
SECONDS = {
    "years": _YEAR,
    "quarters": _YEAR / 4,
    "months": _YEAR / 12,
    "weeks": 7 * 86400.0,
    "days": 86400.0,
    "hours": 3600.0,
    "minutes": 60.0,
    "seconds": 1.0,
}
_MONTHS = {"years": 12, "quarters": 3, "months": 1}


class Clock(NamedTuple):
    """Time is `origin + ticks / per_unit`. Steps come from the ticks, so they carry no rounding."""

    ticks: Host
    per_unit: float
    origin: float
    unit: str


def unit_name(unit: str | None) -> str:
    """The full name of a unit of time; years if none is given."""
    name = "years" if unit is None else str(unit).strip().lower().removesuffix("s") + "s"
    if name not in SECONDS:
        raise DataError(unknown("time unit", unit, SECONDS))
    return name


def read_clock(times: Host, unit: str | None) -> Clock:
    """The clock of numbers, dates or durations."""
    if times.dtype.kind not in "Mm":
        return Clock(times, 1.0, 0.0, "as in the times given" if unit is None else unit_name(unit))
    name = unit_name(unit)
    dated = times.dtype.kind == "M"
    if dated and name in _MONTHS and is_monthly(times):
        months = times.astype("datetime64[M]").astype(np.int64) + 12 * 1970
        return Clock(months, _MONTHS[name], 0.0, name)
    if np.datetime_data(times.dtype)[0] in "YM":
        times = times.astype(f"{times.dtype.kind}8[s]")
    ticks = times.astype(np.int64)
    resolution, count = np.datetime_data(times.dtype)
    per_second = np.timedelta64(1, "s") / np.timedelta64(count, resolution)  # type: ignore[call-overload]
    per_unit = SECONDS[name] * per_second
    if not dated:
        return Clock(ticks, per_unit, 0.0, name)
    first = ticks.min()
    return Clock(ticks - first, per_unit, 1970 + first / per_unit if name == "years" else 0.0, name)


def is_monthly(times: Host) -> bool:
    """Whether the dates mark whole months: one day of the month, or its first or last working day."""
    distinct = np.unique(times)
    months = distinct.astype("datetime64[M]")
    if len(np.unique(months)) < len(distinct):
        return False
    days = distinct.astype("datetime64[D]")
    since_start = (days - months.astype("datetime64[D]")).astype(int)
    until_end = ((months + np.timedelta64(1, "M")).astype("datetime64[D]") - days).astype(int)
    same_day = (since_start == since_start.max()) | (until_end == 1)
    return bool(same_day.all() or since_start.max() <= _HOLIDAYS or until_end.max() <= _HOLIDAYS + 1)


def time_text(time: np.generic) -> str:
    """A time as it is written in a message."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto")).replace("T", " ")
    return str(time) if isinstance(time, np.timedelta64) else f"{time:.10g}"


def calendar_time(times: Host, unit: str | None) -> Host:
    """`t`: numbers as they stand, durations in the unit, and dates as the calendar year and its fraction."""
    if times.dtype.kind != "M":
        clock = read_clock(times, unit)
        return clock.ticks / clock.per_unit
    moments = times.astype("datetime64[us]")
    years = times.astype("datetime64[Y]")
    first, after = ((years + np.timedelta64(k, "Y")).astype("datetime64[us]") for k in (0, 1))
    return 1970 + years.astype(np.int64) + (moments - first) / (after - first)
