"""How often 95% profile intervals cover the truth on short logistic series with a random capacity.

Such an interval covers a value if and only if the likelihood-ratio test does not reject it, which takes one fit.
"""

import argparse
import concurrent.futures
import multiprocessing
import warnings

import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, show

MODEL, TIMES, SERIES = sam.models.Logistic(), np.arange(6.0), 40
TRUTH = {"delta": 0.6, "c": 100.0, "sigma": 0.2, "sd(c)": 0.3}
KINDS = {'random=["c"]': {"random": ["c"]}, 'by=["c"]': {"by": ["c"]}, "pooled": {}}
NAMES, CRITICAL = ("delta", "sigma", "sd(c)"), 3.8415


def one_panel(seed: int) -> np.ndarray:
    """For each kind of fit and each name: whether it is covered, and the estimate. Series start at 30."""
    warnings.simplefilter("ignore")
    panel, table = [*sam.simulate(MODEL, TRUTH, 30.0, TIMES, paths=SERIES, seed=FIRST_SEED + seed)], []
    for options in KINDS.values():
        result = sam.fit(MODEL, panel, times=TIMES, **options)
        for name in NAMES:
            if name not in result.params:
                table.append([np.nan, np.nan])
                continue
            start = result.params if result.converged and all(result.params.values()) else None
            held = sam.fit(MODEL, panel, times=TIMES, start=start, fixed={name: TRUTH[name]}, **options)
            table.append([2 * (result.llf - held.llf) < CRITICAL, result.params[name]])
    return np.reshape(table, (len(KINDS), len(NAMES), 2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=200)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    with concurrent.futures.ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        means = np.mean([*pool.map(one_panel, range(arguments.panels))], axis=0)
    rows = [
        [kind, *("" if np.isnan(mean) else f"{share:.1%}, mean {mean:.3f}" for share, mean in row)]
        for kind, row in zip(KINDS, means, strict=True)
    ]
    show(f"{hardware()}. {arguments.panels} panels", ["fit", *(f"{name} = {TRUTH[name]}" for name in NAMES)], rows)
