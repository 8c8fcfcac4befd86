"""The default optimiser: BFGS steps from the outer product of the scores, then damped Newton steps.

    step = (B + λI)⁻¹ g,      distance = √(gᵀ B⁻¹ g)

It stops on that distance to the maximum, which is in standard errors, so units do not matter. The outer product is the
curvature of Berndt, Hall, Hall and Hausman (1974), and the damping λ is Levenberg and Marquardt's.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.optimize.evaluation import Evaluation, Objective, select
from sam_jax.optimize.quadratic import Quadratic, in_coordinates
from sam_jax.optimize.space import Space

_MOST_STALENESS = 1.7  # Up to this staleness an objective is less accurate, but still tells uphill from downhill.
_HALVINGS = 30  # A step is halved at most so often to come within that staleness.


_QUASI_STEPS = 7
"""BFGS steps that have not arrived by then are following a curved ridge, which needs the true curvature."""

_OUTER_STEPS = 1
"""BFGS would fill in a curvature that has blocks. There the outer product alone gives the first step."""

_FIRM = 0.3
"""With errors under this share of the parameters, the log-likelihood is near enough to a quadratic to be trusted."""

_FINE = 1e-4  # With larger errors than that, the distance to the maximum must fall to this.
_STEADY = 0.02  # The errors must then also change by under this share in a step, as `bse` promises.

_DRIFTS = 3  # More steps than this that stay near a maximum without settling mean that there is none.
_FLAT_DISTANCE = 1e-9  # A smaller distance is rounding.

_VAST = 20.0  # A fit that runs out of steps with this error in a logarithm is on a ridge with no maximum.
_LEVEL = 0.05  # That holds only if less than this distance is left.

_CREEP = 1e-3  # A prompt fit also ends if it gains less than this in some steps, and its errors are large.
_CREEP_STEPS = 6  # Those steps.
_CREEP_DISTANCE = 0.3  # It must then be within this distance.

_FAILURES_NEAR = 3  # Failed steps before giving up near a maximum, where they are rounding.
_FAILURES_FAR = 12  # Failed steps before giving up elsewhere. Twelve shorten a step half a million times.

_FIRST_CONTRACTION = 0.15
"""About how much of the distance the first step leaves, since the outer product is that near to the curvature."""

_ROUNDING = 1e-13
"""The relative rounding of a sum of log densities. A step that loses less has not failed."""

_EASING = 8  # Each successful step divides the damping by this.
_LEAST_DAMPING = 1e-10  # A smaller damping does not matter, and becomes 0.

_LEAST_CURVATURE = 0.05
"""BFGS skips an update that would flatten its model by more than this factor, which keeps it positive."""


class Status(enum.IntEnum):
    RUNNING = 0  # The optimiser ran out of steps.
    CONVERGED = 1
    NO_MAXIMUM = 2  # The likelihood still rises, ever more slowly, or is flat.
    STALLED = 3  # No step raised the likelihood.
    UNDEFINED = 4  # The likelihood was not finite at the start.
    NOISY = 5  # The Monte Carlo error stayed too large to tell a maximum.
    MOVED = 6  # It has gone so far that the objective must be made afresh.


class Optimum(NamedTuple):
    """Where an optimiser stopped."""

    evaluation: Evaluation
    status: Host
    steps: Host


class Stopping(NamedTuple):
    """When to stop. Distances are in standard errors.

    Attributes:
        tolerance: the distance at which the maximum counts as found.
        slack: the distance at which it counts as found if no step improves on it.
        max_steps: the limit on evaluations.
        allowed: a further limit on the steps of each problem.
        rough: stop on the distance alone, without making sure that the point is a maximum.
        prompt: stop on a ridge as soon as it is level, and do not follow it to make sure that it has no maximum.
        thrifty: take no further step before reading the curvature, at a point that is near enough. It suits an
            objective that is dear, and that remembers its last evaluation.
        settled: from the number of steps, the values and which have converged, whether to leave the rest.
        staleness: for an objective that holds only near its start, how far the active problems' θ are from it. The
            optimiser stops after two steps past 1.
        earlier: where a rougher objective had its maximum. Its curvature saves the steps that would learn this one's.
    """

    tolerance: Host | float
    slack: Host | float = 0.01
    max_steps: int = 120
    allowed: Host | float = np.inf
    rough: bool = False
    prompt: bool = False
    thrifty: bool = False
    settled: Callable[[int, Host, Host], bool] = lambda steps, values, converged: False
    staleness: Callable[[Theta, Mask], Host] | None = None
    earlier: Evaluation | None = None

    def confined(self, theta: Theta, step: Theta, moving: Mask, space: Space) -> tuple[Theta, Mask]:
        """`step` in coordinates, halved until the objective still means something there, and who then has to stop."""
        moved, z = np.zeros_like(moving), space.to_z(theta)
        for _ in range(_HALVINGS if self.staleness else 0):
            assert self.staleness is not None
            staleness = self.staleness(space.moved(theta, z + step), moving)
            moved, moving = np.where(moving, staleness > 1, moved), moving & (staleness > _MOST_STALENESS)
            if not moving.any():
                break
            step = np.where(moving[:, None], step / 2, step)
        return step, moved


Optimiser = Callable[[Objective, Host, Host, Space, Stopping, Callable[[Host], None]], Optimum]


def newton(
    objective: Objective,
    theta: Theta,
    active: Mask,
    space: Space,
    stop: Stopping,
    report: Callable[[Host], None],
) -> Optimum:
    """Maximise each active problem from its row of `theta`. `report` hears the distances left."""
    m = len(theta)
    best = objective.evaluate(theta, active, np.zeros(m, bool), None)
    status = np.where(best.finite, Status.RUNNING, Status.UNDEFINED)
    z, gradient, curvature = in_coordinates(best, space)
    steps, failures, drifts = np.zeros((3, m), int)
    damping, last_distance, last_errors = np.zeros(m), np.full(m, np.inf), np.full(theta.shape, np.nan)
    if stop.earlier is not None and space.pattern.dense:
        before = in_coordinates(stop.earlier, space)
        known = Quadratic(*before, space)
        firm = stop.earlier.full & stop.earlier.finite & known.eigen.definite
        curvature[firm], last_errors[firm] = before[2][firm], known.errors[firm]
    quasi_steps = _QUASI_STEPS if space.pattern.dense else _OUTER_STEPS
    values = np.empty((m, stop.max_steps + 1))  # After each number of steps.
    fresh, went_stale = np.ones(m, bool), np.zeros(m, bool)

    for count in range(stop.max_steps + 1):
        local = Quadratic(z, gradient, curvature, space)
        judged = fresh & best.full & (status == Status.RUNNING)
        with np.errstate(invalid="ignore"):
            firm = (space.relative(z, local.errors) < _FIRM).all(axis=1)
            steady = (np.abs(local.errors - last_errors) <= _STEADY * local.errors).all(axis=1)
        near = local.distance < np.where(
            firm | stop.rough | stop.prompt, stop.tolerance, np.minimum(_FINE, stop.tolerance)
        )
        status[judged & near & (stop.rough | (local.eigen.definite & (firm | steady)))] = Status.CONVERGED
        # Near a maximum the errors settle. On a slope that flattens for ever, they grow at every step.
        drifting = near & (local.distance < np.maximum(last_distance, _FLAT_DISTANCE))
        drifts = np.where(judged, np.where(drifting, drifts + 1, 0), drifts)
        status[(status == Status.RUNNING) & (drifts > _DRIFTS)] = Status.NO_MAXIMUM
        level = (local.errors * space.logarithmic > _VAST).any(axis=1) & (local.distance < _LEVEL)
        # Along a curved ridge the steps are short, and the errors take long to grow.
        values[np.arange(m), steps] = np.nan_to_num(best.value)
        gain = np.nan_to_num(best.value) - values[np.arange(m), np.maximum(steps - _CREEP_STEPS, 0)]
        creeping = (steps >= 2 * _CREEP_STEPS) & (gain < _CREEP) & ~firm & (local.distance < _CREEP_DISTANCE)
        status[judged & (status == Status.RUNNING) & (level | creeping) & ~local.stirring.any(axis=1) & stop.prompt] = (
            Status.NO_MAXIMUM
        )
        stuck = (status == Status.RUNNING) & (
            failures >= np.where(local.distance < stop.slack, _FAILURES_NEAR, _FAILURES_FAR)
        )
        peaked = local.eigen.definite & (firm | steady | (stop.prompt & best.full & ~level))
        verdict = np.where(peaked, Status.CONVERGED, Status.NO_MAXIMUM)
        status[stuck] = np.where(local.distance < stop.slack, verdict, Status.STALLED)[stuck]
        running = (status == Status.RUNNING) & (steps < stop.allowed)
        if not running.any() or count == stop.max_steps or stop.settled(count, best.value, status == Status.CONVERGED):
            break
        report(local.distance[running])

        step, stiffer = local.step(damping)
        # The curvature costs a gradient for each parameter, so it waits for the step that should be the last.
        with np.errstate(all="ignore"):
            expected = local.distance * np.fmin(local.distance / last_distance, 1.0)
            expected = np.where(np.isinf(last_distance), _FIRST_CONTRACTION * local.distance, expected)
        full = (expected < stop.tolerance) | (count >= quasi_steps) | (failures > 1) | best.full
        # Problems share blocks, so those that are ready for it wait, and all read their curvature together.
        moving = running & ~full if (running & ~full).any() else running
        # If the outer product has misled twice, read the true curvature before moving again.
        stay = (((failures > 1) | (stop.thrifty & near & firm & full)) & ~best.full)[:, None]
        step, moved = stop.confined(best.theta, step, moving & ~stay[:, 0], space)
        trial = objective.evaluate(np.where(stay, best.theta, space.moved(best.theta, z + step)), moving, full, best)
        with np.errstate(invalid="ignore"):
            fresh = trial.finite & (trial.value >= best.value - _ROUNDING * (np.abs(best.value) + 100))
        last_errors[fresh & best.full], last_distance[fresh] = (
            local.errors[fresh & best.full],
            local.distance[fresh],
        )
        # A first step often overshoots, so one that comes back does not end the round.
        best, status[fresh & moved & went_stale] = select(fresh, trial, best), Status.MOVED
        went_stale = np.where(fresh, moved, went_stale)
        before = (z, gradient, curvature)
        z, gradient, curvature = in_coordinates(best, space)
        if space.pattern.dense:
            quasi = _bfgs(before[2], z - before[0], before[1] - gradient)
            curvature = np.where(best.full[:, None, None], curvature, quasi)
        failures = np.where(fresh, 0, failures + moving)
        eased = np.where((damping > _LEAST_DAMPING) & ~stay[:, 0], damping / _EASING, 0.0)
        damping = np.where(fresh, eased, np.where(moving, stiffer, damping))
        steps += moving
    status[(status == Status.RUNNING) & level] = Status.NO_MAXIMUM
    return Optimum(best, status, steps)


def _bfgs(curvature: Host, step: Host, change: Host) -> Host:
    """The BFGS update, skipped where the step shows no positive curvature."""
    with np.errstate(all="ignore"):
        image = np.einsum("mjk,mk->mj", curvature, step)
        expected, shown = (image * step).sum(axis=1), (change * step).sum(axis=1)
        update = change[:, :, None] * (change / shown[:, None])[:, None]
        update -= image[:, :, None] * (image / expected[:, None])[:, None]
        usable = (shown > _LEAST_CURVATURE * expected) & (expected > 0)
        return np.where(usable[:, None, None], curvature + update, curvature)
