"""Engines whose log density is a formula, so that there is nothing to plan and nothing to refine."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Lanes, LaneTheta, Mask, Params
from sam_jax.engines.base import Densities, Plan, Task
from sam_jax.models.base import Model, lane_params
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.lanes import LANES, in_blocks

LogDensity = Callable[[Any, Params, Array, Array, Array], Array]
"""log p_t(v, w) as a function of (model, params, v, w, t), lane by lane."""

_PART = 100_000
"""How many transitions are worked on together, which bounds the memory."""


@kernel(static=2)
def _with_scores(
    formula: LogDensity, model: Model, theta: LaneTheta, v: Lanes, w: Lanes, t: Lanes
) -> tuple[Array, Array]:
    # Every lane has its own copy of θ, so one backward pass gives every lane's gradient.
    value, backward = jax.vjp(lambda theta: formula(model, lane_params(model, theta), v, w, t), theta)
    return value, backward(jnp.ones_like(value))[0]


@dataclasses.dataclass(frozen=True, eq=False)
class ExplicitPlan(Plan):
    formula: LogDensity

    def densities(
        self, thetas: Float[Host, "thetas problems params"], active: Mask, errors: bool
    ) -> Iterator[Densities]:
        batch, devices = self.task.batch, self.task.devices
        wanted = np.flatnonzero(active[batch.owner] & devices.owns(np.arange(len(batch.owner))))

        def run(*lanes: Host) -> Any:
            return _with_scores(self.formula, self.task.model, *devices.place(lanes))

        for first in range(0, len(wanted), _PART):
            rows = wanted[first : first + _PART]
            data = [part.T for part in batch.data.take(rows)]
            found = [in_blocks(run, theta[batch.owner[rows]].T, *data, size=LANES * devices.width) for theta in thetas]
            yield Densities(rows, found[0][0], np.stack([score for _, score in found]))


def pure_sum(formula: LogDensity, task: Task) -> Callable[[Array], Array]:
    """The log-likelihood of one problem, for use inside a trace."""
    v, w, t = (jnp.asarray(part.T) for part in task.batch.data)
    return lambda theta: jnp.sum(formula(task.model, lane_params(task.model, theta), v, w, t))
