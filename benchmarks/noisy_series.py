"""Seeded random noisy series, over the built-in models and the laws of noise."""

from typing import Any

import numpy as np

import sam_jax as sam
from benchmarks.random_series import Case, log_uniform, parameters

POSITIVE = ["LogNormal", "Poisson", "NegativeBinomial", "Normal"]
LAWS = {
    "Logistic": POSITIVE,
    "CIR": POSITIVE,
    "Gompertz": POSITIVE[:3],
    "IGBM": POSITIVE[:3],
    "ThetaLogistic": ["LogNormal"],
    "CKLS": ["LogNormal"],
    "ThreeHalves": ["LogNormal"],
    "GeometricBrownianMotion": ["Poisson"],
    "OrnsteinUhlenbeck": ["Normal"],
    "DoubleWell": ["Normal"],
    "Student": ["Normal"],
    "Hyperbolic": ["Normal"],
    "Jacobi": ["Binomial"],
    "WrightFisher": ["Binomial"],
}
PAIRS = [(model, law) for model, laws in LAWS.items() for law in laws]
SEASONAL = [("Logistic", "Poisson"), ("CIR", "LogNormal")]
COUNTS = ("Poisson", "NegativeBinomial")


def noisy(seed: int) -> Case:
    """Steps of 0.1 to 3 relaxation times, and noise from 0.1 to 3 times the spread of the state.

    One series in three has gaps, one in eight is a panel with a level for each group, and some have a season.
    """
    rng, pairs = np.random.default_rng([15, seed]), PAIRS + SEASONAL
    (name, law), seasonal = pairs[seed % len(pairs)], seed % len(pairs) >= len(PAIRS)
    dynamics, ratio, count = getattr(sam.models, name)(), log_uniform(rng, 0.1, 3), int(log_uniform(rng, 36, 150))
    params, v0, relaxation = parameters(name, rng)
    level = next((key for key in ("c", "mu") if key in params and "Brownian" not in name), None)
    if law in COUNTS:  # The same draws again, in the unit that makes them counts.
        typical = log_uniform(rng, 2, 500)
        unit = typical / parameters(name, np.random.default_rng([16, seed]))[1]
        params, v0, relaxation = parameters(name, np.random.default_rng([16, seed]), unit)
    times = relaxation * log_uniform(rng, 0.1, 3) * np.arange(count)
    if seasonal:
        period = float(times[1] * rng.uniform(6, 24))
        dynamics = dynamics.substitute(**{level: f"{level}*exp(e*cos(2*pi*t/period))"}, inputs=["period"])
        params["e"] = rng.uniform(0.2, 0.8)
    inputs: dict[str, Any] = {"period": period} if seasonal else {}
    pilot = sam.simulate(dynamics, params, v0, times, inputs=inputs or None, seed=seed, tol=0.01)
    if law == "Binomial":
        inputs["n"] = float(round(log_uniform(rng, 10, 500)))
    elif law == "NegativeBinomial":
        params["k"] = 1 / min(ratio * np.std(np.log(pilot + 1)), 1.0) ** 2
    elif law != "Poisson":
        params["tau"] = ratio * np.std(pilot) if law == "Normal" else min(ratio * np.std(np.log(pilot)), 1.0)
    model, groups = sam.Latent(dynamics, getattr(sam.noise, law)()), 3 if level and rng.random() < 1 / 8 else 1
    factors = np.exp(rng.uniform(-0.5, 0, groups) * (groups > 1))
    each = [params | ({level: params[level] * factor} if level else {}) for factor in factors]
    times, design = times[: count // min(groups, 2)], {"inputs": inputs or None}
    panel = [sam.simulate(model, p, v0, times, **design, seed=seed + 1000 * k, tol=0.01) for k, p in enumerate(each)]
    for values in panel if rng.random() < 1 / 3 else ():
        values[1:-1][rng.random(len(values) - 2) < 0.15] = np.nan
    if groups == 1:
        return Case(model, params, panel[0], design | {"times": times})
    params = {key: value for key, value in params.items() if key != level}
    params |= {f"{level}[{k}]": p[level] for k, p in enumerate(each)}
    return Case(model, params, panel, design | {"times": times, "by": [level]})
