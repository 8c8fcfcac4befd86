"""Maximising with any optax transformation.

optax sees minus the mean log-likelihood of a transition, in coordinates whitened by the scores. So a
learning rate means the same for every model and unit, and 1 is about a Newton step. optax has no
bounds and no stopping rule: this loop supplies both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.errors import ModelError
from sam_jax.optimize.eigen import ScaledEigen
from sam_jax.optimize.evaluation import Evaluation, Objective, select
from sam_jax.optimize.newton import Optimiser, Optimum, Status, Stopping, newton
from sam_jax.optimize.quadratic import Quadratic, in_coordinates
from sam_jax.optimize.space import Space

_MAX_STEPS = 3000  # Enough steps for a first-order method at a learning rate of 0.01.
_HALVINGS = 20  # Enough halvings to cut a step a millionfold.

_HANDOVER = 0.002
"""The distance, in standard errors, from which Newton's method confirms the end point."""

_WHITENED_REACH = 0.5  # The whitening is renewed after this move in the logarithm of a parameter.
_WHITENED_STEPS = 500  # It is also renewed after so many steps.

_ROUNDING = 1e-10  # The log-likelihood that a step of L-BFGS may lose, which is rounding.
_OVERSHOOT = 1.0  # The log-likelihood that a step of a method with momentum may lose.


def choose_transformation(optimizer: Any) -> Any:
    """The optax transformation that a user's argument stands for, or None for the library's own method."""
    if optimizer is None or (isinstance(optimizer, str) and optimizer == "newton"):
        return None
    if not (isinstance(optimizer, str) and optimizer == "lbfgs") and not hasattr(optimizer, "update"):
        raise ModelError(f'optimizer must be "newton", "lbfgs" or an optax transformation, not {optimizer!r}.')
    import optax

    lbfgs = optax.lbfgs(linesearch=None, scale_init_precond=False)
    return optax.with_extra_args_support(lbfgs if isinstance(optimizer, str) else optimizer)


def choose_optimiser(optimizer: Any) -> Callable[[Host], Optimiser]:
    """What `fit`'s argument stands for, as a function of the number of transitions in each problem."""
    if (transformation := choose_transformation(optimizer)) is None:
        return lambda sizes: newton
    return lambda sizes: _Loop(transformation, sizes, monotone=isinstance(optimizer, str))


class _Whitening(NamedTuple):
    """The coordinates that optax sees: so many `units` along each direction of `eigen`."""

    eigen: ScaledEigen
    units: Host


class _Loop:
    def __init__(self, transformation: Any, sizes: Host, *, monotone: bool) -> None:
        self._init, self._sizes, self._monotone = transformation.init, sizes, monotone

        def update(state: Any, x: Array, value: Array, gradient: Array) -> tuple[Array, Any]:
            # The likelihood runs in blocks outside any trace. A line search inside the transformation
            # sees its quadratic model, and the loop then checks the step against the real thing.
            def model(y: Array) -> Array:
                return value + gradient @ (y - x) + (y - x) @ (y - x) / 2

            return transformation.update(gradient, state, x, value=value, grad=gradient, value_fn=model)

        self._update = jax.jit(jax.vmap(update))

    def __call__(
        self,
        objective: Objective,
        theta: Theta,
        active: Mask,
        space: Space,
        stop: Stopping,
        report: Callable[[Host], None],
    ) -> Optimum:
        m, root = len(theta), np.sqrt(self._sizes)
        never = np.zeros(m, bool)
        now = objective.evaluate(theta, active, never, None)
        status, steps = np.where(now.finite, Status.RUNNING, Status.UNDEFINED), np.zeros(m, int)
        tolerance = np.maximum(stop.tolerance, _HANDOVER)
        held: Host | None = None
        origin = theta
        for count in range(_MAX_STEPS):
            z, gradient, outer = in_coordinates(now, space)
            local = Quadratic(z, gradient, outer, space)
            status[(status == Status.RUNNING) & (local.distance < tolerance)] = Status.CONVERGED
            running = (status == Status.RUNNING) & (stop.allowed > 0)
            if not running.any():
                break
            report(local.distance[running])
            # The whitening holds only nearby. Each new one starts the transformation afresh.
            strayed = held is None or (np.abs(z - origin) * space.logarithmic)[running].max() > _WHITENED_REACH
            if strayed or (local.held != held).any() or count % _WHITENED_STEPS == 0:
                held, origin, x = local.held, z, np.zeros_like(z)
                whitening = _Whitening(local.eigen, root[:, None] / np.sqrt(local.eigen.sizes))
                state = jax.vmap(self._init)(x)
            slope = np.nan_to_num(-whitening.eigen.pull(gradient) * whitening.units / self._sizes[:, None])
            move, state = self._update(state, x, np.nan_to_num(-now.value / self._sizes), slope)
            now, move, moved = self._take(objective, now, running, space, z, whitening, np.array(move))
            if stop.staleness is not None:
                status[moved & (stop.staleness(now.theta, moved) > 1)] = Status.MOVED
            gave_up = running & ~moved
            status[gave_up] = np.where(local.distance < stop.slack, Status.CONVERGED, Status.STALLED)[gave_up]
            x, steps = x + move, steps + running
        return self._confirmed(objective, Optimum(now, status, steps), space, stop)

    def _take(
        self,
        objective: Objective,
        now: Evaluation,
        waiting: Mask,
        space: Space,
        z: Host,
        whitening: _Whitening,
        move: Host,
    ) -> tuple[Evaluation, Host, Host]:
        """Halve each `move` until the likelihood accepts it. Returns the new points, the moves and who moved."""
        moved = np.zeros_like(waiting)
        for _ in range(_HALVINGS):
            step = whitening.eigen.push(whitening.units * move)
            excess = np.maximum(np.abs(step * space.logarithmic).max(axis=1, keepdims=True), 1.0)
            move /= excess
            theta = space.moved(now.theta, z + step / excess)
            trial = objective.evaluate(theta, waiting, moved & False, now)
            with np.errstate(invalid="ignore"):
                good = trial.finite & (trial.value >= now.value - (_ROUNDING if self._monotone else _OVERSHOOT))
            now = select(good, trial, now)
            moved, waiting = moved | good, waiting & ~good
            if not waiting.any():
                break
            move[waiting] /= 2
        return now, move, moved

    @staticmethod
    def _confirmed(objective: Objective, optimum: Optimum, space: Space, stop: Stopping) -> Optimum:
        """A small gradient may be a saddle or a plateau. Newton's method tells which."""
        arrived = optimum.status == Status.CONVERGED
        if arrived.any():
            checked = newton(objective, optimum.evaluation.theta, arrived, space, stop, lambda _: None)
            return select(arrived, checked._replace(steps=checked.steps + optimum.steps), optimum)
        return optimum
