"""Log densities from the modes, with an estimate of their error. Nothing here knows the model.

    p_t(v, w) = m(w) Σₖ exp(−λₖt) ψₖ(v) ψₖ(w),      P(absorbed by t) = c Σₖ (1 − exp(−λₖt))/λₖ · ψₖ(v) ψₖ(end)

The second is the flux through an end of conductance c, integrated over the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from sam_jax._types import Array, Carry, Lanes
from sam_jax.engines.spectral.coefficients import Coefficients, with_tangents
from sam_jax.engines.spectral.elements import polynomials
from sam_jax.engines.spectral.mesh import PANELS, Mesh, Places
from sam_jax.engines.spectral.modes import Modes, modes
from sam_jax.models.special import exprel
from sam_jax.runtime.compile import SMALL_MATRICES, kernel

PARTS = 10
"""A block is worked on in this many parts, and those that hold only padding are skipped, so one shape serves all."""


_ROUNDING = 2e-15
"""The error of an eigenvector's entries, as a share of its length."""


class Expansion(NamedTuple):
    """Log densities, and two estimates of their error that need no second mesh."""

    value: Lanes
    truncation: Lanes  # The part that the highest polynomials and the last mode carry.
    rounding: Lanes


def decay(mu: Array, shift: Array, t: Array, absorbed: Array | None = None) -> Array:
    """The factor of each mode, with the 1/μ that normalises it. Lanes are on the first axis."""
    exponent = -(1 / mu - 1 / shift)[None] * t[:, None]
    if absorbed is None:
        return jnp.exp(exponent) * (1 / mu)[None]
    return jnp.where(absorbed[:, None] == 0, jnp.exp(exponent), t[:, None] * exprel(exponent)) * (1 / mu)[None]


def expand(found: Modes, places: Places, absorbing: bool) -> Expansion:
    """`absorbing` says whether any transition ends on a boundary."""
    count, _, size = found.functions.shape
    # The faster half of the modes is not resolved, and so must have died out. Only the flux needs their sum.
    kept = size if absorbing else size // 2
    functions, absorbed = found.functions[..., :kept], places.absorbed if absorbing else None
    element = jnp.clip(places.cell - PANELS, 0, count - 1)
    xi = jnp.where(places.cell < PANELS, -1.0, jnp.where(places.cell >= PANELS + count, 1.0, places.xi))
    local = polynomials(jnp.concatenate([xi, places.xi[1:]]), jnp)
    spread = jax.nn.one_hot(element, count)[..., None] * local[:2, :, None]
    start, end = spread.reshape(2, len(places.t), -1) @ functions.reshape(-1, kept)
    if absorbing:
        end = jnp.where(places.absorbed[:, None] == 0, end, found.ends[(places.absorbed + 1) // 2])

    factor = decay(found.mu[:kept], found.shift, places.t, absorbed)
    total = (factor * start * end).sum(axis=1)
    log_speed = found.log_speed[places.cell[1]]
    log_weight = (log_speed * local[2]).sum(axis=1) - places.log_slope
    if absorbing:
        log_weight = jnp.where(places.absorbed == 0, log_weight, found.log_conductance[(places.absorbed + 1) // 2])

    frozen, start, end, functions, log_speed = jax.lax.stop_gradient((found, start, end, functions, log_speed))
    factor = decay(frozen.exact_mu[:kept], frozen.shift, places.t, absorbed)
    exact = (factor * start * end).sum(axis=1)
    value = jnp.log(total + (exact - jax.lax.stop_gradient(total))) + log_weight

    top = jnp.abs((functions[element, -2:] * (factor * jnp.stack([end, start]))[:, :, None]).sum(axis=-1))
    inside, size = places.absorbed == 0, jnp.linalg.norm(start, axis=1) * jnp.linalg.norm(end, axis=1) / jnp.abs(exact)
    truncation = (top[0] + top[1] * inside[:, None]).sum(axis=1) / jnp.abs(exact)
    truncation += inside * (jnp.abs(log_speed[:, -2:]).sum(axis=1) + size * factor[:, -1])
    return Expansion(value, truncation, _ROUNDING * size * factor.max(axis=1))


@kernel(static=1, options=SMALL_MATRICES)
def evaluate(
    absorbing: bool, found: Coefficients, tangents: Coefficients | None, mesh: Mesh, places: Places, count: Array
) -> tuple[Expansion, Float[Array, "params lanes"]]:
    """For the first `count` lanes: the expansion, and a row of scores for each of the `tangents`."""
    decomposed, size = with_tangents(lambda found: modes(found, mesh), found, tangents), len(places.t) // PARTS

    def fill(k: Array, table: Carry) -> Carry:
        part = Places(*(jax.lax.dynamic_slice_in_dim(array, k * size, size, axis=-1) for array in places))
        expansion, slopes = with_tangents(lambda found: expand(found, part, absorbing), *decomposed)
        rows = jnp.stack(expansion) if slopes is None else jnp.concatenate([jnp.stack(expansion), slopes.value])
        return jax.lax.dynamic_update_slice_in_dim(table, rows, k * size, axis=1)

    rows = len(Expansion._fields)
    blank = jnp.zeros((rows + (0 if tangents is None else len(tangents.drift)), len(places.t)))
    table = jax.lax.fori_loop(0, -(-count // size), fill, blank)
    return Expansion(*table[:rows]), table[rows:]
