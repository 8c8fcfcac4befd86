"""For each kind of model: one fit, and a simulation study under `jit(vmap(...))`, on the default device and the CPU.

Each kind runs in a new process, and any that has not ended within the time limit is reported so. A study plans some
distinct data sets on the host, and repeats them up to its number of replicates. With a GPU, the CPU runs only the
distinct ones, to check the results. It needs only jax, optax, numpy, scipy and pandas beside the source.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import benchmarks.bare  # noqa: F401
import sam_jax as sam
from benchmarks import counts
from benchmarks.common import hardware, show

AGREEMENT = 0.05  # In standard errors. Three Monte Carlo errors are added.
OSCILLATOR = "dx = u*dt; du = (-k*x - c*u)*dt + s*dB; y ~ Normal(x, tau)"
CUBIC = """dx = (u - x - 0.3*x^3)*dt + 0.3*dB1; du = -k*u*dt + s*dB2
x(0) ~ Normal(0, 1); u(0) ~ Normal(0, 1); y ~ Normal(x, 0.3)"""


def _system(equations: str, params: dict[str, float], v0: Any) -> tuple[Any, ...]:
    return sam.System.from_equations(equations, params=dict.fromkeys(params, (0, None))), params, v0


def _typed(params: dict[str, float]) -> tuple[Any, ...]:
    positive = dict.fromkeys(params, (0, None))
    return sam.Diffusion.from_formula("k*(m - v)", "s*v^g", (0, None), params=positive), params, params["m"]


KINDS: dict[str, Callable[[], tuple[Any, ...]]] = {
    "closed form": lambda: (sam.models.CIR(), {"kappa": 0.5, "mu": 5.0, "sigma": 0.5}, 5.0),
    "linear system": lambda: _system(OSCILLATOR, {"k": 0.5, "c": 0.4, "s": 1.0, "tau": 0.5}, np.zeros(2)),
    "counts": lambda: (
        sam.Latent(sam.models.Logistic(), sam.noise.Poisson()),
        {"delta": 0.5, "c": 50.0, "sigma": 0.25},
        50.0,
    ),
    "typed CKLS": lambda: _typed({"k": 0.3, "m": 5.0, "s": 0.25, "g": 0.8}),
    "random effects": lambda: (
        sam.models.OrnsteinUhlenbeck(),
        {"kappa": 1.0, "mu": 0.0, "sigma": 1.0, "sd(mu)": 1.0},
        0.0,
    ),
    "nonlinear system": lambda: _system(CUBIC, {"k": 0.5, "s": 1.0}, None),
}


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(job()), time.perf_counter() - start


def simulated(kind: str, rows: int, distinct: int) -> np.ndarray:
    """With random effects, a data set is a panel of ten series."""
    model, params, v0 = KINDS[kind]()
    series = 10 if kind == "random effects" else 1
    keys = jax.random.split(jax.random.key(0), distinct * series)
    values = np.asarray(jax.vmap(lambda key: sam.sample(key, model, params, v0, np.arange(rows // series)))(keys))
    return values.reshape(distinct, series, -1) if series > 1 else values


def measure(kind: str, rows: int, distinct: int, replicates: int) -> dict[str, Any]:
    model, params, _ = KINDS[kind]()
    data = simulated(kind, rows, distinct)
    random = [name[3:-1] for name in params if name.startswith("sd(")] or None
    devices = {"": jax.devices()[0]} | ({} if jax.default_backend() == "cpu" else {"CPU: ": jax.devices("cpu")[0]})

    def fit(k: int = 0) -> sam.FitResult:
        return sam.fit(model, [*data[k]] if random else data[k], dt=1, random=random)

    def study(f: Any) -> tuple[Any, ...]:
        top = f.maximize(params)
        return top.converged, [top.params[name] for name in f.param_names], f.sandwich(top.params)

    row: dict[str, Any] = {}
    fits, estimates = [], []
    for label, device in devices.items():
        with jax.default_device(device):
            result, row[f"{label}first fit, s"] = timed(fit)
            row[f"{label}repeated fit, s"] = min(timed(fit)[1] for _ in range(3 if row["first fit, s"] < 10 else 1))
            fs, row[f"{label}planning, s"] = timed(lambda: sam.make_log_likelihoods(model, data, dt=1, around=params))
            every = np.arange(distinct if label else replicates) % distinct
            fs = jax.tree.map(lambda part, every=every: part[every], fs)
            compiled, row[f"{label}compiling, s"] = timed(lambda fs=fs: jax.jit(jax.vmap(study)).lower(fs).compile())
            (converged, theta, errors), row[f"{label}study, s"] = timed(lambda fs=fs, run=compiled: run(fs))
        fits.append(result)
        estimates.append(np.array(theta).T[:distinct])

    with jax.default_device([*devices.values()][-1]):
        many = (lambda: [*map(fit, range(distinct))]) if random else lambda: sam.fit_many(model, data, dt=1)
        results, row["fit_many, s"] = timed(many)
    truth, bse, mc_se = (
        np.array([[*getattr(r, part).values()] for r in results]) for part in ("params", "bse", "mc_se")
    )
    noise = np.sqrt(mc_se**2 + np.diagonal(errors.mc_cov[:distinct], axis1=1, axis2=2))
    both = np.array([result.converged for result in results]) & converged[:distinct]
    estimates += [np.array([[*result.params.values()], *truth[1:]]) for result in fits]
    misses = np.abs(np.array(estimates) - truth)[:, both]
    row["converged"] = f"{converged[:distinct].sum()} of {distinct}"
    row["largest miss, s.e."] = float((misses / bse[both]).max())
    row["agree"] = bool((misses < (AGREEMENT * bse + 3 * noise)[both]).all())

    with counts.as_on_an_accelerator():
        f = jax.tree.map(lambda part: part[0], fs)
        row["turns a row"] = counts.counted(jax.make_jaxpr(jax.value_and_grad(f))(params))["turns"] / rows
        whole = counts.of_kernels(fit)
    return row | {"turns a fit": whole["turns"], "waits a fit": whole["waits"], "MB a fit": whole["bytes"] / 1e6}


def main(kinds: list[str], rows: int, distinct: int | None, replicates: int | None, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    has_gpu = jax.default_backend() != "cpu"
    distinct = distinct or (10 if has_gpu else 4)
    replicates = replicates or (1000 if has_gpu else distinct)
    if not has_gpu:
        print("There is no GPU here, so the studies are small, and no time below is a GPU's.")
    measured = {}
    for kind in kinds:
        command = [
            sys.executable,
            "-m",
            "benchmarks.accelerator",
            "--one",
            json.dumps([kind, rows, distinct, replicates]),
        ]
        try:
            output = subprocess.check_output(command, timeout=max(deadline - time.monotonic(), 0))
            measured[kind] = json.loads(output.splitlines()[-1])
        except subprocess.SubprocessError as error:
            print(f"{kind}: {'out of time' if isinstance(error, subprocess.TimeoutExpired) else 'failed'}")
    lines = [[name, *(row[name] for row in measured.values())] for name in next(iter(measured.values()), ())]
    show(f"{replicates} replicates of {rows} rows, {distinct} of them distinct. {hardware()}", ["", *measured], lines)
    sys.exit(len(measured) < len(kinds) or not all(row["agree"] for row in measured.values()))


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The new processes need the GPU too.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="*", default=[*KINDS], choices=KINDS)
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--distinct", type=int)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--seconds", type=float, default=460.0, help="the time limit")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = vars(parser.parse_args())
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    one = options.pop("one")
    print(json.dumps(measure(*json.loads(one)))) if one else main(**options)
