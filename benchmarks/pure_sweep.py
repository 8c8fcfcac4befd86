"""The pure `maximize` and `sandwich` against `fit`, on the random series of the other sweeps.

Each case is a study of two data sets: the whole one, and its first two thirds. Both methods start at the truth.
"""

import argparse
import warnings
from typing import Any

import jax
import numpy as np

import sam_jax as sam
from benchmarks import noisy_series, panel_sweep, random_series
from benchmarks.common import FIRST_SEED, hardware, show, vector


def _of_case(make: Any) -> Any:
    return lambda seed: ({"model": (case := make(seed)).model, "values": case.values} | case.design, case.params)


KINDS = {
    "scalar": _of_case(random_series.catalogue),
    "units": _of_case(random_series.any_units),
    "noisy": _of_case(noisy_series.noisy),
    "doses": _of_case(random_series.two_rates),
    "systems": panel_sweep.system_case,
    "panels": panel_sweep.panel_case,
}


def outcomes(kind: str, seed: int) -> list[str]:
    given, truth = KINDS[kind](seed)
    model = given.pop("model")
    given["inputs"] = given.get("inputs") or None
    data = {name: given.pop(name) for name in ("values", "times", "inputs") if given.get(name) is not None}
    short = jax.tree.map(lambda part: part[: 2 * len(part) // 3] if np.ndim(part) else part, data)
    both = {name: [data[name], short[name]] for name in data}
    fs = sam.make_log_likelihoods(model, both.pop("values"), **given | both, around=truth, first_value="independent")
    tops, errors = jax.jit(jax.vmap(lambda f: (top := f.maximize(truth), f.sandwich(top.params))))(fs)
    found = []
    for k, one in enumerate((data, short)):
        result = sam.fit(model, **given | one, start=truth, first_value="independent")
        bse = vector(result.bse)
        if not result.converged or result.unidentified or not bse.all():
            is_lower = tops.converged[k] and tops.llf[k] < result.llf - 0.05
            found.append("differs" if is_lower else "no regular maximum")
            continue
        noise = np.sqrt(vector(result.mc_se) ** 2 + errors.mc_cov[k].diagonal())
        miss = (np.abs([tops.params[name][k] - value for name, value in result.params.items()]) - 3 * noise) / bse
        ratio = np.sqrt(errors.cov[k].diagonal()) / bse
        agrees = miss.max() < 0.05 and np.abs(ratio - 1).max() < 0.05
        found.append("not converged" if not tops.converged[k] else "agrees" if agrees else "differs")
        if found[-1] != "agrees":
            gain = tops.llf[k] - result.llf
            print(kind, seed, k, found[-1], result.method, f"miss {miss.max():.2g}, gain {gain:.2g}", ratio, flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=[*KINDS])
    parser.add_argument("--first", type=int, default=FIRST_SEED)
    parser.add_argument("--count", type=int, default=12)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    verdicts = ["agrees", "differs", "not converged", "no regular maximum"]
    rows = []
    for name in options.kinds:
        every = [one for k in range(options.count) for one in outcomes(name, options.first + k)]
        rows.append([name, *map(every.count, verdicts)])
    show(hardware(), ["kind", *verdicts], rows)
