"""What inputs and `t` cost, against the plain model on the same series."""

import argparse
import functools

import pandas as pd

import sam_jax as sam
from benchmarks.common import hardware, medians, show
from tests.cases import INPUTS, REFERENCE

TYPED = sam.Diffusion.from_formula("delta*v*(1 - v/c)", "sigma*v", (0, None))
LOGISTIC = sam.models.Logistic()


def against_plain(repeats: int) -> None:
    rows = []
    for name, case in INPUTS.items():
        table = pd.read_csv(REFERENCE / case["file"])
        fit = functools.partial(sam.fit, values=table.value.to_numpy(), times=table.time.to_numpy())
        model = sam.Diffusion.from_formula(case["drift"], case["diffusion"], (0, None), inputs=case["inputs"])
        jobs = {
            "own": functools.partial(fit, model, inputs=table[case["inputs"]] if case["inputs"] else None),
            "typed": functools.partial(fit, TYPED),
            "built in": functools.partial(fit, LOGISTIC),
        }
        own, typed, built_in = medians(jobs, repeats).values()
        rows.append([f"`{name}`", 1000 * own, own / typed, own / built_in])
    show(f"{hardware()}. A repeated fit", ["series", "ms", "/ plain formulas", "/ built-in Logistic"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    against_plain(parser.parse_args().repeats)
