"""Theorem 1 of Beskos, Papaspiliopoulos and Roberts (2009), line for line.

    L(Ξ, θ) = |η′(w)| N_t(y − x) exp{A(y) − A(x) − l t} Σᵢ pᵢ Πⱼ (1 − φ(χᵢⱼ)/λ)

η is anchored at v, so x = 0. With Remark 1, η and α change sign, which leaves Φ as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from sam_jax._types import Array, Batched, Params
from sam_jax.core.draws import Weight
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.special import log_normal


def minimum(y: Batched, t: Batched, E: Batched) -> Array:
    """Equation (8): the minimum of a Brownian bridge from 0 to y."""
    return (y - jnp.sqrt(2 * t * E + y * y)) / 2


def times_of_minimum(y: Batched, t: Batched, m: Batched, E: Batched, Z: Batched) -> tuple[Array, Array]:
    """τ₁ and τ₂, stacked, and the probability p₁ of τ₁."""
    z = Z * Z / E
    g = 1 / (1 + z + jnp.sqrt(2 * z + z * z))  # The printed g, without its cancellation.
    tau = t / (1 + (y - m) / -m * jnp.stack([g, 1 / g]))
    return tau, (t * g * E + 2 * m * m) / ((1 + g) * (t * E + 2 * m * m))


def advance(bridges: Array, Y_last: Array, Y: Array, N: Array, tau: Array, t: Batched) -> Array:
    """Σₗ Nₖₗ γᵢⱼₗ at Yⱼ, from the same three sums at Yⱼ₋₁. They start afresh after τ."""
    before = tau >= Y
    start = jnp.where(before, Y_last, jnp.maximum(Y_last, tau))
    end = jnp.where(before, tau, t)
    shrink = (end - Y) / (end - start)
    kept = jnp.where(before | (Y_last > tau), shrink, 0.0)
    return kept * bridges + jnp.sqrt(shrink * (Y - start)) * N


def chi(bridges: Array, Y: Array, tau: Array, t: Batched, y: Batched, m: Batched) -> Array:
    """χᵢⱼ: the bridge at Yⱼ, given its minimum m at τ."""
    beta = jnp.where(tau >= Y, -m * (tau - Y) / tau, (y - m) * (Y - tau) / (t - tau))
    return m + jnp.sqrt((beta + bridges[0]) ** 2 + bridges[1] ** 2 + bridges[2] ** 2)


class Theorem1(NamedTuple):
    """Ξ = (E, Ψ, Z, N), padded to a common number of points. Items are on the last axis."""

    E: Batched
    Z: Batched
    rate: Array  # λ
    Y: Float[Array, "points items"]  # The ordered points of Ψ
    N: Float[Array, "points 3 items"]
    mask: Bool[Array, "points items"]  # j ≤ Λ
    V: Array | None = None  # A uniform that picks τ. With it, this is the Acceptance Method (15).

    def estimate(self, model: ScalarModel, p: Params, v: Batched, w: Batched, t: Batched) -> Weight:
        bounds = model.require_phi_bounds("sam")
        state = model.flow(v, p)
        lower = bounds.lower(p)
        y = bounds.sign * model.distance(v, w, p)
        m = minimum(y, t, self.E)
        tau, p1 = times_of_minimum(y, t, m, self.E, self.Z)
        if self.V is not None:
            p1 = jnp.where(p1 >= self.V, 1.0, 0.0)

        @jax.checkpoint
        def multiply(carry: tuple[Array, ...], point: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
            product, log_size, bridges, Y_last = carry
            Y, N, real = point
            # A padded point is computed at harmless times, so that its gradient is 0 and not NaN.
            Y = jnp.where(real, Y, t / 2)
            Y_last = jnp.where(real, Y_last, 0.0)
            bridges = advance(bridges, Y_last, Y, N[:, None], tau, t)
            u = jnp.where(real, chi(bridges, Y, tau, t, y, m), 0.0)
            phi = model.phi(state(bounds.sign * u), p) - lower
            product = product * (1 - phi * jnp.where(real, 1 / self.rate, 0.0))
            size = jax.lax.stop_gradient(jnp.abs(product).max(axis=0)) + 1e-100  # A long product would underflow.
            return (product / size, log_size + jnp.log(size), bridges, Y), None

        zero = jnp.zeros_like(m)
        first = (jnp.stack([p1, 1 - p1]), zero, jnp.zeros((3, *tau.shape)), zero)
        (product, log_size, _, _), _ = jax.lax.scan(multiply, first, (self.Y, self.N, self.mask))
        log_scale = model.log_prefactor(v, w, p) + log_normal(y, t) - lower * t
        return Weight(log_scale + log_size, product[0] + product[1])
