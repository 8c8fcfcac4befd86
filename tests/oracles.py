"""Answers that share no code with the library: closed forms, a plain loop, and a grid solver."""

import math

import numpy as np
from scipy import linalg, special, stats


def vector(named):
    return np.array(list(named.values()))


def ou(p, v, t):
    kappa = p["kappa"]
    mean = v - (p["mu"] - v) * np.expm1(-kappa * t)
    return stats.norm(mean, p["sigma"] * np.sqrt(-np.expm1(-2 * kappa * t) / (2 * kappa)))


def cir(p, v, t):
    unit = -(p["sigma"] ** 2) * np.expm1(-p["kappa"] * t) / (4 * p["kappa"])
    return stats.ncx2(4 * p["kappa"] * p["mu"] / p["sigma"] ** 2, v * np.exp(-p["kappa"] * t) / unit, scale=unit)


def jacobi_density(p, v, w, t):
    """The expansion in Jacobi polynomials."""
    a, b = (2 * p["kappa"] * share / p["sigma"] ** 2 for share in (p["mu"], 1 - p["mu"]))
    n = np.arange(80)
    log_norm = special.gammaln(n + a) + special.gammaln(n + b) - special.gammaln(n + a + b - 1) - special.gammaln(n + 1)
    terms = np.exp(-n * (p["kappa"] + (n - 1) * p["sigma"] ** 2 / 2) * t - log_norm) * (2 * n + a + b - 1)
    polynomials = special.eval_jacobi(n, b - 1, a - 1, 2 * v - 1) * special.eval_jacobi(n, b - 1, a - 1, 2 * w - 1)
    return w ** (a - 1) * (1 - w) ** (b - 1) * np.sum(terms * polynomials)


def linear_gaussian(stiffness, scale, v, t):
    """The law after t of V = scale · X, with dX = −stiffness X dt + dB."""
    decay = linalg.expm(-stiffness * t)
    covariance = np.linalg.solve(2 * stiffness, np.eye(len(v)) - decay @ decay)
    return stats.multivariate_normal(scale * (decay @ (v / scale)), np.outer(scale, scale) * covariance)


def log_kernel_on_grid(phi, x, y, t, low, high):
    """log K by Strang splitting in logs, with Richardson's extrapolation. It keeps its precision in far tails."""

    def strang(steps):
        h = t / steps
        u = np.arange(low, high, math.sqrt(h) / 2)
        log_step = -((u[:, None] - u) ** 2) / (2 * h) + math.log((u[1] - u[0]) / math.sqrt(2 * math.pi * h))
        mass = stats.norm(x, math.sqrt(h)).logpdf(u) - h * phi(u)
        for _ in range(steps - 2):
            mass = special.logsumexp(log_step + mass, axis=1) - h * phi(u)
        last = special.logsumexp(mass + stats.norm(y, math.sqrt(h)).logpdf(u)) + math.log(u[1] - u[0])
        return last - h * (phi(x) + phi(y)) / 2

    return (4 * strang(64) - strang(32)) / 3


def printed_theorem_1(p, v, w, t, rate, E, Z, Y, N):
    """L(Ξ, θ) for the logistic model, from Theorem 1 and Section 4 as they are printed."""
    delta, c, sigma = p["delta"], p["c"], p["sigma"]
    lower = sigma**2 / 8 - delta / 2

    def A(u):
        return (sigma / 2 - delta / sigma) * u - delta / (sigma**2 * c) * (math.exp(-sigma * u) - 1)

    def phi(u):
        alpha = sigma / 2 - delta / sigma + delta / (sigma * c) * math.exp(-sigma * u)
        return (alpha**2 - delta / c * math.exp(-sigma * u)) / 2 - lower

    x, y = -math.log(v) / sigma, -math.log(w) / sigma
    m = (y + x - math.sqrt(2 * t * E + (y - x) ** 2)) / 2
    z = np.longdouble(Z) ** 2 / E  # The printed g cancels, so it gets more digits.
    g = float(1 + z - np.sqrt(2 * z + z * z))
    p1 = (t * g * E + 2 * (x - m) ** 2) / ((1 + g) * (t * E + 2 * (x - m) ** 2))
    Y, a = [0.0, *Y], 0.0
    for weight, tau in ((p1, t / (1 + (y - m) / (x - m) * g)), (1 - p1, t / (1 + (y - m) / (x - m) / g))):
        for j in range(1, len(Y)):
            beta = (x - m) * (tau - Y[j]) / tau if Y[j] <= tau else (y - m) * (Y[j] - tau) / (t - tau)
            sums = np.zeros(3)
            for k in range(1, j + 1):
                square, after = 0.0, max(Y[k - 1], tau)
                if Y[j] <= tau:
                    square = (tau - Y[j]) ** 2 * (Y[k] - Y[k - 1]) / ((tau - Y[k]) * (tau - Y[k - 1]))
                elif Y[k] > tau:
                    square = (t - Y[j]) ** 2 * (Y[k] - after) / ((t - Y[k]) * (t - after))
                sums += N[k - 1] * math.sqrt(square)
            weight *= 1 - phi(m + math.sqrt((beta + sums[0]) ** 2 + sums[1] ** 2 + sums[2] ** 2)) / rate
        a += weight
    return stats.norm(0, math.sqrt(t)).pdf(y - x) / (sigma * w) * math.exp(A(y) - A(x) - lower * t) * a


def assert_matches(result, truth):
    """A fit against a case of fits.json."""
    bse, mc_se = vector(truth["bse"]), vector(result.mc_se)
    assert result.converged
    assert result.nobs == truth["transitions"]
    assert np.all(mc_se <= 0.02 * vector(result.bse))
    assert np.all(np.abs(vector(result.params) - vector(truth["params"])) <= 4 * mc_se + 0.002 * bse)
    np.testing.assert_allclose(vector(result.bse), bse, rtol=0.02)
    assert abs(result.llf - truth["llf"]) <= 4 * result.llf_mc_se + 0.01
