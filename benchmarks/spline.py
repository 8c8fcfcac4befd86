"""How often the band of `Spline` covers the true drift of a sparse double well, beside Euler's band."""

import argparse
import time
import warnings

import jax
import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, show

TRUTH, PARAMS = sam.models.DoubleWell(), {"a": 1.0, "b": 1.0, "mu": 0.0, "sigma": 0.8}
SPLINE, LEVELS = sam.models.Spline(knots=8), np.linspace(0.05, 0.95, 19)


@jax.jit
def basis(knots: np.ndarray, states: np.ndarray) -> jax.Array:
    """The drift is linear in its values at the knots."""
    return jax.jacfwd(lambda drift: SPLINE.drift(states, {"knots": knots, "drift": drift}))(np.zeros(len(knots)))


def covered(result: sam.FitResult, states: np.ndarray) -> np.ndarray:
    weights = np.asarray(basis(result.params["knots"], states))
    errors = np.sqrt(np.einsum("ni,ij,nj->n", weights, result.cov_params()[:8, :8], weights))
    return result.converged & (np.abs(weights @ result.params["drift"] - TRUTH.drift(states, PARAMS)) < 1.96 * errors)


def main(count: int, dt: float, rows: int) -> None:
    paths, table = sam.simulate(TRUTH, PARAMS, 1.0, dt * np.arange(rows + 1), paths=count, seed=FIRST_SEED), []
    for method in ("auto", "euler"):
        began, results = time.monotonic(), [sam.fit(SPLINE, path, dt=dt, method=method) for path in paths]
        seconds = (time.monotonic() - began) / count
        hits = np.array([covered(one, np.quantile(path, LEVELS)) for one, path in zip(results, paths, strict=True)])
        shares = f"{hits.mean():.1%} ± {hits.mean(axis=1).std() / count**0.5:.1%}", f"{hits.mean(axis=0).min():.0%}"
        table.append([method, sum(one.converged for one in results), *shares, seconds])
    header = ["method", "converged", "covered", "at the worst quantile", "seconds each"]
    show(f"{hardware()}. {count} series of {rows} steps of {dt}", header, table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--dt", type=float, default=0.5)
    parser.add_argument("--rows", type=int, default=1000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main(arguments.series, arguments.dt, arguments.rows)
