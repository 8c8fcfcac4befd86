"""Statistical checks that need too many fits for the test suite. `make studies` runs them."""

import numpy as np
import pytest
from scipy import stats

import sam_jax as sam
from tests.cases import FITS, PAPER_BOX, series
from tests.oracles import vector

MODEL, VALUES = sam.models.Logistic(), series("logistic_paper")[0]


@pytest.mark.filterwarnings("ignore:The Monte Carlo tolerance was missed")
@pytest.mark.parametrize(
    ("case", "options"),
    [("logistic_paper", {"method": "sam", "draws": 100, "bounds": PAPER_BOX}), ("logistic_sparse", {"draws": 4})],
)
def test_the_sandwich_is_calibrated_and_standard_errors_hold_for_every_seed(case, options):
    fits = [sam.fit(MODEL, series(case)[0], dt=1.0, seed=seed, **options) for seed in range(20)]
    estimates, errors, bse = (np.array([vector(getattr(f, name)) for f in fits]) for name in ("params", "mc_se", "bse"))
    np.testing.assert_allclose(bse / vector(FITS[case]["bse"]), 1, atol=0.02)
    low, high = np.sqrt(np.array(stats.chi2(19).interval(0.999)) / 19)
    ratios = estimates.std(axis=0, ddof=1) / np.median(errors, axis=0)
    assert np.all((low < ratios) & (ratios < high))


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
def test_the_reported_bias_is_the_bias():
    values, count = VALUES[:251], 1000
    exact = sam.fit(MODEL, values, dt=1.0).params["delta"]
    box = {"delta": (0.02, 0.25), "c": (700, 1300), "sigma": (0.08, 0.13)}
    fits = sam.fit_many(MODEL, [values] * count, dt=1.0, method="sam", draws=8, bounds=box)
    gaps, reported = np.array([[fit.params["delta"] - exact, fit.mc_bias["delta"]] for fit in fits]).T
    error = gaps.std() / count**0.5
    assert abs(gaps.mean() - reported.mean()) < 3 * error < abs(reported.mean())
