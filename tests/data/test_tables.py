"""Tables as they come: event records, mixed units, subclasses, workbooks with errors, and absent rows."""

import bz2
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sam_jax as sam

OU, BROWNIAN = sam.models.OrnsteinUhlenbeck(), sam.models.BrownianMotion()
BOLUS = sam.System.from_equations("dA = -k*A*dt + dB; A += AMT; A(0) = 0; DV ~ Normal(A, 1)", inputs=["AMT"])
EVENTS = pd.DataFrame(
    {
        "ID": 1,
        "TIME": [0, 1, 2, 4, 4.5, 6, 8],
        "AMT": [100, 0, 0, 100, 0, 0, 0],
        "DV": [0, 75, 54, 0, 113, 70, 40],
        "MDV": [1, 0, 0, 1, 0, 0, 0],
        "EVID": [1, 0, 0, 1, 0, 0, 0],
    }
)
VALUES = np.cumsum(np.random.default_rng(0).normal(size=60))


def read(table, **options):
    return sam.read_series(io.StringIO(table.to_csv(index=False)), **options)


@pytest.mark.parametrize("lacking", [[], ["MDV"], ["EVID"], ["MDV", "EVID"]])
def test_the_dose_rows_of_an_event_table_are_no_observations(lacking):
    columns = {"value": "DV", "time": "TIME", "group": "ID"}
    clean = sam.fit(BOLUS, read(EVENTS[["ID", "TIME", "AMT"]].assign(DV=EVENTS["DV"].replace(0, np.nan)), **columns))
    for table in (read(EVENTS.drop(columns=lacking), **columns), EVENTS.drop(columns=["ID", *lacking])):
        result = sam.fit(BOLUS, table)
        assert result.llf == pytest.approx(clean.llf) and result.params["k"] == pytest.approx(0.3, abs=0.01)
        assert "2 rows" in str(result.summary())


@pytest.mark.parametrize(
    ("name", "idle", "telling"),
    [
        ("ADDL", 0, [3, 0, 0, 0, 0, 0, 0]),
        ("SS", 0, [1, 0, 0, 0, 0, 0, 0]),
        ("RATE", 0, [50, 0, 0, 50, 0, 0, 0]),
        ("CMT", [1, 2, 2, 1, 2, 2, 2], [1, 2, 2, 2, 2, 2, 2]),
        ("DVID", 1, [1, 1, 2, 1, 1, 2, 1]),
    ],
)
def test_an_event_column_that_matters_must_be_read(name, idle, telling):
    assert sam.fit(BOLUS, read(EVENTS.assign(**{name: idle}), value="DV", time="TIME")).converged
    with pytest.raises(sam.DataError, match=f"does not read the column {name}"):
        sam.fit(BOLUS, read(EVENTS.assign(**{name: telling}), value="DV", time="TIME"))


def test_a_censored_row_needs_its_limit():
    model = sam.Latent(OU, sam.noise.Normal(censored="blq"))
    with pytest.raises(sam.DataError, match=r"row 2 as censored.*the limit"):
        sam.fit(model, [5, 6, np.nan, 4, 5, 7], dt=1, inputs={"blq": [0, 0, -1, 0, 0, 0]})


def test_a_column_has_one_unit():
    with pytest.raises(sam.DataError, match=r"'0.051'.*no % sign"):
        sam.read_series(io.StringIO("t,rate\n0,5.2%\n1,0.051\n2,5.0%\n"))
    assert sam.read_series(io.StringIO("t,rate\n0,5.2%\n1,0\n2,5.0%\n")).values.tolist() == [5.2, 0, 5]


def test_subclasses_of_pandas_are_read_as_their_parents():
    dates = pd.date_range("2001-01-01", periods=60, freq="MS")
    plain = sam.fit(BROWNIAN, pd.Series(VALUES, dates)).params
    assert sam.fit(BROWNIAN, type("Prices", (pd.Series,), {})(VALUES, dates)).params == plain
    assert sam.fit(BROWNIAN, type("Prices", (pd.DataFrame,), {})({"date": dates, "v": VALUES})).params == plain


@pytest.mark.parametrize("name", ["year", "times", "Day"])
def test_a_table_has_the_times_that_a_file_has(name):
    table = pd.DataFrame({name: 1950 + np.cumsum(np.arange(60) % 3 + 1), "size": VALUES})
    assert sam.fit(BROWNIAN, table).params == sam.fit(BROWNIAN, read(table)).params


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path := path / "data.xlsx")
    return path


@pytest.mark.parametrize("cell", ["#DIV/0!", "=B2*2"])
def test_an_error_in_a_workbook_is_no_gap(tmp_path, cell):
    with pytest.raises(sam.DataError, match="not a number"):
        sam.read_series(workbook(tmp_path, [["t", "v"], [0, 1.5], [1, cell], [2, 2.5], [3, 2.0]]), value="v")


def test_long_durations_and_small_blocks_are_read(tmp_path):
    rows = [[datetime.timedelta(hours=hours), 1.0 + hours] for hours in (0, 12, 30, 100)]
    times = sam.read_series(workbook(tmp_path, [["time", "v"], *rows])).times
    assert ((times - times[0]) / np.timedelta64(1, "h")).tolist() == [0, 12, 30, 100]
    (tmp_path / "data.bz2").write_bytes(bz2.compress(b"t,v\n0,1\n1,3\n2,2\n", 1))
    assert sam.read_series(tmp_path / "data.bz2").values.tolist() == [1, 3, 2]


def test_one_step_for_every_row_is_doubted_where_rows_are_absent():
    months = pd.date_range("2001-01-01", periods=100, freq="MS")[
        np.sort(np.random.default_rng(0).permutation(100)[:60])
    ]
    with pytest.warns(sam.FitWarning, match="rows are absent"):
        sam.fit(BROWNIAN, pd.Series(VALUES, months), dt=1 / 12)
    assert not sam.fit(
        BROWNIAN, pd.Series(VALUES, pd.bdate_range("2001-12-01", periods=62).delete([16, 21])), dt=1 / 252
    ).warnings


def test_advice_suits_the_model_and_the_data():
    with pytest.raises(sam.DataError) as rounded:
        sam.fit(sam.models.GeometricBrownianMotion(), [0.3, 0.1, 0.0, 0.1, 0.2, 0.0, 0.1], dt=1)
    with pytest.raises(sam.DataError, match="dies out"):
        sam.fit(sam.models.GeometricBrownianMotion(), [0.3, 0.1, 0.2, 0.1, 0.0], dt=1)
    assert "rounded" in str(rounded.value) and "dies out" not in str(rounded.value)
    check = sam.fit(sam.models.CKLS(), sam.datasets.tbill()).model_check
    assert "rejected" in check and "CKLS" not in check
