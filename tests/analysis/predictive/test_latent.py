"""`Latent` fits and all that follows them, against one joint normal law and against simulation."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import sam_jax as sam
from sam_jax.cli import main
from sam_jax.runtime.precision import float64
from tests.cases import FITS, LATENT, REFERENCE, ROOT
from tests.oracles import assert_matches, jointly_normal, ou, vector

OU, NORMAL = sam.models.OrnsteinUhlenbeck(), sam.noise.Normal()
NOISY, P = sam.Latent(OU, NORMAL), {"kappa": 0.4, "mu": 2.0, "sigma": 1.0, "tau": 0.7}
TIMES = np.cumsum(np.random.default_rng(0).choice([0, 0.3, 1, 1, 2], 150))
VALUES = sam.simulate(NOISY, P, 2.0, TIMES)
DISTINCT = np.diff(TIMES, prepend=-1) > 0
COUNTS = sam.Latent(sam.models.Logistic(), sam.noise.Poisson())
CENSUS = {"delta": 0.5, "c": 30.0, "sigma": 0.3}


@pytest.fixture(scope="module")
def result():
    return sam.fit(NOISY, VALUES, times=TIMES)


@pytest.fixture(scope="module")
def census():
    return sam.fit(COUNTS, sam.simulate(COUNTS, CENSUS, 25.0, np.arange(120), seed=1), dt=1)


@pytest.mark.parametrize(
    ("initial", "method"), [("diffuse", "auto"), ("stationary", "auto"), ("estimate", "auto"), ("diffuse", "spectral")]
)
def test_uneven_times_replicates_and_known_errors(initial, method):
    times, values, sd = TIMES[:30], VALUES[:30], np.linspace(0.3, 0.9, 30)
    p = {name: P[name] for name in OU.param_names} | ({"v0": 1.5} if initial == "estimate" else {})
    model = sam.Latent(OU, sam.noise.Normal(sd="error"), initial)
    found = sam.fit(model, values, times=times, inputs={"error": sd}, fixed=p, method=method)
    llf, mean, spread, white = jointly_normal(p, times, values, initial, sd)
    assert (found.llf, found.nobs) == (pytest.approx(llf, abs=1e-6), len(white))
    np.testing.assert_allclose(found.residuals(), white, atol=3e-3)
    states, filtered, own = found.smooth((0.1, 0.5)), found.filter(), DISTINCT[:30]
    np.testing.assert_array_equal(states.times, times[own])
    np.testing.assert_allclose([states.mean, states.sd], [mean[own], spread[own]], atol=1e-5)
    np.testing.assert_allclose(states.quantiles[0], (mean + stats.norm.ppf(0.1) * spread)[own], atol=2e-3)
    end = np.flatnonzero(own)[10]
    assert filtered.mean[9] == pytest.approx(
        jointly_normal(p, times[:end], values[:end], initial, sd[:end])[1][-1], abs=1e-5
    )


def test_inputs_time_and_gaps_with_noise():
    """The state is a known path plus a plain OU process, so taking that path off gives the plain likelihood."""
    dynamics = OU.substitute(mu="mu + b*dose + a*cos(t)", inputs=["dose"])
    times, dose, p = np.arange(20.0), np.arange(20.0) % 3, P | {"b": 2.0, "a": 1.5}

    def pull(t, x):
        return p["kappa"] * (p["b"] * dose[int(t)] + p["a"] * np.cos(t) - x)

    known = integrate.solve_ivp(pull, (0, 19), [0.0], t_eval=times, rtol=1e-11, atol=1e-11, max_step=0.25).y[0]
    values, seen = VALUES[:20].copy(), ~np.isin(times, [4, 5, 11])
    values[~seen] = np.nan
    found = sam.fit(sam.Latent(dynamics, NORMAL), values + known, times=times, inputs={"dose": dose}, fixed=p)
    llf, mean, *_ = jointly_normal(P, times[seen], values[seen], "diffuse")
    assert found.llf == pytest.approx(llf, abs=1e-6)
    np.testing.assert_allclose(found.smooth().mean, mean + known[seen], atol=1e-6)


def test_panels_groups_and_many_series():
    panel = [sam.simulate(NOISY, P | {"tau": tau}, 2.0, TIMES, seed=k) for k, tau in enumerate((0.5, 1.5))]
    separate, joint = sam.fit_many(NOISY, panel, times=TIMES), sam.fit(NOISY, panel, times=TIMES, by=list(P))
    assert joint.llf == pytest.approx(sum(fit.llf for fit in separate), abs=1e-5)
    assert joint.params_of(1) == pytest.approx(separate[1].params, rel=1e-3)
    pooled = sam.fit(NOISY, [*panel, [1.0, np.nan, 2.0]], times=[TIMES, TIMES, [0, 1, 2]], fixed=P)
    parts = [(TIMES, own) for own in panel] + [(np.array([0.0, 2]), np.array([1.0, 2]))]
    assert pooled.llf == pytest.approx(sum(jointly_normal(P, *part, "diffuse")[0] for part in parts), abs=1e-8)
    states = joint.smooth()
    np.testing.assert_allclose(states.mean[states.series == "1"], separate[1].smooth().mean, atol=1e-3)
    assert list(states.to_frame().columns[:3]) == ["series", "mean", "sd"] and states.plot().axes


@pytest.mark.study
def test_the_errors_are_those_of_the_joint_law(result, x64):
    assert result.llf == pytest.approx(jointly_normal(result.params, TIMES, VALUES, "diffuse")[0], abs=1e-7)
    f = sam.make_log_likelihood(NOISY, VALUES, times=TIMES, around=result.params)
    hessian = jax.jit(jax.hessian(lambda theta: f(dict(zip(P, theta, strict=True)))))(vector(result.params))
    np.testing.assert_allclose(np.linalg.inv(-hessian), result.cov_params(), rtol=0.01, atol=1e-5)
    low, _ = result.profile("tau").interval
    assert sam.fit(NOISY, VALUES, times=TIMES, fixed={"tau": low}).llf == pytest.approx(result.llf - 1.9207, abs=0.01)


def test_forecasts_and_hitting_start_from_the_filter(result):
    p, last = result.params, result.filter()
    law = ou(p, last.mean[-1], 1.0)
    spread = np.hypot(law.std(), last.sd[-1] * np.exp(-p["kappa"]))
    for observed, sd in ((False, spread), (True, np.hypot(spread, p["tau"]))):
        forecast = result.forecast([1.0], stats.norm.cdf([-1, 1]), observed=observed)
        np.testing.assert_allclose(forecast.quantiles[:, 0], law.mean() + np.array([-sd, sd]), atol=4 * 0.015 * sd)
    level, dynamics = last.mean[-1] + 2 * last.sd[-1], {name: p[name] for name in OU.param_names}
    scores, weights = np.polynomial.legendre.leggauss(12)
    each = [
        sam.hitting_probability(OU, dynamics, last.mean[-1] + z * last.sd[-1], level, 1.0) for z in 3.5 * scores - 1.5
    ]
    truth = stats.norm.sf(2) + 3.5 * weights * stats.norm.pdf(3.5 * scores - 1.5) @ each
    assert result.hitting_probability(level, [1.0]) == pytest.approx([truth], abs=1e-4) and forecast.plot().axes


def test_a_maximum_at_no_noise_is_an_answer():
    values = np.convolve(
        sam.simulate(OU, {name: P[name] for name in OU.param_names}, 2.0, range(101)), [0.7, 0.3], "valid"
    )
    with pytest.warns(sam.FitWarning, match="maximum is at tau = 0"):
        found = sam.fit(NOISY, values, dt=1)
    plain = sam.fit(OU, values, dt=1)
    assert found.converged and found.params == pytest.approx(plain.params | {"tau": 0.0}, rel=1e-4)
    assert found.bse == pytest.approx(plain.bse | {"tau": np.inf}, rel=2e-3) and found.llf == pytest.approx(
        plain.llf, abs=1e-6
    )
    assert (found.df_model, found.conf_int()["tau"], sam.lr_test(plain, found).pvalue) == (4, (0, np.inf), 1)
    profile = found.profile("tau")
    assert profile.interval[0] == 0 and profile.is_open == (True, False)
    assert sam.fit(NOISY, values, dt=1, fixed={"tau": profile.interval[1]}).llf == pytest.approx(
        found.llf - 1.9207, abs=0.01
    )
    np.testing.assert_allclose(found.smooth().mean, values, atol=1e-6)
    assert found.forecast(2.0, parameter_uncertainty=True, paths=100).mean.shape == (20,) and "tau" in found.summary()
    with pytest.warns(sam.FitWarning) as caught:
        unbounded = sam.fit(sam.Latent(OU, NORMAL, "estimate"), values, dt=1)
    assert "without bound" in str(caught[0].message) and not unbounded.converged


def test_an_estimated_first_state_gives_the_inner_maximum():
    with pytest.warns(sam.FitWarning, match="This is the inner maximum"):
        found = sam.fit(sam.Latent(OU, NORMAL, "estimate"), VALUES[DISTINCT], times=TIMES[DISTINCT])
    assert found.converged and abs(found.params["tau"] - P["tau"]) < 4 * found.bse["tau"]


def test_comparisons():
    data = sam.read_series(ROOT / "tests" / "faults" / "noisy.csv")
    plain, noisy, stationary = (sam.fit(model, data) for model in (OU, NOISY, sam.Latent(OU, NORMAL, "stationary")))
    assert "sam.Latent" in plain.model_check
    assert (noisy.params["kappa"], noisy.bse["kappa"]) == pytest.approx((1.005, 0.128), abs=0.005)
    test = sam.lr_test(plain, noisy)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, abs=0)
    assert sam.lr_test(plain, noisy, boundary=0).pvalue == pytest.approx(2 * test.pvalue, abs=0)
    assert sam.compare([plain, noisy]).rows[0].name == "OrnsteinUhlenbeck with Normal noise"
    with pytest.raises(sam.DataError, match="condition on different things"):
        sam.compare([noisy, stationary])


def test_the_bootstrap_has_the_spread_of_the_standard_errors(result):
    assert abs(sam.bootstrap(result, 40).bse["tau"] / result.bse["tau"] - 1) < 4 / np.sqrt(2 * 39)


def test_what_follows_a_fit_of_counts(census, tmp_path):
    assert all(abs(census.params[name] - value) < 4 * census.bse[name] for name, value in CENSUS.items())
    scores = census.residuals()
    assert stats.kstest(scores, "norm").pvalue > 1e-3 and len(set(scores)) == len(scores) == census.nobs
    hidden, states = sam.simulate(COUNTS.dynamics, CENSUS, 25.0, np.arange(120), seed=1), census.smooth((0.25, 0.75))
    assert abs(np.mean((states.quantiles[0] < hidden) & (hidden < states.quantiles[1])) - 0.5) < 4 * 0.5 / np.sqrt(60)
    assert np.all(census.forecast([1.0], [0.5], paths=201, observed=True).quantiles % 1 == 0)
    assert len(census.plot().axes) == 3 and census.plot_coefficients().axes and "hidden state" in states.summary()
    census.save(tmp_path / "fit.json")
    loaded = sam.load(tmp_path / "fit.json")
    assert (loaded.model, loaded.to_json()) == (COUNTS, census.to_json())
    np.testing.assert_array_equal(loaded.residuals(), scores)


@pytest.mark.study
@pytest.mark.parametrize("method", ["auto", "spectral"])
def test_the_pure_function_of_counts(census, method, x64):
    """The pure function runs on a finer filter than the fit, whose error is known. That of a mesh is tiny."""
    census = census if method == "auto" else sam.fit(COUNTS, census._observed, start=census.params, method=method)
    f = sam.make_log_likelihood(COUNTS, census._observed, around=census.params, method=method)
    theta, errors = vector(census.params), vector(census.bse)

    def of_vector(x):
        return f(dict(zip(census.params, x, strict=True)))

    def score(x):
        value, slope = jax.value_and_grad(of_vector)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jit(jax.jacfwd(score, has_aux=True))(theta)
    name, error = ("chain", census.numerical_error) if method == "auto" else ("spectral", 1e-5)
    assert census.method == name and float(value) == pytest.approx(census.llf, abs=error)
    assert np.abs(slope * errors).max() < 0.01
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(-hessian))), errors, rtol=1e-3)


@pytest.mark.parametrize(
    ("noise", "p", "law"),
    [
        (sam.noise.LogNormal(), {"tau": 0.3}, stats.lognorm(0.3, scale=0.4)),
        (sam.noise.Poisson("n"), {"n": 12.0}, stats.poisson(4.8)),
        (sam.noise.NegativeBinomial(), {"k": 0.7}, stats.nbinom(0.7, 0.7 / 1.1)),
        (sam.noise.NegativeBinomial(), {"k": 5000.0}, stats.nbinom(5000, 5000 / 5000.4)),
        (sam.noise.Binomial(), {"n": 9.0}, stats.binom(9, 0.4)),
    ],
)
def test_each_law_against_scipy(noise, p, law):
    y, v = np.array([1.0, 2.0, 4.0]), np.full(3, 0.4)
    with float64(True):
        np.testing.assert_allclose(noise.log_prob(y, v, p), law.logpdf(y) if "tau" in p else law.logpmf(y), rtol=1e-9)
    np.testing.assert_allclose(
        np.exp(noise.log_masses(y, v, p)[::2]), [law.cdf(y - ("tau" not in p)), law.sf(y)], rtol=1e-7
    )
    assert abs(noise.draw(np.random.default_rng(0), np.full(10_000, 0.4), p).mean() - law.mean()) < 4 * law.std() / 100


@pytest.mark.study
def test_a_users_noise_is_sampled_pickled_and_passed_back(tmp_path):
    def log_prob(y, v, p):
        return jax.scipy.stats.norm.logpdf(y, v, p["tau"])

    noise = sam.noise.Noise(log_prob, {"tau": (0, None)}, lambda key, v, p: v + p["tau"] * jax.random.normal(key))
    model = pickle.loads(pickle.dumps(sam.Latent(OU, noise)))
    found, exact = (sam.fit(own, VALUES[DISTINCT], times=TIMES[DISTINCT]) for own in (model, NOISY))
    assert found.params == pytest.approx(exact.params, rel=1e-3) and found.bse == pytest.approx(exact.bse, rel=0.01)
    found.save(tmp_path / "fit.json")
    scores = sam.load(tmp_path / "fit.json", model=model).residuals()
    np.testing.assert_allclose(stats.norm.cdf(scores), stats.norm.cdf(exact.residuals()), atol=4 * 0.5 / 4096**0.5)
    with pytest.raises(sam.ModelError, match="Give it sample="):
        sam.simulate(sam.Latent(OU, sam.noise.Noise(log_prob, ["tau"])), P, 0.0, [0, 1])


def test_the_command(capsys):
    nile = str(ROOT / "sam_jax" / "data" / "nile.csv")
    assert main(["fit", nile, "--model", "bm", "--fix", "mu=0", "--noise", "normal", "--initial", "diffuse"]) == 0
    assert f"{LATENT['nile']['llf']:.3f}" in capsys.readouterr().out
    assert main(["fit", str(REFERENCE / "logistic_counts.csv"), "--model", "jacobi", "--noise", "binomial:trials"]) == 2
    assert "no column 'trials'" in capsys.readouterr().err
    assert main(["fit", nile, "--model", "bm", "--initial", "stationary"]) == 2


ALLELES = sam.Latent(sam.models.WrightFisher(), sam.noise.Binomial())
YEARS = pd.Index(range(1990, 1996), name="year")


@pytest.mark.parametrize(
    ("model", "values", "inputs", "message"),
    [
        (COUNTS, [3, 4, -1, 2, 5, 1], None, r"cannot be negative: -1 in row 2 \(time 1992\)"),
        (COUNTS, [3, 4, 1, 2.5, 5, 1], None, "whole number: 2.5 in row 3"),
        (ALLELES, [3, 4, 1, 2, 12, 1], {"n": 10}, "more successes than trials in 'n': 12 in row 4"),
        (ALLELES, [3, 4, 1, 2, 2, 1], {"n": [9, np.nan, 9, 9, 9, 9]}, "'n' is missing or not finite in row 1"),
        (ALLELES, [3, 4, 1, 2, 2, 1], None, "input 'n' is missing"),
        (
            sam.Latent(sam.models.Gompertz(), sam.noise.LogNormal()),
            [3, 0, 1, 2, 2, 1],
            None,
            "no zero.*: 0 in row 1.*Poisson",
        ),
    ],
)
def test_impossible_observations_are_named(model, values, inputs, message):
    with pytest.raises(sam.DataError, match=message):
        sam.fit(model, pd.Series(values, YEARS), inputs=inputs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sam.Latent(OU, sam.noise.Poisson()), "needs states from 0"),
        (lambda: sam.Latent(OU, sam.noise.Normal), "not a law of noise"),
        (lambda: sam.Latent(OU, NORMAL, "stationry"), "Did you mean 'stationary'"),
        (lambda: sam.Latent(OU.substitute(mu="tau"), NORMAL), "name 'tau'"),
        (lambda: sam.Latent(OU.substitute(mu="a*t"), NORMAL, "stationary"), "no stationary law"),
        (
            lambda: sam.fit(sam.Latent(sam.models.BrownianMotion(), NORMAL, "stationary"), VALUES, dt=1),
            "no stationary law",
        ),
        (
            lambda: sam.fit(
                sam.Latent(ALLELES.dynamics, ALLELES.noise, "stationary"), [3, 5, 4, 6], dt=1, inputs={"n": 9}
            ),
            "absorbed",
        ),
        (lambda: sam.fit(NOISY, VALUES, dt=1, method="guided"), "fitted by a filter"),
        (lambda: sam.log_density(NOISY, P, 1.0, 2.0, 1.0), "model.dynamics"),
        (lambda: sam.bridge(NOISY, P, 1.0, 2.0, [0, 1, 2]), "Latent model hides.*model.dynamics"),
        (lambda: sam.fit(OU, VALUES, dt=1).smooth(), "no state is hidden"),
    ],
)
def test_other_mistakes_are_named(call, message):
    with pytest.raises(sam.ModelError, match=message):
        call()


def test_rows_with_a_known_error_of_zero_are_exact():
    ou, p = sam.models.OrnsteinUhlenbeck(), {"kappa": 0.5, "mu": 1.0, "sigma": 1.0}
    times, sd = np.arange(60.0), np.tile([0.0, 0.4, 0.7], 20)
    model = sam.Latent(ou, sam.noise.Normal(sd="error"))
    values = sam.simulate(model, p, 1.0, times, inputs={"error": sd})
    result = sam.fit(model, values, times=times, inputs={"error": sd})
    llf, mean, spread, _ = jointly_normal(result.params, times, values, "diffuse", sd)
    assert result.converged and result.llf == pytest.approx(llf, abs=1e-6)
    np.testing.assert_allclose([result.smooth().mean, result.smooth().sd], [mean, spread], atol=1e-4)
    assert np.isfinite(result.residuals()).all()
    with pytest.raises(sam.DataError, match="also given exactly"):
        sam.fit(sam.Latent(ou, model.noise, "estimate"), values, times=times, inputs={"error": sd})


def test_with_every_row_exact_a_nonlinear_model_has_its_noiseless_fit():
    model = sam.Latent(sam.models.Logistic(), sam.noise.Normal(sd="error"))
    result = sam.fit(model, sam.datasets.us_population(), inputs={"error": 0})
    assert_matches(result, FITS["us_population"])
