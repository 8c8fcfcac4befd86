"""Seeded random series: from every built-in model, double wells on long steps, models with two rates, and any units."""

from typing import Any, NamedTuple

import numpy as np

import sam_jax as sam
from tests.typed import TYPED

NAMES = [name for name in sam.models.__all__ if name not in ("Vasicek", "Spline")]
SCALABLE = ["Logistic", "OrnsteinUhlenbeck", "CIR", "DoubleWell", "IGBM", "Gompertz", "CKLS", "ThreeHalves"]
ORAL = "ka*dose/volume*exp(-ka*t) - ke*v"


class Case(NamedTuple):
    model: Any
    params: dict[str, float]
    values: Any
    design: dict[str, Any]  # The times and inputs, as arguments of fit.

    def fit(self, **options: Any) -> Any:
        return sam.fit(self.model, self.values, **self.design, **options)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def parameters(
    name: str, rng: np.random.Generator, unit: float = 1.0, pace: float = 1.0
) -> tuple[dict[str, float], float, float]:
    """Parameters, a first value and the relaxation time. `noise` is about the stationary law's relative spread."""

    def between(low: float, high: float) -> float:
        return log_uniform(rng, low, high)

    rate, level, noise = pace * between(0.1, 10), unit * between(0.01, 1000), between(0.03, 1.3)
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
            width = unit * between(0.3, 3)
            p = {
                "a": rate / 2,
                "b": rate / 2 / width**2,
                "mu": unit * rng.normal(),
                "sigma": (0.2 + noise / 2) * width * rate**0.5,
            }
            return p, p["mu"] + width, 1 / rate
        case "LinearMultiplicative":
            p = {"theta1": rate * level, "theta2": -rate, "theta3": sigma * level / 2, "theta4": sigma / 2}
            return p, level, 1 / rate
        case "WrightFisher":
            size = between(50, 5000)
            return {"s": 5 * rng.normal() / size, "size": size}, rng.uniform(0.3, 0.7), size / 500
        case "Sine":
            return {"mu": rng.uniform(0, 2 * np.pi)}, 0.0, 1.0
    # The Brownian motions do not relax. A thousand of their steps stay inside the range of floats.
    return {"mu": rng.normal() * rate / 30, "sigma": sigma / 6}, level, 1 / rate


def _series(model: Any, name: str, seed: int, rng: np.random.Generator, *units: float) -> Case:
    params, v0, relaxation = parameters(name, rng, *units)
    count, dt = int(30 * (1000 / 30) ** rng.random()), relaxation * 0.01 * 300 ** rng.random()
    values = sam.simulate(getattr(sam.models, name)(), params, v0, np.arange(count + 1) * dt, seed=seed)
    return Case(model, params, values, {"dt": dt})


def catalogue(seed: int) -> Case:
    """Short and long steps, weak and strong noise, near boundaries too."""
    name = NAMES[seed % len(NAMES)]
    return _series(getattr(sam.models, name)(), name, seed, np.random.default_rng([11, seed]))


def any_units(seed: int) -> Case:
    """Values in units from 10⁻⁶ to 10⁶, and times from 10⁻⁴ to 10⁴. Every other round, the model is typed."""
    rng, name = np.random.default_rng([12, seed]), SCALABLE[seed % len(SCALABLE)]
    model = getattr(sam.models, name)()
    if seed // len(SCALABLE) % 2:
        model = sam.Diffusion.from_formula(TYPED[name].drift, TYPED[name].diffusion, model.state_space, name=name)
    return _series(model, name, seed, rng, 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-4, 4))


def long_double_well(seed: int) -> Case:
    """A step lasts from a tenth of the mean time between the wells to that whole time. One model in three is typed."""
    rng, model = np.random.default_rng([13, seed]), sam.models.DoubleWell()
    a, width, barrier = log_uniform(rng, 0.1, 10), log_uniform(rng, 0.1, 10), rng.uniform(0.5, 3)
    params = {"a": a, "b": a / width**2, "mu": width * rng.normal(), "sigma": width * (a / 2 / barrier) ** 0.5}
    dt = 2**0.5 * np.pi / a * np.exp(barrier) * log_uniform(rng, 0.1, 1)  # Kramers' time.
    values = sam.simulate(model, params, params["mu"] + width, np.arange(301) * dt, seed=seed, tol=0.01)
    if seed % 3 == 2:
        model = sam.Diffusion.from_formula(TYPED["DoubleWell"].drift, "sigma", name="Typed double well")
    return Case(model, params, values, {"dt": dt})


def two_rates(seed: int) -> Case:
    """A drug that is absorbed and then cleared, in random units. Every other panel is seen through noise."""
    rng, names = np.random.default_rng([14, seed]), ("ka", "volume", "ke", "sigma")
    hour, level, dose = 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(-4, 4), 10 ** rng.uniform(-2, 3)
    ke = log_uniform(rng, 0.05, 0.3) / hour
    values = (ke * log_uniform(rng, 3, 20), dose / level, ke, level * log_uniform(rng, 0.02, 0.1) / hour**0.5)
    params, positive = dict(zip(names, values, strict=True)), dict.fromkeys(names, (0, None))
    model = sam.Diffusion.from_formula(ORAL, "sigma", params=positive, inputs=["dose"], name="Oral dose")
    if seed % 2:
        model, params["tau"] = sam.Latent(model, sam.noise.Normal()), level * log_uniform(rng, 0.02, 0.1)
    design = {"times": hour * np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), "inputs": {"dose": dose}}
    panel = sam.simulate(model, params, 0.0, **design, paths=int(rng.integers(4, 13)), seed=seed)
    return Case(model, params, list(panel), design)


KINDS = {
    "catalogue": (catalogue, 120),
    "units": (any_units, 80),
    "wells": (long_double_well, 50),
    "rates": (two_rates, 50),
}
"""Each kind of series, and how many of them a sweep takes."""
