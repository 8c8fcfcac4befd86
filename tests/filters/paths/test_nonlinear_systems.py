"""Nonlinear systems: against the references, Kalman's filter, the scalar filters and closed forms."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import sam_jax as sam
from sam_jax.analysis.predictive import nonlinear
from sam_jax.cli import main
from tests.cases import LATENT, SYSTEMS, latent_case, named_case

pytestmark = pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")

GROWTH = "dN = delta*N*(1 - N/c)*dt + sigma*N*dB"
MIRRORED = "dx = -k*x*dt + dB; x(0) ~ Normal(0.1, 1); y ~ Normal(x^2, 0.3)"
TRUTH, TIMES = {"delta": 0.2, "c": 200.0, "sigma": 0.2, "tau": 0.15}, np.arange(90.0)


def positive(lines, names, **options):
    return sam.System.from_equations(lines, params=dict.fromkeys(names.split(), (0, None)), **options)


def errors_of(result):
    return result.numerical_error + 3 * result.llf_mc_se


def assert_near(result, truth, also=0.0):
    """The tolerances are those that the estimator promises."""
    assert result.converged and abs(result.llf - truth["llf"]) < errors_of(result) + also
    for name, error in truth["bse"].items():
        assert abs(result.params[name] - truth["params"][name]) < 0.05 * error
        assert result.bse[name] == pytest.approx(error, rel=0.05)


@pytest.fixture(scope="module")
def system():
    return positive(f"{GROWTH}; y ~ LogNormal(N, tau)", "delta c sigma tau N")


@pytest.fixture(scope="module")
def table(system):
    return pd.DataFrame({"time": TIMES, "y": sam.simulate(system, TRUTH, [20.0], TIMES)[:, 0]})


@pytest.fixture(scope="module")
def both(system, table):
    scalar = sam.Latent(sam.models.Logistic(), sam.noise.LogNormal())
    return sam.fit(system, table, method="guided"), sam.fit(scalar, table["y"], dt=1)


@pytest.mark.study
@pytest.mark.parametrize("name", ["lynx_hare", "neuron", "heston"])
def test_references(name):
    assert_near(sam.fit(**named_case(name)), SYSTEMS[name], SYSTEMS[name].get("llf_error", 0.0))


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "lines", "names"),
    [
        ("logistic_counts", f"{GROWTH}; y ~ NegativeBinomial(N, k)", "delta c sigma k N"),
        ("logistic_growth_noisy", f"{GROWTH}; y ~ LogNormal(N, tau)", "delta c sigma tau N"),
        ("redstart", "dN = delta*N*log(c/N)*dt + sigma*N*dB; y ~ LogNormal(N, tau)", "delta c sigma tau N"),
        ("pound_dollar", "dv = kappa*(mu - v)*dt + sigma*dB; y ~ Normal(0, exp(v/2))", "kappa sigma"),
    ],
)
def test_one_state_meets_the_scalar_references(name, lines, names):
    data, initial = latent_case(name)[1], LATENT[name]["initial"].replace("estimate", "diffuse")
    result = sam.fit(positive(lines, names, initial=initial), data.values, times=data.times)
    assert_near(result, LATENT[name], 0.05)


@pytest.mark.study
def test_a_maximum_next_to_a_plateau_is_placed():
    """Past δ = 6 the tits' ℓ is level, 0.02 below its top. The reference has Jeffreys' first law, which adds 0.001."""
    data, truth = latent_case("great_tit")[1], LATENT["great_tit"]
    result = sam.fit(positive(f"{GROWTH}; y ~ Poisson(N)", "delta c sigma N"), data.values, times=data.times)
    assert result.converged and abs(result.llf - truth["llf"]) < errors_of(result) + 0.002 < 0.05
    assert all(abs(result.params[name] - truth["params"][name]) < 0.05 * error for name, error in truth["bse"].items())


def test_one_state_gives_the_scalar_fit(both):
    ours, scalar = both
    assert ours.method == "paths" and "grid in time" in str(ours.summary())
    assert_near(ours, {"llf": scalar.llf, "params": scalar.params, "bse": scalar.bse})
    assert all(0 < ours.mc_se[name] < 0.02 * error for name, error in ours.bse.items())
    # Each row's score is that of its predictive density, which robust errors need.
    assert np.allclose(np.diag(ours.cov_params("robust")), np.diag(scalar.cov_params("robust")), rtol=0.1)


@pytest.mark.parametrize("by_paths", [pytest.param(False, marks=pytest.mark.study), True])
def test_states_residuals_and_forecasts_are_the_scalar_filters(both, by_paths, monkeypatch):
    if by_paths:
        monkeypatch.setattr(nonlinear, "chain_laws", lambda *_: None)
    ours, scalar = both
    for what in (lambda r: r.smooth(), lambda r: r.filter(), lambda r: r.smooth(times=[3.5, 20.25, 91.0])):
        found, exact = (
            what(ours),
            what(scalar),
        )  # A mean of 4096 draws has an error of 0.016 deviations, or a few times that.
        assert np.abs((found.mean[:, 0] - exact.mean) / exact.sd).max() < 0.1
        assert np.allclose(found.sd[:, 0], exact.sd, rtol=0.1)
    assert np.sqrt(np.mean((ours.residuals()[:, 0] - scalar.residuals()) ** 2)) < 0.05
    for observed in (False, True):
        found, exact = (r.forecast([1.0, 5.0], observed=observed, parameter_uncertainty=False) for r in both)
        assert np.allclose(found.quantiles[..., 0], exact.quantiles, rtol=0.05)
    assert len(ours.plot().axes) == 1


@pytest.mark.study
def test_profiles_saving_and_the_command(both, table, system, tmp_path, capsys):
    ours, scalar = both
    ours.save(tmp_path / "fit.json")
    opened = sam.load(tmp_path / "fit.json")
    assert opened.model == system and np.array_equal(opened.smooth().mean, ours.smooth().mean)
    found, exact = (result.profile("c").interval for result in both)
    assert np.allclose(found, exact, atol=0.1 * scalar.bse["c"])
    table.to_csv(tmp_path / "n.csv", index=False)
    (tmp_path / "n.txt").write_text(f"{GROWTH}\ny ~ LogNormal(N, tau)")
    main(["fit", str(tmp_path / "n.csv"), "--equations", str(tmp_path / "n.txt"), "--positive", "delta,c,sigma,tau,N"])
    assert f"{ours.params['delta']:.3f}"[:-1] in capsys.readouterr().out


@pytest.mark.study
def test_groups_give_the_separate_likelihoods(system, table):
    panel, fixed = [table["y"][:20], 2 * table["y"][20:]], {"delta": 0.2, "sigma": 0.2, "tau": 0.15}
    joint = sam.fit(system, [*map(np.asarray, panel)], dt=1, by=["c"], fixed=fixed)
    scalar = sam.Latent(sam.models.Logistic(), sam.noise.LogNormal())
    apart = [sam.fit(scalar, one, dt=1, fixed=fixed) for one in panel]
    assert abs(joint.llf - sum(one.llf for one in apart)) < sum(map(errors_of, (joint, *apart)))


@pytest.mark.study
def test_the_bootstrap(both):
    assert 0.5 < sam.bootstrap(both[0], 20).bse["c"] / both[0].bse["c"] < 2


@pytest.mark.study
def test_the_pure_function(system, table, both, x64):
    result = both[0]
    pure = sam.make_log_likelihood(system, table, around=result.params)
    assert abs(pure(result.params) - result.llf) < 2 * errors_of(result)
    theta, errors = (np.array([*part.values()]) for part in (result.params, result.bse))

    def flat(theta):
        return pure(dict(zip(result.params, theta, strict=True)))

    assert np.abs(jax.jit(jax.grad(flat))(theta) * errors).max() < 0.1
    assert np.allclose(np.diag(np.linalg.inv(-jax.hessian(flat)(theta))) ** 0.5, errors, rtol=0.05)
    assert np.allclose(jax.vmap(flat)(np.stack([theta, theta + errors])), [flat(theta), flat(theta + errors)])


LINEAR = sam.System.from_equations(
    "dx = (u + heat*t/9)*dt; du = -(k*x + u)*dt + s*dB; a ~ Exact(x); b ~ LogNormal(exp(u), tau); x += heat",
    inputs=["heat"],
)


@settings(max_examples=5)
@given(st.floats(0.2, 4), st.floats(0.3, 1), st.integers(0, 99))
def test_on_a_linear_system_the_weights_are_constant_and_the_likelihood_is_kalmans(k, tau, seed):
    rng, p = np.random.default_rng(seed), {"k": k, "s": 0.7, "tau": tau}
    times, inputs = np.cumsum(rng.uniform(0.3, 1.5, 12)), {"heat": rng.normal(size=12)}
    values = sam.simulate(LINEAR, p, [1.0, 0.0], times, inputs=inputs, seed=seed)
    values[rng.random(values.shape) < 0.25] = np.nan
    exact, drawn = (sam.fit(LINEAR, values, times=times, inputs=inputs, fixed=p, method=m) for m in ("auto", "guided"))
    assert (exact.method, drawn.method) == ("kalman", "paths") and drawn.llf_mc_se < 1e-6
    assert abs(drawn.llf - exact.llf) <= drawn.numerical_error + exact.numerical_error < 0.03


@pytest.mark.study
def test_a_square_root_that_is_seen_exactly_has_the_closed_form_and_stays_positive():
    model, p = (
        positive("dv = kappa*(mu - v)*dt + sigma*sqrt(v)*dB", "kappa mu sigma v"),
        {"kappa": 2, "mu": 1, "sigma": 1},
    )
    paths = sam.simulate(model, p, [0.3], np.arange(20) / 4, paths=2000)[..., 0]
    scale = -np.expm1(-0.5) / 8
    assert (
        paths.min() > 0
        and stats.kstest(paths[:, 1] / scale, stats.ncx2(8, 0.3 * np.exp(-0.5) / scale).cdf).pvalue > 0.001
    )
    drawn, exact = (sam.fit(one, paths[0], dt=0.25, fixed=p) for one in (model, sam.models.CIR()))
    assert abs(drawn.llf - exact.llf) < errors_of(drawn) < 0.3


def test_a_system_without_noise_follows_its_equations():
    cycle = positive("dH = (a - L)*H*dt; dL = (H - 1)*L*dt", "a H L")
    times = np.arange(0.0, 12, 1.5)
    exact = integrate.odeint(lambda x, _: [(2 - x[1]) * x[0], (x[0] - 1) * x[1]], [3, 1], times, rtol=1e-10)
    assert np.allclose(sam.simulate(cycle, {"a": 2}, [3, 1], times), exact, rtol=1e-3)
    with pytest.raises(sam.DataError, match="state L inside its interval"):
        sam.simulate(cycle, {"a": 2}, [3, -1], times)
    with pytest.raises(sam.ModelError, match="no exact sampler"):
        sam.simulate(cycle, {"a": 2}, [3, 1], times, exact=True)


def test_a_path_with_mirror_images_gets_no_likelihood():
    model = sam.System.from_equations(MIRRORED)
    values = sam.simulate(model, {"k": 0.5}, None, np.arange(60.0))
    with pytest.warns(sam.FitWarning):
        result = sam.fit(model, values, dt=1, fixed={"k": 0.5}, method="guided")
    assert np.isnan(result.llf) and re.search(r"(other modes|degenerate).* at row \d+", " ".join(result.warnings))


@pytest.mark.parametrize(
    ("cubic", "level", "tau", "seed"),
    [
        *((False, level, tau, 2) for level, tau in [(0, 0.1), (0, 0.003), (4, 0.05)]),
        *(pytest.param(True, 0, 0.1, seed, marks=pytest.mark.study) for seed in range(3)),
    ],
)
@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
def test_a_precise_column_with_two_roots_gives_the_likelihood_of_a_grid_or_none(cubic, level, tau, seed):
    mean = "x^3 - 2*x" if cubic else "x^2"
    lines = f"dx = 0.3*(m - x)*dt + 0.7*dB; x(0) ~ Normal(m + 0.1, 0.5); y ~ Normal({mean}, tau)"
    model, p = sam.System.from_equations(lines), {"m": level, "tau": tau}
    values = sam.simulate(model, p, None, np.arange(25.0), seed=seed)[:, 0]
    x, step = np.linspace(level - 6, level + 6, 1201, retstep=True)
    moves = step * stats.norm.pdf(x, level + (x[:, None] - level) * np.exp(-0.3), 0.7 * (-np.expm1(-0.6) / 0.6) ** 0.5)
    law, exact = step * stats.norm.pdf(x, level + 0.1, 0.5), 0.0
    cells = x + step * np.linspace(-0.49, 0.49, 50)[:, None]
    for value in values:
        law = law * stats.norm.pdf(value, cells**3 - 2 * cells if cubic else cells**2, tau).mean(axis=0)
        exact, law = exact + np.log(law.sum()), law / law.sum() @ moves
    result = sam.fit(model, values, dt=1, fixed=p, draws=512)
    if level or np.isfinite(result.llf):  # Far from the turn, the other root has no mass.
        assert abs(result.llf - exact) < errors_of(result) + 0.01
    else:
        assert re.search(r"(other modes|degenerate).* at row \d+", " ".join(result.warnings))


def test_bad_input(table):
    with pytest.raises(sam.ModelError, match="stationary law of this system is not known"):
        sam.fit(positive(f"{GROWTH}; y ~ LogNormal(N, tau)", "N", initial="stationary"), table)
    with pytest.raises(sam.DataError, match=r"Poisson gives whole numbers.*row 0"):
        sam.fit(positive(f"{GROWTH}; y ~ Poisson(N)", "N"), table)


@pytest.mark.study
def test_a_hidden_volatility_gives_the_likelihood_of_a_plain_filter():
    """Given the path of h, a step of x is normal with the integrated variance. So the filter draws h alone."""
    model = sam.System.from_equations("dx = exp(h/2)*dB1; dh = -h/5*dt + s*dB2; price ~ Exact(x); h(0) ~ Normal(0, 1)")
    prices, rng = sam.simulate(model, {"s": 0.5}, [0.0, 0.0], np.arange(40.0))[:, 0], np.random.default_rng(0)
    h, plain, decay = rng.normal(size=50_000), 0.0, np.exp(-1 / 100)
    for step in np.diff(prices):
        variance = 0.0
        for _ in range(20):
            before, h = h, decay * h + 0.5 * np.sqrt(2.5 * (1 - decay**2)) * rng.normal(size=len(h))
            variance += (np.exp(before) + np.exp(h)) / 40
        weights = stats.norm.pdf(step, 0, np.sqrt(variance))
        plain, h = plain + np.log(weights.mean()), rng.choice(h, len(h), p=weights / weights.sum())
    result = sam.fit(model, prices, dt=1, fixed={"s": 0.5}, draws=2048)
    assert abs(result.llf - plain) < errors_of(result) + 0.05 < 0.4  # The filter's own error is under 0.02.


LORENZ = """
dx = a*(y - x)*dt + dB1; dy = (x*(r - z) - y)*dt + dB2; dz = (x*y - b*z)*dt + dB3
x(0) ~ Normal(1, 1); y(0) ~ Normal(1, 1); z(0) ~ Normal(20, 1); seen ~ Normal(x, 1)
"""
CHAOS = {"a": 10.0, "r": 28.0, "b": 8 / 3}


def lorenz_filter(values, step, count=40_000, pieces=25):
    """A bootstrap filter on Heun's steps, and the standard error of its value."""

    def drift(x, y, z):
        return np.array([CHAOS["a"] * (y - x), x * (CHAOS["r"] - z) - y, x * y - CHAOS["b"] * z])

    rng, h, total, variance = np.random.default_rng(0), step / pieces, 0.0, 0.0
    x = rng.normal([1, 1, 20], 1, (count, 3)).T
    for k, value in enumerate(values):
        for _ in range(pieces * bool(k)):
            slope, shock = drift(*x), rng.normal(0, h**0.5, x.shape)
            x = x + h * (slope + drift(*(x + h * slope + shock))) / 2 + shock
        weights = stats.norm.pdf(value, x[0])
        total, variance = total + np.log(weights.mean()), variance + np.sum((weights / weights.sum()) ** 2)
        x = x[:, rng.choice(count, count, p=weights / weights.sum())]
    return total, (2 * variance) ** 0.5


@pytest.mark.study
def test_the_path_is_found_where_an_extended_filter_loses_its_track():
    model = positive(LORENZ, "a r b")
    values = sam.simulate(model, CHAOS, None, np.arange(40) / 4)[:, 0]
    result, (plain, error) = sam.fit(model, values, dt=0.25, fixed=CHAOS), lorenz_filter(values, 0.25, pieces=50)
    assert abs(result.llf - plain) < errors_of(result) + 3 * error < 1


@pytest.mark.study
def test_a_predator_that_the_first_rows_leave_open_is_named_and_the_fit_holds(x64):
    """Apart from the few rows that are given, ℓ is that of the same system with a wide first law."""
    lines = "dH = (a - L)*H*dt + 0.15*H*dB1; dL = (H/200 - 0.5)*L*dt + 0.15*L*dB2; y ~ Poisson(H)"
    diffuse, wide = (
        positive(lines + more, "a H L") for more in ("", "; H(0) ~ LogNormal(99, 3); L(0) ~ LogNormal(1, 3)")
    )
    values = sam.simulate(diffuse, {"a": 0.8}, [150.0, 0.3], np.arange(40.0))
    with pytest.warns(sam.FitWarning, match=r"hardly determine the hidden states.*L\(0\) ~ LogNormal"):
        loose = sam.fit(diffuse, values, dt=1)
    proper = sam.fit(wide, values, dt=1)
    assert loose.converged and abs(loose.params["a"] - proper.params["a"]) < 0.5 * proper.bse["a"]
    assert loose.bse["a"] == pytest.approx(proper.bse["a"], rel=0.1)
    with pytest.raises(sam.ModelError, match="hardly determine"):
        sam.make_log_likelihood(diffuse, values, dt=1, around=loose.params)


@pytest.mark.study
def test_a_system_that_is_chaotic_between_rows_gets_no_likelihood_and_no_more_draws():
    model = positive(LORENZ, "a r b")
    with pytest.warns(sam.FitWarning):
        result = sam.fit(model, sam.simulate(model, CHAOS, None, 2.0 * np.arange(10)), dt=2, start=CHAOS)
    assert np.isnan(result.llf) and not result.converged and result.draws <= 512 and result.steps <= 5
    assert re.search(r"degenerate, most of all at row \d+.*chaotic.*closer rows", " ".join(result.warnings))


def assert_two_wells_give_the_scalar_likelihood_or_none(p, rows, seed):
    model = sam.System.from_equations("dv = (v - v^3)*dt + s*dB; y ~ Normal(v, tau)")
    values = sam.simulate(model, p, [1.0], np.arange(float(rows)), seed=seed)[:, 0]
    scalar = sam.Latent(sam.Diffusion.from_formula("v - v^3", "s"), sam.noise.Normal())
    drawn, exact = sam.fit(model, values, dt=1, fixed=p, method="guided"), sam.fit(scalar, values, dt=1, fixed=p)
    assert "row" in drawn.warnings[-1] if np.isnan(drawn.llf) else abs(drawn.llf - exact.llf) < errors_of(drawn)


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.study
@pytest.mark.parametrize("seed", range(6))
def test_between_two_wells_the_likelihood_is_the_scalar_filters_or_none(seed):
    """With seed 3, many draws hide a heavy tail, and leave ℓ too low by six of its Monte Carlo errors."""
    rng = np.random.default_rng(seed)
    p = {"s": rng.uniform(0.4, 1.0), "tau": rng.uniform(0.1, 1.0)}
    assert_two_wells_give_the_scalar_likelihood_or_none(p, 100, seed)


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.study
def test_a_diffuse_start_does_not_hide_a_second_well():
    """The first values may belong to either well, and the path that is followed has half of the mass."""
    assert_two_wells_give_the_scalar_likelihood_or_none({"s": 0.37, "tau": 0.9}, 24, seed=251)


@pytest.mark.study
def test_a_random_effect_is_integrated_as_on_a_plain_grid(system, both):
    panel = [*sam.simulate(system, TRUTH | {"sd(c)": 0.4}, [150.0], TIMES[:8], paths=3)[..., 0]]
    others = {name: TRUTH[name] for name in ("delta", "sigma", "tau")}
    result = sam.fit(system, panel, dt=1, random=["c"], fixed=others | {"sd(c)": 0.4})
    points, weights = np.polynomial.hermite_e.hermegauss(15)
    capacities = result.params["c"] * np.exp(0.4 * points)
    each = [[sam.fit(both[1].model, one, dt=1, fixed=others | {"c": c}).llf for c in capacities] for one in panel]
    joint = np.exp(each) * weights / weights.sum()
    assert result.converged and abs(result.llf - np.log(joint.sum(axis=1)).sum()) < errors_of(result) < 0.1
    assert np.allclose(result.random_effects()["c"], joint @ capacities / joint.sum(axis=1), rtol=0.02)


@pytest.mark.study
def test_fits_in_one_batch_are_those_made_alone(system, table, both):
    """They finish at different steps, so each is also evaluated without the other."""
    values, scalar = table["y"].to_numpy(), both[1].model
    for many, one in zip(sam.fit_many(system, [values[30:], values], dt=1), (values[30:], values), strict=True):
        alone = sam.fit(scalar, one, dt=1)
        assert_near(many, {"llf": alone.llf, "params": alone.params, "bse": alone.bse}, alone.numerical_error)
