"""Statistical checks that need too many fits for the test suite. `make studies` runs them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sam_jax as sam
from sam_jax.runtime.precision import float64
from tests.cases import FITS, NOISY_SWEEP, PAPER_BOX, noisy_case, series
from tests.oracles import assert_matches, vector
from tests.typed import TYPED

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


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.parametrize("case", range(len(NOISY_SWEEP)))
def test_every_series_of_the_noisy_sweep(case):
    result, truth = sam.fit(**noisy_case(case)), NOISY_SWEEP[case]
    assert result.llf > truth["llf_at_least"] - 0.002
    if "params" in truth:
        assert_matches(result, truth)


@settings(max_examples=12)
@given(
    st.sampled_from(["Logistic", "IGBM", "Sine", "Hyperbolic", "CIR", "CKLS", "DoubleWell", "Jacobi"]),
    st.lists(st.floats(0.7, 1.3), min_size=4, max_size=4),
    st.floats(0.3, 1.2),
    st.floats(-1.5, 1.5),
)
def test_densities_integrate_to_one_and_obey_chapman_kolmogorov(name, factors, stretch, deviate):
    model, typed = getattr(sam.models, name)(), TYPED[name]
    p, t = {key: value * k for (key, value), k in zip(typed.params.items(), factors, strict=False)}, typed.dt * stretch
    nodes, weights = np.polynomial.legendre.leggauss(80)
    with float64(True):
        v = np.array(float(typed.v0))
        low, high = (side * min(7 * t**0.5, float(model.wall(v, side, p))) for side in (-1.0, 1.0))
        z, w = (np.asarray(model.flow(v, p)(u)) for u in (low + (nodes + 1) * (high - low) / 2, deviate * t**0.5))
        weights = weights * (high - low) / 2 * np.asarray(model.diffusion(z, p))
    first, second = (sam.log_density(model, p, a, b, t, draws=400) for a, b in ((v, z), (z, w)))
    direct = sam.log_density(model, p, v, w, 2 * t, draws=4000)

    mass = weights * np.exp(first.value)
    assert abs(mass.sum() - 1) <= 4 * np.linalg.norm(mass * first.mc_se) + 1e-5
    # The three calls share a seed, so their errors are added in full.
    ways = mass * np.exp(second.value - direct.value)
    error = np.linalg.norm(ways * first.mc_se) + np.linalg.norm(ways * second.mc_se) + direct.mc_se
    assert abs(ways.sum() - 1) <= 4 * error + 1e-5


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning", "ignore::sam_jax.FitWarning")
def test_long_noisy_steps_do_not_lead_the_start_to_a_lower_peak():
    model, truth = sam.models.CKLS(), {"kappa": 3.0096, "mu": 786.55, "sigma": 1.7907, "gamma": 1.0859}
    values = sam.simulate(model, truth, 786.55, np.arange(297) * 0.40911, seed=177)
    result = sam.fit(model, values, dt=0.40911)
    assert result.llf > sam.fit(model, values, dt=0.40911, fixed=truth).llf
