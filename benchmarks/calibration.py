"""Whether the sandwich tells the truth: the spread of estimates over seeds, against the reported `mc_se`."""

import argparse
import sys
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, model_of, show, vector
from tests.cases import PAPER_BOX, series


def calibrate(label: str, seeds: int, model: Any, values: Any, **options: Any) -> list[Any]:
    fits = [sam.fit(model, values, seed=FIRST_SEED + seed, **options) for seed in range(seeds)]
    assert all(fit.converged for fit in fits)
    print(label, file=sys.stderr, flush=True)
    estimates, errors, bse = (np.array([vector(getattr(fit, n)) for fit in fits]) for n in ("params", "mc_se", "bse"))
    free = [name not in fits[0].fixed for name in model.param_names]
    estimates, errors, bse = estimates[:, free], errors[:, free], bse[:, free]
    ratios = estimates.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0))
    llf_ratio = np.std([fit.llf for fit in fits], ddof=1) / np.sqrt(np.mean([fit.llf_mc_se**2 for fit in fits]))
    spread, warned = np.abs(bse / np.median(bse, axis=0) - 1).max(), sum(bool(fit.warnings) for fit in fits)
    return [label, seeds, ", ".join(f"{ratio:.2f}" for ratio in ratios), f"{llf_ratio:.2f}", f"{spread:.1%}", warned]


def reference(case: str, seeds: int, what: str, **options: Any) -> list[Any]:
    values, times = series(case)
    return calibrate(f"{what}, `{case}`", seeds, model_of(case), values, times=times, **options)


def main(seeds: int) -> None:
    rows = [
        reference("logistic_paper", seeds, "Theorem 1, N = 100", method="sam", draws=100, bounds=PAPER_BOX),
        reference("logistic_sparse", seeds, "Guided, N = 4", draws=4),
        reference("logistic_paper", seeds, "Default"),
        reference("logistic_sparse", seeds, "Guided, adaptive", method="guided"),
    ]

    def potential(x: Any, p: Any) -> Any:
        return jnp.sum(p["a"] * x**2 / 2 - p["b"] * x**4 / 4) - (x[0] - x[1]) ** 2 / 4

    pair = sam.GradientDiffusion(potential, {"a": (None, None), "b": (0, None)}, 2)
    track = sam.simulate(pair, {"a": 1.0, "b": 0.5}, np.ones(2), np.arange(201) * 0.2)
    rows.append(calibrate("Default, two coupled wells", seeds, pair, track, dt=0.2))
    header = ["Fit", "Seeds", "Each parameter", "`llf`", "Largest change of `bse`", "Fits that warn"]
    show("Spread over the seeds / root mean square of the reported errors", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    warnings.simplefilter("ignore", UserWarning)  # With draws fixed, the tolerance may be missed.
    main(parser.parse_args().seeds)
