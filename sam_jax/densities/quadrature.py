"""The normal transition law of a linear model, whose coefficients may do anything in time.

    mean = y e^(−K(0)) + ∫ pull(s) e^(−K(s)) ds,      variance = ∫ σ(s)² e^(−2K(s)) ds,      K(s) = ∫ₛᵗ κ

The integrals are Gauss-Legendre rules on equal panels. See Kloeden and Platen (1992), Section 4.2.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Batched, Params
from sam_jax.data.segments import Steps
from sam_jax.densities.moves import GROWTH, Moves, in_order_of_time, moment
from sam_jax.densities.pointwise import TransitionFormula
from sam_jax.engine.evaluator import Outcome
from sam_jax.models.base import Model
from sam_jax.models.gaussian import drift_of_scaled, gaussian_scale, linear
from sam_jax.numerics.quadrature import gauss_legendre, running_integral
from sam_jax.numerics.scales import Scale
from sam_jax.numerics.special import exprel, log_normal

_NODES = 12  # The Gauss-Legendre nodes of a panel.
_FEWER_NODES = 9  # Those of a coarser rule, which estimates the error.


class NormalStep(NamedTuple):
    """Y at the end of a step is normal, with the mean gain · y + shift."""

    gain: Batched
    shift: Batched
    variance: Batched

    def log_density(self, x: Batched, y: Batched) -> Batched:
        return log_normal(y - self.gain * x - self.shift, self.variance)


def moments(model: Model, scale: Scale, p: Params, steps: Steps, panels: int, nodes: int = _NODES) -> NormalStep:
    """With so many `panels` in each segment. Without `t` they are closed forms."""
    h = steps.length / panels
    if model.reads_time:
        at, weights = gauss_legendre(nodes)
        elapsed = (np.arange(panels) + at[:, None])[..., None, None] * h
        pull, kappa, sigma = (part + 0 * elapsed for part in linear(model, scale, moment(model, p, steps, elapsed)))
        kept = jnp.exp(-h * jnp.tensordot(running_integral(nodes)[::-1, ::-1], kappa, 1))
        decay, shift, variance = (h * jnp.tensordot(weights, f, 1) for f in (kappa, pull * kept, (sigma * kept) ** 2))
    else:
        pull, kappa, sigma = linear(model, scale, moment(model, p, steps, 0.0))
        h = steps.length[None]
        decay = kappa * h
        shift = pull * h * exprel(-kappa * h)
        variance = sigma**2 * h * exprel(-2 * kappa * h)
    decay, shift, variance = map(in_order_of_time, (decay, shift, variance))

    later = jnp.exp(-jnp.concatenate([jax.lax.cumsum(jnp.asarray(decay[1:]), reverse=True), 0 * decay[:1]]))
    return NormalStep(later[0] * jnp.exp(-decay[0]), (shift * later).sum(axis=0), (variance * later**2).sum(axis=0))


@dataclasses.dataclass(frozen=True)
class Quadrature(TransitionFormula):
    """For linear models. Their densities are exact to rounding."""

    level: int = 0
    name = "quadrature"

    @property
    def panels(self) -> int:
        return GROWTH**self.level

    @property
    def finer(self) -> "Quadrature":
        return Quadrature(self.level + 1)

    def points(self, segments: int) -> int:
        return segments * self.panels * _NODES

    def __call__(self, model: Any, p: Params, shared: Any, moves: Moves) -> Outcome:
        scale = gaussian_scale(model)
        assert scale is not None
        x = scale.forward(jnp, moves.v)
        y = scale.forward(jnp, moves.w)
        frozen = jax.lax.stop_gradient(p)
        value = moments(model, scale, p, moves.steps, self.panels).log_density(x, y)
        rough = moments(model, scale, frozen, moves.steps, self.panels, _FEWER_NODES).log_density(x, y)
        bent = _curvature(model, scale, moment(model, frozen, moves.steps, 0.0), y, moves.steps.length)
        return Outcome(
            value + scale.log_slope(jnp, moves.w), jnp.abs(jax.lax.stop_gradient(value) - rough) + bent, bent
        )


def _curvature(model: Model, scale: Scale, p: Params, y: Batched, length: Array) -> Batched:
    """How far the drift at y is from the line that probing found, past rounding, in standard deviations of a step."""
    pull, kappa, sigma = linear(model, scale, p)
    drift = drift_of_scaled(model, scale, y, p)[0]
    miss = jnp.abs(drift - pull + kappa * y) - 1e-12 * (jnp.abs(pull) + jnp.abs(kappa * y) + sigma**2)
    return (jnp.maximum(miss, 0.0) * jnp.sqrt(length) / jnp.abs(sigma)).sum(axis=0)
