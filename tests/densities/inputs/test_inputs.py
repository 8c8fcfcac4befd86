"""Inputs that hold from row to row: fits, their alignment, and what is refused."""

import io
import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import sam_jax as sam
from sam_jax.cli import main
from sam_jax.runtime.compile import Compiler
from tests.cases import INPUTS, LONG_STEPS, REFERENCE, series
from tests.oracles import assert_matches, cir, ou, vector

CASE = INPUTS["logistic_harvested"]
HARVESTED = sam.Diffusion.from_formula(CASE["drift"], CASE["diffusion"], (0, None), inputs=["effort"])
TABLE = pd.read_csv(REFERENCE / CASE["file"])
DOSED = sam.models.OrnsteinUhlenbeck().substitute(mu="m + b*dose", inputs=["dose"])
P = {"kappa": 0.7, "m": 1.0, "b": 2.0, "sigma": 0.5}
TIMES = np.array([0.0, 1, 2.5, 3, 4, 6, 7, 8])
VALUES = np.array([1.0, 2.0, np.nan, np.nan, 3.5, 2.0, np.nan, 1.0])
DOSE = np.array([1.0, 0.5, 2.0, 1.0, 0.0, 0.3, 0.3, np.nan])


def dosed_by_a_loop(values, times, dose):
    total, mean, variance = 0.0, values[0], 0.0
    for value, step, held in zip(values[1:], np.diff(times), dose, strict=False):
        law = ou(P | {"mu": P["m"] + P["b"] * held}, mean, step)
        mean, variance = law.mean(), law.var() + variance * np.exp(-2 * P["kappa"] * step)
        if not np.isnan(value):
            total, mean, variance = total + stats.norm(mean, variance**0.5).logpdf(value), value, 0.0
    return total


@pytest.fixture(scope="module")
def harvested():
    return sam.fit(HARVESTED, TABLE.value.to_numpy(), times=TABLE.time, inputs={"effort": TABLE.effort})


def test_the_reference_fit_and_new_values_compile_nothing(harvested):
    assert_matches(harvested, CASE)
    before = Compiler.last_started
    doubled = sam.fit(HARVESTED, TABLE.value.to_numpy(), dt=1, inputs={"effort": 2 * TABLE.effort})
    assert doubled.params["q"] == pytest.approx(harvested.params["q"] / 2, rel=1e-4)
    assert Compiler.last_started == before


def test_the_guided_estimator_takes_inputs():
    assert_matches(sam.fit(HARVESTED, TABLE.set_index("time"), method="guided"), CASE)


def test_functions_read_inputs_and_t():
    model = sam.Diffusion(
        lambda v, p: p["kappa"] * (p["m"] + p["b"] * p["dose"] + 0 * p["t"] - v),
        lambda v, p: p["sigma"],
        list(P),
        inputs=["t", "dose"],
    )
    result = sam.fit(pickle.loads(pickle.dumps(model)), VALUES, times=TIMES, inputs={"dose": DOSE}, fixed=P)
    assert result.llf == pytest.approx(dosed_by_a_loop(VALUES, TIMES, DOSE), abs=1e-9)


FRAME = pd.DataFrame({"time": TIMES, "value": VALUES, "dose": DOSE})
BACKWARDS = FRAME[::-1].set_index("time")


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: {"values": VALUES, "times": TIMES, "inputs": {"dose": list(DOSE)}},
        lambda: {"values": VALUES[::-1], "times": TIMES[::-1], "inputs": pl.DataFrame({"dose": DOSE[::-1]})},
        lambda: {"values": VALUES, "dt": np.diff(TIMES), "inputs": FRAME},
        lambda: {"values": BACKWARDS},
        lambda: {"values": BACKWARDS.value, "inputs": {"dose": FRAME.set_index("time").dose}},
        lambda: {"values": sam.as_series(FRAME[::-1], value="value", time="time")},
        lambda: {"values": sam.read_series(io.StringIO(BACKWARDS.to_csv()), inputs="dose")},
        lambda: {
            "values": sam.read_series(io.StringIO(FRAME.to_csv(sep=";", decimal=",", index=False)), value="value")
        },
    ],
)
def test_inputs_stay_aligned_through_sorting_and_gaps(arguments):
    result = sam.fit(DOSED, **arguments(), fixed=P)
    assert result.nobs == 4 and result.llf == pytest.approx(dosed_by_a_loop(VALUES, TIMES, DOSE), abs=1e-10)


def test_inputs_stay_aligned_in_panels():
    other = FRAME.assign(value=VALUES + 1, dose=DOSE / 2)
    truth = dosed_by_a_loop(VALUES, TIMES, DOSE) + dosed_by_a_loop(VALUES + 1, TIMES, DOSE / 2)
    long = pd.concat([FRAME.assign(tank="b"), other.assign(tank="a")]).sort_values("time", kind="stable")
    for values, options in [
        (sam.as_series(long, value="value", time="time", group="tank"), {}),
        ([VALUES, VALUES + 1], {"times": TIMES, "inputs": {"dose": [DOSE, DOSE / 2]}}),
        ([VALUES, VALUES + 1], {"times": TIMES, "inputs": [FRAME, other]}),
    ]:
        assert sam.fit(DOSED, values, fixed=P, **options).llf == pytest.approx(truth, abs=1e-10)
    each = sam.fit_many(DOSED, [VALUES, VALUES + 1], times=TIMES, inputs={"dose": [DOSE, DOSE / 2]}, fixed=P)
    assert sum(fit.llf for fit in each) == pytest.approx(truth, abs=1e-10)


@pytest.mark.study
@pytest.mark.parametrize(("sigma", "v", "w"), [(0.1, 1.0, 1.3), (0.9, 0.02, 0.01)], ids=["splitting", "mesh"])
def test_an_input_that_changes_in_a_gap_is_the_convolution(sigma, v, w):
    model = sam.models.CIR().substitute(mu="m + dose", sigma="s*(1 + dose/4)", inputs=["dose"])
    first, second = {"kappa": 1.0, "mu": 0.3, "sigma": sigma}, {"kappa": 1.0, "mu": 1.3, "sigma": 1.25 * sigma}
    middle = cir(first, v, 0.3).ppf(stats.norm.cdf(z := np.linspace(-8, 8, 4001)))
    density = np.nansum(cir(second, middle, 0.5).pdf(w) * stats.norm.pdf(z)) * (z[1] - z[0])
    fixed = {"kappa": 1.0, "m": 0.3, "s": sigma}
    result = sam.fit(model, [v, np.nan, w], times=[0, 0.3, 0.8], inputs={"dose": [0, 1, 0]}, fixed=fixed)
    assert abs(result.llf - np.log(density)) < result.numerical_error + 1e-6 < 3e-3


@pytest.mark.parametrize("case", ["ckls_near_zero", "double_well_long"])
def test_a_constant_input_gives_the_plain_fit_on_long_steps_and_at_a_boundary(case):
    truth, (values, times) = LONG_STEPS[case], series(case)
    model = getattr(sam.models, truth["model"])().substitute(sigma="sigma*z/2", inputs=["z"])
    result = sam.fit(model, values, times=times, inputs={"z": 2.0})
    assert_matches(result, truth)
    assert "spectral" in result.method


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")
def test_inputs_in_several_dimensions():
    bowl = sam.GradientDiffusion(lambda x, p: -jnp.sum((x - p["centre"]) ** 2) / 2, ["centre"], 2)
    model, dose = bowl.substitute(centre="b*dose", inputs=["dose"]), np.arange(40) % 3
    path = sam.simulate(model, {"b": 2.0}, [0.0, 0.0], np.arange(40.0), inputs={"dose": dose})
    result = sam.fit(model, path, dt=1, inputs={"dose": dose})
    law = ou({"kappa": 1.0, "mu": result.params["b"] * dose[:-1, None], "sigma": 1.0}, path[:-1], 1.0)
    assert result.llf == pytest.approx(law.logpdf(path[1:]).sum(), abs=1e-6)
    assert abs(result.params["b"] - 2) < 4 * result.bse["b"]


def test_simulation_holds_each_input_until_the_next_time():
    paths = sam.simulate(DOSED, P, 1.0, [0, 1, 3], paths=4000, inputs={"dose": [2.0, -1.0, 99.0]})
    first = ou(P | {"mu": 5.0}, 1.0, 1.0)
    assert stats.kstest(paths[:, 1], first.cdf).pvalue > 1e-3
    assert stats.kstest(ou(P | {"mu": -1.0}, paths[:, 1], 2.0).cdf(paths[:, 2]), "uniform").pvalue > 1e-3


@pytest.mark.optimised
def test_a_forecast_needs_future_inputs(harvested):
    with pytest.raises(sam.DataError, match="needs the future values of effort"):
        harvested.forecast(5.0)
    with pytest.raises(sam.DataError, match="3 values for 2 horizons"):
        harvested.forecast([1.0, 2.0], inputs={"effort": [1, 2, 3]})
    p, forecast = harvested.params, harvested.forecast([20.0, 40.0], paths=2000, inputs={"effort": [0, 3]})
    rates = p["r"] - p["q"] * np.array([0, 3])  # The stationary law is a gamma law.
    law = stats.gamma(2 * rates / p["sigma"] ** 2 - 1, scale=p["c"] * p["sigma"] ** 2 / (2 * p["r"]))
    assert np.all(np.abs(forecast.mean - law.mean()) < 4 * law.std() / 2000**0.5)
    plain = {"delta": rates[1], "c": p["c"] * rates[1] / p["r"], "sigma": p["sigma"]}
    truth = sam.hitting_probability(sam.models.Logistic(), plain, TABLE.value.iloc[-1], 400.0, [10.0])
    assert harvested.hitting_probability(400.0, [10.0], inputs={"effort": 3}) == pytest.approx(truth, abs=1e-6)


def test_residuals_and_saving(harvested, tmp_path):
    p, idle = harvested.params, np.flatnonzero(TABLE.effort[:-1] == 0)
    moves = sam.Transitions(TABLE.value.to_numpy()[idle], TABLE.value.to_numpy()[idle + 1], np.ones(len(idle)))
    plain = sam.fit(sam.models.Logistic(), moves, fixed={"delta": p["r"], "c": p["c"], "sigma": p["sigma"]})
    harvested.save(tmp_path / "fit.json")
    loaded = sam.load(tmp_path / "fit.json")
    np.testing.assert_allclose(loaded.residuals()[idle], plain.residuals(), atol=1e-3)
    assert (loaded.model, loaded.to_json()) == (HARVESTED, harvested.to_json())
    np.testing.assert_array_equal(vector(loaded.bse), vector(harvested.bse))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (None, "input 'dose' is missing"),
        ({"does": DOSE}, "'dose' is missing. Did you mean 'does'"),
        ({"dose": DOSE[1:]}, "'dose' has 7 values for 8 rows"),
        ({"dose": np.where(TIMES == 3, np.inf, DOSE)}, "'dose' is missing or not finite in row 3"),
        ({"dose": [1, 1, "high", 1, 1, 1, 1, 1]}, "'high' in row 2"),
        ({"dose": DOSE, "sigma": DOSE}, "'sigma' is named like a parameter"),
        (DOSE, "a dict from names to columns"),
    ],
)
def test_bad_inputs_are_named(inputs, message):
    with pytest.raises(sam.DataError, match=message):
        sam.fit(DOSED, VALUES, times=TIMES, inputs=inputs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sam.Diffusion.from_formula("a*dose - v", "s", inputs=["does"]), "Did you mean 'dose'"),
        (lambda: sam.Diffusion(lambda v, p: v, lambda v, p: 1.0, ["a"], inputs=["a"]), "'a' is named like a parameter"),
        (lambda: sam.models.CIR().substitute(mu="a*sigma", inputs=["sigma"]), "'sigma' is named like a parameter"),
        (lambda: sam.fit(sam.models.CIR(), VALUES, times=TIMES, inputs={"dose": DOSE}), "reads no input"),
        (lambda: sam.fit(DOSED, VALUES, times=TIMES, inputs={"dose": DOSE}, method="euler"), "changes within.*row 4"),
        (lambda: sam.fit(DOSED, sam.read_series(io.StringIO("t,v,dose\n0,1,1\n1,2,\n2,3,1"), value="v")), "line 3"),
    ],
)
def test_other_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_column_that_was_left_a_parameter_is_pointed_out():
    model = sam.models.OrnsteinUhlenbeck().substitute(mu="dose")
    with pytest.warns(sam.FitWarning, match=r"dose was fitted as a parameter.*inputs=\['dose'\]"):
        sam.fit(model, sam.as_series(FRAME, value="value", time="time"), fixed={"kappa": 1.0, "sigma": 1.0})


@pytest.mark.parametrize("column", ["air.temp", "Flow (m3/s)"])
def test_an_input_may_come_from_a_column_of_any_name(column, tmp_path, capsys):
    model = sam.models.OrnsteinUhlenbeck().substitute(mu="b*x", inputs=["x"])
    x = np.arange(40.0) % 5
    values = sam.simulate(model, {"kappa": 1, "b": 2, "sigma": 0.5}, 0.0, np.arange(40), inputs={"x": x})
    expected = sam.fit(model, values, dt=1, inputs={"x": x}).llf
    table = pd.DataFrame({"time": np.arange(40), column: x, "v": values})
    table.to_csv(path := tmp_path / "data.csv", index=False)
    named = {"x": column}
    for data, inputs in (
        (table.set_index("time"), named),
        ([sam.as_series(table, time="time", value="v")], named),
        (sam.read_series(path, value="v"), named),
        (sam.as_series(table, time="time", inputs=named), None),
        (sam.read_series(path, inputs=named), None),
    ):
        assert sam.fit(model, data, inputs=inputs).llf == pytest.approx(expected)
    options = ["--model", "ou", "--substitute", "mu=b*x", "--inputs", f"x={column}", "--json", "--no-cache"]
    assert main(["fit", str(path), *options]) == 0
    assert json.loads(capsys.readouterr().out)["llf"] == pytest.approx(expected)
    with pytest.raises(sam.DataError, match="Unknown column 'water'"):
        sam.fit(model, sam.read_series(path, value="v"), inputs={"x": "water"})
