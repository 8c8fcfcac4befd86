"""Columns as people write them: split years, days with no year, untidy labels, stray marks."""

import numpy as np
import pytest

import sam_jax as sam
from tests.test_times import V, both, of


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
