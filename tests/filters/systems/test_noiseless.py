"""Systems with no noise in their dynamics, against closed forms and SciPy's solver."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import sam_jax as sam
from benchmarks.population_sweep import without_noise
from tests.cases import FIELD, arguments
from tests.differential import FAMILIES, log_likelihood, panel

TIMES = np.array([0, 0.3, 1, 2, 4, 8, 12, 13, 16, 36.0])
DOSES = np.where(np.isin(TIMES, (0, 12)), 100.0, 0.0)
TEXT = """
    dG = -ka*G*(t > lag)*dt
    dA = (ka*G*(t > lag) - most*A/(30 + A))*dt
    G += dose; G(0) = 0; A(0) = 5
    y ~ LogNormal(A/4, tau)
    n ~ Poisson(A)
"""
PARAMS = {"ka": 1.5, "lag": 0.6, "most": 6.0, "tau": 0.2}
MODEL = sam.System.from_equations(TEXT, inputs=["dose"], params=dict.fromkeys(PARAMS, (0, None)))


def solved(ka, lag, most, tau, times=TIMES):
    """The states on each row, before its dose."""

    def drift(t, x, absorbs):
        return [-ka * absorbs * x[0], ka * absorbs * x[0] - most * x[1] / (30 + x[1])]

    knots, path = np.union1d(np.union1d(times, TIMES), lag), [np.array([0.0, 5.0])]
    for start, end in itertools.pairwise(knots):
        x = path[-1] + [DOSES[start == TIMES].sum(), 0]
        path.append(
            integrate.solve_ivp(drift, (start, end), x, "Radau", args=[start >= lag], rtol=1e-10, atol=1e-10).y[:, -1]
        )
    return np.array(path)[np.searchsorted(knots, times)]


RNG = np.random.default_rng(0)
AMOUNTS = solved(**PARAMS)[:, 1]
VALUES = np.column_stack([AMOUNTS / 4 * RNG.lognormal(0, 0.2, 10), RNG.poisson(AMOUNTS)])
VALUES[3, 0] = VALUES[5] = np.nan
DATA = {"values": VALUES, "times": TIMES, "inputs": {"dose": DOSES}}


def plain_llf(params):
    A = solved(**params)[:, 1]
    return np.nansum(
        [stats.lognorm.logpdf(VALUES[:, 0], params["tau"], scale=A / 4), stats.poisson.logpmf(VALUES[:, 1], A)]
    )


@pytest.fixture(scope="module")
def result():
    return sam.fit(MODEL, **DATA, fixed={"ka": 1.5})


def test_doses_a_lag_and_two_laws_have_the_maximum_of_a_plain_sum(result):
    assert result.converged and result.method == "ode"
    assert abs(result.llf - (top := plain_llf(result.params))) <= result.numerical_error + 1e-6 < 0.01
    for name in ("lag", "most", "tau"):
        below, above = (
            plain_llf(result.params | {name: result.params[name] + k * result.bse[name]}) for k in (-0.01, 0.01)
        )
        assert abs(above - below) / 0.02 < 0.01 and max(above, below) < top


@pytest.mark.parametrize("ka", [1.5, 1e4])
def test_the_pure_function_has_the_plain_value_and_score_however_stiff(x64, ka):
    params = PARAMS | {"ka": ka}
    value, score = jax.jit(jax.value_and_grad(sam.make_log_likelihood(MODEL, **DATA, around=params)))(params)
    assert float(value) == pytest.approx(plain_llf(params), abs=1e-4)
    for name, x in params.items():
        below, above = (plain_llf(params | {name: x * factor}) for factor in (0.9999, 1.0001))
        assert float(score[name]) * x == pytest.approx((above - below) / 2e-4, abs=2e-3)


def test_states_residuals_forecasts_and_paths_follow_the_solution(result):
    path = solved(**result.params)
    assert np.asarray(result.smooth().mean) == pytest.approx(path, abs=1e-4)
    residuals = np.asarray(result.residuals())
    y, n = np.delete(VALUES, 5, axis=0).T
    A = np.delete(path[:, 1], 5)
    assert residuals[:, 0] == pytest.approx(np.log(4 * y / A) / result.params["tau"], abs=1e-4, nan_ok=True)
    assert (stats.poisson.cdf(n - 1, A) < stats.norm.cdf(residuals[:, 1])).all()
    assert (stats.norm.cdf(residuals[:, 1]) < stats.poisson.cdf(n, A)).all()
    ahead = result.forecast([2.0], inputs={"dose": 0.0})
    assert np.ravel(ahead.mean) == pytest.approx(solved(**result.params, times=np.array([38.0]))[0], abs=1e-4)
    with pytest.warns(sam.ApproximationWarning):
        drawn = sam.simulate(MODEL, result.params, None, TIMES, inputs={"dose": DOSES}, paths=400)
    assert np.abs(np.log(4 * drawn[..., 0] / path[:, 1]).mean(axis=0)).max() < 4 * result.params["tau"] / 20


def test_paths_refuse_a_lag_that_they_cannot_follow():
    with pytest.raises(sam.ModelError, match="lag"):
        sam.fit(MODEL, **DATA, method="guided")


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["bolus", "saturable"])
def test_a_drug_study_has_its_reference_fit(name):
    result = sam.fit(**arguments(name))
    assert result.converged and not result.warnings
    for key, error in FIELD[name]["bse"].items():
        assert abs(result.params[key] - FIELD[name]["params"][key]) < 0.03 * error
        assert result.bse[key] == pytest.approx(error, rel=0.03)
    assert abs(result.llf - FIELD[name]["llf"]) < result.numerical_error + 2e-4 < 0.01


def test_a_population_of_counts_has_the_likelihood_of_a_grid_and_normal_residuals():
    family, params = FAMILIES["epidemic"], FAMILIES["epidemic"].params | {"sd(beta)": 0.2}
    given, y = panel(family, "Poisson(m)", params, 6, np.random.default_rng(0))
    result = sam.fit(**given, fixed=params)
    assert result.llf == pytest.approx(log_likelihood(family, "Poisson(m)", params, y, 2001), abs=1e-3)
    assert stats.kstest(np.ravel(result.residuals()), "norm").pvalue > 1e-3


def test_an_additive_error_that_the_data_do_not_show_ends_on_its_edge():
    """The misses shrink faster than the level, so the proportional error alone is best."""
    times = np.arange(12.0)
    values = 50 * np.exp(-0.3 * times) * (1 + 0.2 * 0.8**times * (-1) ** times)

    def fitted(sd, names):
        text = f"dx = -k*x*dt; x(0) = 50; y ~ Normal(x, {sd})"
        return sam.fit(sam.System.from_equations(text, params=dict.fromkeys(names, (0, None))), values, times=times)

    with pytest.warns(sam.FitWarning, match="maximum is at a = 0"):
        both = fitted("sqrt(a^2 + (b*x)^2)", "kab")
    assert both.converged and both.llf == pytest.approx(fitted("b*x", "kb").llf, abs=1e-3)


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning", "ignore::sam_jax.ApproximationWarning")
@pytest.mark.study
def test_a_noisy_state_that_only_doses_raise_from_zero_finds_its_maximum():
    params = {"most": 6.0, "half": 6.0, "V": 5.0, "s": 0.5, "tau": 0.3}
    text = "dA = -most*A/(half*V + abs(A))*dt + s*dB; A += dose; A(0) = 0; y ~ Normal(A/V, tau)"
    model = sam.System.from_equations(text, inputs=["dose"], params=dict.fromkeys(params, (0, None)))
    data = {"times": np.arange(48.0), "inputs": {"dose": 100.0 * (np.arange(48) % 24 == 0)}}
    values = sam.simulate(model, params, None, **data)
    values[0] = np.nan
    result = sam.fit(model, values, **data)
    assert result.converged and result.llf > sam.fit(model, values, **data, fixed=params).llf


@pytest.mark.study
def test_nodes_whose_coarse_solution_leaves_the_law_undefined_get_more_pieces():
    """In this epidemic, one piece and four both take the infected below 0 at some nodes of the effect."""
    _, arguments, checks = without_noise(21006)
    result = sam.fit(**arguments)
    assert result.converged and abs(result.llf - checks(result)[0]) < result.numerical_error < 3e-3
