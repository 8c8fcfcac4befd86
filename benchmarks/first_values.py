"""How often the default's 95% intervals cover the truth, on short panels whose level is random."""

import argparse
import sys
import warnings

import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, show

MODEL, SERIES, NAMES = sam.models.OrnsteinUhlenbeck(), 50, ("kappa", "mu", "sigma", "sd(mu)")
STARTS = ("in their own equilibrium", "from a common start")


def outcome(seed: int) -> list[bool]:
    """Whether the fit linked the level to the first values, and whether it covers each parameter."""
    rng, rows = np.random.default_rng([35, seed]), 4 + seed // 2 % 9
    kappa, sigma, spread = np.exp(rng.uniform(*np.log([[0.2, 0.3, 0.7], [1.5, 2.0, 3.0]])))
    mu, scatter = rng.uniform(-10, 10), sigma / np.sqrt(2 * kappa)
    levels, decay = rng.normal(mu, sd := spread * scatter, SERIES), np.exp(-kappa)
    values = [np.full(SERIES, mu + sd * rng.uniform(-3, 3)) if seed % 2 else rng.normal(levels, scatter)]
    for _ in range(rows - 1):
        values.append(rng.normal(levels + (values[-1] - levels) * decay, scatter * np.sqrt(1 - decay**2)))
    result = sam.fit(MODEL, [*np.transpose(values)], dt=1, random=["mu"])
    intervals, truth = result.conf_int(), zip(NAMES, (kappa, mu, sigma, sd), strict=True)
    return ["link(mu)" in result.params, *(intervals[name][0] <= value <= intervals[name][1] for name, value in truth)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed, which is even")
    parser.add_argument("--count", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    table = []
    for seed in range(arguments.first, arguments.first + arguments.count):
        table.append(outcome(seed))
        print(seed, *table[-1], file=sys.stderr, flush=True)
    rows = [[start, len(table[k::2]), *np.sum(table[k::2], axis=0)] for k, start in enumerate(STARTS)]
    show(hardware(), ["series", "panels", "linked", *(f"cover {name}" for name in NAMES)], rows)
