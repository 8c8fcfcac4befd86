"""Whole fits of linear systems beside peers, each in a new process; and a million rows. dynestyx needs Python 3.12.

sam-jax gives standard errors, with no start or from the peer's. A peer starts 20% off, and gives only its maximum.
"""

import argparse
import functools
import importlib.util
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import minimize

import sam_jax as sam
from benchmarks.common import hardware, medians, show, vector
from benchmarks.scale import measure
from tests.cases import PUBLIC, SYSTEMS, named_case

TREND = "dx = u*dt + a*dB1; du = b*dB2; y ~ Normal(x, tau)"
TRACK = sam.System.from_equations(SYSTEMS["seal"]["equations"], inputs=["error"])


def regular_series() -> np.ndarray:
    model = sam.System.from_equations(TREND)
    return sam.simulate(model, {"a": 1.0, "b": 0.1, "tau": 1.0}, [0.0, 0.0], np.arange(1000.0))[:, 0]


def ours(case: str, started: bool = False):
    if case == "trend":
        arguments = {"model": sam.System.from_equations(TREND), "values": regular_series(), "dt": 1}
    else:
        arguments = named_case(case) | {"start": start_of(case) if started else None}
    return lambda: sam.fit(**arguments).llf


def start_of(case: str) -> dict[str, float]:
    return {name: value * (1 if name == "Tw0" else 1.2) for name, value in SYSTEMS[case]["params"].items()}


def dynestyx(case: str):
    import dynestyx as dsx
    from dynestyx.inference.configs.filter import KFConfig

    jax.config.update("jax_enable_x64", True)
    table = pd.read_csv(PUBLIC / "armadillo.csv")
    t, y, u = (jnp.array(table[columns].to_numpy()) for columns in ("day", ["T_int"], ["T_ext", "P_hea"]))

    @jax.jit
    @jax.value_and_grad
    def loss(z):
        (Ro, Ri, Cw, Ci, sigma, tau), first = jnp.exp(z[:6]), jnp.array([z[6], 26.7])
        A = jnp.array([[-(1 / Ro + 1 / Ri) / Cw, 1 / Ri / Cw], [1 / Ri / Ci, -1 / Ri / Ci]])
        matrices = A, jnp.array([[sigma], [0.0]]), jnp.array([[0.0, 1.0]]), jnp.eye(1) * tau**2
        B = jnp.diag(jnp.array([1 / Ro / Cw, 1 / Ci]))
        model = dsx.LTI_continuous(*matrices, B=B, initial_mean=first, initial_cov=0.01 * jnp.eye(2))
        with dsx.Filter(KFConfig(filter_source="cuthbert")), dsx.Discretizer():
            return -dsx.condition("f", model, obs_times=t, obs_values=y, ctrl_times=t, ctrl_values=u).marginal_loglik

    given = vector(start_of(case))
    start = np.append(np.log(given[:6]), given[6])
    return lambda: -minimize(lambda z: jax.device_get(loss(z)), start, jac=True, method="L-BFGS-B").fun


def celerite2(case: str):
    from celerite2 import GaussianProcess, terms

    t, y = pd.read_csv(PUBLIC / "sunspots.csv")[["year", "sunspots"]].to_numpy(float).T

    def loss(z):
        k, damping, sigma, level, ma = np.exp(z)
        c, d, of_x = damping / 2, np.sqrt(k - damping**2 / 4), sigma**2 / (2 * damping * k)
        term = terms.ComplexTerm(a=of_x * (1 + ma**2 * k), b=of_x * (1 - ma**2 * k) * c / d, c=c, d=d)
        return -GaussianProcess(term, t, mean=level).log_likelihood(y)

    return lambda: -minimize(loss, np.log(vector(start_of(case))), method="BFGS").fun


def statsmodels(case: str):
    """Its trend is in discrete time, which is another model of the same size. It finds its own start."""
    from statsmodels.tsa.api import UnobservedComponents

    values = regular_series()
    return lambda: UnobservedComponents(values, "lltrend").fit(disp=False).llf


def timed(make, case: str) -> list[float]:
    job, start = make(case), time.perf_counter()
    llf, first = float(job()), time.perf_counter() - start
    job(), job()
    return [first, medians({0: job}, 5)[0], f"{llf:.3f}"]


def against_peers() -> None:
    rows = []
    for case, peer in {"house_held": dynestyx, "sunspots": celerite2, "trend": statsmodels}.items():
        if importlib.util.find_spec(peer.__name__):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
                makers = (ours, functools.partial(ours, started=True), peer)
                *both, b = (pool.submit(timed, make, case).result() for make in makers)
            for name, a in zip((case, "from the peer's start"), both[: 1 if case == "trend" else 2], strict=False):
                rows.append([name, *a, peer.__name__, *b, a[0] / b[0], a[1] / b[1]])
    times = ["first, s", "repeated, s", "llf"]
    show(hardware(), ["case", *times, "peer", *times, "ratio, first", "ratio, repeated"], rows)


def fit_track(rows: int) -> None:
    inputs = {"error": 0.5}
    values = sam.simulate(TRACK, {"beta": 0.8, "sigma": 4.0}, np.zeros(4), np.arange(float(rows)), inputs=inputs)
    assert sam.fit(TRACK, values, dt=1, inputs=inputs).converged


def long_series() -> None:
    warm_up = functools.partial(fit_track, 5000)
    rows = [[f"{n:,}", *measure(functools.partial(fit_track, n), warm_up, 1)[:2]] for n in (10**5, 10**6)]
    show("Four states, simulated and fitted", ["rows", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["peers", "long"])
    for part in parser.parse_args().parts:
        {"peers": against_peers, "long": long_series}[part]()
