"""A series begins on its first row, whether or not that has a value."""

import io

import numpy as np
import pytest
from scipy import linalg, stats

import sam_jax as sam
from tests.cases import HIDDEN, hidden
from tests.oracles import assert_matches
from tests.typed import kms

DOSED = sam.models.OrnsteinUhlenbeck().substitute(mu="b*dose", inputs=["dose"])
P = {"kappa": 0.4, "b": 3.0, "sigma": 0.6, "tau": 0.3}
TIMES, DOSE = np.array([0, 1, 1.5, 3, 4, 6, 7.0]), np.array([2, 0, 1, 0, 0, 1, 0.0])
VALUES = np.array([np.nan, np.nan, np.nan, 2.1, 1.2, 0.3, 1.4])


def by_a_plain_loop(mean, variance, values=VALUES):
    llf = 0.0
    for k, value in enumerate(values):
        if k:
            kept = np.exp(-P["kappa"] * (TIMES[k] - TIMES[k - 1]))
            mean = kept * mean + (1 - kept) * P["b"] * DOSE[k - 1]
            variance = kept**2 * variance + (1 - kept**2) * P["sigma"] ** 2 / (2 * P["kappa"])
        if not np.isnan(value):
            llf += stats.norm(mean, np.sqrt(total := variance + P["tau"] ** 2)).logpdf(value)
            mean, variance = mean + variance / total * (value - mean), variance * P["tau"] ** 2 / total
    return llf


def test_an_infusion_that_ends_before_the_first_sample():
    model, panel, fixed = hidden("infusion")
    result = sam.fit(model, panel, fixed=fixed)
    assert_matches(result, HIDDEN["infusion"])
    loaded = sam.load(io.StringIO(result.to_json()))
    np.testing.assert_array_equal(loaded.residuals(), result.residuals())
    assert np.abs(result.residuals()).max() < 4
    replicates = sam.bootstrap(result, 20)
    assert abs(replicates.bias["volume"]) < 4 * replicates.bias_se["volume"]


@pytest.mark.parametrize(
    ("initial", "method"), [("estimate", "auto"), ("stationary", "auto"), ("estimate", "spectral")]
)
def test_inputs_before_the_first_value_drive_the_state(initial, method):
    model, estimated = sam.Latent(DOSED, sam.noise.Normal(), initial), initial == "estimate"
    first = (0.5, 0.0) if estimated else (P["b"] * DOSE[0], P["sigma"] ** 2 / (2 * P["kappa"]))
    fixed, whole = P | {"v0": 0.5} if estimated else P, np.where(np.isnan(VALUES), 1.0, VALUES)
    result = sam.fit(model, [whole, VALUES], times=TIMES, inputs={"dose": DOSE}, fixed=fixed, method=method)
    assert result.llf == pytest.approx(by_a_plain_loop(*first) + by_a_plain_loop(*first, whole), abs=1e-3)


def test_v0_belongs_to_the_first_row_with_no_inputs_too():
    model = sam.Latent(sam.models.GeometricBrownianMotion(), sam.noise.Poisson(), "estimate")
    result = sam.fit(model, [np.nan, np.nan, 31, 55], dt=1, fixed={"mu": 0.5, "sigma": 1e-3, "v0": 10})
    # With so little noise in the state, the counts are independent.
    assert result.llf == pytest.approx(stats.poisson(10 * np.exp([1, 1.5])).logpmf([31, 55]).sum(), abs=2e-3)
    assert result.smooth().times.tolist() == [2, 3]


def test_rows_on_top_that_lack_their_inputs():
    model, fixed = sam.Latent(DOSED, sam.noise.Normal(), "estimate"), P | {"v0": 0.5}
    values, times, dose = (np.append(*parts) for parts in ((np.nan, VALUES), (-5, TIMES), (np.nan, DOSE)))
    with pytest.warns(sam.FitWarning, match="neither a value nor an input in row 0"):
        result = sam.fit(model, values, times=times, inputs={"dose": dose}, fixed=fixed)
    assert result.llf == pytest.approx(by_a_plain_loop(0.5, 0.0))
    with pytest.raises(sam.DataError, match="'dose' is missing or not finite in row 1"):
        sam.fit(model, VALUES, times=TIMES, inputs={"dose": np.where(TIMES == 1, np.nan, DOSE)}, fixed=fixed)


@pytest.mark.parametrize("sigma", [0.3, 2.0], ids=["out of reach", "reflecting"])
def test_the_square_root_process_from_zero(sigma):
    typed = sam.Diffusion.from_formula("kappa*(mu - v)", "sigma*sqrt(v)", (0, None))
    p, w = kms(0.5, 3.0, sigma), np.array([0.9, 1.2, 1.5])
    unit = sigma**2 * -np.expm1(-0.5) / 2
    expected = stats.chi2(6 / sigma**2, scale=unit).logpdf(w)
    np.testing.assert_allclose(sam.log_density(sam.models.CIR(), p, 0.0, w, 1.0).value, expected, atol=1e-8)
    found = sam.log_density(typed, p, 0.0, w, 1.0)
    assert np.all(np.abs(found.value - expected) <= found.mc_se + 1e-9) and found.mc_se.max() < 1e-4


def igbm_moments(p, t):
    """The mean and the variance from 0, by their differential equations."""
    pull = p["kappa"] * p["mu"]
    rates = [[0, 0, 0], [pull, -p["kappa"], 0], [0, 2 * pull, p["sigma"] ** 2 - 2 * p["kappa"]]]
    _, mean, square = linalg.expm(t * np.array(rates))[:, 0]
    return mean, square - mean**2


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")
@pytest.mark.optimised
@pytest.mark.study
def test_a_drug_level_that_starts_at_zero():
    model, p = sam.models.IGBM(), kms(0.5, 5.0, 0.3)
    mean, variance = igbm_moments(p, 1.0)
    w = np.linspace(0.7, 6, 80)
    mass = np.exp(sam.log_density(model, p, 0.0, w, 1.0).value) * (w[1] - w[0])
    np.testing.assert_allclose([mass.sum(), mass @ w, mass @ (w - mean) ** 2], [1, mean, variance], rtol=2e-5)
    paths = sam.simulate(model, p, 0.0, np.arange(9), paths=4000)
    assert abs(paths[:, 1].mean() - mean) < 4 * (variance / 4000) ** 0.5
    assert paths[:, 1].var() == pytest.approx(variance, rel=4 * (3 / 4000) ** 0.5)

    result = sam.fit(model, list(paths[:10]), dt=1)
    assert result.converged and result.nobs == 80 and "no sign" in result.model_check
    assert all(abs(result.params[name] - p[name]) < 4 * result.bse[name] for name in p)
    assert np.abs(result.residuals()).max() < 4 and result.plot(series=0).axes
    with pytest.raises(sam.DataError, match="Only the first value"):
        sam.fit(model, [0, 2, 3, 0, 4, 5, 4.5], dt=1)
