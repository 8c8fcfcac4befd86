"""Random effects: against the reference fits, and against the joint normal law of a linear mixed model."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import sam_jax as sam
from sam_jax.cli import main
from tests.cases import RANDOM_EFFECTS, named_case
from tests.oracles import assert_matches

BROWNIAN, TIMES = sam.models.BrownianMotion(), np.arange(13) / 5
SEASONAL = BROWNIAN.substitute(mu="a + b*cos(2*pi*t)")
TRUTH = {"mu": 1.0, "sigma": 0.4, "sd(mu)": 0.5}
GROWTH = {"delta": 0.8, "c": 200.0, "sigma": 0.2}
WALKS = sam.simulate(BROWNIAN, TRUTH, 0.0, TIMES, paths=25)


def normal_llf(panel, design, mean, covariance, sigma):
    """Of increments that are design · effects plus Brownian noise."""
    law = stats.multivariate_normal(design @ mean, design @ covariance @ design.T + sigma**2 * np.diag(np.diff(TIMES)))
    return law.logpdf(np.diff(panel)).sum()


@pytest.fixture(scope="module")
def walks():
    return sam.fit(BROWNIAN, [*WALKS], times=TIMES, random=["mu"])


@pytest.mark.parametrize(
    "name", ["lasers", "chicks", *(pytest.param(name, marks=pytest.mark.study) for name in ("ponds", "pond_counts"))]
)
@pytest.mark.optimised
def test_reference_fits(name):
    assert_matches(sam.fit(**named_case(name)), RANDOM_EFFECTS[name])


def test_correlated_effects_have_the_closed_form_maximum():
    truth = {"a": 1.0, "b": 2.0, "sigma": 0.3, "sd(a)": 0.5, "sd(b)": 1.0, "corr(a,b)": 0.6}
    panel, design = (
        sam.simulate(SEASONAL, truth, 0.0, TIMES, paths=40),
        np.diff([TIMES, np.sin(2 * np.pi * TIMES) / 2 / np.pi]).T,
    )

    def llf(x):
        covariance = np.outer(x[3:5], x[3:5]) * [[1, x[5]], [x[5], 1]]
        return normal_llf(panel, design, x[:2], covariance, x[2])

    best = optimize.minimize(
        lambda x: -llf(x), [*truth.values()], method="Nelder-Mead", options={"xatol": 1e-6, "maxiter": 9999}
    )
    result = sam.fit(SEASONAL, [*panel], times=TIMES, random=[("a", "b")])
    assert [*result.params] == [*truth] and result.llf == pytest.approx(-best.fun, abs=1e-5)
    assert (np.abs([*result.params.values()] - best.x) < 0.01 * np.array([*result.bse.values()])).all()
    assert (np.abs(best.x - [*truth.values()]) < 4 * np.array([*result.bse.values()])).all()


@settings(max_examples=6)
@given(st.floats(-1, 2), st.floats(0.01, 0.8), st.floats(0.2, 0.6))
def test_a_random_noise_level_against_a_plain_integral(mu, spread, sigma):
    panel, grid = WALKS[:4], np.linspace(-9, 9, 4001)
    sds = sigma * np.exp(spread * grid)[:, None, None] * 0.2**0.5
    logs = stats.norm.logpdf(np.diff(panel), 0.2 * mu, sds).sum(axis=2).T + stats.norm.logpdf(grid)
    model = sam.fit(BROWNIAN, [*panel], times=TIMES, random=["sigma"], fixed={"mu": mu, "sd(sigma)": spread})
    result = model.profile("sigma", values=[sigma])
    assert result.llf[0] == pytest.approx(np.log(integrate.trapezoid(np.exp(logs), grid)).sum(), abs=3e-3)


def test_more_than_three_effects_are_drawn():
    model = BROWNIAN.substitute(mu="a + b*u + c*w", inputs=["u", "w"])
    inputs = {"u": np.cos(5 * TIMES), "w": np.sin(5 * TIMES)}
    truth = dict.fromkeys("abc", 1.0) | {"sigma": 0.3} | {f"sd({name})": 0.5 for name in ("a", "b", "c", "sigma")}
    panel = sam.simulate(model, truth, 0.0, TIMES, paths=20, inputs=inputs)
    result = sam.fit(model, [*panel], times=TIMES, inputs=inputs, random=["a", "b", "c", "sigma"])
    p, design, grid = result.params, 0.2 * np.array([TIMES**0, *inputs.values()]).T[:-1], np.linspace(-6, 6, 61)
    linear = (design, [p[name] for name in "abc"], np.diag([p[f"sd({name})"] ** 2 for name in "abc"]))
    each = [[normal_llf(one, *linear, p["sigma"] * np.exp(p["sd(sigma)"] * u)) for u in grid] for one in panel]
    exact = np.log(integrate.trapezoid(np.exp(each) * stats.norm.pdf(grid), grid)).sum()
    assert (
        "drawn_effects" in result.method
        and 0 < result.llf_mc_se < 0.1
        and abs(result.llf - exact) < 4 * result.llf_mc_se
    )
    assert all(0 < result.mc_se[name] < 0.02 * result.bse[name] for name in p)


def test_each_series_effect_and_its_future_are_the_normal_ones(walks):
    (mu, sigma, sd), table = walks.params.values(), walks.random_effects()
    variance = 1 / (1 / sd**2 + TIMES[-1] / sigma**2)
    mean = variance * (mu / sd**2 + WALKS[:, -1] / sigma**2)
    np.testing.assert_allclose(table, np.c_[mean, variance**0.5 + 0 * mean], atol=1e-8)
    assert walks.params_of(3) == pytest.approx({"mu": mean[3], "sigma": sigma})
    steps = np.linalg.cholesky(0.04 * sd**2 + 0.2 * sigma**2 * np.eye(12))
    np.testing.assert_allclose(
        walks.residuals(), np.linalg.solve(steps, np.diff(WALKS).T - 0.2 * mu).T.ravel(), atol=0.02
    )
    for options, start, centre, spread in (
        ({"series": 3}, WALKS[3, -1], mean[3], variance),
        ({"v0": 2.0}, 2, mu, sd**2),
    ):
        law = stats.norm(start + 5 * centre, np.sqrt(25 * spread + 5 * sigma**2))
        levels = law.cdf(walks.forecast([5.0], [0.1, 0.9], **options).quantiles[:, 0])
        np.testing.assert_allclose(levels, [0.1, 0.9], atol=4 * 0.3 / 100)
    assert len(walks.plot_random_effects().axes) == 1 and walks.plot().axes and walks.plot_coefficients().axes


def test_a_new_devices_lifetime_has_its_closed_form(walks):
    (mu, sigma, sd), level, t = walks.params.values(), 3.0, np.array([2.0, 4.0])
    width, pull = np.sqrt(sd**2 * t**2 + sigma**2 * t), mu + sd**2 * level / sigma**2
    mirrored = stats.norm.logcdf(-(level + (2 * pull - mu) * t) / width) + 2 * level * pull / sigma**2
    exact = stats.norm.cdf((mu * t - level) / width) + np.exp(mirrored)  # Peng and Tseng (2009)
    np.testing.assert_allclose(walks.hitting_probability(level, t, v0=0.0), exact, atol=1e-4)
    np.testing.assert_allclose(sam.hitting_probability(BROWNIAN, walks.params, 0.0, level, t), exact, atol=1e-4)


def test_the_pure_function_saving_and_the_bootstrap(walks, x64):
    f, p = sam.make_log_likelihood(BROWNIAN, [*WALKS], times=TIMES, around=walks.params), TRUTH | {"sd(mu)": 0.2}
    assert f(p) == pytest.approx(normal_llf(WALKS, np.full((12, 1), 0.2), [1.0], np.array([[0.04]]), 0.4), abs=1e-8)
    hessian = jax.hessian(lambda x: f(dict(zip(TRUTH, x, strict=True))))(np.array([*walks.params.values()]))
    there = sam.fit(BROWNIAN, [*WALKS], times=TIMES, random=["mu"], start=walks.params)  # It reads the same point.
    np.testing.assert_allclose(np.linalg.inv(-np.array(hessian)), there.cov_params(), rtol=0.01, atol=1e-6)
    loaded = sam.load(io.StringIO(walks.to_json()))
    assert loaded.summary() == walks.summary() and loaded.random_effects().equals(walks.random_effects())
    assert sam.bootstrap(walks, 40).bse["mu"] == pytest.approx(walks.bse["mu"], rel=4 / 80**0.5)


def test_a_maximum_at_no_spread_is_an_answer():
    steps = np.diff(WALKS) - np.diff(WALKS).mean(axis=1, keepdims=True) * 0.9
    panel = [*np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)]
    with pytest.warns(sam.FitWarning, match=r"maximum is at sd\(mu\) = 0: the data show no more difference"):
        result = sam.fit(BROWNIAN, panel, times=TIMES, random="mu")
    pooled, (low, high) = sam.fit(BROWNIAN, panel, times=TIMES), result.profile("sd(mu)").interval
    assert (
        result.converged and result.params["sd(mu)"] == low == 0 and result.llf == pytest.approx(pooled.llf, abs=1e-6)
    )
    held = sam.fit(BROWNIAN, panel, times=TIMES, random="mu", fixed={"sd(mu)": high})
    assert 2 * (result.llf - held.llf) == pytest.approx(3.8415, abs=0.05) and sam.lr_test(pooled, result).pvalue == 1


def test_lr_test_halves_its_p_value_on_that_boundary(walks):
    test = sam.lr_test(sam.fit(BROWNIAN, [*WALKS], times=TIMES), walks)
    assert test.df == 1 and test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-9, abs=0)


def test_groups_act_on_the_median_and_the_command_takes_random(tmp_path, capsys):
    index = np.repeat(np.arange(25), 13)
    table = pd.DataFrame(
        {"unit": index, "lot": np.where(index < 12, "a", "b"), "time": np.tile(TIMES, 25), "v": WALKS.ravel()}
    )
    table.to_csv(tmp_path / "walks.csv", index=False)
    options = ["--model", "bm", "--value", "v", "--group", "unit", "--random", "mu", "--by", "mu=lot", "--json"]
    assert main(["fit", str(tmp_path / "walks.csv"), *options]) == 0
    result = sam.load(io.StringIO(capsys.readouterr().out))
    means = WALKS[:12, -1].mean() / TIMES[-1], WALKS[12:, -1].mean() / TIMES[-1]
    assert (result.params["mu[a]"], result.params["mu[b]"]) == pytest.approx(means, abs=1e-3)


@pytest.mark.study
def test_a_random_first_state_and_noise():
    model = sam.Latent(BROWNIAN, sam.noise.Normal(), "estimate")
    p = {"mu": 1.0, "sigma": 0.4, "tau": 0.3, "v0": 2.0, "sd(v0)": 1.5}
    panel = sam.simulate(model, p, 2.0, TIMES, paths=20)
    result = sam.fit(model, [*panel], times=TIMES, random=["v0"])
    mu, sigma, tau, v0, sd = result.params.values()
    law = stats.multivariate_normal(
        v0 + mu * TIMES, sd**2 + sigma**2 * np.minimum.outer(TIMES, TIMES) + tau**2 * np.eye(13)
    )
    assert result.converged and result.llf == pytest.approx(law.logpdf(panel).sum(), abs=1e-4)
    assert abs(sd - 1.5) < 4 * result.bse["sd(v0)"] and result.smooth().mean.shape == (260,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": WALKS[0]}, "needs a panel"),
        ({"values": [*WALKS[:2]]}, "2 series are too few"),
        ({"random": ["nu"]}, "In random: Unknown parameter 'nu'"),
        ({"random": ["mu", ("mu", "sigma")]}, "twice"),
        ({"random": 3}, "must list parameters"),
        ({"by": ["mu"]}, "nothing to be random"),
        ({"method": "sam"}, "random= takes no"),
        ({"hessian": "autodiff"}, "random= takes no"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((sam.ModelError, sam.DataError), match=message):
        sam.fit(**{"model": BROWNIAN, "values": [*WALKS], "times": TIMES, "random": ["mu"]} | options)


@pytest.mark.study
def test_the_error_of_the_nodes_covers_a_heavy_tail_in_a_large_panel():
    """Short series on the rise do not rule out a vast capacity. Only the outer nodes see that tail."""
    model, p, times = sam.models.Logistic(), {"delta": 0.6, "c": 100.0, "sigma": 0.2}, np.arange(6.0)
    few = sam.simulate(model, p | {"sd(c)": 0.3}, 30.0, times, paths=8)
    few[0] = 30, 55, 90, 140, 200, 270
    result = sam.fit(model, [*few] * 40, times=times, random=["c"], fixed={"delta": 0.6, "sigma": 0.2, "sd(c)": 0.3})
    u = np.linspace(-4, 8, 49)
    each = [
        sam.log_density(model, p | {"c": c}, few[:, :-1], few[:, 1:], 1.0, method="spectral").value
        for c in result.params["c"] * np.exp(0.3 * u)
    ]
    truth = special.logsumexp(np.sum(each, axis=2).T + stats.norm.logpdf(u) + np.log(u[1] - u[0]), axis=1).sum()
    assert abs(result.llf - 40 * truth) < result.numerical_error < 0.01


def test_distant_starts_reach_one_maximum(walks):
    for start in ([0.5, 0.5, 0.7], [1.5, 0.3, 0.4], [1.0, 0.4, 0.9]):
        result = sam.fit(
            BROWNIAN, [*WALKS], times=TIMES, random=["mu"], start=dict(zip(walks.params, start, strict=True))
        )
        assert abs(result.llf - walks.llf) <= result.numerical_error + walks.numerical_error


def test_a_slow_reversion_does_not_hide_the_effects():
    """The pooled fit of this panel runs off to δ = 0, and a climb from there ends 5.5 below the maximum."""
    model = sam.Latent(sam.models.Gompertz(), sam.noise.LogNormal())
    truth = GROWTH | {"sd(c)": 0.4}
    panel = sam.simulate(model, truth | {"tau": 0.15}, 150.0, np.arange(8.0), paths=12, seed=4)
    found, best = (
        sam.fit(model, [*panel], dt=1, random=["c"], fixed={"tau": 0.15}, start=one) for one in (None, truth)
    )
    assert found.llf == pytest.approx(best.llf, abs=0.01)


@pytest.mark.study
def test_a_slow_reversion_does_not_hide_the_effects_of_a_system_with_groups():
    truth, times = {"kappa": 0.8, "mu": 3.0, "sigma": 0.4, "sd(mu)": 0.7}, np.arange(7.0)
    panel = sam.simulate(sam.models.OrnsteinUhlenbeck(), truth, 3.0, times, paths=30)
    panel = [*panel + np.random.default_rng(0).normal(0, 0.15, panel.shape)]
    system = sam.System.from_equations("dx = kappa*(mu - x)*dt + sigma*dB; y ~ Normal(x, tau)")
    options = {"times": times, "random": ["mu"], "by": {"kappa": "arm"}, "inputs": {"arm": [*"a" * 15, *"b" * 15]}}
    found, best = (sam.fit(system, panel, start=one, **options) for one in (None, truth | {"tau": 0.15}))
    assert found.llf == pytest.approx(best.llf, abs=0.01) and found.params["sigma"] > 0


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
def test_a_spread_that_ends_at_zero_does_not_take_sigma_with_it():
    """The first, rough maximum has a large error here, and the best fit with σ = 0 is 37 lower."""
    model, times = sam.Latent(BROWNIAN, sam.noise.Normal()), [0.394, 1.468, 1.866, 3.289, 4.191]
    truth = {"mu": 1.459, "sigma": 1.049, "tau": 0.443, "sd(sigma)": 0.087, "sd(tau)": 0.336}
    panel = [*sam.simulate(model, truth, 0.0, times, paths=43, seed=14001)]
    result = sam.fit(model, panel, times=times, random=["sigma", "tau"])
    assert result.params["sd(sigma)"] == 0 and result.llf > sam.fit(model, panel, times=times).llf
