"""One step of the extrapolated linearly implicit Euler method (Deuflhard, 1985), for many equations dx/dt = f at once.

1. The step is crossed by j short steps (I − hJ/j) Δx = (h/j) f(x), for j = 1 to 5. J is the Jacobian at its start.
2. The error of each result is a series in 1/j, so the polynomial through them is read at 1/j = 0.

With the true J, no fast decay upsets the step. The order is 5 with any other too, so J needs no derivative in the
state, which a power such as x^1.5 lacks at 0.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array
from sam_jax.numerics.linear_flow import image

_COUNTS = np.arange(1.0, 6.0)[:, None]  # The values of j.
_WEIGHTS = np.linalg.inv(np.vander(1 / _COUNTS[:, 0]))[-1]


def extrapolated_step(
    field: Callable[[Array, Array], Array], x: Float[Array, "states items"], h: Float[Array, " items"]
) -> Array:
    """The `field` takes the states of all items, and the share of the step that has passed."""
    unit = np.eye(len(x))[..., None] + np.zeros(x.shape)
    push = jax.linearize(lambda x: field(x, jnp.array(0.5)), jax.lax.stop_gradient(x))[1]
    jacobian = jnp.nan_to_num(jax.vmap(push, out_axes=1)(unit), posinf=0.0, neginf=0.0)
    short = h / _COUNTS
    inverse = _inverse(unit[:, :, None] - short * jacobian[:, :, None])

    def euler(k: Array, ends: Array) -> Array:
        middles = (jnp.minimum(k, _COUNTS[:, 0] - 1) + 0.5) / _COUNTS[:, 0]
        slopes = jax.vmap(field, (1, 0), 1)(ends, middles)
        return ends + jnp.where(k < _COUNTS, image(inverse, short * slopes), 0.0)

    starts = x[:, None] + 0 * short
    ends = jax.lax.fori_loop(0, len(_COUNTS), euler, starts)
    return x + (_WEIGHTS[:, None] * (ends - starts)).sum(axis=1)


def _inverse(matrices: Float[Array, "states states counts items"]) -> Array:
    """By Gauss and Jordan's exchanges, with no pivoting."""

    def exchanged(k: Array, table: Array) -> Array:
        at = (np.arange(len(table)) == k)[:, None, None]
        row = jnp.where(at, 1.0, table[k]) / table[k, k]
        others = jnp.where(at, 0.0, table) - table[:, k, None] * row
        return jnp.where(at[:, None], row, others)

    return jax.lax.fori_loop(0, len(matrices), exchanged, matrices)
