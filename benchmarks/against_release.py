"""This checkout against a released commit, in two processes that take turns: `--commit 20f49ba`."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]


def jobs() -> dict[str, tuple[int, Callable[[], Any]]]:
    """Each job with its number of repeats. They use released names only."""
    import jax.numpy as jnp

    import sam_jax as sam
    from tests.cases import FITS, PAPER, PAPER_BOX, series

    def fit(case: str, model: Any = None, **options: Any) -> Callable[[], Any]:
        (values, times), model = series(case), model or getattr(sam.models, FITS[case]["model"])()
        return lambda: sam.fit(model, values, times=times, **options)

    logistic, typed = sam.models.Logistic(), sam.Diffusion.from_formula("r*v*(1 - v/c)", "s*v", (0, None))
    paths = sam.simulate(logistic, PAPER, 700.0, np.arange(251.0), paths=400)
    long = sam.Transitions(paths[:, :-1].ravel(), paths[:, 1:].ravel(), np.ones(10**5))
    wells = sam.GradientDiffusion(lambda x, p: jnp.sum(p["a"] * x**2 / 2 - x**4 / 4), ["a"], 2)
    track, fitted = sam.simulate(wells, {"a": 1.0}, np.ones(2), np.arange(501) * 0.1), fit("logistic_paper")()
    command = [sys.executable, "-m", "sam_jax", "fit", "tests/reference/logistic_paper.csv", "--model", "logistic"]
    return {
        "logistic_paper": (61, fit("logistic_paper")),
        "logistic_paper, as a formula": (31, fit("logistic_paper", typed)),
        "logistic_paper, Euler": (61, fit("logistic_paper", method="euler")),
        "logistic_paper, Theorem 1": (5, fit("logistic_paper", method="sam", draws=100, bounds=PAPER_BOX)),
        "logistic_sparse": (15, fit("logistic_sparse")),
        "logistic_sparse, guided": (15, fit("logistic_sparse", method="guided")),
        "ckls_annual": (15, fit("ckls_annual")),
        "logistic_very_sparse": (3, fit("logistic_very_sparse")),
        "two dimensions": (15, lambda: sam.fit(wells, track, dt=0.1)),
        "100,000 transitions": (5, lambda: sam.fit(logistic, long)),
        "fit_many, 400 series": (5, lambda: sam.fit_many(logistic, paths, dt=1.0)),
        "a profile": (7, lambda: fitted.profile("delta")),
        "residuals": (3, fitted.residuals),
        "the command, no cache": (3, lambda: subprocess.run([*command, "--no-cache"], check=True, capture_output=True)),
    }


def serve() -> None:
    """List the jobs, then time each one that is named on standard input."""
    warnings.simplefilter("ignore")
    known = jobs()
    print(";".join(f"{name}:{repeats}" for name, (repeats, _) in known.items()), flush=True)
    for line in sys.stdin:
        start = time.perf_counter()
        known[line.strip()][1]()
        print(time.perf_counter() - start, flush=True)


def compare(commit: str) -> None:
    from benchmarks.common import hardware, show

    def start(folder: Path | str) -> Any:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        environment = os.environ | {"PYTHONPATH": str(folder)}
        return subprocess.Popen([sys.executable, "-P", __file__, "--serve"], cwd=folder, env=environment, **pipes)

    def seconds(worker: Any, name: str) -> float:
        print(name, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with start(folder) as old, start(ROOT) as new:
            listed, _ = old.stdout.readline(), new.stdout.readline()
            rows = []
            for name, repeats in (job.split(":") for job in listed.split(";")):
                taken = np.array([[seconds(worker, name) for worker in (old, new)] for _ in range(int(repeats) + 1)])[
                    1:
                ]
                rows.append([name, *(1000 * np.median(taken, axis=0)), float(np.median(taken[:, 1] / taken[:, 0]))])
    show(hardware(), ["job", f"{commit}, ms", "now, ms", "median ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="20f49ba")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    serve() if arguments.serve else compare(arguments.commit)
