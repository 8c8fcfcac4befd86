"""The estimators on `logistic_paper`: variance × time, the cost of padding, and the cost of Φ alone."""

import functools
from typing import Any

import jax
import numpy as np

import sam_jax as sam
from benchmarks.common import hardware, medians, show
from sam_jax.core.poisson import PoissonSampler
from sam_jax.core.xi import assemble
from tests.cases import FITS, PAPER_BOX, series

jax.config.update("jax_enable_x64", True)
MODEL, AT = sam.models.Logistic(), FITS["logistic_paper"]["params"]
DATA = jax.device_put(sam.Transitions.from_series(series("logistic_paper")[0], dt=1.0))

value = jax.jit(functools.partial(sam.log_likelihood, MODEL, DATA))
value_and_gradient = jax.jit(jax.value_and_grad(functools.partial(sam.log_likelihood, MODEL, DATA), argnums=1))


def timed(function: Any, *arguments: Any) -> Any:
    return lambda: jax.block_until_ready(function(*arguments))


def variance_times_time() -> None:
    options: dict[str, dict[str, Any]] = {
        "Theorem 1, N = 100": {"draws": 100, "method": "sam", "bounds": PAPER_BOX},
        "guided, N = 4": {"draws": 4, "around": AT},
    }
    draws = {name: [sam.draw(jax.random.key(k), MODEL, DATA, **o) for k in range(60)] for name, o in options.items()}
    variance = {name: float(np.var([value(xi, AT) for xi in all_], ddof=1)) for name, all_ in draws.items()}
    seconds = medians({name: timed(value, all_[0], AT) for name, all_ in draws.items()}, 30)
    cost = {name: variance[name] * seconds[name] for name in draws}
    rows = [[name, variance[name] ** 0.5, 1000 * seconds[name], max(cost.values()) / cost[name]] for name in draws]
    show("Over 60 seeds", ["estimator", "sd of log-likelihood", "ms", "gain in variance × time"], rows)


def padding() -> None:
    box = (np.repeat(limit[:, None], len(DATA.dt), axis=1) for limit in np.array([*PAPER_BOX.values()]).T)
    sampler = functools.partial(PoissonSampler, MODEL, jax.device_get(DATA), *box)
    grouped = assemble(np.random.default_rng(0), sampler(), 100)
    counts = np.concatenate([block.mask.sum(axis=0) for block in grouped.blocks])[grouped.layout]
    full = assemble(np.random.default_rng(0), sampler(width=int(counts.max())), 100)
    np.testing.assert_allclose(value(grouped, AT), value(full, AT), rtol=1e-13)
    jobs = {"grouped by Λ": timed(value_and_gradient, grouped, AT), "all padded": timed(value_and_gradient, full, AT)}
    seconds = medians(jobs, 15)
    rows = [[name, 1000 * taken, taken / seconds["grouped by Λ"]] for name, taken in seconds.items()]
    title = f"Theorem 1, value and gradient, N = 100, mean Λ {counts.mean():.3f}, largest {counts.max()}"
    show(title, ["layout", "ms", "ratio"], rows)


def distance_from_phi() -> None:
    xi = sam.draw(jax.random.key(0), MODEL, DATA, draws=10, around=AT)
    (block,), (rows,) = xi.blocks, xi.rows
    offsets = jax.numpy.asarray(np.random.default_rng(0).normal(size=(2 * len(block.odds) + 3, len(rows))))
    phi = jax.jit(lambda u, p: MODEL.phi(MODEL.flow(DATA.v[rows], p)(u), p))
    jobs = {
        "Φ alone": timed(phi, offsets, AT),
        "value": timed(value, xi, AT),
        "value and gradient": timed(value_and_gradient, xi, AT),
    }
    seconds = medians(jobs, 200)
    table = [[name, 1e9 * taken / offsets.size, taken / seconds["Φ alone"]] for name, taken in seconds.items()]
    show("The guided kernel, N = 10", ["", "ns for each Φ", "ratio"], table)


if __name__ == "__main__":
    print(hardware())
    variance_times_time()
    padding()
    distance_from_phi()
