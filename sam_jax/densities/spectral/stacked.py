"""Many subdomains in one call, each on its own mesh and at its own θ: for a crowd of series, and inside a trace."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry, Host
from sam_jax.densities.spectral.coefficients import coefficients
from sam_jax.densities.spectral.expansion import Expansion, expand
from sam_jax.densities.spectral.mesh import Mesh, Places
from sam_jax.densities.spectral.modes import modes
from sam_jax.densities.spectral.subdomain import Subdomain
from sam_jax.models.scalar import ScalarModel
from sam_jax.runtime.blocks import padded, trip_count
from sam_jax.runtime.compile import SMALL_MATRICES, kernel
from sam_jax.runtime.derivatives import forward_scores
from sam_jax.runtime.stacks import STACK, run_stacks, stack

_FEWEST_ROWS = 250  # A stack pads its subdomains to this many transitions, doubled until they suffice.
MOST_ROWS = 2000  # A longer subdomain is work enough for a call of its own.


def _table(model: ScalarModel, absorbing: bool, scores: bool, theta: Array, mesh: Mesh, places: Places) -> Array:
    def expansion(theta: Array) -> Expansion:
        return expand(modes(coefficients(model, theta, mesh.states[: mesh.slope.size]), mesh), places, absorbing)

    if not scores:
        return jnp.stack(expansion(theta))
    values, slopes = forward_scores(expansion, theta)
    return jnp.concatenate([jnp.stack(values), slopes.value])


@kernel(static=3, options=SMALL_MATRICES)
def _tables(model: ScalarModel, absorbing: bool, scores: bool, count: Array, *each: Any) -> Array:
    """Of the first `count`. A loop is as quick as `vmap` here, since each eigenproblem fills the CPU's cache."""

    def fill(k: Array, tables: Carry) -> Array:
        return tables.at[k].set(_table(model, absorbing, scores, *jax.tree.map(lambda part: part[k], each)))

    theta, _, places = each
    rows = len(Expansion._fields) + scores * theta.shape[1]
    return jax.lax.fori_loop(0, trip_count(count, STACK), fill, jnp.zeros((STACK, rows, places.t.shape[1])))


def _padded_places(subdomain: Subdomain, size: int) -> Places:
    return Places(*(padded(part, 0, size) for part in subdomain.places))


def stacked_tables(pairs: Sequence[tuple[Subdomain, Host]], scores: bool = True, keep: bool = True) -> list[Host]:
    """For each subdomain at its θ, rows: the fields of `Expansion`, and any scores. With `keep` it remembers them."""
    known = [subdomain.recalled(theta) for subdomain, theta in pairs]
    waiting = [pair for pair, table in zip(pairs, known, strict=True) if table is None]
    keys = [
        (one.absorbing, one.cells.elements, _FEWEST_ROWS << ((len(one.rows) - 1) // _FEWEST_ROWS).bit_length())
        for one, _ in waiting
    ]

    def run(positions: list[int]) -> Array:
        (absorbing, _, size), same = keys[positions[0]], [waiting[k] for k in positions]
        each = stack([(theta, subdomain.mesh, _padded_places(subdomain, size)) for subdomain, theta in same], STACK)
        return _tables(same[0][0].model, absorbing, scores, len(same), *each)

    fresh = iter(run_stacks(keys, run))
    tables = [
        next(fresh)[:, : len(one.rows)] if table is None else table
        for (one, _), table in zip(pairs, known, strict=True)
    ]
    for (subdomain, theta), table in zip(pairs, tables, strict=True) if keep else ():
        subdomain.remember(theta, table)
    return tables


def traced_log_densities(subdomains: Sequence[Subdomain], owners: Host) -> Callable[[Array], Array]:
    """Those of all rows in one call, from a θ for each problem. The subdomains have one number of elements."""
    model, size = subdomains[0].model, max(len(one.rows) for one in subdomains)
    real, count = np.arange(size) < np.array([[len(one.rows)] for one in subdomains]), len(model.param_names)
    inputs, *data = stack([(one.pilot[count:], one.mesh, _padded_places(one, size)) for one in subdomains])
    table = functools.partial(_table, model, any(one.absorbing for one in subdomains), False)

    def of_rows(theta: Array) -> Array:
        each = jnp.concatenate([theta[owners], inputs], axis=1)
        # Reverse mode through a loop would drop the rule that differentiates the eigenpairs a second time.
        return jax.vmap(table)(each, *data)[:, 0][real]

    return of_rows
