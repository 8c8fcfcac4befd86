"""Random populations, fitted with no start. Half have noise in their dynamics.

One without is checked against a plain grid, at its estimate and at the truth. One with noise must reach the likelihood
of the truth.
"""

import argparse
import time
import warnings

import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware
from benchmarks.panel_sweep import PANELS, panel_case
from benchmarks.textbook import positive
from tests.differential import FAMILIES, LAWS, log_likelihood, panel

GROWTH = {"delta": 0.5, "c": 100.0, "sigma": 0.1}
NOISY = [
    *PANELS[4:],
    (sam.Latent(sam.models.Logistic(), sam.noise.LogNormal()), GROWTH | {"tau": 0.08}, 10.0),
    (sam.Latent(sam.models.Logistic(), sam.noise.Poisson()), GROWTH, 20.0),
    (
        positive("dG = -ka*G*dt; dC = (ka*G - k*C)*dt + s*dB; G(0) = g; C(0) = 0; y ~ Normal(C, tau)", "ka k s g tau"),
        {"ka": 1.2, "k": 0.2, "s": 0.4, "g": 20.0, "tau": 0.4},
        None,
    ),
]


def without_noise(seed: int) -> tuple:
    """Every third has a fifth of its values below a limit."""
    rng = np.random.default_rng(seed)
    name, family = [*FAMILIES.items()][seed % len(FAMILIES)]
    law = str(rng.choice([*LAWS]))
    truth = {key: value * np.exp(rng.normal(0, 0.25)) for key, value in (family.params | LAWS[law][0]).items()}
    truth |= {f"sd({key})": rng.uniform(0.1, 0.4) for key in family.random}
    censored = 0.2 * (seed % 3 == 0)
    given, y = panel(family, law, truth, int(rng.integers(10, 40)), rng, censored)
    points = 201 if len(family.random) > 1 else 2001

    def checks(result: sam.FitResult) -> list[float]:
        return [log_likelihood(family, law, params, y, points) for params in (result.params, truth)]

    return f"{name}, {law}{', censored' * bool(censored)}", given, checks


def with_noise(seed: int) -> tuple:
    given, truth = panel_case(seed, NOISY)

    def checks(result: sam.FitResult) -> list[float]:
        return [np.nan, sam.fit(**given, fixed=truth, first_value="independent", progress=False).llf]

    return f"{given['model'].name}, {len(given['values'])} series, {' and '.join(given['random'])}", given, checks


def one_case(seed: int) -> str:
    name, given, checks = (with_noise if seed % 2 else without_noise)(seed)
    began = time.perf_counter()
    result = sam.fit(**given, progress=False)
    seconds = time.perf_counter() - began
    miss, gain = result.llf - np.array(checks(result))
    figures = f"{seconds:.1f} | {miss:.1e} | {result.numerical_error:.1e} | {gain:.2f}"
    return f"{seed} | {name} | {figures} | {result.converged} | {' '.join(result.warnings)[:90]}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_SEED + 5000)
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--step", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    print("seed | model | seconds | miss of llf | numerical error | above the truth's | converged | warnings")
    for seed in range(options.first, options.first + options.count, options.step):
        print(one_case(seed), flush=True)
