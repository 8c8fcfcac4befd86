"""What follows from the law of a series' effects, when that is wide, skewed or has several modes."""

import numpy as np
import pytest
from scipy import special, stats

import sam_jax as sam
from tests.cases import FIELD, field_panel

OU, BROWNIAN = sam.models.OrnsteinUhlenbeck(), sam.models.BrownianMotion()
AS_A_SYSTEM = sam.System.from_equations(
    "dx = kappa*(mu - x)*dt + sigma*dB; y ~ Normal(x, tau)", initial="stationary", params={"sigma": (0, None)}
)


def test_a_random_phase_has_a_mode_in_each_day():
    truth = FIELD["phases"]
    model = sam.Diffusion.from_formula(truth["drift"], truth["diffusion"])
    result = sam.fit(model, field_panel("phases"), random=["phi"])
    assert result.converged and result.llf == pytest.approx(truth["llf"], abs=1e-3)
    found = result.params | {"phi": result.params["phi"] % 24}
    assert all(abs(found[name] - truth["params"][name]) < 0.02 * error for name, error in truth["bse"].items())


@pytest.mark.parametrize("sigma", [0.3, 1e-4])
@pytest.mark.parametrize("model", [sam.Latent(OU, sam.noise.Normal(), "stationary"), AS_A_SYSTEM])
def test_bands_residuals_and_forecasts_are_those_of_the_joint_normal_law(model, sigma):
    t, p = np.arange(4.0), {"kappa": 1, "mu": 0, "sigma": sigma, "tau": 1, "sd(mu)": 2}
    states = 4 + sigma**2 / 2 * np.exp(-np.abs(t - t[:, None]))
    values = np.random.default_rng(0).multivariate_normal(0 * t, states + np.eye(4), 12)
    gain = states @ np.linalg.inv(states + np.eye(4))
    mean, sd = (values @ gain.T).ravel(), np.tile(np.diag(states - gain @ states) ** 0.5, 12)
    result = sam.fit(model, [*values], dt=1, random=["mu"], fixed=p)
    smoothed = result.smooth()
    assert np.allclose(smoothed.mean.ravel(), mean, atol=0.005) and np.allclose(smoothed.sd.ravel(), sd, rtol=0.01)
    scores = (smoothed.quantiles.reshape(len(smoothed.levels), -1) - mean) / sd
    assert np.allclose(scores, stats.norm.ppf(smoothed.levels)[:, None], atol=0.05)
    innovations = np.linalg.solve(np.linalg.cholesky(states + np.eye(4)), values.T).T
    assert np.allclose(result.residuals().ravel(), innovations.ravel(), atol=0.02)
    band = result.forecast([1e-6], [0.025, 0.975], series=0).quantiles.ravel()
    assert np.allclose(band, mean[3] + np.array([-1.96, 1.96]) * sd[3], atol=0.2 * sd[3])


def test_the_error_of_a_skewed_effect_is_its_conditional_standard_deviation():
    p = {"mu": 0, "sigma": 1, "sd(sigma)": 1.3}
    panel = sam.simulate(BROWNIAN, p, 0.0, np.arange(6.0), paths=10)
    effects = sam.fit(BROWNIAN, [*panel], dt=1, random=["sigma"], fixed=p).random_effects()
    sigma = np.exp(1.3 * (z := np.linspace(-9, 9, 4001)))
    mass = special.softmax(stats.norm.logpdf(np.diff(panel)[..., None], 0, sigma).sum(axis=1) - z * z / 2, axis=1)
    assert np.allclose(effects["sigma"], mass @ sigma, rtol=0.005)
    assert np.allclose(effects["se(sigma)"], np.sqrt(mass @ sigma**2 - (mass @ sigma) ** 2), rtol=0.02)


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.parametrize("sigma", [0.002, pytest.param(0.05, marks=pytest.mark.study)])
def test_a_random_drift_with_weak_noise_hits_a_level_as_often_as_it_should(sigma):
    horizons, mu = np.array([[9.9], [40.0]]), np.linspace(-1, 3, 200_001)
    spread = sigma * np.sqrt(horizons)
    mirrored = np.exp(20 * mu / sigma**2 + special.log_ndtr(-(mu * horizons + 10) / spread))
    exact = (special.ndtr((mu * horizons - 10) / spread) + mirrored) @ special.softmax(-(((mu - 1) / 0.3) ** 2) / 2)
    found = sam.hitting_probability(BROWNIAN, {"mu": 1, "sigma": sigma, "sd(mu)": 0.3}, 0.0, 10.0, horizons.ravel())
    assert np.allclose(found, exact, atol=0.003)


def test_a_robust_interval_from_five_series_is_students():
    """For the drift of a Brownian motion, that interval is exact."""
    panel = sam.simulate(BROWNIAN, {"mu": 1, "sigma": 1, "sd(mu)": 1}, 0.0, np.arange(9.0), paths=5)
    slopes, result = panel[:, -1] / 8, sam.fit(BROWNIAN, [*panel], dt=1)
    exact = stats.t.interval(0.95, 4, slopes.mean(), stats.sem(slopes))
    assert np.allclose(result.conf_int(cov="robust")["mu"], exact, rtol=1e-4)


def test_a_random_noise_needs_an_interval():
    with pytest.raises(sam.ModelError, match=r"params=\{'s': \(0, None\)\}"):
        sam.fit(
            sam.System.from_equations("dx = -x*dt + s*dB"), [*np.sin(np.arange(40.0)).reshape(8, 5)], dt=1, random=["s"]
        )


def test_a_forecast_with_uncertain_parameters_filters_at_each_of_them():
    """The state is the level but for little noise, so next to the last row it is as uncertain as that level."""
    model, values = sam.Latent(OU, sam.noise.Normal(), "stationary"), np.random.default_rng(0).normal(size=25)
    result = sam.fit(model, values, dt=1, fixed={"kappa": 1, "sigma": 1e-3, "tau": 1})
    low, high = result.forecast([1e-3], [0.16, 0.84], parameter_uncertainty=True).quantiles.ravel()
    assert (high - low) / 2 == pytest.approx(0.2, rel=0.25)
