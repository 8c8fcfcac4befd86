"""Kalman's filter and smoother, for one state or several. The last axis holds several *sequences* of series.

A model takes part by saying what its step and its cells are at each time: `filters.linear` does that for a `Latent`
model, and `filters.systems.form` for a `System`.

Cells are taken one at a time, which serves missing and exact ones alike. A diffuse state has the covariance
P + κ B Bᵀ in the limit κ → ∞, and each cell that determines it takes one direction out of B (Koopman and Durbin, 2000).
"""

import enum
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry, Host
from sam_jax.filters.base import Filter, Update
from sam_jax.numerics.linear_flow import Step, image, product
from sam_jax.numerics.special import log_normal

_CANCELLED = 1e-12  # What is left of an entry of B below this share is rounding, which could outlast a true direction.
UNKNOWN = 1e100  # The variance of a state of which nothing is known.
_UNROLLED = 8  # Up to so many cells of a time are compiled one by one. More, as replicates may be, share a loop.


class Role(enum.IntEnum):
    """What the filter does with a cell."""

    MISSING = 0
    GIVEN = 1  # The likelihood is conditional on it.
    COUNTS = 2
    DETERMINES = 3  # It is given, and takes up one direction of the diffuse state.


class NormalLaw(NamedTuple):
    mean: Any
    covariance: Any
    unknown: Any  # B, with a column for each diffuse state.

    @classmethod
    def blank(cls, diffuse: Host, *before: int, sequences: int) -> Self:
        size = len(diffuse)
        return cls(*(np.zeros((*before, size, *more, sequences)) for more in ((), (size,), (diffuse.sum(),))))


class Measurements(NamedTuple):
    """The observations of one time, on a first axis: y ~ N(slope · state + level, sd²)."""

    slope: Any
    level: Any
    sd: Any
    y: Any
    role: Any


class Now(NamedTuple):
    step: Step  # Where a series begins, it has no gain and leads to the first law.
    fresh: Array
    cells: Measurements
    log_slope: Array | float = 0.0  # Of the scale on which the values are normal, summed over those that count.


class Innovation(NamedTuple):
    """Of one cell: how far it is from its prediction, the variance of that, and what the smoother needs."""

    miss: Any
    variance: Any
    slope: Any
    gain: Any
    correction: Any  # The term of the gain in 1/κ.
    weight: Any  # The limit of κ over the whole variance, for a cell that determines. Otherwise 0.


class KalmanFilter(Filter):
    """A subclass gives `read`, which returns a `Now`, and says which of its states are `diffuse`."""

    name = "kalman"
    diffuse: Host

    def no_law(self) -> NormalLaw:
        return NormalLaw.blank(self.diffuse, sequences=np.prod(self.fresh.shape[1:], dtype=int).item())

    def init(self, now: Now) -> NormalLaw:
        return self.predict(self.no_law(), now)

    def predict(self, law: NormalLaw, now: Now) -> NormalLaw:
        """A sequence holds one series after another, and a NaN in one must not reach the next."""
        mean, covariance = now.step.applied(*(jnp.where(now.fresh, 0.0, part) for part in law[:2]))
        unknown = law.unknown
        if self.diffuse.any():
            unknown = jnp.where(now.fresh, np.eye(len(mean))[:, self.diffuse, None], product(now.step.gain, unknown))
            unknown /= jax.lax.stop_gradient(size_of(unknown))  # κ takes up any factor, so B cannot underflow.
        return NormalLaw(mean, (covariance + covariance.swapaxes(0, 1)) / 2, unknown)

    def prior(self, law: NormalLaw, k: Array, now: Now) -> NormalLaw:
        """Series begin at different times in each sequence, so this does not branch."""
        return self.predict(law, now)

    def update(self, predicted: NormalLaw, now: Now, tilt: Array) -> Update:
        law, innovations = jax.lax.scan(_observe, predicted, now.cells, unroll=len(now.cells.y) <= _UNROLLED)
        counts = now.cells.role == Role.COUNTS
        terms = log_normal(innovations.miss, jnp.where(counts, innovations.variance, 1.0))
        term = jnp.where(counts, terms, 0.0).sum(axis=0) + now.log_slope
        return Update(law, term, jnp.zeros_like(term), innovations)

    @property
    def statistics(self) -> int:
        return 0


def size_of(unknown: Array, axes: tuple[int, int] = (0, 1)) -> Array:
    largest = jnp.abs(unknown).max(axis=axes, initial=0.0)
    return jnp.where(largest > 0, largest, 1.0)


def _observe(law: NormalLaw, cell: Measurements) -> tuple[NormalLaw, Innovation]:
    mean, P, B = law
    seen = cell.role != Role.MISSING
    h = jnp.where(seen, cell.slope, 0.0)
    spread = image(P, h)
    miss = jnp.where(seen, cell.y - cell.level - (h * mean).sum(axis=0), 0.0)
    variance = jnp.where(seen, (h * spread).sum(axis=0) + cell.sd * cell.sd, 1.0)
    g = (h[:, None] * B).sum(axis=0)
    determines = cell.role == Role.DETERMINES
    weight = determines / jnp.where(determines, (g * g).sum(axis=0), 1.0)
    gain = jnp.where(determines, image(B, g) * weight, spread / jnp.where(determines, 1.0, variance))
    rest = jnp.where(determines, spread - gain * variance, 0.0)
    P = P - gain[:, None] * spread - rest[:, None] * gain
    left = B - determines * gain[:, None] * g
    B = jnp.where(jnp.abs(left) < _CANCELLED * jnp.abs(B), 0.0, left)
    return NormalLaw(mean + gain * miss, P, B), Innovation(miss, variance, h, gain, rest * weight, weight)


def smoothed(predicted: NormalLaw, filtered: NormalLaw, innovations: Innovation, gains: Array) -> tuple[Array, Array]:
    """The means and covariances given all rows, for one sequence. Rows come first. `gains` are their moves' own.

    The weighted sum r of the later innovations, and its variance N, are series in 1/κ.
    """

    def cell(carry: Carry, one: Innovation) -> tuple[Carry, None]:
        r0, r1, N0, N1, N2 = carry
        miss, variance, h, gain, correction, weight = one
        plain = (weight == 0) / jnp.where(weight == 0, variance, 1.0)
        L = jnp.eye(len(h)) - jnp.outer(gain, h)
        L1 = -jnp.outer(correction, h)
        outer = jnp.outer(h, h)
        return (
            h * miss * plain + L.T @ r0,
            h * miss * weight + L.T @ r1 + L1.T @ r0,
            outer * plain + L.T @ N0 @ L,
            outer * weight + L.T @ N1 @ L + L1.T @ N0 @ L + L.T @ N0 @ L1,
            -outer * variance * weight**2 + L.T @ N2 @ L + L.T @ N1 @ L1 + L1.T @ N1 @ L + L1.T @ N0 @ L1,
        ), None

    def row(carry: Carry, one: tuple[NormalLaw, Innovation, Array, Array]) -> tuple[Carry, tuple[Array, Array]]:
        (mean, P, B), cells, gain, size = one
        r0, r1, N0, N1, N2 = carry = jax.lax.scan(cell, carry, cells, reverse=True)[0]
        wide = B @ B.T
        law = mean + P @ r0 + wide @ r1, P - P @ N0 @ P - wide @ N1 @ P - P @ N1 @ wide - wide @ N2 @ wide
        before = (gain.T @ part if part.ndim == 1 else gain.T @ part @ gain for part in carry)
        rescaled = (part / size ** (2 * power) for part, power in zip(before, (0, 1, 0, 1, 2), strict=True))
        return tuple(jnp.clip(jnp.nan_to_num(part), -UNKNOWN, UNKNOWN) for part in rescaled), law

    zero = 0 * gains[0]
    sizes = size_of(gains @ jnp.roll(filtered.unknown, 1, axis=0), (1, 2))
    rows = (predicted, innovations, gains, sizes)
    return jax.lax.scan(row, (zero[0], zero[0], zero, zero, zero), rows, reverse=True)[1]
