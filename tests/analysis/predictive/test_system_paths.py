"""Whole paths of a system's hidden states, against the joint normal law of a position and its velocity."""

import numpy as np
import pytest

import sam_jax as sam

TIMES, GRID = np.array([0, 1, 2.5, 3, 5.0]), np.array([4.0, 0.0, 0.5, 1.0, 2.9, 3.0, 5.5])
Y, P, PATHS = np.array([0.3, 1.1, 1.2, 2.0, 1.4]), {"s": 0.6, "tau": 0.3}, 800
FIRST = "; x(0) ~ Normal(0, 1); u(0) ~ Normal(0, 1)"


def given_y(first_sd):
    """The mean and the covariance of (x, u) at each time of the grid, where dx = u dt and du = s dB."""

    def cov(a, b):
        a, b = np.broadcast_arrays(a[:, None], b)
        m, one = np.minimum(a, b), np.ones(a.shape)
        noise = [[a * b * m - (a + b) * m**2 / 2 + m**3 / 3, a * m - m**2 / 2], [b * m - m**2 / 2, m]]
        return P["s"] ** 2 * np.array(noise) + first_sd**2 * np.array([[1 + a * b, a], [b, one]])

    across = cov(GRID, TIMES)[:, 0].swapaxes(0, 1).reshape(-1, len(TIMES))
    gain = np.linalg.solve(cov(TIMES, TIMES)[0, 0] + P["tau"] ** 2 * np.eye(len(TIMES)), across.T).T
    return gain @ Y, cov(GRID, GRID).transpose(2, 0, 3, 1).reshape(len(across), -1) - gain @ across.T


def assert_has_the_law(paths, first_sd, draws=PATHS):
    """`draws` is the number of independent paths that would have the same error."""
    mean, cov = given_y(first_sd)
    paths, sd = paths.reshape(PATHS, -1), np.diag(cov) ** 0.5
    assert np.abs((paths.mean(axis=0) - mean) / sd).max() < 4 / draws**0.5
    np.testing.assert_allclose(np.cov(paths.T) / np.outer(sd, sd), cov / np.outer(sd, sd), atol=4 * (2 / draws) ** 0.5)


@pytest.mark.parametrize(("first", "first_sd"), [(FIRST, 1), ("", 100)], ids=["first laws", "diffuse"])
def test_a_linear_system(first, first_sd):
    system = sam.System.from_equations("dx = u*dt; du = s*dB; y ~ Normal(x, tau)" + first)
    paths = sam.fit(system, Y, times=TIMES, fixed=P).draw_states(PATHS, times=GRID)
    assert paths.shape == (PATHS, len(GRID), 2)
    assert_has_the_law(paths, first_sd)


def test_a_column_that_reads_another_is_given_the_real_one():
    """z − y measures nothing but noise, so it must change no law."""
    system = sam.System.from_equations("dx = u*dt; du = s*dB; y ~ Normal(x, tau); z ~ Normal(y + 0*x, 1)" + FIRST)
    result = sam.fit(system, np.c_[Y, Y + 1], times=TIMES, fixed=P)
    assert_has_the_law(result.draw_states(PATHS, times=GRID), 1)


def test_a_nonlinear_system():
    """The position is the logarithm of a state. The filter, the moves and the paths each add their error."""
    lines = "dn = u*n*dt; du = s*dB; y ~ Normal(log(n), tau)"
    system = sam.System.from_equations(lines + "; n(0) ~ LogNormal(1, 1); u(0) ~ Normal(0, 1)", params={"n": (0, None)})
    paths = sam.fit(system, Y, times=TIMES, fixed=P).draw_states(PATHS, times=GRID)
    assert_has_the_law(np.stack([np.log(paths[..., 0]), paths[..., 1]], axis=-1), 1, PATHS / 3)

    diffuse = sam.fit(sam.System.from_equations(lines, params={"n": (0, None)}), Y, times=TIMES, fixed=P)
    with pytest.raises(sam.ModelError, match="first laws"):
        diffuse.draw_states()
