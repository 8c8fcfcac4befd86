"""Simulated relatives of the reference fits that need third-party files, so that a plain clone tests each kind too.

The truth is a birth-death chain on an even grid, extrapolated from two spacings.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, linalg, stats

import sam_jax as sam
from sam_jax.runtime.precision import float64
from tests.oracles import vector
from tests.typed import TYPED, kms

VOLATILITY = sam.noise.Noise(lambda y, v, p: jax.scipy.stats.norm.logpdf(y, 0, jnp.exp(v / 2)))


class Relative(NamedTuple):
    model: str
    params: dict
    v0: float
    times: np.ndarray
    grid: tuple  # The least and the greatest state, and the number of cells.
    logarithmic: bool = True
    noise: object = None
    initial: str = "diffuse"


MONTHS, YEARS, CENSUS = np.arange(150) / 12, np.arange(60.0), np.array([0, 2, 4, 6, 10, 11, 16, 17, 19, 21, 23, 25.0])
TITS = {"delta": 1.0, "c": 200.0, "sigma": 0.4}
RELATIVES = {
    "fedfunds_OrnsteinUhlenbeck": Relative(
        "OrnsteinUhlenbeck", kms(1, 0.07, 0.02), 0.07, MONTHS, (0, 0.14, 130), False
    ),
    "fedfunds_CIR": Relative("CIR", kms(1.0, 0.07, 0.07), 0.07, MONTHS, (0.025, 0.15, 130)),
    "fedfunds_IGBM": Relative("IGBM", kms(1.0, 0.07, 0.22), 0.07, MONTHS, (0.03, 0.15, 130)),
    "fedfunds_CKLS": Relative("CKLS", kms(1.0, 0.07, 0.8, gamma=1.5), 0.07, MONTHS, (0.035, 0.18, 150)),
    "fedfunds_ThreeHalves": Relative("ThreeHalves", kms(15.0, 0.07, 0.8), 0.07, MONTHS, (0.03, 0.18, 150)),
    "fedfunds_annual_CKLS": Relative("CKLS", kms(0.2, 5.0, 0.6, gamma=0.5), 5.0, np.arange(150.0), (0.05, 40, 180)),
    "wildebeest": Relative("Logistic", {"delta": 0.2, "c": 1.5, "sigma": 0.1}, 0.25, CENSUS, (0.12, 3, 170)),
    "great_tit": Relative("Logistic", TITS, 150.0, YEARS, (15, 800, 120), noise=sam.noise.Poisson()),
    "great_tit_v0": Relative("Logistic", TITS, 150.0, YEARS, (15, 800, 120), True, sam.noise.Poisson(), "estimate"),
    "pound_dollar": Relative(
        "OrnsteinUhlenbeck", kms(0.1, -1.0, 0.5), -1.0, np.arange(250.0), (-8, 6, 80), False, VOLATILITY, "stationary"
    ),
    "redstart": Relative(
        "Gompertz",
        {"delta": 0.2, "c": 9.0, "sigma": 0.35, "tau": 0.4},
        9.0,
        np.arange(120.0),
        (0.2, 250, 100),
        noise=sam.noise.LogNormal(),
        initial="stationary",
    ),
    "panaxia": Relative(
        "WrightFisher", {"s": -0.05, "size": 150.0}, 0.15, YEARS[:30], (0, 0.5, 120), False, sam.noise.Binomial()
    ),
}
TRIALS = 400


def generator(case, p, cells):
    """The states, the spacing of z, dv/dz, and the rates of a chain whose moves have the moments of those of z."""
    z = np.linspace(*(np.log(case.grid[:2]) if case.logarithmic else case.grid[:2]), case.grid[2] + 1)
    h = z[1] - z[0]
    z += (np.log(p["v0"]) - z[np.argmin(np.abs(z - np.log(case.v0)))]) if "v0" in p else 0.0
    z, h = np.linspace(z[0], z[-1], cells + 1), h * case.grid[2] / cells
    v, slope = (np.exp(z),) * 2 if case.logarithmic else (z, np.ones_like(z))
    with float64(True):
        drift, sigma = (np.asarray(f(v, p)) + 0 * v for f in TYPED[case.model].functions)
    variance = (sigma / slope) ** 2
    push = drift / slope - case.logarithmic * variance / 2
    rates = np.diag((variance / h + push)[:-1], 1) + np.diag((variance / h - push)[1:], -1)
    return v, h, slope, (rates - np.diag(rates.sum(axis=1))) / (2 * h)


def noise_density(case, p, y, v):
    return {
        "Poisson": lambda: stats.poisson.pmf(y, v),
        "Binomial": lambda: stats.binom.pmf(y, TRIALS, v),
        "LogNormal": lambda: stats.lognorm.pdf(y, p["tau"], scale=v),
        "Noise": lambda: stats.norm.pdf(y, 0, np.exp(v / 2)),
    }[case.noise.name]()


def chain_llf(case, p, values, cells):
    (v, h, slope, rates), steps = generator(case, p, cells), np.diff(case.times).round(12)
    moves = {step: linalg.expm(step * rates) for step in np.unique(steps)}
    if case.noise is None:
        z, nodes = (np.log(x) if case.logarithmic else x for x in (values, v))
        splines = {step: interpolate.RectBivariateSpline(nodes, nodes, P / h, kx=5, ky=5) for step, P in moves.items()}
        densities = [splines[step](a, b).item() for step, a, b in zip(steps, z, z[1:], strict=False)]
        return np.log(densities).sum() - case.logarithmic * z[1:].sum()
    likelihoods = noise_density(case, p, values[:, None], v)
    if case.initial == "estimate":
        law = np.isclose(v, p["v0"], rtol=1e-9) * likelihoods[0]
    elif case.initial == "stationary":
        law = linalg.expm(300 * rates)[cells // 2] * likelihoods[0]
    else:  # Jeffreys' law for counts, given the first.
        law = slope * likelihoods[0] / np.sqrt(v * (1 - v if case.noise.name == "Binomial" else 1) + 1e-9)
        law /= law.sum()
    total = np.log(law.sum())
    for step, likelihood in zip(steps, likelihoods[1:], strict=True):
        law = law / law.sum() @ moves[step] * likelihood
        total += np.log(law.sum())
    return total


def simulated(case):
    """The model, its values and their inputs."""
    dynamics = getattr(sam.models, case.model)()
    model = dynamics if case.noise is None else sam.Latent(dynamics, case.noise, case.initial)
    inputs = {"n": np.full(len(case.times), TRIALS)} if case.model == "WrightFisher" else None
    with warnings.catch_warnings(action="ignore", category=sam.ApproximationWarning):
        values = sam.simulate(
            dynamics if case.noise is VOLATILITY else model, case.params, case.v0, case.times, inputs=inputs
        )
    returns = (
        np.exp(values / 2) * np.random.default_rng(0).normal(size=len(values)) if case.noise is VOLATILITY else None
    )
    return model, values if returns is None else returns, inputs


@pytest.mark.study
@pytest.mark.parametrize("name", RELATIVES)
def test_the_fit_is_the_maximum_of_a_chain(name):
    case = RELATIVES[name]
    model, values, inputs = simulated(case)
    result = sam.fit(model, values, times=case.times, inputs=inputs)

    def llf(theta):
        p = dict(zip(result.params, theta, strict=True))
        coarse, fine = (chain_llf(case, p, values, factor * case.grid[2]) for factor in (1, 2))
        return fine + (fine - coarse) / 3

    # Along the columns of a root of the covariance, the slope is in standard errors and the curvature is 1.
    theta, step = vector(result.params), 0.01
    top = llf(theta)
    up, down = (
        np.array([llf(theta + s * column) for column in np.linalg.cholesky(result.cov_params()).T])
        for s in (step, -step)
    )
    assert result.converged and abs(result.llf - top) < 0.01 + 4 * result.llf_mc_se
    assert np.abs(up - down).max() / (2 * step) < 0.005 + 4 * (vector(result.mc_se) / vector(result.bse)).max()
    np.testing.assert_allclose((2 * top - up - down) / step**2, 1, rtol=0.04)
