"""Coefficients that are not smooth in t: steps, kinks, and powers that are 0 or infinite at the first instant."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sam_jax as sam
from tests import oracles
from tests.cases import HIDDEN, REFERENCE, hidden
from tests.typed import kms

POSITIVE = (0, None)
STARTS, STEPS = np.array([0.0, 0.0, 4.0, 4.6, 5.0, 4.0]), np.array([0.5, 2.0, 1.0, 0.9, 1.0, 3.3])
CLOCKS = {
    "1 + 2*(t > 5)": lambda t: t + 2 * np.maximum(t - 5, 0),
    "1 + (4.7 < t <= 5.2)": lambda t: t + np.clip(t, 4.7, 5.2),
    "max(1, t - 4, 0)": lambda t: t + np.maximum(t - 5, 0) ** 2 / 2,
    "min(t + 1, 2)": lambda t: 2 * t - np.minimum(t, 1) + np.minimum(t, 1) ** 2 / 2,
    "1 + (sin(2*pi*t) > 0)": lambda t: t + np.floor(t) / 2 + np.minimum(t % 1, 0.5),
    "0.4*t^(-0.6)": lambda t: t**0.4,
    "0.25*t^1.5": lambda t: t**2.5 / 10,
}
"""The rate of a clock, and the time on it."""


def elapsed(rate):
    return CLOCKS[rate](STARTS + STEPS) - CLOCKS[rate](STARTS)


@pytest.mark.parametrize("rate", CLOCKS)
def test_a_linear_model_on_such_a_clock(rate):
    model = sam.Diffusion.from_formula(f"kappa*(mu - v)*({rate})", f"sigma*sqrt({rate})")
    p = kms(0.7, 1.0, 0.5)
    found = sam.log_density(model, p, 0.3, 0.4, STEPS, inputs={"t": STARTS})
    np.testing.assert_allclose(found.value, oracles.ou(p, 0.3, elapsed(rate)).logpdf(0.4), atol=1e-8)
    ends = sam.simulate(model, p, 0.3, [0, 5.5], paths=4000)[:, 1]
    assert stats.kstest(ends, oracles.ou(p, 0.3, np.diff(CLOCKS[rate](np.array([0, 5.5])))).cdf).pvalue > 1e-3


@pytest.mark.study
@pytest.mark.parametrize("rate", ["1 + 2*(t > 5)", "0.4*t^(-0.6)"])
def test_a_nonlinear_model_is_within_its_measured_error(rate):
    model = sam.Diffusion.from_formula(f"kappa*(mu - v)*({rate})", f"sigma*sqrt(v*({rate}))", POSITIVE)
    p = kms(0.4, 5.0, 0.3)
    found = sam.log_density(model, p, 4.0, 4.1, STEPS, inputs={"t": STARTS})
    miss = np.abs(found.value - oracles.cir(p, 4.0, elapsed(rate)).logpdf(4.1))
    assert np.all(miss <= found.mc_se + 1e-9) and found.mc_se.max() < 1e-4


def test_a_step_in_a_python_function_is_followed_too():
    def drift(v, p):
        return p["kappa"] * (p["mu"] - v) * jnp.where(p["t"] % 2 < 1, 1.0, 0.0)

    model, p = sam.Diffusion(drift, lambda v, p: p["sigma"], ["kappa", "mu", "sigma"], inputs=["t"]), kms(1, 2, 0.5)
    first = oracles.ou(p, 0.0, 0.7)
    expected = stats.norm(first.mean(), np.sqrt(first.var() + 0.25 * 0.6)).logpdf(1.0)
    assert sam.log_density(model, p, 0.0, 1.0, 1.3, inputs={"t": 2.3}).value == pytest.approx(expected, abs=1e-8)


def test_a_step_whose_place_is_a_parameter_is_refused():
    model = sam.Diffusion.from_formula("b*(t > t0) - v", "sigma")
    with pytest.raises(sam.ModelError, match="t0"):
        sam.log_density(model, {"b": 1, "t0": 7, "sigma": 1}, 0.0, 1.0, 1.0, inputs={"t": 0})


def test_max_and_min_may_still_name_parameters():
    assert sam.Diffusion.from_formula("max*(min - v)", "max(s, 1)").param_names == ("max", "min", "s")
    for text, message in (("max(v)", "two or more"), ("v == 1", "test of equality")):
        with pytest.raises(sam.ModelError, match=message):
            sam.Diffusion.from_formula(text, "s")


def test_wear_on_a_power_of_time():
    model, panel, _ = hidden("wear")
    result = sam.fit(model, panel)
    oracles.assert_matches(result, HIDDEN["wear"])
    a, b, sigma = result.params.values()
    table = pd.read_csv(REFERENCE / "wear.csv", dtype={"subject": str}).sort_values(["subject", "time"])
    clock, wear = table.assign(time=table.time**b).groupby("subject")[["time", "value"]].diff().dropna().to_numpy().T
    loaded = sam.load(io.StringIO(result.to_json()))
    np.testing.assert_allclose(loaded.residuals(), (wear - a * clock) / (sigma * np.sqrt(clock)), atol=1e-6)


def test_euler_still_takes_a_kink():
    model = sam.Diffusion.from_formula("b*abs(t - 0.5) - v", "sigma")
    found = sam.log_density(model, {"b": 1, "sigma": 1}, 0.0, 1.0, 1.0, inputs={"t": 0}, method="euler")
    assert found.value == pytest.approx(stats.norm(0.5, 1).logpdf(1))


@pytest.mark.study
def test_a_sigma_with_no_interval_does_not_cross_zero():
    model, times = sam.Diffusion.from_formula("a*b*t^(b-1)", "sigma*sqrt(b*t^(b-1))", state="v"), np.arange(13) / 2
    p = {"a": 2, "b": 0.3, "sigma": 0.3}
    result = sam.fit(model, list(sam.simulate(model, p, 0.0, times, paths=12)), times=times)
    assert all(abs(result.params[name] - p[name]) < 4 * result.bse[name] for name in p)
