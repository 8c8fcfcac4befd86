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
    terms = np.exp(-n * (p["kappa"] + (n - 1) * p["sigma"] ** 2 / 2) * t - log_norm) * np.abs(2 * n + a + b - 1)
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
    found = {key: np.array([getattr(result, key)[n] for n in truth["params"]]) for key in ("params", "bse", "mc_se")}
    bse, mc_se = vector(truth["bse"]), found["mc_se"]
    assert result.converged
    assert result.nobs == truth.get("transitions", result.nobs)
    assert np.all(mc_se <= 0.02 * found["bse"])
    assert np.all(np.abs(found["params"] - vector(truth["params"])) <= 4 * mc_se + 0.002 * bse)
    np.testing.assert_allclose(found["bse"], bse, rtol=0.02)
    assert abs(result.llf - truth["llf"]) <= 4 * result.llf_mc_se + 0.01


def brownian_at_a_wall(mu, sigma, v, w, t, absorbing):
    """The density of Brownian motion with drift above a wall at 0, by the method of images."""
    sd, tilt = sigma * np.sqrt(t), 2 * mu / sigma**2
    free, image = stats.norm(v + mu * t, sd).pdf(w), np.exp(-tilt * v) * stats.norm(mu * t - v, sd).pdf(w)
    return free - image if absorbing else free + image - tilt * np.exp(tilt * w) * stats.norm.sf((v + w + mu * t) / sd)


def brownian_passage(mu, sigma, distance, t):
    """The chance to have risen by `distance`: the inverse Gaussian law."""
    sd = sigma * np.sqrt(t)
    image = 2 * mu * distance / sigma**2 + stats.norm.logcdf((-distance - mu * t) / sd)
    return stats.norm.cdf((mu * t - distance) / sd) + np.exp(image)


def brownian_in_a_band(v, w, t, kinds):
    """The density of standard Brownian motion in (0, 1), by Fourier's series."""
    k = np.pi * (np.arange(400) + (0.5 if kinds[0] != kinds[1] else 0.0))[:, None]
    wave = np.sin if kinds[0] == "absorbing" else np.cos
    return (np.where(k == 0, 1, 2) * np.exp(-k * k * t / 2) * wave(k * v) * wave(k * w)).sum(axis=0)


def feller(r, sigma, v, w, t):
    """The log density of Feller's branching diffusion, and at w = 0 the log of its chance of extinction."""
    unit = sigma**2 * np.expm1(r * t) / (2 * r)
    a, b = v * np.exp(r * t) / unit, np.where(w > 0, w, 1.0) / unit
    alive = -((np.sqrt(a) - np.sqrt(b)) ** 2) + np.log(np.sqrt(a / b) * special.ive(1, 2 * np.sqrt(a * b)) / unit)
    return np.where(w > 0, alive, -a)


def seasonal_ou(p, v, start, end):
    """The law of dV = kappa (m + a cos 2πt − V) dt + sigma dB, which relaxes to a lagged cosine."""
    kappa, omega, kept = p["kappa"], 2 * np.pi, np.exp(-p["kappa"] * (end - start))

    def cycle(t):
        return p["m"] + p["a"] * kappa * (kappa * np.cos(omega * t) + omega * np.sin(omega * t)) / (kappa**2 + omega**2)

    return stats.norm(cycle(end) + (v - cycle(start)) * kept, p["sigma"] * np.sqrt((1 - kept**2) / (2 * kappa)))


def seasonal_clock(e, t):
    """∫₀ᵗ (1 + e cos 2πs) ds."""
    return t + e * np.sin(2 * np.pi * t) / (2 * np.pi)


def jointly_normal(p, times, values, initial, sd=None):
    """A noisy OU process as one multivariate normal law: its log-likelihood, and the states' mean and sd given all."""
    lag, stationary = times - times[0], p["sigma"] ** 2 / (2 * p["kappa"])
    sd, kept = np.full(len(times), p.get("tau")) if sd is None else sd, np.exp(-p["kappa"] * lag)
    first, spread = {
        "diffuse": (values[0], sd[0] ** 2),
        "stationary": (p["mu"], stationary),
        "estimate": (p.get("v0"), 0),
    }[initial]
    mean, rest = p["mu"] + (first - p["mu"]) * kept, slice(int(initial == "diffuse"), None)
    cov = stationary * np.exp(-p["kappa"] * np.abs(lag - lag[:, None])) + (spread - stationary) * np.outer(kept, kept)
    seen = (cov + np.diag(sd**2))[rest, rest]
    gain = np.linalg.solve(seen, cov[rest]).T
    white = np.linalg.solve(root := np.linalg.cholesky(seen), (values - mean)[rest])
    llf = stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()
    return llf, mean + gain @ (values - mean)[rest], np.sqrt(np.abs(np.diag(cov - gain @ cov[rest]))), white


def grid_filter(drift, sigma, log_first, log_noise, values, steps, ends, cells=500):
    """A plain filter on even nodes: ℓ, and the nodes with their filtered and smoothed masses.

    Its differences have order 4. Without `log_first` the first law is flat, and ℓ is given the first value.
    """
    x, h = np.linspace(*ends, cells, retstep=True)

    def band(*weights):
        return sum(weight * np.eye(cells, k=k) for k, weight in enumerate(weights, -2))

    forward = -band(1, -8, 0, 8, -1) / (12 * h) * drift(x) + band(-1, 16, -30, 16, -1) / (24 * h * h) * sigma(x) ** 2
    moves = {step: linalg.expm(step * forward) for step in set(steps)}
    noise = [np.ones(cells) if np.isnan(y) else np.exp(log_noise(y, x)) for y in values]
    mass, total, filtered = np.exp(log_first(x)) * h if log_first else np.ones(cells) / noise[0].sum(), 0.0, []
    for step, likelihood in zip([None, *steps], noise, strict=True):
        mass = (mass if step is None else moves[step] @ mass) * likelihood
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        filtered.append(mass)
    later = [np.ones(cells)]
    for step, likelihood in zip(steps[::-1], noise[:0:-1], strict=True):
        later.append(moves[step].T @ (later[-1] * likelihood) / np.abs(later[-1] * likelihood).max())
    smoothed = np.array(filtered) * later[::-1]
    return total, x, np.array(filtered), smoothed / smoothed.sum(axis=1, keepdims=True)
