"""The guided estimator for a move far into a steep drift, where no one parabola follows Φ.

The step is cut into links, each with a parabola of its own. The guide is still Gaussian: its values at
the knots have a tridiagonal precision, and between two knots it is the bridge of `harmonic`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.engines.guided.harmonic import Guide, Tick
from sam_jax.engines.guided.line import Landscape
from sam_jax.engines.guided.product import Grouping, exp_minus_integral
from sam_jax.engines.montecarlo.draws import Estimate
from sam_jax.models.base import ScalarModel, lane_params
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.lanes import block_size

LINKS, LINK_ANCHORS = 64, 4
_ROUNDS = 100
_PROBES = np.array([-1.0, 0.0, 1.0])[:, None, None]


def _middles(knots: Array) -> Array:
    return (knots[:-1] + knots[1:]) / 2


class Chain:
    """The parabolas of links that last `h`, fitted along a `route` of knots with this `variance`."""

    def __init__(self, land: Landscape, h: Array, route: Array, variance: Array) -> None:
        self.land, self.h, self.route, self.middle = land, h, route, _middles(route)
        d = jnp.diff(route, axis=0)
        room = jnp.minimum(self.middle - land.low, land.high - self.middle)
        self.spread = jnp.minimum(jnp.sqrt(0.15 * d * d + 3 * _middles(variance)), room / 2)
        self.probes = land.phi(self.middle + _PROBES * self.spread)
        self.guide = Guide.through(self.probes, 0 * d, self.spread, d, h, whole=land.t)

        # If its knots move by e and f, a link's log mass gains −A(e² + f²)/2 + Bef − pull (e + f) − speed (f − e).
        T, omega2 = self.guide.hyp.T, self.guide.omega2
        A, B = 1 / (2 * T) + T * omega2 / 2, 1 / (2 * T) - T * omega2 / 2
        pull, speed = T * self.guide.k, d / (2 * T)

        def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Array, Array]:
            diagonal, coupling, force = row
            width = 1 / (diagonal - coupling * coupling * last[0])
            now = (width, width * (force + coupling * last[1]))
            return now, now

        rows = (A[:-1] + A[1:], B[:-1], jnp.diff(speed, axis=0) - pull[:-1] - pull[1:])
        # Given the next knot's move f, a knot's has the mean shift + carry · f and the variance width.
        self.width, self.shift = jax.lax.scan(eliminate, (0 * T[0], 0 * T[0]), rows)[1]
        self.carry = B[1:] * self.width

    def log_mass(self) -> Array:
        knots = self.shift**2 / self.width + jnp.log(2 * jnp.pi * self.width)
        return self.guide.log_mass().sum(axis=0) + knots.sum(axis=0) / 2

    def moves(self, normals: Array | float) -> Array:
        """How far the knots of a path are from the route."""
        return _backwards(self.shift + jnp.sqrt(self.width) * normals, self.carry)

    def settled(self) -> tuple[Array, Array]:
        """The route after a damped Newton step towards the guide's mean, and the guide's variance."""
        land, longest = self.land, (jnp.abs(self.land.d) + 8 * jnp.sqrt(self.land.t)) / 16
        route = self.route + longest * jnp.tanh(self.moves(0.0) / longest)
        route = jnp.clip(route, (self.route + land.low) / 2, (self.route + land.high) / 2)
        return route, _backwards(self.width, self.carry**2)

    def roughness(self) -> Array:
        """About the spread of h (Φ − Q) in each link, from the cubic and quartic terms that Q leaves."""
        u = 1.7 * _PROBES[::2] * self.spread
        return 0.075 * self.h * jnp.abs(self.land.phi(self.middle + u) - self.guide(u)).sum(axis=0)


def _backwards(terms: Array, factors: Array) -> Array:
    """xⱼ = termⱼ + factorⱼ · xⱼ₊₁ at the inner knots, and 0 at both ends."""
    zero = jnp.zeros_like(terms[:1])
    inner = jax.lax.scan(lambda x, row: (row[0] + row[1] * x,) * 2, zero[0], (terms, factors), reverse=True)[1]
    return jnp.concatenate([zero, inner, zero])


class Route(NamedTuple):
    """Where the paths go at the pilot. States, unlike distances, keep their meaning as θ moves."""

    shares: Array  # (links, lanes): of the step's time
    states: Array  # (links − 1, lanes)
    variance: Array  # (links + 1, lanes)


class ChainSurvey(NamedTuple):
    route: Route
    tilts: Array  # (links, lanes): ωh
    roughness: Array
    softness: Array  # How much wider than the guide's the paths are where Φ is concave. At ½ variance is infinite.
    clearance: Array


@kernel(static=2)
def survey_chain(model: ScalarModel, nodes: int, theta: Array, v: Array, w: Array, t: Array) -> ChainSurvey:
    """Find the route by Newton's method, while the knots move to where Φ is hardest to follow."""
    p = lane_params(model, theta)
    land = Landscape(model, p, v, w, t, nodes)
    even = jnp.linspace(0.0, 1.0, LINKS + 1)[:, None] + 0 * t
    interpolate = jax.vmap(jnp.interp, 1, 1)

    def improve(k: Array, old: tuple[Array, ...]) -> tuple[Array, ...]:
        times, route, variance = old[:3]
        chain = Chain(land, jnp.diff(times, axis=0) * t, route, variance)
        rough, tilts = chain.roughness(), jnp.sqrt(jnp.maximum(chain.guide.omega2, 0.0)) * chain.h
        parts = jnp.stack([rough**0.3 + 1e-30, tilts + chain.h / t])
        need = (parts / parts.sum(axis=1, keepdims=True)).mean(axis=0)
        need = jnp.concatenate([0 * need[:1], jnp.cumsum(need, axis=0)])
        goal = even + jnp.where(k < _ROUNDS - 10, 0.4, 0.0) * (interpolate(even, need, even) - even)
        goal = goal.at[-1].set(1.0)
        new_route, new_variance = chain.settled()
        stiffened = chain.guide.omega2 - jnp.diff(chain.probes, 2, axis=0)[0] / chain.spread**2
        softness = (chain.h * stiffened * _middles(new_variance)).sum(axis=0)
        knots = (interpolate(goal, even, part) for part in (times, new_route, (variance * new_variance) ** 0.5))
        lag = (jnp.abs(chain.moves(0.0))[1:-1] / chain.spread[1:]).max(axis=0)
        return *knots, tilts, jnp.where(lag < 1, rough.sum(axis=0), jnp.inf), softness

    first = (even, land.d * (even - 0.5), t * even * (1 - even) / 100, 0 * even[1:], 0 * t, 0 * t)
    times, route, variance, tilts, roughness, softness = jax.lax.fori_loop(0, _ROUNDS, improve, first)
    inner = route[1:-1]
    clearance = (jnp.minimum(inner - land.low, land.high - inner) ** 2 / (2 * variance[1:-1])).min(axis=0)
    states = model.flow(v, p, nodes)(inner + land.d / 2)
    return ChainSurvey(Route(jnp.diff(times, axis=0), states, variance), tilts, roughness, softness, clearance)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ChainDraws:
    """Ξ: a normal for each inner knot, and a standard bridge at random readings of each link's clock."""

    route: Route
    normals: Array  # (links − 1, lanes)
    odds: Array  # (points, links, lanes)
    bridge: Array  # (points, links, lanes)
    grouping: Grouping
    nodes: int = dataclasses.field(metadata={"static": True})

    @property
    def block_size(self) -> int:
        return block_size(LINKS * len(self.odds))

    def estimate(self, model: ScalarModel, p: Params, v: Array, w: Array, t: Array) -> Estimate:
        land, h = Landscape(model, p, v, w, t, self.nodes), self.route.shares * t
        inner = model.distance(v, self.route.states, p, self.nodes)
        route = jnp.concatenate([0 * inner[:1], inner, land.d[None]]) - land.d / 2
        # The route follows θ, as the parabolas do.
        fit = jax.lax.fori_loop(0, 2, lambda _, old: Chain(land, h, *old).settled(), (route, self.route.variance))
        chain = Chain(land, h, *fit)
        guide, moves = chain.guide, chain.moves(self.normals)
        offset = _middles(moves)
        link = guide._replace(k=guide.k + guide.omega2 * offset, d=guide.d + jnp.diff(moves, axis=0))

        def residual(point: tuple[Array, Array]) -> tuple[Array, Array]:
            even, odd, pace = link.path(Tick.at(point[0]), point[1])
            u = (offset + even + odd)[None]
            inside = ~((chain.middle + u <= land.low) | (chain.middle + u >= land.high))
            u = jnp.where(inside, u, 0.0)
            return (land.phi(chain.middle + u) - guide(u)) * pace, inside

        # Given the knots, the links are independent, so the product of their estimates is unbiased.
        log_size, factor = exp_minus_integral(residual, (self.odds, self.bridge), self.grouping, paths=1)
        log_scale = model.log_prefactor(v, w, p, self.nodes) + chain.log_mass() + log_size.sum(axis=0)
        return Estimate(log_scale, factor.prod(axis=0))
