"""A system with no noise in its dynamics, and a known first state. Its path solves a differential equation.

    ℓ = Σₖ log g(yₖ | x(tₖ)),      dx/dt = b(x)

The observations change nothing that follows them, so any law g serves. A linear b has the exact steps of a linear
system. For any other, each move is cut at its switches, and each stretch into pieces that take one `extrapolated_step`.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, BatchedTheta, Host, Params, Theta
from sam_jax.engine.evaluator import STILL, along
from sam_jax.filters.base import Update
from sam_jax.filters.kalman import NormalLaw, Role
from sam_jax.filters.systems.form import SystemForm
from sam_jax.filters.systems.rows import Gaps, Layout, Rows
from sam_jax.filters.systems.steps import settled, stretch_ends
from sam_jax.models.systems.linear import from_sizes, generic_sizes, is_linear, moves_linearly
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.extrapolation import extrapolated_step
from sam_jax.numerics.linear_flow import image
from sam_jax.runtime.blocks import in_blocks, items_first, items_of

_PATHS = 32  # So many solutions run side by side, through so many rows at a time.
_ROWS = 8


def _of_items(function: Any, parts: Parts, theta: BatchedTheta, inputs: Array, x: Array) -> Any:
    return jax.vmap(lambda theta, inputs, x: function(x, parts.named(theta, inputs)), -1, -1)(theta, inputs, x)


def moved(parts: Parts, theta: BatchedTheta, x: Array, moves: Gaps, pieces: Array | int) -> Array:
    """The states after these moves. The items are on the last axis."""

    def first(x: Array, p: Params) -> Array:
        for law in parts.first:
            x = jnp.asarray(x).at[parts.states.index(law.name)].set(law.arguments.at(x, p)[0])
        return x

    x = jnp.where(moves.begins, _of_items(first, parts, theta, moves.before, jnp.ones_like(x)), x)
    x += jnp.where(moves.jumps, _of_items(parts.jumps.at, parts, theta, moves.before, x), 0.0)
    ends = stretch_ends(parts, theta, moves)

    def piece(number: Array, x: Array) -> Array:
        stretch, k = jnp.divmod(number, pieces)
        span = (ends[stretch + 1] - ends[stretch]) / pieces

        def drift(x: Array, share: Array) -> Array:
            inputs = moves.before + (ends[stretch] + (k + share) * span) * (moves.after - moves.before)
            return _of_items(parts.drift.at, parts, theta, inputs, x)

        return extrapolated_step(drift, x, span * moves.length)

    return jax.lax.fori_loop(0, pieces * (len(ends) - 1), piece, x)


class NoiselessForm(SystemForm):
    """For states that move linearly, by exact steps. The innovations are those of each cell as a roughly normal one."""

    name = "ode"

    def read(self, k: Array, observed: Array | bool = True) -> Any:
        return self.at(k)

    def predict(self, law: NormalLaw, now: Any) -> NormalLaw:
        _, step, row = now
        return law._replace(mean=image(step.gain, jnp.where(row.fresh, 0.0, law.mean)) + step.shift)

    def update(self, predicted: NormalLaw, now: Any, tilt: Array) -> Update:
        theta, _, row = now
        terms, *innovations = jnp.stack([self._cell(j, theta, row, predicted.mean) for j in range(len(row.y))], axis=1)
        return Update(predicted, terms.sum(axis=0), 0 * terms[0], innovations)

    def _cell(self, j: int, theta: BatchedTheta, row: Rows, x: Array) -> Array:
        """The term of this column, its miss and the variance of that. One that does not count reads a safe state."""
        parts = self.parts
        counts = row.role[j] == Role.COUNTS
        x = jnp.where(counts, x, from_sizes(parts.intervals, generic_sizes(len(x)))[:, None])
        law = _of_items(parts.observations[j].at, parts, theta, row.inputs, x).only_where(counts)
        return jnp.stack([counts * law.log_density(row.y[j]), *law.as_residual(row.y[j])])


class ExtrapolatedForm(NoiselessForm):
    """For any other states. Its table holds the moves themselves."""

    pieces: Array | int

    @classmethod
    def of(cls, parts: Parts, theta: BatchedTheta, moves: Gaps, rows: Rows, pieces: Any, count: Array | None) -> Self:
        form = cls(parts, theta, items_first(moves), rows)
        form.pieces = pieces
        return form

    def predict(self, law: NormalLaw, now: Any) -> NormalLaw:
        theta, move, row = now
        return law._replace(mean=moved(self.parts, theta, law.mean, move._replace(begins=row.fresh), self.pieces))


def form_of(parts: Parts) -> type[SystemForm]:
    """What runs along the rows of a linear system, or of one without noise."""
    return SystemForm if is_linear(parts) else NoiselessForm if moves_linearly(parts) else ExtrapolatedForm


def _along_moves(parts: Parts, carry: Any, _: Any, moves: Gaps) -> Any:
    theta, x, pieces = carry

    def onward(x: Array, move: Gaps) -> tuple[Array, Array]:
        each = jax.tree.map(lambda part: jnp.repeat(part[..., None], theta.shape[1], axis=-1), move)
        return (moved(parts, theta, x, each, pieces),) * 2

    x, path = jax.lax.scan(onward, x, moves)
    return (theta, x, pieces), path


def solution(
    parts: Parts, layout: Layout, theta: Theta, start: Any = np.nan, first: int = 0
) -> Float[Host, "rows paths states"]:
    """From the row `first` on, for each row of `theta`. Without a `start` there, that row must begin a series."""
    start = np.broadcast_to(start, (len(theta), len(parts.states)))
    moves = items_first(items_of(layout.moves, layout.rows.move[first:]))
    if not np.isnan(start).any():
        moves.begins[0] = moves.jumps[0] = moves.length[0] = 0

    def of_block(theta: Host, x: Host) -> Host:
        def at(pieces: int) -> Host:
            path = along(_along_moves, parts, (theta, x, 4 * pieces), STILL, moves, turns=_ROWS).value
            return np.moveaxis(path, 0, -1)

        return settled(at).mT

    distinct, which = np.unique(np.hstack([theta, np.nan_to_num(start)]), axis=0, return_inverse=True)
    paths = in_blocks(of_block, *np.split(distinct.T, [theta.shape[1]]), size=_PATHS)
    return paths[..., which].transpose(1, 2, 0)
