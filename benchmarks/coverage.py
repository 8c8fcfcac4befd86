"""Whether intervals cover and tests keep their level, over many simulated series."""

import argparse
import warnings
from typing import Any

import numpy as np
from scipy.stats import chi2

import sam_jax as sam
from benchmarks.common import show

MODEL, TRUTH = sam.models.Logistic(), {"delta": 0.5, "c": 1000.0, "sigma": 0.3}


def profile_coverage(paths: np.ndarray, method: str) -> list[Any]:
    """A profile interval holds the truth exactly when the likelihood-ratio test at the truth accepts."""
    options: dict[str, Any] = {"dt": 1.0, "method": method}
    full, row = sam.fit_many(MODEL, paths, **options), [method]
    for name, value in TRUTH.items():
        held = sam.fit_many(MODEL, paths, fixed={name: value}, **options)
        assert all(fit.converged for fit in full + held)
        statistic = np.array([2 * (free.llf - fixed.llf) for free, fixed in zip(full, held, strict=True)])
        covered = statistic < chi2.ppf(0.95, 1)
        # Check that identity on the intervals themselves, for some series on each side of the limit.
        clear = np.abs(statistic - chi2.ppf(0.95, 1)) > 0.5
        for k in (*np.flatnonzero(covered & clear)[:3], *np.flatnonzero(~covered & clear)[:3]):
            low, high = full[k].profile(name, values=[value]).interval
            assert (low < value < high) == covered[k]
        row.append(f"{covered.mean():.1%}")
    return row


def rejection_rates(paths: np.ndarray) -> None:
    checks = [fit.diagnose() for fit in sam.fit_many(MODEL, paths, dt=1.0)]
    rows = [[name, sum(check.tests[name].pvalue < 0.05 for check in checks)] for name in checks[0].tests]
    rows.append(["overall", sum(bool(check.rejected) for check in checks)])
    show(f"Rejections at 5% in {len(paths)} series of {paths.shape[1] - 1} transitions", ["test", "rejections"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    count = parser.parse_args().series
    warnings.simplefilter("ignore", sam.FitWarning)
    simulated = sam.simulate(MODEL, TRUTH, 700.0, np.arange(1001.0), paths=count)
    coverage = [profile_coverage(simulated, method) for method in ("auto", "euler")]
    show(f"Coverage of 95% profile intervals in {count} series", ["method", "δ", "c", "σ"], coverage)
    fitted = sam.fit(MODEL, simulated[0, :251], dt=1.0).params
    rejection_rates(sam.simulate(MODEL, fitted, 700.0, np.arange(251.0), paths=200, seed=1))
