"""Textbook populations and systems, against an easy noisy series. Each runs in a new process, and so compiles."""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import sam_jax as sam
from benchmarks import hard_noise
from benchmarks.common import hardware, show
from tests.cases import TRUTHS, arguments

PATIENCE = 120  # Seconds for both fits of a case.


def positive(equations: str, names: str, **options: Any) -> sam.System:
    return sam.System.from_equations(equations, params=dict.fromkeys(names.split(), (0, None)), **options)


def dosed(rng: np.random.Generator, subjects: int) -> dict[str, Any]:
    """One compartment, with an additive and a proportional error."""
    times = np.array([0, 0.5, 1, 2, 4, 8, 12, 24, 48])
    clearance, volume = np.exp(rng.normal(np.log([4.0, 70.0]), 0.3, (subjects, 2))).T[..., None]
    level = 1000 / volume * np.exp(-clearance / volume * times)
    values = np.where(times > 0, rng.normal(level, np.hypot(0.2, 0.15 * level)), np.nan)
    columns = {"id": np.arange(subjects)[:, None], "time": times, "AMT": 1000.0 * (times == 0), "DV": values}
    table = pd.DataFrame({name: np.broadcast_to(column, values.shape).ravel() for name, column in columns.items()})
    equations = "dA = -CL/V*A*dt; A += AMT; A(0) = 0; DV ~ Normal(A/V, sqrt(a^2 + (b*A/V)^2))"
    model = positive(equations, "CL V a b", inputs=["AMT"])
    return {
        "model": model,
        "values": sam.as_series(table, time="time", value=["DV"], group="id"),
        "random": ["CL", "V"],
    }


def growth_curves(rng: np.random.Generator) -> dict[str, Any]:
    """By Euler's scheme in NumPy, which leaves all the compiling to the fit."""
    capacity, z, states = 100 * np.exp(rng.normal(0, 0.2, 12)), np.log(10) + rng.normal(0, 0.1, 12), []
    for step in range(1500):
        states += [z] * (step % 100 == 0)
        z = z + (0.5 * (1 - np.exp(z) / capacity) - 0.05**2 / 2) / 100 + 0.05 * rng.normal(size=12) / 10
    values = np.exp(rng.normal(np.transpose(states), 0.08))
    model = sam.Latent(sam.models.Logistic(), sam.noise.LogNormal())
    return {"model": model, "values": [*values], "dt": 1, "random": ["c"]}


def linear_effects(rng: np.random.Generator, effects: int) -> dict[str, Any]:
    """A regression with random coefficients, and errors that revert."""
    names = [f"u{k}" for k in range(1, effects)]
    inputs = rng.normal(size=(len(names), 30, 15))
    slopes = rng.normal(1, 0.5, (effects, 30, 1))
    errors = rng.normal(0, 0.5, (30, 15))
    for row in range(1, 15):
        errors[:, row] = 0.6 * errors[:, row - 1] + 0.8 * errors[:, row]
    values = slopes[0] + (slopes[1:] * inputs).sum(axis=0) + errors
    columns = {"id": np.arange(30).repeat(15), "time": np.tile(np.arange(15), 30), "y": values.ravel()}
    table = pd.DataFrame(columns | dict(zip(names, inputs.reshape(len(names), -1), strict=True)))
    mean = " + ".join(["x + b0", *(f"b{name[1:]}*{name}" for name in names)])
    model = positive(f"dx = -k*x*dt + s*dB; y ~ Exact({mean})", "k s", inputs=names, initial="stationary")
    random = [f"b{k}" for k in range(effects)]
    return {"model": model, "values": sam.as_series(table, time="time", value=["y"], group="id"), "random": random}


def compartments(rng: np.random.Generator, size: int) -> dict[str, Any]:
    """A row of cells that exchange heat, of which both ends and the middle are seen."""
    from scipy.linalg import expm

    exchange = np.eye(size, k=1) + np.eye(size, k=-1)
    A = 0.8 * (exchange - np.diag(exchange.sum(axis=1))) - 0.2 * np.eye(size)
    stationary = -np.linalg.inv(A) / 2
    steps = rng.uniform(0.3, 1.7, 200)
    x = [rng.multivariate_normal(np.zeros(size), stationary)]
    for gain in (expm(A * step) for step in steps[1:]):
        x.append(rng.multivariate_normal(gain @ x[-1], stationary - gain @ stationary @ gain.T))
    seen = [0, size // 2, size - 1]
    flows = [" + ".join(f"x{j} - x{k}" for j in np.flatnonzero(row)) for k, row in enumerate(exchange)]
    lines = [f"dx{k} = (d*({flow}) - k*x{k})*dt + s*dB{k}" for k, flow in enumerate(flows)]
    lines += [f"y{k} ~ Normal(x{k}, tau)" for k in seen]
    model = positive("\n".join(lines), "d k s tau", initial="stationary")
    return {"model": model, "values": rng.normal(np.array(x)[:, seen], 0.2), "times": np.cumsum(steps)}


def double_well(rng: np.random.Generator) -> dict[str, Any]:
    model, params = sam.models.DoubleWell(), {"a": 5.0, "b": 1.7, "mu": 0.4, "sigma": 1.2}
    x, values = 1.0, []
    for step in range(80 * 400):
        values += [x] * (step % 400 == 0)
        x += model.drift(x, params) * 0.002 + 1.2 * rng.normal(0, 0.002**0.5)
    return {"model": model, "values": values, "dt": 0.8}


CASES = {
    "easy": lambda rng: hard_noise.arguments_of("easy"),
    "bolus": lambda rng: arguments("bolus"),
    "saturable": lambda rng: arguments("saturable"),
    "120 subjects": lambda rng: dosed(rng, 120),
    "1000 subjects": lambda rng: dosed(rng, 1000),
    "growth curves": growth_curves,
    "8 linear effects": lambda rng: linear_effects(rng, 8),
    "30 states": lambda rng: compartments(rng, 30),
    "double well": double_well,
    **{name: lambda rng, name=name: arguments(name) for name in ("heston", "lynx_hare", "ponds", "logistic_counts")},
}


def fit_twice(name: str) -> None:
    warnings.simplefilter("ignore")
    given = CASES[name](np.random.default_rng(0))
    result = None
    for _ in range(2):
        began = time.perf_counter()
        if result and name == "lynx_hare":  # Its profile takes the place of the repeated fit.
            result.profile("a")
        else:
            result = sam.fit(**given)
        seconds = time.perf_counter() - began
        truth = TRUTHS.get(name, {})
        misses = [abs(result.params[k] - x) / truth["bse"][k] for k, x in truth.get("params", {}).items()]
        errors = max(misses, default=np.nan), result.numerical_error
        print(
            seconds,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
            *errors,
            result.method,
            result.converged,
            flush=True,
        )


def compare(names: list[str]) -> None:
    rows: list[list[Any]] = []
    for name in ["easy", *names]:
        command = ["timeout", str(PATIENCE), sys.executable, "-m", "benchmarks.textbook", "--fit", name]
        first, again, *_ = [*subprocess.run(command, capture_output=True, text=True).stdout.splitlines(), "nan", "nan"]
        seconds, *facts = first.split()
        unit = rows[0][1] if rows else float(seconds)
        errors = [*map(float, facts[:3]), *facts[3:]]
        rows.append([name, float(seconds), float(seconds) / unit, float(again.split()[0]), *errors])
    header = ["fit", "first, s", "ratio", "repeated, s", "peak, GB", "miss, s.e.", "numerical error", "method"]
    show(hardware(), [*header, "converged"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*CASES][1:])
    parser.add_argument("--fit", help=argparse.SUPPRESS)
    options = parser.parse_args()
    compare(options.names) if options.fit is None else fit_twice(options.fit)
