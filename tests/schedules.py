"""Random schedules of observation: honest ones, which should draw no warning, and ones with a planted fault."""

import re
import warnings

import numpy as np
import pandas as pd

import sam_jax as sam
from sam_jax.data.inputs import Wanted
from sam_jax.data.observations import observe

WARNINGS = {
    "rounded": "look rounded",
    "calendar": "like a calendar|a number or a date",
    "clocks": "clocks may change",
    "order": "not in order|several rows",
}


def _size(rng, least=12, most=300):
    return int(least * (most / least) ** rng.random())


def _thinned(rng, times, most=0.35):
    kept = rng.random(len(times)) >= most * rng.random() ** 2
    kept[:2] = True
    return times[kept]


def _first_day(rng):
    return pd.Timestamp("1995-01-01") + pd.Timedelta(days=int(rng.integers(11_000)))


def census(rng):
    years = np.arange(_size(rng, 15, 120))
    return rng.integers(1850, 1990) + years[rng.random(len(years)) > rng.uniform(0.05, 0.35)]


def numbered_steps(rng):
    return _thinned(rng, rng.integers(0, 400) + np.arange(_size(rng))) * rng.choice([1, 1, 0.5, 0.25, 0.1, 5, 7, 10])


def weekdays(rng):
    opened = [(0, 1, 2, 3, 4), (0, 1, 2, 3, 4, 5), (0, 2, 4), (0, 3)][rng.integers(4)]
    days = pd.date_range(_first_day(rng), periods=_size(rng, 30, 1500))
    days = _thinned(rng, days[days.day_of_week.isin(opened)], 0.08)
    return days if rng.random() < 0.3 else (days - days[0]).days + rng.integers(0, 400)


def uneven_samples(rng):
    steps = rng.gamma(shape := rng.choice([1, 4, 30]), 10 ** rng.uniform(-1, 1.5) / shape, _size(rng, 6))
    decimals = max(int(rng.integers(0, 3)), 1 - int(np.log10(10 * steps.mean())))
    return np.unique((rng.choice([0, 0, 1990]) + steps.cumsum()).round(decimals))


def seasonal_visits(rng):
    """A few visits in the same part of each year, as decimal years or as days since the first."""
    years, visits = _size(rng, 4, 40), rng.integers(1, 6)
    first = rng.uniform(0, 0.6)
    times = np.sort((1980 + np.arange(years)[:, None] + first + rng.uniform(0, 0.35, (years, visits))).ravel())
    return np.unique(times.round(rng.integers(2, 4)) if rng.random() < 0.6 else ((times - times[0]) * 365.25).round())


def replicates(rng):
    times = np.asarray(census(rng) if rng.random() < 0.5 else numbered_steps(rng))
    return np.repeat(times, rng.integers(1, 4, len(times)) if rng.random() < 0.5 else 3)


def logger(rng):
    """In standard time, with readings lost at random."""
    step = rng.choice(["1s", "1min", "10min", "30min", "1h", "1h", "1h", "2h", "3h"])
    return _thinned(rng, pd.date_range(_first_day(rng), periods=_size(rng, 24, 10_000), freq=step), 0.1)


def rounded(rng):
    """Even steps of 1.1 to 6 last digits."""
    decimals = rng.integers(1, 4)
    step = (rng.integers(1, 6) + rng.uniform(0.1, 0.9)) / 10.0**decimals
    return (step * np.arange(_size(rng, 60, 2000))).round(decimals)


def packed_calendar(rng):
    form, step = [("%y%m", "MS"), ("%y%m%d", "D"), ("%G%V", "W"), ("%Y%j", "7D")][rng.integers(4)]
    first = pd.Timestamp("2010-01-01") + pd.Timedelta(days=int(rng.integers(2000)))
    return _thinned(rng, pd.date_range(first, periods=_size(rng, 60, 100), freq=step).strftime(form).astype(int), 0.1)


def local_clock(rng):
    """Even instants across the start of summer time, written in local time."""
    zone, month = [("Europe/Paris", 2), ("Europe/Dublin", 2), ("America/Chicago", 2), ("Australia/Hobart", 9)][
        rng.integers(4)
    ]
    first, step = f"{rng.integers(2008, 2026)}-{month}-20", rng.choice(["15min", "1h", "3h"])
    return pd.date_range(first, pd.Timestamp(first) + pd.Timedelta(days=50), freq=step, tz=zone).tz_localize(None)


HONEST = (census, numbered_steps, weekdays, uneven_samples, seasonal_visits, replicates, logger)
FAULTY = {rounded: "rounded", packed_calendar: "calendar", local_clock: "clocks"}


def raised(schedule, seed):
    """Which of the warnings a random schedule of this kind draws. An error about its times counts too."""
    times = np.asarray(schedule(np.random.default_rng([19, seed])))
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            said = observe(np.sin(np.arange(len(times))), times=times, wanted=Wanted(replicates=True)).doubts
        except sam.DataError as error:
            said = (str(error),)
    said = [*said, *(str(warning.message) for warning in caught)]
    return {next((kind for kind, text in WARNINGS.items() if re.search(text, one)), "other") for one in said}
