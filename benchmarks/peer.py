"""Fits by pymle, on rescaled data and from near the answer. As a script, it is a whole pymle program."""

import contextlib
import io
import sys
import warnings
from typing import Any

import numpy as np
from pymle import models
from pymle.core import TransitionDensity
from pymle.fit.AnalyticalMLE import AnalyticalMLE
from pymle.fit.Minimizer import ScipyMinimizer

DENSITIES = {
    "Euler": TransitionDensity.EulerDensity,
    "Kessler": TransitionDensity.KesslerDensity,
    "Shoji-Ozaki": TransitionDensity.ShojiOzakiDensity,
    "Aït-Sahalia": TransitionDensity.AitSahaliaDensity,
}
METHODS = (*DENSITIES, "CTMC")
OPTIMISERS = ("default", "L-BFGS-B")


def fit(values: np.ndarray, dt: float, near: dict[str, float], method: str, optimiser: str) -> dict[str, float]:
    """pymle's estimate of a logistic or CKLS model, in sam-jax's parameters. It starts within 5% of `near`."""
    logistic = "delta" in near
    if logistic:
        model, values = models.PeralVerhulst(), values / 1000
        start = np.array([near["delta"] / near["c"] * 1000, near["c"] / 1000, near["sigma"]])
    else:
        model = models.CKLS()
        start = np.array([near["kappa"] * near["mu"], -near["kappa"], near["sigma"], near["gamma"]])
    bounds = [tuple(sorted((value / 5, value * 5))) for value in start]
    options: dict[str, Any] = {}
    if optimiser == "L-BFGS-B":  # With SciPy's own tolerances. pymle's are set for its default optimiser.
        options["minimizer"] = ScipyMinimizer("L-BFGS-B", tol=None, options={"maxiter": 250})
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if method == "CTMC":
            estimator = _chain(model, values, dt, bounds, options)
        else:
            estimator = AnalyticalMLE(values, bounds, dt, DENSITIES[method](model), **options)
        found = estimator.estimate_params(start * (1 + 0.05 * (-1) ** np.arange(len(start)))).params
    if logistic:
        return {"delta": found[0] * found[1], "c": 1000 * found[1], "sigma": found[2]}
    return {"kappa": -found[1], "mu": -found[0] / found[1], "sigma": found[2], "gamma": found[3]}


def _chain(model: Any, values: np.ndarray, dt: float, bounds: list[Any], options: dict[str, Any]) -> Any:
    from pymle.ctmc.CTMCEstimator import CTMCEstimator
    from pymle.ctmc.Generator1D import Generator1D
    from pymle.ctmc.StateSpace import StateSpace

    space, generator = StateSpace.from_sample(values, is_positive=True, N_states=200), Generator1D(model)
    generator.states = space.states
    return CTMCEstimator(*space.bin_path(values), dt, generator, bounds, **options)


if __name__ == "__main__":
    import pandas as pd

    column = pd.read_csv(sys.argv[1])["value"].to_numpy()
    print(fit(column, 1.0, {"delta": 0.112, "c": 942.0, "sigma": 0.103}, "Aït-Sahalia", "L-BFGS-B"))
