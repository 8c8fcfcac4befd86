"""Every reference case: its error, its first fit in a new process, and its repeated fit.

`--commit` also fits each case with the package of that commit, taking turns, and gives the ratios of the times.
"""

import argparse
import inspect
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]


def measure(name: str) -> dict[str, Any]:
    """Fit one case in this process. The third fit optimises its kernels, so the quickest of the repeats counts."""
    import sam_jax as sam
    from tests.cases import TRUTHS, arguments

    warnings.simplefilter("ignore")
    truth, given = TRUTHS[name], arguments(name)
    if "first_value" not in inspect.signature(sam.fit).parameters:  # An older commit, whose effects are independent.
        given.pop("first_value", None)
    seconds: list[float] = []
    while len(seconds) < 2 or (seconds[1] < 6 and sum(seconds[3:]) < 0.5):
        start = time.perf_counter()
        result = sam.fit(**given)
        seconds.append(time.perf_counter() - start)
    found = result.params | ({"phi": result.params["phi"] % 24} if name == "phases" else {})
    distances = [abs(found[key] - truth["params"][key]) / se for key, se in truth["bse"].items() if se and key in found]
    return {
        "method": result.method + ("" if result.converged else ", not converged"),
        "error": max(distances),
        "llf": abs(result.llf - truth["llf"]),
        "first": seconds[0],
        "repeated": min(seconds[1:]),
    }


def in_new_process(name: str, package: Path | str) -> dict[str, Any]:
    environment = os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}", "SAM_JAX_CACHE": "off"}
    command = [sys.executable, "-P", __file__, "--one", name]
    return dict(json.loads(subprocess.check_output(command, env=environment)))


def main(names: list[str], commit: str | None) -> None:
    from benchmarks.common import hardware, show
    from tests.cases import PUBLIC, TRUTHS

    names = names or [name for name, case in TRUTHS.items() if PUBLIC.exists() or "public" not in case["file"]]
    header = ["case", "method", "error, in s.e.", "error in llf", "first, s", "repeated, s"]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            header += [f"error at {commit}", "first, ratio", "repeated, ratio"]
            archive = subprocess.check_output(["git", "archive", commit, "sam_jax"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in names:
            now = in_new_process(name, ROOT)
            rows.append([name, *now.values()])
            if commit:
                then = in_new_process(name, folder)
                rows[-1] += [then["error"], now["first"] / then["first"], now["repeated"] / then["repeated"]]
            print(*rows[-1], file=sys.stderr)
    medians = np.median([row[2:] for row in rows], axis=0)
    show(hardware(), header, [*rows, ["median", "", *medians.tolist()]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases to fit; all by default")
    parser.add_argument("--commit")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    print(json.dumps(measure(options.one))) if options.one else main(options.names, options.commit)
