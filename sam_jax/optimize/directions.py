"""Where a step goes: by Levenberg and Marquardt's damped Newton method, or by any optax transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array
from sam_jax.errors import ModelError
from sam_jax.numerics.indexing import namespace
from sam_jax.optimize.eigen import decomposed
from sam_jax.optimize.evaluation import where
from sam_jax.optimize.quadratic import Quadratic
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Point, State, Stopping

_EASING = 8  # Each successful step divides the damping by this.


class Damped:
    """Its memory is the damping after a step that succeeds, and after one that fails.

    Attributes:
        overshoot: the log-likelihood that a step may lose.
    """

    overshoot = 0.0

    def __init__(self, damping: Any) -> None:
        self.memory = damping, damping

    def step(self, state: State, local: Quadratic, memory: Any) -> tuple[Any, Any]:
        damping = where(state.failures > 0, memory[1], memory[0])
        step, stiffer = local.step(damping)
        return step, (damping / _EASING * (damping > 1e-10), stiffer)


class ByOptax:
    """optax sees minus the mean of so many `terms`, in coordinates that are whitened by the scores at the start.

    So a learning rate means the same for every model and unit, and 1 is about a Newton step. Its steps shrink after
    each loss and grow back after each gain, so that a method with momentum cannot swing for ever.
    """

    overshoot = 1.0

    def __init__(self, start: Point, transformation: Any, space: Space, terms: Any) -> None:
        self._eigen = decomposed(start.curvature, space.free, space.pattern)
        self._terms = np.reshape(terms, (-1, 1))
        self._units = (self._terms / self._eigen.sizes) ** 0.5
        origin = jnp.zeros(start.z.shape)
        self.memory = jax.vmap(transformation.init)(origin), origin, jnp.ones(len(origin))

        def moved(inner: Any, x: Array, value: Array, slope: Array) -> Any:
            # A line search inside the transformation sees the quadratic model. The step is checked on the real one.
            def model(y: Array) -> Array:
                return value + slope @ (y - x) + (y - x) @ (y - x) / 2

            return transformation.update(slope, inner, x, value=value, grad=slope, value_fn=model)

        self._moved = jax.jit(jax.vmap(moved))

    def step(self, state: State, local: Quadratic, memory: Any) -> tuple[Any, Any]:
        xp = namespace(local.z)
        inner, x, pace = memory
        slope = -self._eigen.pull(xp.where(local.held, 0.0, state.best.gradient)) * self._units / self._terms
        move, inner = self._moved(inner, x, -state.best.value / self._terms[:, 0], slope)
        pace = xp.minimum(pace * xp.where(state.best.value > state.recent[:, -1], 1.05, 0.7), 1.0)
        move = xp.asarray(move) * (pace / 3.0**state.failures)[:, None]
        step = xp.where(local.held, 0.0, self._eigen.push(self._units * move))
        excess = xp.maximum(xp.abs(step * local.space.logarithmic).max(axis=1, keepdims=True), 1.0)
        return step / excess, (inner, x + move / excess, pace)


def transformation_of(optimizer: Any) -> Any:
    """The optax transformation that a user's argument stands for, or None for the library's own method."""
    if optimizer is None or (isinstance(optimizer, str) and optimizer == "newton"):
        return None
    if not (isinstance(optimizer, str) and optimizer == "lbfgs") and not hasattr(optimizer, "update"):
        raise ModelError(f'optimizer must be "newton", "lbfgs" or an optax transformation, not {optimizer!r}.')
    import optax

    lbfgs = optax.lbfgs(linesearch=None, scale_init_precond=False)
    return optax.with_extra_args_support(lbfgs if isinstance(optimizer, str) else optimizer)


def for_optax(stop: Stopping) -> Stopping:
    """So many steps serve a first-order method at a learning rate of 0.01, which seldom comes nearer than this."""
    return stop._replace(tolerance=np.maximum(stop.tolerance, 0.002), max_steps=3000, allowed=np.inf, rough=True)
