"""What follows a fit: profiles, comparisons, the bootstrap, residuals, forecasts and plots."""

import io

import numpy as np
import pytest
from scipy import optimize, stats

import sam_jax as sam
from tests import oracles
from tests.cases import series
from tests.typed import kms

OU, LOGISTIC, TBILL = sam.models.OrnsteinUhlenbeck(), sam.models.Logistic(), sam.datasets.tbill()
LAWS = {"OrnsteinUhlenbeck": oracles.ou, "CIR": oracles.cir}


def closed_form_drop(result, law, held):
    """How far the closed-form likelihood falls with some parameters held, in κ, κμ and σ or a subset."""
    free, values = [name for name in result.params if name not in held], TBILL.values

    def cost(x):
        p = {name: abs(value) for name, value in zip(free, x, strict=True)} | held
        if "mu" in free:
            p["mu"] = (x[free.index("mu")] if law is oracles.ou else p["mu"]) / p["kappa"]
        return -law(p, values[:-1], 0.25).logpdf(values[1:]).sum()

    factors = {"mu": result.params["kappa"], "kappa": min(1, abs(result.params["mu"] / held.get("mu", 1e-9)))}
    start = [result.params[name] * factors.get(name, 1) for name in free]
    return result.llf + optimize.minimize(cost, start, method="Nelder-Mead", options={"fatol": 1e-9, "xatol": 1e-7}).fun


@pytest.mark.parametrize("name", LAWS)
def test_profile_intervals_match_the_closed_forms(name):
    result, limit = sam.fit(getattr(sam.models, name)(), TBILL), stats.chi2.ppf(0.95, 1) / 2
    for key, (low, high) in result.conf_int(method="profile").items():
        edges, estimate = result.model.param_bounds[key], result.params[key]
        width = high - low if np.isfinite(high - low) else result.bse[key]
        for end, edge, side in zip((low, high), edges, (-1, 1), strict=True):
            if end == edge:  # Open: the closed form stays under the limit far out.
                far = estimate / 1e4 if edge == 0 else side * 1e3 * estimate
                assert closed_form_drop(result, LAWS[name], {key: far}) < limit
            else:
                inside, outside = (
                    closed_form_drop(result, LAWS[name], {key: end + k * side * width}) for k in (-0.01, 0.01)
                )
                assert inside < limit < outside


def test_an_open_side_is_reported():
    profile = sam.fit(OU, TBILL).profile("kappa")
    assert (profile.is_open, profile.interval[0]) == ((True, False), 0)
    assert "(open)" in profile.summary()


def test_the_monte_carlo_error_stays_small_far_from_the_maximum():
    result = sam.fit(LOGISTIC, series("logistic_sparse")[0][:200], dt=1)
    profile = result.profile("delta", values=[0.4, result.params["delta"], 1.5])
    assert np.all(profile.llf_mc_se < 0.05)
    assert profile.llf[0] < profile.llf[1] - 3
    assert abs(profile.llf[1] - result.llf) < 4 * np.hypot(profile.llf_mc_se[1], result.llf_mc_se) + 0.005


def test_a_level_set_is_a_contour_of_the_closed_form():
    result = sam.fit(OU, TBILL, fixed={"mu": 5.0})
    region = result.level_set(["kappa", "sigma"], 0.6, rays=8)
    assert not region.is_open.any()
    for kappa, sigma in region.boundary:
        drop = result.llf - oracles.ou(kms(kappa, 5.0, sigma), TBILL.values[:-1], 0.25).logpdf(TBILL.values[1:]).sum()
        assert drop == pytest.approx(stats.chi2.ppf(0.6, 2) / 2, abs=0.005)
    assert region.contains(*region.estimate)
    assert not region.contains(1.0, 1.0)


def test_comparisons():
    restricted, full = sam.fit(OU, TBILL, fixed={"mu": 9.0}), sam.fit(OU, TBILL)
    test = sam.lr_test(restricted, full)
    assert test.statistic == pytest.approx(2 * closed_form_drop(full, oracles.ou, {"mu": 9.0}), abs=1e-5)
    assert (test.df, test.pvalue) == (1, pytest.approx(stats.chi2.sf(test.statistic, 1)))
    cir = sam.fit(sam.models.CIR(), TBILL)
    best, second = sam.compare([full, cir]).rows
    assert (best.name, best.delta_aic, second.delta_aic) == ("CIR", 0, full.aic - cir.aic)
    assert second.mc_se == 2 * np.hypot(full.llf_mc_se, cir.llf_mc_se)
    with pytest.raises(sam.ModelError, match="smaller model first"):
        sam.lr_test(full, restricted)
    for other in (sam.fit(OU, TBILL.values * 2, dt=0.25), sam.fit(OU, TBILL.values, dt=1)):
        with pytest.raises(sam.DataError, match="different data"):
            sam.compare([full, other])
        with pytest.raises(sam.DataError, match="different data"):
            sam.lr_test(restricted, other)


@pytest.mark.study
def test_the_bootstrap_finds_the_bias_of_mean_reversion():
    result = sam.fit(OU, sam.simulate(OU, kms(0.3, 0.0, 1.0), 0.0, np.arange(81.0)), dt=1)
    found = sam.bootstrap(result, 400)
    paths = sam.simulate(OU, result.params, 0.0, np.arange(81.0), paths=4000, seed=1)
    direct = -np.log([np.polyfit(path[:-1], path[1:], 1)[0] for path in paths]) - result.params["kappa"]
    assert abs(found.bias["kappa"] - direct.mean()) < 4.2 * found.bias_se["kappa"] < found.bias["kappa"]
    assert "bias" in found.summary()


def test_residuals_match_the_closed_form_and_name_an_outlier():
    p, values = kms(0.8, 1.0, 0.5), sam.simulate(OU, kms(0.8, 1.0, 0.5), 0.0, np.arange(100.0))
    values[40] += 30 * oracles.ou(p, 0.0, 1.0).std()
    result, law = sam.fit(OU, values, dt=1, fixed=p), oracles.ou(p, values[:-1], 1.0)
    np.testing.assert_allclose(result.residuals(), (values[1:] - law.mean()) / law.std(), rtol=0, atol=1e-6)
    diagnosis = result.diagnose()
    assert (diagnosis.worst[0].where, "normality" in diagnosis.rejected) == ("row 40", True)


def test_residuals_next_to_a_boundary():
    result = sam.fit(sam.models.CIR(), TBILL)
    expected = stats.norm.ppf(oracles.cir(result.params, TBILL.values[:-1], 0.25).cdf(TBILL.values[1:]))
    np.testing.assert_allclose(result.residuals(), expected, atol=1e-3)


def test_diagnostics_keep_their_level():
    """The residuals of 200 series, through the closed form."""
    from sam_jax.analysis.diagnostics import diagnose

    paths, rejections = sam.simulate(OU, kms(0.5, 0.0, 1.0), 0.0, np.arange(200.0), paths=200), []
    for path, fit in zip(paths, sam.fit_many(OU, paths, dt=1), strict=True):
        law = oracles.ou(fit.params, path[:-1], 1.0)
        diagnosis = diagnose((path[1:] - law.mean()) / law.std(), fit._observed, 0.05)
        assert bool(diagnosis.rejected) == (diagnosis.pvalue < 0.05) == ("is rejected" in diagnosis.summary())
        rejections.append(bool(diagnosis.rejected))
    assert 0 < sum(rejections) <= stats.binom.ppf(0.995, 200, 0.05)


def test_diagnostics_reject_ou_on_the_federal_funds_rate():
    diagnosis = sam.fit(OU, series("fedfunds_OrnsteinUhlenbeck")[0], dt=1 / 12).diagnose()
    assert set(diagnosis.rejected) == set(diagnosis.tests)


def test_forecasts():
    result, levels = sam.fit(OU, TBILL.values[:60], dt=0.25), np.array([0.1, 0.5, 0.9])
    forecast = result.forecast([1.0, 5.0], levels, paths=40_000)
    reached = oracles.ou(result.params, TBILL.values[59], forecast.horizons).cdf(forecast.quantiles)
    assert np.all(np.abs(reached.T - levels) < 4 * np.sqrt(levels * (1 - levels) / 40_000))
    result = sam.fit(OU, TBILL)
    plain, wide = (result.forecast(20.0, levels, parameter_uncertainty=flag).quantiles[:, -1] for flag in (False, True))
    assert np.ptp(wide) > 1.05 * np.ptp(plain)
    with pytest.raises(sam.DataError, match="positive"):
        result.forecast(-1)


@pytest.mark.optimised
def test_a_forecast_says_when_it_leaves_the_exact_algorithm_and_agrees_with_it():
    result = sam.fit(sam.models.Logistic(), sam.datasets.us_population())
    forecast = result.forecast([20.0])
    assert (result.forecast([1.0], paths=200).exact, forecast.exact) == (True, False)
    assert "approximate" in str(forecast)
    ends = sam.simulate(result.model, result.params, 203.2, [0, 20], paths=2000)[:, 1]
    levels, reached = forecast.levels, (ends < forecast.quantiles).mean(axis=1)
    assert np.all(np.abs(reached - levels) < 4 * np.sqrt(levels * (1 - levels) * (1 / 2000 + 1 / 10_000)))


def test_plots_draw_and_keep_a_users_text_as_text():
    name = r"$\frac{<b>$"
    result = sam.fit(OU, sam.Series(TBILL.values, TBILL.times, name=name))
    figures = [result.plot(), result.forecast(5).plot(), result.profile("sigma").plot()]
    for figure in [*figures, result.level_set(["kappa", "sigma"], 0.5, rays=6).plot()]:
        figure.savefig(io.BytesIO(), format="png")
        assert figure.axes[0].lines
    assert figures[0].axes[0].get_ylabel() == name
    assert "<b>$" not in result._repr_html_()
    assert "&lt;b&gt;" in result._repr_html_()
