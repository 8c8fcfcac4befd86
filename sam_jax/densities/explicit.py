"""Engines whose log density is a formula, so that there is nothing to plan and nothing to refine."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, BatchedTheta, Host, Mask, Params, Theta
from sam_jax.densities.base import Densities, Plan, Task
from sam_jax.densities.slots import BlockRows, ThetaSpreader, along_each_parameter, any_active
from sam_jax.models.base import Model, named_params, with_inputs
from sam_jax.runtime.blocks import BLOCK_SIZE, filled_size, padded
from sam_jax.runtime.compile import kernel

LogDensity = Callable[[Any, Params, Array, Array, Array], Array]
"""log p_t(v, w) as a function of (model, params, v, w, t), item by item."""


def _with_scores(
    formula: LogDensity, model: Model, theta: BatchedTheta, v: Batched, w: Batched, t: Batched, *inputs: Batched
) -> tuple[Array, Array]:
    # Every item has its own copy of θ, so one backward pass gives every item's gradient.
    value, backward = jax.vjp(
        lambda theta: formula(model, with_inputs(model, named_params(model, theta), inputs), v, w, t), theta
    )
    return value, backward(jnp.ones_like(value))[0]


_first_order = kernel(static=2)(_with_scores)


@kernel(static=2)
def _second_order(formula: LogDensity, model: Model, theta: BatchedTheta, *data: Batched) -> Array:
    return along_each_parameter(lambda theta: _with_scores(formula, model, theta, *data)[1], theta)[1]


@dataclasses.dataclass(frozen=True, eq=False)
class ExplicitPlan(Plan):
    formula: LogDensity

    @cached_property
    def _blocks(self) -> list[tuple[BlockRows, list[Array]]]:
        batch, devices = self.task.batch, self.task.devices
        owned = np.flatnonzero(devices.owns(np.arange(len(batch.owner))))
        size, data = filled_size(BLOCK_SIZE, len(owned)), [part.T for part in batch.data.take(owned)]
        data += list(batch.inputs(self.task.model.inputs)[:, owned])
        return [
            (
                BlockRows.of(owned[k : k + size], batch.owner, size, devices, turn),
                devices.place([padded(part, k, size) for part in data], turn),
            )
            for turn, k in enumerate(range(0, len(owned), size))
        ]

    def _apply(self, function: Callable[..., Any], thetas: Host, active: Mask) -> Iterator[tuple[BlockRows, list[Any]]]:
        spread = [ThetaSpreader(theta, self.task.devices) for theta in thetas]
        for slots, data in self._blocks:
            if any_active(slots.problems, active):
                items = (theta.on(slots.problems, len(slots.owner), slots.turn) for theta in spread)
                yield slots, [function(self.formula, self.task.model, theta, *data) for theta in items]

    def densities(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        for slots, found in self._apply(_first_order, thetas, active):
            yield [Densities(slots, *own) for own in found]

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]:
        return ((slots, found) for slots, (found,) in self._apply(_second_order, theta[None], active))


def pure_sum(formula: LogDensity, task: Task) -> Callable[[Array], Array]:
    """The log-likelihood of one problem, for use inside a trace."""
    v, w, t = (jnp.asarray(part.T) for part in task.batch.data)
    model, inputs = task.model, jnp.asarray(task.batch.inputs(task.model.inputs))
    return lambda theta: jnp.sum(formula(model, with_inputs(model, named_params(model, theta), inputs), v, w, t))
