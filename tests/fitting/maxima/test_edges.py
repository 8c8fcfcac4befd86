"""Noisy fits whose maximum lies on an edge of the parameter space, or at the far end of a ridge."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import sam_jax as sam
from sam_jax.fitting import maxima
from sam_jax.numerics.scales import POSITIVE, REAL
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.optimize.quadratic import Quadratic, in_coordinates
from sam_jax.optimize.space import Space
from tests.cases import NOISY_SWEEP, noisy_case
from tests.fine_filter import fine_llf
from tests.oracles import assert_matches

OU = sam.Latent(sam.models.OrnsteinUhlenbeck(), sam.noise.Normal())
COUNTS = sam.Latent(sam.models.Logistic(), sam.noise.Poisson())


@pytest.fixture(scope="module")
def still():
    with pytest.warns(sam.FitWarning, match="maximum is at sigma = 0: the data show no noise in the process"):
        return sam.fit(**noisy_case(0))


def test_a_maximum_without_noise_in_the_process_is_an_answer(still):
    assert (still.converged, still.params["sigma"], still.bse["sigma"], still.df_model) == (True, 0, np.inf, 4)
    assert still.llf == pytest.approx(NOISY_SWEEP[0]["llf_at_least"], abs=1e-3) and still.numerical_error < 1e-3
    assert np.isfinite([still.bse[name] for name in ("delta", "c", "tau")]).all()
    held = sam.fit(**noisy_case(0), fixed={"sigma": 0})
    assert held.llf == pytest.approx(still.llf, abs=1e-4) and not held.warnings and sam.lr_test(held, still).pvalue == 1


def test_what_follows_such_a_fit(still, tmp_path):
    p, states = still.params, still.smooth()
    growth = np.exp(p["delta"] * states.times)
    first = states.quantiles[2, 0]
    np.testing.assert_allclose(states.quantiles[2], first * growth / (1 + first * (growth - 1) / p["c"]), rtol=1e-3)
    np.testing.assert_allclose(still.forecast([5.0], paths=100).quantiles, p["c"], rtol=1e-4)
    np.testing.assert_allclose(
        sam.simulate(still.model, p | {"tau": 0}, first, states.times), states.quantiles[2], 1e-3
    )
    still.save(tmp_path / "fit.json")
    assert sam.load(tmp_path / "fit.json").summary() == still.summary()


def test_a_linear_model_without_noise_in_the_process_is_a_regression():
    times = np.arange(40.0)
    values = 2 + 0.1 * times + np.convolve(np.random.default_rng(1).normal(size=41), [1, -0.4], "valid")
    with pytest.warns(sam.FitWarning, match="maximum is at sigma = 0"):
        result = sam.fit(sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal()), values, dt=1)
    slope, level = np.polyfit(times, values, 1)
    tau = np.sqrt(np.sum((values - level - slope * times) ** 2) / 39)  # The flat first state costs a degree of freedom.
    assert result.params == pytest.approx({"mu": slope, "sigma": 0, "tau": tau}, rel=1e-3)
    limit = result.profile("sigma").interval
    assert limit[0] == 0
    assert sam.fit(result.model, values, dt=1, fixed={"sigma": limit[1]}).llf == pytest.approx(
        result.llf - 1.9207, abs=0.01
    )


@pytest.mark.study
def test_counts_with_no_extra_spread_are_poisson_counts():
    """Rounded states scatter less than any counts."""
    values = np.round(sam.simulate(COUNTS.dynamics, {"delta": 0.5, "c": 30.0, "sigma": 0.4}, 25.0, np.arange(80.0)))
    with pytest.warns(sam.FitWarning, match="maximum is at k = inf: the data show no more scatter than Poisson"):
        result = sam.fit(sam.Latent(COUNTS.dynamics, sam.noise.NegativeBinomial()), values, dt=1)
    plain = sam.fit(COUNTS, values, dt=1)
    assert result.converged and result.params == pytest.approx(plain.params | {"k": np.inf}, rel=2e-3)
    assert (
        result.llf == pytest.approx(plain.llf, abs=result.numerical_error + plain.numerical_error)
        and sam.lr_test(plain, result).pvalue == 1
    )
    assert json.loads(result.to_json())["params"]["k"] == "inf"
    draws = sam.simulate(result.model, result.params, 25.0, [0.0], paths=4000)
    assert draws.var() == pytest.approx(25, abs=4 * 25 * (2 / 4000) ** 0.5)


@pytest.mark.parametrize("case", [1, 9])
def test_regular_maxima_of_the_sweep(case):
    assert_matches(sam.fit(**noisy_case(case)), NOISY_SWEEP[case])


@pytest.mark.study
def test_scores_of_a_chain_stay_finite_where_the_compiler_repeats_a_computation():
    with pytest.warns(sam.FitWarning, match="sigma = 0"):
        assert sam.fit(**noisy_case(7)).llf > NOISY_SWEEP[7]["llf_at_least"] - 0.002


def test_reversion_that_runs_to_infinity_names_independent_draws():
    values = 5 + np.convolve(np.random.default_rng(2).normal(size=81), [1, -0.3], "valid")
    with pytest.warns(sam.FitWarning) as caught:
        result = sam.fit(sam.Latent(OU.dynamics, OU.noise, "stationary"), values, dt=1, fixed={"tau": 0.3})
    assert result.llf == pytest.approx(stats.norm.logpdf(values, values.mean(), values.std()).sum(), abs=5e-3)
    assert any("independent draws" in str(warning.message) for warning in caught) and result.steps < 30


def test_reversion_that_runs_to_zero_names_a_random_walk():
    walk = sam.Latent(sam.models.BrownianMotion(), OU.noise)
    times = np.arange(60.0)
    values = sam.simulate(walk, {"mu": 0.0, "sigma": 1.0, "tau": 0.5}, 0.0, times) + times**2 / 50
    with pytest.warns(sam.FitWarning) as caught:
        result = sam.fit(OU, values, dt=1, fixed={"tau": 0.5})
    assert result.llf == pytest.approx(sam.fit(walk, values, dt=1, fixed={"tau": 0.5}).llf, abs=0.01)
    assert any("no reversion" in str(warning.message) for warning in caught)


def test_the_fine_filter_meets_the_reference():
    case = noisy_case(9)
    found = fine_llf(case["model"], NOISY_SWEEP[9]["true_params"], case["times"], case["values"])
    assert found == pytest.approx(NOISY_SWEEP[9]["llf_at_truth"], abs=2e-3)


def test_a_logarithm_of_sigma_has_no_edge_at_zero():
    logged, values = OU.substitute(sigma="exp(s)"), np.random.default_rng(0).normal(size=30)
    p = {"kappa": 0.5, "mu": 0.0, "tau": 0.3}
    expected = sam.fit(OU, values, dt=1, fixed=p | {"sigma": 1.0}).llf
    assert sam.fit(logged, values, dt=1, fixed=p | {"s": 0.0}).llf == pytest.approx(expected, abs=1e-9)


def test_a_higher_climb_that_cannot_be_vouched_for_is_named(monkeypatch):
    ranked = maxima._ranked

    def with_a_rough_one(problems, reached, space):
        problem, climbs = jax.tree.map(lambda part: part[[0, 0]], reached)
        climbs.solution.failed[1] = True
        climbs.solution.optimum.evaluation.value[1] += 5
        return ranked(problems, (problem, climbs), space)

    plain = sam.fit(OU, sam.datasets.nile())
    monkeypatch.setattr(maxima, "_ranked", with_a_rough_one)
    with pytest.warns(sam.FitWarning, match="may not be the highest maximum"):
        assert sam.fit(OU, sam.datasets.nile()).llf == pytest.approx(plain.llf, abs=1e-6)


@pytest.mark.parametrize("sigma", [1e-2, 1e-4, 1e-6])
@np.errstate(all="ignore")
def test_a_noise_that_has_faded_leaves_room_in_the_step_for_the_other_parameters(sigma):
    """Each term is aμ + bσ², and ℓ rises with both. Without σ, the first step in μ would be Σa/Σa²."""
    a, b = np.random.default_rng(0).normal(0.3, 1.0, (2, 50))
    scores, space = (
        np.stack([a, 2 * b * sigma]),
        Space((REAL, POSITIVE), np.ones(2, bool), np.array([-np.inf, 0]), np.full(2, np.inf), fades=np.array([0, -1])),
    )
    at = Evaluation.blank(np.array([[0.0, sigma]]))._replace(
        gradient=scores.sum(axis=1)[None], outer=(scores @ scores.T)[None]
    )
    step = Quadratic(*in_coordinates(at, space), space).step(np.zeros(1))[0][0]
    assert step[0] == pytest.approx(a.sum() / (a @ a), rel=0.01) and step[1] > 0
