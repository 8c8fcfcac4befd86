"""Whole studies under `jit(vmap(...))`, against `fit`, and the methods of a `LogLikelihood` against closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import sam_jax as sam
from benchmarks import counts
from benchmarks.accelerator import KINDS
from sam_jax.numerics.indexing import take
from tests.cases import TRUTHS, arguments
from tests.oracles import vector

pytestmark = pytest.mark.usefixtures("x64")

WALK = sam.models.BrownianMotion()
PARAMS = {"mu": 0.3, "sigma": 1.5}


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.parametrize(
    "kind",
    [
        "counts",
        "linear system",
        *(pytest.param(k, marks=pytest.mark.study) for k in ("typed CKLS", "nonlinear system")),
    ],
)
def test_a_study_agrees_with_fit_and_other_data_compile_nothing(kind):
    model, params, v0 = KINDS[kind]()
    draw = jax.jit(jax.vmap(lambda key: sam.sample(key, model, params, v0, np.arange(40))))
    study = jax.jit(jax.vmap(lambda f: (top := f.maximize(params), f.sandwich(top.params))))
    data = draw(jax.random.split(jax.random.key(0), 4))
    halves = [data[2:], data := data[:2]]
    if kind == "nonlinear system":  # Its substeps depend on the data, so only one call gives them a common shape.
        fs = sam.make_log_likelihoods(model, [*halves[0], *halves[1]], dt=1, around=params)
        planned = [take(fs, half) for half in (slice(2), slice(2, 4))]
    else:
        planned = [sam.make_log_likelihoods(model, half, dt=1, around=params) for half in halves]
    _, (tops, errors) = jax.device_get([*map(study, planned)])
    assert study._cache_size() == 1
    for k, result in enumerate(sam.fit_many(model, data, dt=1, start=params)):
        assert tops.converged[k] and result.converged
        bse = vector(result.bse)
        noise = np.sqrt(vector(result.mc_se) ** 2 + errors.mc_cov[k].diagonal())
        assert (np.abs([tops.params[name][k] - x for name, x in result.params.items()]) < 0.05 * bse + 3 * noise).all()
        assert np.sqrt(errors.cov[k].diagonal()) == pytest.approx(bse, rel=0.05)


def test_series_of_unequal_lengths_have_the_terms_and_the_sandwich_of_a_normal_sample():
    moves = [np.random.default_rng(n).normal(0.3, 1.5, n) for n in (12, 30)]
    fs = sam.make_log_likelihoods(WALK, [np.append(0, one).cumsum() for one in moves], dt=1, around=PARAMS)
    terms, tops, errors = jax.vmap(lambda f: (f.terms(PARAMS), top := f.maximize(PARAMS), f.sandwich(top.params)))(fs)
    assert fs.counts.sum(axis=1).tolist() == [12, 30]
    for k, x in enumerate(moves):
        assert np.asarray(terms[k]) == pytest.approx(np.pad(stats.norm.logpdf(x, 0.3, 1.5), (0, 30 - len(x))))
        assert (tops.params["mu"][k], tops.params["sigma"][k]) == pytest.approx((x.mean(), x.std()), abs=1e-3)
        assert np.asarray(errors.cov[k]) == pytest.approx(np.diag([1, 0.5]) * x.var() / len(x), abs=1e-3)
    with pytest.raises(sam.ModelError, match="vmap"):
        fs(PARAMS)


def test_a_maximum_takes_groups_bounds_fixed_values_and_an_optimizer():
    moves = np.random.default_rng(0).normal([[0.0], [2.0]], 1.5, (2, 40))
    panel = [*np.pad(moves, ((0, 0), (1, 0))).cumsum(axis=1)]
    f = sam.make_log_likelihood(WALK, panel, dt=1, by=["mu"], around=PARAMS)
    top = jax.jit(lambda f, most: f.maximize({"mu": 0.3}, bounds={"mu": (-9, most)}, fixed={"sigma": 1.5}))(f, 1.0)
    assert top.converged and top.params == pytest.approx({"mu[0]": moves[0].mean(), "mu[1]": 1, "sigma": 1.5}, abs=1e-3)
    assert np.asarray(f.sandwich(top.params, fixed=["sigma"]).cov) == pytest.approx(np.diag([1, 1, 0]) * 1.5**2 / 40)
    other = f.maximize(PARAMS, optimizer="lbfgs")
    assert other.converged and float(other.params["mu[1]"]) == pytest.approx(moves[1].mean(), abs=0.01)


def test_random_effects_have_a_term_for_each_series():
    params = PARAMS | {"sd(mu)": 0.8}
    panel = sam.simulate(WALK, params, 0.0, np.arange(5), paths=6)
    f = sam.make_log_likelihood(WALK, [*panel], dt=1, around=params, first_value="independent")
    law = stats.multivariate_normal(np.full(4, 0.3), 1.5**2 * np.eye(4) + 0.8**2)
    assert np.asarray(f.terms(params)) == pytest.approx(law.logpdf(np.diff(panel)), abs=1e-6)


@pytest.mark.study
def test_the_monte_carlo_error_and_covariance_are_those_between_seeds():
    model, params = sam.models.Logistic(), {"delta": 1.0, "c": 1000.0, "sigma": 0.5}
    values = sam.simulate(model, params, 700.0, np.arange(20))
    fs = sam.make_log_likelihoods(model, [values] * 40, dt=1, around=params, method="guided", draws=8)
    llf, error, parts = jax.vmap(lambda f: (f(params), f.error(params), f.sandwich(params)))(fs)
    margin = 4 / np.sqrt(2 * 39)  # Four errors of a standard deviation from 40 values.
    assert float(llf.std(ddof=1) / error.mean()) == pytest.approx(1, abs=margin)
    spread = np.sqrt(parts.A.mean(axis=0).diagonal() / 8)
    assert np.asarray(parts.score.std(axis=0, ddof=1) / spread) == pytest.approx(1, abs=margin)


@pytest.mark.parametrize("case", ["counts", "house"])
def test_a_score_takes_at_most_four_turns_a_row_and_never_waits(case):
    if case == "house":
        given = arguments(case)
        model, values, params = given["model"], given["values"], TRUTHS[case]["params"]
        f = sam.make_log_likelihood(model, values, around=params)
    else:
        model, params, v0 = KINDS[case]()
        values = sam.sample(jax.random.key(0), model, params, v0, np.arange(200))
        f = sam.make_log_likelihood(model, values, dt=1, around=params)
    found = counts.counted(jax.make_jaxpr(jax.value_and_grad(f))(params))
    assert len(f.counts) < found["turns"] <= 4 * len(f.counts) and not found["waits"]
