"""The default likelihood against Euler's as the steps grow: the estimates, and how often their intervals cover."""

import argparse
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import chi2

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, show, vector

MODEL, TRUTH = sam.models.Logistic(), {"delta": 0.5, "c": 1000.0, "sigma": 0.3}
STEPS, TRANSITIONS = (0.1, 0.25, 0.5, 1.0, 2.0), 500
METHODS = {"sam-jax": "auto", "Euler's method": "euler"}
CRITICAL = chi2.ppf(0.95, 1)


class Study(NamedTuple):
    estimates: np.ndarray  # A row for each series, and a column for each parameter.
    coverage: np.ndarray  # A share for each parameter.
    converged: int


def study(paths: np.ndarray, dt: float, method: str) -> Study:
    """A profile interval holds the truth exactly when the likelihood-ratio test at the truth accepts."""
    options: dict[str, Any] = {"dt": dt, "method": method}
    fits, coverage = sam.fit_many(MODEL, paths, **options), []
    for name, value in TRUTH.items():
        held = sam.fit_many(MODEL, paths, fixed={name: value}, **options)
        statistic = np.array([2 * (free.llf - fixed.llf) for free, fixed in zip(fits, held, strict=True)])
        covered = statistic < CRITICAL
        # Check that identity on the intervals themselves, for a series on each side of the limit.
        clear = np.abs(statistic - CRITICAL) > 0.5
        for k in (*np.flatnonzero(covered & clear)[:1], *np.flatnonzero(~covered & clear)[:1]):
            low, high = fits[k].profile(name, values=[value]).interval
            assert (low < value < high) == covered[k]
        coverage.append(covered.mean())
    print(dt, method, *coverage, file=sys.stderr, flush=True)
    estimates = np.array([vector(fit.params) for fit in fits])
    return Study(estimates, np.array(coverage), sum(fit.converged for fit in fits))


def draw(studies: dict[str, list[Study]], path: str) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for label, each in studies.items():
        low, median, high = np.quantile([one.estimates[:, 2] for one in each], [0.025, 0.5, 0.975], axis=1)
        left.fill_between(STEPS, low, high, alpha=0.2, linewidth=0)
        left.plot(STEPS, median, "o-", label=label)
        right.plot(STEPS, [100 * one.coverage[2] for one in each], "o-", clip_on=False)
    left.axhline(TRUTH["sigma"], color="black", linestyle=":", label="The true value")
    right.axhline(95, color="black", linestyle=":")
    left.set(title="The estimate of σ, in 95% of series", xscale="log")
    right.set(title="95% intervals that hold the true σ", ylim=(0, 100))
    right.yaxis.set_major_formatter("{x:.0f}%")
    for axes in (left, right):
        axes.set_xticks(STEPS, [f"{step:g}" for step in STEPS])
        axes.set_xlabel("Time between observations")
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
    left.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main(series: int, figure: str) -> None:
    studies: dict[str, list[Study]] = {label: [] for label in METHODS}
    rows = []
    for seed, dt in enumerate(STEPS, FIRST_SEED):
        paths = sam.simulate(MODEL, TRUTH, 700.0, dt * np.arange(TRANSITIONS + 1), paths=series, seed=seed)
        for label, method in METHODS.items():
            found = study(paths, dt, method)
            studies[label].append(found)
            medians = np.median(found.estimates, axis=0)
            cells = [f"{share:.1%}, {median:.4g}" for share, median in zip(found.coverage, medians, strict=True)]
            rows.append([dt, label, *cells, found.converged])
    title = f"{hardware()}. Coverage of 95% profile intervals in {series} series, and the median estimate"
    show(title, ["step", "likelihood", *(f"{name} = {value:g}" for name, value in TRUTH.items()), "converged"], rows)
    draw(studies, figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--figure", default="docs/pictures/against_euler.png")
    warnings.simplefilter("ignore", sam.FitWarning)
    main(**vars(parser.parse_args()))
