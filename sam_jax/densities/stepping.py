"""Kolmogorov's forward equation on the spectral method's elements, for coefficients that change within a step.

    q′ = −K(s) M(s)⁻¹ q,      qᵢ = E fᵢ(V_s),      density = m(s, w) Σᵢ fᵢ(w) (M⁻¹q)ᵢ

M and K are those of `spectral.modes` at the time s, so the weight m follows a boundary's power law as that changes.
Time is stepped by the L-stable method of order 4 in Hairer and Wanner (1996), Section IV.6. The error is absolute.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Params
from sam_jax.data.segments import Steps
from sam_jax.densities.moves import moment
from sam_jax.densities.spectral.coefficients import coefficients
from sam_jax.densities.spectral.mesh import PANELS, Mesh, Places, in_element
from sam_jax.densities.spectral.modes import Weights, weights
from sam_jax.engine.evaluator import Outcome
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.elements import DEGREE, PROJECTION, SLOPES, VALUES, WEIGHTS, polynomials

_GAMMA = 0.25
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
    ]
)
"""Below its diagonal, which is γ. The last stage is the result."""

STAGES = len(_TABLEAU)
_TIMES = _TABLEAU.sum(axis=1) + _GAMMA

_BOTH = np.concatenate([VALUES, SLOPES])
_PRODUCTS = (_BOTH[:, :, None] * _BOTH[:, None]).reshape(len(_BOTH), -1)


class Arrival(NamedTuple):
    """The law at the end of a step. Its density in ξ is exp(logs.speed) times the function with these coefficients."""

    local: Float[Array, "elements polynomials"]
    ends: Float[Array, " 2"]  # That function at the ends.
    logs: Weights
    lost: Float[Array, " 2"]  # The chance of absorption at each end.


def _swept(A: Array, first: int) -> Array:
    """Goodnight's (1979) sweep on the pivots from `first`. It leaves the Schur complement, and minus the inverse."""
    index = np.arange(A.shape[-1])

    def sweep(k: Array, A: Array) -> Array:
        column = jax.lax.dynamic_index_in_dim(A, k, -1, keepdims=False)
        at = index == k
        pivot = jax.lax.dynamic_index_in_dim(column, k, -1)
        column = jnp.where(at, -1.0, column)
        rest = jnp.where(at | at[:, None], 0.0, A)
        return rest - column[..., None] * (column / pivot)[..., None, :]

    return jax.lax.fori_loop(first, len(index), sweep, A)


def _solved(mesh: Mesh, at_nodes: Array, lumps: Array, load: Array) -> Array:
    """(M + γhK)⁻¹ load. Each element's bubbles are eliminated first, which leaves a small system for the vertices."""
    count = len(mesh.basis)
    ends = mesh.ends

    def times(c: Array) -> Array:
        return jnp.tensordot((at_nodes * (mesh.basis @ c @ _BOTH.T)) @ _BOTH, mesh.basis, 2) + lumps * (ends @ c) @ ends

    nodes, lumped = jax.lax.stop_gradient((at_nodes, lumps))
    swept = _swept((nodes @ _PRODUCTS).reshape(count, DEGREE + 1, -1), 2)
    hats = mesh.basis[:, :2, : count + 1]
    rims = ends[:, : count + 1]
    inverse = -_swept(jnp.einsum("eai,eab,ebj->ij", hats, swept[:, :2, :2], hats) + rims.T * lumped @ rims, 0)

    def solve(_: Any, load: Array) -> Array:
        passed = (swept[:, :, 2:] * load[count + 1 :].reshape(count, 1, -1)).sum(axis=-1)
        vertices = inverse @ (load[: count + 1] - jnp.tensordot(passed[:, :2], hats, 2))
        bubbles = -passed[:, 2:] - (swept[:, 2:, :2] * (hats @ vertices)[:, None]).sum(axis=-1)
        return jnp.concatenate([vertices, bubbles.ravel()])

    return jax.lax.custom_linear_solve(times, load, solve, symmetric=True)


def propagate(model: ScalarModel, p: Params, mesh: Mesh, q: Array, steps: Steps, count: Array | int) -> Arrival:
    """One item, from the moments `q`, with `count` steps in each segment."""
    ends = mesh.ends
    states = mesh.states[: mesh.slope.size]

    def logs_at(segment: Array | int, share: Array | float) -> Weights:
        current = Steps(*(jnp.asarray(part)[..., segment] for part in steps))
        now = moment(model, p, current, share * current.length)
        theta = jnp.stack([now[name] for name in model.param_names + model.inputs])
        logs = weights(coefficients(model, theta, states), mesh.slope, mesh.layer, mesh.penalty)
        inner = logs.speed[PANELS:-PANELS]
        return Weights(*(part - jax.lax.stop_gradient(inner.max() + inner.min()) / 2 for part in logs))

    def stage(k: Array, carry: Carry) -> Carry:
        now, changes, _ = carry
        step, i = jnp.divmod(k, STAGES)
        segment, j = jnp.divmod(step, count)
        logs = logs_at(segment, (j + jnp.asarray(_TIMES)[i]) / count)
        h = _GAMMA * jnp.asarray(steps.length)[segment] / count
        speed, stiffness = (jnp.exp(part[PANELS:-PANELS]) * WEIGHTS for part in logs[:2])
        mass = jnp.exp(logs.mass)
        leak = h * jnp.exp(logs.conductance)
        load = now + jnp.asarray(_TABLEAU / _GAMMA)[i] @ changes
        c = _solved(mesh, jnp.concatenate([speed, h * stiffness], axis=1), mass + leak, load[:-2])
        # The change is read off the mass, since the stiffness is huge and would cancel.
        moments = (
            jnp.tensordot((speed * (mesh.basis @ c @ VALUES.T)) @ VALUES, mesh.basis, 2) + mass * (ends @ c) @ ends
        )
        reached = jnp.concatenate([moments, load[-2:] + leak * (ends @ c)])
        return jnp.where(i == STAGES - 1, reached, now), changes.at[i].set(reached - load), c

    first = (jnp.concatenate([q, jnp.zeros(2)]), jnp.zeros((STAGES, len(q) + 2)), 0 * q)
    now, _, c = jax.lax.fori_loop(0, STAGES * count * len(steps.length), jax.checkpoint(stage), first)
    return Arrival(mesh.basis @ c, ends @ c, logs_at(len(steps.length) - 1, 1.0), now[-2:])


class Meshed(NamedTuple):
    """Transitions on a mesh. A pytree with the transitions last."""

    places: Places
    steps: Steps


def _arrival(model: ScalarModel, p: Params, mesh: Mesh, count: Array | int, item: Meshed) -> Arrival:
    element, values = in_element(len(mesh.basis), item.places.cell[0], item.places.xi[0], jnp)
    return propagate(model, p, mesh, values @ jnp.asarray(mesh.basis)[element], item.steps, count)


@dataclasses.dataclass(frozen=True)
class Stepping:
    """The pure function of this method. Its transitions share the mesh, and the number of steps in a segment.

    If `count` is not 0, it is that number as a static value.
    """

    count: int

    def __call__(self, model: Any, p: Params, shared: tuple[Mesh, Any], moves: Meshed) -> Outcome:
        def one(item: Meshed) -> Array:
            arrival = _arrival(model, p, shared[0], self.count or shared[1], item)
            cell, xi, _, log_slope, absorbed = item.places
            element, values = in_element(len(arrival.local), cell[1], xi[1], jnp)
            log_weight = polynomials(xi[1], jnp) @ PROJECTION @ arrival.logs.speed[cell[1]] - log_slope
            size = jnp.where(absorbed == 0, values @ arrival.local[element], arrival.lost[(absorbed + 1) // 2])
            return jnp.log(size) + jnp.where(absorbed == 0, log_weight, 0.0)

        return Outcome.exact(jax.vmap(one, -1)(moves))


def masses(model: ScalarModel, p: Params, shared: tuple[Mesh, Any], moves: Meshed) -> tuple[Array, Array]:
    """The density in ξ at the nodes of all cells; and the chances to be absorbed, and to lie past the cells."""

    def one(item: Meshed) -> tuple[Array, Array]:
        arrival = _arrival(model, p, *shared, item)
        held = jnp.where(jnp.isfinite(arrival.logs.mass), arrival.ends, 0.0)
        below, above = jnp.broadcast_to(held[:, None, None], (2, PANELS, len(WEIGHTS)))
        function = jnp.concatenate([below, arrival.local @ VALUES.T, above])
        beyond = jnp.where(held == 0, 0.0, held * jnp.exp(arrival.logs.remainder))
        return jnp.where(function == 0, 0.0, function * jnp.exp(arrival.logs.speed)), jnp.stack([arrival.lost, beyond])

    return jax.vmap(one, -1, -1)(moves)
