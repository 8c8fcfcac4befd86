"""The user's own time: from horizons as dates or durations to the fit's unit, and back."""

import contextlib
import datetime
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.arrays import to_numbers, to_times
from sam_jax.data.clock import SECONDS, calendar_time, is_monthly, time_text
from sam_jax.data.dates import is_clock, is_date, parse_times, without_zone
from sam_jax.data.observations import Observations
from sam_jax.data.times import YEARS
from sam_jax.errors import DataError

_SECOND = np.timedelta64(1, "s")
_MONTHS = 12 * 1000
"""How far ahead a monthly series keeps to its day of the month. Beyond that, months are even."""


def shown_times(observations: Observations) -> tuple[Host, str]:
    """What a time axis shows, and its label: the dates or the numbers that came with the values."""
    stamps = observations.stamps
    unit = observations.unit
    if stamps is not None and stamps.dtype.kind == "M":
        return stamps, ""
    label = "time" if unit.startswith("as ") else f"time, {unit}"
    return observations.times if stamps is None or stamps.dtype.kind == "m" else stamps, label


class Calendar:
    """The time after the last row of one series.

    A horizon is counted in the fit's unit, and each unit stands for so many seconds, or so much of the user's own
    numbers. A monthly series was fitted with equal months, so its horizons are mapped onto the calendar's months.
    """

    def __init__(self, observations: Observations) -> None:
        shown = shown_times(observations)[0]
        times = observations.times
        self._unit = observations.unit
        self._dated = shown.dtype.kind == "M"
        self._last = shown[-1].astype("datetime64[us]") if self._dated else shown[-1]  # Nanoseconds end in 2262.
        self._monthly = self._dated and self._unit in ("years", "quarters", "months") and is_monthly(shown)
        span = (shown[-1] - shown[0]) / (_SECOND if self._dated else 1)
        # With dt, a step of the fit stands for the mean time between rows, as a trading day does for 1.45 days.
        self._pace = float(span / (times[-1] - times[0])) if span else 1.0
        if self._dated and self._unit in SECONDS:
            self._pace = SECONDS[self._unit]
        self._month_ends = self._monthly and _are_month_ends(shown)

    def ahead(self, horizon: Any) -> Host:
        """Horizons in the fit's unit, from numbers, dates or durations."""
        given = np.asarray(horizon, object) if isinstance(horizon, list | tuple) else np.asarray(horizon)
        if given.dtype.kind not in "OUMm" or all(isinstance(one, int | float | np.floating) for one in given.flat):
            return to_numbers(horizon, "horizons")
        return np.array([self._ahead(one) for one in given.flat]).reshape(given.shape)

    def at(self, ahead: Host) -> Host:
        """The dates or times at these horizons."""
        if not self._dated:
            return self._last + ahead * self._pace
        seconds = ahead * self._pace
        if self._monthly and seconds.max() < _MONTHS * SECONDS["months"]:
            seconds = np.interp(seconds, *self._months())
        # Microseconds reach some 290,000 years.
        return self._last + np.where(seconds < 9e12, np.round(seconds * 1e3) * 1e3, np.nan).astype("timedelta64[us]")

    def _months(self) -> tuple[Host, Host]:
        """The seconds to each coming month, as the fit counts them and as the calendar does."""
        count = np.arange(_MONTHS + 1)
        day = np.timedelta64(1, "D")
        first = self._last.astype("datetime64[M]")
        starts, ends = ((first + (count + k).astype("timedelta64[M]")).astype("datetime64[D]") for k in (0, 1))
        dates = ends - day if self._month_ends else np.minimum(starts + (self._last - starts[0]), ends - day)
        return count * SECONDS["months"], np.append(0.0, (dates[1:] - self._last) / _SECOND)

    def _ahead(self, given: Any) -> float:
        moment = _moment(given)
        if isinstance(moment, float):
            return moment
        if self._dated:
            seconds = (moment - self._last if moment.dtype.kind == "M" else moment) / _SECOND
            if self._monthly and moment.dtype.kind == "M" and 0 < seconds < self._months()[1][-1]:
                seconds = np.interp(seconds, *self._months()[::-1])
            if moment.dtype.kind == "M" and seconds <= 0:
                raise DataError(
                    f"The horizon {time_text(moment)} must lie after the last observation, {time_text(self._last)}."
                )
            return seconds / self._pace
        if moment.dtype.kind == "m" and self._unit in SECONDS:
            return moment / _SECOND / SECONDS[self._unit]
        if self._unit == "years" and YEARS[0] < self._last < YEARS[1]:
            return calendar_time(moment, None) - self._last
        raise DataError(
            f"The series has no dates, and its unit of time is not known, so {given!r} cannot be placed. "
            "Give the horizon as a number, or fit a series with dates or a time_unit."
        )


def _are_month_ends(dates: Host) -> bool:
    return bool(np.all((dates + np.timedelta64(4, "D")).astype("datetime64[M]") > dates.astype("datetime64[M]")))


def _moment(given: Any) -> Any:
    """A number, or a NumPy date or duration."""
    import pandas as pd

    if isinstance(given, str) and is_date(given) and not is_clock(given):
        return parse_times([given])[0].astype("datetime64[us]")
    try:
        if isinstance(given, pd.Period):
            given = given.to_timestamp()
        if isinstance(given, datetime.date | np.datetime64):
            return without_zone(pd.DatetimeIndex([given]))[0].astype("datetime64[us]")
        if isinstance(given, np.timedelta64):
            return given.astype("timedelta64[us]")
        with contextlib.suppress(TypeError, ValueError):
            return float(given)
        return pd.Timedelta(str(given) if isinstance(given, str) else given).to_timedelta64()
    except (TypeError, ValueError):
        raise DataError(
            f"A horizon must be a number, a date such as '2030-01-31' or a duration such as '30 days', not {given!r}."
        ) from None


def checked_times(seen: Observations, times: Any) -> Host:
    """Dates if the data have dates, and otherwise numbers."""
    times = to_times(np.atleast_1d(times) if np.ndim(times) == 0 else times)
    dated = shown_times(seen)[0].dtype.kind == "M"
    if not len(times) or not np.isfinite(times).all():
        raise DataError("times must hold at least one time, and each must be finite.")
    if times.dtype.kind != ("M" if dated else "f"):
        kind = "dates" if dated else "numbers"
        raise DataError(f"The times of the data are {kind}, so times must hold {kind} too, as smooth().times does.")
    return times


def counted_times(seen: Observations, times: Host) -> Host:
    """The times as one series counts them. Outside its observations they go on at their mean pace."""
    shown = shown_times(seen)[0]
    known, asked = ((part - shown[0]) / (_SECOND if shown.dtype.kind == "M" else 1) for part in (shown, times))
    pace = np.ptp(seen.times) / known[-1] if known[-1] else 1.0
    counted = np.interp(asked, known, seen.times) + (asked - np.clip(asked, 0, known[-1])) * pace
    if shown.dtype.kind == "M" and (later := asked > known[-1]).any():
        counted[later] = seen.times[-1] + Calendar(seen).ahead(times[later].astype("M8[us]"))
    return counted


def observed_times(seen: Observations, series: int) -> Host:
    return shown_times(seen)[0][(seen.series == series) & (seen.fresh | (seen.steps > 0))]
