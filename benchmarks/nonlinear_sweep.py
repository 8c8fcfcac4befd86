"""The default fit of random nonlinear systems, against the likelihood at the truth and a plain particle filter."""

import argparse
import sys
import time
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, show
from sam_jax.runtime.precision import in_float64


class Family(NamedTuple):
    lines: str
    usual: dict[str, float]  # Each case scatters these by a third. All are positive.
    positive: str
    step: float
    start: Any = None  # Where the states have no first law.
    level: tuple[float, float] | None = None  # A further parameter m, of either sign, lies between these.


FAMILIES = {
    "predator and prey": Family(
        "dH = (a - b*L)*H*dt + s1*H*dB1; dL = (d*H - c)*L*dt + s2*L*dB2; h ~ LogNormal(H, tau); l ~ LogNormal(L, tau)",
        {"a": 0.55, "b": 0.026, "c": 0.8, "d": 0.024, "s1": 0.12, "s2": 0.17, "tau": 0.15},
        "H L",
        1.0,
        [30.0, 8.0],
    ),
    "prey counted alone": Family(
        "dH = (a*(1 - H/K) - L)*H*dt + s*H*dB1; dL = (d*H - c)*L*dt + s*L*dB2; y ~ Poisson(H);"
        "H(0) ~ LogNormal(150, 0.2); L(0) ~ LogNormal(0.3, 0.2)",
        {"a": 0.8, "K": 2000.0, "c": 0.5, "d": 0.002, "s": 0.1},
        "H L",
        1.0,
    ),
    "an epidemic": Family(
        "dS = -beta*S*I/1e5*dt - s*S*I/1e5*dB; dI = (beta*S/1e5 - gamma)*I*dt + s*S*I/1e5*dB;"
        "cases ~ Poisson(rho*I); S(0) = 1e5; I(0) ~ LogNormal(50, 0.3)",
        {"beta": 0.55, "gamma": 0.15, "s": 0.1, "rho": 0.05},
        "S I",
        1.0,
    ),
    "an oscillator": Family(
        "dx = u*dt; du = (mu*(1 - x^2)*u - k*x)*dt + s*dB; y ~ Normal(x, tau);"
        "x(0) ~ Normal(1, 0.5); u(0) ~ Normal(0, 1)",
        {"mu": 1.0, "k": 1.0, "s": 0.5, "tau": 0.2},
        "",
        0.4,
    ),
    "a saturated drug": Family(
        "dg = -ka*g*dt; dC = (ka*g - V*C/(K + C))*dt + s*C*dB; y ~ LogNormal(C, tau); g(0) = 400; C(0) = 5",
        {"ka": 0.6, "V": 25.0, "K": 80.0, "s": 0.06, "tau": 0.08},
        "C",
        0.5,
    ),
    "prevalence in samples": Family(
        "dp = (beta*(1 - p) - gamma)*p*dt + s*p*(1 - p)*dB; y ~ Binomial(200, p); p(0) ~ Normal(0.1, 0.01)",
        {"beta": 0.9, "gamma": 0.4, "s": 0.3},
        "",
        1.0,
    ),
    "hidden volatility": Family(
        "dx = exp(h/2)*dB1; dh = kappa*(log(level) - h)*dt + s*dB2; price ~ Exact(x);"
        "x(0) ~ Normal(0, 1); h(0) ~ Normal(0, 0.5)",
        {"kappa": 0.1, "level": 1.0, "s": 0.4},
        "",
        1.0,
    ),
    "a chemical clock": Family(
        "dx = (A - (B + 1)*x + x^2*y)*dt + s*x*dB1; dy = (B*x - x^2*y)*dt + s*y*dB2; u ~ LogNormal(x, tau)",
        {"A": 1.0, "B": 2.3, "s": 0.08, "tau": 0.1},
        "x y",
        0.5,
        [1.0, 2.0],
    ),
    "a pendulum": Family(
        "dx = u*dt; du = (-g*sin(x) - c*u)*dt + s*dB; y ~ Normal(x, tau)",
        {"g": 4.0, "c": 0.3, "s": 0.7, "tau": 0.1},
        "",
        0.3,
        [1.0, 0.0],
    ),
    "Lorenz, closely watched": Family(
        "dx = a*(y - x)*dt + s*dB1; dy = (x*(r - z) - y)*dt + s*dB2; dz = (x*y - b*z)*dt + s*dB3; u ~ Normal(x, tau);"
        "x(0) ~ Normal(5, 1); y(0) ~ Normal(5, 1); z(0) ~ Normal(20, 1)",
        {"a": 10.0, "r": 28.0, "b": 2.7, "s": 2.0, "tau": 0.7},
        "",
        0.08,
    ),
    "counts of an exponential": Family(
        "dx = k*(m - x)*dt + s*dB; y ~ Poisson(exp(x)); x(0) ~ Normal(m, 0.5)",
        {"k": 0.3, "s": 0.4},
        "",
        1.0,
        None,
        (1, 9),
    ),
    "a well far from 0": Family(
        "dx = (k*(m - x) + c*(m - x)^3)*dt + s*dB; y ~ Normal(x, tau); x(0) ~ Normal(m, 2)",
        {"k": 0.2, "c": 0.02, "s": 2.0, "tau": 0.8},
        "",
        0.5,
        level=(-300, 300),
    ),
}


PASSES = 8


def system_of(family: Family) -> sam.System:
    intervals: dict[str, Any] = dict.fromkeys([*family.usual, *family.positive.split()], (0, None))
    return sam.System.from_equations(family.lines, params=intervals | ({"p": (0, 1)} if "dp" in family.lines else {}))


@in_float64
def plain_filter(system: sam.System, p: dict[str, float], y: np.ndarray, step: float, seed: int) -> float:
    """A bootstrap filter on Heun's steps with Euler's noise. It takes only the system's functions."""
    rng, parts, pieces, count = np.random.default_rng(seed), system.parts, 50, 20_000
    drift, noise = (jax.jit(jax.vmap(lambda x, f=f: f(x, p))) for f in (system.drift, system.diffusion))
    x, h, total = np.ones((count, len(system.states))), step / pieces, 0.0

    def arguments(law: Any) -> np.ndarray:
        return np.array(jax.vmap(lambda x: law.arguments.at(x, p))(x)).T

    for law in parts.first:
        mean, sd, eta = *np.vstack([arguments(law), np.zeros(count)])[:2], rng.normal(size=count)
        x[:, system.states.index(law.name)] = mean * np.exp(sd * eta) if law.kind == "LogNormal" else mean + sd * eta
    laws = {
        "Normal": stats.norm.logpdf,
        "LogNormal": lambda y, m, s: stats.norm.logpdf(np.log(y), np.log(m), s) - np.log(y),
        "Poisson": stats.poisson.logpmf,
        "Binomial": stats.binom.logpmf,
    }
    for k, row in enumerate(y):
        for _ in range(pieces * bool(k)):
            G, slope = np.asarray(noise(x)), np.asarray(drift(x))
            shock = np.einsum("nij,nj->ni", G, rng.normal(0, h**0.5, G.shape[::2]))
            x = x + h * (slope + np.asarray(drift(x + h * slope + shock))) / 2 + shock
        cells = zip(parts.observations, row, strict=True)
        logs = np.nan_to_num(
            sum(laws[law.kind](v, *arguments(law)) for law, v in cells if v == v) + 0 * x[:, 0], nan=-np.inf
        )
        total += special.logsumexp(logs) - np.log(count)
        x = x[np.searchsorted(np.cumsum(special.softmax(logs))[:-1], (rng.random() + np.arange(count)) / count)]
    return total


def outcome(seed: int, filtered: bool) -> list[Any]:
    rng, (name, family) = np.random.default_rng([25, seed]), [*FAMILIES.items()][seed % len(FAMILIES)]
    system, p = system_of(family), {key: value * np.exp(rng.normal(0, 0.25)) for key, value in family.usual.items()}
    step, rows = family.step * np.exp(rng.normal(0, 0.25)), int(rng.integers(30, 70))
    p |= {"m": rng.uniform(*family.level)} if family.level else {}
    values = sam.simulate(system, p, family.start, step * np.arange(rows), seed=seed)
    values[1:][rng.random(values[1:].shape) < 0.15 * (rng.random() < 0.4)] = np.nan
    began = time.perf_counter()
    result = sam.fit(system, values, dt=step, seed=seed)
    seconds, at_truth = time.perf_counter() - began, sam.fit(system, values, dt=step, fixed=p).llf
    served = filtered and family.start is None and "Exact" not in family.lines
    gap = spread = np.nan
    if served and all(result.params.values()):
        passes = np.array([plain_filter(system, result.params, values, step, k) for k in range(PASSES)])
        gap = result.llf - special.logsumexp(passes, b=1 / PASSES)  # The filter is unbiased before the logarithm.
        spread = passes.std(ddof=1) / PASSES**0.5
    worst = max(abs(result.params[key] - p[key]) / result.bse[key] for key in p)
    return [
        f"{seed}: {name}",
        result.converged,
        seconds,
        result.llf - at_truth,
        worst,
        gap,
        spread,
        result.llf_mc_se,
        result.numerical_error,
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--filtered", type=int, default=10, help="so many first cases also get the particle filter")
    parser.add_argument("--families", type=int, nargs="+", default=range(len(FAMILIES)), help="by their places")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = sorted(range(arguments.first, arguments.first + arguments.count), key=lambda seed: seed % len(FAMILIES))
    seeds, rows = [seed for seed in seeds if seed % len(FAMILIES) in arguments.families], []
    for seed in seeds:
        rows.append(outcome(seed, seed < arguments.first + arguments.filtered))
        print(*rows[-1], file=sys.stderr, flush=True)
    header = [
        "case",
        "converged",
        "s",
        "llf above the truth's",
        "most standard errors off",
        "llf less the filter's",
        "the filter's error",
        "llf_mc_se",
        "numerical error",
    ]
    show(hardware(), header, rows)
    above, median = sum(row[3] > 0 for row in rows), np.median([row[2] for row in rows])
    print(f"{above} of {len(rows)} are above the truth. The median fit takes {median:.2g} s.")
