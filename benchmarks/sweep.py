"""The default fit on 300 random series, and the spectral densities against the guided ones."""

import argparse
import contextlib
import re
import time
import warnings
from collections import Counter
from typing import Any

import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, show
from benchmarks.random_series import KINDS, Case
from sam_jax.runtime.compile import Compiler

ABOUT_THE_DATA = (
    "The fit did not converge: the likelihood has no maximum|Not identified|The curvature|The maximum is at"
)
COMPARED = 12


def outcome(case: Case, result: Any) -> str:
    """A fit is right if the truth, and a fit from there, are no better than where it stopped."""
    if any(not re.match(ABOUT_THE_DATA, sentence) for sentence in result.warnings):
        verdict = "warns about the estimator"
    else:
        verdict = "converges" if result.converged else "rightly finds no maximum"
    for options, miss in (
        ({"fixed": case.params}, "ends below the truth"),
        ({"start": case.params}, "misses a higher maximum"),
    ):
        with contextlib.suppress(sam.ModelError):
            other = case.fit(**options)
            if not other.llf <= result.llf + 0.02 + 4 * np.hypot(other.llf_mc_se, result.llf_mc_se) and np.isfinite(
                other.llf
            ):
                if "start" in options and not (result.converged or other.converged):
                    return "rightly finds no maximum, but on a lower ridge"
                return f"{miss}{'' if result.converged else ', and finds none'}"
    return verdict


def disagreement(case: Case) -> np.ndarray:
    """On some transitions that both densities serve without a warning: their difference, in its reported errors."""
    rows, found = np.linspace(0, len(case.values) - 2, COMPARED).astype(int), []
    with warnings.catch_warnings():
        warnings.simplefilter("error", sam.FitWarning)
        try:
            for options in ({"method": "spectral"}, {"method": "guided", "draws": 2000, "seed": 1}):
                found.append(
                    sam.log_density(
                        case.model, case.params, case.values[rows], case.values[rows + 1], case.design["dt"], **options
                    )
                )
        except (sam.FitWarning, sam.ModelError):
            return np.empty(0)
    (spectral, numerical), (guided, monte_carlo) = found
    # The guided estimator's quadrature and Bessel function are good to 1e-9.
    return np.maximum(np.abs(spectral - guided) - numerical - 2e-9, 0) / (monte_carlo + 1e-300)


def main(kinds: list[str], first: int, share: float, densities: bool) -> None:
    outcomes, methods, seconds, deviations = {kind: Counter() for kind in kinds}, Counter(), [], [np.empty(0)]
    for kind, seed in [(one, first + k) for one in kinds for k in range(round(share * KINDS[one][1]))]:
        case, taken, method = KINDS[kind][0](seed), np.nan, "none"
        try:
            start = time.perf_counter()
            result = case.fit()
            if Compiler.last_started > time.monotonic() - (time.perf_counter() - start):
                start = time.perf_counter()
                case.fit()
            taken, method = time.perf_counter() - start, result.method
            verdict, said = outcome(case, result), result.warnings
        except sam.ModelError as error:
            verdict, said = "is refused", (str(error),)
        deviations.append(disagreement(case) if densities and kind == "catalogue" else np.empty(0))
        worst = deviations[-1].max(initial=0)
        if verdict not in ("converges", "rightly finds no maximum") or taken > 2 or worst > 4:
            facts = f"{kind} {seed}, {case.model.name}, {method}, {taken:.1f} s, {worst:.1f} errors apart"
            print(f"{facts}: {verdict}.", *(sentence[:90] for sentence in said), flush=True)
        outcomes[kind][verdict], methods[method] = outcomes[kind][verdict] + 1, methods[method] + 1
        seconds.append(taken)
    verdicts = [verdict for verdict, _ in sum(outcomes.values(), Counter()).most_common()]
    show(hardware(), ["The fit", *kinds], [[one, *(outcomes[kind][one] for kind in kinds)] for one in verdicts])
    show("What ran", ["method", "series"], methods.most_common())
    show("A repeated fit, in seconds", ["median", "95%", "slowest"], [np.nanquantile(seconds, [0.5, 0.95, 1]).tolist()])
    if densities:
        z = np.concatenate(deviations)
        row = [len(z), *(int((z > limit).sum()) for limit in (2, 3, 4)), float(z.max())]
        show(
            "Spectral against guided, in Monte Carlo errors", ["densities", "over 2", "over 3", "over 4", "most"], [row]
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed of each kind")
    parser.add_argument("--share", type=float, default=1.0, help="of the usual number of series")
    parser.add_argument("--fits-only", action="store_true", help="leave out the comparison of densities")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    sam.enable_compilation_cache()
    main(arguments.kinds, arguments.first, arguments.share, not arguments.fits_only)
