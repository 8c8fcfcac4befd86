"""Scores and covariances, against a regression that has them in closed form."""

import numpy as np
import pytest

import sam_jax as sam

RNG = np.random.default_rng(3)
WALK = np.cumsum(np.convolve(RNG.normal(0.1, 1, 401), [1, 0.6], "valid"))
BROWNIAN = sam.models.BrownianMotion()


def newey_west(series, lags):
    """The variance of the mean step, by a plain loop."""
    mean, count = np.concatenate([*map(np.diff, series)]).mean(), sum(len(one) - 1 for one in series)
    total = 0.0
    for errors in (np.diff(one) - mean for one in series):
        for i, j in np.ndindex(len(errors), len(errors)):
            total += max(1 - abs(i - j) / (lags + 1), 0) * errors[i] * errors[j]
    return total / count**2


@pytest.mark.parametrize(("series", "maxlags", "lags"), [([WALK], None, 5), ([WALK[:150], WALK[150:]], 9, 9)])
def test_hac_is_newey_and_wests_within_each_series(series, maxlags, lags):
    result = sam.fit(BROWNIAN, series, dt=1)
    variance = newey_west(series, lags)
    assert result.cov_params("hac", maxlags)[0, 0] == pytest.approx(variance, rel=1e-4)
    low, high = result.conf_int(cov="hac", maxlags=maxlags)["mu"]
    assert (high - low) / 2 == pytest.approx(1.959964 * variance**0.5, rel=1e-4)
    text = result.summary(cov="hac", maxlags=maxlags)
    assert f"with {lags} lags" in text and f"{variance**0.5:.3g}"[:-1] in text


def test_scores_are_those_of_the_normal_law_and_follow_their_groups():
    result = sam.fit(BROWNIAN, [WALK[:150], WALK[150:]], dt=1, by=["mu"])
    first, second, sigma = result.params.values()
    z = np.concatenate([np.diff(WALK[:150]) - first, np.diff(WALK[150:]) - second]) / sigma
    early = np.arange(len(z)) < 149
    np.testing.assert_allclose(result.score_obs(), np.c_[z * early, z * ~early, z**2 - 1] / sigma, atol=1e-10)


@pytest.mark.parametrize("noisy", [False, True])
def test_with_no_lags_it_is_the_robust_covariance(noisy):
    model = sam.Latent(BROWNIAN, sam.noise.Normal()) if noisy else sam.models.Logistic()
    result = sam.fit(
        model, *[sam.datasets.nile() if noisy else sam.datasets.us_population()], fixed={"mu": 0} if noisy else {}
    )
    np.testing.assert_allclose(result.cov_params("hac", 0), result.cov_params("robust"), rtol=0.02, atol=1e-12)


def test_bad_arguments():
    result = sam.fit(BROWNIAN, WALK, dt=1)
    for call, message in (
        (lambda: result.cov_params("hac", -1), "at least 0"),
        (lambda: result.cov_params("robust", 3), "belongs to"),
        (lambda: result.summary(cov="hc"), "Did you mean 'hac'"),
        (lambda: result.conf_int(method="profile", cov="robust"), "uses no covariance"),
    ):
        with pytest.raises(sam.ModelError, match=message):
            call()
