"""Nodes that follow the drift, for one series and for many side by side: against filters on a plain grid."""

import numpy as np
import pytest
from scipy import special

import sam_jax as sam
from tests.fine_filter import fine_llf

GROWTH = sam.Latent(sam.models.Logistic(), sam.noise.Poisson())
TIMES = np.array([0, 0.4, 1.5, 2.1, 5.0, 5.6, 6.9])


def curves(rng, capacities):
    """Counts around logistic curves from 15. They need not come from the model."""
    return [rng.poisson(c / (1 + (c / 15 - 1) * np.exp(-0.6 * TIMES))) * 1.0 for c in capacities]


def test_noise_that_changes_with_the_state_and_a_drift_that_changes_in_time():
    dynamics = sam.Diffusion.from_formula("r*v*(1 - v/(100 + 30*sin(t)))", "sigma*v^0.75", (0, None))
    model, p = sam.Latent(dynamics, sam.noise.Poisson()), {"r": 0.6, "sigma": 0.2}
    (values,) = curves(np.random.default_rng(0), [100])
    result = sam.fit(model, values, times=TIMES, fixed={"sigma": 0.2}, start={"r": 0.6})
    assert result.method == "moving_nodes" and result.numerical_error < 3e-3
    assert result.llf == pytest.approx(fine_llf(model, p | result.params, TIMES, values, None), abs=1e-3)


def test_a_random_capacity_against_a_grid_over_it():
    panel = curves(np.random.default_rng(1), [70, 140])
    panel[1][[3, 6]] = np.nan  # The lanes then differ in length.
    p = {"delta": 0.6, "sigma": 0.1}
    result = sam.fit(GROWTH, 2 * panel, times=TIMES, random=["c"], fixed=p | {"sd(c)": 0.2}, first_value="independent")
    assert result.method == "moving_nodes+gauss_hermite"
    u = np.linspace(-4.5, 4.5, 15)  # The trapezoidal rule, at under one conditional standard deviation.
    each = [
        [fine_llf(GROWTH, p | {"c": result.params["c"] * np.exp(0.2 * x)}, TIMES, y, None) for x in u] for y in panel
    ]
    exact = 2 * special.logsumexp(np.array(each) + special.log_softmax(-u * u / 2), axis=1).sum()
    assert result.llf == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_reported_error_covers_the_true_one_where_the_noise_is_strong(seed):
    """Four equal series with groups take the lanes. Too small a rule over the noise left a bias that none measured."""
    p, times = {"delta": 0.7, "c": 40.0, "sigma": 0.45}, np.arange(25.0)
    values = np.random.default_rng(seed).negative_binomial(6, 6 / 46, 25) + 5.0
    result = sam.fit(GROWTH, 4 * [values], times=times, by=["c"], fixed={"delta": 0.7, "sigma": 0.45})
    exact = 4 * fine_llf(GROWTH, p | {"c": result.params["c[0]"]}, times, values)
    assert result.method == "moving_nodes" and abs(result.llf - exact) < result.numerical_error < 0.01


def test_a_path_without_noise_from_a_first_count_of_zero():
    values, p = np.array([0, 2, 2, 5, 21, 30, 44.0]), {"delta": 0.6, "c": 100.0, "sigma": 0.0}
    result = sam.fit(GROWTH, values, times=TIMES, fixed=p)
    assert result.llf == pytest.approx(fine_llf(GROWTH, p, TIMES, values, None), abs=1e-3)
