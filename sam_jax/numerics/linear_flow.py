"""The exact step of dX = (AX + b + b′s) ds + G dB, for many small systems at once. Items are on the last axis.

Van Loan's (1978) block exponential holds exp(−Ah), which overflows on a stiff step. So a short step is taken by its
Taylor series, and then doubled. It is held as exp(Ah) − I, which loses no digits however short that step is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry
from sam_jax.runtime.blocks import trip_count

FEW_STATES = 8  # With more, the matrices of one item keep a CPU busy, and their products are most of the work.

_SHORT = 1 / 8  # The norm of Ah on the short step.
_ORDER = 10  # At that norm, so many terms of the series reach rounding.
_MOST_DOUBLINGS = 50  # They serve a step of 10¹⁴ relaxation times. A longer one gives NaN.

_FOR_EVER = 2.0**42
"""After so many of the shortest relaxation times, all that reverts at a rate that floats can tell has settled."""


class Step(NamedTuple):
    """X becomes gain · X + shift, plus normal noise of this covariance."""

    gain: Any
    shift: Any
    covariance: Any

    def then(self, later: "Step") -> "Step":
        return Step(product(later.gain, self.gain), *later.applied(self.shift, self.covariance))

    def applied(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return image(self.gain, mean) + self.shift, congruent(self.gain, covariance) + self.covariance


def product(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[None]).sum(axis=1) if len(a) <= FEW_STATES else jnp.einsum("ij...,jk...->ik...", a, b)


def image(a: Array, x: Array) -> Array:
    return (a * x[None]).sum(axis=1)


def congruent(a: Array, covariance: Array) -> Array:
    return product(product(a, covariance), a.swapaxes(0, 1))


def identity(like: Array) -> Array:
    return jnp.eye(len(like))[..., None] + jnp.zeros_like(like)


def _norm(A: Array) -> Array:
    return jnp.abs(jax.lax.stop_gradient(A)).sum(axis=1).max(axis=0)


def for_ever(A: Array) -> Array:
    """A step that ends in the stationary law, if there is one."""
    return _FOR_EVER / jnp.where(_norm(A) > 0, _norm(A), 1.0)


def exact_step(A: Array, b: Array, ramp: Array, W: Array, h: Array, static: bool) -> Step:
    """`ramp` is b′, and W is G Gᵀ. With `static`, no loop has a traced length, which reverse mode needs."""
    needed = jnp.ceil(jnp.log2(jnp.nan_to_num(_norm(A) * h / _SHORT, posinf=0.0).max() + 1))
    count = _MOST_DOUBLINGS if static else trip_count(jnp.minimum(needed, _MOST_DOUBLINGS).astype(int), _MOST_DOUBLINGS)
    h = h * 0.5**count
    Z = A * jnp.where(_norm(A) * h < 2 * _SHORT, h, np.nan)
    unit = identity(A)

    def term(k: Array, carry: Carry) -> Carry:
        _, series, spread = carry
        moved = product(Z, spread)
        return series, unit + product(Z, series) / (_ORDER - k), W + (moved + moved.swapaxes(0, 1)) / (_ORDER - k)

    # These are 2φ₂(Z) and φ₁(Z), where φⱼ(z) = Σ zᵏ/(k + j)!.
    second, first, spread = jax.lax.fori_loop(0, _ORDER - 1, term, (unit, unit, W))

    def double(_: Array, carry: Carry) -> Carry:
        change, shift, pushed, covariance, h = carry
        gain = unit + change
        return (
            2 * change + product(change, change),
            shift + image(gain, shift) + h * pushed,
            pushed + image(gain, pushed),
            covariance + congruent(gain, covariance),
            2 * h,
        )

    shift = h * (image(first, b) + h / 2 * image(second, ramp))
    short = (product(Z, first), shift, h * image(first, ramp), h * spread, h)
    change, shift, _, covariance, _ = jax.lax.fori_loop(0, count, double, short)
    return Step(unit + change, shift, covariance)
