"""The paper's experiments with Theorem 1, on data from the Exact Algorithm: Tables 1 and 2, and Theorem 4."""

import argparse
import warnings
from typing import Any

import numpy as np

import sam_jax as sam
from benchmarks.common import show, vector
from tests.cases import PAPER, PAPER_BOX

MODEL = sam.models.Logistic()
NAMES = ["δ", "c", "σ"]


def data(n: int) -> tuple[np.ndarray, Any]:
    """The first series whose maximum lies 1.5 standard errors inside the paper's box, as Θ must hold it."""
    low, high = np.array([*PAPER_BOX.values()]).T
    for seed in range(100):
        values = sam.simulate(MODEL, PAPER, 700.0, np.arange(n + 1.0), seed=seed)
        exact = sam.fit(MODEL, values, dt=1.0)
        theta, margin = vector(exact.params), 1.5 * vector(exact.bse)
        if np.all((low < theta - margin) & (theta + margin < high)):
            return values, exact
    raise RuntimeError("No series has its maximum inside the box.")


def repeats(values: np.ndarray, exact: Any, draws: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """θ̂ₙᴺ − θ̂ₙ in each of `count` fits, and the 1/N bias that each reports."""
    options: dict[str, Any] = {"method": "sam", "bounds": PAPER_BOX, "draws": draws, "seed": draws}
    fits = sam.fit_many(MODEL, [values] * count, dt=1.0, start=exact.params, **options)
    gaps = np.array([vector(fit.params) for fit in fits]) - vector(exact.params)
    return gaps, np.array([vector(fit.mc_bias) for fit in fits])


def mean_and_error(rows: np.ndarray) -> list[str]:
    return [f"{m:.3g} ({e:.2g})" for m, e in zip(rows.mean(axis=0), rows.std(axis=0) / len(rows) ** 0.5, strict=True)]


def table_1(values: np.ndarray, exact: Any, largest: int) -> None:
    def cells(fit: Any) -> list[str]:
        return [f"{fit.params[name]:.5g} ({fit.bse[name]:.4g})" for name in PAPER]

    rows = [
        [N, *cells(sam.fit(MODEL, values, dt=1.0, method="sam", bounds=PAPER_BOX, draws=N))]
        for N in (1, 2, 5, 10, 20, 50, 100, 200, 300, largest)
    ]
    show("Table 1: estimates (standard errors), n = 1000", ["N", *NAMES], [*rows, ["guided", *cells(exact)]])


def table_2_and_rates(count: int) -> None:
    values, exact = data(250)
    sizes = (2, 4, 8, 25, 50, 100)
    found = {N: repeats(values, exact, N, count) for N in sizes}
    rows = [[N, *mean_and_error(N**0.5 * found[N][0])] for N in sizes[3:]]
    show(f"Table 2: mean (standard error) of √N (θ̂ₙᴺ − θ̂ₙ) over {count} repeats, n = 250", ["N", *NAMES], rows)

    spread = np.array([found[N][0].std(axis=0) for N in sizes])
    bias, reported = (np.array([found[N][part][:, 0].mean() for N in sizes]) for part in (0, 1))
    rows = [[N, *spread[k], bias[k], reported[k]] for k, N in enumerate(sizes)]
    # Each bias is weighted by its own precision: at large N it is lost in the noise.
    bias_slope = np.polyfit(np.log(sizes), np.log(np.abs(bias)), 1, w=np.abs(bias) / spread[:, 0])[0]
    slopes = [
        *np.polyfit(np.log(sizes), np.log(spread), 1)[0],
        bias_slope,
        np.polyfit(*np.log([sizes, -reported]), 1)[0],
    ]
    header = ["N", *(f"sd of {name}" for name in NAMES), "bias of δ", "reported bias of δ"]
    show("Monte Carlo error and bias against N, n = 250", header, [*rows, ["slope in log N", *slopes]])


def three_regimes(count: int) -> None:
    """√n (θ̂ₙᴺ − θ̂ₙ) is what the Monte Carlo scheme adds to the limit law of √n (θ̂ₙ − θ₀)."""
    rules = {
        "(i) N = n/50": lambda n: n // 50,
        "(ii) N = √n/5": lambda n: round(n**0.5 / 5),
        "(iii) N = 3": lambda n: 3,
    }
    sets, rows = {n: data(n) for n in (400, 1600, 6400)}, []
    for name, rule in rules.items():
        row = [name]
        for n, (values, exact) in sets.items():
            gaps = repeats(values, exact, rule(n), max(count * 400 // n, 10))[0]
            row.append(mean_and_error(n**0.5 * gaps)[0])
        rows.append(row)
    show("Theorem 4: mean (standard error) of √n (δ̂ₙᴺ − δ̂ₙ)", ["regime", *(f"n = {n}" for n in sets)], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--largest", type=int, default=10_000, help="the largest N of Table 1")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sam.FitWarning)  # With N fixed and small, the tolerance is missed.
    table_1(*data(1000), arguments.largest)
    table_2_and_rates(arguments.repeats)
    three_regimes(arguments.repeats // 4)
