"""Kalman's filter and smoother for a vector. Lanes of independent series are on the last axis.

Cells are taken one at a time, which serves missing and exact ones alike. A diffuse state has the covariance
P + κ B Bᵀ in the limit κ → ∞, and each cell that determines it takes one direction out of B (Koopman and Durbin, 2000).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, BatchedTheta, Carry
from sam_jax.filters.systems.rows import Role, Rows
from sam_jax.models.systems import linear
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.linear_flow import Step, image, product


class Law(NamedTuple):
    mean: Any
    covariance: Any
    unknown: Any  # B, with a column for each diffuse state.

    @classmethod
    def blank(cls, parts: Parts, *before: int, lanes: int) -> "Law":
        size = len(parts.states)
        return cls(*(np.zeros((*before, size, *more, lanes)) for more in ((), (size,), (parts.diffuse.sum(),))))


class Innovation(NamedTuple):
    """Of one cell: how far it is from its prediction, the variance of that, and what the smoother needs."""

    miss: Any
    variance: Any
    slope: Any
    gain: Any
    correction: Any  # The term of the gain in 1/κ.
    weight: Any  # The limit of κ over the whole variance, for a cell that determines. Otherwise 0.


def predict(parts: Parts, law: Law, step: Step, fresh: Array) -> Law:
    """A lane holds one series after another, and a NaN in one must not reach the next."""
    mean, covariance = step.applied(*(jnp.where(fresh, 0.0, part) for part in law[:2]))
    diffuse = np.eye(len(mean))[:, parts.diffuse, None]
    return Law(
        mean, (covariance + covariance.swapaxes(0, 1)) / 2, jnp.where(fresh, diffuse, product(step.gain, law.unknown))
    )


def _observe(law: Law, h: Array, level: Array, sd: Array, y: Array, role: Array) -> tuple[Law, Innovation]:
    (mean, P, B), seen, determines = law, role != Role.MISSING, role == Role.DETERMINES
    h = jnp.where(seen, h, 0.0)
    spread, miss = image(P, h), jnp.where(seen, y - level - (h * mean).sum(axis=0), 0.0)
    variance = jnp.where(seen, (h * spread).sum(axis=0) + sd * sd, 1.0)
    gain, correction, weight = spread / jnp.where(determines, 1.0, variance), 0 * spread, 0 * miss
    if not B.shape[1]:
        return Law(mean + gain * miss, P - gain[:, None] * spread, B), Innovation(
            miss, variance, h, gain, correction, weight
        )
    g = (h[:, None] * B).sum(axis=0)
    weight = determines / jnp.where(determines, (g * g).sum(axis=0), 1.0)
    gain = jnp.where(determines, image(B, g) * weight, gain)
    rest = jnp.where(determines, spread - gain * variance, 0.0)
    P, B = P - gain[:, None] * spread - rest[:, None] * gain, B - determines * gain[:, None] * g
    return Law(mean + gain * miss, P, B), Innovation(miss, variance, h, gain, rest * weight, weight)


def update(parts: Parts, law: Law, theta: BatchedTheta, now: Rows) -> tuple[Law, Innovation]:
    """The innovations have the columns on a first axis."""
    innovations = []
    for cell in zip(*linear.of_items(linear.observed, parts, theta, now.inputs), now.y, now.role, strict=True):
        law, innovation = _observe(law, *cell)
        innovations.append(innovation)
    return law, jax.tree.map(lambda *each: jnp.stack(each), *innovations)


def advance(parts: Parts, law: Law, theta: BatchedTheta, table: Step, now: Rows) -> tuple[Law, Law, Innovation]:
    """Over one row: the predicted law and the filtered one. `theta` and `table` have an item for each move."""
    theta, step = jax.tree.map(lambda part: jnp.take(part, now.move, axis=-1, mode="clip"), (theta, table))
    predicted = predict(parts, law, step, now.fresh)
    return predicted, *update(parts, predicted, theta, now)


def log_terms(miss: Array, variance: Array, counts: Array, xp: Any = jnp) -> Array:
    """Each row's term. The arguments have the columns first."""
    variance = xp.where(counts, variance, 1.0)
    return xp.where(counts, -(miss * miss / variance + xp.log(2 * np.pi * variance)) / 2, 0.0).sum(axis=0)


def smoothed(predicted: Law, innovations: Innovation, gains: Array) -> tuple[Array, Array]:
    """The means and covariances given all rows, for one lane. Rows come first, and `gains` are those of their moves.

    The weighted sum r of the later innovations, and its variance N, are series in 1/κ.
    """

    def cell(carry: Carry, one: Innovation) -> tuple[Carry, None]:
        (r0, r1, N0, N1, N2), (miss, variance, h, gain, correction, weight) = carry, one
        plain = (weight == 0) / jnp.where(weight == 0, variance, 1.0)
        L, L1, outer = jnp.eye(len(h)) - jnp.outer(gain, h), -jnp.outer(correction, h), jnp.outer(h, h)
        return (
            h * miss * plain + L.T @ r0,
            h * miss * weight + L.T @ r1 + L1.T @ r0,
            outer * plain + L.T @ N0 @ L,
            outer * weight + L.T @ N1 @ L + L1.T @ N0 @ L + L.T @ N0 @ L1,
            -outer * variance * weight**2 + L.T @ N2 @ L + L.T @ N1 @ L1 + L1.T @ N1 @ L + L1.T @ N0 @ L1,
        ), None

    def row(carry: Carry, one: tuple[Law, Innovation, Array]) -> tuple[Carry, tuple[Array, Array]]:
        (mean, P, B), cells, gain = one
        r0, r1, N0, N1, N2 = carry = jax.lax.scan(cell, carry, cells, reverse=True)[0]
        wide = B @ B.T
        law = mean + P @ r0 + wide @ r1, P - P @ N0 @ P - wide @ N1 @ P - P @ N1 @ wide - wide @ N2 @ wide
        return tuple(gain.T @ part if part.ndim == 1 else gain.T @ part @ gain for part in carry), law

    zero = 0 * gains[0]
    return jax.lax.scan(row, (zero[0], zero[0], zero, zero, zero), (predicted, innovations, gains), reverse=True)[1]
