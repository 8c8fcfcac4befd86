"""Columns as people write them: split years, days with no year, untidy labels, stray marks."""

import io

import numpy as np
import pandas as pd
import pytest

import sam_jax as sam
from tests.data.test_times import OU, V, both, of


@pytest.mark.parametrize(
    "form", ["{0}-{1:02}", "{0}/{1:02}", "{0}-{2}", "{0}/{2}", "{0}–{1:02}", "FY{0}-{1:02}"], ids=lambda form: form
)
@pytest.mark.parametrize("first", [2001, 1998, 2010])
def test_fiscal_years_and_seasons_are_a_year_apart(form, first):
    years = first + np.array([0, 1, 2, 4])
    for read in both({"season": [form.format(y, (y + 1) % 100, y + 1) for y in years], "v": V}):
        np.testing.assert_allclose(of(read()).dt, [1, 1, 2])


def test_months_that_only_begin_like_fiscal_years_stay_months():
    for read in both({"t": ["2001-02", "2002-03", "2002-04", "2002-05"], "v": V}):
        np.testing.assert_allclose(of(read()).dt, np.array([13, 1, 1]) / 12)


@pytest.mark.parametrize("days", [["Mar 10", "Mar 16", "Mar 22", "Mar 28"], ["Mar-20", "Mar-27", "Apr-03", "Apr-10"]])
def test_days_without_a_year_are_not_read_as_years(days):
    for read in both({"date": days, "v": V}):
        with pytest.raises(sam.DataError, match=r"day with no year.*date_format=.*'%b.%d'"):
            read()
    for read in both({"date": days, "v": V}, date_format=f"%b{days[0][3]}%d", time_unit="days"):
        assert np.ptp(of(read()).dt) == 0 and of(read()).dt[0] in (6, 7)


def test_months_with_two_digit_years_stay_months():
    for read in both({"date": ["Sep-10", "Dec-10", "Mar-11", "Jun-11"], "v": V}):
        np.testing.assert_allclose(of(read()).dt, 0.25)


@pytest.mark.parametrize("odd", ["Étang\u00a0nord", "Étang  nord", " Étang nord\u200b", "E\u0301tang nord"])
def test_a_label_that_looks_the_same_is_the_same(odd):
    for read in both({"t": range(4), "pond": ["Étang nord", odd, "Étang nord", "Étang nord"], "v": V}, group="pond"):
        assert of(read()).w.tolist() == V[1:]


def test_labels_that_differ_only_in_case_draw_a_warning():
    for read in both({"t": range(4), "pond": ["North pond"] * 2 + ["north pond"] * 2, "v": V}, group="pond"):
        with pytest.warns(sam.DataWarning, match="'North pond' and 'north pond' differ only in case"):
            assert len(of(read()).dt) == 2


def test_the_labels_of_by_are_evened_and_doubted_too():
    paths = sam.simulate(OU, {"kappa": 1, "mu": 0, "sigma": 1}, 0.0, np.arange(30), paths=3)
    table = pd.DataFrame({"pond": np.repeat([1, 2, 3], 30), "v": paths.ravel(), "t": np.tile(np.arange(30), 3)})
    table["strain"] = np.repeat(["wild type", "wild\u00a0 type", "Wild type"], 30)
    with pytest.warns(sam.FitWarning, match="differ only in case"):
        result = sam.fit(OU, sam.as_series(table, value="v", time="t", group="pond"), by={"mu": "strain"})
    assert list(result.params) == ["kappa", "mu[Wild type]", "mu[wild type]", "sigma"]


def test_an_empty_group_column_is_refused():
    for read in both({"t": range(4), "pond": [""] * 4, "v": V}, group="pond"):
        with pytest.raises(sam.DataError, match="group column 'pond' is empty"):
            read()


@pytest.mark.parametrize("row", [0, 3, 7])
@pytest.mark.parametrize(
    ("header", "mark"), [("x,v", "n/a*"), ("x,time,v", "n/a*"), ("x,time,v", "see note"), ("time,x,v", "n/a*")]
)
def test_a_stray_mark_in_a_column_that_was_not_asked_for_is_ignored(header, mark, row):
    table = pd.DataFrame({"x": [*"31415926"], "time": range(8), "v": V + V})
    table.loc[row, "x"] = mark
    assert (
        sam.read_series(io.StringIO(table[header.split(",")].to_csv(index=False)), value="v").values.tolist() == V + V
    )


def test_a_row_of_means_under_such_columns_is_still_left_out():
    text = "x,time,v\n3,0,1\n1,1,2.5\n4,2,2\n1,3,4\nMean,1.5,2.4\n"
    assert sam.read_series(io.StringIO(text), value="v").values.tolist() == V


@pytest.mark.parametrize("row", [0, 2])
def test_an_error_among_numeric_times_is_not_a_number_on_any_row(row):
    times = [*"0123"]
    times[row] = "#DIV/0!"
    for read in both({"time": times, "v": V}):
        with pytest.raises(sam.DataError, match=r"'#DIV/0!'.* is not a number"):
            read()


DATES, CLOCK = ["2024-05-01"] * 2 + ["2024-05-02"] * 2, ["00:00", "18:00", "06:00", "06:30"]


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"date": DATES, "clock": CLOCK, "v": V}, {}),
        ({"date": DATES, "v": V, "clock": CLOCK}, {}),
        ({"clock": CLOCK, "date": DATES, "v": V}, {}),
        ({"date": ["1/5/24"] * 2 + ["2/5/24"] * 2, "v": V, "clock": CLOCK}, {"date_format": "%d/%m/%y"}),
        ({"date": ["1/5/24"] * 2 + ["2/5/24"] * 2, "clock": CLOCK, "v": V}, {"date_format": "%d/%m/%y %H:%M"}),
        ({"date": DATES, "hour": [0.0, 18.0, 6.0, 6.5], "v": V}, {}),
    ],
)
def test_a_date_and_a_time_of_day_in_two_columns(columns, options):
    for read in both(columns, time=[name for name in columns if name != "v"], time_unit="hours", **options):
        np.testing.assert_allclose(of(read()).dt, [18, 12, 0.5])


def test_those_columns_may_be_typed():
    moments = pd.to_datetime([f"{date} {clock}" for date, clock in zip(DATES, CLOCK, strict=True)])
    for date, clock in ((moments.date, moments.time), (moments.normalize(), moments - moments.normalize())):
        series = sam.as_series(pd.DataFrame({"d": date, "c": clock, "v": V}), time=["d", "c"], time_unit="hours")
        np.testing.assert_allclose(of(series).dt, [18, 12, 0.5])
