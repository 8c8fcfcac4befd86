"""Fits of linear systems, and what follows them."""

import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sam_jax as sam
from sam_jax.cli.main import main
from tests.cases import RANDOM_EFFECTS, SYSTEMS, named_case

typed = sam.System.from_equations
CASES = {name: case for name, case in (SYSTEMS | RANDOM_EFFECTS).items() if "equations" in case}
TRACK = "dx = u*dt\ndu = -beta*u*dt + sigma*dB\nplace ~ Normal(x, tau)\nspeed ~ Normal(u, 0.5)"
TRUTH, TIMES = {"beta": 0.7, "sigma": 1.2, "tau": 0.3}, np.cumsum(np.random.default_rng(0).uniform(0.2, 1.0, 150))


@pytest.fixture(scope="module")
def table():
    values = sam.simulate(typed(TRACK), TRUTH, [0.0, 1.0], TIMES)
    values[5::7, 0], values[::3, 1], values[20] = np.nan, np.nan, np.nan
    return pd.DataFrame({"speed": values[:, 1], "time": TIMES, "place": values[:, 0]})


@pytest.fixture(scope="module")
def track(table):
    return sam.fit(typed(TRACK), table)


LINEAR = [name for name, case in CASES.items() if not case.get("nonlinear")]
SLOW = ("theophylline", "seal", "attitudes")


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.study] * (name in SLOW)) for name in LINEAR])
def test_references(name):
    case, result = CASES[name], sam.fit(**named_case(name))
    assert result.converged and result.llf == pytest.approx(case["llf"], abs=0.01)
    for key, error in case["bse"].items():
        assert result.params[key] == pytest.approx(case["params"][key], abs=0.02 * error)
        assert result.bse[key] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("noise", ["", "; y ~ Normal(x, tau)"])
def test_one_state_gives_the_scalar_fit(noise):
    scalar = sam.models.OrnsteinUhlenbeck()
    scalar = sam.Latent(scalar, sam.noise.Normal()) if noise else scalar
    ours, theirs = (
        sam.fit(one, sam.datasets.nile()) for one in (typed("dx = kappa*(mu - x)*dt + sigma*dB" + noise), scalar)
    )
    assert ours.nobs == theirs.nobs and ours.llf == pytest.approx(theirs.llf, abs=1e-5)
    for name, error in theirs.bse.items():
        assert ours.params[name] == pytest.approx(theirs.params[name], abs=0.01 * error)
        assert ours.bse[name] == pytest.approx(error, rel=0.01)


def test_repeated_doses_match_the_closed_form():
    lines = "dg = -ka*g*dt; dc = (ka*g - ke*c)*dt; g += dose; g(0) = 0; c(0) = 0; conc ~ Normal(c, tau)"
    model, t = typed(lines, inputs=["dose"]), np.arange(49.0)
    dose, p = 10.0 * (t % 12 == 0), {"ka": 1.1, "ke": 0.2, "tau": 0.1}
    since = np.maximum(t[:, None] - t, 0)
    exact = 1.1 / 0.9 * (np.exp(-0.2 * since) - np.exp(-1.1 * since)) @ dose
    np.testing.assert_allclose(sam.simulate(model.dynamics, p, None, t, inputs={"dose": dose})[:, 1], exact, atol=1e-10)
    conc = np.where(dose, np.nan, exact + 0.1 * np.random.default_rng(0).normal(size=49))
    held = sam.fit(model, conc, times=t, inputs={"dose": dose}, fixed=p)
    assert held.llf == pytest.approx(np.nansum(stats.norm.logpdf(conc, exact, 0.1)), abs=1e-8)
    ahead = held.forecast([3.0], inputs={"dose": 0.0}).mean[0, 1]
    assert ahead == pytest.approx(1.1 / 0.9 * (np.exp(-0.2 * (51 - t)) - np.exp(-1.1 * (51 - t))) @ dose, abs=1e-9)


def test_columns_are_found_by_name_and_functions_give_the_same_fit(table, track):
    assert all(abs(track.params[name] - value) < 4 * track.bse[name] for name, value in TRUTH.items())
    laws = {"place": ("Normal", lambda x, p: (x[0], p["tau"])), "speed": ("Normal", lambda x, p: (x[1], 0.5))}
    functions = lambda x, p: [x[1], -p["beta"] * x[1]], lambda x, p: [0, p["sigma"]]
    model = sam.System(*functions, [*TRUTH], ["x", "u"], observations=laws)
    result = sam.fit(model, sam.as_series(table, value=["speed", "place"], time="time"))
    assert result.llf == pytest.approx(track.llf, abs=1e-6)
    loaded = sam.load(io.StringIO(result.to_json()), model=model)
    np.testing.assert_allclose(loaded.smooth().mean, result.smooth().mean)


def test_the_summary_gives_time_constants_and_signs(track):
    assert f"inf, {1 / track.params['beta']:.4g}" in track.summary() and "not identified for sigma" in track.summary()
    assert "Parameters    beta, sigma, tau" in str(track.model)
    assert track.model_check == "no sign of misfit in the residuals"


def test_residuals_forecasts_and_plots(table, track):
    scores = track.residuals()
    assert scores.shape == (track.nobs, 2) and stats.kstest(scores[np.isfinite(scores)], "norm").pvalue > 0.001
    assert not track.diagnose(0.001, column="speed").rejected
    forecast, later = track.forecast([1.0, 3.0], [0.5, stats.norm.cdf(1)]), track.smooth(times=TIMES[-1] + [1.0, 3.0])
    np.testing.assert_allclose(forecast.quantiles, [later.mean, later.mean + later.sd], rtol=1e-8)
    wider = track.forecast([3.0], [0.1, 0.9], parameter_uncertainty=True, observed=True)
    assert (np.ptp(wider.quantiles, axis=0) > 2.4 * later.sd[1]).all() and "mean [speed]" in wider.to_frame()
    assert len(track.plot().axes) == 2 and forecast.plot().axes and "sd(u)" in str(track.filter())


def test_profiles_the_bootstrap_and_saving(table, track):
    high = track.profile("beta").interval[1]
    assert 2 * (track.llf - sam.fit(track.model, table, fixed={"beta": high}).llf) == pytest.approx(3.8415, abs=0.05)
    assert sam.bootstrap(track, 40).bse["tau"] == pytest.approx(track.bse["tau"], rel=4 / 80**0.5)
    for again in (sam.load(io.StringIO(track.to_json())), pickle.loads(pickle.dumps(track))):
        assert again.summary() == track.summary() and again.smooth().to_frame().equals(track.smooth().to_frame())


def test_the_pure_function(table, track, x64):
    f = sam.make_log_likelihood(track.model, table, around=track.params)
    assert float(jax.jit(f)(track.params)) == pytest.approx(track.llf, abs=1e-8)
    slope, step = float(jax.grad(f)(TRUTH)["beta"]), 1e-5
    assert slope == pytest.approx(
        (f(TRUTH | {"beta": 0.7 + step}) - f(TRUTH | {"beta": 0.7 - step})).item() / 2 / step, rel=1e-5
    )


def test_groups_give_the_separate_fits(table):
    halves, model = [table[:75], table[75:]], typed(TRACK)
    together, apart = sam.fit(model, halves, by=[*TRUTH]), sam.fit_many(model, halves)
    assert together.llf == pytest.approx(sum(one.llf for one in apart), abs=1e-4)
    np.testing.assert_allclose(together.smooth().mean[75:], apart[1].smooth().mean, atol=0.01)


def test_a_noise_that_the_data_lack_is_an_answer():
    values = np.cumsum(np.convolve(np.random.default_rng(0).normal(size=100), [1, 1], "valid"))
    with pytest.warns(sam.FitWarning, match="maximum is at tau = 0"):
        result = sam.fit(
            typed("dx = s*dB; y ~ Normal(x, tau)", params={"tau": (0, None), "s": (0, None)}), values, dt=1
        )
    steps = np.diff(values)
    assert result.llf == pytest.approx(stats.norm.logpdf(steps, 0, np.mean(steps**2) ** 0.5).sum(), abs=1e-4)


def test_the_command_takes_equations(table, track, tmp_path, capsys):
    table.to_csv(tmp_path / "track.csv", index=False)
    (tmp_path / "track.txt").write_text(TRACK)
    options = ["--equations", str(tmp_path / "track.txt"), "--positive", "beta,sigma,tau", "--json"]
    assert main(["fit", str(tmp_path / "track.csv"), *options]) == 0
    assert sam.load(io.StringIO(capsys.readouterr().out)).llf == pytest.approx(track.llf, abs=1e-5)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("dx = s*dB\nplace ~ Gauss(x, 1)", "Line 2.*Unknown law 'Gauss'"),
        ("dx = -k*x + s*dB", "Line 1.*the term -k.x has neither dt nor dB"),
        ("dx = s*dB; u(0) = 0", "the state u has no equation"),
        ("dx = s*dB; plaice ~ Normal(x, 1)", "column that is missing.*'place'"),
        ("dx = s*dB1; dz = dB2; place ~ Normal(x, 1)", "cannot determine the first value of the state z"),
        ("dx = __import__('os').getpid()*dt", "Line 1"),
    ],
)
def test_bad_input(table, lines, message):
    with pytest.raises((sam.ModelError, sam.DataError), match=message):
        sam.fit(typed(lines), table)


def test_a_table_whose_times_repeat_is_not_taken_for_one_series(table):
    with pytest.raises(sam.DataError, match="may be a panel"):
        sam.fit(typed(TRACK), pd.concat([table, table]).sort_values("time"))


def test_the_same_seed_gives_the_same_path_when_the_last_digits_change():
    model = typed(TRACK)
    paths = [sam.simulate(model, TRUTH | {"beta": 0.7 + nudge}, [0.0, 0.0], TIMES) for nudge in (0, 1e-12)]
    np.testing.assert_allclose(*paths, atol=1e-8)
