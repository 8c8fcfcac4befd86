"""Whether the sandwich tells the truth: the spread of estimates over seeds, against the reported `mc_se`."""

import warnings
from typing import Any

import numpy as np

import sam_jax as sam
from benchmarks.common import model_of, show, vector
from tests.cases import FITS, PAPER_BOX, series


def calibrate(case: str, seeds: int, **options: Any) -> list[list[Any]]:
    (values, times), truth = series(case), FITS[case]
    fits = [sam.fit(model_of(case), values, times=times, seed=seed, **options) for seed in range(seeds)]
    assert all(fit.converged for fit in fits)
    estimates, errors, bse = (np.array([vector(getattr(fit, n)) for fit in fits]) for n in ("params", "mc_se", "bse"))
    ratios = estimates.std(axis=0, ddof=1) / np.median(errors, axis=0)
    llf_ratio = np.std([fit.llf for fit in fits], ddof=1) / np.median([fit.llf_mc_se for fit in fits])
    label = f"{case}, {options.get('method', 'guided')}, N = {options['draws']}"
    return [[label, *ratios, llf_ratio, f"{np.abs(bse / vector(truth['bse']) - 1).max():.1%}"]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sam.FitWarning)  # With draws fixed, the tolerance may be missed.
    rows = calibrate("logistic_paper", 200, method="sam", draws=100, bounds=PAPER_BOX)
    rows += calibrate("logistic_sparse", 200, draws=4)
    show("Spread over 200 seeds / median reported error", ["fit", "δ", "c", "σ", "llf", "worst error of bse"], rows)
