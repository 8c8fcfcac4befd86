"""The Exact Algorithm of the paper's Section 6.2, for one path. Callers `vmap` it.

    P(accept a Brownian bridge) = exp{−∫φ(X_s) ds},      φ = Φ − l

A Poisson process under the graph of φ decides that without the integral: Beskos, Papaspiliopoulos and Roberts (2009).

u is η measured from the start of a step, with the sign that puts the bounded side at +∞.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sam_jax._types import Array, Carry, Numeric, Params
from sam_jax.core.theorem1 import advance, chi, minimum, times_of_minimum
from sam_jax.models.scalar import ScalarModel
from sam_jax.runtime.compile import kernel
from sam_jax.simulation.scheme import MAX_STEPS

_SLACK = 1e-7
"""A sharp bound on φ may fail by this share, through rounding and quadrature."""


class _Walk(NamedTuple):
    key: Array
    bridges: Array  # The three Brownian bridges, at the time `now`.
    now: Array
    due: Array  # The next point of the Poisson process.
    alive: Array
    sound: Array  # Whether the bounds on φ have held so far.


class _View:
    """The model as seen from the state v."""

    def __init__(self, model: ScalarModel, p: Params, v: Array) -> None:
        self.model = model
        self.p = p
        self.bounds = model.require_phi_bounds("sam")
        self._v = v
        self._flow = model.flow(v, p)
        self.lower = self.bounds.lower(p)

    def state(self, u: Numeric) -> Array:
        return self._flow(self.bounds.sign * jnp.asarray(u))

    def rate(self, u: Numeric) -> Array:
        """r(u, θ)."""
        return jnp.maximum(self.bounds.upper(self.state(u), self.p) - self.lower, 0.0)

    def slope(self) -> Array:
        """A bound on Φ bounds α, or α would blow up. So exp(slope |y|) is an envelope of exp A."""
        alpha = self.model.alpha(self._v, self.p)
        return jnp.sqrt(jnp.maximum(alpha**2, 2 * (self.rate(0.0) + self.lower)))

    def pace(self) -> Array:
        return self.slope() ** 2 + self.rate(0.0)


@kernel(static=1)
def pace(model: ScalarModel, p: Params, v: Array) -> Array:
    """About how many pieces the algorithm cuts a unit of time into, at the states v."""
    return _View(model, p, v).pace()


def try_bridge(
    model: ScalarModel, p: Params, key: Array, v: Array, y: Array, t: Array, times: Array
) -> tuple[Array, Array, Array]:
    """Steps 1 to 4 for a bridge from 0 to y. Returns (accepted, bounds held, the states at `times`)."""
    view = _View(model, p, v)
    key, first, second = jax.random.split(key, 3)
    E, V, wait = -jnp.log1p(-jax.random.uniform(first, (3,)))
    m = minimum(y, t, E)
    taus, p1 = times_of_minimum(y, t, m, E, jax.random.normal(second))
    tau = jnp.where(jnp.exp(-V) <= p1, taus[0], taus[1])
    rate = view.rate(m)

    def reveal(walk: _Walk, time: Array, normals: Array) -> tuple[_Walk, Array]:
        bridges = advance(walk.bridges, walk.now, time, normals, tau, t)
        return walk._replace(bridges=bridges, now=time), view.state(chi(bridges, time, tau, t, y, m))

    def test_point(walk: _Walk) -> _Walk:
        key, first, second = jax.random.split(walk.key, 3)
        height, wait = jax.random.uniform(first, (2,))
        walk, state = reveal(walk, walk.due, jax.random.normal(second, (3,)))
        phi = model.phi(state, p) - view.lower
        slack = _SLACK * (rate + jnp.abs(view.lower))
        sound = walk.sound & (phi >= -slack) & (phi <= rate + slack)
        return walk._replace(key=key, due=walk.due - jnp.log1p(-wait) / rate, alive=height * rate >= phi, sound=sound)

    def walk_to(walk: _Walk, time: Array) -> _Walk:
        return jax.lax.while_loop(lambda s: s.alive & (s.due < time), test_point, walk)

    def record(walk: _Walk, time: Array) -> tuple[_Walk, Array]:
        walk = walk_to(walk, time)
        key, noise = jax.random.split(walk.key)
        return reveal(walk._replace(key=key), time, jax.random.normal(noise, (3,)))

    walk = _Walk(key, jnp.zeros(3), 0 * t, wait / rate, jnp.isfinite(rate), jnp.bool_(True))
    states = times
    if len(times):
        walk, states = jax.lax.scan(record, walk, times)
    walk = walk_to(walk, t)
    return walk.alive, walk.sound, states


def exact_step(model: ScalarModel, p: Params, key: Array, v: Array, span: Array, tol: Array) -> Array:
    """The state after `span`, or NaN if the bounds on φ fail or the path overflows. `tol` is not used.

    The span is cut into pieces short enough for about one proposal in five to be accepted.
    """

    def attempt(carry: Carry) -> Carry:
        key, v, left, count = carry
        view = _View(model, p, v)
        key, first, second, third = jax.random.split(key, 4)
        slope = view.slope()
        t = jnp.minimum(left, 1 / view.pace())
        t = jax.lax.while_loop(lambda t: view.rate(-1.5 * jnp.sqrt(t)) * t > 2, lambda t: t / 2, t)

        # The end point has a density in proportion to exp{A(y) − y²/2t}.
        size = slope * t + jnp.sqrt(t) * jax.random.normal(first)
        side, height = jax.random.uniform(second, (2,))
        y = jnp.where(side < 0.5, size, -size)
        w = view.state(y)
        ascent = model.drift_integral(v, w, p) - jnp.log(model.diffusion(w, p) / model.diffusion(v, p)) / 2
        excess = ascent - slope * jnp.abs(y)
        accepted, sound, _ = try_bridge(model, p, third, v, y, t, jnp.zeros(0))
        accepted &= (size > 0) & (jnp.log(height) < excess)
        v = jnp.where(sound & (excess < _SLACK) & (count < MAX_STEPS), jnp.where(accepted, w, v), jnp.nan)
        return key, v, left - jnp.where(accepted, t, 0.0), count + 1

    return jax.lax.while_loop(lambda c: (c[2] > 0) & jnp.isfinite(c[1]), attempt, (key, v, span, 0))[1]
