"""Every built-in model typed again, as a user would, with parameters at which to try it."""

from typing import NamedTuple

import jax.numpy as jnp

import sam_jax as sam


class Typed(NamedTuple):
    drift: str
    diffusion: str
    functions: tuple
    params: dict
    v0: float
    dt: float


def reverting(v, p):
    return p["kappa"] * (p["mu"] - v)


def constant(v, p):
    return p["sigma"]


def proportional(v, p):
    return p["sigma"] * v


def kms(kappa, mu, sigma, **more):
    return {"kappa": kappa, "mu": mu, "sigma": sigma, **more}


REVERTING = "kappa*(mu - v)"
GROWTH = {"delta": 0.4, "c": 300.0, "sigma": 0.2}

# fmt: off
TYPED = {
    "Logistic": Typed(
        "delta*v*(1 - v/c)", "sigma*v", (lambda v, p: p["delta"] * v * (1 - v / p["c"]), proportional), GROWTH, 50, 0.5,
    ),
    "ThetaLogistic": Typed(
        "delta*v*(1 - (v/c)^gamma)", "sigma*v",
        (lambda v, p: p["delta"] * v * (1 - (v / p["c"]) ** p["gamma"]), proportional),
        GROWTH | {"gamma": 2.0}, 10, 0.3,
    ),
    "Gompertz": Typed(
        "delta*v*log(c/v)", "sigma*v", (lambda v, p: p["delta"] * v * jnp.log(p["c"] / v), proportional), GROWTH, 50, 1,
    ),
    "LinearMultiplicative": Typed(
        "theta1 + theta2*v", "theta3 + theta4*v",
        (lambda v, p: p["theta1"] + p["theta2"] * v, lambda v, p: p["theta3"] + p["theta4"] * v),
        {"theta1": 1.0, "theta2": -0.5, "theta3": 0.2, "theta4": 0.3}, 1.5, 0.4,
    ),
    "IGBM": Typed(REVERTING, "sigma*v", (reverting, proportional), kms(0.8, 5.0, 0.4), 5, 0.3),
    "Sine": Typed("sin(v - mu)", "1", (lambda v, p: jnp.sin(v - p["mu"]), lambda v, p: 1.0), {"mu": 2.0}, 0, 0.3),
    "Hyperbolic": Typed(
        "-kappa*v/sqrt(1 + v^2)", "sigma", (lambda v, p: -p["kappa"] * v / jnp.sqrt(1 + v**2), constant),
        {"kappa": 2.0, "sigma": 0.8}, 1, 0.2,
    ),
    "BrownianMotion": Typed("mu", "sigma", (lambda v, p: p["mu"], constant), {"mu": -0.3, "sigma": 2.0}, 0, 1),
    "GeometricBrownianMotion": Typed(
        "mu*v", "sigma*v", (lambda v, p: p["mu"] * v, proportional), {"mu": 0.1, "sigma": 0.25}, 100, 1 / 12,
    ),
    "OrnsteinUhlenbeck": Typed(REVERTING, "sigma", (reverting, constant), kms(1.5, -2.0, 0.7), 0, 0.5),
    "CIR": Typed(
        REVERTING, "sigma*sqrt(v)", (reverting, lambda v, p: p["sigma"] * jnp.sqrt(v)), kms(0.5, 0.06, 0.15), 0.05, 0.5,
    ),
    "CKLS": Typed(
        REVERTING, "sigma*v^gamma", (reverting, lambda v, p: p["sigma"] * v ** p["gamma"]),
        kms(0.8, 6.0, 0.4, gamma=0.75), 4, 0.4,
    ),
    "ThreeHalves": Typed(
        "kappa*v*(mu - v)", "sigma*v^1.5",
        (lambda v, p: p["kappa"] * v * (p["mu"] - v), lambda v, p: p["sigma"] * v**1.5), kms(4.0, 0.09, 0.8), 0.06, 0.5,
    ),
    "DoubleWell": Typed(
        "a*(v - mu) - b*(v - mu)^3", "sigma",
        (lambda v, p: p["a"] * (v - p["mu"]) - p["b"] * (v - p["mu"]) ** 3, constant),
        {"a": 1.0, "b": 1.0, "mu": 0.2, "sigma": 0.7}, 1, 0.2,
    ),
    "Jacobi": Typed(
        REVERTING, "sigma*sqrt(v*(1 - v))", (reverting, lambda v, p: p["sigma"] * jnp.sqrt(v * (1 - v))),
        kms(1.0, 0.4, 0.25), 0.4, 0.3,
    ),
    "WrightFisher": Typed(
        "s*v*(1 - v)", "sqrt(v*(1 - v)/(2*size))",
        (lambda v, p: p["s"] * v * (1 - v), lambda v, p: jnp.sqrt(v * (1 - v) / (2 * p["size"]))),
        {"s": 0.2, "size": 50.0}, 0.3, 0.01,
    ),
    "Student": Typed(
        REVERTING, "sigma*sqrt(1 + v^2)", (reverting, lambda v, p: p["sigma"] * jnp.sqrt(1 + v**2)),
        kms(1.0, 0.5, 0.6), 0, 0.3,
    ),
}
# fmt: on


def three_ways(name):
    """The built-in model, the same as functions, and the same as formulas."""
    model, typed = getattr(sam.models, name)(), TYPED[name]
    functions = sam.Diffusion(*typed.functions, dict(model.param_bounds), model.state_space)
    return model, functions, sam.Diffusion.from_formula(typed.drift, typed.diffusion, model.state_space)
