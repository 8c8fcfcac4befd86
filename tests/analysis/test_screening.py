"""The line of model checks: it names each planted cause, and is quiet on true models."""

import numpy as np
import pytest
from scipy import stats

import sam_jax as sam
from tests import oracles
from tests.cases import fault, series
from tests.typed import kms

OU, CIR, TIMES = sam.models.OrnsteinUhlenbeck(), sam.models.CIR(), np.arange(1500) / 10

PASSED = "no sign of misfit in the residuals"


def test_observation_noise_is_named_everywhere(tmp_path):
    result = sam.fit(OU, sam.read_series(fault("noisy.csv")))
    result.save(tmp_path / "fit.json")
    for text in (result.summary(), result._repr_html_(), result.to_json(), sam.load(tmp_path / "fit.json").summary()):
        assert "look like observation noise" in text
    assert result.warnings == ()


def planted(cause):
    rng, plain = np.random.default_rng(0), sam.simulate(OU, kms(1, 0, 1), 0, TIMES)
    shocks = {
        "jumps": rng.standard_t(3, 1500),
        "changes in time": rng.normal(size=1500) * np.exp(np.sin(TIMES / 9) / 2),
    }
    if cause in shocks:
        return np.convolve(shocks[cause], 0.9 ** np.arange(200))[:1500]
    return {
        "season, with a period of 5": plain + 1.5 * np.sin(2 * np.pi * TIMES / 5),
        "wrong diffusion: their size rises": sam.simulate(CIR, kms(1, 1, 0.8), 1, TIMES),
        "averages": np.convolve(plain, np.ones(2) / 2, "valid"),
    }[cause]


@pytest.mark.parametrize(
    "cause", ["season, with a period of 5", "jumps", "wrong diffusion: their size rises", "changes in time", "averages"]
)
def test_each_cause_is_named(cause):
    assert cause in sam.fit(OU, planted(cause), dt=0.1).model_check


@pytest.mark.parametrize(
    ("model", "p", "dt"), [(OU, kms(1, 0, 1), 0.05), pytest.param(CIR, kms(1, 0.4, 1), 1.0, marks=pytest.mark.study)]
)
@pytest.mark.study
def test_it_keeps_its_level(model, p, dt):
    fits = sam.fit_many(model, sam.simulate(model, p, 0.4, np.arange(400) * dt, paths=200), dt=dt)
    assert sum(fit.model_check != PASSED for fit in fits) <= stats.binom.ppf(0.995, 200, 0.02)


@pytest.mark.parametrize("case", ["logistic_paper", "logistic_very_sparse"])
def test_a_true_model_with_no_closed_form_passes(case):
    assert sam.fit(sam.models.Logistic(), series(case)[0], dt=1).model_check == PASSED


@pytest.mark.parametrize("sigma", [0.3, 1.5])
def test_the_scores_of_cir(sigma):
    p = kms(1.0, 1.0, sigma)
    data = sam.Transitions.from_series(sam.simulate(CIR, p, 1.0, TIMES), dt=0.1)
    expected = stats.norm.ppf(oracles.cir(p, data.v, 0.1).cdf(data.w))
    assert np.abs(sam.fit(CIR, data, fixed=p).residuals() - expected).max() < 1e-6


def test_the_strongest_cause_is_named_and_the_model_is_said_to_be_rejected():
    shocks = np.convolve(np.random.default_rng(0).standard_t(3, 1501), [1, 0.15], "valid")
    result = sam.fit(OU, np.convolve(shocks, 0.9 ** np.arange(200))[:1500], dt=0.1)
    tests = result.diagnose().tests
    assert tests["normality"].pvalue < 1e-6 * tests["autocorrelation"].pvalue < 1e-9
    assert result.model_check.startswith("the model is rejected: the residuals look like heavy tails")
