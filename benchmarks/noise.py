"""Fits with noise: against pypomp's particle filter and statsmodels' Kalman filter, and at two lengths."""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import sam_jax as sam
from benchmarks.common import hardware, medians, show
from benchmarks.scale import measure
from tests.cases import LATENT, PUBLIC

PARTICLES, STEPS_A_YEAR = 1000, 365
WELL = sam.Latent(sam.models.DoubleWell(), sam.noise.Normal())


def particle_filter(census: sam.Series, params: dict[str, float]) -> Any:
    """Euler steps of the logistic model from the first count, which has no term."""
    import pypomp

    # pypomp finds these arguments by their names.
    def first(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"v": float(census.values[0])}

    def step(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        x, p = X_, theta_
        growth = p["delta"] * (1 - x["v"] / p["c"]) * dt + p["sigma"] * jnp.sqrt(dt) * jax.random.normal(key)
        return {"v": x["v"] * (1 + growth)}

    def density(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return jax.scipy.stats.poisson.logpmf(Y_["count"], X_["v"])

    counts = pd.DataFrame({"count": census.values[1:]}, index=census.times[1:])
    theta, start = pypomp.PompParameters(params), float(census.times[0])
    return pypomp.Pomp(counts, theta, ["v"], start, first, step, dmeas=density, nstep=STEPS_A_YEAR)


def against_peers(repeats: int) -> None:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    census, nile = sam.read_series(PUBLIC / "great_tit_wytham.csv"), sam.datasets.nile()
    counts = sam.Latent(sam.models.Logistic(), sam.noise.Poisson())
    level = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
    peer, keys = particle_filter(census, LATENT["great_tit"]["params"]), iter(jax.random.split(jax.random.key(0), 999))

    def one_pass() -> float:
        peer.pfilter(PARTICLES, key=next(keys))
        return float(np.asarray(peer.results_history[-1].logLiks).item())

    jobs = {
        "tits": lambda: sam.fit(counts, census).bse,
        "pypomp": one_pass,
        "nile": lambda: sam.fit(level, nile, fixed={"mu": 0}).bse,
        "statsmodels": lambda: UnobservedComponents(nile.values, "local level").fit(disp=False).bse,
    }
    ms = {name: 1000 * seconds for name, seconds in medians(jobs, repeats).items()}
    rows = [
        [title, ms[own], other, ms[other], ms[own] / ms[other]]
        for title, own, other in (("Great tits", "tits", "pypomp"), ("Nile", "nile", "statsmodels"))
    ]
    show(f"{hardware()}. A repeated fit", ["series", "ms", "peer", "its ms", "ratio"], rows)
    passes = [one_pass() for _ in range(20)]
    print(f"\nThe particle filter gives {np.mean(passes):.2f} with a spread of {np.std(passes, ddof=1):.2f}.")
    print(f"The exact log-likelihood is {sam.fit(counts, census).llf:.2f}.")


def converge(values: np.ndarray) -> None:
    assert sam.fit(WELL, values, dt=0.5).converged


def long_series() -> None:
    params = {"a": 1.0, "b": 1.0, "mu": 0.2, "sigma": 0.8, "tau": 0.3}
    values, rows = sam.simulate(WELL, params, 1.0, 0.5 * np.arange(100_000)), []
    for count in (10_000, 100_000):
        job = functools.partial(converge, values[:count])
        seconds, peak, _ = measure(job, job, 1)
        rows.append([f"{count:,}", seconds, 1000 * seconds / count, peak])
    show("A noisy double well, repeated", ["observations", "s", "ms each", "peak MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15)
    against_peers(parser.parse_args().repeats)
    long_series()
