"""A linear system as Kalman's filter reads it."""

import jax
import jax.numpy as jnp

from sam_jax._types import Array, BatchedTheta
from sam_jax.filters.kalman import KalmanFilter, Measurements, Now
from sam_jax.filters.systems.rows import Rows
from sam_jax.models.systems import linear
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.linear_flow import Step


class SystemForm(KalmanFilter):
    """`theta` and `table` have an item for each move. `rows` has the rows first and the sequences last."""

    def __init__(self, parts: Parts, theta: BatchedTheta, table: Step, rows: Rows) -> None:
        self._parts = parts
        self._moves = theta, table
        self._rows = rows
        self.fresh = rows.fresh
        self.diffuse = parts.diffuse

    def read(self, k: Array, observed: Array | bool = True) -> Now:
        row = jax.tree.map(lambda part: jnp.asarray(part)[k], self._rows)
        theta, step = jax.tree.map(lambda part: jnp.take(part, row.move, axis=-1, mode="clip"), self._moves)
        laws = linear.of_items(linear.observed, self._parts, theta, row.inputs)
        return Now(step, row.fresh, Measurements(*laws, row.y, row.role * observed))
