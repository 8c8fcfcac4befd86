"""The built-in models. A model needs its drift, diffusion and transform; the rest buys speed or Theorem 1."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.data.observations import Transitions
from sam_jax.errors import ModelError, unknown
from sam_jax.models import lamperti
from sam_jax.models.lamperti import Shape
from sam_jax.models.regression import best_power, power_shape, regress
from sam_jax.models.scalar import PhiBounds, ScalarModel
from sam_jax.numerics.quadrature import NODES
from sam_jax.numerics.scales import POSITIVE, REAL, UNIT, Interval

_UNBOUNDED = "This model fails (C₃): α² + α′ grows without bound in both directions."
_HAS_A_BOUNDARY = (
    "This model fails (C₀) and (C₃): its unit-diffusion form does not live on the whole line, and α² + α′ is unbounded."
)


def _space(**bounds: Interval) -> Mapping[str, Interval]:
    return MappingProxyType(bounds)


def _power(v: Array, exponent: Array) -> Array:
    return jnp.exp(exponent * jnp.log(v))  # Several times faster than ** on a CPU.


def _exponential_phi(y: Array, b: Array, s: Array) -> Array:
    return ((y - b) ** 2 - s * y) / 2


def _exponential_bounds(
    terms: Callable[[Array, Params], tuple[Array, Array, Array]], side: Literal["above", "below"]
) -> PhiBounds:
    """Bounds for Φ = ((Y − b)² − sY)/2, where `terms` gives (Y, b, s) and Y falls to 0 on `side`."""

    def lower(p: Params) -> Array:
        _, b, s = terms(np.ones(()), p)
        return _exponential_phi(jnp.maximum(b + s / 2, 0.0), b, s)

    def upper(v: Array, p: Params) -> Array:
        y, b, s = terms(v, p)
        return jnp.maximum(_exponential_phi(y, b, s), b * b / 2)

    return PhiBounds(lower, upper, side)


def _constant_bounds(limits: Callable[[Params], tuple[Any, Any]]) -> PhiBounds:
    return PhiBounds(lambda p: limits(p)[0], lambda v, p: limits(p)[1] + jnp.zeros_like(v))


class _Scaled(ScalarModel):
    """A model whose diffusion is `sigma` times a known shape."""

    transform: Shape

    def diffusion(self, v: Array, p: Params) -> Array:
        return p["sigma"] * self.transform.g(jnp, v)


def _reverting_guess(data: Transitions, shape: Shape) -> dict[str, float]:
    mean = data.v.mean()
    (pull, kappa), sigma = regress(data, shape, lambda v: (v**0, mean - v))
    return {"kappa": kappa, "mu": mean + pull / kappa, "sigma": sigma}


class _Reverting(_Scaled):
    """A model whose drift is κ(μ − v)."""

    param_bounds = _space(kappa=POSITIVE, mu=POSITIVE, sigma=POSITIVE)

    def drift(self, v: Array, p: Params) -> Array:
        return p["kappa"] * (p["mu"] - v)

    def guess(self, data: Transitions) -> dict[str, float]:
        return _reverting_guess(data, self.transform)


def _growth_terms(v: Array, p: Params) -> tuple[Array, Array, Array]:
    delta = p["delta"]
    sigma = p["sigma"]
    gamma = p.get("gamma", 1.0)
    return delta / sigma * (v / p["c"]) ** gamma, delta / sigma - sigma / 2, gamma * sigma


class Logistic(_Scaled):
    """Logistic growth: the example of the paper's Section 4."""

    equation = "dV = delta V (1 - V/c) dt + sigma V dB"
    param_bounds = _space(delta=POSITIVE, c=POSITIVE, sigma=POSITIVE)
    state_space = POSITIVE
    transform = lamperti.PROPORTIONAL
    phi_bounds = _exponential_bounds(_growth_terms, "below")

    def drift(self, v: Array, p: Params) -> Array:
        return p["delta"] * v * (1 - v / p["c"])

    def phi(self, v: Array, p: Params) -> Array:
        return _exponential_phi(*_growth_terms(v, p))

    def drift_integral(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        return p["delta"] * (jnp.log(w / v) - (w - v) / p["c"]) / p["sigma"] ** 2

    def guess(self, data: Transitions) -> dict[str, float]:
        (delta, crowding), sigma = regress(data, self.transform, lambda v: (v, -v * v))
        return {"delta": delta, "c": delta / crowding, "sigma": sigma}


class ThetaLogistic(_Scaled):
    """Growth whose crowding sets in as a power of the population."""

    equation = "dV = delta V (1 - (V/c)^gamma) dt + sigma V dB"
    param_bounds = _space(delta=POSITIVE, c=POSITIVE, sigma=POSITIVE, gamma=POSITIVE)
    state_space = POSITIVE
    transform = lamperti.PROPORTIONAL
    phi_bounds = _exponential_bounds(_growth_terms, "below")

    def drift(self, v: Array, p: Params) -> Array:
        return p["delta"] * v * (1 - _power(v / p["c"], p["gamma"]))

    def guess(self, data: Transitions) -> dict[str, float]:
        return Logistic().guess(data) | {"gamma": 1.0}


class Gompertz(_Scaled):
    """Growth whose logarithm is an Ornstein-Uhlenbeck process."""

    equation = "dV = delta V log(c/V) dt + sigma V dB"
    param_bounds = _space(delta=POSITIVE, c=POSITIVE, sigma=POSITIVE)
    state_space = POSITIVE
    transform = lamperti.PROPORTIONAL
    broken_condition = _UNBOUNDED

    def drift(self, v: Array, p: Params) -> Array:
        return p["delta"] * v * jnp.log(p["c"] / v)

    def guess(self, data: Transitions) -> dict[str, float]:
        mean = data.v.mean()
        (pull, delta), sigma = regress(data, self.transform, lambda v: (v, v * np.log(mean / v)))
        return {"delta": delta, "c": mean * np.exp(pull / delta), "sigma": sigma}


def _linear_terms(v: Array, p: Params) -> tuple[Array, Array, Array]:
    a, b, c, d = (p[f"theta{k}"] for k in (1, 2, 3, 4))
    return (a - b * c / d) / (c + d * v), d / 2 - b / d, d


class LinearMultiplicative(ScalarModel):
    """The paper's model (5). It lives on V > −θ₃/θ₄, and needs θ₁θ₄ ≥ θ₂θ₃ to stay there."""

    equation = "dV = (theta1 + theta2 V) dt + (theta3 + theta4 V) dB"
    param_bounds = _space(theta1=REAL, theta2=REAL, theta3=REAL, theta4=POSITIVE)
    transform = lamperti.AffineInState()
    phi_bounds = _exponential_bounds(_linear_terms, "above")

    def drift(self, v: Array, p: Params) -> Array:
        return p["theta1"] + p["theta2"] * v

    def diffusion(self, v: Array, p: Params) -> Array:
        return p["theta3"] + p["theta4"] * v

    def check_params(self, given: Any, what: str = "params", *, complete: bool = True) -> dict[str, float]:
        p = super().check_params(given, what, complete=complete)
        if len(p) == 4 and p["theta1"] * p["theta4"] < p["theta2"] * p["theta3"]:
            raise ModelError(
                f"With these {what} the process leaves its state space, V > -theta3/theta4. "
                "Choose values with theta1 * theta4 >= theta2 * theta3."
            )
        return p


def _igbm_terms(v: Array, p: Params) -> tuple[Array, Array, Array]:
    kappa = p["kappa"]
    sigma = p["sigma"]
    return kappa * p["mu"] / sigma / v, kappa / sigma + sigma / 2, sigma


class IGBM(_Reverting):
    """Inhomogeneous geometric Brownian motion: the Brennan-Schwartz or GARCH diffusion."""

    equation = "dV = kappa (mu - V) dt + sigma V dB"
    state_space = POSITIVE
    transform = lamperti.PROPORTIONAL
    phi_bounds = _exponential_bounds(_igbm_terms, "above")


class Sine(ScalarModel):
    """A particle in a periodic potential. μ is defined up to a multiple of 2π."""

    equation = "dV = sin(V - mu) dt + dB"
    param_bounds = _space(mu=REAL)
    transform = lamperti.CONSTANT
    phi_bounds = _constant_bounds(lambda p: (-0.5, 0.625))

    def drift(self, v: Array, p: Params) -> Array:
        return jnp.sin(v - p["mu"])

    def diffusion(self, v: Array, p: Params) -> Array:
        return jnp.ones_like(v)

    def guess(self, data: Transitions) -> dict[str, float]:
        (cosine, sine), _ = regress(data, lamperti.CONSTANT, lambda v: (np.sin(v), -np.cos(v)))
        return {"mu": math.atan2(sine, cosine) % math.tau}


class Hyperbolic(_Scaled):
    """Mean reversion with a bounded pull, and a hyperbolic stationary law."""

    equation = "dV = -kappa V / sqrt(1 + V^2) dt + sigma dB"
    param_bounds = _space(kappa=POSITIVE, sigma=POSITIVE)
    transform = lamperti.CONSTANT
    phi_bounds = _constant_bounds(lambda p: (-p["kappa"] / 2, (p["kappa"] / p["sigma"]) ** 2 / 2))

    def drift(self, v: Array, p: Params) -> Array:
        return -p["kappa"] * v / jnp.sqrt(1 + v * v)

    def guess(self, data: Transitions) -> dict[str, float]:
        (kappa,), sigma = regress(data, self.transform, lambda v: (-v / np.hypot(1, v),))
        return {"kappa": kappa, "sigma": sigma}


class BrownianMotion(_Scaled):
    """Brownian motion with drift."""

    equation = "dV = mu dt + sigma dB"
    param_bounds = _space(mu=REAL, sigma=POSITIVE)
    transform = lamperti.CONSTANT
    phi_bounds = _constant_bounds(lambda p: ((p["mu"] / p["sigma"]) ** 2 / 2,) * 2)

    def drift(self, v: Array, p: Params) -> Array:
        return p["mu"] * self.transform.g(jnp, v)

    def guess(self, data: Transitions) -> dict[str, float]:
        (mu,), sigma = regress(data, self.transform, lambda v: (self.transform.g(np, v),))
        return {"mu": mu, "sigma": sigma}


class GeometricBrownianMotion(BrownianMotion):
    """The Black-Scholes model."""

    equation = "dV = mu V dt + sigma V dB"
    state_space = POSITIVE
    transform = lamperti.PROPORTIONAL
    phi_bounds = _constant_bounds(lambda p: ((p["mu"] / p["sigma"] - p["sigma"] / 2) ** 2 / 2,) * 2)


class OrnsteinUhlenbeck(_Reverting):
    """Gaussian mean reversion: the Vasicek model."""

    equation = "dV = kappa (mu - V) dt + sigma dB"
    param_bounds = _space(kappa=POSITIVE, mu=REAL, sigma=POSITIVE)
    transform = lamperti.CONSTANT
    broken_condition = _UNBOUNDED


Vasicek = OrnsteinUhlenbeck


class CIR(_Reverting):
    """The Cox-Ingersoll-Ross model. If 2κμ < σ², the process reaches zero and is reflected."""

    equation = "dV = kappa (mu - V) dt + sigma sqrt(V) dB"
    state_space = POSITIVE
    transform = lamperti.SQUARE_ROOT
    broken_condition = _HAS_A_BOUNDARY


class CKLS(ScalarModel):
    """The model of Chan, Karolyi, Longstaff and Sanders."""

    equation = "dV = kappa (mu - V) dt + sigma V^gamma dB"
    param_bounds = _space(kappa=POSITIVE, mu=POSITIVE, sigma=POSITIVE, gamma=POSITIVE)
    state_space = POSITIVE
    transform = lamperti.Power()
    broken_condition = _HAS_A_BOUNDARY

    def drift(self, v: Array, p: Params) -> Array:
        return p["kappa"] * (p["mu"] - v)

    def diffusion(self, v: Array, p: Params) -> Array:
        return p["sigma"] * _power(v, p["gamma"])

    def guess(self, data: Transitions) -> dict[str, float]:
        gamma = best_power(data)
        return _reverting_guess(data, power_shape(gamma)) | {"gamma": gamma}


class ThreeHalves(_Scaled):
    """The 3/2 model, whose reciprocal is a CIR process."""

    equation = "dV = kappa V (mu - V) dt + sigma V^1.5 dB"
    param_bounds = _space(kappa=POSITIVE, mu=POSITIVE, sigma=POSITIVE)
    state_space = POSITIVE
    transform = lamperti.THREE_HALVES
    broken_condition = _HAS_A_BOUNDARY

    def drift(self, v: Array, p: Params) -> Array:
        return p["kappa"] * v * (p["mu"] - v)

    def guess(self, data: Transitions) -> dict[str, float]:
        (growth, kappa), sigma = regress(data, self.transform, lambda v: (v, -v * v))
        return {"kappa": kappa, "mu": growth / kappa, "sigma": sigma}


class DoubleWell(_Scaled):
    """A particle in a quartic potential. If a > 0, it has wells at μ ± √(a/b)."""

    equation = "dV = (a (V - mu) - b (V - mu)^3) dt + sigma dB"
    param_bounds = _space(a=REAL, b=POSITIVE, mu=REAL, sigma=POSITIVE)
    transform = lamperti.CONSTANT
    broken_condition = _UNBOUNDED

    def drift(self, v: Array, p: Params) -> Array:
        return p["a"] * (v - p["mu"]) - p["b"] * (v - p["mu"]) ** 3


class Jacobi(_Reverting):
    """Mean reversion inside (0, 1): the Wright-Fisher diffusion with mutation."""

    equation = "dV = kappa (mu - V) dt + sigma sqrt(V (1 - V)) dB"
    param_bounds = _space(kappa=POSITIVE, mu=UNIT, sigma=POSITIVE)
    state_space = UNIT
    transform = lamperti.ARCSINE
    broken_condition = _HAS_A_BOUNDARY


class WrightFisher(ScalarModel):
    """The frequency of an allele under selection `s`, in a diploid population of effective `size`. Both ends absorb."""

    equation = "dV = s V (1 - V) dt + sqrt(V (1 - V)/(2 size)) dB"
    param_bounds = _space(s=REAL, size=POSITIVE)
    state_space = UNIT
    transform = lamperti.ARCSINE
    broken_condition = _HAS_A_BOUNDARY

    def drift(self, v: Array, p: Params) -> Array:
        return p["s"] * v * (1 - v)

    def diffusion(self, v: Array, p: Params) -> Array:
        return jnp.sqrt(v * (1 - v) / (2 * p["size"]))

    def guess(self, data: Transitions) -> dict[str, float]:
        (s,), sigma = regress(data, self.transform, lambda v: (v * (1 - v),))
        return {"s": s, "size": 0.5 / np.square(sigma)}


def _student_limits(p: Params) -> tuple[Array, Array]:
    """α = a sech − b tanh of σx, so |α| ≤ √(a² + b²), and α′ lies between two constants."""
    sigma = p["sigma"]
    b = p["kappa"] / sigma + sigma / 2
    size = jnp.hypot(p["kappa"] * p["mu"] / sigma, b)
    return -sigma * (size + b) / 4, size**2 / 2 + sigma * (size - b) / 4


class Student(_Reverting):
    """Mean reversion with a heavy-tailed stationary law: Student's t if μ = 0."""

    equation = "dV = kappa (mu - V) dt + sigma sqrt(1 + V^2) dB"
    param_bounds = _space(kappa=POSITIVE, mu=REAL, sigma=POSITIVE)
    transform = lamperti.ARCSINH
    phi_bounds = _constant_bounds(_student_limits)


CATALOGUE: dict[str, type[ScalarModel]] = {
    name: value
    for name, value in list(globals().items())
    if isinstance(value, type) and issubclass(value, ScalarModel) and value.equation
}


def by_name(name: str) -> ScalarModel:
    """The built-in model of this name, in any letter case and with or without separators."""
    known = {key.lower(): value for key, value in CATALOGUE.items()}
    known |= {"ou": OrnsteinUhlenbeck, "gbm": GeometricBrownianMotion, "bm": BrownianMotion}
    key = "".join(filter(str.isalnum, name.lower()))
    if key not in known:
        raise ModelError(unknown("model", name, CATALOGUE))
    return known[key]()
