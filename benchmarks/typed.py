"""Each built-in model against the same model typed as functions and as formulas: 500 transitions, warm."""

import functools
import warnings

import numpy as np

import sam_jax as sam
from benchmarks.common import hardware, medians, show, vector
from tests.typed import TYPED, three_ways


def main() -> None:
    warnings.simplefilter("ignore", sam.ApproximationWarning)
    rows = []
    for name, typed in TYPED.items():
        models = three_ways(name)
        values = sam.simulate(models[0], typed.params, typed.v0, np.arange(501) * typed.dt)
        jobs = {k: functools.partial(sam.fit, model, values, dt=typed.dt) for k, model in enumerate(models)}
        seconds, (built_in, *others) = medians(jobs, 7), (job() for job in jobs.values())
        gap = max(
            abs(fit.params[key] - built_in.params[key]) / built_in.bse[key] for fit in others for key in fit.params
        )
        rows.append([name, 1000 * seconds[0], *map(float, vector(seconds)[1:] / seconds[0]), f"{gap:.0e}"])
    show(hardware(), ["model", "built in, ms", "functions, ratio", "formulas, ratio", "largest gap, in errors"], rows)


if __name__ == "__main__":
    main()
