"""The laws of counts and their tails, against SciPy and against exact arithmetic."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy import stats

import sam_jax as sam
from sam_jax.runtime.precision import in_float64

RNG = np.random.default_rng(0)
MEANS, K = 10 ** RNG.uniform(-2, 5, 400), 10 ** RNG.uniform(-1, 4, 400)
COUNTS, FLAGS = np.round(MEANS * np.exp(RNG.normal(size=400) / np.sqrt(1 + MEANS / 30))), RNG.integers(-1, 2, 400) * 1.0


@in_float64
def test_huge_counts_keep_their_digits():
    """The ratio of neighbouring probabilities is a fraction, and their sum is 1."""
    mean, y = 10**12, 10**12 + 2 * 10**6 + np.arange(2.0)
    assert np.diff(sam.noise.Poisson().log_prob(y, 1e12, {})) == pytest.approx(
        math.log(Fraction(mean, int(y[1]))), abs=1e-9
    )
    for noise, p, variance in ((sam.noise.Poisson(), {}, 1e12), (sam.noise.NegativeBinomial(), {"k": 1e11}, 11e12)):
        spacing = round(variance**0.5 / 2)
        probabilities = np.exp(noise.log_prob(mean + spacing * np.arange(-20.0, 21), 1e12, p))
        assert probabilities.sum() * spacing == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("name", ["Normal", "LogNormal", "Poisson", "NegativeBinomial"])
@in_float64
def test_a_censored_value_has_the_probability_of_its_range(name):
    law = {
        "Normal": stats.norm(MEANS, K),
        "LogNormal": stats.lognorm(K, scale=MEANS),
        "Poisson": stats.poisson(MEANS),
        "NegativeBinomial": stats.nbinom(K, K / (K + MEANS)),
    }[name]
    counts = hasattr(law.dist, "pmf")
    y, noise = COUNTS + (not counts), getattr(sam.noise, name)(censored="flag")
    truth = np.select(
        [FLAGS < 0, FLAGS > 0], [law.logcdf(y), law.logsf(y - counts)], law.logpmf(y) if counts else law.logpdf(y)
    )

    @jax.jit
    def with_slope(size):
        return jax.jvp(lambda size: noise.log_prob(y, MEANS, {"tau": size, "k": size, "flag": FLAGS}), (size,), (size,))

    (value, slope), known = with_slope(K), truth > -600
    np.testing.assert_allclose(value[known], truth[known], rtol=1e-7, atol=1e-7)
    differences = (with_slope(K * (1 + 1e-4))[0] - with_slope(K * (1 - 1e-4))[0]) / 2e-4
    np.testing.assert_allclose(slope, differences, rtol=1e-4, atol=1e-5)
