"""Columns that are seen exactly, or nearly so. No free draw would meet them, so they are *pinned*.

Newton's method bends the shocks of a row's last substep until the path meets those columns, and the weight gets the
Jacobian of that change. This is implicit sampling (Chorin and Tu, 2009).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry
from sam_jax.core.systems.policy import Policy
from sam_jax.core.systems.scheme import Scheme, Substep
from sam_jax.models.systems.coordinates import Vector
from sam_jax.numerics.linear_flow import image
from sam_jax.numerics.small import eliminated
from sam_jax.runtime.derivatives import forward_scores

_SEARCH_STEPS = 3  # Newton's steps towards the pinned columns, of which no derivative is taken.
_MET = 1e-4  # They are met once they miss by less than so many of their standard deviations.


def times(matrix: Array, columns: Array) -> Array:
    """One matrix, and a column for each draw."""
    return image(matrix[..., None], columns)


def moved(scheme: Scheme, theta: Array, z: Array, shocks: Array, substep: Substep) -> Array:
    """The ends of the draws, which are on the last axis."""
    return jnp.stack(jax.vmap(lambda z, shocks: scheme.moved(theta, z, shocks, substep))([*z], [*shocks]))


class Pins(NamedTuple):
    """Draws that must meet the pinned columns. Their shocks are bent so far `along` the policy's pins as that needs."""

    theta: Array
    z: Array
    shocks: Array
    substep: Substep
    policy: Policy

    def bent(self, along: Array) -> Array:
        return self.shocks + times(self.policy.root @ self.policy.pins.T, along)

    def misses(self, scheme: Scheme, end: Array, shocks: Array) -> Array:
        """In standard deviations."""

        def of_one(end: Vector, shocks: Vector) -> Vector:
            return scheme.misses(scheme.laws(self.theta, end, self.substep), shocks, self.substep)

        return times(self.policy.whitening, jnp.stack(jax.vmap(of_one)([*end], [*shocks])))

    def newton(self, scheme: Scheme, along: Array, steps: int) -> tuple[Array, tuple[Array, ...]]:
        """Where these steps lead; and before the last of them the ends, the shocks, the misses and their slopes."""
        missing = jnp.diag(1.0 - self.substep.seen[np.array(scheme.pinned)])[..., None]

        def misses(along: Array) -> tuple[Array, Array, Array]:
            end = moved(scheme, self.theta, self.z, shocks := self.bent(along), self.substep)
            return end, shocks, self.misses(scheme, end, shocks)

        def step(along: Carry, _: None) -> tuple[Carry, Any]:
            found, (*_, slopes) = forward_scores(misses, along)
            slopes = slopes.swapaxes(0, 1) + missing
            return along - _solved(slopes, found[2])[0], (*found, slopes)

        along, each = jax.lax.scan(step, along, length=steps)
        return along, tuple(part[-1] for part in each)


def _solved(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    solution, log_determinant = eliminated([*map(list, matrices)], [*vectors], jnp)
    return jnp.stack(solution), log_determinant


def pinned_substep(scheme: Scheme, order: int, pins: Pins) -> tuple[Array, Array, Array]:
    """The ends and the shocks that meet the pinned columns, and the log of the Jacobian of that. NaN if none are found.

    The search carries no derivatives. One more step along its last slopes makes the first derivatives right, and each
    full step after that doubles their `order`.
    """
    count = len(scheme.pinned)
    draws = pins.z.shape[1]
    present = pins.substep.seen[np.array(scheme.pinned)].any()
    along = jnp.zeros((count, draws))
    slopes = jnp.zeros((count, count, draws))

    def search() -> tuple[Array, Array]:
        found, (*_, slopes) = jax.lax.stop_gradient(pins).newton(scheme, along, _SEARCH_STEPS)
        return found, slopes

    def finish() -> tuple[Array, Array, Array]:
        nearer = along - _solved(slopes, pins.misses(scheme, end, shocks))[0]
        met_end, met_shocks, misses, met_slopes = pins.newton(scheme, nearer, order)[1]
        lost = jnp.where(jnp.abs(misses).max(axis=0) < _MET, 0.0, np.nan)
        return met_end, met_shocks, _solved(met_slopes, misses)[1] + lost

    along, slopes = jax.lax.cond(present, search, lambda: (along, slopes))
    end = moved(scheme, pins.theta, pins.z, shocks := pins.bent(along), pins.substep)
    return jax.lax.cond(present, finish, lambda: (end, shocks, jnp.zeros(draws)))
