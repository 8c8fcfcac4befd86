"""Whether intervals and bands cover on logistic counts, with their noise in the model and without it."""

import argparse
import warnings
from typing import Any

import numpy as np
from scipy.stats import chi2

import sam_jax as sam
from benchmarks.common import FIRST_SEED, show

DYNAMICS, TRUTH = sam.models.Logistic(), {"delta": 0.5, "c": 50.0, "sigma": 0.2}
COUNTS = sam.Latent(DYNAMICS, sam.noise.Poisson())


def coverage(model: Any, counts: np.ndarray) -> tuple[list[Any], list[sam.FitResult]]:
    """A profile interval holds the truth exactly when the likelihood-ratio test at the truth accepts."""
    full, row = sam.fit_many(model, counts, dt=1.0), []
    for name, value in TRUTH.items():
        held = sam.fit_many(model, counts, dt=1.0, fixed={name: value})
        statistic = np.array([2 * (free.llf - fixed.llf) for free, fixed in zip(full, held, strict=True)])
        covered = statistic < chi2.ppf(0.95, 1)
        for k in (*np.flatnonzero(statistic < 3)[:1], *np.flatnonzero(statistic > 4.5)[:1]):
            low, high = full[k].profile(name, values=[value]).interval
            assert (low < value < high) == covered[k]
        row.append(f"{covered.mean():.1%}, {np.median([fit.params[name] for fit in full]):.3g}")
    return [*row, sum(fit.converged for fit in full)], full


def bands(fits: list[sam.FitResult], states: np.ndarray) -> str:
    """The share of states within their band. Its error comes from the spread between the series."""
    shares = []
    for fit, path in zip(fits, states, strict=True):
        low, high = fit.smooth((0.025, 0.975)).quantiles
        shares.append(np.mean((low < path) & (path < high)))
    return f"{np.mean(shares):.1%} ± {np.std(shares, ddof=1) / np.sqrt(len(shares)):.1%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--steps", type=int, default=100)
    size, steps = vars(parser.parse_args()).values()
    warnings.simplefilter("ignore", sam.FitWarning)
    hidden = sam.simulate(DYNAMICS, TRUTH, 50.0, np.arange(steps + 1), paths=size, seed=FIRST_SEED)
    seen = np.random.default_rng(1).poisson(hidden).astype(float)
    (own, fits), (ignored, _) = coverage(COUNTS, seen), coverage(DYNAMICS, seen)
    header = ["model", *(f"{name} = {value:g}" for name, value in TRUTH.items()), "converged"]
    rows = [["With Poisson noise", *own], ["Ignoring the noise", *ignored]]
    show(f"Coverage of 95% profile intervals in {size} series, and the median estimate", header, rows)
    known = sam.fit_many(COUNTS, seen, dt=1.0, fixed=TRUTH)
    print(f"\n95% bands cover {bands(fits, hidden)} of the states, and {bands(known, hidden)} at the true parameters.")
