"""Whether the error that `log_prob` reports covers its true one, at random parameters and steps."""

import argparse
import warnings

import jax
import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, show
from tests.typed import TYPED

MOVES = 50


def study(name: str, cases: int, rng: np.random.Generator) -> list:
    """The moves come from the usual parameters. They are judged at others, up to twice or half as large."""
    typed, exact = TYPED[name], getattr(sam.models, name)()
    model = sam.Diffusion.from_formula(typed.drift, typed.diffusion, exact.state_space)
    misses, errors, slack = [], [], []
    while len(misses) < cases:
        dt, p = (
            typed.dt * 4 ** rng.uniform(-1, 1),
            {key: x * 2 ** rng.uniform(-1, 1) for key, x in typed.params.items()},
        )
        path = sam.simulate(exact, typed.params, typed.v0, dt * np.arange(MOVES + 1), seed=int(rng.integers(2**31)))
        try:
            truth = sam.log_density(exact, p, path[:-1], path[1:], dt)
        except (sam.ModelError, sam.DataError):  # Such parameters lie outside the model's space.
            continue
        value, error = sam.log_prob(model, p, path[:-1], path[1:], dt, return_error=True)
        misses.append(np.abs(value - truth.value)), errors.append(error), slack.append(5 * truth.mc_se + 1e-9)
    miss, error, slack = map(np.concatenate, (misses, errors, slack))
    applies = np.isfinite(error)
    uncovered = applies & (miss > error + slack)
    return [name, f"{applies.mean():.1%}", np.median(error), int(uncovered.sum()), miss[uncovered].max(initial=0)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20)
    cases, rng = parser.parse_args().cases, np.random.default_rng(FIRST_SEED)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    header = ["model", "applies to", "median error", "not covered", "their largest miss"]
    show(f"{cases * MOVES} moves of each model, typed as formulas", header, [study(name, cases, rng) for name in TYPED])
