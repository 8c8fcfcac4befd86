"""`fit` against the reference fits, and its options."""

import dataclasses
import os
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from scipy import optimize

import sam_jax as sam
from sam_jax.densities import draws
from tests.cases import FITS, PAPER_BOX, public, series
from tests.oracles import assert_matches, ou, vector

MODEL, VALUES, TRUTH = sam.models.Logistic(), series("logistic_paper")[0], FITS["logistic_paper"]
FAR = {"delta": 0.05, "c": 1150.0, "sigma": 0.115}
quiet_tolerance = pytest.mark.filterwarnings("ignore:The Monte Carlo tolerance was missed")


@pytest.mark.parametrize("case", FITS)
@pytest.mark.optimised
def test_reference_fits(case):
    values, times = series(case)
    assert_matches(sam.fit(getattr(sam.models, FITS[case]["model"])(), values, times=times), FITS[case])


@pytest.mark.optimised
def test_ckls_on_sixty_years_of_daily_yields():
    values = sam.read_series(public("fred_DGS10_dots.csv")).values
    result = sam.fit(sam.models.CKLS(), values[~np.isnan(values)], dt=1 / 252)
    assert result.converged
    assert result.nobs == 14_735


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs", optax.adam(0.1), optax.sgd(0.5), optax.lbfgs()])
def test_every_optimiser_reaches_the_maximum(optimizer):
    assert_matches(sam.fit(MODEL, VALUES, dt=1.0, start=FAR, optimizer=optimizer), TRUTH)


def test_an_optimiser_that_does_not_move_is_not_called_converged():
    with pytest.warns(sam.FitWarning) as caught:
        assert not sam.fit(MODEL, VALUES[:100], dt=1.0, start=FAR, optimizer=optax.sgd(1e-9), method="euler").converged
    assert "did not converge" in str(caught[0].message)


@pytest.mark.parametrize(
    "start", [{"delta": 2, "c": 100, "sigma": 1}, {"delta": 1e-6, "c": 1e6, "sigma": 1e-3}, {"c": 5}]
)
def test_wild_starts(start):
    assert_matches(sam.fit(MODEL, VALUES, dt=1.0, start=start), TRUTH)


def test_theorem_1_meets_the_tolerance_and_theorem_4():
    result = sam.fit(MODEL, VALUES, dt=1.0, method="sam")
    assert_matches(result, TRUTH)
    assert result.draws >= 10 * np.sqrt(result.nobs) - 1


@pytest.mark.study
@quiet_tolerance
def test_theorem_1_with_known_sigma_uses_its_own_curvature():
    fixed = {"sigma": 0.1}
    guided = sam.fit(MODEL, VALUES, dt=1.0, fixed=fixed)
    own = sam.fit(MODEL, VALUES, dt=1.0, fixed=fixed, method="sam", draws=100, bounds=PAPER_BOX)
    np.testing.assert_allclose(vector(own.bse), vector(guided.bse), rtol=0.02)


def test_missing_the_tolerance_is_reported():
    with pytest.warns(sam.FitWarning, match="tolerance was missed.*many draws"):
        sam.fit(MODEL, VALUES, dt=1.0, method="sam", draws=10, bounds=PAPER_BOX)


def test_heavy_tails_are_reported():
    with pytest.warns(sam.FitWarning) as caught:
        sam.log_density(sam.models.DoubleWell(), {"a": 1, "b": 1, "mu": 0, "sigma": 0.5}, -1, -0.5, 4.0, draws=2000)
    assert any("weights are heavy-tailed" in str(warning.message) for warning in caught)


def test_fixed_parameters():
    result = sam.fit(MODEL, VALUES, dt=1.0, fixed={"c": TRUTH["params"]["c"]})
    assert (result.params["c"], result.bse["c"], result.df_model) == (TRUTH["params"]["c"], 0, 2)
    assert result.params["delta"] == pytest.approx(TRUTH["params"]["delta"], rel=1e-4)
    assert result.aic == 4 - 2 * result.llf
    assert result.bic == pytest.approx(2 * np.log(1000) - 2 * result.llf)
    assert sam.fit(MODEL, VALUES, dt=1.0, fixed=TRUTH["params"]).llf == pytest.approx(TRUTH["llf"], abs=1e-3)


def test_a_parameter_at_its_bound():
    with pytest.warns(sam.FitWarning, match="At a bound: delta"):
        result = sam.fit(MODEL, VALUES, dt=1.0, bounds={"delta": (0.15, 1.0)})
    held = sam.fit(MODEL, VALUES, dt=1.0, fixed={"delta": 0.15})
    assert result.params == pytest.approx(held.params, rel=1e-5)
    assert result.conf_int()["delta"][0] == 0.15


def test_euler_is_eulers_regression_and_is_labelled():
    v, w = VALUES[:-1], VALUES[1:]
    slope, intercept = np.polyfit(v, w / v - 1, 1)
    result = sam.fit(MODEL, VALUES, dt=1.0, method="euler")
    expected = [intercept, -intercept / slope, np.std(w / v - 1 - slope * v)]
    np.testing.assert_allclose(vector(result.params), expected, rtol=1e-5)
    assert "APPROXIMATE" in result.summary()


def closed_form_scores(params, values):
    def terms(theta):
        return ou(dict(zip(params, theta, strict=True)), values[:-1], 1.0).logpdf(values[1:])

    return optimize.approx_fprime(vector(params), terms, 1e-7)


def test_covariances_of_a_series_and_of_a_panel():
    model, paths = sam.models.OrnsteinUhlenbeck(), series("igbm_uneven")[0][:600].reshape(10, 60)
    for data, units in ((paths[0], lambda s: s[0]), (list(paths), lambda s: np.sum(s, axis=1) * (10 / 9) ** 0.5)):
        result = sam.fit(model, data, dt=1.0)
        scores = units([closed_form_scores(result.params, path) for path in np.atleast_2d(data)])
        inverse = result.cov_params()
        np.testing.assert_allclose(
            result.cov_params("robust"), inverse @ scores.T @ scores @ inverse, rtol=0.02, atol=1e-5
        )
        np.testing.assert_array_equal(result.cov_params("total"), inverse + result.cov_params("monte_carlo"))
    assert result.nobs == 590
    assert result.llf == pytest.approx(sum(sam.fit(model, path, dt=1.0, fixed=result.params).llf for path in paths))


def test_wald_intervals_stay_inside_the_parameter_space():
    result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
    assert result.bse["kappa"] > result.params["kappa"] > result.conf_int()["kappa"][0] > 0
    low, high = result.conf_int(0.9)["sigma"]
    assert high - low == pytest.approx(2 * 1.645 * result.bse["sigma"], rel=0.01)


def test_a_seed_fixes_the_result_and_a_second_fit_compiles_nothing():
    first, compiled = sam.fit(MODEL, VALUES, dt=1.0, seed=3), []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    assert sam.fit(sam.models.Logistic(), VALUES, dt=1.0, seed=3).params == first.params
    assert sam.fit(sam.models.Logistic(), VALUES[:777], dt=1.0, seed=4).converged
    assert sam.fit(MODEL, VALUES, dt=1.0, seed=4).params != first.params
    assert not [event for event in compiled if "compile" in event]
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.llf = 0.0


def test_draws_that_are_not_kept_are_drawn_again_alike(monkeypatch):
    kept = sam.fit(MODEL, VALUES, dt=1.0, draws=120)
    monkeypatch.setattr(draws, "_KEPT_CHUNKS", 0)
    assert sam.fit(MODEL, VALUES, dt=1.0, draws=120).params == pytest.approx(kept.params, rel=1e-10)


def test_progress_goes_to_standard_error(capsys):
    sam.fit(MODEL, VALUES, dt=1.0, progress=True)
    shown = capsys.readouterr()
    assert (shown.out, "Fitting Logistic" in shown.err) == ("", True)


def test_tqdms_own_switch_silences_progress():
    code = "import sam_jax as sam; sam.fit(sam.models.CIR(), sam.datasets.tbill(), progress=True)"
    run = subprocess.run([sys.executable, "-c", code], env=os.environ | {"TQDM_DISABLE": "1"}, capture_output=True)
    assert (run.returncode, b"Fitting" in run.stderr) == (0, False)


def test_fit_many_agrees_with_fit_and_survives_failures():
    good = list(VALUES.copy()[:1000].reshape(4, 250))
    runaway = np.exp(0.03 * np.arange(100) ** 1.1 + 0.01 * np.random.default_rng(0).normal(size=100).cumsum())
    with pytest.warns(sam.FitWarning, match="3 of 7 fits"):
        results = sam.fit_many(MODEL, [good[0], -good[0], *good[1:], runaway, np.ones(9)], dt=1.0)
    assert [result.converged for result in results] == [True, False, True, True, True, False, False]
    assert "state space" in results[1].warnings[0]
    assert "constant" in results[6].summary()
    for values, many in zip(good, (results[k] for k in (0, 2, 3, 4)), strict=True):
        one = sam.fit(MODEL, values, dt=1.0)
        error = np.hypot(vector(one.mc_se), vector(many.mc_se))
        assert np.all(np.abs(vector(one.params) - vector(many.params)) <= 4 * error + 1e-4 * vector(one.bse))


def test_a_long_compilation_is_announced(capsys, monkeypatch):
    monkeypatch.setattr("sam_jax.report.progress._PATIENCE", 0.01)
    model = sam.Diffusion.from_formula("mu + 0.125", "sigma")
    for compiles in (True, False):
        sam.fit(model, VALUES, dt=1.0, method="euler", progress=True)
        assert ("compiling" in capsys.readouterr().err) == compiles


@pytest.mark.study
@pytest.mark.parametrize("noise", [None, sam.noise.LogNormal()], ids=["sparse", "noisy"])
def test_series_of_unequal_lengths_get_the_fits_of_a_loop(noise):
    model, p = sam.models.Logistic(), {"delta": 0.8, "c": 500.0, "sigma": 0.3}
    model, fixed = (sam.Latent(model, noise), {"tau": 0.1}) if noise else (model, {})
    paths = sam.simulate(model, p | fixed, 500.0, np.arange(60), paths=9)
    panel = [path[: 60 - 2 * k] for k, path in enumerate(paths)]
    together = sam.fit_many(model, panel, dt=1, fixed=fixed)
    for k in (0, 8):
        alone = sam.fit(model, panel[k], dt=1, fixed=fixed)
        assert together[k].method == alone.method and together[k].llf == pytest.approx(alone.llf, abs=1e-4)
        assert np.all(np.abs(vector(together[k].params) - vector(alone.params)) <= 0.002 * vector(alone.bse))
        np.testing.assert_allclose(vector(together[k].bse), vector(alone.bse), rtol=0.01)


@pytest.mark.study
def test_theorem_1_says_from_its_pilot_that_the_tolerance_is_out_of_reach():
    with pytest.warns(sam.FitWarning) as caught:
        result = sam.fit(sam.models.Logistic(), sam.datasets.us_population(), method="sam")
    assert result.draws == 100 and any("cannot reach the tolerance" in str(one.message) for one in caught)
    assert "Theorem 3's sandwich" in result.summary() and "B_n^-1\n" in result.summary()
