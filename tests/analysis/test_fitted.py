"""`fitted()`, against predictions in closed form."""

import numpy as np
import pandas as pd
import pytest

import sam_jax as sam
from tests.cases import arguments

OU, TRUTH = sam.models.OrnsteinUhlenbeck(), {"kappa": 0.7, "mu": 2.0, "sigma": 0.5}


def test_a_drug_study_has_the_curves_of_the_population_and_of_each_subject():
    given = arguments("bolus")
    fixed = {"CL": 4.0, "V": 70.0, "cv": 0.2, "sd(CL)": 0.3, "sd(V)": 0.4}
    result = sam.fit(**given, fixed=fixed)
    table = result.fitted()
    own = result.random_effects().loc[table.series]
    dose = np.nanmax(given["values"].inputs["AMT"].astype(float))
    for column, CL, V in (("population", 4.0, 70.0), ("individual", own.CL.values, own.V.values)):
        np.testing.assert_allclose(table[column], dose / V * np.exp(-CL / V * table.time), rtol=1e-6)
    assert [*table.series.unique()] == [*result.random_effects().index] and len(table) == result.nobs
    assert sorted(table.residual) == sorted(result.residuals().ravel())


def test_a_process_that_is_seen_exactly_is_predicted_from_its_last_value():
    panel = [sam.simulate(OU, TRUTH | {"mu": mu}, 2.0, np.arange(12), seed=mu) for mu in range(4)]
    result = sam.fit(OU, panel, dt=1, random=["mu"], first_value="independent", fixed=TRUTH | {"sd(mu)": 1.0})
    table = result.fitted()
    last = table.groupby("series")["observed"].shift()
    for column, mu in (("population", 2.0), ("individual", result.random_effects().mu[table.series].values)):
        # The 10,000 paths of a transition leave an error of 0.0037.
        np.testing.assert_allclose(table[column], mu + (last - mu) * np.exp(-0.7), atol=0.017)


def test_a_long_series_is_predicted_from_as_many_paths_as_the_manual_says():
    y = sam.simulate(OU, TRUTH, 2.0, np.arange(5000))
    misses = sam.fit(OU, y, dt=1, fixed=TRUTH).fitted()["individual"][1:] - (2 + (y[:-1] - 2) * np.exp(-0.7))
    # The mean of 1000 paths has this error, which 5000 transitions show to 1%.
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(0.5 * np.sqrt(-np.expm1(-1.4) / 1.4 / 1000), rel=0.04)


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        (sam.Latent(OU, sam.noise.Normal(), initial="stationary"), 1e-8),
        (
            sam.System.from_equations("dx = kappa*(mu - x)*dt + sigma*dB; y ~ Normal(x, tau)", initial="stationary"),
            1e-8,
        ),
        # This one counts as nonlinear. Its 1000 draws leave an error of 0.013.
        pytest.param(
            sam.System.from_equations(
                "dx = kappa*(mu - x)*dt + sigma*dB; y ~ StudentT(x, tau, 1e6)", initial="stationary"
            ),
            0.055,
            marks=pytest.mark.study,
        ),
    ],
)
def test_a_hidden_state_is_predicted_by_kalmans_filter(model, tolerance):
    y = np.random.default_rng(0).normal(2, 0.5, 15)
    table = sam.fit(model, y, dt=1, fixed=TRUTH | {"tau": 0.3}).fitted()
    gain, stationary = np.exp(-0.7), 0.5**2 / 1.4
    means, variance = [2.0], stationary
    for value in y[:-1]:
        share = variance / (variance + 0.09)
        means.append(2 + gain * (means[-1] + share * (value - means[-1]) - 2))
        variance = stationary + gain**2 * (variance * (1 - share) - stationary)
    np.testing.assert_allclose(table.individual, means, atol=tolerance)
    assert (table.population == table.individual).all() and (table.observed == y).all()


@pytest.mark.parametrize("random", [None, ["k"]])
def test_several_columns_make_a_long_table_with_their_limits(random):
    model = sam.System.from_equations("dA = -k*A*dt; A(0) = 9; a ~ LogNormal(A, 0.2); n ~ Poisson(2*A)")
    data = pd.DataFrame({"time": [0, 1, 2, 4], "a": ["8", "6", "", "<2"], "n": [17, np.nan, 7, 3]})
    fixed = {"k": 0.5} | ({"sd(k)": 0.1} if random else {})
    table = sam.fit(model, [data] * 3, fixed=fixed, random=random).fitted()[:6]
    assert [*table.column] == [*"ananan"] and [*table.censored] == [0, 0, 0, 0, -1, 0]
    np.testing.assert_allclose(table.population, 9 * np.exp(-table.time / 2) * (1 + (table.column == "n")))
