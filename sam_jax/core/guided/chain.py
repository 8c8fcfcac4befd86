"""The guided estimator for a move far into a steep drift, where no one parabola follows Φ.

    K = ∫ Πⱼ K_{Qⱼ}(uⱼ₋₁, uⱼ) · E exp{−∫(Φ − Qⱼ)} du₁ … du_{links−1}

That is the Chapman-Kolmogorov equation, with Mehler's kernel for each link.

The step is cut into links, each with a parabola of its own. The proposal is still Gaussian: its values at
the knots have a tridiagonal precision, and between two knots it is the bridge of `harmonic`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, BatchedTheta, Params
from sam_jax.core.draws import Weight
from sam_jax.core.guided.harmonic import ChangedTime, GaussianProposal
from sam_jax.core.guided.line import LineFrame
from sam_jax.core.guided.product import Grouping, exp_minus_integral
from sam_jax.models.base import named_params
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.tridiagonal import back_substituted, eliminated
from sam_jax.runtime.compile import kernel

LINKS, LINK_ANCHORS = 64, 4
_ROUNDS = 100
_PROBES = np.array([-1.0, 0.0, 1.0])[:, None, None]


def _middles(knots: Array) -> Array:
    return (knots[:-1] + knots[1:]) / 2


class ChainProposal:
    """The parabolas of links that last `h`, fitted along a `mean_path` of knots with this `variance`."""

    def __init__(self, frame: LineFrame, h: Array, mean_path: Array, variance: Array) -> None:
        self.frame, self.h, self.mean_path, self.middle = frame, h, mean_path, _middles(mean_path)
        d = jnp.diff(mean_path, axis=0)
        room = jnp.minimum(self.middle - frame.low, frame.high - self.middle)
        self.spread = jnp.minimum(jnp.sqrt(0.15 * d * d + 3 * _middles(variance)), room / 2)
        self.probes = frame.phi(self.middle + _PROBES * self.spread)
        self.proposal = GaussianProposal.through(self.probes, 0 * d, self.spread, d, h, whole=frame.t)

        # If its knots move by e and f, a link's log mass gains −A(e² + f²)/2 + Bef − pull (e + f) − speed (f − e).
        T, omega2 = self.proposal.hyp.T, self.proposal.omega2
        A, B = 1 / (2 * T) + T * omega2 / 2, 1 / (2 * T) - T * omega2 / 2
        pull, speed = T * self.proposal.k, d / (2 * T)

        force = jnp.diff(speed, axis=0) - pull[:-1] - pull[1:]
        self.shift, self.carry, self.width = eliminated(A[:-1] + A[1:], B, force)

    def log_mass(self) -> Array:
        knots = self.shift**2 / self.width + jnp.log(2 * jnp.pi * self.width)
        return self.proposal.log_mass().sum(axis=0) + knots.sum(axis=0) / 2

    def moves(self, normals: Array | float) -> Array:
        """How far the knots of a path are from the mean path."""
        return _backwards(self.shift + jnp.sqrt(self.width) * normals, self.carry)

    def settled(self) -> tuple[Array, Array]:
        """The mean path after a damped Newton step towards the proposal's mean, and the proposal's variance."""
        frame, longest = self.frame, (jnp.abs(self.frame.d) + 8 * jnp.sqrt(self.frame.t)) / 16
        mean_path = self.mean_path + longest * jnp.tanh(self.moves(0.0) / longest)
        mean_path = jnp.clip(mean_path, (self.mean_path + frame.low) / 2, (self.mean_path + frame.high) / 2)
        return mean_path, _backwards(self.width, self.carry**2)

    def roughness(self) -> Array:
        """About the spread of h (Φ − Q) in each link, from the cubic and quartic terms that Q leaves."""
        u = 1.7 * _PROBES[::2] * self.spread
        return 0.075 * self.h * jnp.abs(self.frame.phi(self.middle + u) - self.proposal(u)).sum(axis=0)


def _backwards(terms: Array, factors: Array) -> Array:
    """xⱼ = termⱼ + factorⱼ · xⱼ₊₁ at the inner knots, and 0 at both ends."""
    return jnp.pad(back_substituted(terms, factors), ((1, 1), (0, 0)))


class MeanPath(NamedTuple):
    """Where the paths go at the pilot. States, unlike distances, keep their meaning as θ moves."""

    shares: Float[Array, "links items"]  # Of the step's time
    states: Float[Array, "links-1 items"]
    variance: Float[Array, "links+1 items"]


class ChainTuning(NamedTuple):
    mean_path: MeanPath
    tilts: Float[Array, "links items"]  # Ωh
    roughness: Array
    softness: Array  # How much wider than the proposal's the paths are where Φ is concave. At ½ variance is infinite.
    clearance: Array


@kernel(static=2)
def tune_chain(model: ScalarModel, nodes: int, theta: BatchedTheta, v: Batched, w: Batched, t: Batched) -> ChainTuning:
    """Find the mean_path by Newton's method, while the knots move to where Φ is hardest to follow."""
    p = named_params(model, theta)
    frame = LineFrame(model, p, v, w, t, nodes)
    even = jnp.linspace(0.0, 1.0, LINKS + 1)[:, None] + 0 * t
    interpolate = jax.vmap(jnp.interp, 1, 1)

    def improve(k: Array, old: tuple[Array, ...]) -> tuple[Array, ...]:
        times, mean_path, variance = old[:3]
        chain = ChainProposal(frame, jnp.diff(times, axis=0) * t, mean_path, variance)
        rough, tilts = chain.roughness(), jnp.sqrt(jnp.maximum(chain.proposal.omega2, 0.0)) * chain.h
        parts = jnp.stack([rough**0.3 + 1e-30, tilts + chain.h / t])
        need = (parts / parts.sum(axis=1, keepdims=True)).mean(axis=0)
        need = jnp.concatenate([0 * need[:1], jnp.cumsum(need, axis=0)])
        goal = even + jnp.where(k < _ROUNDS - 10, 0.4, 0.0) * (interpolate(even, need, even) - even)
        goal = goal.at[-1].set(1.0)
        new_route, new_variance = chain.settled()
        stiffened = chain.proposal.omega2 - jnp.diff(chain.probes, 2, axis=0)[0] / chain.spread**2
        softness = (chain.h * stiffened * _middles(new_variance)).sum(axis=0)
        knots = (interpolate(goal, even, part) for part in (times, new_route, (variance * new_variance) ** 0.5))
        lag = (jnp.abs(chain.moves(0.0))[1:-1] / chain.spread[1:]).max(axis=0)
        return *knots, tilts, jnp.where(lag < 1, rough.sum(axis=0), jnp.inf), softness

    first = (even, frame.d * (even - 0.5), t * even * (1 - even) / 100, 0 * even[1:], 0 * t, 0 * t)
    times, mean_path, variance, tilts, roughness, softness = jax.lax.fori_loop(0, _ROUNDS, improve, first)
    inner = mean_path[1:-1]
    clearance = (jnp.minimum(inner - frame.low, frame.high - inner) ** 2 / (2 * variance[1:-1])).min(axis=0)
    states = model.flow(v, p, nodes)(inner + frame.d / 2)
    return ChainTuning(MeanPath(jnp.diff(times, axis=0), states, variance), tilts, roughness, softness, clearance)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ChainDraws:
    """Ξ: a normal for each inner knot, and a standard bridge at random changed times of each link."""

    mean_path: MeanPath
    normals: Float[Array, "links-1 items"]
    odds: Float[Array, "points links items"]
    bridge: Float[Array, "points links items"]
    grouping: Grouping
    nodes: int = dataclasses.field(metadata={"static": True})

    def estimate(self, model: ScalarModel, p: Params, v: Batched, w: Batched, t: Batched) -> Weight:
        frame, h = LineFrame(model, p, v, w, t, self.nodes), self.mean_path.shares * t
        inner = model.distance(v, self.mean_path.states, p, self.nodes)
        mean_path = jnp.concatenate([0 * inner[:1], inner, frame.d[None]]) - frame.d / 2
        # The mean_path follows θ, as the parabolas do.
        fit = jax.lax.fori_loop(
            0, 2, lambda _, old: ChainProposal(frame, h, *old).settled(), (mean_path, self.mean_path.variance)
        )
        chain = ChainProposal(frame, h, *fit)
        proposal, moves = chain.proposal, chain.moves(self.normals)
        offset = _middles(moves)
        link = proposal._replace(k=proposal.k + proposal.omega2 * offset, d=proposal.d + jnp.diff(moves, axis=0))

        def residual(point: tuple[Array, Array]) -> tuple[Array, Array]:
            even, odd, pace = link.path(ChangedTime.at(point[0]), point[1])
            u = (offset + even + odd)[None]
            inside = ~((chain.middle + u <= frame.low) | (chain.middle + u >= frame.high))
            u = jnp.where(inside, u, 0.0)
            return (frame.phi(chain.middle + u) - proposal(u)) * pace, inside

        # Given the knots, the links are independent, so the product of their estimates is unbiased.
        log_size, factor = exp_minus_integral(residual, (self.odds, self.bridge), self.grouping, paths=1)
        log_scale = model.log_prefactor(v, w, p, self.nodes) + chain.log_mass() + log_size.sum(axis=0)
        return Weight(log_scale, factor.prod(axis=0))
