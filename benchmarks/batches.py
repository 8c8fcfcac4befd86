"""What a batch saves: `fit_many` against a loop over `fit`, and how `by=` grows with the number of series."""

import argparse
import functools
import time
import tracemalloc
import warnings

import jax
import numpy as np

import sam_jax as sam
from benchmarks.common import hardware, medians, show
from sam_jax.runtime.precision import float64

LOGISTIC = sam.models.Logistic()
NOISY = sam.Latent(LOGISTIC, sam.noise.LogNormal())
COUNTS = sam.Latent(LOGISTIC, sam.noise.Poisson())
MANY = {
    "noisy, 100 rows": (NOISY, {"delta": 0.4, "c": 500.0, "sigma": 0.2, "tau": 0.1}, 100, 1.0),
    "counts, 100 rows": (COUNTS, {"delta": 0.4, "c": 50.0, "sigma": 0.2}, 100, 1.0),
    "sparse, 200 rows": (LOGISTIC, {"delta": 0.1, "c": 1000.0, "sigma": 0.1}, 200, 10.0),
    "sparse, 1000 rows": (LOGISTIC, {"delta": 0.1, "c": 1000.0, "sigma": 0.1}, 1000, 10.0),
}


def many_against_a_loop(repeats: int, count: int = 48) -> None:
    rows = []
    for name, (model, params, length, dt) in MANY.items():
        series = list(sam.simulate(model, params, params["c"], dt * np.arange(length), paths=count))
        jobs = {
            "many": functools.partial(sam.fit_many, model, series, dt=dt),
            "loop": lambda model=model, series=series, dt=dt: [sam.fit(model, one, dt=dt) for one in series],
        }
        together, apart = medians(jobs, repeats).values()
        gap = max(abs(one.llf - other.llf) for one, other in zip(jobs["many"](), jobs["loop"](), strict=True))
        rows.append([name, together, apart, together / apart, gap])
    show(f"{hardware()}. {count} logistic series", ["series", "fit_many, s", "loop, s", "ratio", "gap in llf"], rows)


def panel(count: int, length: int) -> list[np.ndarray]:
    """Logistic series, each with its own c."""
    levels = 1000 * np.exp(0.3 * np.random.default_rng(0).normal(size=count))
    params = {"delta": 0.4, "c": 1.0, "sigma": 0.1}
    return list(sam.simulate(LOGISTIC, params, 0.7, np.arange(float(length)), paths=count) * levels[:, None])


def growth_with_the_series(repeats: int) -> None:
    def summarised(series: list[np.ndarray]) -> None:
        result = sam.fit(LOGISTIC, series, dt=1, by=["c"])
        assert result.converged and result.summary()

    jobs = {count: functools.partial(summarised, panel(count, 10)) for count in (200, 2000)}
    rows = []
    for count, seconds in medians(jobs, repeats).items():
        tracemalloc.start()
        jobs[count]()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append([count, seconds, 1000 * seconds / count, peak, 1000 * peak / count])
    header = ["series", "s", "ms a series", "host MB", "kB a series"]
    show("A fit and its summary, with c by series of 10 rows", header, rows)


def compiling_the_pure_function() -> None:
    rows = []
    for name, model, dt in (("plain", LOGISTIC, 1.0), ("sparse", LOGISTIC, 3.0), ("noisy", NOISY, 1.0)):
        seconds = []
        for count in (4, 30):
            series = panel(count, 40)
            around = {"delta": 0.4, "sigma": 0.1} | {f"c[{k}]": np.median(own) for k, own in enumerate(series)}
            around |= {"tau": 0.05} if model is NOISY else {}
            with float64(True):
                function = sam.make_log_likelihood(model, series, dt=dt, by=["c"], around=around)
                start = time.perf_counter()
                jax.jit(jax.value_and_grad(function)).lower(around).compile()
                seconds.append(time.perf_counter() - start)
        rows.append([name, *seconds, seconds[1] / seconds[0]])
    show(
        "Compiling make_log_likelihood and its gradient, in seconds", ["series", "4 groups", "30 groups", "ratio"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", sam.FitWarning)
    many_against_a_loop(repeats)
    growth_with_the_series(repeats)
    compiling_the_pure_function()
