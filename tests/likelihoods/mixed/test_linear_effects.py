"""Effects that enter a linear normal model linearly, against the joint normal law of each series."""

import jax
import numpy as np
import pytest
from scipy import stats

import sam_jax as sam

SERIES, ROWS = 14, 12
EFFECTS = ["b0", "b1", "b2", "b3", "b4"]
INPUTS = ["u1", "u2", "u3", "u4"]
MODEL = sam.System.from_equations(
    "dx = -k*x*dt + s*dB; y ~ Exact(x + b0 + b1*u1 + b2*u2 + b3*u3 + b4*u4)",
    inputs=INPUTS,
    params={"k": (0, None), "s": (0, None)},
    initial="stationary",
)
RANDOM = [("b0", "b1"), *EFFECTS[2:]]


def errors_covariance(k, s):
    return s**2 / (2 * k) * np.exp(-k * np.abs(np.subtract.outer(*[np.arange(ROWS)] * 2)))


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(SERIES, ROWS, len(EFFECTS)))
    design[..., 0] = 1
    design[0, :, 4] = 0  # This series says nothing of that effect.
    errors = rng.multivariate_normal(np.zeros(ROWS), errors_covariance(0.7, 0.5), SERIES)
    y = (design * rng.normal(1, 0.7, (SERIES, 1, len(EFFECTS)))).sum(axis=2) + errors
    return design, y, {"dt": 1, "inputs": {name: design[..., 1 + j] for j, name in enumerate(INPUTS)}}


def plain_llf(design, y, p):
    spreads = np.array([p[f"sd({name})"] for name in EFFECTS])
    covariance = np.diag(spreads**2)
    covariance[0, 1] = covariance[1, 0] = p["corr(b0,b1)"] * spreads[0] * spreads[1]
    mean = [p[name] for name in EFFECTS]
    errors = errors_covariance(p["k"], p["s"])
    return sum(
        stats.multivariate_normal.logpdf(one, X @ mean, X @ covariance @ X.T + errors)
        for X, one in zip(design, y, strict=True)
    )


def test_five_effects_are_exact_at_the_maximum_and_far_from_it(panel):
    design, y, given = panel
    result = sam.fit(MODEL, [*y], random=RANDOM, **given)
    p = result.params
    assert result.method == "kalman+laplace" and result.converged and result.llf_mc_se == 0
    assert result.llf == pytest.approx(plain_llf(design, y, p), abs=1e-5)
    for name, se in result.bse.items():
        above, below = (plain_llf(design, y, p | {name: p[name] + side * se / 1000}) for side in (1, -1))
        assert abs(above - below) * 500 < 0.01, name

    far = p | {"k": 3.0, "s": 0.1, "b1": -4.0, "sd(b2)": 1e-9, "sd(b3)": 20.0}
    with jax.enable_x64():
        f = sam.make_log_likelihood(MODEL, [*y], random=RANDOM, around=p, **given)
        assert float(f(far)) == pytest.approx(plain_llf(design, y, far), abs=1e-6)
