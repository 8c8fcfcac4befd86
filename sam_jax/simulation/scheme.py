"""A fine scheme for one path of a model that has no exact sampler. Callers `vmap` it.

    X′ = X + α(X) h + ΔB,      X ← X + (α(X) + α(X′)) h/2 + ΔB

It is Heun's method on the unit-diffusion form, which has weak order 2. Each step is short enough
for the drift's Lipschitz constant times the step to stay under √tol, so errors are of order tol.
"""

import jax
import jax.numpy as jnp

from sam_jax._types import Array, Carry, Numeric, Params
from sam_jax.models.base import Model, ScalarModel
from sam_jax.models.gradient import GradientDiffusion

MAX_STEPS = 10_000_000
"""Bounds the time of one span. A path that needs more is refused."""

_EXPLODING = 1e-14
"""A step of this share of the span no longer advances the time: the path is exploding."""

_SHORTEST = 1e-6
"""The shortest step next to a boundary, as a share of the span. Without it a path could never reach one."""


def _alpha(model: Model, p: Params, v: Array) -> Array:
    """α at states of shape (dim, points)."""
    if isinstance(model, GradientDiffusion):
        return model.alpha(v / model.scale(p, v), p)
    assert isinstance(model, ScalarModel)
    return model.alpha(v, p)


def _shifted(model: Model, p: Params, v: Array, u: Array) -> Array:
    """The state v of shape (dim, 1), moved by each column of u. A boundary reflects."""
    if isinstance(model, GradientDiffusion):
        return v + model.scale(p, v) * u
    assert isinstance(model, ScalarModel)
    side = jnp.where(u < 0, -1.0, 1.0)
    wall = model.wall(v, side, p)
    return model.flow(v, p)(jnp.where(jnp.abs(u) > wall, 2 * side * wall - u, u))


def _room(model: Model, p: Params, v: Array) -> Numeric:
    """The distance to the nearest boundary."""
    return model.wall(v, jnp.array([-1.0, 1.0]), p).min() if isinstance(model, ScalarModel) else jnp.inf


def scheme_step(model: Model, p: Params, key: Array, v: Array, span: Array, tol: Array) -> Array:
    """The state after `span`, or NaN if the path overflows."""
    dim = model.dim or 1
    probes = jnp.concatenate([jnp.eye(dim), -jnp.eye(dim)], axis=1)

    def step(carry: Carry) -> Carry:
        key, v, left, h, count = carry
        alpha, room = _alpha(model, p, v), _room(model, p, v)
        shortest = jnp.where(room**2 < 1e4 * _SHORTEST * span, _SHORTEST, _EXPLODING) * span

        def too_long(h: Array) -> Array:
            reach = 2 * jnp.sqrt(h) + jnp.abs(alpha).max() * h
            change = jnp.abs(_alpha(model, p, _shifted(model, p, v, reach * probes)) - alpha).sum(axis=0).max()
            return ~(change / reach * h <= jnp.sqrt(tol)) & (h > shortest)

        h = jax.lax.while_loop(too_long, lambda h: h / 2, jnp.minimum(2 * h, left))
        key, draw = jax.random.split(key)
        noise = jnp.sqrt(h) * jax.random.normal(draw, v.shape)
        # Next to a boundary α has a pole, which in truth moves a path about as far as the noise does.
        most = jnp.where(room < 3 * jnp.sqrt(h), 2 * jnp.sqrt(h), jnp.inf)
        ahead = _alpha(model, p, _shifted(model, p, v, jnp.clip(alpha * h, -most, most) + noise))
        v = _shifted(model, p, v, jnp.clip((alpha + ahead) * h / 2, -most, most) + noise)
        exploding = h <= _EXPLODING * span
        return (
            key,
            jnp.where((count < MAX_STEPS) & (~exploding | (h == left)), v, jnp.nan),
            left - h,
            h,
            count + 1,
        )

    first = (key, v.reshape(dim, 1), span, span / 8, 0)
    return jax.lax.while_loop(lambda c: (c[2] > 0) & jnp.isfinite(c[1]).all(), step, first)[1].reshape(v.shape)
