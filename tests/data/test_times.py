"""Times as people write them, in files and in memory: the true steps or a message, never other steps in silence."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sam_jax as sam
from tests.cases import fault, public
from tests.schedules import FAULTY, HONEST, raised

OU, of = sam.models.OrnsteinUhlenbeck(), sam.Transitions.from_series
V = [1.0, 2.5, 2.0, 4.0]


def both(columns, **options):
    """The same table as a file, in pandas and in polars."""
    table = pd.DataFrame(columns)
    yield lambda: sam.read_series(io.StringIO(table.to_csv(index=False)), **options)
    named = {"time": next(iter(columns))} | options
    yield lambda: sam.as_series(table, **named)
    yield lambda: sam.as_series(pl.DataFrame({name: list(column) for name, column in columns.items()}), **named)


def test_left_over_row_numbers_do_not_reverse_a_series():
    prices = 100 * np.exp(np.random.default_rng(0).normal(0.002, 0.01, 2500).cumsum())
    table = pd.DataFrame({"date": pd.bdate_range("2010-01-01", periods=2500), "price": prices})[::-1]
    oldest = table.reset_index(drop=True).sort_values("date").price
    assert of(oldest.head(500), dt=1 / 252).w.tolist() == prices[1:500].tolist()
    with pytest.warns(sam.DataWarning, match="could be years, but the rows were kept in their order"):
        assert of(oldest[480:520], dt=1 / 252).w.tolist() == prices[481:520].tolist()
    with pytest.warns(sam.DataWarning, match="taken for years, so the rows were put oldest first"):
        assert of(pd.Series(V[::-1], [2003, 2002, 2001, 2000]), dt=1).w.tolist() == V[1:]


@pytest.mark.parametrize("cut", [pd.Series.dropna, lambda series: series.iloc[::2]])
def test_row_numbers_as_times_are_named_in_the_result(cut):
    series = pd.Series(sam.datasets.tbill().values)
    series[7] = np.nan
    with pytest.warns(sam.FitWarning, match="The index.*taken as the times"):
        assert "The index" in sam.fit(OU, cut(series)).summary()


@pytest.mark.parametrize(
    ("times", "name", "options", "steps"),
    [
        ([0, 12, 24, 36], "hours", {"time_unit": "days"}, 0.5),
        ([0, 30, 60, 90], "Time (min)", {"time_unit": "hours"}, 0.5),
        ([0, 12, 24, 36], "time", {"time_unit": "days"}, 12),
        ([20240130, 20240131, 20240201, 20240202], "date", {"time_unit": "days"}, 1),
        ([202411, 202412, 202501, 202502], "month", {}, 1 / 12),
        ([2024123122, 2024123123, 2025010100, 2025010101], "t", {"time_unit": "hours"}, 1),
        (["22:00", "23:00", "00:00", "01:00"], "time", {"time_unit": "hours"}, 1),
        ([2330, 0, 30, 100], "time", {"time_unit": "hours", "date_format": "%H%M"}, 0.5),
        ([1990.3, 1990.4, 1991.1, 1991.2], "t", {}, 0.25),
        ([1990.3, 1991.3, 1992.3, 1993.3], "t", {}, 1),
        ([1994.09, 1994.1, 1994.11, 1994.12], "t", {"date_format": "%Y.%m"}, 1 / 12),
        *(
            ((1_700_000_000 + np.arange(4)) * k, "t", {"date_format": "unix", "time_unit": "seconds"}, 1)
            for k in (1, 10**3, 10**6, 10**9)
        ),
        ([900, 600, 300, 0], "age_BP", {"backwards": True}, 300),
        ([f"2024-03-31 0{h}:00" for h in (0, 1, 3, 4)], "t", {"timezone": "Europe/Berlin", "time_unit": "hours"}, 1),
        ([f"2024-10-27 0{h}:00" for h in (1, 2, 2, 3)], "t", {"timezone": "Europe/Berlin", "time_unit": "hours"}, 1),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_true_steps(times, name, options, steps, order):
    for read in both({name: times[::order], "v": V[::order]}, **options):
        found = of(read())
        assert found.w.tolist() == V[1:]
        np.testing.assert_allclose(found.dt, steps, rtol=1e-9)


def test_an_index_and_the_times_argument_share_that_reader():
    dates = [20240130, 20240131, 20240201, 20240202]
    for found in (of(pd.Series(V, dates)), of(V, times=dates), of(V, times=[*map(str, dates)])):
        np.testing.assert_allclose(found.dt, 1 / 365.25)
    assert of(sam.as_series(sam.datasets.tbill(), time_unit="months")).dt[0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("times", "name", "message"),
    [
        ([0, 300, 600, 900], "age_BP", "backwards="),
        ([0, 2, 1, 3], "t", "not in order"),
        ([19903, 19904, 19911, 19912], "t", "quarters.*date_format="),
        ([202451, 202452, 202501, 202502], "t", "weeks.*date_format="),
        ([930, 945, 1000, 1015], "t", "minutes.*date_format="),
        ([f"2024-03-31 0{h}:00" for h in (0, 1, 3, 4)], "t", "timezone="),
    ],
)
def test_what_is_doubtful_is_a_warning(times, name, message):
    for read in both({name: times, "v": V}):
        with pytest.warns(sam.DataWarning, match=message):
            of(read())


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([f"2024-10-27 0{h}:00" for h in (1, 2, 2, 3)], {}, "went back.*timezone="),
        ([f"2024-03-31 0{h}:00" for h in (0, 1, 2, 3)], {"timezone": "Europe/Berlin"}, "does not exist"),
        ([f"2024-03-31 0{h}:00" for h in (0, 1, 2, 3)], {"timezone": "Mars"}, "Unknown time zone"),
        ([1994.11, 1994.12, 1995.01, 1995.02], {}, "date_format="),
        (2e10 + np.arange(4), {"date_format": "unix"}, "no likely date"),
    ],
)
def test_what_cannot_be_read_names_its_option(times, options, message):
    for read in both({"t": times, "v": V}, **options):
        with pytest.raises(sam.DataError, match=message):
            of(read())


def test_rounded_times():
    with pytest.warns(sam.FitWarning, match=r"look rounded.*dt=0\.014 "):
        sam.fit(OU, sam.read_series(fault("rounded.csv")))
    repeated = sam.read_series(fault("repeated.csv"))
    with pytest.raises(sam.DataError, match=r"stands twice.*pass dt"):
        of(repeated)
    expected = np.loadtxt(fault("repeated.csv"), delimiter=",", skiprows=1)[1:, 1].tolist()
    header, *lines = fault("repeated.csv").read_text().splitlines(keepends=True)
    for series in (repeated, sam.read_series(io.StringIO("".join([header, *lines[::-1]])))):
        assert of(series, dt=0.007).w.tolist() == expected
    with pytest.warns(sam.DataWarning, match="group="):
        of(sam.Series(np.arange(6.0), np.repeat([0.0, 1, 2], 2)), dt=1)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fedfunds_monthly.csv", {}),
        ("fred_DGS10_dots.csv", {}),
        ("boe_bank_rate_excel.csv", {}),
        ("bundesbank_usd_eur.csv", {}),
        ("ovary_follicles.csv", {"group": "Mare"}),
        ("panaxia_medionigra.csv", {"value": "medionigra"}),
        ("wildebeest_serengeti.csv", {"value": "Nhat"}),
    ],
)
def test_public_files_raise_no_doubt(name, options):
    assert len(of(sam.read_series(public(name), **options)).dt) > 10


def written(form, dates):
    if form == "%Y.%q" or form == "%Y%q":
        return [form.replace("%Y", str(date.year)).replace("%q", str(date.quarter)) for date in dates]
    return list(dates.strftime(form))


CALENDARS = {
    "QS": ["%Y.%q", "%Y%q", "%Y-%m-%d", "%Y%m"],
    "MS": ["%Y%m", "%Y.%m", "%Y-%m", "%b %Y", "%Y%m%d", "%y%m%d", "%d/%m/%Y"],
    "D": ["%Y%m%d", "%Y%j", "%y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d%m%Y"],
    "h": ["%Y-%m-%d %H:%M", "%Y%m%d%H", "%Y%m%d%H%M", "%H:%M", "%d/%m/%Y %H:%M"],
}


@settings(max_examples=250)
@given(
    st.sampled_from([(step, form) for step, forms in CALENDARS.items() for form in forms]),
    st.integers(0, 9000),
    st.one_of(st.just([1] * 45), st.lists(st.integers(1, 3), min_size=45, max_size=45)),
    st.booleans(),
    st.booleans(),
)
def test_any_calendar_gives_its_true_steps_or_a_message(calendar, first, gaps, newest_first, in_memory):
    start, order = pd.Timestamp("1990-01-01") + pd.Timedelta(days=first), -1 if newest_first else 1
    dates, values = pd.date_range(start, periods=sum(gaps) + 1, freq=calendar[0])[np.cumsum(gaps)], np.arange(45) + 0.5
    text = "".join(
        f"{time},{value}\n" for time, value in [*zip(written(calendar[1], dates), values, strict=True)][::order]
    )
    with warnings.catch_warnings(action="error", category=sam.DataWarning):
        try:
            if in_memory:
                found = of(pd.read_csv(io.StringIO("t,v\n" + text), index_col=0).v)
            else:
                found = of(sam.read_series(io.StringIO("t,v\n" + text)))
        except (sam.DataError, sam.DataWarning):
            return
    assert found.w.tolist() == values[1:].tolist()
    # Within one year or month such a number counts days, which is a true unit too.
    unit = 365.25 if calendar in (("D", "%Y%j"), ("D", "%y%m%d"), ("D", "%d%m%Y")) and found.dt[0] >= 1 else 1
    np.testing.assert_allclose(found.dt, unit * of(values, times=dates).dt, rtol=1e-9)


@settings(max_examples=100)
@given(st.integers(0, 2**32), st.integers(5, 300), st.sampled_from([0, 1, 2, 6]), st.sampled_from([0, 1990, 10**6]))
def test_plain_uneven_times_raise_no_doubt(seed, count, decimals, origin):
    times = np.unique((origin + np.random.default_rng(seed).exponential(3, count).cumsum()).round(decimals))
    np.testing.assert_array_equal(of(np.sin(times), times=times).dt, np.diff(times))


@pytest.mark.parametrize("schedule", HONEST, ids=lambda schedule: schedule.__name__)
def test_under_one_in_a_hundred_honest_schedules_draws_a_warning(schedule):
    assert sum(bool(raised(schedule, seed)) for seed in range(300)) < 3


@pytest.mark.parametrize("schedule", FAULTY, ids=lambda schedule: schedule.__name__)
def test_each_warning_finds_the_fault_that_it_is_for(schedule):
    assert sum(raised(schedule, seed) == {FAULTY[schedule]} for seed in range(100)) >= 95


def test_a_census_with_missing_years_draws_no_warning():
    for skipped in ([1953, 1959, 1964, 1970, 1977], range(1954, 1990, 5)):
        years = np.setdiff1d(np.arange(1951, 1991), skipped)
        np.testing.assert_array_equal(of(np.sin(years), times=years).dt, np.diff(years))
