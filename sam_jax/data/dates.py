"""Cells of text → dates. The order of day and month is settled by the whole column, never guessed."""

import contextlib
import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.numbers import LONGEST_CELL, in_ascii
from sam_jax.errors import DataError

_EVIDENCE = 8
"""Fewer dates could be in order by chance under the wrong order of day and month."""


_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september", "october"]
_MONTHS += ["november", "december"]
MONTH_NUMBER = {name[:size]: k + 1 for k, name in enumerate(_MONTHS) for size in (3, 4, 9)}
_NAME = rf"(?P<name>{'|'.join(sorted(MONTH_NUMBER, key=len, reverse=True))})\.?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_CLOCK = (
    r"(?P<H>\d{1,2}):(?P<M>\d\d)(?::(?P<S>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>z|utc|gmt)?(?P<offset>[-+]\d\d(?::?\d\d)?)?"
)
_THEN = rf"(?:(?:t|,?\s+){_CLOCK})?"
_SPLIT_YEAR = r"(?:fy ?)?(?P<y>\d{4})[-/–](?P<next>\d{4}|\d\d?)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_FORMS = [
    re.compile(form, re.I | re.A)
    for form in (
        rf"(?P<y>\d{{4}})[-/.](?P<m>\d{{1,2}})[-/.](?P<d>\d{{1,2}}){_THEN}",
        r"(?P<y>\d{4})(?:[-/]|[- ]?m)(?P<m>\d{1,2})",
        _SPLIT_YEAR,
        r"(?P<y>\d{4})年(?P<m>\d{1,2})月(?:(?P<d>\d{1,2})日)?",
        r"(?P<m>\d{1,2})[-/](?P<y>\d{4})",
        r"(?P<y>\d{4})[-:/ ]?q(?P<q>[1-4])",
        r"q(?P<q>[1-4])[-/ ]?(?P<y>\d{4})",
        rf"(?P<a>\d{{1,2}})(?P<mark>[-/.]) ?(?P<b>\d{{1,2}})[-/.] ?{_YEAR}{_THEN}",
        rf"{_WEEKDAY}(?P<d>\d{{1,2}})\.?[-/ ]?{_NAME}[-/ ,]*{_YEAR}{_THEN}",
        rf"{_WEEKDAY}{_NAME}[- ](?P<d>\d{{1,2}})[-, ]+{_YEAR}{_THEN}",
        rf"{_NAME}[-/ ]{_YEAR}",
        rf"(?P<y>\d{{4}})[- ]{_NAME}(?:[- ](?P<d>\d{{1,2}}))?",
        _CLOCK.replace(r"(?P<H>\d{1,2})", r"(?P<H>\d{1,6})"),  # A duration may have any number of hours.
    )
]
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.A)
DATE_FORMAT = "date_format= (--date-format)"

_LAST_SECOND = 7.3e9  # Unix time in the year 2200, in seconds.
_FIRST_MILLISECOND = 1e11  # Unix time in 1973, in milliseconds. Between the two, neither unit gives a likely date.

_LAST_SERIAL = 110_000
"""Excel's number for a day in 2200."""


def is_date(cell: str) -> bool:
    return len(cell) < LONGEST_CELL and any(
        form.fullmatch(cell if cell.isascii() else in_ascii(cell)) for form in _FORMS
    )


def is_clock(cell: str) -> bool:
    return bool(_FORMS[-1].fullmatch(cell))


def has_zone(cell: str) -> bool:
    """Whether a date states its offset from UTC."""
    return bool(re.search(r":\d\d(?:[.,]\d+)?\s*(?:[ap]m)?\s*(?:z|utc|gmt|[-+]\d\d)", cell, re.I))


def without_zone(index: Any) -> Host:
    """The instants of a pandas DatetimeIndex. Local midnights are calendar dates, and keep their day."""
    if index.tz is not None:
        local = index.tz_localize(None)
        index = local if (local == local.normalize()).all() else index.tz_convert(None)
    return index.to_numpy()


def in_microseconds(dates: Iterable[Any]) -> Host:
    """Python's dates as instants in UTC, with NaT for what is none. pandas 2 would refuse any before 1677."""

    def instant(date: Any) -> Any:
        if not isinstance(date, datetime.date) or date != date:
            return "NaT"
        aware = isinstance(date, datetime.datetime) and date.tzinfo
        return date.astimezone(datetime.UTC).replace(tzinfo=None) if aware else date  # type: ignore[attr-defined]

    return np.array([*map(instant, dates)], "datetime64[us]")


def duration_text(duration: datetime.timedelta) -> str:
    """As a clock that goes on past 24 hours."""
    minutes, seconds = divmod(duration.total_seconds(), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


class _Column:
    def __init__(self, cells: Any, lines: Host | None, place: str) -> None:
        self.cells = cells
        self._place = place if lines is None else "line"
        self._lines = np.arange(len(cells)) if lines is None else lines

    def refuse(self, bad: Any, problem: str) -> None:
        if np.any(bad):
            k = int(np.argmax(bad))
            raise DataError(f"{self._place.capitalize()} {self._lines[k]}: {self.cells.iloc[k][:60]!r} {problem}")


def parse_times(texts: Any, lines: Host | None = None, date_format: str | None = None, place: str = "row") -> Host:
    """Dates, or durations if the cells hold only a time of day."""
    import pandas as pd

    texts = [text if text.isascii() else in_ascii(text) for text in map(str.strip, map(str, texts))]
    column = _Column(pd.Series(texts, dtype=object), lines, place)
    cells = column.cells
    if date_format is not None:
        return _by_format(column, date_format)
    if all(map(_PLAIN_ISO.fullmatch, cells)):
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce").to_numpy()
        if not np.isnat(dates).any():
            return dates.astype("datetime64[us]")
    if (years := _split_years(cells)) is not None:
        return years
    form = next((form for form in _FORMS if form.fullmatch(cells.iloc[0])), _FORMS[0])
    matches = list(map(form.fullmatch, cells))
    column.refuse(
        [match is None for match in matches],
        f"is not a date, or not in the form of the first one. Mend it, or give the form with {DATE_FORMAT}.",
    )
    parts = pd.DataFrame([match.groups() for match in matches if match], columns=list(form.groupindex), dtype=object)
    if "next" in parts:
        column.refuse(~_end_next_year(parts), "is not a span of two years that follow each other. Mend it.")
    if set(parts) == {"name", "y"}:
        _refuse_days_without_a_year(column, parts)
    clock = _clock(column, parts) if "H" in parts else np.timedelta64(0, "us")
    if "y" not in parts:
        return np.asarray(clock)
    days = _either_order(column, parts, clock) if "a" in parts else _named_order(parts)
    column.refuse(np.isnat(days), "is not a day of the calendar. Mend it.")
    return days + clock


def _end_next_year(parts: Any) -> Host:
    return np.array([str(int(year) + 1).endswith(end) for year, end in zip(parts["y"], parts["next"], strict=True)])


def _split_years(cells: Any) -> Host | None:
    """Fiscal years or seasons such as 2001-02, each as the start of its first year. One alone could be a month."""
    if not re.fullmatch(_SPLIT_YEAR, cells.iloc[0], re.I | re.A):
        return None
    parts = cells.str.extract(f"^{_SPLIT_YEAR}$", re.I | re.A)
    if parts.isna().any(axis=None) or parts["y"].nunique() < 2 or not _end_next_year(parts).all():
        return None
    return _named_order(parts)


def _refuse_days_without_a_year(column: _Column, parts: Any) -> None:
    """`Mar 10` is a month of 2010 only if several months share each number, or if some number is no day."""
    number = _whole(parts, "y", 0)
    month = parts["name"].str.lower().map(MONTH_NUMBER).to_numpy()
    new_number = np.diff(number) != 0
    new_month = np.diff(month) != 0
    if number.min() >= 1 and number.max() <= 31 and new_number.sum() > 2 * np.sum(new_month & ~new_number):
        gap = column.cells.iloc[0][-3]
        column.refuse(
            np.ones(1),
            f"may be a day with no year, or a month of a year. Pass {DATE_FORMAT} as '%b{gap}%d' or '%b{gap}%y'.",
        )


def from_epoch(numbers: Host, name: str) -> Host:
    """Excel's serial days, or Unix time in whichever unit from seconds to nanoseconds gives real dates."""
    size = np.abs(numbers).max()
    if name == "excel" and size < _LAST_SERIAL:
        return np.datetime64("1899-12-30", "us") + np.round(numbers * 86400e6, -3).astype("timedelta64[us]")
    for power in range(4) if name == "unix" else ():
        if _FIRST_MILLISECOND * 1000.0 ** (power - 1) * bool(power) <= size < _LAST_SECOND * 1000.0**power:
            microseconds = numbers // 1000 if power == 3 else np.round(numbers * 1000.0 ** (2 - power))
            return np.datetime64(0, "us") + microseconds.astype("timedelta64[us]")
    raise DataError(
        f"As {name} time, {size:.15g} is no likely date in any unit. Check the column, or pass {DATE_FORMAT} as "
        "'number'."
    )


def _by_format(column: _Column, date_format: str) -> Host:
    import pandas as pd

    if "%q" in date_format:  # A quarter, which strptime lacks.
        pattern = re.escape(date_format).replace("%Y", r"(?P<y>\d{4})").replace("%q", "(?P<q>[1-4])")
        parts = column.cells.str.extract(f"^{pattern}$")
        column.refuse(
            parts.isna().any(axis=1) | ("y" not in parts), f"does not match {date_format!r}. Mend one or the other."
        )
        return _named_order(parts)
    try:
        dates = pd.to_datetime(column.cells, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise DataError(f"The date format {date_format!r} is not valid: {error}. An example is '%d/%m/%Y'.") from None
    index = pd.DatetimeIndex(dates).tz_convert(None)
    if index.hasnans:  # pandas 2 reads no date before 1677.
        index = pd.DatetimeIndex(in_microseconds(_strptime(cell, date_format) for cell in column.cells))
    column.refuse(index.isna(), f"does not match the date format {date_format!r}. Mend one or the other.")
    if "%y" not in date_format:
        return index.to_numpy()
    year, month, day = (np.asarray(part, int) for part in (index.year % 100, index.month, index.day))
    return calendar_days(_with_century(year), month, day) + (index - index.normalize()).to_numpy()


def _strptime(text: str, date_format: str) -> datetime.datetime | None:
    with contextlib.suppress(ValueError):
        return datetime.datetime.strptime(text, date_format)
    return None


def _whole(parts: Any, name: str, default: int) -> Host:
    return parts[name].to_numpy(object, na_value=default).astype(int) if name in parts else np.full(len(parts), default)


def _clock(column: _Column, parts: Any) -> Host:
    hour = _whole(parts, "H", 0)
    minute = _whole(parts, "M", 0)
    second = parts["S"].fillna("0").str.replace(",", ".").to_numpy().astype(float)
    half = parts["half"].fillna("").str.lower().to_numpy()
    if "y" in parts:
        column.refuse(hour > np.where(half == "", 24, 12), "is not a time of day. Mend it.")
    column.refuse((minute > 59) | (second >= 61), "is not a time of day. Mend it.")
    seconds = np.where(half == "", hour, hour % 12 + 12 * (half == "pm")) * 3600 + minute * 60 + second
    zoned = (parts["zone"].notna() | parts["offset"].notna()).to_numpy()
    if zoned.any() and seconds.any():  # Local midnights are calendar dates, and keep their day.
        column.refuse(~zoned, "has no time zone, but other rows have one. Give all of them one, or none.")
        digits = parts["offset"].fillna("+00").str.replace(":", "").str.ljust(5, "0").to_numpy().astype(int)
        seconds = seconds - np.sign(digits) * (np.abs(digits) // 100 * 3600 + np.abs(digits) % 100 * 60)
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def _years(parts: Any) -> Host:
    year = _whole(parts, "y", 0)
    short = (parts["y"].str.len() == 2).to_numpy()
    if short.any():
        year[short] = _with_century(year[short])
    return year


def _with_century(year: Host) -> Host:
    """Two-digit years as one unbroken run that ends at most ten years from now."""
    moves = (np.diff(year) + 50) % 100 - 50
    if (moves >= 0).all() or (moves <= 0).all():
        year = year[0] + np.concatenate([[0], np.cumsum(moves)])
    else:
        distinct = np.unique(year)
        last = distinct[np.argmax(np.diff(distinct, append=distinct[0] + 100))]
        year = np.where(year > last, year - 100, year)
    return year + (datetime.date.today().year + 10 - year.max()) // 100 * 100


def calendar_days(year: Host, month: Host, day: Host) -> Host:
    """The dates, with NaT where there is no such day."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(real, days, np.datetime64("NaT", "D"))


def _named_order(parts: Any) -> Host:
    if "name" in parts:
        month = parts["name"].str.lower().map(MONTH_NUMBER).to_numpy().astype(int)
    else:
        month = 3 * _whole(parts, "q", 0) - 2 if "q" in parts else _whole(parts, "m", 1)
    return calendar_days(_years(parts), month, _whole(parts, "d", 1))


def _either_order(column: _Column, parts: Any, clock: Any) -> Host:
    a = _whole(parts, "a", 0)
    b = _whole(parts, "b", 0)
    year = _years(parts)
    mark = parts["mark"].iloc[0]
    short = (parts["y"].str.len() == 2).all()
    y = "%y" if short else "%Y"
    readings = {
        mark.join(["%d", "%m", y]): calendar_days(year, b, a),
        mark.join(["%m", "%d", y]): calendar_days(year, a, b),
    }
    if short and mark != "." and (parts["a"].str.len() == 2).all():
        readings[mark.join([y, "%m", "%d"])] = calendar_days(_with_century(a), b, _whole(parts, "y", 0))
    valid = {form: days for form, days in readings.items() if not np.isnat(days).any()}
    if not valid:
        column.refuse(
            np.isnat(min(readings.values(), key=lambda days: np.isnat(days).sum())),
            "is not a day of the calendar in the order of day and month that the other rows have. Mend it.",
        )
    first = next(iter(valid.values()))
    # With points, the day comes first wherever dates are written so.
    if mark == "." or all((days == first).all() for days in valid.values()):
        return first
    ordered = [days for days in valid.values() if len(set(np.sign(np.diff(days + clock).astype(int))) - {0}) == 1]
    if len(ordered) == 1 and len(first) >= _EVIDENCE:
        return ordered[0]
    column.refuse(
        np.any([days != first for days in valid.values()], axis=0),
        f"is ambiguous: no row settles the order of day and month. Pass {DATE_FORMAT} as "
        f"{' or '.join(map(repr, valid))}.",
    )
    raise AssertionError
