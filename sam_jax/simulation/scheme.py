"""A fine scheme for one path of a model that has no exact sampler. Callers `vmap` it.

    X′ = X + α(X) h + ΔB,      X ← X + (α(X) + α(X′)) h/2 + ΔB

It is Heun's method on the Lamperti transform, which has weak order 2. Each step is short enough for the drift's
Lipschitz constant times the step to stay under √tol, so errors are of order tol. `boundaries` takes over at boundaries.
Coefficients in `t` are held at the middle of each step, which has order 2 as well.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry, Params
from sam_jax.data.segments import TIME
from sam_jax.models.base import Model
from sam_jax.models.boundaries import distances_to_ends
from sam_jax.numerics.scales import REAL
from sam_jax.numerics.tolerances import WITHIN_A_STEP
from sam_jax.simulation.boundaries import Boundaries

MAX_STEPS = 10_000_000
"""Bounds the time of one span. A path that needs more is refused."""

_EXPLODING = 1e-14
"""A step of this share of the span no longer advances the time: the path is exploding."""

_SHORTEST = 1e-6
"""The shortest step next to a singular boundary, as a share of the span, where α has a pole."""

_AT_A_REGULAR_END = 0.2
"""Next to a regular boundary the order is only 1, so steps are this much shorter."""

_ENTERING = 1e-3  # The noise of this share of a span from an end is under 10⁻⁶ of that span's variance.

PACE = "the pace of t"


@dataclasses.dataclass(frozen=True)
class HeunScheme:
    boundaries: Boundaries

    def __call__(self, model: Model, p: Params, key: Array, v: Array, span: Array, tol: Array) -> Array:
        """The state after `span`, or NaN if it overflows. `p` has the inputs at its start, and the PACE of `t`."""
        dim = model.dim or 1
        boundaries = self.boundaries
        probes = jnp.concatenate([jnp.eye(dim), -jnp.eye(dim)], axis=1)

        def step(carry: Carry) -> Carry:
            key, v, left, h, count = carry

            def after(elapsed: Any) -> Params:
                return {**p, TIME: p[TIME] + p[PACE] * (span - left + elapsed)} if model.reads_time else p

            def held(h: Array) -> tuple[Any, ...]:
                """The coefficients in the middle of this step, α, and how far the singular and the regular ends are."""
                now = after(h / 2)
                rooms = distances_to_ends(model, now, v)
                nearest = (
                    jnp.where(np.equal(boundaries.regular, kind), rooms, jnp.inf).min() for kind in (False, True)
                )
                return now, model.unit_drift(v, now), rooms, *nearest

            def too_long(h: Array) -> Array:
                now, alpha, rooms, pole, boundary = held(h)
                reach = 2 * jnp.sqrt(h) + jnp.abs(alpha).max() * h
                change = jnp.abs(model.unit_drift(model.moved(v, reach * probes, now), now) - alpha).sum(axis=0).max()
                pull = change / reach
                rough = ~(pull * h <= jnp.sqrt(tol) * jnp.where(boundary < 2 * reach, _AT_A_REGULAR_END, 1.0))
                rough = boundaries.too_long(model, now, v, rooms, h, span, tol, rough)
                if model.reads_time:
                    looks = after(h * WITHIN_A_STEP)
                    error = _error_in_time(model, looks, v[0], span / (1 + pull * span), pull * h)
                    rough |= (error > tol) & (h > _SHORTEST**2 * span)  # No step is short enough for a jump in t.
                return rough & (h > jnp.where(pole**2 < 1e4 * _SHORTEST * span, _SHORTEST, _EXPLODING) * span)

            h = jax.lax.while_loop(too_long, lambda h: h / 2, jnp.minimum(2 * h, left))
            now, alpha, rooms, pole, _ = held(h)
            key, draw, at_ends = jax.random.split(key, 3)
            noise = jnp.sqrt(h) * jax.random.normal(draw, v.shape)
            # Next to a singular boundary α has a pole, which in truth moves a path about as far as the noise does.
            most = jnp.where(pole < 3 * jnp.sqrt(h), 2 * jnp.sqrt(h), jnp.inf)
            ahead = model.unit_drift(model.moved(v, jnp.clip(alpha * h, -most, most) + noise, now), now)
            move = jnp.clip((alpha + ahead) * h / 2, -most, most) + noise
            v = boundaries.step(model, now, at_ends, v, rooms, h, move, lambda u: model.moved(v, u, now))
            sound = (count < MAX_STEPS) & ((h > _EXPLODING * span) | (h == left))
            return key, jnp.where(sound, v, jnp.nan), left - h, h, count + 1

        def going(carry: Carry) -> Array:
            return (carry[2] > 0) & jnp.isfinite(carry[1]).all() & ~boundaries.absorbed(model, p, carry[1])

        start = v.reshape(dim, 1)
        moment: Any = 0.0
        if model.state_space != REAL:  # The scheme needs σ > 0, so from a singular end the drift first acts alone.
            enters = ((v == np.array(model.state_space)) & ~np.array(boundaries.regular)).any()
            enters &= ~boundaries.absorbed(model, p, start)
            moment = _ENTERING * span * enters
            start = jnp.where(enters, start + moment * model.drift(start, p), start)
        return jax.lax.while_loop(going, step, (key, start, span - moment, span / 8, 0))[1].reshape(v.shape)


def _error_in_time(model: Model, looks: Params, v: Array, memory: Array, relaxations: Array) -> Array:
    """About the error, in standard deviations, of holding the coefficients over a step. It takes three looks."""
    drift, sigma, _ = jnp.broadcast_arrays(model.drift(v, looks), model.diffusion(v, looks), WITHIN_A_STEP)
    changes = jnp.stack([drift / sigma.mean() * jnp.sqrt(memory), jnp.log(sigma)])
    slope = jnp.ptp(changes, axis=1)
    return jnp.abs(jnp.diff(changes, 2)).sum() / 3 + slope @ (relaxations + slope) / 9
