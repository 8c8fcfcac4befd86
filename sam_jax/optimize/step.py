"""The one step of every optimiser here, for a batch of problems: `init`, `update` and `terminate`.

    step = (B + λI)⁻¹ g,      distance = √(gᵀ B⁻¹ g)

It stops on that distance to the maximum, which is in standard errors, so units do not matter. B starts as the outer
product of the scores (Berndt, Hall, Hall and Hausman, 1974), and BFGS improves on it until the true curvature is read.
The functions are pure, and take NumPy's arrays or JAX's. `newton` drives them from the host, and `traced` in a trace.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.numerics.indexing import namespace
from sam_jax.optimize.evaluation import where
from sam_jax.optimize.quadratic import Quadratic
from sam_jax.optimize.space import Space

FIRM = 0.3
"""With errors under this share of the parameters, the log-likelihood is near enough to a quadratic to be trusted."""

_FINE = 1e-4  # With larger errors than that, the distance to the maximum must fall to this.
_STEADY = 0.02  # The errors must then also change by under this share in a step, as `bse` promises.
_DRIFTS = 3  # More steps than this that stay near a maximum without settling mean that there is none.
_VAST = 20.0  # With this error in a logarithm and next to no distance left, a fit is on a ridge with no maximum.
_CREEP = 1e-3  # A prompt fit with large errors also ends if it gains less than this in six steps.
FAILURES_NEAR = 3  # Failed steps before giving up near a maximum, where they are rounding.
_FAILURES_FAR = 12  # Failed steps before giving up elsewhere. Twelve shorten a step half a million times.
_ROUNDING = 1e-13  # The relative rounding of a sum of log densities. A step that loses less has not failed.


class Status(enum.IntEnum):
    RUNNING = 0  # The optimiser ran out of steps.
    CONVERGED = 1
    NO_MAXIMUM = 2  # The likelihood still rises, ever more slowly, or is flat.
    STALLED = 3  # No step raised the likelihood.
    UNDEFINED = 4  # The likelihood was not finite at the start.
    NOISY = 5  # The Monte Carlo error stayed too large to tell a maximum.
    MOVED = 6  # It has gone so far that the objective must be made afresh.
    JOINED = 7  # It has met its leader, which goes on for both.


class Stopping(NamedTuple):
    """When to stop. Distances are in standard errors.

    Attributes:
        tolerance: the distance at which the maximum counts as found.
        slack: the distance at which it counts as found if no step improves on it.
        max_steps: the limit on evaluations.
        allowed: a further limit on the steps of each problem.
        rough: stop on the distance alone, without making sure that the point is a maximum.
        prompt: stop on a ridge as soon as it is level, and do not follow it to make sure that it has no maximum.
        staleness: for an objective that holds only near its start, how far the active problems' θ are from it. The
            optimiser stops after two steps past 1.
        leaders: for each problem, the first one that climbs the same function from another start, or else itself.
        curvature: for the first step, in the optimiser's coordinates, where an earlier maximum nearby has shown it.
    """

    tolerance: Host | float
    slack: float = 0.01
    max_steps: int = 120
    allowed: Host | float = np.inf
    rough: bool = False
    prompt: bool = False
    staleness: Callable[[Theta, Mask], Host] | None = None
    leaders: Host | None = None
    curvature: Any = np.nan


class Point(NamedTuple):
    """An objective in the optimiser's coordinates. Its value is NaN where anything of it is not finite."""

    z: Any
    value: Any
    gradient: Any
    curvature: Any
    full: Any  # Whether that is the true curvature.


class State(NamedTuple):
    """Of each problem's climb."""

    best: Point
    status: Any
    steps: Any
    failures: Any  # In a row.
    drifts: Any
    last_distance: Any
    last_errors: Any
    recent: Any  # The values before each of the last six steps.


def init(start: Point) -> State:
    xp = namespace(start.z)
    none = xp.zeros(len(start.z), int)
    lowest = xp.full((len(start.z), 6), -np.inf)
    status = xp.where(xp.isnan(start.value), Status.UNDEFINED, Status.RUNNING) + none
    return State(start, status, none, none, none, -lowest[:, 0], xp.full(start.z.shape, np.nan), lowest)


def quadratic(state: State, space: Space) -> Quadratic:
    return Quadratic(state.best.z, state.best.gradient, state.best.curvature, space)


def update(state: State, local: Quadratic, trial: Point, moving: Any, overshoot: float) -> tuple[State, Any]:
    """After a step to `trial` by the problems that are `moving`, and whether each has taken it."""
    xp = namespace(trial.z)
    best = state.best
    taken = moving & (trial.value >= best.value - overshoot - _ROUNDING * (xp.abs(best.value) + 100))
    if local.space.pattern.dense:  # BFGS would fill in a curvature that has blocks.
        quasi = _bfgs(best.curvature, trial.curvature, trial.z - best.z, best.gradient - trial.gradient)
        trial = trial._replace(curvature=where(trial.full, trial.curvature, quasi))
    recent = xp.concatenate([state.recent[:, 1:], best.value[:, None]], axis=1)
    return state._replace(
        best=where(taken, trial, best),
        steps=state.steps + moving,
        failures=xp.where(taken, 0, state.failures + moving),
        last_distance=xp.where(taken, local.distance, state.last_distance),
        last_errors=where(taken & best.full, local.errors, state.last_errors),
        recent=where(moving, recent, state.recent),
    ), taken


def _bfgs(curvature: Any, outer: Any, step: Any, change: Any) -> Any:
    """The BFGS update. It is skipped where it would flatten the model twentyfold, which keeps that positive.

    After a step of several standard errors the log-likelihood was no quadratic, so the `outer` product starts afresh.
    """
    image = (curvature @ step[..., None])[..., 0]
    expected = (image * step).sum(axis=1)
    shown = (change * step).sum(axis=1)
    updated = curvature + change[:, :, None] * (change / shown[:, None])[:, None]
    updated -= image[:, :, None] * (image / expected[:, None])[:, None]
    return where((expected > 0) & (expected < 10**2), where(shown > expected / 20, updated, curvature), outer)


def is_on_a_ridge(local: Quadratic) -> Any:
    return (local.errors * local.space.logarithmic > _VAST).any(axis=1) & (local.distance < 0.05)


def terminate(state: State, local: Quadratic, judged: Any, stop: Stopping) -> State:
    """With a verdict on each problem that has one. Only the `judged` have a new curvature that can be trusted."""
    xp = namespace(local.z)
    distance = local.distance
    running = state.status == Status.RUNNING
    is_firm = (local.space.relative(local.z, local.errors) < FIRM).all(axis=1)
    is_steady = (xp.abs(local.errors - state.last_errors) <= _STEADY * local.errors).all(axis=1)
    is_near = distance < xp.where(is_firm | stop.rough | stop.prompt, stop.tolerance, np.minimum(_FINE, stop.tolerance))
    is_peaked = local.eigen.definite & (is_firm | is_steady)
    converged = judged & is_near & (stop.rough | is_peaked)

    # Near a maximum the errors settle. On a slope that flattens for ever, they grow at every step.
    drifting = is_near & (distance < xp.maximum(state.last_distance, 1e-9))
    drifts = xp.where(judged, xp.where(drifting, state.drifts + 1, 0), state.drifts)
    # Along a curved ridge the steps are short, and the errors take long to grow.
    gains_little = (state.steps >= 12) & (state.best.value - state.recent[:, 0] < _CREEP)
    is_creeping = gains_little & ~is_firm & (distance < 0.3)
    is_level = (is_on_a_ridge(local) | is_creeping) & ~local.emerging.any(axis=1)
    has_none = (drifts > _DRIFTS) | (judged & is_level & stop.prompt)

    is_close = distance < stop.slack
    is_stuck = state.failures >= xp.where(is_close, FAILURES_NEAR, _FAILURES_FAR)
    is_peaked |= local.eigen.definite & state.best.full & ~is_on_a_ridge(local) & stop.prompt
    verdicts = {
        Status.STALLED: is_stuck,
        Status.NO_MAXIMUM: has_none | (is_stuck & is_close),
        Status.CONVERGED: converged | (is_stuck & is_close & is_peaked & ~has_none),
    }
    status = state.status
    for verdict, holds in verdicts.items():
        status = xp.where(running & holds, verdict.value, status)
    return state._replace(status=status, drifts=drifts)
