"""Systems on tables as they come: late columns, doses, lags, totals that restart, and values far from 0."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sam_jax as sam
from tests.cases import FIELD, SYSTEMS, YIELDS, field_panel, named_case, public
from tests.filters.paths.test_nonlinear_systems import errors_of, positive

TWO = positive("dx = k*(m - x)*dt + s*dB1; dz = 2*(1 - z)*dt + dB2; a ~ Normal(x, 0.3); b ~ Normal(z, 0.3)", "k s")
ONE = positive("dx = k*(m - x)*dt + s*dB; a ~ Normal(x, 0.3)", "k s")
ORAL = sam.System.from_equations(
    "dg = -k*g*dt; dc = (k*g - c/2)*dt + dB; g += dose; g(0) = 0; y ~ Normal(c, 1)", inputs=["dose"]
)
DOSED = pd.DataFrame({"time": np.arange(6.0), "y": [0.3, 41, 37, 29, 16, 12], "dose": [100.0, 0, 0, 0, 0, 0]})


@settings(max_examples=5)
@given(st.integers(1, 55), st.integers(0, 99))
def test_a_column_that_starts_late_costs_the_others_no_row(late, seed):
    p, other = {"k": 0.3, "m": 5, "s": 1}, {"k": 2, "m": 1, "s": 1}
    values = sam.simulate(TWO, p, [5, 1], np.arange(60.0), seed=seed)
    values[:late, 1] = np.nan
    both, first = sam.fit(TWO, values, dt=1, fixed=p), sam.fit(ONE, values[:, 0], dt=1, fixed=p)
    assert both.llf == pytest.approx(first.llf + sam.fit(ONE, values[late:, 1], dt=1, fixed=other).llf, abs=1e-6)
    assert np.allclose(both.smooth().mean[:, 0], first.smooth().mean[:, 0])


def test_fits_that_are_given_different_cells_are_not_compared():
    values = sam.simulate(TWO, p := {"k": 0.3, "m": 5, "s": 1}, [5, 1], np.arange(30.0))
    known = positive(
        str(TWO._equations.lines[0].text) + "; dz = -z*dt + dB2; a ~ Normal(x, 1); b ~ Normal(z, 1); z(0) = 0", "k s"
    )
    fits = sam.fit(TWO, values, dt=1, fixed=p), sam.fit(known, values, dt=1)
    with pytest.raises(sam.ModelError, match="given"):
        sam.compare(fits)
    with pytest.raises(sam.ModelError, match="given"):
        sam.lr_test(*fits)


@pytest.mark.parametrize("steps", [4.0, [4.0], [0.5, 1.0, 4.0]])
def test_the_steps_of_a_forecast_never_change_its_law(steps):
    result = sam.fit(ORAL, DOSED, fixed={"k": 1})
    plain, dosed = (result.forecast(steps, inputs={"dose": dose}).mean[-1, 1] for dose in (0, 100))
    assert dosed - plain == pytest.approx(200 * (np.exp(-2) - np.exp(-4)), rel=1e-6)


def test_a_blank_dose_is_none():
    blank = DOSED.assign(dose=DOSED["dose"].replace(0, np.nan))
    assert sam.fit(ORAL, blank, fixed={"k": 1}).llf == sam.fit(ORAL, DOSED, fixed={"k": 1}).llf


def test_a_lag_is_fitted():
    truth = FIELD["lag"]
    result = sam.fit(positive(truth["equations"], "ka tlag"), field_panel("lag"))
    assert result.converged and result.llf == pytest.approx(truth["llf"], abs=1e-4)
    assert result.params == pytest.approx(truth["params"], rel=1e-3)
    assert result.bse == pytest.approx(truth["bse"], rel=0.02)


@pytest.mark.optimised
def test_a_parameter_inside_the_loadings_reaches_the_highest_maximum():
    system = positive(YIELDS["equations"], " ".join(YIELDS["positive"]), initial="stationary")
    result = sam.fit(system, pd.read_csv(public("ecb_yields.csv")))
    assert result.llf > YIELDS["llf_at_least"] - 1e-3 and result.params["lam"] == pytest.approx(YIELDS["lam"], rel=0.01)


def test_a_column_to_the_left_gives_correlated_errors():
    system = sam.System.from_equations("dx = s*dB; x(0) = 0; a ~ Normal(x, 0.5); b ~ Normal(x + r*(a - x), 0.3)")
    t, p = np.arange(12.0), {"s": 0.7, "r": 0.8}
    errors = np.array([[0.25, 0.2], [0.2, 0.16 + 0.09]])
    joint = np.kron(0.49 * np.minimum(t, t[:, None]), np.ones((2, 2))) + np.kron(np.eye(12), errors)
    draws = sam.simulate(system, p, None, t, paths=4000)
    assert system.param_names == ("s", "r") and np.allclose(np.cov(draws[:, 0].T), errors, atol=0.02)
    result = sam.fit(system, draws[0], dt=1, fixed=p)
    assert result.llf == pytest.approx(stats.multivariate_normal(cov=joint).logpdf(draws[0].ravel()))
    ahead = result.forecast([1e-9], [0.5, stats.norm.cdf(1)], observed=True).quantiles[:, 0, 1]
    assert ahead[1] - ahead[0] == pytest.approx((result.filter().sd[-1, 0] ** 2 + 0.25) ** 0.5, rel=0.05)


@pytest.mark.parametrize(
    "lines", ["dx = -a*x*dt + s*dB; a ~ Normal(x, 1)", "dx = s*dB; a ~ Normal(x + b, 1); b ~ Normal(x, 1)"]
)
def test_a_name_is_never_two_things(lines):
    with pytest.raises(sam.ModelError, match="column"):
        sam.System.from_equations(lines)


def test_counts_of_a_total_that_restarts():
    lines = "dx = k*(2 - x)*dt + 0.6*dB; dH = exp(x)*dt; x(0) = 0; H(0) = 0; cases ~ NegativeBinomial(H, 10); "
    counts = [np.nan, 0, 2, 1, 5, 9, 14, 11, 6, 3, 0]
    result = sam.fit(sam.System.from_equations(lines + "H += -H"), counts, dt=1, fixed={"k": 0.2})
    assert abs(result.llf + 25.40) < errors_of(result) + 0.005
    with pytest.raises(sam.ModelError, match=r"H \+= -H"):
        sam.System.from_equations(lines + "H = 0")


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The first rows hardly determine")
def test_lynx_and_hare_with_the_first_lynx_missing():
    case, truth = named_case("lynx_hare"), SYSTEMS["lynx_hare"]
    values = np.array(case["values"].values)
    values[:8, [name.lower() for name in case["model"].observed].index("lynx")] = np.nan
    result = sam.fit(case["model"], values, dt=1, fixed=case["fixed"])
    assert result.converged and all(abs(result.params[n] - truth["params"][n]) < 3 * result.bse[n] for n in "abcd")


@pytest.mark.parametrize("drift", ["k*(m - x)", "m - k*x"])
def test_values_far_from_zero_give_the_same_fit(drift):
    system = positive(f"dx = ({drift})*dt + s*dB; y ~ Normal(x, tau)", "k s tau")
    values = sam.simulate(system, {"k": 0.5, "m": 0, "s": 1, "tau": 0.5}, [0.0], np.arange(200) / 2)
    near, far = (sam.fit(system, values + offset, dt=0.5) for offset in (0, 1e5))
    assert far.converged and far.llf == pytest.approx(near.llf, abs=1e-4)
    assert (far.params["k"], far.bse["k"]) == pytest.approx((near.params["k"], near.bse["k"]), rel=0.01)


def test_a_picture_shows_twelve_subjects():
    panel = [*sam.simulate(ONE, p := {"k": 1, "m": 0, "s": 1}, [0.0], np.arange(5.0), paths=12)]
    marks = sam.fit(ONE, panel, dt=1, fixed=p).plot().axes[0].collections
    assert {y for mark in marks for _, y in mark.get_offsets().tolist()} >= {*np.ravel(panel)}


def test_messages_name_what_applies(x64):
    with pytest.raises(sam.ModelError, match="make_log_likelihood"):
        sam.draw(jax.random.key(0), ONE, sam.Transitions.from_series(np.arange(5.0), dt=1), draws=4)
