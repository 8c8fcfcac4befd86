"""Fits with random effects: against the pooled fit, as the panel grows, and beside R's nlme if Rscript is found."""

import argparse
import functools
import shutil
import subprocess

import numpy as np

import sam_jax as sam
from benchmarks.common import hardware, medians, show
from benchmarks.mixed_coverage import MODEL, TIMES, TRUTH
from benchmarks.scale import measure
from tests.cases import PUBLIC, RANDOM_EFFECTS, named_case

NLME = """
d <- read.csv(commandArgs(TRUE)[1]); step <- ave(d$increase, d$unit, FUN = function(x) c(NA, diff(x)))
d <- na.omit(data.frame(step, dt = 0.25, unit = d$unit))
fit <- function() nlme::lme(step ~ 0 + dt, d, ~ 0 + dt | unit, method = "ML")
f <- fit(); seconds <- median(replicate(21, system.time(fit())[["elapsed"]]))
cat(seconds, logLik(f), nlme::fixef(f), f$sigma / 0.5, sqrt(nlme::getVarCov(f)[1]))
"""


def against_nlme() -> None:
    """The increments of a Brownian motion with a random drift are a linear mixed model, so nlme is exact here."""
    truth, job = RANDOM_EFFECTS["lasers"], functools.partial(sam.fit, **named_case("lasers"))
    ours = [medians({0: job}, 21)[0], job().llf, *job().params.values()]
    theirs = [*map(float, subprocess.check_output(["Rscript", "-e", NLME, PUBLIC / "gaas_laser.csv"]).split())]
    best, errors = (np.array([*truth[key].values()]) for key in ("params", "bse"))
    rows = [
        [name, 1000 * seconds, abs(llf - truth["llf"]), float(np.max(np.abs(estimate - best) / errors))]
        for name, (seconds, llf, *estimate) in (("sam-jax", ours), ("nlme", theirs))
    ]
    show("The lasers", ["fit", "ms", "error of llf", "error, in standard errors"], rows)


def converge(panel: np.ndarray) -> None:
    assert sam.fit(MODEL, [*panel], times=TIMES, random=["c"]).converged


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, nargs="*", default=[100, 1000, 10_000])
    counts, ponds = parser.parse_args().series, named_case("ponds")
    seconds = medians({0: lambda: sam.fit(**ponds), 1: lambda: sam.fit(**ponds | {"random": None})}, 3)
    show(
        f"{hardware()}. The ponds, repeated",
        ["s", "pooled, s", "ratio"],
        [[*seconds.values(), seconds[0] / seconds[1]]],
    )
    if shutil.which("Rscript"):
        against_nlme()
    panel, rows = sam.simulate(MODEL, TRUTH, 30.0, TIMES, paths=max(100, *counts)), []
    for count in counts:
        taken, peak, _ = measure(
            functools.partial(converge, panel[:count]), functools.partial(converge, panel[:100]), 1
        )
        rows.append([f"{count:,}", taken, 1000 * taken / count, peak])
    show("Logistic series of 6 rows", ["series", "s", "ms each", "peak MB"], rows)
