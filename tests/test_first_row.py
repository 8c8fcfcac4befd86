"""A series begins on its first row, whether or not that has a value."""

import io

import numpy as np
import pytest
from scipy import stats

import sam_jax as sam
from tests.cases import HIDDEN, hidden
from tests.oracles import assert_matches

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
