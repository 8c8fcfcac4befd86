"""The Lamperti transform, for the forms of σ that have it in closed form.

    X = η(V),      η(v) = ∫ dv/σ(v),      dX = α dt + dB,      α = b/σ − σ′/2

See Section 6.1 of Beskos, Papaspiliopoulos and Roberts (2009).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol

import jax.numpy as jnp

from sam_jax._types import Array, Params
from sam_jax.numerics.scales import Interval
from sam_jax.numerics.special import exprel, log1prel
from sam_jax.runtime.derivatives import with_slope


class Diffusive(Protocol):
    """What a transform needs of a model."""

    state_space: Interval

    def diffusion(self, v: Array, p: Params) -> Array: ...


class Lamperti(Protocol):
    """η through differences alone. See the methods of `ScalarModel` with the same names."""

    def distance(self, model: Diffusive, p: Params, v: Array, w: Array, nodes: int) -> Array: ...

    def flow(self, model: Diffusive, p: Params, v: Array, nodes: int) -> Callable[[Array], Array]: ...

    def distance_to_end(self, model: Diffusive, p: Params, v: Array, side: Array) -> Array: ...


def end_of(model: Diffusive, side: Array) -> Array:
    """The lower end of the state space where `side` is −1, and the upper end where it is +1."""
    return jnp.where(side < 0, *model.state_space)


def sigma_and_slope(model: Diffusive, p: Params, v: Array) -> tuple[Array, Array]:
    """σ(v) and σ′(v)."""
    return with_slope(lambda z: model.diffusion(z, p), v)


@dataclass(frozen=True)
class Shape:
    """σ = s(θ) g(v) for a known g.

    Each function takes `numpy` or `jax.numpy` first. `gap` is ∫ dv/g from v to w, and `move`
    is its inverse in w. `widest` is the largest state space on which g is positive.
    """

    g: Callable[[ModuleType, Any], Any]
    gap: Callable[[ModuleType, Any, Any], Any]
    move: Callable[[ModuleType, Any, Any], Any]
    widest: Interval

    def __reduce__(self) -> str:
        """The shapes of this module are pickled by their names."""
        return next(name for name, value in globals().items() if value is self)

    def _scale(self, model: Diffusive, p: Params, v: Array) -> Array:
        return model.diffusion(v, p) / self.g(jnp, v)

    def distance(self, model: Diffusive, p: Params, v: Array, w: Array, nodes: int) -> Array:
        return self.gap(jnp, v, w) / self._scale(model, p, v)

    def flow(self, model: Diffusive, p: Params, v: Array, nodes: int) -> Callable[[Array], Array]:
        scale = self._scale(model, p, v)
        return lambda u: self.move(jnp, v, scale * u)

    def distance_to_end(self, model: Diffusive, p: Params, v: Array, side: Array) -> Array:
        return side * self.gap(jnp, v, end_of(model, side)) / self._scale(model, p, v)


CONSTANT = Shape(
    lambda xp, v: xp.ones_like(v),
    lambda xp, v, w: w - v,
    lambda xp, v, u: v + u,
    (-math.inf, math.inf),
)
PROPORTIONAL = Shape(
    lambda xp, v: v,
    lambda xp, v, w: xp.log(w / v),
    lambda xp, v, u: v * xp.exp(u),
    (0.0, math.inf),
)
SQUARE_ROOT = Shape(
    lambda xp, v: xp.sqrt(v),
    lambda xp, v, w: 2 * (xp.sqrt(w) - xp.sqrt(v)),
    lambda xp, v, u: (xp.sqrt(v) + u / 2) ** 2,
    (0.0, math.inf),
)
THREE_HALVES = Shape(
    lambda xp, v: v * xp.sqrt(v),
    lambda xp, v, w: 2 / xp.sqrt(v) - 2 / xp.sqrt(w),
    lambda xp, v, u: (1 / xp.sqrt(v) - u / 2) ** -2,
    (0.0, math.inf),
)
ARCSINE = Shape(
    lambda xp, v: xp.sqrt(v * (1 - v)),
    lambda xp, v, w: 2 * (xp.arcsin(xp.sqrt(w)) - xp.arcsin(xp.sqrt(v))),
    lambda xp, v, u: xp.sin(xp.arcsin(xp.sqrt(v)) + u / 2) ** 2,
    (0.0, 1.0),
)
ARCSINH = Shape(
    lambda xp, v: xp.sqrt(1 + v * v),
    lambda xp, v, w: xp.arcsinh(w) - xp.arcsinh(v),
    lambda xp, v, u: xp.sinh(xp.arcsinh(v) + u),
    (-math.inf, math.inf),
)


@dataclass(frozen=True)
class AffineInState:
    """σ = a(θ) + b(θ) v."""

    def distance(self, model: Diffusive, p: Params, v: Array, w: Array, nodes: int) -> Array:
        sigma, slope = sigma_and_slope(model, p, v)
        straight = (w - v) / sigma
        return straight * log1prel(slope * straight)

    def flow(self, model: Diffusive, p: Params, v: Array, nodes: int) -> Callable[[Array], Array]:
        sigma, slope = sigma_and_slope(model, p, v)
        return lambda u: v + sigma * u * exprel(slope * u)

    def distance_to_end(self, model: Diffusive, p: Params, v: Array, side: Array) -> Array:
        end = end_of(model, side)
        finite = jnp.isfinite(end) & (model.diffusion(end, p) > 0)
        return jnp.where(finite, side * self.distance(model, p, v, jnp.where(finite, end, v), 0), jnp.inf)


@dataclass(frozen=True)
class Power:
    """σ = s(θ) v^γ(θ) on (0, ∞), in the Box-Cox form, which is smooth as γ crosses 1."""

    def _local(self, model: Diffusive, p: Params, v: Array) -> tuple[Array, Array]:
        sigma, slope = sigma_and_slope(model, p, v)
        return sigma / v, 1 - v * slope / sigma

    def distance(self, model: Diffusive, p: Params, v: Array, w: Array, nodes: int) -> Array:
        rate, bend = self._local(model, p, v)
        growth = jnp.log(w / v)
        return growth * exprel(bend * growth) / rate

    def flow(self, model: Diffusive, p: Params, v: Array, nodes: int) -> Callable[[Array], Array]:
        rate, bend = self._local(model, p, v)
        log_v = jnp.log(v)  # Inside the exponential, so that the compiler cancels it against a later logarithm.
        return lambda u: jnp.exp(log_v + rate * u * log1prel(bend * rate * u))

    def distance_to_end(self, model: Diffusive, p: Params, v: Array, side: Array) -> Array:
        rate, bend = self._local(model, p, v)
        finite = side * bend < 0
        return jnp.where(finite, 1 / jnp.where(finite, -side * bend * rate, 1.0), jnp.inf)
