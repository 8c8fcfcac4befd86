"""The default fit on 200 random series, and the spectral densities against the guided ones."""

import argparse
import re
import time
import warnings
from collections import Counter
from typing import Any

import numpy as np

import sam_jax as sam
from benchmarks.common import hardware, show
from benchmarks.random_series import Case, random_case

ABOUT_THE_DATA = "The fit did not converge: the likelihood has no maximum|Not identified|The curvature"
COMPARED = 12


def outcome(case: Case, result: Any) -> str:
    """A fit that finds no maximum is right if the truth, and a fit from there, are no better than where it stopped."""
    if any(not re.match(ABOUT_THE_DATA, sentence) for sentence in result.warnings):
        return "warns about the estimator"
    at_truth = sam.fit(case.model, case.values, dt=case.dt, fixed=case.params)
    rivals = (
        [at_truth] if result.converged else [at_truth, sam.fit(case.model, case.values, dt=case.dt, start=case.params)]
    )
    if any(rival.llf > result.llf + 0.02 + 4 * np.hypot(rival.llf_mc_se, result.llf_mc_se) for rival in rivals):
        return "misses a higher likelihood"
    return "converges" if result.converged else "rightly finds no maximum"


def disagreement(case: Case) -> np.ndarray:
    """On some transitions that both engines serve without a warning: their difference, in its reported errors."""
    rows, found = np.linspace(0, len(case.values) - 2, COMPARED).astype(int), []
    with warnings.catch_warnings():
        warnings.simplefilter("error", sam.FitWarning)
        try:
            for options in ({"method": "spectral"}, {"method": "guided", "draws": 2000, "seed": 1}):
                found.append(
                    sam.log_density(
                        case.model, case.params, case.values[rows], case.values[rows + 1], case.dt, **options
                    )
                )
        except (sam.FitWarning, sam.ModelError):
            return np.empty(0)
    (spectral, numerical), (guided, monte_carlo) = found
    # The guided estimator's quadrature and Bessel function are good to 1e-9.
    return np.maximum(np.abs(spectral - guided) - numerical - 2e-9, 0) / (monte_carlo + 1e-300)


def main(seeds: range, densities: bool) -> None:
    outcomes, engines, seconds, deviations = Counter(), Counter(), [], [np.empty(0)]
    for seed in seeds:
        case, taken, engine = random_case(seed), np.nan, "none"
        try:
            sam.fit(case.model, case.values, dt=case.dt)
            start = time.perf_counter()
            result = sam.fit(case.model, case.values, dt=case.dt)
            taken, engine = time.perf_counter() - start, result.method
            verdict, said = outcome(case, result), result.warnings
        except sam.ModelError as error:
            verdict, said = "is refused", (str(error),)
        if densities:
            deviations.append(disagreement(case))
        if verdict not in ("converges", "rightly finds no maximum") or taken > 2 or deviations[-1].max(initial=0) > 4:
            worst = deviations[-1].max(initial=0)
            print(
                f"seed {seed}, {case.model.name}, {engine}, {taken:.1f} s, {worst:.1f} errors apart: {verdict}",
                *said,
                flush=True,
            )
        outcomes[verdict], engines[engine], seconds = outcomes[verdict] + 1, engines[engine] + 1, [*seconds, taken]
    show(hardware(), ["The fit", "series"], outcomes.most_common())
    show("What ran", ["method", "series"], engines.most_common())
    show("A repeated fit, in seconds", ["median", "95%", "slowest"], [np.nanquantile(seconds, [0.5, 0.95, 1]).tolist()])
    if densities:
        z = np.concatenate(deviations)
        row = [len(z), *(int((z > limit).sum()) for limit in (2, 3, 4)), float(z.max())]
        show(
            "Spectral against guided, in Monte Carlo errors", ["densities", "over 2", "over 3", "over 4", "most"], [row]
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--fits-only", action="store_true", help="leave out the comparison of densities")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    sam.enable_compilation_cache()
    main(range(arguments.first, arguments.first + arguments.series), not arguments.fits_only)
