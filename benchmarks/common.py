"""Timing and printing, for every benchmark."""

import os
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

import sam_jax as sam
from tests.cases import FITS

FIRST_SEED = 10_000
"""Where the studies' seeds begin. The manual's figures need seeds that the code was not tuned on, so move this on
whenever a fault is mended on one of them."""


def hardware() -> str:
    device = jax.devices()[0]
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, JAX device {device.device_kind}; "
        f"Python {platform.python_version()}, jax {jax.__version__}"
    )


def medians(jobs: Mapping[Any, Callable[[], Any]], repeats: int) -> dict[Any, float]:
    """Each job's median seconds, after a first call. The jobs take turns, so that drift hits all alike."""
    seconds: dict[Any, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(taken[1:])) for name, taken in seconds.items()}


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """A Markdown table, ready for the docs."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
        return str(value)

    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)


def model_of(case: str) -> Any:
    return getattr(sam.models, FITS[case]["model"])()


def error(case: str, params: Mapping[str, float]) -> float:
    """The largest distance from the true maximum likelihood estimate, in standard errors."""
    truth = FITS[case]
    return max(abs(params[name] - value) / truth["bse"][name] for name, value in truth["params"].items())


def vector(named: Mapping[str, float]) -> np.ndarray:
    return np.array(list(named.values()))
