"""The paper's experiments with Theorem 1, on data from the Exact Algorithm: Tables 1 and 2, and Theorem 4."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import sam_jax as sam
from benchmarks.common import hardware, show, vector
from tests.cases import FITS, PAPER, PAPER_BOX

MODEL = sam.models.Logistic()
THEOREM_1: dict[str, Any] = {"dt": 1.0, "method": "sam", "bounds": PAPER_BOX}
REGIMES: dict[str, Callable[[int], float]] = {
    "(i) N = n/50": lambda n: n / 50,
    "(ii) N = √n/5": lambda n: n**0.5 / 5,
    "(iii) N = ⁴√n/2": lambda n: n**0.25 / 2,
}


def series_inside_the_box(n: int) -> tuple[np.ndarray, sam.FitResult]:
    """The first series whose maximum lies 1.5 standard errors inside the paper's box, as Θ must hold it."""
    low, high = np.array([*PAPER_BOX.values()]).T
    for seed in range(100):
        values = sam.simulate(MODEL, PAPER, 700.0, np.arange(n + 1.0), seed=seed)
        exact = sam.fit(MODEL, values, dt=1.0)
        theta, margin = vector(exact.params), 1.5 * vector(exact.bse)
        if np.all((low < theta - margin) & (theta + margin < high)):
            return values, exact
    raise RuntimeError("No series has its maximum inside the box.")


def repeated(values: np.ndarray, exact: sam.FitResult, draws: int, repeats: int) -> tuple[np.ndarray, np.ndarray]:
    """θ̂ₙᴺ − θ̂ₙ with a new Ξ in each fit, and the bias that each fit reports."""
    fits = sam.fit_many(MODEL, [values] * repeats, start=exact.params, draws=draws, seed=draws, **THEOREM_1)
    gaps = np.array([vector(fit.params) for fit in fits]) - vector(exact.params)
    return gaps, np.array([vector(fit.mc_bias) for fit in fits])


def mean_and_error(samples: np.ndarray) -> str:
    return f"{samples.mean():.3g} ({samples.std(ddof=1) / len(samples) ** 0.5:.2g})"


def table_1(sizes: Sequence[int]) -> None:
    def cells(params: dict[str, float], bse: dict[str, float]) -> list[str]:
        digits = {"delta": (4, 5), "c": (1, 2), "sigma": (5, 6)}
        return [f"{params[name]:.{own}f} ({bse[name]:.{error}f})" for name, (own, error) in digits.items()]

    values, reference = sam.datasets.logistic_paper().values, FITS["logistic_paper"]
    fits = [sam.fit(MODEL, values, draws=N, **THEOREM_1) for N in sizes]
    rows = [[N, *cells(fit.params, fit.bse)] for N, fit in zip(sizes, fits, strict=True)]
    rows.append(["True maximum", *cells(reference["params"], reference["bse"])])
    show("Table 1: estimates (standard errors), n = 1000", ["N", "δ", "c", "σ"], rows)


def table_2(sizes: Sequence[int], repeats: int) -> None:
    values, exact = series_inside_the_box(250)
    rows = []
    for N in sizes:
        gaps, _ = repeated(values, exact, N, repeats)
        scaled = N**0.5 * gaps * [1e5, 1, 1e5]
        rows.append([N, *map(mean_and_error, scaled.T)])
    title = f"Table 2: mean (standard error) of √N (θ̂ₙᴺ − θ̂ₙ) over {repeats} repeats, n = 250"
    show(title, ["N", "δ × 10⁵", "c", "σ × 10⁵"], rows)


def theorem_4(lengths: Sequence[int], repeats: int) -> None:
    """√n (θ̂ₙᴺ − θ̂ₙ) is what the draws add to the limit law of √n (θ̂ₙ − θ₀)."""
    series, rows = {n: series_inside_the_box(n) for n in lengths}, []
    for regime, rule in REGIMES.items():
        row = [regime]
        for n, (values, exact) in series.items():
            gaps, reported = repeated(values, exact, round(rule(n)), repeats)
            row.append(f"{mean_and_error(n**0.5 * gaps[:, 0])}; {n**0.5 * reported[:, 0].mean():.3g}")
        rows.append(row)
    title = f"Theorem 4: mean (standard error) of √n (δ̂ₙᴺ − δ̂ₙ) over {repeats} repeats; and √n times the mean mc_bias"
    show(title, ["regime", *(f"n = {n}" for n in lengths)], rows)


def main(small: bool) -> None:
    print(hardware())
    if small:
        table_1([100])
        table_2([25], repeats=8)
        theorem_4([250], repeats=8)
    else:
        table_1([1, 2, 5, 10, 20, 50, 100, 200, 300, 10_000])
        table_2([25, 50, 100], repeats=1000)
        theorem_4([400, 1600, 6400], repeats=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="one size for each table, and few repeats")
    warnings.simplefilter("ignore", sam.FitWarning)  # With N fixed and small, the tolerance is missed.
    main(parser.parse_args().small)
