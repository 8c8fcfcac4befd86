"""Error against time: sam-jax, pymle and the paper's own recipe, side by side."""

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

import sam_jax as sam
from benchmarks import peer
from benchmarks.common import error, hardware, medians, model_of, show
from sam_jax.runtime.precision import float64
from tests.cases import FITS, PAPER_BOX, series

CASES = ("logistic_paper", "logistic_sparse", "ckls_annual", "logistic_very_sparse")
OURS = "sam-jax, default"


def yardstick(case: str) -> str:
    """On CKLS, Aït-Sahalia's fit is quick but stops seven standard errors away."""
    return f"pymle {'Shoji-Ozaki' if case == 'ckls_annual' else 'Aït-Sahalia'}, L-BFGS-B"


def papers_recipe(values: np.ndarray) -> Callable[[], dict[str, float]]:
    """Theorem 1 with N = 100 and Nelder-Mead, from the paper's box and start."""
    model, data = sam.models.Logistic(), sam.Transitions.from_series(values, dt=1.0)
    value = jax.jit(lambda xi, theta: -sam.log_likelihood(model, data, xi, dict(zip(PAPER_BOX, theta, strict=True))))

    def run() -> dict[str, float]:
        with float64(True):
            xi = sam.draw(jax.random.key(0), model, data, draws=100, method="sam", bounds=PAPER_BOX)
            options = {"method": "Nelder-Mead", "bounds": list(PAPER_BOX.values())}
            found = minimize(lambda theta: float(value(xi, theta)), [0.05, 1150, 0.115], **options)
        return dict(zip(PAPER_BOX, found.x, strict=True))

    return run


def study(case: str, repeats: int, quick: bool) -> list[list[Any]]:
    (values, times), model, seeds = series(case), model_of(case), itertools.count()
    dt, truth = float(times[1] - times[0]), FITS[case]["params"]
    fits: dict[str, Callable[[], Any]] = {OURS: lambda: sam.fit(model, values, dt=dt, seed=next(seeds)).params}
    if not quick:
        fits["sam-jax, Euler"] = lambda: sam.fit(model, values, dt=dt, method="euler").params
    for method, optimiser in itertools.product(peer.METHODS, peer.OPTIMISERS):
        name = f"pymle {method}, {optimiser}"
        if not quick or name == yardstick(case):
            fits[name] = functools.partial(peer.fit, values, dt, truth, method, optimiser)
    if case == "logistic_paper" and not quick:
        fits["Theorem 1, N = 100, Nelder-Mead"] = papers_recipe(values)

    errors: dict[str, list[float]] = {name: [] for name in fits}

    def job(name: str) -> Callable[[], None]:
        return lambda: errors[name].append(error(case, fits[name]()))

    # The two fits of the headline ratio take many turns alone. The slow ones take few.
    seconds = medians({name: job(name) for name in (OURS, yardstick(case))}, repeats)
    seconds |= medians({name: job(name) for name in fits if name not in seconds}, 1)
    return [
        [name, 1000 * seconds[name], seconds[name] / seconds[yardstick(case)], float(np.median(errors[name]))]
        for name in fits
    ]


def draw(tables: dict[str, list[list[Any]]], path: str) -> None:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    styles: dict[str, Any] = {}
    for axes, (case, rows) in zip(figure.subplots(2, 2).ravel(), tables.items(), strict=False):
        for name, milliseconds, _, miss in rows:
            family = name if name.startswith("sam-jax") else name.split(",")[0]
            colour = styles.setdefault(family, f"C{len(styles)}")
            marker = "*" if name == OURS else "s" if name.endswith("L-BFGS-B") else "o"
            axes.loglog(milliseconds, miss, marker, color=colour, markersize=15 if name == OURS else 6, label=name)
        axes.axhline(1, color="0.8", zorder=0)
        axes.set(title=case, xlabel="milliseconds", ylabel="error, in standard errors")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the two fits of the headline ratio, and no figure")
    parser.add_argument("--figure", default="docs/pictures/error_against_time.png")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    print(hardware())
    tables = {}
    for case in CASES:
        tables[case] = study(case, 41, arguments.quick)
        show(case, ["fit", "ms", "time ratio", "error"], tables[case])
    if not arguments.quick:
        draw(tables, arguments.figure)


if __name__ == "__main__":
    main()
