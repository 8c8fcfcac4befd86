"""A fit in a process of its own, for test_devices.py: `worker.py` or `worker.py PORT RANK [die]`."""

import itertools
import json
import os
import sys

import jax
import numpy as np

import sam_jax as sam


def fit(devices):
    """A panel that is hard enough to need a second round of draws, so that every exchange is used."""
    file = os.path.join(os.path.dirname(__file__), "reference", "logistic_sparse.csv")
    values = np.loadtxt(file, delimiter=",", skiprows=1)[:, 1]
    model, panel = sam.models.Logistic(), [values[k : k + 600] for k in (0, 100, 200, 400)]
    result, default = (sam.fit(model, panel, dt=1.0, devices=devices, method=method) for method in ("guided", "auto"))
    noisy = sam.Latent(sam.models.Gompertz(), sam.noise.LogNormal())
    blurred = np.array(panel) * np.random.default_rng(0).lognormal(0, 0.3, (4, 600))
    hidden = sam.fit(noisy, list(blurred), dt=1.0, devices=devices)
    levels = np.exp(np.random.default_rng(1).normal(0, 0.5, (100, 1)))
    mixed = sam.fit(noisy.dynamics, list(np.reshape(panel, (100, 24)) * levels), dt=1.0, random=["c"], devices=devices)
    return [
        *result.params.values(),
        *result.mc_se.values(),
        result.llf,
        result.draws,
        result.cov_params("robust")[0, 0],
        *default.params.values(),
        default.llf,
        *hidden.params.values(),
        hidden.llf,
        *mixed.params.values(),
        mixed.llf,
    ]


if __name__ == "__main__":
    sam.enable_compilation_cache(os.environ["SAM_JAX_CACHE"])
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(sys.argv[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=10 if "die" in sys.argv else 60,
        )
    devices = jax.devices()
    if sys.argv[2:] == ["1", "die"]:
        from jax.experimental import multihost_utils

        gather, exchanges = multihost_utils.process_allgather, itertools.count()
        multihost_utils.process_allgather = lambda *a, **k: gather(*a, **k) if next(exchanges) < 8 else os._exit(9)
    print(json.dumps([len(devices), fit(devices)]))
