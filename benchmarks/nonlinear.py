"""Nonlinear systems: the references, the honesty of the errors, and speed beside a particle filter and as rows grow."""

import argparse
import functools
import sys
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, medians, show, vector
from benchmarks.nonlinear_sweep import FAMILIES, system_of
from benchmarks.startup import peer, run
from sam_jax.fitting.search import Scoring
from sam_jax.fitting.surrogates import extended_kalman
from sam_jax.optimize.newton import newton
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Stopping
from sam_jax.runtime.compile import Compiler
from sam_jax.runtime.precision import in_float64
from tests.cases import PUBLIC, SYSTEMS, named_case

STEPS_A_YEAR, SPREAD = 50, 0.1
CYCLE = {"a": 0.55, "b": 0.026, "s1": 0.2, "d": 0.024, "c": 0.8, "s2": 0.25, "tau": 0.25}


def references() -> None:
    rows = []
    for name in ("lynx_hare", "neuron", "heston"):
        truth, began = SYSTEMS[name], time.perf_counter()
        result = sam.fit(**named_case(name))
        off = max(abs(result.params[key] - truth["params"][key]) / error for key, error in truth["bse"].items())
        wide = max(abs(result.bse[key] / error - 1) for key, error in truth["bse"].items())
        errors = [result.llf - truth["llf"], result.llf_mc_se, result.numerical_error, truth.get("llf_error", 0.0)]
        rows.append([name, time.perf_counter() - began, result.draws, off, wide, *errors])
    header = [
        "case",
        "first fit, s",
        "draws",
        "estimate off",
        "bse off",
        "llf off",
        "llf_mc_se",
        "numerical",
        "its own",
    ]
    show(hardware(), header, rows)


def seeds() -> None:
    fits, rows = [sam.fit(**named_case("lynx_hare"), seed=FIRST_SEED + seed) for seed in range(160)], []
    values = np.array([[*vector(fit.params)[:-1], fit.llf] for fit in fits])
    errors = np.array([[*vector(fit.mc_se)[:-1], fit.llf_mc_se] for fit in fits])
    for count in (40, 160):
        rows.append([count, *values[:count].std(axis=0, ddof=1) / np.sqrt((errors[:count] ** 2).mean(axis=0))])
    show("The spread over seeds, against the reported error", ["seeds", *[*fits[0].params][:-1], "llf"], rows)


def bias(count: int = 12) -> None:
    """In a mean over seeds, the Monte Carlo error of `llf` no longer hides the numerical one."""
    fits = [sam.fit(**named_case("neuron"), seed=FIRST_SEED + seed) for seed in range(count)]
    off, reported = np.array([[fit.llf - SYSTEMS["neuron"]["llf"], fit.numerical_error] for fit in fits]).T
    row = [off.mean(), off.std(ddof=1) / count**0.5, reported.mean(), reported.min()]
    show(f"The neuron, over {count} seeds", ["llf off", "its standard error", "mean numerical error", "least"], [row])


@in_float64
def by_extended_filter(system: sam.System, values: np.ndarray, start: np.ndarray) -> np.ndarray:
    scoring = Scoring(extended_kalman(system, system.observe(values, dt=1), 4))
    found = newton(
        scoring, start[None], np.ones(1, bool), Space.of(system, {}, {}), Stopping(1e-3, prompt=True), lambda _: None
    )
    return found.evaluation.theta[0]


def one_series(system: sam.System, rows: int, seed: int) -> np.ndarray:
    """Whether each Wald interval is finite and covers the truth; our estimate; and the extended filter's."""
    values = sam.simulate(system, CYCLE, [30.0, 10.0], np.arange(float(rows)), seed=seed)
    result, truth = sam.fit(system, values, dt=1, seed=seed), vector(CYCLE)
    low, high = np.array([result.conf_int()[name] for name in CYCLE]).T
    covered = (low < truth) & (truth < high) & np.isfinite(high) & result.converged
    print(seed, *covered, file=sys.stderr, flush=True)
    return np.stack([covered, vector(result.params), by_extended_filter(system, values, truth)])


def coverage(rows: int = 40, count: int = 100) -> None:
    system = system_of(FAMILIES["predator and prey"])
    covered, ours, extended = np.stack([one_series(system, rows, FIRST_SEED + k) for k in range(count)], axis=1)
    truth, spread = vector(CYCLE), ours.std(axis=0)
    table = [
        ["covered by Wald's interval", *covered.mean(axis=0)],
        ["our bias, in standard deviations", *(ours.mean(axis=0) - truth) / spread],
        ["the extended filter's", *(extended.mean(axis=0) - truth) / spread],
    ]
    show(f"{count} series of predators and prey, with {rows} rows each", ["", *CYCLE], table)


def particle_filter() -> Any:
    """Euler's steps in the logarithms, from the law of the states given the first row."""
    import pypomp

    table, case = pd.read_csv(PUBLIC / "lynx_hare.csv", index_col="year")[["hare", "lynx"]], SYSTEMS["lynx_hare"]
    logs = np.log(table.iloc[0].to_numpy(float))

    # pypomp finds these arguments by their names.
    def first(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return dict(zip("hl", logs + theta_["tau"] * jax.random.normal(key, (2,)), strict=True))

    def step(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        x, p, shocks = X_, theta_, jnp.sqrt(dt) * jax.random.normal(key, (2,))
        h = x["h"] + (p["a"] - p["b"] * jnp.exp(x["l"]) - p["s1"] ** 2 / 2) * dt + p["s1"] * shocks[0]
        return {"h": h, "l": x["l"] + (p["d"] * jnp.exp(h) - p["c"] - p["s2"] ** 2 / 2) * dt + p["s2"] * shocks[1]}

    def density(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        pairs = ((jnp.log(Y_["hare"]), X_["h"]), (jnp.log(Y_["lynx"]), X_["l"]))
        return sum(jax.scipy.stats.norm.logpdf(y, x, theta_["tau"]) - y for y, x in pairs)

    theta = pypomp.PompParameters(case["params"] | case["fixed"])
    return pypomp.Pomp(
        table.iloc[1:], theta, ["h", "l"], float(table.index[0]), first, step, dmeas=density, nstep=STEPS_A_YEAR
    )


def speed() -> None:
    model, keys, arguments = particle_filter(), iter(jax.random.split(jax.random.key(0), 999)), named_case("lynx_hare")

    def one_pass(particles: int) -> float:
        model.pfilter(particles, key=next(keys))
        return float(np.asarray(model.results_history[-1].logLiks).item())

    particles = round(2000 * (np.std([one_pass(2000) for _ in range(60)], ddof=1) / SPREAD) ** 2)
    values = [one_pass(particles) for _ in range(10)]
    for _ in range(2):  # The kernels of a small fit are optimised from the third on.
        sam.fit(**arguments)
    taken = medians({0: lambda: sam.fit(**arguments).bse, 1: functools.partial(one_pass, particles)}, 5)
    script = "import sam_jax as sam; from tests.cases import named_case; sam.fit(**named_case('lynx_hare')).bse"
    first = medians({0: functools.partial(run, sys.executable, "-c", script), 1: peer}, 2)
    rows = [
        ["repeated, against one pass", *taken.values(), taken[0] / taken[1]],
        ["first, against pymle", *first.values(), first[0] / first[1]],
    ]
    show("Lynx and hare", ["fit", "s", "the peer's", "ratio"], rows)
    print(f"{particles} particles give {np.mean(values):.2f}, with a spread of {np.std(values, ddof=1):.2f}.")


def long_series() -> None:
    system, truth, rows = named_case("neuron")["model"], SYSTEMS["neuron"]["params"], []
    values = sam.simulate(system, truth, None, np.arange(5000) / 10)
    Compiler.hot = 0  # So the first of these fits does all the compiling.
    for count in (500, 500, 5000):
        began = time.perf_counter()
        result = sam.fit(system, values[:count], dt=0.1)
        share = max(result.mc_se[name] / error for name, error in result.bse.items())
        rows.append(
            [
                count,
                time.perf_counter() - began,
                result.converged,
                result.draws,
                share,
                result.llf_mc_se,
                result.numerical_error,
            ]
        )
    show("The neuron", ["rows", "s", "converged", "draws", "mc_se / bse", "llf_mc_se", "numerical error"], rows[1:])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (references, seeds, bias, coverage, speed, long_series)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts])
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts:
        parts[name]()
