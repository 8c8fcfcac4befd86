"""The Lamperti transform of any σ: by quadrature, or as the user gives it.

η(w) − η(v) = ∫ dz/σ(z) from v to w
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from sam_jax._types import Array, Carry, Params
from sam_jax.models.lamperti import Diffusive, end_of
from sam_jax.numerics.quadrature import integrate, integrate_line
from sam_jax.numerics.scales import from_line, to_line
from sam_jax.numerics.tolerances import MOST_ITERATIONS, ROUNDING
from sam_jax.runtime.derivatives import with_slope

_LEAST_DECAY = 1e-3
"""An integrand that decays more slowly puts the end over a thousand units away, which counts as infinity."""


_REACH = 24.0
"""How far out the distance to an end is integrated, in the logarithm of the distance left."""


@dataclass(frozen=True)
class Numerical:
    """η by Gauss-Legendre quadrature, and η⁻¹ by Newton's method inside a bracket."""

    def distance(self, model: Diffusive, p: Params, v: Array, w: Array, nodes: int) -> Array:
        return integrate(lambda z: 1 / model.diffusion(z, p), v, w, model.state_space, nodes)

    def flow(self, model: Diffusive, p: Params, v: Array, nodes: int) -> Callable[[Array], Array]:
        space = model.state_space
        start = to_line(v, space)

        def newton(z: Array, p: Params, start: Array, u: Array) -> tuple[Array, Array]:
            """The step from z, and how far η(z) is from its target."""
            miss = u - integrate_line(lambda s: 1 / model.diffusion(s, p), start, z, space, nodes)
            state, slope = from_line(z, space)
            return miss * model.diffusion(state, p) / slope, miss

        def move(u: Array) -> Array:
            frozen = jax.lax.stop_gradient((p, start, u))
            bounded = not (math.isinf(space[0]) and math.isinf(space[1]))
            root = _solve(lambda z: newton(z, *frozen), frozen[1] + 0 * frozen[2], bounded)
            # Two steps from the root leave it in place and give it true derivatives to third order.
            root = jax.lax.fori_loop(0, 2, lambda _, z: z + newton(z, p, start, u)[0], root)
            return from_line(root, space)[0]

        return move

    def distance_to_end(self, model: Diffusive, p: Params, v: Array, side: Array) -> Array:
        end = end_of(model, side)
        finite = jnp.isfinite(end)
        anchor = jnp.where(finite, end, v)
        # The unit of length for an infinite end is a constant: the integral does not depend on it.
        unit = jax.lax.stop_gradient(jnp.abs(v) + model.diffusion(v, p))

        def speed(s: Array) -> Array:
            """dη/ds along a route that nears a finite end like e^(−s) and an infinite one like eˢ."""
            left = (v - anchor) * jnp.exp(-s)
            out = unit * jnp.exp(s)
            state = jnp.where(finite, anchor + left, v + side * (out - unit))
            sigma = model.diffusion(jax.lax.stop_gradient(state), jax.lax.stop_gradient(p))
            usable = jnp.isfinite(sigma) & (sigma < 1e100)
            sigma = model.diffusion(jnp.where(usable, state, v), p)
            return jnp.where(usable, jnp.where(finite, jnp.abs(left), out) / sigma, 0.0)

        zero = jnp.zeros_like(v * side)
        line = (-math.inf, math.inf)
        body = integrate_line(speed, zero, zero + _REACH, line, 64)
        before = speed(zero + _REACH - 1)
        last = speed(zero + _REACH)
        # Past the reach, σ is taken to follow a power law, whose tail has a closed form.
        spent = last < 1e-30 * body
        decay = jnp.log(jnp.where(spent, 2.0, before) / jnp.where(spent, 1.0, last))
        converges = (decay > _LEAST_DECAY) & (body > 0)
        return jnp.where(converges, body + last / jnp.where(converges, decay, 1.0), jnp.inf)


@dataclass(frozen=True)
class Supplied(Numerical):
    """A user's own η and η⁻¹. η may increase or decrease, and need not be defined at the ends."""

    eta: Callable[[Array, Params], Array]
    inverse: Callable[[Array, Params], Array]

    def _sign(self, p: Params, v: Array) -> Array:
        return jnp.sign(with_slope(lambda z: self.eta(z, p), v)[1])

    def distance(self, model: Diffusive, p: Params, v: Array, w: Array, nodes: int) -> Array:
        return self._sign(p, v) * (self.eta(w, p) - self.eta(v, p))

    def flow(self, model: Diffusive, p: Params, v: Array, nodes: int) -> Callable[[Array], Array]:
        x = self.eta(v, p)
        sign = self._sign(p, v)
        return lambda u: self.inverse(x + sign * u, p)


def _solve(newton: Callable[[Array], tuple[Array, Array]], start: Array, bounded: bool) -> Array:
    """The root of an increasing function, or NaN where there is none."""

    def improve(state: Carry) -> Carry:
        count, z, low, high, _ = state
        step, miss = newton(z)
        too_high = jnp.where(jnp.isfinite(miss), miss < 0, z > start)
        low = jnp.where(too_high, low, z)
        high = jnp.where(too_high, z, high)
        trial = z + (jnp.clip(step, -3.0, 3.0) if bounded else step)
        done = (jnp.abs(miss) < ROUNDING) | (trial == z)
        inside = (trial > low) & (trial < high)
        return count + 1, jnp.where(done, z, jnp.where(inside, trial, (low + high) / 2)), low, high, done

    wide = jnp.full_like(start, jnp.inf)
    state = (0, start, -wide, wide, jnp.zeros(start.shape, bool))
    _, root, _, _, done = jax.lax.while_loop(lambda s: (s[0] < MOST_ITERATIONS) & ~s[4].all(), improve, state)
    return jnp.where(done, root, jnp.nan)
