"""The likelihood of random one-state systems with two wells or two roots, against a plain filter on a grid."""

import argparse
import sys
import time
import warnings

import numpy as np
from scipy import stats

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, show
from tests.oracles import grid_filter

FAMILIES = {
    "two wells": ("k*x*(1 - x^2) + m/10", "x", lambda x, p: p["k"] * x * (1 - x**2) + p["m"] / 10, lambda x: x),
    "two roots": ("k*(m - x)", "x^2", lambda x, p: p["k"] * (p["m"] - x), np.square),
}
FIRSTS = {"diffuse": "", "a first law": "x(0) ~ Normal(0.5, 1)"}


def outcome(seed: int, fitted: bool) -> list:
    """The error of llf, its stated error, and how far the plain filter itself moves on a finer grid."""
    rng, (name, (drift, mean, b, h)) = np.random.default_rng([34, seed]), [*FAMILIES.items()][seed % 2]
    first = [*FIRSTS.values()][seed // 2 % 2]
    lines = f"dx = ({drift})*dt + s*dB; y ~ Normal({mean}, tau); {first}"
    system = sam.System.from_equations(lines, params=dict.fromkeys(["k", "s", "tau"], (0, None)))
    low, high = np.log([[0.2, 0.4, 0.1, 0.25], [2.0, 1.1, 1.0, 1.5]])
    *sizes, step = np.exp(rng.uniform(low, high))
    p, rows = dict(zip(["k", "s", "tau"], sizes, strict=True), m=rng.uniform(-2, 2)), int(rng.integers(20, 80))
    steps = step * (rng.choice([0.5, 0.8, 1.0, 1.7], rows - 1) if rng.random() < 0.3 else np.ones(rows - 1))
    times = np.append(0, np.cumsum(steps))
    values = sam.simulate(system, p, None if first else [rng.normal()], times, seed=seed).ravel()
    values[1:][rng.random(rows - 1) < 0.15 * (rng.random() < 0.3)] = np.nan
    began = time.perf_counter()
    result = sam.fit(system, values, times=times, fixed=None if fitted else p)
    seconds, p = time.perf_counter() - began, result.params
    reach = np.sqrt(np.nanmax(np.abs(values)) + 6 * p["tau"]) + 5 * p["s"] * steps.max() ** 0.5 + 3
    plain = [
        grid_filter(
            lambda x: np.clip(b(x, p), -200, 200),
            lambda x: p["s"] + 0 * x,
            stats.norm(0.5, 1).logpdf if first else None,
            lambda y, x: stats.norm.logpdf(y, h(x), p["tau"]),
            values,
            steps,
            np.array([-1, 1]) * (reach if name == "two roots" else 4.5 + 3 * p["tau"]),
            cells,
        )[0]
        for cells in (700, 1000)
    ]
    stated = result.numerical_error + 3 * result.llf_mc_se
    return [name, result.method, result.llf - plain[1], stated, abs(plain[1] - plain[0]), seconds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--fitted", action="store_true", help="at the estimate, and not at the true parameters")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    outcomes = []
    for seed in range(arguments.first, arguments.first + arguments.count):
        outcomes.append(outcome(seed, arguments.fitted))
        print(seed, *outcomes[-1], file=sys.stderr, flush=True)
    rows = []
    for name in FAMILIES:
        miss, stated, own, seconds = np.array([row[2:] for row in outcomes if row[0] == name]).T
        within = (np.abs(miss) <= stated + own).sum()
        rows.append([name, len(miss), np.isfinite(miss).sum(), within, np.nanmax(np.abs(miss)), np.median(seconds)])
    show(hardware(), ["family", "systems", "with llf", "within the errors", "largest miss", "median s"], rows)
