"""The one reader of times, for files and for objects in memory: what a column of numbers, dates or text means."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.data.clock import SECONDS, time_text, unit_name
from sam_jax.data.dates import DATE_FORMAT, MONTH_NUMBER, calendar_days, from_epoch, is_clock, is_date, parse_times
from sam_jax.data.numbers import is_number, mostly_numbers
from sam_jax.errors import DataError

YEARS = (1600, 2200)
"""Where a number may be the year of a date."""

_LEAST_SERIAL = 10_000
"""Larger numbers in a column of dates are no years, but serial days or epoch seconds."""

_HALF_A_DAY = np.timedelta64(12, "h")
"""A clock that passes midnight in a longer step is as likely a row out of order."""

_UNITS = {
    "years": "years?|yrs?|jahre?|années?|años?",
    "quarters": "quarters?",
    "months": "months?|monate?",
    "weeks": "weeks?|wks?|wochen?",
    "days": "days?|doy|tage?|jours?|días?",
    "hours": "hours?|hrs?|stunden?|heures?|horas?",
    "minutes": "minutes?|mins?|minuten",
    "seconds": "seconds?|secs?|sekunden",
    "milliseconds": "milliseconds?|msec|ms",
}
_SYMBOLS = {"y": "years", "d": "days", "h": "hours", "s": "seconds"}
_BACKWARDS = re.compile(r"(?:cal|y|yr|k|ky|ka)?bp|b2k|bce?|ka|kya|ma|mya|ago|before")
_PARTS = {
    "year": "year|yr|yyyy|jahr|année|annee|año|anno",
    "quarter": "quarter|qtr|quartal",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "day": "day|dd|dy|tag|jour|día|dia",
    "hour": "hour|hr|hh|stunde|heure|hora",
    "minute": "minute|min",
    "second": "second|sec",
}


class TimeOptions(NamedTuple):
    """What the user has said about the times. `read_series` describes them."""

    time_unit: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    backwards: bool | None = None


class Column(NamedTuple):
    """Times as they were found: numbers, NumPy dates or durations, or text."""

    entries: Host
    name: str | None = None
    groups: Host | None = None
    lines: Host | None = None  # Only a file has them.

    def where(self, k: int) -> str:
        return f"Row {k}" if self.lines is None else f"Line {self.lines[k]}"

    def series(self) -> Iterator[Host]:
        """The rows of each series, in their given order."""
        codes = np.zeros(len(self.entries)) if self.groups is None else np.unique(self.groups, return_inverse=True)[1]
        order = np.argsort(codes, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def read_times(column: Column, options: TimeOptions) -> tuple[Host, list[str]]:
    """Numbers, dates or durations that rise with time, and sentences on what was doubtful."""
    entries = column.entries
    doubts = list[str]()
    if not len(entries):
        return np.zeros(0), doubts
    if entries.dtype.kind in "OU":
        times = _from_text(column, options.date_format)
    elif entries.dtype.kind in "Mm" or options.date_format == "number":
        times = entries
    elif options.date_format is not None:
        times = _by_format(column, options.date_format)
    else:
        times = _from_numbers(column, doubts)
    if options.timezone is not None:
        times = _in_utc(column._replace(entries=times), options.timezone)
    if times.dtype.kind == "M":
        if options.backwards:
            raise DataError("Dates cannot count backwards. Leave out backwards= (--backwards).")
    elif options.backwards:
        times = 0 * times - times
    elif options.backwards is None and any(map(_BACKWARDS.fullmatch, _words((column.name or "").replace(".", "")))):
        doubts.append(
            f"The name {column.name!r} suggests time that counts backwards, but it was read as running forwards. "
            "Pass backwards=True (--backwards) to read_series or as_series, or False if it does run forwards."
        )
    return times, doubts


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def named_unit(name: str | None) -> str | None:
    """The unit that a column's name states, as in "hours", "time_h" or "t (min)"."""
    words = _words(name or "")
    units = {unit for unit, pattern in _UNITS.items() for word in words if re.fullmatch(pattern, word)}
    if {"of", "year"} < set(words) and len(units) > 1:  # As in "day of year".
        units.discard("years")
    if not units and len(words) > 1:
        return _SYMBOLS.get(words[-1])
    return units.pop() if len(units) == 1 else None


def in_unit(times: Host, known: str | None, wanted: str | None) -> Host:
    """Numbers in a `known` unit, converted. Dates and durations wait for `read_clock`."""
    if wanted is None or known is None or times.dtype.kind in "Mm" or known == unit_name(wanted):
        return times
    return times * (SECONDS | {"milliseconds": 1e-3})[known] / SECONDS[unit_name(wanted)]


def _from_text(column: Column, date_format: str | None) -> Host:
    if date_format is None and mostly_numbers(column.entries):
        for k in (k for k, cell in enumerate(column.entries) if not is_number(cell)):
            raise DataError(f"{column.where(k)}: the time {column.entries[k]!r} is not a number. Mend it.")
    times = parse_times(column.entries, column.lines, date_format)
    if date_format is not None and not re.search("%[YymdbBjxcqFD]", date_format):  # A time of day, with no date.
        times = times - times.astype("datetime64[D]")
    elif times.dtype.kind != "m" or not is_clock(column.entries[0]):
        return times
    if times.max() > 2 * _HALF_A_DAY:
        return times
    times = times.copy()
    for rows in column.series():
        steps = np.diff(times[rows])
        direction = 1 if np.sum(steps > 0 * _HALF_A_DAY) >= np.sum(steps < 0 * _HALF_A_DAY) else -1
        midnights = np.cumsum(np.append(False, direction * steps < -_HALF_A_DAY))
        times[rows] += (direction * midnights + midnights[-1] * (direction < 0)) * 2 * _HALF_A_DAY
    return times


def _by_format(column: Column, date_format: str) -> Host:
    numbers = column.entries
    if not (known := np.isfinite(numbers)).all():
        raise DataError(f"{column.where(int(np.argmin(known)))}: the time is missing. Mend it or remove the row.")
    if date_format in ("excel", "unix"):
        return from_epoch(numbers, date_format)
    # A number has lost the zeros at both its ends, which the format's widths give back.
    whole, _, fraction = (re.sub("%[a-zA-Z]", _zeros, part) for part in date_format.partition("."))
    width = len(whole) + len(fraction) + bool(fraction)
    texts = np.array([f"{number:0{width}.{len(fraction)}f}" for number in numbers.tolist()], object)
    if not np.allclose(texts.astype(float), numbers, rtol=1e-15, atol=0):
        raise DataError(f"The times have more decimals than the date format {date_format!r}. Mend one or the other.")
    return _from_text(column._replace(entries=texts), date_format)


def _zeros(code: re.Match[str]) -> str:
    return "0" * {"%Y": 4, "%j": 3, "%q": 1}.get(code[0], 2)


def _from_numbers(column: Column, doubts: list[str]) -> Host:
    """Numbers stay numbers, unless they are plainly dates."""
    numbers = column.entries
    if not np.isfinite(numbers).all():
        return numbers
    low = numbers.min()
    high = numbers.max()
    for form in ("%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"):
        unit = 10.0 ** (len(form) - 2)
        if YEARS[0] * unit < low and high < YEARS[1] * unit and _are_packed_dates(numbers, len(form) // 2 - 1):
            return _by_format(column, form)
    if YEARS[0] < low and high < YEARS[1]:
        if _roll_over(column, 10, 4):
            return _by_format(column, "%Y.%q")
        if _roll_over(column, 100, 12):
            raise DataError(number_or_date(column, "'%Y.%m' for months"))
    elif low > _LEAST_SERIAL and re.search("date|datum|stamp", (column.name or "").casefold()):
        sentence = number_or_date(column, "'excel' for serial days, 'unix' for time since 1970")
        if column.lines is not None:
            raise DataError(sentence)
        doubts.append(f"{sentence} It was read as a number.")
    return numbers


def number_or_date(column: Column, options: str) -> str:
    where = "" if column.lines is not None else " to sam.as_series"
    return (
        f"{column.where(0)}: the time {column.entries[0]:.15g} may be a number or a date. "
        f"Pass {DATE_FORMAT}{where}: {options}, or 'number'."
    )


def _are_packed_dates(numbers: Host, fields: int) -> bool:
    """Whether each is a year, followed by so many fields of two digits from the month on."""
    limits = ((1, 12), (1, 31), (0, 23), (0, 59), (0, 59))[:fields]
    parts = (numbers // 100**k % 100 for k in reversed(range(fields)))
    inside = (((low <= part) & (part <= high)).all() for part, (low, high) in zip(parts, limits, strict=True))
    return not (numbers % 1).any() and all(inside)


def _roll_over(column: Column, scale: int, period: int) -> bool:
    """Whether the decimals count from 1 to `period` and start again with the year, mostly one at a time."""
    scaled = np.round(column.entries * scale)
    year, count = np.divmod(scaled, scale)
    if np.abs(scaled - column.entries * scale).max() > 1e-6 or count.min() < 1 or count.max() > period:
        return False
    steps = np.diff(np.unique(year * period + count))
    turns = np.diff(np.unique(scaled)) > scale - period
    return bool(np.any(turns & (steps == 1)) and np.mean(steps == 1) >= 0.5)


def both_instants(local: Host, zone: Any) -> Host:
    """Local times in UTC, read as summer time and as standard time where they came twice. One that never did is NaT."""
    import pandas as pd

    each = (pd.DatetimeIndex(local).tz_localize(zone, np.full(len(local), summer), "NaT") for summer in (True, False))
    return np.array([instants.tz_convert(None) for instants in each])


def _in_utc(column: Column, timezone: str) -> Host:
    import zoneinfo

    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, OSError, TypeError):
        raise DataError(f"Unknown time zone {timezone!r}. Name it as in 'Europe/Berlin' or 'UTC'.") from None
    if column.entries.dtype.kind != "M":
        raise DataError("A time zone needs dates with times of day. Leave out timezone= (--timezone).")
    local = column.entries.astype("datetime64[us]")
    if (local == local.astype("datetime64[D]")).all():  # Local midnights are calendar dates, and keep their day.
        return column.entries
    early, late = both_instants(local, zone)
    if (skipped := np.isnat(early) & ~np.isnat(local)).any():
        k = int(np.argmax(skipped))
        raise DataError(
            f"{column.where(k)}: {time_text(local[k])} does not exist in {timezone}, whose clocks went forward then. "
            "If the logger kept standard time all year, leave out timezone= (--timezone)."
        )
    early, late = np.sort([early, late], axis=0)
    instants = early.copy()
    for rows in column.series():
        rows = rows if local[rows[0]] <= local[rows[-1]] else rows[::-1]
        twice = rows[early[rows] < late[rows]]
        for night in np.unique(local[twice].astype("datetime64[D]")):
            that_night = twice[local[twice].astype("datetime64[D]") == night]
            second = that_night[np.cumsum(np.append(False, local[that_night][1:] <= local[that_night][:-1])) > 0]
            instants[second] = late[second]
            if not second.size:
                instants[that_night] = _by_the_step(
                    column, instants[rows], early[that_night], late[that_night], that_night[0]
                )
    return instants


def _by_the_step(column: Column, instants: Host, early: Host, late: Host, row: int) -> Host:
    """An hour that came twice and was written once is the one that keeps to the series' step."""
    steps, counts = np.unique(np.diff(instants), return_counts=True)
    before = instants[instants < early[0]][-1:]
    fitting = [
        choice for choice in (early, late) if steps.size and (choice[0] - before == steps[np.argmax(counts)]).any()
    ]
    if len(fitting) != 1:
        raise DataError(
            f"{column.where(row)}: {time_text(column.entries[row])} came twice, as the clocks went back, and nothing "
            "tells which is meant. Write the times with their UTC offsets, or remove that row."
        )
    return fitting[0]


def calendar_columns(names: Mapping[int, str]) -> list[int]:
    """The columns that hold a year and its parts, largest first. There are none unless a month or a quarter follows."""
    parts = {
        part: j
        for part, pattern in _PARTS.items()
        for j, name in names.items()
        if re.fullmatch(pattern, name.strip().casefold())
    }
    wanted = ("year", "month", "day", "hour", "minute", "second") if "month" in parts else ("year", "quarter")
    chosen = [parts[part] for part in wanted[: next((k for k, part in enumerate(wanted) if part not in parts), None)]]
    return chosen if len(chosen) > 1 else []


def joined(parts: list[Column], date_format: str | None) -> Column:
    """One column from several: a date and a time of day, or a year and its parts."""
    day, clock = sorted(parts, key=_is_time_of_day)[:2]
    if len(parts) > 2 or not (_is_time_of_day(clock) or day.entries.dtype.kind == "M" or is_date(str(day.entries[0]))):
        return parts[0]._replace(entries=_from_parts(parts), name=None)
    if date_format is not None and re.search("%[HI]", date_format):
        texts = [f"{date} {time}" for date, time in zip(day.entries, clock.entries, strict=True)]
        return day._replace(entries=np.array(texts, object), name=None)
    dates = read_times(day, TimeOptions(date_format=date_format))[0]
    if dates.dtype.kind != "M":
        raise DataError(f"Column {day.name!r} holds no dates. Mend it, or give their form with {DATE_FORMAT}.")
    return day._replace(entries=dates + _since_midnight(clock), name=None)


def _is_time_of_day(column: Column) -> bool:
    return column.entries.dtype.kind == "m" or is_clock(str(column.entries[0]))


def _since_midnight(clock: Column) -> Host:
    if clock.entries.dtype.kind == "m":
        return clock.entries
    if _is_time_of_day(clock):
        return parse_times(clock.entries, clock.lines)
    hours = np.array([float(cell) if re.fullmatch(r"\d\d?(\.\d*)?", str(cell)) else np.nan for cell in clock.entries])
    if named_unit(clock.name) != "hours" or not (hours <= 24).all():
        raise DataError(
            f"Column {clock.name!r} stands beside the dates, but holds neither times of day such as 14:30 nor hours "
            "from 0 to 24. Mend it, or name one column with time= (--time)."
        )
    return np.round(hours * 3600e6).astype("timedelta64[us]")


def _from_parts(parts: list[Column]) -> Host:
    """Dates from a column of years, and those of months or quarters, days, hours, minutes and seconds."""
    quarterly = re.fullmatch(_PARTS["quarter"], (parts[1].name or "").strip().casefold()) is not None

    def number(column: Column, k: int) -> float:
        text = str(column.entries[k]).strip().casefold()
        try:
            return MONTH_NUMBER.get(text.rstrip(".")) or float(text.lstrip("qm"))
        except ValueError:
            return np.nan

    year, month, *rest = (np.array([number(column, k) for k in range(len(column.entries))]) for column in parts)
    whole = np.stack([year, 3 * month - 2 if quarterly else month, *(rest[:1] or [np.ones(len(year))])])
    seconds = sum((part * size for part, size in zip(rest[1:], (3600, 60, 1), strict=False)), np.zeros(len(year)))
    sound = np.isfinite(seconds) & (whole == np.round(whole)).all(axis=0) & (np.abs(whole) < 10_000).all(axis=0)
    days = calendar_days(*np.where(sound, whole, 0).astype(int))
    if np.isnat(days).any():
        k = int(np.argmax(np.isnat(days)))
        shown = ", ".join(f"{column.name} = {column.entries[k]}" for column in parts)
        raise DataError(f"{parts[0].where(k)}: {shown} is no date. Mend it, or name one column with time= (--time).")
    return days + np.round(seconds * 1e6).astype("timedelta64[us]")
