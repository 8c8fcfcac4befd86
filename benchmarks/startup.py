"""The command as a whole process, against a whole pymle script."""

import os
import subprocess
import sys
import tempfile

from benchmarks.common import hardware, medians, show
from tests.cases import REFERENCE, ROOT


def main() -> None:
    file = str(REFERENCE / "logistic_paper.csv")

    def run(*arguments: str, cache: str = "off") -> None:
        environment = os.environ | {"SAM_JAX_CACHE": cache}
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment)

    with tempfile.TemporaryDirectory() as folder:
        command = ("-m", "sam_jax", "fit", file, "--model", "logistic")
        jobs = {
            "pymle script": lambda: run(str(ROOT / "benchmarks" / "peer.py"), file),
            "sam-jax fit, cache filled": lambda: run(*command, cache=folder),
            "sam-jax fit, cache empty": lambda: run(*command, cache=tempfile.mkdtemp(dir=folder)),
        }
        seconds = medians(jobs, 7)
    rows = [[name, taken, taken / seconds["pymle script"]] for name, taken in seconds.items()]
    show(hardware(), ["process", "seconds", "ratio"], rows)


if __name__ == "__main__":
    main()
