"""Noisy fits that are hard for a filter, against an easy one. Each runs in a new process, and so compiles."""

import argparse
import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np

import sam_jax as sam
from benchmarks.common import hardware, show
from tests.cases import noisy_case

LOGISTIC = sam.models.Logistic()
COUNTS, SPREAD = (sam.Latent(LOGISTIC, noise) for noise in (sam.noise.Poisson(), sam.noise.NegativeBinomial()))


def counted(params: dict[str, float], rows: int, rng: np.random.Generator, paths: int = 1, k: float = np.inf) -> Any:
    """By Euler's scheme in NumPy, which leaves all the compiling to the fit. `e` is the size of a season in c."""
    z, states = np.full(paths, np.log(params["c"])), []
    for step in range(50 * rows):
        states += [np.exp(z)] * (step % 50 == 0)
        c = params["c"] * (1 + params.get("e", 0) * np.cos(2 * np.pi * step / 50 / 12))
        drift = params["delta"] * (1 - np.exp(z) / c) - params["sigma"] ** 2 / 2
        z = z + drift / 50 + params["sigma"] * rng.normal(size=paths) / 50**0.5
    means = np.array(states).T * (1 if k == np.inf else rng.gamma(k, 1 / k, (paths, rows)))
    return list(rng.poisson(means).astype(float))


def selected(rng: np.random.Generator) -> dict[str, Any]:
    """An allele that goes from 3% to 100% in 160 generations."""
    frequencies = [0.03]
    for _ in range(160):
        now = frequencies[-1]
        frequencies.append(rng.binomial(6000, now + 0.07 * now * (1 - now)) / 6000)
    model = sam.Latent(sam.models.WrightFisher(), sam.noise.Binomial())
    return {"model": model, "values": rng.binomial(100, frequencies[::10]) * 1.0, "dt": 10, "inputs": {"n": 100}}


def arguments_of(name: str) -> dict[str, Any]:
    rng, usual = np.random.default_rng(0), {"delta": 0.5, "c": 30.0, "sigma": 0.3}
    match name:
        case "sigma = 0":
            return noisy_case(0)
        case "k = inf":
            return {"model": SPREAD, "values": counted(usual, 80, rng)[0], "dt": 1}
        case "a season":
            model = COUNTS.substitute(c="c*(1 + e*cos(2*pi*t/12))")
            return {"model": model, "values": counted(usual | {"e": 0.5}, 72, rng)[0], "dt": 1}
        case "groups":
            panel = [counted(usual | {"c": c}, 30, rng, k=8)[0] for c in (4, 40, 900)]
            return {"model": SPREAD, "values": panel, "dt": 1, "by": ["c"]}
        case "strong selection":
            return selected(rng)
        case "counts near 1e12":
            return {"model": COUNTS, "values": counted(usual | {"c": 1e12}, 30, rng)[0], "dt": 1}
        case "100 series" | "1000 series":
            return {"model": COUNTS, "values": counted(usual, 8, rng, int(name.split()[0])), "dt": 1}
    return {"model": COUNTS, "values": counted(usual, 80, rng)[0], "dt": 1}


NAMES = ["easy", "sigma = 0", "k = inf", "a season", "groups", "strong selection", "counts near 1e12"]
NAMES += ["100 series", "1000 series"]


def fit_twice(name: str) -> None:
    warnings.simplefilter("ignore")
    arguments = arguments_of(name)
    for _ in range(2):
        began = time.perf_counter()
        result = sam.fit(**arguments)
        print(time.perf_counter() - began)
    print(result.numerical_error, result.method, result.converged)


def compare() -> None:
    rows: list[list[Any]] = []
    for name in NAMES:
        command = [sys.executable, "-m", "benchmarks.hard_noise", "--fit", name]
        first, again, error, *facts = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
        rows.append(
            [
                name,
                float(first),
                float(first) / (rows[0][1] if rows else float(first)),
                float(again),
                float(error),
                *facts,
            ]
        )
    show(hardware(), ["fit", "first, s", "ratio", "repeated, s", "numerical error", "filter", "converged"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", help=argparse.SUPPRESS)
    name = parser.parse_args().fit
    compare() if name is None else fit_twice(name)
