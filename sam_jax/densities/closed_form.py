"""The transition laws of the models in `models.solvable`: normal, or noncentral chi-squared.

With s = ∫₀ᵗ e^(−κu) du, the square-root process is a Bessel process of index 2·pull/σ² − 1 in √Y, which starts
from √(y e^(−κt)) and runs for a time σ²s/4. See Cox, Ingersoll and Ross (1985).
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from sam_jax._types import Batched, Params
from sam_jax.densities.moves import Moves
from sam_jax.densities.pointwise import TransitionFormula
from sam_jax.engine.evaluator import Outcome
from sam_jax.models.base import Model, with_inputs
from sam_jax.models.solvable import solvable
from sam_jax.numerics.bessel import log_scaled_bessel
from sam_jax.numerics.special import exprel, log_normal

_ZERO = 1e-30  # The law is continuous in its start, and one at this share of the end is that from 0, to rounding.


def closed_log_density(model: Model, p: Params, v: Batched, w: Batched, t: Batched) -> Batched:
    square_root, scale, pull, kappa, sigma = solvable(model, p, jnp)
    x = scale.forward(jnp, v)
    y = scale.forward(jnp, w)
    s = t * exprel(-kappa * t)
    if not square_root:
        variance = sigma**2 * t * exprel(-2 * kappa * t)
        miss = (y - x) - (pull - kappa * x) * s
        return log_normal(miss, variance) + scale.log_slope(jnp, w)
    nu = 2 * pull / sigma**2 - 1
    time = sigma**2 * s / 4
    log_a = (jnp.log(jnp.maximum(x, _ZERO * y)) - kappa * t) / 2
    log_b = jnp.log(y) / 2
    bessel = nu * (log_b - log_a) + log_scaled_bessel(nu, log_a + log_b - jnp.log(time))
    return bessel - (jnp.exp(log_a) - jnp.exp(log_b)) ** 2 / (2 * time) - jnp.log(2 * time) + scale.log_slope(jnp, w)


@dataclasses.dataclass(frozen=True)
class ClosedForm(TransitionFormula):
    """For a solvable model whose inputs hold over each whole step."""

    name = "closed_form"
    explicit = True

    def __call__(self, model: Any, p: Params, shared: Any, moves: Moves) -> Outcome:
        held = with_inputs(model, p, moves.steps.inputs[:, 0])
        return Outcome.exact(closed_log_density(model, held, moves.v, moves.w, moves.steps.length[0]))
