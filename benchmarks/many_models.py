"""300 different typed models in one process: its memory and its memory maps must level off. It needs Linux."""

from pathlib import Path

import sam_jax as sam
from benchmarks.common import hardware, show


def main() -> None:
    data, rows = sam.datasets.us_population(), []
    for k in range(1, 301):
        model = sam.Diffusion.from_formula(f"r*v*(1 - (v/c)^{1 + k / 1000})", "sigma*v", (0, None))
        method = "euler" if k % 3 else "auto"  # The default's kernel is the largest, and the slowest to compile.
        assert sam.fit(model, data, start={"r": 0.03, "c": 260, "sigma": 0.01}, method=method).converged
        if k % 30 == 0:
            resident = int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) // 1024
            rows.append([k, resident, Path("/proc/self/maps").read_text().count("\n")])
    show(hardware(), ["models", "MB", "maps"], rows)


if __name__ == "__main__":
    main()
