"""Large problems: time and peak memory, each in a process of its own, and `fit_many` against a loop."""

import functools
import multiprocessing
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import sam_jax as sam
from benchmarks.common import hardware, medians, show, vector
from tests.cases import PAPER, PAPER_BOX, series

MODEL = sam.models.Logistic()


def _measure(job: Callable[[], Any], warm_up: Callable[[], Any], repeats: int) -> tuple[float, float, float]:
    def peak() -> float:  # ru_maxrss would count the memory of the parent.
        status = Path("/proc/self/status")
        if status.exists():
            return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

    warm_up()
    before, seconds = peak(), []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), peak(), peak() - before


def measure(job: Callable[[], Any], warm_up: Callable[[], Any], repeats: int) -> tuple[float, float, float]:
    """Median seconds, the peak MB of the process, and how much of it the job added."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, job, warm_up, repeats).result()


def converge(data: Any, **options: Any) -> None:
    assert sam.fit(MODEL, data, **options).converged


def long_series() -> None:
    paths = sam.simulate(MODEL, PAPER, 700.0, np.arange(1001.0), paths=1000)
    data = sam.Transitions(paths[:, :-1].ravel(), paths[:, 1:].ravel(), np.ones(10**6))
    warm_up = functools.partial(converge, data.take(slice(5000)))
    rows = [
        [f"guided, n = {n:,}", *measure(functools.partial(converge, data.take(slice(n))), warm_up, 3)[:2]]
        for n in (10**5, 10**6)
    ]
    theorem1 = functools.partial(converge, series("logistic_paper")[0], dt=1.0, method="sam", bounds=PAPER_BOX)
    big = measure(functools.partial(theorem1, draws=10_000), functools.partial(theorem1, draws=500), 1)
    title = f"Ten times the transitions take {rows[1][1] / rows[0][1]:.1f} times as long"
    show(title, ["fit", "seconds", "peak MB"], [*rows, ["Theorem 1, n = 1000, N = 10,000", *big[:2]]])


def many_series() -> None:
    paths, found = sam.simulate(MODEL, PAPER, 700.0, np.arange(250.0), paths=1000), {}
    jobs = {
        "fit_many": lambda: found.update(many=sam.fit_many(MODEL, paths, dt=1.0)),
        "loop over fit": lambda: found.update(loop=[sam.fit(MODEL, path, dt=1.0) for path in paths]),
    }
    seconds = medians(jobs, 2)
    gap = max(
        np.max(np.abs(vector(one.params) - vector(other.params)) / vector(one.bse))
        for one, other in zip(found["many"], found["loop"], strict=True)
    )
    rows = [[name, taken, taken / seconds["loop over fit"]] for name, taken in seconds.items()]
    show(f"1000 series of 250 values; they differ by at most {gap:.1g} standard errors", ["", "seconds", "ratio"], rows)


def long_files() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        files = {count: Path(folder, f"{count}.csv") for count in (100, 10**5, 10**6)}
        for count, file in files.items():
            stamps = (np.datetime64("2000-01-01T00:00") + np.arange(count)).astype(str)
            values = np.random.default_rng(0).lognormal(size=count)
            file.write_text("date,value\n" + "".join(map("{},{:.6f}\n".format, stamps, values)))
        for count in (10**5, 10**6):
            read = functools.partial(sam.read_series, files[count])
            seconds, _, added = measure(read, functools.partial(sam.read_series, files[100]), 3)
            rows.append([f"{count:,}", seconds, added])
    show("read_series", ["rows", "seconds", "MB added"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sam.FitWarning)
    print(hardware())
    long_series()
    many_series()
    long_files()
