"""How often the summary's line of model checks speaks up for true models, and what it adds to a first fit."""

import argparse
import os
import subprocess
import sys
import warnings
from collections import Counter

import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, show
from benchmarks.startup import COMMANDS
from sam_jax.analysis.screening import PASSED
from tests.typed import TYPED

NAMES = ("OrnsteinUhlenbeck", "CIR", "GeometricBrownianMotion", "Logistic", "IGBM", "DoubleWell", "Jacobi")

TIMED = """
import time
start = time.perf_counter()
import sam_jax.results.result as result
from sam_jax.cli import main
def timed(fitted, screen=result.screen):
    global taken
    begun, line = time.perf_counter(), screen(fitted)
    taken = time.perf_counter() - begun
    return line
result.screen = timed
main()
print(taken / (time.perf_counter() - start - taken))
"""


def false_alarms(count: int) -> None:
    rows, causes = [], Counter[str]()
    for name in NAMES:
        model, typed, row = getattr(sam.models, name)(), TYPED[name], [name]
        for seed, (dt, size) in enumerate(((typed.dt / 3, 1000), (typed.dt, 50), (5 * typed.dt, 300)), FIRST_SEED):
            paths = sam.simulate(model, typed.params, typed.v0, np.arange(size + 1) * dt, paths=count, seed=seed)
            lines = [fit.model_check for fit in sam.fit_many(model, paths, dt=dt)]
            causes.update(line[:50] for line in lines if line != PASSED)
            row.append(sum(line != PASSED for line in lines))
        rows.append(row)
    total = sum(sum(row[1:]) for row in rows)
    title = f"Alarms in {count} true series of each kind: {total} of {3 * count * len(NAMES)} in all"
    show(title, ["model", "dense, n = 1000", "short, n = 50", "sparse, n = 300"], rows)
    show("Their causes", ["line", "series"], causes.most_common())


def cost() -> None:
    def share(arguments: tuple[str, ...]) -> float:
        command, environment = [sys.executable, "-c", TIMED, "fit", *arguments], os.environ | {"SAM_JAX_CACHE": "off"}
        return float(subprocess.run(command, env=environment, check=True, capture_output=True).stdout.split()[-1])

    rows = [[name, f"{np.median([share(arguments) for _ in range(3)]):.1%}"] for name, arguments in COMMANDS.items()]
    show(f"{hardware()}. What the check adds to a first fit from the command", ["fit", "added"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    warnings.simplefilter("ignore", UserWarning)
    false_alarms(parser.parse_args().series)
    cost()
