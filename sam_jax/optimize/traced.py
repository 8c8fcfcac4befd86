"""The `while_loop` that drives the optimiser's step inside a trace, so that `jit` and `vmap` apply to a whole fit."""

import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.optimize.directions import ByOptax, Damped, for_optax
from sam_jax.optimize.quadratic import Quadratic
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import FAILURES_NEAR, Point, State, Status, Stopping, init, quadratic, terminate, update
from sam_jax.runtime.derivatives import with_jacobian

_SETTLED = 0.01  # A maximum needs a step under this. On a slope that flattens for ever, the steps never get so short.


@dataclasses.dataclass(frozen=True)
class Box(Space):
    """A space whose `low` and `high` are in its coordinates already, and may be traced."""

    @property
    def limits(self) -> tuple[Host, Host]:  # type: ignore[override]
        return self.low, self.high


class _Carry(NamedTuple):
    """What the loop knows of its best point, and where it looks next."""

    state: State
    memory: Any
    trial: Any
    distance: Any
    errors: Any
    is_a_maximum: Any


def climb(
    terms: Callable[[Array], Array], z: Array, box: Box, stop: Stopping, transformation: Any
) -> tuple[State, Array]:
    """The state of one problem at its end, and whether that is a maximum. `terms` gives ℓ of each independent unit."""

    def point(z: Array) -> Point:
        values, scores = with_jacobian(terms, z[0])
        outer = scores.T @ scores
        value = jnp.where(jnp.isfinite(values.sum() + outer.sum()), values.sum(), np.nan)
        return Point(z, value[None], scores.sum(axis=0)[None], outer[None], jnp.zeros(1, bool))

    def advance(carry: _Carry) -> _Carry:
        """It starts at the trial, so that the likelihood and the quadratic model are each compiled only once."""
        before: Any = SimpleNamespace(space=box, distance=carry.distance, errors=carry.errors)
        state, taken = update(carry.state, before, point(carry.trial), np.ones(1, bool), direction.overshoot)
        local = quadratic(state, box)
        state = terminate(state, local, taken, stop)
        step, memory = direction.step(state, local, carry.memory)
        trial = jnp.clip(state.best.z + step, box.low, box.high)
        return _Carry(state, memory, trial, local.distance, local.errors, _is_a_maximum(state, local, stop))

    def is_running(carry: _Carry) -> Array:
        return ((carry.state.status == Status.RUNNING) & (carry.state.steps < stop.max_steps))[0]

    z = jnp.clip(z, box.low, box.high)[None]
    stop = stop._replace(rough=True, max_steps=200)
    if transformation is None:
        start = Point(z, jnp.full(1, -np.finfo(float).max / 2), 0 * z, jnp.eye(z.size)[None], jnp.zeros(1, bool))
        direction: Any = Damped(jnp.zeros(1))
    else:
        start = point(z)
        stop = for_optax(stop)
        direction = ByOptax(start, transformation, box, jax.eval_shape(terms, z[0]).size)
    first = _Carry(init(start), direction.memory, z, jnp.zeros(1), jnp.ones_like(z), jnp.zeros(1, bool))
    last = jax.lax.while_loop(is_running, advance, first)
    return last.state, last.is_a_maximum[0]


def _is_a_maximum(state: State, local: Quadratic, stop: Stopping) -> Array:
    next_step = jnp.abs(local.step(0 * local.distance)[0])
    is_short = (local.space.relative(jnp.maximum(jnp.abs(local.z), 1.0), next_step) < _SETTLED).all()
    is_found = (local.distance < stop.slack) & local.eigen.definite & (is_short | (state.failures >= FAILURES_NEAR))
    return is_found & (state.failures < state.steps)
