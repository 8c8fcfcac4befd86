"""Thomas's algorithm for symmetric tridiagonal systems. Unknowns are on the first axis, and systems on any others."""

import jax
import jax.numpy as jnp

from sam_jax._types import Array, Carry


def eliminated(diagonal: Array, coupling: Array, force: Array) -> tuple[Array, Array, Array]:
    """The forward sweep. −coupling[j] joins the unknowns j − 1 and j, so it has one entry more than they.

    If the matrix is the precision of a normal law, then given the next unknown x, each has the mean shift + carry · x
    and the variance width. This returns the shifts, the carries and the widths.
    """

    def eliminate(last: Carry, row: tuple[Array, ...]) -> tuple[Carry, Carry]:
        width = 1 / (row[0] - row[1] * row[1] * last[0])
        return ((width, width * (row[2] + row[1] * last[1])),) * 2

    zero = jnp.zeros_like(force[0])
    width, shift = jax.lax.scan(eliminate, (zero, zero), (diagonal, coupling[:-1], force))[1]
    return shift, coupling[1:] * width, width


def back_substituted(shift: Array, carry: Array) -> Array:
    """The backward sweep: xⱼ = shiftⱼ + carryⱼ · xⱼ₊₁."""

    def recur(after: Carry, row: tuple[Array, Array]) -> tuple[Carry, Carry]:
        return (row[0] + row[1] * after,) * 2

    return jax.lax.scan(recur, jnp.zeros_like(shift[0]), (shift, carry), reverse=True)[1]
