"""Seeded random series from every built-in model: short and long steps, weak and strong noise, near boundaries too."""

from typing import Any, NamedTuple

import numpy as np

import sam_jax as sam

NAMES = [name for name in sam.models.__all__ if name != "Vasicek"]


class Case(NamedTuple):
    model: Any
    params: dict[str, float]
    values: np.ndarray
    dt: float


def parameters(name: str, rng: np.random.Generator) -> tuple[dict[str, float], float, float]:
    """Parameters, a first value and the relaxation time. `noise` is about the stationary law's relative spread."""

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    rate, level, noise = between(0.1, 10), between(0.01, 1000), between(0.03, 1.3)
    sigma = noise * np.sqrt(2 * rate)
    match name:
        case "Logistic" | "Gompertz" | "ThetaLogistic":
            p = {"delta": rate, "c": level, "sigma": sigma * (1 if name == "Gompertz" else 0.65)}
            power = {"gamma": between(0.5, 3)} if name == "ThetaLogistic" else {}
            return p | power, level * between(0.2, 1.5), 1 / (rate * power.get("gamma", 1))
        case "OrnsteinUhlenbeck" | "IGBM" | "CIR" | "CKLS":
            gamma = {"OrnsteinUhlenbeck": 0, "IGBM": 1, "CIR": 0.5}.get(name, rng.uniform(0.2, 1.5))
            p = {"kappa": rate, "mu": level, "sigma": sigma * level ** (1 - gamma) * (1.5 if name == "CIR" else 1)}
            return p | ({"gamma": gamma} if name == "CKLS" else {}), level, 1 / rate
        case "ThreeHalves":
            return {"kappa": rate / level, "mu": level, "sigma": sigma / level**0.5}, level, 1 / rate
        case "Jacobi":
            mu = rng.uniform(0.1, 0.9)
            return {"kappa": rate, "mu": mu, "sigma": sigma}, mu, 1 / rate
        case "Student":
            return {"kappa": rate, "mu": rng.normal(), "sigma": sigma}, 0.0, 1 / rate
        case "Hyperbolic":
            return {"kappa": rate, "sigma": 1.5 * sigma}, 0.0, (1 + 3 * noise**2) / rate
        case "DoubleWell":
            width = between(0.3, 3)
            p = {
                "a": rate / 2,
                "b": rate / 2 / width**2,
                "mu": rng.normal(),
                "sigma": (0.2 + noise / 2) * width * rate**0.5,
            }
            return p, p["mu"] + width, 1 / rate
        case "LinearMultiplicative":
            p = {"theta1": rate * level, "theta2": -rate, "theta3": sigma * level / 2, "theta4": sigma / 2}
            return p, level, 1 / rate
        case "Sine":
            return {"mu": rng.uniform(0, 2 * np.pi)}, 0.0, 1.0
    # The Brownian motions do not relax. A thousand of their steps stay inside the range of floats.
    return {"mu": rng.normal() * rate / 30, "sigma": sigma / 6}, level, 1 / rate


def random_case(seed: int) -> Case:
    rng, name = np.random.default_rng([11, seed]), NAMES[seed % len(NAMES)]
    (params, v0, relaxation), model = parameters(name, rng), getattr(sam.models, name)()
    count, dt = int(30 * (1000 / 30) ** rng.random()), relaxation * 0.01 * 300 ** rng.random()
    return Case(model, params, sam.simulate(model, params, v0, np.arange(count + 1) * dt, seed=seed), dt)
