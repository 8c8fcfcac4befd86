"""What inputs, `t` and groups cost, against the plain model on the same series."""

import argparse
import functools
import tracemalloc

import numpy as np
import pandas as pd

import sam_jax as sam
from benchmarks.common import hardware, medians, show
from tests.cases import INPUTS, REFERENCE

TYPED = sam.Diffusion.from_formula("delta*v*(1 - v/c)", "sigma*v", (0, None))
LOGISTIC = sam.models.Logistic()


def against_plain(repeats: int) -> None:
    rows = []
    for name, case in INPUTS.items():
        table = pd.read_csv(REFERENCE / case["file"])
        fit = functools.partial(sam.fit, values=table.value.to_numpy(), times=table.time.to_numpy())
        model = sam.Diffusion.from_formula(case["drift"], case["diffusion"], (0, None), inputs=case["inputs"])
        jobs = {
            "own": functools.partial(fit, model, inputs=table[case["inputs"]] if case["inputs"] else None),
            "typed": functools.partial(fit, TYPED),
            "built in": functools.partial(fit, LOGISTIC),
        }
        own, typed, built_in = medians(jobs, repeats).values()
        rows.append([f"`{name}`", 1000 * own, own / typed, own / built_in])
    show(f"{hardware()}. A repeated fit", ["series", "ms", "/ plain formulas", "/ built-in Logistic"], rows)


def by_groups(repeats: int) -> None:
    rng, times = np.random.default_rng(0), np.arange(51.0)
    levels = 1000 * np.exp(0.3 * rng.normal(size=200))
    panel = list(
        sam.simulate(LOGISTIC, {"delta": 0.4, "c": 1.0, "sigma": 0.1}, 0.7, times, paths=200) * levels[:, None]
    )
    jobs = {count: functools.partial(sam.fit, LOGISTIC, panel[:count], dt=1, by=["c"]) for count in (20, 60, 200)}
    rows = []
    for count, seconds in medians(jobs, repeats).items():
        tracemalloc.start()
        assert jobs[count]().converged
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append([count, seconds, 1000 * seconds / count, peak, 1000 * peak / count])
    show(
        "Logistic with c by series, of 50 transitions each",
        ["groups", "s", "ms a group", "host MB", "kB a group"],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    repeats = parser.parse_args().repeats
    against_plain(repeats)
    by_groups(repeats)
