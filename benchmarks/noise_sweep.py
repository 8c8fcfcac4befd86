"""The default fit of 200 random noisy series, against a filter that shares no code with the library."""

import argparse
import collections
import concurrent.futures
import multiprocessing
import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, show
from benchmarks.noisy_series import PAIRS, SEASONAL, noisy
from benchmarks.random_series import Case
from sam_jax.runtime.compile import Compiler
from tests.fine_filter import fine_llf


class Outcome(NamedTuple):
    name: str
    method: str
    verdict: str
    seconds: float
    above_truth: float
    gap: float  # From the fine filter's log-likelihood at the estimate.
    error: float  # As the fit reports it.


def independent_llf(case: Case, params: dict[str, float]) -> float:
    panel, total = case.values if isinstance(case.values, list) else [case.values], 0.0
    for k, values in enumerate(panel):
        own = {name: params.get(name, params.get(f"{name}[{k}]")) for name in case.model.param_names}
        total += fine_llf(case.model, own, case.design["times"], values, case.design["inputs"])
    return total


def verdict(result: Any) -> str:
    edges = [name for name, edge in result.model.parameters.edges.items() if result.params.get(name) == edge]
    return "no maximum" if not result.converged else "on an edge" if edges else "inside"


def fitted(seed: int) -> tuple[Any, float] | None:
    """The result and its seconds, or None if the fit is refused. A fit that compiled is timed again."""
    case = noisy(seed)
    for _ in range(2):
        began = time.monotonic()

        try:
            result = case.fit()
        except sam.ModelError as error:
            print(f"{seed} is refused: {error}", file=sys.stderr, flush=True)
            return None
        seconds = time.monotonic() - began
        if Compiler.last_started < began:
            break
    print(f"{seed}: {seconds:.2f} s, {result.method}", file=sys.stderr, flush=True)
    return (case, result), seconds


def outcomes_of(seeds: range) -> list[Outcome]:
    """The fits run alone, and those of one model together. The fine filter then has all the cores."""
    in_order = sorted(seeds, key=lambda seed: seed % len(PAIRS + SEASONAL))
    fits = {seed: found for seed in in_order if (found := fitted(seed))}
    jobs = [(case, params) for (case, result), _ in fits.values() for params in (case.params, result.params)]
    with concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        values = np.reshape([*pool.map(independent_llf, *zip(*jobs, strict=True))], (-1, 2))
    return [
        Outcome(
            f"{seed}: {case.model.name}",
            result.method,
            verdict(result),
            seconds,
            *(result.llf - llfs),
            result.numerical_error,
        )
        for (seed, ((case, result), seconds)), llfs in zip(fits.items(), values, strict=True)
    ]


def report(outcomes: list[Outcome], count: int) -> None:
    seconds, above, gaps = np.array([one[3:6] for one in outcomes]).T
    rows = [
        ["Refused", count - len(outcomes)],
        ["Fits with an llf", int(np.isfinite(above).sum())],
        ["The least by which it exceeds that of the true parameters", float(np.nanmin(above))],
        ["Its largest gap from the fine filter's", float(np.nanmax(np.abs(gaps)))],
        ["Median seconds", float(np.median(seconds))],
        ["Most seconds", float(seconds.max())],
        *map(list, collections.Counter(one.verdict for one in outcomes).most_common()),
        *map(list, collections.Counter(one.method for one in outcomes).most_common()),
    ]
    show(f"{hardware()}. {count} noisy series", ["", ""], rows)
    if misses := [one for one in outcomes if not (one.above_truth > 0 and abs(one.gap) < 0.02 and one.seconds < 10)]:
        show("Those that miss a target", Outcome._fields, misses)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    Compiler.hot = 0  # The times are those of optimised kernels, which a process has from its third small fit on.
    report(outcomes_of(range(arguments.first, arguments.first + arguments.count)), arguments.count)
