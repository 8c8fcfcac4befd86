"""How often the summary's line of model checks speaks up for true models."""

import argparse
import warnings
from collections import Counter

import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, show
from tests.typed import TYPED

NAMES = ("OrnsteinUhlenbeck", "CIR", "GeometricBrownianMotion", "Logistic", "IGBM", "DoubleWell", "Jacobi")
PASSED = "no sign of misfit in the residuals"


def false_alarms(count: int) -> None:
    rows, causes = [], Counter[str]()
    for name in NAMES:
        model, typed, row = getattr(sam.models, name)(), TYPED[name], [name]
        for seed, (dt, size) in enumerate(((typed.dt / 3, 1000), (typed.dt, 50), (5 * typed.dt, 300)), FIRST_SEED):
            paths = sam.simulate(model, typed.params, typed.v0, np.arange(size + 1) * dt, paths=count, seed=seed)
            lines = [fit.model_check for fit in sam.fit_many(model, paths, dt=dt)]
            causes.update(line[:80] for line in lines if line != PASSED)
            row.append(sum(line != PASSED for line in lines))
        rows.append(row)
    total = sum(sum(row[1:]) for row in rows)
    title = f"Alarms in {count} true series of each kind: {total} of {3 * count * len(NAMES)} in all"
    show(title, ["model", "dense, n = 1000", "short, n = 50", "sparse, n = 300"], rows)
    show("Their causes", ["line", "series"], causes.most_common())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    warnings.simplefilter("ignore", UserWarning)
    false_alarms(parser.parse_args().series)
