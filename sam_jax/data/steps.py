"""Checks on the steps that the times gave, whatever their form. Each returns a sentence for what is doubtful."""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.clock import read_clock, time_text
from sam_jax.data.dates import DATE_FORMAT
from sam_jax.data.times import YEARS, both_instants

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
"""A pattern is doubted only if honest times would show it with a smaller chance than this."""

_DECIMALS = 9
"""Times with more are not rounded in any way that matters."""

_COARSE = 10  # Rounding matters only where a step is at most this many units of the last digit.
_MOSTLY = 0.85  # Rounding gives two lengths of step. Gaps may explain the rest, but this share must have them.
_TIE = 1e-6  # A time that lay halfway between two digits is half a digit from its line, up to this rounding.
_REGULAR = 0.3  # Weeks or days written after a year's decimal point have one step at least this often.

_HOLIDAYS = 0.1  # Markets close on at most this share of the weekdays, and for at most seven in a row.
_HOUR = np.timedelta64(1, "h")
_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Atlantic/Azores", "Asia/Beirut"),
    *("America/New_York", "America/Mexico_City", "America/Havana", "America/Santiago", "America/Sao_Paulo"),
    *("America/Asuncion", "Australia/Sydney", "Pacific/Auckland"),
)
"""One zone for each of the common rules that change the clocks on a Sunday."""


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


def absent_rows(times: Host, codes: Host) -> list[str]:
    """For rows that were given one step each: a sentence if their times show gaps other than weekends and holidays."""
    joined = np.flatnonzero((np.diff(codes) == 0) & (times[1:] > times[:-1]))
    if not joined.size or (times.dtype.kind not in "Mm" and step_doubts(times, codes)):
        return []  # Numbers that are rounded, or that stand for a calendar, are what dt is advised for.
    steps = np.diff(read_clock(times, None).ticks)[joined]
    usual = np.quantile(steps, 0.25, method="lower")
    absent = np.maximum(np.round(steps / usual - 0.1) - 1, 0)
    if times.dtype.kind == "M" and np.diff(times)[joined[steps == usual][0]] <= 25 * _HOUR:
        days = times.astype("datetime64[D]")
        working = np.busday_count(days[joined], days[joined + 1])
        closed = np.maximum(working - 1, 0)
        if closed.sum() <= _HOLIDAYS * working.sum() + 2 and closed.max() <= 7:
            absent = absent * (days[joined] == days[joined + 1])
    if not absent.any():
        return []
    k = joined[np.argmax(absent)]
    return [
        f"dt gives every row one step, but the times show that about {absent.sum():.0f} rows are absent, as between "
        f"{time_text(times[k])} and {time_text(times[k + 1])}. That biases the estimate. Leave out dt (--dt), so that "
        "the times give the steps. If no time passes in those gaps, pass the values without their times."
    ]


def _decimals(times: Host) -> int | None:
    """How many the times were written with."""
    size = np.abs(times).max()
    span = np.ptp(times)
    for k in range(_DECIMALS + 1):
        written = (np.abs(np.round(part, k) - part).max() < 1e-4 * 10.0**-k for part in (times[:50], times))
        if span * 10.0**k >= 1 and size * 10.0**k < 2**53 and all(written):
            return k
    return None


def _calendar(digits: Host, joined: Host, decimals: int) -> str | None:
    steps = np.diff(digits)[joined]
    dated = decimals and YEARS[0] < digits.min() / 10**decimals < YEARS[1]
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
        # Samples in the same season of each year are no calendar, though their decimals avoid the other endings too.
        turns = np.diff(whole) > 0
        if dated and not fractional and not _runs_evenly(evened, turns):
            continue
        if (even or chance < _BY_CHANCE) and np.mean(~turns) > 0.25:
            k = int(np.argmax(turns))
            before, after = (f"{number:.15g}" for number in written[k : k + 2])
            return (
                f"The times look like a calendar that is written as a number, with {what}: {after} follows "
                f"{before}. They were read as plain numbers. If they are dates, give their form with {DATE_FORMAT} "
                "to read_series or as_series, or pass dt (--dt)."
            )
    return None


def _runs_evenly(steps: Host, turns: Host) -> bool:
    """Whether a calendar's commonest step is usual both within its periods and where one turns into the next."""
    lengths, counts = np.unique(steps, return_counts=True)
    commonest = lengths[np.argmax(counts)]
    return bool(counts.max() >= _REGULAR * len(steps) and np.median(steps[turns]) <= 2 * commonest + 1)


def _rounded(digits: Host, joined: Host, size: float, unit: str) -> str | None:
    """Even steps that were rounded take two neighbouring values, and the times keep within half a digit of a line.

    Gaps in an even series also give two lengths of step, but in no order. So the warning needs an order so regular that
    gaps would hardly have produced it.
    """
    longest = max(np.split(digits, np.flatnonzero(~joined) + 1), key=len)
    if len(np.unique(steps := np.diff(longest))) < 2:
        return None
    grid = np.gcd.reduce(steps)
    if size == 1 and not unit and _are_whole_dates(longest):
        return None
    longest = (longest - longest[0]) // grid
    middle = int(np.median(steps // grid))
    steps = steps // grid
    short = max((middle - 1, middle), key=lambda k: np.sum((steps == k) | (steps == k + 1)))
    shorter = int(np.sum(steps == short))
    longer = int(np.sum(steps == short + 1))
    if short > _COARSE or shorter + longer < _MOSTLY * len(steps) or _is_by_chance(shorter, longer):
        return None
    mean = short + longer / (shorter + longer)
    rows = np.cumsum(np.append(0, np.where(steps <= short + 1, 1, np.round(steps / mean))))
    slope = _straightest(rows, longest)
    if np.ptp(longest - slope * rows) > 1 + _TIE:
        return None
    digit = grid * size
    texts = (f"{slope * digit:.{k}g}" for k in range(1, 17))
    dt = next(text for text in texts if abs(float(text) / digit - slope) * rows[-1] < 0.5)
    return (
        f"The times look rounded: the steps are {short * digit:g} and {(short + 1) * digit:g} in turn, which "
        f"biases the estimate. If the true steps are even, pass dt={dt} (--dt {dt}){unit}."
    )


def _is_by_chance(shorter: int, longer: int) -> bool:
    """Whether so many steps of two lengths, in random order, might follow a line. Some n² orders of n do."""
    from scipy.special import comb

    return bool((shorter + longer) ** 2 > _BY_CHANCE * comb(shorter + longer, longer))


def _straightest(rows: Host, times: Host) -> float:
    """The slope of the narrowest band around the times. Its line ends within two digits of the last time."""
    from scipy.optimize import minimize_scalar

    def width(miss: float) -> float:
        return np.ptp(times - (times[-1] + miss) / rows[-1] * rows)

    return (times[-1] + minimize_scalar(width, bounds=(-2, 2), options={"xatol": _TIE / 100}).x) / rows[-1]


def _are_whole_dates(numbers: Host) -> bool:
    """Whether whole numbers are calendar years, or days that leave out the same day of every week."""
    in_years = YEARS[0] < numbers[0] and numbers[-1] < YEARS[1]
    return in_years or (np.gcd.reduce(np.diff(numbers)) % 7 > 0 and len(np.unique(numbers % 7)) < 7)


def _summer_time(times: Host, joined: Host) -> str | None:
    """A step is an hour off just where some zone changed its clocks, and lost readings do not explain that."""
    steps = np.diff(times)
    if joined.sum() < 2 or (usual := np.sort(steps[joined])[(joined.sum() - 1) // 2]) >= 24 * _HOUR:
        return None
    odd = np.flatnonzero(joined & (np.abs(steps - usual) == _HOUR))
    if not odd.size or np.mean(steps[joined] == usual) < 0.5:
        return None
    mended = max((_mended_by(zone, times, odd, usual) for zone in _ZONES), key=len)
    if not mended.size or ((odd.size - mended.size) / joined.sum()) ** len(np.unique(times[mended])) > _BY_CHANCE:
        return None
    return (
        f"The step from {time_text(times[mended[0]])} to {time_text(times[mended[0] + 1])} is an hour off the usual "
        f"one, on a night when clocks may change. If these are local times, name their zone with {TIMEZONE} in "
        "read_series or as_series, such as 'Europe/Berlin', or pass dt (--dt)."
    )


def _mended_by(zone: str, times: Host, steps: Host, usual: np.timedelta64) -> Host:
    """Those of these steps that have the usual length if the times are local to this zone."""
    lengths = both_instants(times[steps + 1], zone)[:, None] - both_instants(times[steps], zone)
    return steps[(lengths == usual).any(axis=(0, 1))]
