"""`origin=`: where `t` is 0."""

import datetime
import io
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sam_jax as sam
from sam_jax.cli import main

DAILY = sam.models.OrnsteinUhlenbeck().substitute(mu="m + a*cos(2*pi*t/24)")
P, HOURS = {"kappa": 0.38, "m": 15.0, "a": 5.0, "sigma": 1.0}, 7 + np.arange(305)
VALUES = sam.simulate(DAILY, P, 15.0, HOURS)
DATES = pd.Timestamp("2024-05-01") + pd.to_timedelta(HOURS, "h")


def hourly(dates=DATES, **options):
    return sam.as_series(pd.Series(VALUES, dates), time_unit="hours", **options)


@pytest.fixture(scope="module")
def in_hours():
    return sam.fit(DAILY, VALUES, times=HOURS)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (hourly(), {"origin": "2024-05-01"}),
        (hourly(), {"origin": "1 May 2024"}),
        (hourly(), {"origin": datetime.date(2024, 5, 1)}),
        (hourly(), {"origin": np.datetime64("2024-05-01T00")}),
        (hourly(), {"origin": "2024-05-01 02:00+02:00"}),
        (hourly(DATES.tz_localize("Asia/Tokyo")), {"origin": "2024-05-01"}),
        (hourly(DATES.tz_localize("Asia/Tokyo")), {"origin": pd.Timestamp("2024-05-01", tz="Asia/Tokyo")}),
        (hourly(timezone="Europe/Berlin"), {"origin": "2024-05-01"}),
        (hourly(pd.to_timedelta(HOURS + 100, "h")), {"origin": pd.Timedelta(hours=100)}),
        (pd.Series(VALUES, DATES), {"origin": "2024-05-01", "dt": 1}),
        (VALUES, {"origin": 1000, "times": HOURS + 1000}),
        (VALUES, {"origin": -7, "dt": 1}),
        (np.append([np.nan] * 7, VALUES), {"origin": "first", "times": 55 + np.arange(312)}),
    ],
)
def test_t_is_the_time_since_the_origin(in_hours, data, options):
    result = sam.fit(DAILY, data, **options)
    assert result.params == pytest.approx(in_hours.params, rel=1e-6)
    loaded = sam.load(io.StringIO(result.to_json()))
    assert loaded.origin == result.origin and "t from 7 to 311" in loaded.summary()
    assert loaded.forecast([5, 17], paths=100).mean == pytest.approx(in_hours.forecast([5, 17], paths=100).mean, 1e-5)
    again = sam.fit(DAILY, data, **options | {"origin": result.origin}, fixed=result.params)
    assert again.llf == pytest.approx(result.llf)


def test_each_series_of_a_panel_may_begin_at_zero():
    table = pd.DataFrame({"id": np.repeat(["a", "b", "c"], 96), "date": DATES[:288], "v": VALUES[17:][:288]})
    panel, parts = sam.as_series(table, time="date", group="id", time_unit="hours"), np.split(table.v.to_numpy(), 3)
    expected = sam.fit(DAILY, parts, dt=1, by=["m"])
    assert sam.fit(DAILY, panel, origin="first", by=["m"]).llf == pytest.approx(expected.llf)
    many = sam.fit_many(DAILY, parts, times=HOURS[:96], origin="first")
    assert many[1].llf == pytest.approx(sam.fit(DAILY, parts[1], dt=1).llf)
    np.testing.assert_allclose(sam.simulate(DAILY, P, 15.0, HOURS + 9, origin=9), VALUES)


def test_the_command(in_hours, tmp_path, capsys):
    pd.DataFrame({"date": DATES, "v": VALUES}).to_csv(path := tmp_path / "hourly.csv", index=False)
    model = ["--model", "ou", "--substitute", "mu=m + a*cos(2*pi*t/24)", "--time-unit", "hours"]
    assert main(["fit", str(path), *model, "--origin", "2024-05-01", "--json", "--no-cache"]) == 0
    saved = json.loads(capsys.readouterr().out)
    assert (saved["llf"], saved["data"]["origin"]) == (pytest.approx(in_hours.llf), "2024-05-01")


@pytest.mark.parametrize(
    ("data", "origin", "message"),
    [
        (hourly(), "soon", "origin must be"),
        (hourly(), np.nan, "origin must be"),
        (hourly(), 2024, "Write it as 2024-05-01"),
        (hourly(), "2024-02-30", "not a day of the calendar"),
        (sam.Series(VALUES, HOURS * 1.0), "2024-05-01", "Write it as 7"),
        (sam.Transitions.from_series(VALUES, dt=1), "first", "Transitions have no times"),
    ],
)
def test_an_origin_that_does_not_suit_the_times(data, origin, message):
    with pytest.raises(sam.DataError, match=message):
        sam.fit(DAILY, data, origin=origin)


def as_functions():
    def drift(v, p):
        return p["kappa"] * (p["m"] + p["a"] * jnp.sin(2 * np.pi * p["t"] / 24) - v)

    return sam.Diffusion(drift, lambda v, p: p["sigma"], list(P), inputs=["t"])


@pytest.mark.parametrize("model", [DAILY, as_functions()], ids=["formula", "functions"])
@pytest.mark.parametrize("step", ["h", "7D"])
def test_a_daily_cycle_that_is_read_in_years_names_the_origin(model, step):
    with pytest.raises(sam.ModelError, match=r"turns through only.*calendar years.*origin="):
        sam.fit(model, hourly(pd.date_range("2024-05-01", periods=len(VALUES), freq=step)), fixed=P)


def test_a_season_over_a_few_months_draws_no_warning():
    seasonal = sam.models.OrnsteinUhlenbeck().substitute(mu="m + a*cos(2*pi*t)")
    assert not sam.fit(seasonal, hourly(pd.date_range("2024-05-01", periods=len(VALUES), freq="6h")), fixed=P).warnings
