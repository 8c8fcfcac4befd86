"""Maximising inside a trace: one `while_loop`, so that `jit` and `vmap` apply to a whole fit.

    step = B⁻¹g,      distance = √(gᵀ B⁻¹ g)

As in `newton`, B starts as the outer product of the scores, and the distance is in standard errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from sam_jax._types import Array, Carry

LogTerms = Callable[[Array], Float[Array, " terms"]]
"""From coordinates to the log-likelihood of each independent unit."""

_QUASI_STEPS = 200  # The limit on evaluations for the quasi-Newton method.
_OPTAX_STEPS = 3000  # The limit for optax, which serves a first-order method at a learning rate of 0.01.

_FAILURES = 12  # So many failed steps in a row end the search. They shorten a step half a million times.
_SHRINK = 1 / 3  # The factor by which each failure shortens the step.

_LONGEST_STEP = 1.0  # The logarithm of a parameter moves at most this far in one step.
_SETTLED = 0.01  # A maximum needs a step under this. On a slope that flattens for ever, the steps never get so short.

_NEAR = 3.0
"""Within this distance the log-likelihood is nearly quadratic, so that BFGS can improve on the outer product."""

_RIDGE = 1e-12  # Added to the scaled curvature, so that a flat direction stays solvable.
_ROUNDING = 1e-13  # The share of the value that a step may lose to rounding.

_FLAT = 1e-9
"""An eigenvalue of the curvature, scaled to a unit diagonal, is no longer told from 0 below this."""

_CALMING = 0.7  # optax's steps shrink by this factor after each loss, so that they cannot swing for ever.
_RECOVERY = 1.05  # They grow back by this factor after each gain.

_OVERSHOOT = 1.0  # The log-likelihood that a step of a method with momentum may lose.
_OPTAX_TOLERANCE = 0.002  # Such a method seldom comes nearer to the maximum than this many standard errors.


class Box(NamedTuple):
    low: Array
    high: Array
    logarithmic: Array


class Point(NamedTuple):
    z: Array
    value: Array
    gradient: Array
    outer: Array  # Σ score scoreᵀ


class Ascent(NamedTuple):
    point: Point
    converged: jax.Array
    steps: jax.Array


def _evaluate(terms: LogTerms, z: Array) -> Point:
    scores, values = jax.jacfwd(lambda z: (terms(z),) * 2, has_aux=True)(z)
    return Point(z, values.sum(), scores.sum(axis=0), scores.T @ scores)


def _whitening(point: Point, curvature: Array, box: Box) -> Array:
    """W with W Wᵀ = B⁻¹. A coordinate that presses against the box is held."""
    z, gradient = point.z, point.gradient
    free = ~(((z <= box.low) & (gradient <= 0)) | ((z >= box.high) & (gradient >= 0)))
    scale = jnp.where(free, jax.lax.rsqrt(jnp.diagonal(curvature) + 1e-300), 0.0)
    scaled = curvature * jnp.outer(scale, scale) + jnp.diag(jnp.where(free, _RIDGE, 1.0))
    inverse = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(scaled), jnp.eye(len(z)), lower=True)
    return scale[:, None] * inverse.T


def _newton(point: Point, curvature: Array, box: Box) -> tuple[Array, Array, Array]:
    """The step, the distance, and whether the step is short in the coordinates' own terms, with no flat direction."""
    whitening = _whitening(point, curvature, box)
    pull = point.gradient @ whitening
    step = whitening @ pull
    size = jnp.where(box.logarithmic, 1.0, jnp.maximum(jnp.abs(point.z), 1.0))
    determined = (whitening**2).sum(axis=1) * jnp.diagonal(curvature) < 1 / _FLAT
    return step, jnp.linalg.norm(pull), jnp.all((jnp.abs(step) < _SETTLED * size) & determined)


def _shortening(step: Array, box: Box) -> Array:
    return 1 / jnp.maximum(jnp.abs(step * box.logarithmic).max() / _LONGEST_STEP, 1.0)


def _either(chosen: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), new, old)


def _acceptable(trial: Point, least: Array) -> Array:
    return jnp.isfinite(trial.value + trial.outer.sum()) & (trial.value >= least)


def quasi_newton(terms: LogTerms, z: Array, box: Box, tolerance: float, slack: float) -> Ascent:
    """Stop within `tolerance` of the maximum, or within `slack` if no step improves."""

    def advance(carry: Carry) -> Carry:
        (best, _, steps), curvature, z, failures = carry
        trial = _evaluate(terms, z)
        better = _acceptable(trial, best.value - _ROUNDING * (jnp.abs(best.value) + 100))
        move, change = trial.z - best.z, best.gradient - trial.gradient
        image, shown = curvature @ move, change @ move
        bfgs = curvature + jnp.outer(change, change) / shown - jnp.outer(image, image) / (image @ move)
        trusted = (steps > 0) & (shown > 0.05 * (image @ move)) & (image @ move < _NEAR**2) & (image @ move > 0)
        best, curvature = _either(better, (trial, jnp.where(trusted, bfgs, trial.outer)), (best, curvature))
        failures = jnp.where(better, 0, jnp.where(steps > 0, failures + 1, _FAILURES))

        step, distance, short = _newton(best, curvature, box)
        near = ((distance < tolerance) & short) | ((distance < slack) & (failures >= _FAILURES // 3))
        z = jnp.clip(best.z + step * _shortening(step, box) * _SHRINK ** failures.astype(float), box.low, box.high)
        return Ascent(best, jnp.isfinite(best.value) & near, steps + 1), curvature, z, failures

    def going(carry: Carry) -> Array:
        return ~carry[0].converged & (carry[0].steps < _QUASI_STEPS) & (carry[3] < _FAILURES)

    # The start is the first trial, so that the likelihood is compiled only once.
    unknown, none = jnp.full((len(z),) * 2, jnp.nan), jnp.zeros((), int)
    first = Ascent(Point(z, jnp.array(-jnp.inf), unknown[0], unknown), jnp.array(False), none)
    return jax.lax.while_loop(going, advance, (first, unknown, z, none))[0]


def by_optax(transformation: Any, terms: LogTerms, z: Array, box: Box, tolerance: float, slack: float) -> Ascent:
    """optax sees minus the mean of the terms, in coordinates that are whitened at the start."""
    start, count = _evaluate(terms, z), jax.eval_shape(terms, z).shape[0]
    basis = _whitening(start._replace(gradient=(box.high - z) - (z - box.low)), start.outer, box) * count**0.5

    def advance(carry: Carry) -> Carry:
        (best, _, steps), state, (x, scale), failures = carry

        def place(y: Array) -> Array:
            return jnp.clip(best.z + basis @ (y - x), box.low, box.high)

        # A held coordinate does not pull, and the others move as if it were fixed.
        step = _newton(best, start.outer, box)[0]
        slope = -(start.outer @ step) @ basis / count
        extra = {"value": -best.value / count, "grad": slope, "value_fn": lambda y: -terms(place(y)).mean()}
        move, state = transformation.update(slope, state, x, **extra)
        move *= scale * _shortening(basis @ move, box) * _SHRINK ** failures.astype(float)
        trial = _evaluate(terms, place(x + move))
        better = _acceptable(trial, best.value - _OVERSHOOT)
        scale = jnp.minimum(scale * jnp.where(trial.value >= best.value, _RECOVERY, _CALMING), 1.0)
        best, x = _either(better, (trial, x + move), (best, x))
        _, distance, short = _newton(best, best.outer, box)
        allowed = jnp.where(steps + 1 < _OPTAX_STEPS, max(tolerance, _OPTAX_TOLERANCE), slack)
        return (
            Ascent(best, jnp.logical_and(distance < allowed, short), steps + 1),
            state,
            (x, scale),
            jnp.where(better, 0, failures + 1),
        )

    def going(carry: Carry) -> Array:
        return ~carry[0].converged & (carry[0].steps < _OPTAX_STEPS) & (carry[3] < _FAILURES)

    x, none = jnp.zeros_like(z), jnp.zeros((), int)
    return jax.lax.while_loop(
        going, advance, (Ascent(start, jnp.array(False), none), transformation.init(x), (x, jnp.ones(())), none)
    )[0]
