"""The loop on the host that drives the optimiser's step. It decides when the true curvature is worth reading."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.numerics.indexing import no_rows
from sam_jax.optimize.directions import ByOptax, Damped, for_optax, transformation_of
from sam_jax.optimize.evaluation import Evaluation, Objective, where
from sam_jax.optimize.quadratic import in_coordinates
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Point, Status, Stopping, init, is_on_a_ridge, quadratic, terminate, update

_QUASI_STEPS = 7
"""BFGS steps that have not arrived by then are following a curved ridge, which needs the true curvature."""

_FIRST_CONTRACTION = 0.15
"""About how much of the distance the first step leaves, since the outer product is that near to the curvature."""

_MOST_STALENESS = 1.7  # Up to this staleness an objective is less accurate, but still tells uphill from downhill.


class Optimum(NamedTuple):
    """Where an optimiser stopped."""

    evaluation: Evaluation
    status: Host
    steps: Host
    gain: Host  # How far the objective rose.


def _point(evaluation: Evaluation, space: Space) -> Point:
    z, gradient, curvature = in_coordinates(evaluation, space)
    return Point(z, np.where(evaluation.finite, evaluation.value, np.nan), gradient, curvature, evaluation.full)


def _confined(stop: Stopping, theta: Theta, step: Theta, moving: Mask, space: Space) -> tuple[Theta, Mask]:
    """θ after this step, halved until the objective still means something there, and whether it is stale there."""
    stale = np.zeros_like(moving)
    z = space.to_z(theta)
    for _ in range(30):
        moved = space.moved(theta, z + step)
        if stop.staleness is None or not moving.any():
            break
        staleness = stop.staleness(moved, moving)
        stale = np.where(moving, staleness > 1, stale)
        moving = moving & (staleness > _MOST_STALENESS)
        step = np.where(moving[:, None], step / 2, step)
    return moved, stale


def _have_met(at: Evaluation, leaders: Host, space: Space) -> Mask:
    """Whether each climb lies within 0.7 standard errors of an earlier one that leads it, as the scores of both say."""
    squares = space.pattern.pairs(at.theta - at.theta[leaders]) * (at.outer + at.outer[leaders])
    return (squares.sum(axis=(1, 2)) < 1) & (leaders < np.arange(len(leaders)))


def newton(
    objective: Objective,
    theta: Theta,
    active: Mask,
    space: Space,
    stop: Stopping,
    report: Callable[[Host], None] = lambda distances: None,
    optax: Callable[[Point], ByOptax] | None = None,
) -> Optimum:
    """Maximise each active problem from its row of `theta`. `report` hears the distances left."""
    never = no_rows(theta)
    best = first = objective.evaluate(theta, active, never, None)
    start = _point(best, space)
    state = init(start._replace(curvature=np.where(np.isnan(stop.curvature), start.curvature, stop.curvature)))
    # A further start is damped at first, or its first step could leave the hill that it was chosen for.
    is_further_start = never if stop.leaders is None else stop.leaders < np.arange(len(theta))
    direction = optax(start) if optax else Damped(1.0 * is_further_start)
    memory = direction.memory
    taken = ~never
    went_stale = never

    for count in range(stop.max_steps + 1):
        local = quadratic(state, space)
        state = terminate(state, local, taken & (best.full | bool(optax)), stop)
        if stop.leaders is not None:
            state.status[_have_met(best, stop.leaders, space)] = Status.JOINED
        running = (state.status == Status.RUNNING) & (state.steps < stop.allowed)
        if not running.any() or count == stop.max_steps:
            break
        report(local.distance[running])

        # The curvature costs a gradient for each parameter, so it waits for the step that should be the last.
        contraction = np.where(np.isinf(state.last_distance), _FIRST_CONTRACTION, local.distance / state.last_distance)
        is_due = count >= (_QUASI_STEPS if space.pattern.dense else 1)
        is_misled = (state.failures > 1) & (not optax)
        is_last = local.distance * np.fmin(contraction, 1.0) < stop.tolerance
        full = (is_last | is_due | is_misled | best.full) & (not optax)
        # Problems share blocks, so those that are ready for it wait, and all read their curvature together.
        moving = running & ~full if (running & ~full).any() else running
        # It is read without a step where the outer product has misled twice, or where no step is needed.
        stays = (is_misled | (stop.prompt & full & (local.distance < stop.tolerance))) & ~best.full

        step, remembered = direction.step(state, local, memory)
        memory = where(moving, where(stays, direction.memory, remembered), memory)
        moved, stale = _confined(stop, best.theta, step, moving & ~stays, space)
        trial = objective.evaluate(where(stays, best.theta, moved), moving, full, best)
        state, taken = update(state, local, _point(trial, space), moving, direction.overshoot)
        # A first step often overshoots, so one that comes back does not end the round.
        state.status[taken & stale & went_stale] = Status.MOVED
        best = where(taken, trial, best)
        went_stale = np.where(taken, stale, went_stale)
    state.status[(state.status == Status.RUNNING) & is_on_a_ridge(local)] = Status.NO_MAXIMUM
    return Optimum(best, state.status, state.steps, best.value - first.value)


def with_optax(
    transformation: Any,
    objective: Any,
    theta: Theta,
    active: Mask,
    space: Space,
    stop: Stopping,
    report: Callable[[Host], None],
) -> Optimum:
    """A small gradient may be a saddle or a plateau, so Newton's method confirms where optax has stopped."""
    direction = functools.partial(ByOptax, transformation=transformation, space=space, terms=objective.sizes)
    rough = newton(objective, theta, active, space, for_optax(stop), report, direction)
    arrived = active & ~np.isin(rough.status, (Status.RUNNING, Status.MOVED, Status.UNDEFINED, Status.JOINED))
    checked = newton(objective, rough.evaluation.theta, arrived, space, stop)
    return where(arrived, checked._replace(steps=checked.steps + rough.steps, gain=checked.gain + rough.gain), rough)


Optimiser = Callable[[Any, Theta, Mask, Space, Stopping, Callable[[Host], None]], Optimum]


def choose_optimiser(optimizer: Any) -> Optimiser:
    """What `fit`'s argument stands for."""
    transformation = transformation_of(optimizer)
    return newton if transformation is None else functools.partial(with_optax, transformation)
