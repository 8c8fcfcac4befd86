"""The hidden state between and after the observations, and draws of its whole path."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sam_jax as sam
from tests.oracles import cir

MODEL = sam.Latent(sam.models.OrnsteinUhlenbeck(), sam.noise.Normal(), "stationary")
P, TIMES = {"kappa": 0.4, "mu": 2.0, "sigma": 1.0, "tau": 0.3}, np.array([0, 1, 1, 2.5, 3, 6, 7.0])
VALUES, GRID = sam.simulate(MODEL, P, 2.0, TIMES), np.array([9.5, 0.0, 0.3, 1.0, 2.499, 4.0, 4.5, 7.0, 7.2])


def given(grid, used=slice(None)):
    """The mean and the covariance of the states on the grid, from one joint normal law."""

    def cov(a, b):
        return P["sigma"] ** 2 / (2 * P["kappa"]) * np.exp(-P["kappa"] * np.abs(a[:, None] - b))

    times, values = TIMES[used], VALUES[used]
    gain = cov(grid, times) @ np.linalg.inv(cov(times, times) + P["tau"] ** 2 * np.eye(len(times)))
    return P["mu"] + gain @ (values - P["mu"]), cov(grid, grid) - gain @ cov(times, grid)


@pytest.fixture(scope="module")
def result():
    return sam.fit(MODEL, VALUES, times=TIMES, fixed=P)


def test_the_laws_at_any_times_are_those_of_the_joint_law(result):
    states, (mean, cov) = result.smooth(times=GRID), given(GRID)
    np.testing.assert_allclose([states.times, states.mean, states.sd], [GRID, mean, np.diag(cov) ** 0.5], atol=1e-8)
    np.testing.assert_allclose(states.quantiles[0], stats.norm.ppf(0.025, mean, np.diag(cov) ** 0.5), atol=1e-8)
    assert result.filter(times=4.0).mean == pytest.approx(given(np.array([4.0]), TIMES < 4)[0], abs=1e-8)


def test_dates_and_panels():
    def dated(days):
        return pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")

    table = pd.DataFrame({"pond": np.repeat(["a", "b"], 7), "day": [*dated(TIMES)] * 2, "y": [*VALUES[::-1], *VALUES]})
    panel = sam.fit(MODEL, sam.as_series(table, value="y", time="day", group="pond", time_unit="days"), fixed=P)
    np.testing.assert_allclose(panel.smooth(times=dated(GRID), series="b").mean, given(GRID)[0], atol=1e-8)
    assert panel.smooth(times=["2024-01-03"]).series.tolist() == ["a", "b"]
    for times, message in (([1.0], "must hold dates"), (["2023-12-31"], "before the series starts"), ([], "at least")):
        with pytest.raises(sam.DataError, match=message):
            panel.smooth(times=times)


def test_inputs_and_time_act_between_the_rows():
    """Rows without a value hold the same times, and the same inputs."""
    model = sam.Latent(MODEL.dynamics.substitute(mu="mu + u*cos(t)", inputs=["u"]), MODEL.noise, "estimate")
    fixed, times, u = P | {"v0": 1.0}, np.array([0, 2, 3, 5.0]), np.array([1, -2, 3, 0.5])
    result = sam.fit(model, [np.nan, 2, 1, 3], times=times, inputs={"u": u}, fixed=fixed)
    rows, values = np.array([0, 1, 2, 2.5, 3, 5, 6]), [np.nan, 0, 2, 0, 1, 3, 0]
    inputs = {"u": u[np.searchsorted(times, rows, "right") - 1], "error": np.where(np.isin(rows, times), 0.3, 1e6)}
    vague = sam.Latent(model.dynamics, sam.noise.Normal(sd="error"), "estimate")
    truth = sam.fit(vague, values, times=rows, inputs=inputs, fixed={name: fixed[name] for name in vague.param_names})
    states, expected = result.smooth(times=rows[1:]), truth.smooth()
    np.testing.assert_allclose([states.mean, states.sd], [expected.mean, expected.sd], atol=1e-6)


@pytest.mark.study
def test_a_nonlinear_model_against_a_plain_smoother():
    p, counts = {"kappa": 0.5, "mu": 6.0, "sigma": 1.2}, np.array([3, np.nan, 9, np.nan, np.nan, 2, np.nan])
    times, seen, v = np.array([0, 0.4, 1, 1.5, 2.8, 3, 4]), ~np.isnan(counts), np.linspace(0.02, 40, 1000)
    noise = [stats.poisson.pmf(y, v) if y >= 0 else 1 + 0 * v for y in counts]
    moves = [cir(p, v[:, None], step).pdf(v) for step in np.diff(times)]
    forward, backward = [noise[0] / v**0.5], [1 + 0 * v]
    for k, move in enumerate(moves):
        forward.append(forward[-1] @ move * noise[k + 1])
        backward.insert(0, moves[-1 - k] @ (backward[0] * noise[-1 - k]))
    laws = np.array(forward) * backward / (np.array(forward) * backward).sum(axis=1, keepdims=True)
    mean, sd = laws @ v, np.sqrt(laws @ v**2 - (laws @ v) ** 2)
    result = sam.fit(sam.Latent(sam.models.CIR(), sam.noise.Poisson()), counts[seen], times=times[seen], fixed=p)
    states = result.smooth([0.9], times=times)
    np.testing.assert_allclose([states.mean, states.sd], [mean, sd], atol=2e-3)
    np.testing.assert_allclose(
        states.quantiles[0], [np.interp(0.9, law.cumsum() - law / 2, v) for law in laws], atol=0.02
    )


def test_whole_paths_have_the_joint_law(result):
    paths, (mean, cov) = result.draw_states(4000, times=GRID), given(GRID)
    sd = np.diag(cov) ** 0.5
    assert np.abs((paths.mean(axis=0) - mean) / sd).max() < 4 / 4000**0.5
    # A correlation has the errors of the paths and of the 2048 moves.
    np.testing.assert_allclose(np.cov(paths.T) / np.outer(sd, sd), cov / np.outer(sd, sd), atol=4 * (2 / 4000) ** 0.5)
    assert np.array_equal(result.draw_states(3), result.draw_states(3))


def test_the_plot_shows_the_band_between_the_observations(result):
    (band,) = result.plot().axes[0].collections[0].get_paths()
    times, heights = band.vertices.T
    nearest = times == times[np.argmin(np.abs(times - 4.5))]
    assert np.ptp(heights[nearest]) == pytest.approx(2 * 1.96 * given(times[nearest][:1])[1].item() ** 0.5, rel=1e-3)
