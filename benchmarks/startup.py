"""The command as a whole process, against a whole pymle script."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile

from benchmarks.common import hardware, medians, show
from tests.cases import PUBLIC, REFERENCE, ROOT

PAPER, BILLS = str(REFERENCE / "logistic_paper.csv"), str(ROOT / "sam_jax" / "data" / "tbill.csv")
NILE, TITS = str(ROOT / "sam_jax" / "data" / "nile.csv"), str(PUBLIC / "great_tit_wytham.csv")
WELL = str(REFERENCE / "double_well_noisy.csv")
CIR = ("--drift", "kappa*(mu - v)", "--diffusion", "sigma*sqrt(v)", "--state-space", "0,inf")
COMMANDS = {
    "OU, Treasury bills": (BILLS, "--model", "ou"),
    "Logistic, `logistic_paper`": (PAPER, "--model", "logistic"),
    "CKLS, Treasury bills": (BILLS, "--model", "ckls"),
    "CIR as a formula, Treasury bills": (BILLS, *CIR),
    "Brownian motion with noise, the Nile": (NILE, "--model", "bm", "--fix", "mu=0", "--noise", "normal"),
    "Logistic with Poisson counts, the great tits": (TITS, "--model", "logistic", "--noise", "poisson"),
    "`DoubleWell` with noise, `double_well_noisy`": (WELL, "--model", "double-well", "--noise", "normal"),
}


def main(repeats: int) -> None:
    def run(*arguments: str, cache: str = "off") -> None:
        environment = os.environ | {"SAM_JAX_CACHE": cache}
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment)

    with tempfile.TemporaryDirectory() as folder:

        def fit(name: str, filled: bool) -> None:
            run("-m", "sam_jax", "fit", *COMMANDS[name], cache=folder if filled else tempfile.mkdtemp(dir=folder))

        jobs = {(name, filled): functools.partial(fit, name, filled) for name in COMMANDS for filled in (False, True)}
        seconds = medians({"pymle": lambda: run(str(ROOT / "benchmarks" / "peer.py"), PAPER), **jobs}, repeats)
    peer = seconds["pymle"]
    rows = [[name, seconds[name, False], seconds[name, False] / peer, seconds[name, True] / peer] for name in COMMANDS]
    show(
        f"{hardware()}. The pymle script takes {peer:.2f} s", ["fit", "empty cache, s", "ratio", "filled, ratio"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    main(parser.parse_args().repeats)
