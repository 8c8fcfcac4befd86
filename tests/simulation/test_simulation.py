"""Paths and bridges against closed forms and the integrated density."""

import numpy as np
import pytest
from scipy import integrate, stats

import sam_jax as sam
from sam_jax.runtime.precision import float64
from tests import oracles
from tests.typed import kms

DRAWS, LEVEL = 20_000, 0.001
CASES = {
    "Logistic": ({"delta": 1.0, "c": 1000.0, "sigma": 0.5}, 1500.0, 600.0, 1.0),
    "Sine": ({"mu": 3.0}, 0.5, -2.0, 2.0),
    "IGBM": (kms(0.8, 5.0, 0.4), 3.0, 6.0, 1.0),
    "CIR": (kms(0.5, 0.06, 0.15), 0.01, 0.04, 1.0),
    "DoubleWell": ({"a": 1.0, "b": 1.0, "mu": 0.0, "sigma": 0.7}, -1.0, 0.8, 1.0),
}
approximate = pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")


def pvalue(sample, log_density):
    """Kolmogorov and Smirnov's test against a density, normalised over the sample's range."""
    grid = np.unique(
        np.concatenate([np.linspace(sample.min(), sample.max(), 200), np.quantile(sample, np.r_[0:1:200j])])
    )
    cdf = integrate.cumulative_trapezoid(np.exp(log_density(grid)), grid, initial=0)
    return stats.kstest(sample, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue


def density(name, v, w, t):
    if name == "CIR":
        return oracles.cir(CASES[name][0], v, t).logpdf(w)
    return sam.log_density(getattr(sam.models, name)(), CASES[name][0], v, w, t, draws=300).value


@approximate
@pytest.mark.parametrize("name", CASES)
@pytest.mark.optimised
@pytest.mark.study
def test_transitions_pass_the_test_that_euler_fails(name):
    model, (p, v, _, t) = getattr(sam.models, name)(), CASES[name]
    sample = sam.simulate(model, p, v, [0, t], paths=DRAWS)[:, 1]
    with float64(True):
        drift, sigma = float(model.drift(v, p)), float(model.diffusion(v, p))
    euler = np.random.default_rng(0).normal(v + drift * t, sigma * t**0.5, DRAWS)
    euler = euler[(euler > sample.min()) & (euler < sample.max())]
    assert pvalue(sample, lambda w: density(name, v, w, t)) > LEVEL
    assert pvalue(euler, lambda w: density(name, v, w, t)) < LEVEL


@pytest.mark.study
@approximate
@pytest.mark.parametrize("name", CASES)
@pytest.mark.optimised
def test_bridges(name):
    model, (p, v, w, t) = getattr(sam.models, name)(), CASES[name]
    paths = sam.bridge(model, p, v, w, np.array([0, 0.1, 0.5, 1]) * t, paths=DRAWS)
    assert np.all(paths[:, [0, -1]] == [v, w])
    for k, s in ((1, 0.1 * t), (2, 0.5 * t)):
        assert pvalue(paths[:, k], lambda z, s=s: density(name, v, z, s) + density(name, z, w, t - s)) > LEVEL


@pytest.mark.parametrize(
    ("name", "p", "law"),
    [
        ("OrnsteinUhlenbeck", kms(2.0, -1.0, 0.5), lambda p, v, w, t: oracles.ou(p, v, t).logpdf(w)),
        ("Gompertz", {"delta": 0.7, "c": 3.0, "sigma": 0.3}, None),
        ("GeometricBrownianMotion", {"mu": 0.2, "sigma": 0.4}, None),
        (
            "BrownianMotion",
            {"mu": 0.2, "sigma": 0.4},
            lambda p, v, w, t: stats.norm(v + 0.2 * t, 0.4 * t**0.5).logpdf(w),
        ),
        ("ThreeHalves", kms(2.0, 0.9, 0.3), None),
    ],
)
def test_closed_forms_over_several_steps(name, p, law):
    model = getattr(sam.models, name)()
    law = law or (lambda p, v, w, t: sam.log_density(model, p, v, w, t, draws=20).value)
    paths = sam.simulate(model, p, 1.0, [0, 0.1, 0.3], paths=DRAWS, exact=True)
    assert pvalue(paths[:, 2], lambda w: law(p, 1.0, w, 0.3)) > LEVEL
    paths = sam.bridge(model, p, 1.0, 1.3, [0, 0.1, 0.2, 0.5], paths=DRAWS, exact=True)
    assert pvalue(paths[:, 2], lambda z: law(p, 1.0, z, 0.2) + law(p, z, 1.3, 0.3)) > LEVEL


@pytest.mark.optimised
def test_a_long_step_is_split_and_reaches_the_stationary_law():
    sample = sam.simulate(sam.models.Logistic(), CASES["Logistic"][0], 5.0, [0, 60], paths=2000)[:, 1]
    assert stats.kstest(sample, stats.gamma(7, scale=125).cdf).pvalue > LEVEL


@approximate
def test_the_scheme_reflects_at_a_boundary_that_can_be_reached():
    p, model = kms(0.5, 0.02, 0.17), sam.Diffusion.from_formula("kappa*(mu - v)", "sigma*sqrt(v)", (0, None))
    sample = sam.simulate(model, p, 0.01, [0, 1], paths=2000)[:, 1]
    assert stats.kstest(sample, oracles.cir(p, 0.01, 1.0).cdf).pvalue > LEVEL


def test_an_approximation_is_announced_or_refused():
    model, (p, v, w, _) = sam.models.DoubleWell(), CASES["DoubleWell"]
    with pytest.warns(sam.ApproximationWarning, match="approximate"):
        sam.simulate(model, p, v, [0, 1], paths=2)
    with pytest.raises(sam.ModelError, match="exact=True"):
        sam.simulate(model, p, v, [0, 1], exact=True)
    with pytest.raises(sam.ModelError, match="exact=True"):
        sam.bridge(model, p, v, w, [0, 0.5, 1], exact=True)


def test_shapes_seeds_and_bad_arguments():
    model, p = sam.models.OrnsteinUhlenbeck(), kms(1.0, 0.0, 1.0)
    path = sam.simulate(model, p, 2.0, [3, 4, 6], seed=1)
    assert (path.shape, path[0]) == ((3,), 2)
    assert np.all(path == sam.simulate(model, p, 2.0, [3, 4, 6], seed=1))
    assert path[1] != sam.simulate(model, p, 2.0, [3, 4, 6], seed=2)[1]
    with pytest.raises(sam.DataError, match="increasing"):
        sam.simulate(model, p, 0.0, [0, 1, 1])
    with pytest.raises(sam.DataError, match="state space"):
        sam.simulate(sam.models.CIR(), kms(1.0, 1.0, 1.0), -1.0, [0, 1])
