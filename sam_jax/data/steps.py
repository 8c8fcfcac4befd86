"""Checks on the steps that the times gave, whatever their form. Each returns a sentence for what is doubtful."""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.clock import time_text
from sam_jax.data.dates import DATE_FORMAT
from sam_jax.data.times import YEARS

TIMEZONE = "timezone= (--timezone)"

_CALENDARS = (
    (10, 1, 4, "quarters"),
    (100, 1, 12, "months"),
    (100, 0, 24, "hours"),
    (100, 1, 31, "days"),
    (100, 1, 52, "weeks"),
    (100, 1, 53, "weeks"),
    (100, 0, 59, "minutes or seconds"),
    (1000, 1, 366, "days of the year"),
)
"""The last digits of a calendar that is written as a number run from a first to a last value, short of their base."""

_BY_CHANCE = 1e-3
"""Plain numbers that would avoid the other endings with a smaller chance are doubted."""

_DECIMALS = 9
"""Times with more are not rounded in any way that matters."""

_COARSE, _FEWEST_OF_EACH, _MOSTLY = 10, 3, 0.85
"""Rounding shows in steps of up to the first many last digits. They take two values, each so often, and little else."""

_HOUR, _SUMMER_TIME_MONTHS = np.timedelta64(1, "h"), (3, 4, 9, 10, 11)


def step_doubts(times: Host, codes: Host) -> list[str]:
    """`times` are in order within each series, which `codes` tell apart."""
    joined = np.diff(codes) == 0
    if times.dtype.kind in "Mm":
        ticks = (times - times.min()).astype("timedelta64[us]").astype(np.int64)
        doubt = _summer_time(times, joined) if times.dtype.kind == "M" else None
        if doubt is None and 0 < np.gcd.reduce(np.diff(ticks)[joined]) <= 60e6:
            doubt = _rounded(ticks, joined, 1e-6, ", which is in seconds")
    elif (decimals := _decimals(times)) is None:
        return []
    else:
        digits = np.round(times * 10.0**decimals).astype(np.int64)
        doubt = _calendar(digits, joined, decimals) or _rounded(digits, joined, 10.0**-decimals, "")
    return [doubt] if doubt else []


def _decimals(times: Host) -> int | None:
    """How many the times were written with."""
    size, span = np.abs(times).max(), np.ptp(times)
    for k in range(_DECIMALS + 1):
        written = (np.abs(np.round(part, k) - part).max() < 1e-4 * 10.0**-k for part in (times[:50], times))
        if span * 10.0**k >= 1 and size * 10.0**k < 2**53 and all(written):
            return k
    return None


def _calendar(digits: Host, joined: Host, decimals: int) -> str | None:
    steps, dated = np.diff(digits)[joined], decimals and YEARS[0] < digits.min() / 10**decimals < YEARS[1]
    if not steps.size or digits.min() < 0 or (steps.min() == steps.max() and not dated):
        return None
    distinct = np.unique(digits)
    written = distinct / 10**decimals
    if not decimals and not np.ptp(distinct % 100):  # As for the same day of each month, or whole hours.
        distinct = distinct // 100
    grid = np.gcd.reduce(np.diff(distinct))
    for base, first, last, what in _CALENDARS:
        whole, ending = np.divmod(distinct, base)
        fractional = dated and base == 10**decimals and what in ("quarters", "months")
        if ending.min() < first or ending.max() > last or (whole[0] == whole[-1] and not fractional):
            continue
        possible = np.unique((distinct[0] + grid * np.arange(base)) % base)
        chance = np.mean((first <= possible) & (possible <= last)) ** (len(distinct) - 1)
        # A few rows are enough if they become even in that calendar.
        evened = np.diff(whole * (last - first + (what != "hours")) + ending)
        even = len(evened) > 1 and evened.min() == evened.max() and np.ptp(steps) > 0
        # One sample in the same season of each year is no calendar.
        if (even or chance < _BY_CHANCE) and np.mean(np.diff(whole) == 0) > 0.25:
            k = int(np.argmax(np.diff(whole) > 0))
            before, after = (f"{number:.15g}" for number in written[k : k + 2])
            return (
                f"The times look like a calendar that is written as a number, with {what}: {after} follows "
                f"{before}. They were read as plain numbers. If they are dates, give their form with {DATE_FORMAT} "
                "to read_series or as_series, or pass dt (--dt)."
            )
    return None


def _rounded(digits: Host, joined: Host, size: float, unit: str) -> str | None:
    """Even steps that were rounded take two neighbouring values, and the times keep within half a digit of a line."""
    steps = np.diff(digits)[joined]
    if len(steps) < 4 * _FEWEST_OF_EACH or steps.min() == steps.max():
        return None
    grid = np.gcd.reduce(steps)
    steps, middle = steps // grid, int(np.median(steps // grid))
    short = max((middle - 1, middle), key=lambda k: np.sum((steps == k) | (steps == k + 1)))
    counts = np.array([np.sum(steps == short), np.sum(steps == short + 1)])
    if short > _COARSE or counts.min() < _FEWEST_OF_EACH or counts.sum() < _MOSTLY * len(steps):
        return None
    mean = short + counts[1] / counts.sum()
    longest = max(np.split(np.arange(len(digits)), np.flatnonzero(~joined) + 1), key=len)
    own = (digits[longest] - digits[longest[0]]) // grid
    rows = np.cumsum(np.append(0, np.maximum(np.round(np.diff(own) / mean), 1)))
    slope = np.polyfit(rows, own, 1)[0]
    # A fitted line is not quite the true one.
    if np.ptp(own - slope * rows) > 1 + 2 / len(own) ** 0.5 or (not unit and _is_weekly(own, grid * size)):
        return None
    digit = grid * size
    texts = (f"{slope * digit:.{k}g}" for k in range(1, 17))
    dt = next(text for text in texts if abs(float(text) / digit - slope) * rows[-1] < 0.5)
    return (
        f"The times look rounded: the steps are {short * digit:g} and {(short + 1) * digit:g} in turn, which "
        f"biases the estimate. If the true steps are even, pass dt={dt} (--dt {dt}){unit}."
    )


def _is_weekly(days: Host, size: float) -> bool:
    """Whether whole numbers keep to the same days of a week, as with a site that closes on Sundays."""
    return size == 1 and bool(np.isin(days[days + 7 <= days[-1]] + 7, days).all())


def _summer_time(times: Host, joined: Host) -> str | None:
    steps = np.diff(times)
    if joined.sum() < 2 or (usual := np.sort(steps[joined])[(joined.sum() - 1) // 2]) >= 24 * _HOUR:
        return None
    odd = np.flatnonzero(joined & (np.abs(steps - usual) == _HOUR))
    odd = odd[clocks_may_change(times[odd], times[odd + 1])]
    if not odd.size or np.mean(steps[joined] == usual) < 0.5:
        return None
    return (
        f"The step from {time_text(times[odd[0]])} to {time_text(times[odd[0] + 1])} is an hour off the usual "
        "one, on a "
        f"night when clocks may change. If these are local times, name their zone with {TIMEZONE} in read_series or "
        "as_series, such as 'Europe/Berlin', or pass dt (--dt)."
    )


def clocks_may_change(first: Host, last: Host) -> Host:
    """Whether each span of dates meets the small hours of a Sunday in spring or autumn."""
    day = (last + _HOUR).astype("datetime64[D]")
    month, sunday = day.astype("datetime64[M]").astype(int) % 12 + 1, day.astype(int) % 7 == 3
    return sunday & np.isin(month, _SUMMER_TIME_MONTHS) & (first < day + 4 * _HOUR)
