"""Kalman's filter for systems, against the joint normal law of all rows in many digits."""

import mpmath
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import sam_jax as sam

NAMES = [f"{letter}{i}{j}" for letter in "ag" for i in range(3) for j in range(3)]
STATES = [
    f"dx{i} = (b + c*u + {' + '.join(f'a{i}{j}*x{j}' for j in range(3))})*dt + "
    + " + ".join(f"g{i}{j}*dB{j + 1}" for j in range(3))
    for i in range(3)
]
SEEN = ["y ~ Normal(x0 + 2*x2, 0.3)", "z ~ Normal(x1 - u, 0.2)"]
H, NOISE, ROWS = np.array([[1, 0, 2], [0, 1, 0]]), [0.3, 0.2], 7


def random_system(rng, kind):
    A, G = rng.normal(size=(3, 3)) - 1.5 * np.eye(3), rng.normal(size=(3, 3))
    if kind == "stiff":
        A -= np.diag([3000.0, 40.0, 0.0])
    if kind == "defective":
        A = np.triu(A, 1) - rng.choice([0.0, 0.5]) * np.eye(3)
    return A + 2.2 * np.eye(3) * (kind == "unstable"), G * (kind != "without noise")


def joint_law(A, G, times, u, interpolated, spread):
    """Of all states on all rows, by Van Loan's exponential. The input and its slope are further states."""
    big = np.zeros((6, 6))
    big[:3, :3], big[:3, 3], big[:3, 4], big[4, 5] = A, 0.4, -0.8, 1
    F, W = mpmath.matrix(big), mpmath.matrix(np.pad(G, (0, 3))) * mpmath.matrix(np.pad(G, (0, 3))).T
    mean, covariance = mpmath.zeros(3 * ROWS, 1), mpmath.zeros(3 * ROWS)
    covariance[:3, :3] = mpmath.eye(3) * spread**2
    for k, h in enumerate(np.diff(times)):
        halvings, block = 14, mpmath.zeros(12)
        block[:6, :6], block[:6, 6:], block[6:, 6:] = -F, W, F.T
        block = mpmath.expm(block * h / 2**halvings)
        gain = block[6:, 6:].T
        Q = gain * block[:6, 6:]
        for _ in range(halvings):
            gain, Q = gain * gain, Q + gain * Q * gain.T
        old, new, past = slice(3 * k, 3 * k + 3), slice(3 * k + 3, 3 * k + 6), slice(0, 3 * k + 3)
        mean[new, 0] = gain[:3, :] * mpmath.matrix([*mean[old, 0], 1, u[k], interpolated * (u[k + 1] - u[k]) / h])
        covariance[new, past] = gain[:3, :3] * covariance[old, past]
        covariance[past, new] = covariance[new, past].T
        covariance[new, new] = covariance[new, old] * gain[:3, :3].T + Q[:3, :3]
    return mean, covariance


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["stiff", "defective", "unstable", "without noise"])
@mpmath.workdps(100)
def test_the_filter_gives_the_joint_normal_law(kind, seed):
    rng, diffuse = np.random.default_rng([seed, len(kind)]), seed % 2 == 1 and kind != "stiff"
    (A, G), times, u = random_system(rng, kind), np.cumsum(rng.uniform(0.1, 1, ROWS)), rng.normal(size=ROWS)
    first = [] if diffuse else [f"x{i}(0) ~ Normal(0, 2)" for i in range(3)]
    model = sam.System.from_equations([*STATES, *SEEN, *first], inputs=["u"], interpolate=["u"] * diffuse)
    p = dict(zip(NAMES, np.ravel([A, G]), strict=True)) | {"b": 0.4, "c": -0.8}
    y = sam.simulate(model, p, rng.normal(size=3), times, inputs={"u": u}, seed=seed)
    y[rng.integers(2, ROWS - 1, 3), rng.integers(0, 2, 3)] = np.nan
    result = sam.fit(model, y, times=times, inputs={"u": u}, fixed=p)

    mean, covariance = joint_law(A, G, times, u, diffuse, 1e12 if diffuse else 2)
    cells = np.flatnonzero(np.isfinite(y))
    seen = mpmath.matrix(np.kron(np.eye(ROWS), H)[cells])
    miss = mpmath.matrix((y + np.c_[0 * u, u]).ravel()[cells]) - seen * mean
    S = seen * covariance * seen.T + mpmath.diag(np.tile(NOISE, ROWS)[cells] ** 2)

    def log_density(n):
        return (
            -(mpmath.log(mpmath.det(2 * mpmath.pi * S[:n, :n])) + (miss[:n, 0].T * S[:n, :n] ** -1 * miss[:n, 0])[0])
            / 2
        )

    assert result.llf == pytest.approx(float(log_density(len(cells)) - (log_density(3) if diffuse else 0)), abs=1e-8)
    gain, states = covariance * seen.T * S**-1, result.smooth()
    np.testing.assert_allclose(states.mean.ravel(), np.array([*(mean + gain * miss)], float), atol=1e-7)
    variances = np.array((covariance - gain * seen * covariance).tolist(), float).diagonal()
    np.testing.assert_allclose(states.sd.ravel() ** 2, variances, rtol=1e-6, atol=1e-7)


def test_coefficients_that_follow_t_match_their_moment_equations():
    model = sam.System.from_equations("dx = (cos(3*t) - k*(2 + sin(t))*x)*dt + s*exp(-t/9)*dB")
    times, p = np.arange(12) * 0.8, {"k": 0.6, "s": 0.5}
    x = sam.simulate(model, p, [0.3], times)[:, 0]

    def moments(t, law):
        rate = 0.6 * (2 + np.sin(t))
        return np.cos(3 * t) - rate * law[0], (0.5 * np.exp(-t / 9)) ** 2 - 2 * rate * law[1]

    ends = (
        integrate.solve_ivp(moments, (t, t + 0.8), (v, 0), rtol=1e-11, atol=1e-13)
        for t, v in zip(times, x[:-1], strict=False)
    )
    mean, variance = np.array([end.y[:, -1] for end in ends]).T
    result = sam.fit(model, x, times=times, fixed=p)
    assert abs(result.llf - stats.norm.logpdf(x[1:], mean, variance**0.5).sum()) <= result.numerical_error + 1e-8 < 0.01


def test_a_system_of_many_states_on_uneven_rows_has_the_maximum_of_its_joint_normal_law():
    size, rows, rng = 10, 40, np.random.default_rng(0)
    lines = [f"dx{j} = (d*x{(j + 1) % size} - (d + k)*x{j})*dt + s*dB{j}" for j in range(size)]
    equations = [*lines, "y ~ Normal(x0, 0.2)", "z ~ Normal(x1, 0.2)"]
    model = sam.System.from_equations(equations, params=dict.fromkeys("dks", (0, None)), initial="stationary")
    times = np.cumsum(rng.uniform(0.2, 1.5, rows))

    def law(d, k, s):
        A = d * np.roll(np.eye(size), 1, axis=1) - (d + k) * np.eye(size)
        P = linalg.solve_continuous_lyapunov(A, -(s**2) * np.eye(size))
        later = linalg.expm(A * np.abs(times[:, None] - times)[..., None, None]) @ P
        blocks = np.where((times[:, None] >= times)[..., None, None], later, later.mT)[..., :2, :2]
        return stats.multivariate_normal(cov=blocks.swapaxes(1, 2).reshape(2 * rows, -1) + 0.04 * np.eye(2 * rows))

    y = law(1.0, 0.3, 1.0).rvs(random_state=rng)
    result = sam.fit(model, y.reshape(rows, 2), times=times)
    p = result.params
    assert result.converged and result.llf == pytest.approx(law(**p).logpdf(y), abs=1e-5)
    for name, se in result.bse.items():
        above, below = (law(**p | {name: p[name] + side * se / 1000}).logpdf(y) for side in (1, -1))
        assert abs(above - below) * 500 < 0.01
