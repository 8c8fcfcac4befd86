"""A linear system as Kalman's filter reads it."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp

from sam_jax._types import Array, BatchedTheta, Carry
from sam_jax.filters.kalman import KalmanFilter, Measurements, Now
from sam_jax.filters.systems.rows import Gaps, Rows
from sam_jax.filters.systems.steps import steps
from sam_jax.models.systems import linear
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.linear_flow import FEW_STATES, Step
from sam_jax.runtime.blocks import SHORTEST_SCAN, items_first

_PART = 16  # The moves are worked on so many at a time, and parts that hold only padding are skipped.


class SystemForm(KalmanFilter):
    """`theta` has a column for each move, and `table` a row. `rows` has the rows first and the sequences last."""

    def __init__(self, parts: Parts, theta: BatchedTheta, table: Any, rows: Rows) -> None:
        self.parts = parts
        self._moves = theta.T, table
        self._rows = rows
        self.fresh = rows.fresh
        self.diffuse = parts.diffuse

    @classmethod
    def of(cls, parts: Parts, theta: BatchedTheta, moves: Gaps, rows: Rows, pieces: Any, count: Array | None) -> Self:
        """With the steps of the first `count` moves. Without one, all are worked on at once, in static loops."""
        if count is None:
            return cls(parts, theta, items_first(steps(parts, theta, moves, pieces, static=True)), rows)

        size = _PART if len(parts.states) <= FEW_STATES else 1

        def fill(k: Array, table: Carry) -> Carry:
            some = jax.tree.map(lambda part: jax.lax.dynamic_slice_in_dim(part, k * size, size, -1), (theta, moves))
            write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=k * size, axis=0)
            return jax.tree.map(write, table, items_first(steps(parts, some[0], some[1], pieces)))

        blank = jnp.zeros((SHORTEST_SCAN, len(parts.states), len(parts.states)))
        table = jax.lax.fori_loop(0, -(-count // size), fill, Step(blank, blank[:, 0], blank))
        return cls(parts, theta, table, rows)

    def at(self, k: Array) -> tuple[Array, Any, Rows]:
        """The θ of each sequence, its entry of the table, and its row."""
        row = jax.tree.map(lambda part: jnp.asarray(part)[k], self._rows)
        theta, entry = jax.tree.map(
            lambda part: jnp.moveaxis(jnp.take(part, row.move, 0, mode="clip"), 0, -1), self._moves
        )
        return theta, entry, row

    def read(self, k: Array, observed: Array | bool = True) -> Any:
        theta, step, row = self.at(k)
        laws = linear.of_items(linear.observed, self.parts, theta, row.inputs)
        return Now(step, row.fresh, Measurements(*laws, row.y, row.role * observed))
