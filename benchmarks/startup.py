"""First fits in a new process, from Python and from the command, against a whole pymle script."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile

from benchmarks.common import hardware, medians, show
from tests.cases import REFERENCE, ROOT

PAPER, BILLS = str(REFERENCE / "logistic_paper.csv"), str(ROOT / "sam_jax" / "data" / "tbill.csv")
NILE, WELL = str(ROOT / "sam_jax" / "data" / "nile.csv"), str(REFERENCE / "double_well_noisy.csv")
CIR = ("--drift", "kappa*(mu - v)", "--diffusion", "sigma*sqrt(v)", "--state-space", "0,inf")
COUNTS = [12, 18, 11, 33, 61, 38, 85, 49, 32, 51, 97, 66, 38, 24, 57, 83]
NOISY = f"sam.fit(sam.Latent(sam.models.Logistic(), sam.noise.Poisson()), {COUNTS}, dt=1)"
SCRIPTS = {
    "Logistic, the paper's case": "sam.fit(sam.models.Logistic(), sam.datasets.logistic_paper()).bse",
    "CKLS, Treasury bills": "sam.fit(sam.models.CKLS(), sam.datasets.tbill()).bse",
    "CIR as formulas, Treasury bills": (
        f"sam.fit(sam.Diffusion.from_formula({CIR[1]!r}, {CIR[3]!r}, (0, None)), sam.datasets.tbill()).bse"
    ),
    "Logistic, 16 Poisson counts": f"{NOISY}.bse",
    "The same with its summary, which checks the model": f"{NOISY}.summary()",
}
COMMANDS = {
    "OU, Treasury bills": (BILLS, "--model", "ou"),
    "Logistic, the paper's case": (PAPER, "--model", "logistic"),
    "CKLS, Treasury bills": (BILLS, "--model", "ckls"),
    "CIR as formulas, Treasury bills": (BILLS, *CIR),
    "Brownian motion with noise, the Nile": (NILE, "--model", "bm", "--fix", "mu=0", "--noise", "normal"),
    "`DoubleWell` with noise, `double_well_noisy`": (WELL, "--model", "double-well", "--noise", "normal"),
}


def run(*command: str, cache: str = "off") -> None:
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"SAM_JAX_CACHE": cache}, cwd=ROOT)


def peer() -> None:
    run(sys.executable, str(ROOT / "benchmarks" / "peer.py"), PAPER)


def from_python(python: str, repeats: int) -> None:
    scripts = {name: f"import sam_jax as sam; print({call})" for name, call in SCRIPTS.items()}
    seconds = medians(
        {"": peer} | {name: functools.partial(run, python, "-c", scripts[name]) for name in scripts}, repeats
    )
    version = subprocess.check_output([python, "-c", "import jax; print(jax.__version__, end='')"], text=True)
    rows = [[name, seconds[name], seconds[name] / seconds[""]] for name in SCRIPTS]
    show(
        f"Python with jax {version}, and no cache. The pymle script takes {seconds['']:.2f} s",
        ["fit", "s", "ratio"],
        rows,
    )


def from_the_command(repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def fit(name: str, filled: bool) -> None:
            cache = folder if filled else tempfile.mkdtemp(dir=folder)
            run(sys.executable, "-m", "sam_jax", "fit", *COMMANDS[name], cache=cache)

        jobs = {(name, filled): functools.partial(fit, name, filled) for name in COMMANDS for filled in (False, True)}
        seconds = medians({"": peer, **jobs}, repeats)
    rows = [[name, seconds[name, False], *(seconds[name, k] / seconds[""] for k in (False, True))] for name in COMMANDS]
    header = ["fit", "empty cache, s", "ratio", "filled, ratio"]
    show(f"The command. The pymle script takes {seconds['']:.2f} s", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--python", nargs="*", default=[sys.executable], help="interpreters with other versions of jax")
    parser.add_argument("--no-command", action="store_true")
    arguments = parser.parse_args()
    print(hardware())
    for python in arguments.python:
        from_python(python, arguments.repeats)
    if not arguments.no_command:
        from_the_command(arguments.repeats)
