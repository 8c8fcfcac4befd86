"""Tridiagonal systems, with the unknowns first: any one by LAPACK, and many symmetric ones by Thomas's algorithm."""

import jax
import jax.numpy as jnp

from sam_jax._types import Array, Carry


@jax.custom_batching.custom_vmap
def _by_lapack(lower: Array, diagonal: Array, upper: Array, right: Array) -> Array:
    return jax.lax.linalg.tridiagonal_solve(*map(jnp.asarray, (lower, diagonal, upper, right)))


@_by_lapack.def_vmap
def _as_one_system(size: int, batched: list[bool], *parts: Array) -> tuple[Array, bool]:
    """JAX deals a batch out among its threads and waits for them, so two kernels that do so at once can lock it."""
    if not any(batched[:3]):
        right = jnp.moveaxis(parts[3], 0, 1)
        return jnp.moveaxis(_by_lapack(*parts[:3], right.reshape(len(right), -1)).reshape(right.shape), 1, 0), True
    whole = [
        part if flag else jnp.broadcast_to(part, (size, *part.shape)) for part, flag in zip(parts, batched, strict=True)
    ]
    return _by_lapack(*(part.reshape(-1, *part.shape[2:]) for part in whole)).reshape(whole[3].shape), True


def solved(lower: Array, diagonal: Array, upper: Array, right: Array) -> Array:
    """x, where lowerⱼ xⱼ₋₁ + diagonalⱼ xⱼ + upperⱼ xⱼ₊₁ = rightⱼ in each column. The two factors outside are 0."""

    def product(x: Array) -> Array:
        return lower[:, None] * jnp.roll(x, 1, 0) + diagonal[:, None] * x + upper[:, None] * jnp.roll(x, -1, 0)

    return jax.lax.custom_linear_solve(
        product,
        jnp.asarray(right),
        lambda _, right: _by_lapack(lower, diagonal, upper, right),
        lambda _, right: _by_lapack(jnp.roll(upper, 1), diagonal, jnp.roll(lower, -1), right),
    )


def solved_symmetric(diagonal: Array, coupling: Array, force: Array) -> Array:
    """Each system has its own matrix. −coupling[j] joins the unknowns j − 1 and j, so it has one entry more."""

    def eliminate(last: Carry, row: tuple[Array, ...]) -> tuple[Carry, Carry]:
        width = 1 / (row[0] - row[1] * row[1] * last[0])
        return ((width, width * (row[2] + row[1] * last[1])),) * 2

    def substitute(after: Carry, row: tuple[Array, Array]) -> tuple[Carry, Carry]:
        return (row[0] + row[1] * after,) * 2

    zero = jnp.zeros_like(force[0])
    width, shift = jax.lax.scan(eliminate, (zero, zero), (diagonal, coupling[:-1], force))[1]
    return jax.lax.scan(substitute, zero, (shift, coupling[1:] * width), reverse=True)[1]
