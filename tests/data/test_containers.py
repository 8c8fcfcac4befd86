"""Series as libraries hold them."""

import datetime
import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sam_jax as sam

VALUES = [1.0, 2.5, 2.0, 4.0]
MONTHS = pd.date_range("2020-01-31", periods=4, freq="ME")
DAYS = pd.to_datetime(["2020-02-27", "2020-02-28", "2020-03-02", "2020-03-03"])
IN_YEARS = np.array([1, 3, 1]) / 365.25
of = sam.Transitions.from_series


@pytest.mark.parametrize(
    ("values", "options", "steps"),
    [
        (VALUES, {"dt": 0.5}, 0.5),
        (tuple(VALUES), {"dt": [1, 2, 3]}, [1, 2, 3]),
        (jnp.array(VALUES), {"times": jnp.array([0, 1, 3, 4])}, [1, 2, 1]),
        (VALUES[::-1], {"times": [4, 3, 1, 0]}, [1, 2, 1]),
        ([1.0, None, 2.5, 2.0, 4.0], {"dt": 1}, [2, 1, 1]),
        (np.ma.masked_equal([1.0, -9, 2.5, 2.0, 4.0], -9), {"dt": 1}, [2, 1, 1]),
        (pd.Series([1.0, pd.NA, 2.5, 2.0, 4.0], dtype="Float64"), {"dt": 1}, [2, 1, 1]),
        (pd.Series(VALUES, pd.Index([0, 21, 24, 32], name="t")), {}, [21, 3, 8]),
        (pd.Series(VALUES, range(1990, 1994)), {}, 1),
        (pd.Series(VALUES[::-1])[::-1], {"dt": 1}, 1),
        (pd.Series(VALUES, MONTHS), {}, 1 / 12),
        (pd.Series(VALUES, pd.date_range("2020-01", periods=4, freq="BQE")), {}, 1 / 4),
        (pd.Series(VALUES, pd.date_range("2020-02", periods=4, freq="MS", tz="Europe/London")), {}, 1 / 12),
        (pd.Series(VALUES, pd.period_range("2020Q1", periods=4, freq="Q")), {}, 1 / 4),
        (pd.Series(VALUES, DAYS), {}, IN_YEARS),
        (pd.Series(VALUES, DAYS)[::-1], {"dt": 1 / 252}, 1 / 252),
        (pd.Series(VALUES, DAYS.strftime("%Y-%m-%d")), {}, IN_YEARS),
        (pd.Series(VALUES, DAYS - DAYS[0]), {}, IN_YEARS),
        (pd.DataFrame({"rate": VALUES}, DAYS), {}, IN_YEARS),
        (sam.as_series(pd.Series(VALUES, DAYS), time_unit="hours"), {}, [24, 72, 24]),
        (VALUES, {"times": [datetime.date(2020, 2, 27) + datetime.timedelta(k) for k in (0, 1, 4, 5)]}, IN_YEARS),
        (pl.Series([1.0, None, 2.5, 2.0, 4.0]), {"dt": 1}, [2, 1, 1]),
        (pl.Series(VALUES), {"times": pl.Series(list(DAYS.date))}, IN_YEARS),
        (sam.as_series(pl.DataFrame({"t": [0, 1, 3, 4], "v": VALUES}), time="t"), {}, [1, 2, 1]),
        (xr.DataArray(VALUES, {"time": MONTHS}), {}, 1 / 12),
        (xr.DataArray(VALUES), {"dt": 2}, 2),
    ],
)
def test_every_container_gives_the_same_transitions(values, options, steps):
    v, w, dt = of(values, **options)
    assert (v.tolist(), w.tolist()) == (VALUES[:-1], VALUES[1:])
    np.testing.assert_allclose(dt, np.broadcast_to(steps, 3), rtol=1e-15)


@pytest.mark.filterwarnings("ignore:The rows were not in order")
@given(st.lists(st.lists(st.floats(-9, 9), min_size=2, max_size=6), min_size=1, max_size=4), st.randoms())
def test_no_transition_joins_two_series(members, random):
    rows = [(f"s{k}", 0.5 * j, value) for k, member in enumerate(members) for j, value in enumerate(member)]
    random.shuffle(rows)
    table = sam.as_series(pd.DataFrame(rows, columns=["id", "t", "v"]), time="t", group="id")
    expected = [(a, b, 0.5) for member in members for a, b in itertools.pairwise(member)]
    assert list(zip(*of(table), strict=True)) == list(zip(*of(members, dt=0.5), strict=True)) == expected


def test_a_table_with_several_columns_is_not_guessed_at():
    with pytest.raises(sam.DataError, match=r"'a', 'b'.*as_series"):
        of(pd.DataFrame({"a": VALUES, "b": VALUES}), dt=1)
