"""Random populations with no noise in their dynamics, fitted with no start and checked against a plain grid."""

import argparse
import time
import warnings

import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware
from tests.differential import FAMILIES, LAWS, log_likelihood, panel


def one_case(seed: int) -> str:
    rng = np.random.default_rng(seed)
    name, family = [*FAMILIES.items()][seed % len(FAMILIES)]
    law = str(rng.choice([*LAWS]))
    truth = {key: value * np.exp(rng.normal(0, 0.25)) for key, value in (family.params | LAWS[law][0]).items()}
    truth |= {f"sd({key})": rng.uniform(0.1, 0.4) for key in family.random}
    given, y = panel(family, law, truth, int(rng.integers(10, 40)), rng)
    began = time.perf_counter()
    result = sam.fit(**given, progress=False)
    seconds = time.perf_counter() - began
    points = 201 if len(family.random) > 1 else 2001
    at_estimate, at_truth = (log_likelihood(family, law, params, y, points) for params in (result.params, truth))
    figures = f"{result.llf - at_estimate:.1e} | {result.numerical_error:.1e} | {result.llf - at_truth:.2f}"
    return (
        f"{seed} | {name} | {law} | {seconds:.1f} | {figures} | {result.converged} | {' '.join(result.warnings)[:90]}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_SEED + 3000)
    parser.add_argument("--count", type=int, default=42)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    print("seed | family | law | seconds | miss of llf | numerical error | above the truth | converged | warnings")
    for seed in range(options.first, options.first + options.count):
        print(one_case(seed), flush=True)
