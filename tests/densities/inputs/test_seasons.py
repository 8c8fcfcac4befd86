"""`t` in the drift and the diffusion, against closed forms and against plain models on a changed clock or scale."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import sam_jax as sam
from tests.cases import INPUTS, REFERENCE
from tests.oracles import assert_matches, cir, seasonal_clock, seasonal_ou, vector

SEASONAL = sam.models.OrnsteinUhlenbeck().substitute(mu="m + a*cos(2*pi*t)")
TEMPERATURE = {"kappa": 240.0, "m": 10.0, "a": -8.0, "sigma": 50.0}
CASE = INPUTS["logistic_seasonal"]
CLOCKED = sam.Diffusion.from_formula(CASE["drift"], CASE["diffusion"], (0, None))
RHO = "(1 + e*cos(2*pi*t))"
CLOCKED_CIR = sam.models.CIR().substitute(kappa=f"kappa*{RHO}", sigma=f"sigma*sqrt{RHO}")
NEAR_ZERO = {"kappa": 1.0, "e": 0.6, "mu": 0.2, "sigma": 0.9}
approximate = pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")


def temperatures(steps, seed=0):
    rng, times, values = np.random.default_rng(seed), 2001 + 59 / 365 + np.append(0, np.cumsum(steps)), [10.0]
    for start, end in itertools.pairwise(times):
        values.append(seasonal_ou(TEMPERATURE, values[-1], start, end).rvs(random_state=rng))
    return np.array(values), times


@pytest.fixture(scope="module")
def daily():
    dates = pd.date_range("2001-03-01", periods=900)
    return sam.fit(SEASONAL, sam.as_series(pd.Series(temperatures(np.full(899, 1 / 365))[0], dates), time_unit="days"))


@pytest.fixture(scope="module")
def reference():
    return sam.fit(CLOCKED, sam.read_series(REFERENCE / CASE["file"]))


def test_the_reference_fit(reference):
    assert_matches(reference, CASE)
    assert abs(reference.llf - CASE["llf"]) < reference.numerical_error < 0.01


def test_a_seasonal_ou_matches_its_closed_form_from_a_day_to_two_years():
    values, times = temperatures(np.random.default_rng(1).choice([1 / 365, 1 / 365, 7 / 365, 0.37, 2.0], 200))
    found = sam.log_density(SEASONAL, TEMPERATURE, values[:-1], values[1:], np.diff(times), inputs={"t": times[:-1]})
    truth = seasonal_ou(TEMPERATURE, values[:-1], times[:-1], times[1:]).logpdf(values[1:])
    np.testing.assert_allclose(found.value, truth, atol=1e-9, rtol=0)
    result = sam.fit(SEASONAL, values, times=times)
    law = seasonal_ou(result.params, values[:-1], times[:-1], times[1:])
    assert result.converged and abs(result.llf - law.logpdf(values[1:]).sum()) < 1e-8
    np.testing.assert_allclose(result.residuals(), stats.norm.ppf(law.cdf(values[1:])), atol=1e-7)


def test_a_typed_linear_model_is_recognised_and_a_bent_one_is_not():
    from sam_jax.models.gaussian import gaussian_scale
    from sam_jax.runtime.precision import float64

    drifts = {"k*(a*cos(t) - v)": True, "k*(a*t - abs(v))": False, "k*(t - v) + a*exp(-v^2)": False}
    with float64(True):
        assert {drift: bool(gaussian_scale(sam.Diffusion.from_formula(drift, "s"))) for drift in drifts} == drifts


def test_with_dates_t_is_the_calendar_year_whatever_the_unit(daily):
    dates = pd.DatetimeIndex(daily._observed.stamps)
    years = dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year)
    p = daily.params | {"kappa": daily.params["kappa"] * 365, "sigma": daily.params["sigma"] * 365**0.5}
    values, years = daily._observed.values, years.to_numpy()
    assert daily.llf == pytest.approx(
        seasonal_ou(p, values[:-1], years[:-1], years[1:]).logpdf(values[1:]).sum(), abs=1e-6
    )
    assert "t from 2001.16" in daily.summary() and "no sign" in daily.model_check


def test_with_dt_alone_t_starts_at_zero():
    values = np.array([np.nan, 1.0, 3.0, 2.0])
    truth = seasonal_ou(TEMPERATURE, values[1:-1], np.array([0.01, 0.02]), np.array([0.02, 0.03])).logpdf(values[2:])
    assert sam.fit(SEASONAL, values, dt=0.01, fixed=TEMPERATURE).llf == pytest.approx(truth.sum(), abs=1e-9)


def test_a_forecast_follows_the_calendar(daily):
    p = daily.params | {"kappa": daily.params["kappa"] * 365, "sigma": daily.params["sigma"] * 365**0.5}
    forecast = daily.forecast(["2003-10-01", "2005-07-02"])
    law = seasonal_ou(p, 0.0, 2000.0, np.array([2003 + 273 / 365, 2005 + 182 / 365]))
    assert forecast.exact and np.all(np.abs(forecast.mean - law.mean()) < 4 * law.std() / 100)


def test_what_follows_a_seasonal_fit(daily, tmp_path):
    low, high = daily.profile("a").interval
    assert (low, high) == pytest.approx(daily.conf_int()["a"], abs=0.05 * daily.bse["a"])
    spread = sam.bootstrap(daily, 40).bse["a"] / daily.bse["a"]
    assert abs(spread - 1) < 4 / np.sqrt(2 * 39)
    plain = sam.fit(sam.models.OrnsteinUhlenbeck(), daily._observed)
    assert sam.lr_test(plain, daily).pvalue < 1e-10 and "substitute" in plain.model_check
    assert daily.plot().axes and "t = 2002.5" in daily.plot_coefficients(inputs={"t": 2002.5}).axes[0].get_title("left")
    daily.save(tmp_path / "fit.json")
    loaded = sam.load(tmp_path / "fit.json")
    assert (loaded.model, loaded.to_json()) == (SEASONAL, daily.to_json())
    np.testing.assert_array_equal(loaded.residuals(), daily.residuals())


def test_the_pure_function_has_the_fits_curvature(daily, x64):
    f = sam.make_log_likelihood(SEASONAL, daily._observed, around=daily.params)
    hessian = jax.hessian(lambda theta: f(dict(zip(daily.params, theta, strict=True))))(vector(daily.params))
    assert float(f(daily.params)) == pytest.approx(daily.llf, abs=1e-7)
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(-hessian))), vector(daily.bse), rtol=1e-3)


@settings(max_examples=10)
@given(st.floats(-0.8, 0.8), st.floats(0.02, 0.5), st.floats(0, 1), st.floats(0.02, 0.4), st.floats(-4, 4))
def test_a_changed_clock_is_the_plain_model(e, sigma, start, step, z):
    p, span = {"delta": 1.2, "c": 200.0, "sigma": sigma}, np.diff(seasonal_clock(e, start + np.array([0, step])))[0]
    w = 150 * np.exp(0.3 * span + z * sigma * span**0.5)
    found = sam.log_density(CLOCKED, p | {"e": e}, 150.0, w, step, inputs={"t": start})
    plain = sam.log_density(sam.models.Logistic(), p, 150.0, w, span)
    assert abs(found.value - plain.value) < 4 * plain.mc_se + found.mc_se + 1e-9 and found.mc_se < 1e-5


RESCALED = sam.Diffusion.from_formula("g*v - kappa*v", "sigma*sqrt(exp(2*g*t) + v^2)")


@pytest.mark.study
@settings(max_examples=10)
@given(st.floats(-1, 1), st.floats(0, 1), st.floats(0.02, 0.3), st.floats(-1, 1), st.floats(-3, 3))
def test_a_rescaled_state_is_the_plain_model(g, start, step, v, z):
    """exp(gt) times a Student diffusion, whose σ changes its shape in time."""
    p, w = {"kappa": 1.0, "sigma": 0.5}, v + z * 0.5 * step**0.5
    before, after = np.exp(g * np.array([start, start + step]))
    found = sam.log_density(RESCALED, p | {"g": g}, v * before, w * after, step, inputs={"t": start})
    plain = sam.log_density(sam.models.Student(), p | {"mu": 0.0}, v, w, step)
    assert abs(found.value + np.log(after) - plain.value) < 4 * plain.mc_se + found.mc_se + 1e-9 and found.mc_se < 1e-5


@pytest.mark.study
def test_cir_on_a_changed_clock_near_zero():
    v, w = np.array([1e-4, 0.01, 0.3, 0.05, 1.0]), np.array([0.02, 1e-6, 1e-3, 0.5, 0.01])
    start, step = np.array([0.1, 0.4, 0.75, 0.0, 0.3]), np.array([0.25, 0.3, 0.5, 0.6, 2.3])
    found = sam.log_density(CLOCKED_CIR, NEAR_ZERO, v, w, step, inputs={"t": start})
    truth = cir(NEAR_ZERO, v, seasonal_clock(0.6, start + step) - seasonal_clock(0.6, start)).logpdf(w)
    assert np.all(np.abs(found.value - truth) < found.mc_se + 1e-9) and found.mc_se.max() < 1e-6


@approximate
@pytest.mark.optimised
@pytest.mark.study
def test_a_fit_near_zero_and_its_residuals():
    times = np.arange(41) * 0.3
    clock = seasonal_clock(0.6, times)
    values = sam.simulate(sam.models.CIR(), {name: NEAR_ZERO[name] for name in ("kappa", "mu", "sigma")}, 0.2, clock)
    result, plain = (
        sam.fit(CLOCKED_CIR, values, times=times, fixed={"e": 0.6}),
        sam.fit(sam.models.CIR(), values, times=clock),
    )
    assert values.min() < 0.01 and "spectral" in result.method
    assert_matches(result, {"params": plain.params, "bse": plain.bse, "llf": plain.llf})
    np.testing.assert_allclose(result.residuals(), plain.residuals(), atol=2e-3)


@approximate
@pytest.mark.optimised
@pytest.mark.study
def test_paths_on_a_changed_clock():
    times = np.array([0.1, 0.45, 2.1])
    paths = sam.simulate(CLOCKED_CIR, NEAR_ZERO, 0.6, times, paths=4000)
    for k, span in enumerate(seasonal_clock(0.6, times[1:]) - seasonal_clock(0.6, times[0]), 1):
        assert stats.kstest(paths[:, k], cir(NEAR_ZERO, 0.6, span).cdf).pvalue > 1e-3


def test_residuals_on_a_changed_clock(reference):
    p, (times, values) = reference.params, np.loadtxt(REFERENCE / CASE["file"], delimiter=",", skiprows=1)[:60].T
    held = {name: p[name] for name in ("delta", "c", "sigma")}
    plain = sam.fit(sam.models.Logistic(), values, times=seasonal_clock(p["e"], times), fixed=held)
    np.testing.assert_allclose(sam.fit(CLOCKED, values, times=times, fixed=p).residuals(), plain.residuals(), atol=1e-3)


def test_a_hitting_probability_on_a_changed_clock():
    level, p = 0.05, {name: NEAR_ZERO[name] for name in ("kappa", "mu", "sigma")}
    found = sam.hitting_probability(CLOCKED_CIR, NEAR_ZERO, 0.4, level, [1.3], inputs={"t": 0.2})
    span = integrate.quad(lambda t: 1 + 0.6 * np.cos(2 * np.pi * t), 0.2, 1.5)[0]
    assert found == pytest.approx(sam.hitting_probability(sam.models.CIR(), p, 0.4, level, [span]), abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sam.fit(SEASONAL, [1.0, 2, 3, 2, 4], dt=1, method="guided"), "reads t.*default method"),
        (lambda: sam.fit(SEASONAL, [1.0, 2, 3, 2, 4], dt=1, draws=8), "reads t.*no draws"),
        (lambda: sam.bridge(SEASONAL, TEMPERATURE, 0.0, 1.0, [0, 1, 2]), "Use simulate"),
        (lambda: sam.models.CIR().substitute(mu="a + b*v"), "cannot depend on the state"),
        (lambda: sam.models.CIR().substitute(kapa="a"), "Did you mean 'kappa'"),
        (lambda: sam.GradientDiffusion(lambda x, p: p["k"] * x[0], ["k"], 2).substitute(k="a*t"), "scalar models only"),
    ],
)
def test_what_is_out_of_reach_says_so(call, message):
    with pytest.raises(sam.ModelError, match=message):
        call()


def test_a_formula_that_leaves_its_interval_is_named():
    values, times = temperatures(np.full(30, 1 / 365))
    model = sam.models.OrnsteinUhlenbeck().substitute(kappa="k*cos(2*pi*t)")
    with pytest.warns(sam.FitWarning, match="formula for kappa gives -.*outside its interval"):
        sam.fit(model, values, times=times, fixed={"k": -10.0, "mu": 10.0, "sigma": 50.0})
