"""Gradient diffusions in several dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sam_jax as sam
from tests import oracles
from tests.cases import DENSITIES, series
from tests.oracles import vector

pytestmark = pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")
POSITIVE, REAL = (0, None), (None, None)


def linear(dim):
    """The stiffness is k I + c 11ᵀ: all but one of its eigenvalues are equal, and all of them if c = 0."""
    return sam.GradientDiffusion(
        lambda x, p: -p["k"] * (x @ x) / 2 - p["c"] * x.sum() ** 2 / 2,
        {"k": POSITIVE, "c": REAL, "s": POSITIVE},
        dim,
        scale=lambda p: p["s"] * np.linspace(1, 2, dim),
    )


@pytest.mark.parametrize("dim", [2, 5])
@pytest.mark.parametrize("c", [0.0, 0.6])
def test_linear_models_are_exact(dim, c):
    p, (v, *w) = {"k": 0.8, "c": c, "s": 0.5}, np.random.default_rng(0).normal(size=(4, dim))
    law = oracles.linear_gaussian(0.8 * np.eye(dim) + c, 0.5 * np.linspace(1, 2, dim), v, 1.5)
    np.testing.assert_allclose(
        sam.log_density(linear(dim), p, v, w, 1.5, draws=4).value, law.logpdf(w), atol=1e-8, rtol=0
    )


def test_the_pure_core_has_the_true_gradient_where_eigenvalues_meet(x64):
    model, p, values = linear(2), {"k": 0.8, "c": 0.0, "s": 0.5}, np.random.default_rng(0).normal(size=(4, 2))

    def truth(k, c, s):
        laws = (oracles.linear_gaussian(k * np.eye(2) + c, s * np.array([1, 2]), v, 1.0) for v in values[:-1])
        return sum(law.logpdf(w) for law, w in zip(laws, values[1:], strict=True))

    data, gradient = sam.Transitions.from_series(values, dt=1.0), jax.grad(sam.log_likelihood, 3)
    xis = [sam.draw(jax.random.key(k), model, data, draws=200, around=p) for k in range(12)]
    found = np.array([[gradient(model, data, xi, p)[name] for name in p] for xi in xis])
    expected = [(truth(*vector(p) + step) - truth(*vector(p) - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert np.all(np.abs(found.mean(axis=0) - expected) < 5 * stats.sem(found) + 1e-6)


def rotation(angle):
    return jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])


def rotated_potential(x, p):
    well, sine = rotation(p["angle"]) @ x
    return p["a"] * well**2 / 2 - p["b"] * well**4 / 4 - jnp.cos(sine - p["mu"])


@pytest.fixture(scope="module")
def rotated():
    return sam.GradientDiffusion(rotated_potential, {"a": REAL, "b": POSITIVE, "mu": REAL, "angle": (0, 1.5)}, 2)


TRUTH, TURN = (
    {"a": 1.0, "b": 0.5, "mu": 2.0, "angle": 0.6},
    np.array([[np.cos(0.6), np.sin(0.6)], [-np.sin(0.6), np.cos(0.6)]]),
)
PARTS = [(sam.models.DoubleWell(), {"a": 1.0, "b": 0.5, "mu": 0.0, "sigma": 1.0}), (sam.models.Sine(), {"mu": 2.0})]


def test_a_rotated_pair_has_the_sum_of_the_scalar_densities(rotated):
    v, w = np.array([-1.0, 0.5]), np.array([[0.3, 1.0], [-1.2, -0.4], [1.5, 2.0]])
    parts = [sam.log_density(model, p, v[j], w[:, j], 0.5, seed=j + 1) for j, (model, p) in enumerate(PARTS)]
    value, error = sam.log_density(rotated, TRUTH, v @ TURN, w @ TURN, 0.5)
    error = np.sqrt(error**2 + sum(part.mc_se**2 for part in parts))
    assert np.all(np.abs(value - sum(part.value for part in parts)) < 4 * error)


@pytest.mark.study
def test_a_rotated_pair_is_fitted_and_analysed(rotated):
    times = np.arange(401) * 0.15
    values = np.stack([sam.simulate(model, p, 1.0, times, seed=j) for j, (model, p) in enumerate(PARTS)], axis=1)
    result = sam.fit(rotated, values @ TURN, times=times)
    assert result.converged
    assert np.all(np.abs(vector(result.params) - vector(TRUTH)) < 4 * vector(result.bse))
    assert np.all(vector(result.mc_se) <= 0.02 * vector(result.bse))
    assert np.all(np.linalg.eigvalsh(result.cov_params("robust")) > 0)
    profile = result.profile("angle", values=[0.6])
    np.testing.assert_allclose(profile.interval, result.conf_int()["angle"], atol=0.3 * result.bse["angle"])
    assert result.forecast([1.0], paths=200).quantiles.shape == (5, 1, 2)
    for meaningless in (result.residuals, result.diagnose, result.plot_coefficients):
        with pytest.raises(sam.ModelError, match="scalar models only"):
            meaningless()
    with pytest.raises(sam.ModelError, match="scalar models only"):
        sam.fit(rotated, values, times=times, method="sam")
    with pytest.raises(sam.DataError, match=r"\(observations, 2\)"):
        sam.fit(rotated, values[:, 0], times=times)


def test_simulation_has_the_gaussian_law():
    start, scale = np.array([1.0, -2.0]), np.array([0.5, 1.0])
    sample = sam.simulate(linear(2), {"k": 0.8, "c": 0.6, "s": 0.5}, start, [0, 1], paths=10_000)[:, 1]
    law = oracles.linear_gaussian(0.8 * np.eye(2) + 0.6, scale, start, 1.0)
    white = np.linalg.solve(np.linalg.cholesky(law.cov), (sample - law.mean).T)
    assert min(stats.kstest(row, "norm").pvalue for row in (*white, white.sum(axis=0) / 2**0.5)) > 0.001


def test_one_dimension_agrees_with_the_scalar_model():
    model = sam.GradientDiffusion(lambda x, p: -jnp.cos(x[0] - p["mu"]), {"mu": (0, 6)}, 1)
    rows = [row for row in DENSITIES if row["model"] == "Sine"]
    value, error = sam.log_density(model, {"mu": 3.0}, 0.5, [row["w"] for row in rows], 2.0)
    assert np.all(np.abs(value - [row["logpdf"] for row in rows]) < 4 * error)
    values = series("sine")[0][:200]
    own, scalar = sam.fit(model, values[:, None], dt=1), sam.fit(sam.models.Sine(), values, dt=1)
    assert abs(own.params["mu"] - scalar.params["mu"]) < 4 * np.hypot(own.mc_se["mu"], scalar.mc_se["mu"])
