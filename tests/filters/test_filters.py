"""The likelihood of a hidden diffusion: against the reference fits, Kalman's filter and filters on a plain grid."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import sam_jax as sam
from sam_jax.filters.candidates import local_run
from sam_jax.filters.runs import ALWAYS
from sam_jax.filters.timeline import HiddenSeries
from sam_jax.runtime.precision import in_float64
from tests.cases import LATENT, latent_case, public
from tests.fine_filter import fine_llf
from tests.oracles import assert_matches, cir, jointly_normal, seasonal_clock

OU = sam.models.OrnsteinUhlenbeck()
VOLATILITY = sam.noise.Noise(lambda y, v, p: jax.scipy.stats.norm.logpdf(y, 0, jnp.exp(v / 2)))
TYPED_NORMAL = sam.noise.Noise(lambda y, v, p: jax.scipy.stats.norm.logpdf(y, v, p["tau"]), {"tau": (0, None)})


SLOW = ("logistic_counts", "double_well_noisy", "pound_dollar", "panaxia", "panaxia_to_28", "great_tit_v0")


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.study] * (name in SLOW)) for name in LATENT])
def test_reference_fits(name):
    result = sam.fit(*latent_case(name), fixed=LATENT[name].get("fixed"))
    assert_matches(result, LATENT[name])
    assert result.numerical_error < 3e-3
    states = result.smooth() if "smoothed" in LATENT[name] else None
    for row, truth in LATENT[name].get("smoothed", {}).items():
        assert (states.mean[int(row)], states.sd[int(row)]) == pytest.approx(
            (truth["mean"], truth["sd"]), abs=0.01 * truth["sd"]
        )
    assert ("0.063 lower" in result.summary() and "tau = 0" in result.summary()) == (name == "redstart")


def test_the_bobcats_have_their_maximum_at_no_noise():
    model, data = (
        sam.Latent(sam.models.Gompertz(), sam.noise.LogNormal(), "stationary"),
        sam.read_series(public("bobcat_idaho.csv")),
    )
    with pytest.warns(sam.FitWarning, match="maximum is at tau = 0"):
        result = sam.fit(model, data)
    assert result.converged and result.params["tau"] == 0
    assert (result.params["delta"], result.params["sigma"] ** 2) == pytest.approx((1.6993, 0.33512), rel=1e-4)
    assert result.llf + np.nansum(np.log(data.values)) == pytest.approx(-5.393936, abs=1e-6)


def noisy_ou(kappa, ratio, seed, count=12):
    rng = np.random.default_rng(seed)
    times, p = np.cumsum(rng.uniform(0.7, 1.3, count)), {"kappa": kappa, "mu": 2.0, "sigma": 1.0}
    p["tau"] = ratio * np.sqrt(-np.expm1(-2 * kappa) / (2 * kappa))
    return p, times, sam.simulate(sam.Latent(OU, sam.noise.Normal()), p, 2.5, times, seed=seed)


@settings(max_examples=12)
@given(st.floats(0.05, 2), st.floats(-3, np.log10(30)), st.integers(0, 99))
@example(0.3, -3, 0)
@example(0.3, np.log10(30), 0)
def test_the_general_filters_agree_with_kalman(kappa, log_ratio, seed):
    """A user's own normal noise is not recognised. Local nodes serve any first law, and a mesh the stationary one."""
    p, times, values = noisy_ou(kappa, 10**log_ratio, seed)
    for initial, method, route in (("diffuse", "auto", "local_nodes"), ("stationary", "spectral", "spectral")):
        exact = sam.fit(sam.Latent(OU, sam.noise.Normal(), initial), values, times=times, fixed=p)
        found = sam.fit(sam.Latent(OU, TYPED_NORMAL, initial), values, times=times, fixed=p, method=method)
        assert exact.llf == pytest.approx(jointly_normal(p, times, values, initial)[0], abs=1e-8)
        assert (exact.method, found.method) == ("kalman", route) and abs(found.llf - exact.llf) < 1e-5


def test_as_the_noise_vanishes_the_likelihood_is_the_noiseless_one():
    model, p = sam.models.Logistic(), {"delta": 0.4, "c": 500.0, "sigma": 0.05}
    values = sam.simulate(model, p, 2.0, np.arange(30))
    plain = sam.fit(model, values, dt=1, fixed=p)
    gaps = [
        sam.fit(sam.Latent(model, sam.noise.LogNormal()), values, dt=1, fixed=p | {"tau": tau}).llf - plain.llf
        for tau in (1e-2, 1e-3, 0)
    ]
    assert abs(gaps[1]) < abs(gaps[0]) / 30 and abs(gaps[2]) < 1e-5 + 4 * plain.llf_mc_se


def on_a_grid(density, weights, likelihoods, first):
    """A plain filter, given the first observation. `density(k)` is the matrix of the step to time k."""
    law, total = first * likelihoods[0] * weights, 0.0
    for k, likelihood in enumerate(likelihoods[1:], 1):
        law = law / law.sum() @ density(k) * likelihood * weights
        total += np.log(law.sum())
    return total


def test_counts_near_zero_on_a_changed_clock():
    """t and a boundary in reach together, which only chains serve."""
    rho, p, times = "(1 + e*cos(2*pi*t))", {"kappa": 1.0, "mu": 1.5, "sigma": 2.0}, np.arange(7) * 0.4
    dynamics = sam.models.CIR().substitute(kappa=f"kappa*{rho}", sigma=f"sigma*sqrt{rho}")
    counts, spans = np.array([2, 0, 0, 1, 4, 0, 3.0]), np.diff(seasonal_clock(0.5, times))
    v = np.exp(z := np.linspace(-45, 4, 600))
    truth = on_a_grid(
        lambda k: cir(p, v[:, None], spans[k - 1]).pdf(v),
        v * (z[1] - z[0]),
        stats.poisson.pmf(counts[:, None], v),
        v**-0.5,
    )
    result = sam.fit(sam.Latent(dynamics, sam.noise.Poisson()), counts, times=times, fixed=p | {"e": 0.5})
    assert result.method == "chain" and abs(result.llf - truth) < result.numerical_error + 1e-7 < 1e-4


@pytest.mark.study
def test_values_over_ten_decades_next_to_a_boundary():
    """A chain's cells grow fast there, and a drift into wider cells must not make its masses explode."""
    rho, p, times = "(1 + e*cos(2*pi*t))", {"kappa": 1.9, "mu": 0.8, "sigma": 3.3}, np.arange(7) * 0.4
    dynamics = sam.models.CIR().substitute(kappa=f"kappa*{rho}", sigma=f"sigma*sqrt{rho}")
    y, spans = np.array([0.7, 9e-3, 4e-10, 3.1, 1e-3, 3e-6, 0.6]), np.diff(seasonal_clock(0.5, times))
    v = np.exp(z := np.linspace(-30, 6, 500))
    likelihoods = stats.lognorm.pdf(y[:, None], 1.0, scale=v)
    truth = on_a_grid(lambda k: cir(p, v[:, None], spans[k - 1]).pdf(v), v * (z[1] - z[0]), likelihoods, 1 / v)
    result = sam.fit(sam.Latent(dynamics, sam.noise.LogNormal()), y, times=times, fixed=p | {"e": 0.5, "tau": 1.0})
    assert abs(result.llf - truth) < result.numerical_error < 0.01


@pytest.mark.study
@pytest.mark.parametrize("heavy", [False, True], ids=["normal", "student"])
def test_an_outlier_of_twenty_standard_deviations(heavy):
    p, times, values = noisy_ou(0.5, 0.5, 3)
    values[6] += 20 * p["tau"]
    student = sam.noise.Noise(lambda y, v, p: jax.scipy.stats.t.logpdf(y, 4, v, p["tau"]), {"tau": (0, None)})
    v = np.linspace(-12, 18, 1500)
    noise = stats.t(4, v, p["tau"]) if heavy else stats.norm(v, p["tau"])
    kept, spread = (
        np.exp(-p["kappa"] * np.diff(times)),
        np.sqrt(-np.expm1(-2 * p["kappa"] * np.diff(times)) / (2 * p["kappa"])),
    )
    first = stats.norm(p["mu"], (2 * p["kappa"]) ** -0.5).pdf(v)
    truth = np.log(first @ noise.pdf(values[0]) * (v[1] - v[0])) + on_a_grid(
        lambda k: stats.norm.pdf(v, 2 + (v[:, None] - 2) * kept[k - 1], spread[k - 1]),
        v[1] - v[0],
        noise.pdf(values[:, None]),
        first,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sam.fit(sam.Latent(OU, student if heavy else TYPED_NORMAL, "stationary"), values, times=times, fixed=p)
    assert not caught and result.llf == pytest.approx(truth, abs=1e-4)


@in_float64
def test_a_filter_that_is_too_coarse_reports_it():
    model = sam.Latent(OU, VOLATILITY, "stationary")
    values, theta = np.random.default_rng(0).normal(size=40) * np.exp(np.sin(np.arange(40))), np.array([0.1, 0.0, 0.6])
    series = HiddenSeries.of(model, model.observe(values, dt=1.0))
    coarse, finest = (local_run(series, theta, level) for level in (2, 4))
    error = np.abs(coarse.evaluate(theta[None], ALWAYS).value - finest.evaluate(theta[None], ALWAYS).value).sum()
    assert 1e-6 < error < coarse.measure(theta[None], ALWAYS)[1].sum() < 10 * error


@pytest.mark.study
@in_float64
def test_a_long_series_on_a_mesh_has_kalmans_terms_and_states():
    model, p = sam.Latent(OU, sam.noise.Normal()), {"kappa": 1.0, "mu": 2.0, "sigma": 1.0, "tau": 0.6}
    values = sam.simulate(model, p, 2.0, np.arange(3000) / 2)
    meshed, exact = (sam.fit(model, values, dt=0.5, fixed=p, method=method) for method in ("spectral", "auto"))
    assert abs(meshed.llf - exact.llf) <= meshed.numerical_error + 1e-8 < 1e-3
    np.testing.assert_allclose(meshed.smooth().quantiles, exact.smooth().quantiles, atol=2e-3)


def test_a_chain_serves_uneven_steps_and_a_long_gap():
    """Some steps are whole multiples of the median one, and some leave a remainder."""
    model = sam.Latent(sam.models.Logistic(), sam.noise.Poisson())
    times = np.cumsum([0, 1, 0.2, 0.5, 1, 9, 1, 2, 0.73, 1.61])
    values = np.array([25, 41, 36, 22, 13, 52, 33, 18, 27, 44.0])
    result = sam.fit(model, values, times=times, fixed={"delta": 0.8, "sigma": 0.4})
    assert result.method == "chain"
    assert abs(result.llf - fine_llf(model, result.params, times, values)) < result.numerical_error < 3e-3
