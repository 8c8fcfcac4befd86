"""The cost of a fit in 1, 2, 5 and 10 dimensions: a ring of coupled double wells, 500 transitions."""

import functools
import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

import sam_jax as sam
from benchmarks.common import hardware, medians, show


def potential(x: Any, p: Any) -> Any:
    return jnp.sum(p["a"] * x**2 / 2 - p["b"] * x**4 / 4 - 0.25 * (x - jnp.roll(x, 1)) ** 2)


def main() -> None:
    warnings.simplefilter("ignore", sam.ApproximationWarning)
    space, truth = {"a": (None, None), "b": (0, None), "sigma": (0, None)}, {"a": 1.0, "b": 0.5, "sigma": 0.7}
    rows = []
    for dim in (1, 2, 5, 10):
        model = sam.GradientDiffusion(potential, space, dim, scale=lambda p: p["sigma"])
        values = sam.simulate(model, truth, np.ones(dim), np.arange(501) * 0.1)
        job, start = functools.partial(sam.fit, model, values, dt=0.1), time.perf_counter()
        result, first = job(), time.perf_counter() - start
        ratio = max(result.mc_se[name] / result.bse[name] for name in truth)
        rows.append([dim, first, medians({0: job}, 3)[0], result.draws, ratio])
    show(hardware(), ["dim", "first fit, s", "warm, s", "draws", "mc_se / bse"], rows)


if __name__ == "__main__":
    main()
