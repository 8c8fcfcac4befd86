"""Tuning at the pilot parameters: where each transition's paths go, and how hard it is.

A parabola Q is fitted to Φ where the paths of that same Q spend their time, and the roughness is the spread of
t (Φ − Q) along them. Most findings steer only the proposal and the number of points, and so change the variance alone.
Two change the mean: whether a boundary in reach reflects or absorbs, and whether one is far enough to be ignored.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, BatchedTheta, Numeric
from sam_jax.core.guided.harmonic import ChangedTime, GaussianProposal, natural_spread
from sam_jax.core.guided.line import BOTH_SIDES, LineFrame
from sam_jax.core.guided.radial import BesselProposal, RadialFrame, RadialProbes
from sam_jax.core.guided.vector import VectorFrame
from sam_jax.models.base import named_params
from sam_jax.models.boundaries import SIDES, reflects
from sam_jax.models.gradient import GradientDiffusion
from sam_jax.models.numerical import Numerical
from sam_jax.models.scalar import ScalarModel
from sam_jax.runtime.compile import kernel

_INNER = 3e-3
"""How near to a boundary uα(u) is read, in units of √t. Nearer, the poles of Φ and Q cancel to rounding."""

_EVEN = 1e-6
"""uα(u) counts as even in u if its odd part is this small there. That decides whether the boundary can reflect."""


_ROUNDS = 5
_Z, _Z_WEIGHTS = np.polynomial.legendre.leggauss(4)
_DEVIATES, _DEVIATE_WEIGHTS = np.array([-3.0, -1.0, 1.0, 3.0]), np.array([0.03, 0.47, 0.47, 0.03])


class Occupation(NamedTuple):
    """The mean and variance of the proposal's path at four times, and the share of the step near each."""

    mean: Array
    variance: Array
    share: Array

    def centre_and_spread(self) -> tuple[Array, Array]:
        """The nodes centre ± spread of the three-point rule for where the path spends its time."""
        centre = _total(self.share * self.mean)
        square = (self.mean - centre) ** 2
        second = _total(self.share * (square + self.variance))
        fourth = _total(self.share * (square**2 + 6 * square * self.variance + 3 * self.variance**2))
        return centre, jnp.sqrt(fourth / second)

    def nodes(self) -> tuple[Array, Array]:
        """Sixteen typical and far points of the path, and their weights."""
        column = (-1,) + (1,) * self.mean.ndim
        points = self.mean + _DEVIATES.reshape(column) * jnp.sqrt(self.variance)
        weights = _DEVIATE_WEIGHTS.reshape(column) * self.share
        return points.reshape(16, *points.shape[2:]), weights.reshape(16, *points.shape[2:])

    def clearance(self, boundary: Array) -> Array:
        """About minus the log of the chance to reach `boundary`."""
        return ((self.mean - boundary) ** 2 / (2 * self.variance)).min(axis=0)


def _total(rows: Array) -> Array:
    return rows.sum(axis=0)


def _gauss_times(like: Array) -> tuple[ChangedTime, Array]:
    z = _Z.reshape((-1,) + (1,) * like.ndim)
    return ChangedTime(z, 1 - z * z), _Z_WEIGHTS.reshape(z.shape)


def _occupation(proposal: GaussianProposal) -> Occupation:
    time, weights = _gauss_times(proposal.k)
    even, odd, pace = proposal.path(time, 0.0)
    return Occupation(even + odd, pace * time.gap / 2, weights * pace / _total(weights * pace))


def _self_consistent(
    proposal_at: Callable[[Array, Array], GaussianProposal], d: Batched, t: Batched, low: Numeric, high: Numeric
) -> Array:
    """Fit the parabola where the paths of that same parabola go, by damped iteration."""

    def inside(centre: Array, spread: Array) -> Array:
        centre = jnp.clip(centre, 0.9 * low, 0.9 * high)
        return jnp.stack([centre, jnp.minimum(spread, 0.9 * jnp.minimum(centre - low, high - centre))])

    def improve(k: Array, old: Array) -> Array:
        centre, spread = _occupation(proposal_at(*old)).centre_and_spread()
        gain = 0.85 / (1 + k / 2)  # Falling, because between two wells the plain iteration swings.
        spread = old[1] * jnp.exp(gain * jnp.log(spread / old[1]))
        new = inside(old[0] + gain * jnp.clip(centre - old[0], -3 * spread, 3 * spread), spread)
        return jnp.where(jnp.isfinite(new[0] + new[1]), new, inside(old[0], old[1] / 4))

    return jax.lax.fori_loop(0, _ROUNDS, improve, inside(0 * d, natural_spread(d, t) / 2))


def _roughness(residual: Array, weights: Array, t: Batched, T: Array) -> Array:
    """The spread of t (Φ − Q) over 16 nodes and the two ends, near which a path stays for about T/4."""
    weights = jnp.concatenate([weights, jnp.stack([T / (8 * t)] * 2)])
    residual = jnp.where(jnp.isnan(residual), 0.0, residual)
    mean = _total(weights * residual) / _total(weights)
    return t * jnp.sqrt(_total(weights * (residual - mean) ** 2))


class LineTuning(NamedTuple):
    centre: Array
    breadth: Array
    tilt: Array  # ωt, or 0 where ω² < 0
    roughness: Array
    clearance: Float[Array, "2 items"]  # Minus the log of the chance to touch the lower and the upper end
    quadrature_error: Array
    stride: Array  # |y − x|/√t
    log_guess: Array  # The log density with Φ = Q. It is finite where the model is defined.


@kernel(static=2)
def tune_line(model: ScalarModel, nodes: int, theta: BatchedTheta, v: Batched, w: Batched, t: Batched) -> LineTuning:
    """Where to fit the Gaussian proposal, how well it fits, and how near the boundaries are."""
    p = named_params(model, theta)
    frame = LineFrame(model, p, v, w, t, nodes)
    d, boundaries = frame.d, jnp.stack([frame.low, frame.high])
    centre, spread = _self_consistent(frame.proposal, d, t, frame.low, frame.high)
    proposal = frame.proposal(centre, spread)
    occupation = _occupation(proposal)
    u, weights = occupation.nodes()
    u = jnp.concatenate([u, BOTH_SIDES * d / 2])
    phi = frame.phi(u)
    roughness = _roughness(phi - proposal(u), weights, t, proposal.hyp.T)

    brownian = 2 * (boundaries**2 - d * d / 4) / jnp.fmin(t, 2 * proposal.hyp.T)
    clearance = jnp.fmin(brownian, jnp.stack([occupation.clearance(boundary) for boundary in boundaries]))

    prefactor = model.log_prefactor(v, w, p, nodes)
    error = jnp.abs(prefactor - model.log_prefactor(v, w, p, 2 * nodes)) - 1e-12 * jnp.abs(prefactor)
    if model.transform == Numerical():
        reach = jnp.clip(centre + 2 * BOTH_SIDES * spread, 0.9 * frame.low, 0.9 * frame.high) + d / 2
        targets = jnp.concatenate([model.flow(v, p, nodes)(reach), w[None]])
        miss = model.distance(v, targets, p, 2 * nodes) - jnp.concatenate([reach, d[None]])
        error += jnp.abs(miss).max(axis=0) * (jnp.abs(d) / t + 1 / jnp.sqrt(t))
    breadth = spread / natural_spread(d, t)
    stride = jnp.abs(d) / jnp.sqrt(t)
    guess = prefactor - stride**2 / 2
    return LineTuning(centre, breadth, _tilt(proposal, t), roughness, clearance, error, stride, guess)


def _tilt(proposal: GaussianProposal | BesselProposal, t: Batched) -> Array:
    return jnp.sqrt(jnp.maximum(proposal.omega2, 0.0)) * t


class RadialTuning(NamedTuple):
    boundary: RadialProbes
    nu: Array
    ends: Float[Array, "2 items"]  # In the changed time
    tilt: Array
    roughness: Array
    far_clearance: Array  # As in LineTuning, for the other end.
    touch: Array  # About the chance to touch this end. 0 if the process cannot reach it.
    lost: Array  # The same, if the end reflects but this proposal can only absorb there.


def _radial_occupation(proposal: BesselProposal) -> Occupation:
    time, weights = _gauss_times(proposal.nu)
    pace = proposal.hyp.T * time.stretch(proposal.hyp.S) ** 2
    straight = ((1 - time.z) * proposal.ends[0] + (1 + time.z) * proposal.ends[1]) / 2
    square = straight**2 + jnp.maximum(proposal.nu + 0.5, 0.25) * time.gap
    return Occupation(jnp.sqrt(pace * square), 0.4 * pace * time.gap, weights * pace / _total(weights * pace))


@kernel(static=2)
def tune_radial(
    model: ScalarModel, nodes: int, theta: BatchedTheta, v: Batched, w: Batched, t: Batched, side: Batched
) -> RadialTuning:
    frame = RadialFrame(model, named_params(model, theta), v, w, t, side, nodes)
    inner = _INNER * jnp.minimum(jnp.sqrt(t), frame.far / 4)
    push = frame.push(np.array([[1.0], [2.0], [4.0]]) * inner)
    even = jnp.abs(push[2] - 5 * push[1] + 4 * push[0]) < _EVEN * (1 + jnp.abs(push[0]))
    # The index is push − ½. Between −1 and 0 it can reflect. An absorbed process survives as if at −ν.
    below, above = (reflects(model, named_params(model, theta), end) for end in SIDES)
    reflecting = jnp.where(side < 0, below, above)
    branch = jnp.where(even, jnp.where(push[0] > jnp.where(reflecting, -0.5, 0.5), 1.0, -1.0), 0.0)

    def around(centre: Array, spread: Array) -> RadialProbes:
        top = jnp.minimum(centre + spread, centre + 0.8 * (frame.far - centre))
        probes = jnp.stack([jnp.maximum(centre - spread, 0.35 * centre), centre, top])
        return RadialProbes(side, branch, jnp.where(even, inner, probes[0] / 2), probes)

    def improve(_: Array, old: Array) -> Array:
        centre, spread = _radial_occupation(frame.proposal(around(*old))).centre_and_spread()
        new = jnp.sqrt(old * jnp.stack([jnp.minimum(centre, 0.8 * frame.far), spread]))
        return jnp.where(jnp.isfinite(new[0] + new[1]), new, old)

    first = jnp.minimum(jnp.sqrt(frame.ends.mean(axis=0) ** 2 + t / 3), 0.6 * frame.far)
    boundary = around(*jax.lax.fori_loop(0, 2 * _ROUNDS, improve, jnp.stack([first, jnp.sqrt(t / 2)])))
    proposal = frame.proposal(boundary)
    occupation = _radial_occupation(proposal)
    u, weights = occupation.nodes()
    u = jnp.concatenate([jnp.maximum(u, jnp.tile(occupation.mean, (4, 1)) / 4), frame.ends])
    residual = jnp.where(u < frame.far, frame.residual(proposal, boundary, u), 0.0)
    far = jnp.fmin(occupation.clearance(frame.far), (frame.far - frame.ends).prod(axis=0) / proposal.hyp.T)
    # With a push of ½ or more the boundary is out of reach.
    touch = jnp.where(push[0] < 0.5 - _EVEN, jnp.exp(-proposal.ends.prod(axis=0)), 0.0)
    roughness = _roughness(residual, weights, t, proposal.hyp.T)
    return RadialTuning(
        boundary,
        proposal.nu,
        proposal.ends,
        _tilt(proposal, t),
        roughness,
        far,
        touch,
        touch * (reflecting & (branch < 1)),
    )


class VectorTuning(NamedTuple):
    axes: Array
    centre: Array
    breadth: Array
    tilt: Array
    roughness: Array
    stride: Array
    log_guess: Array


@kernel(static=1)
def tune_vector(model: GradientDiffusion, theta: BatchedTheta, v: Batched, w: Batched, t: Batched) -> VectorTuning:
    p, dim = named_params(model, theta), model.dim
    plain = VectorFrame(model, p, v, w, t, jnp.eye(dim)[:, :, None])
    axes = _principal_axes(plain, jnp.sqrt(t / 2))
    frame = VectorFrame(model, p, v, w, t, axes)
    centre, spread = _self_consistent(frame.proposal, frame.d, t, -jnp.inf, jnp.inf)
    proposal = frame.proposal(centre, spread)
    occupation = _occupation(proposal)
    u, weights = occupation.nodes()
    # Odd axes take the nodes of the opposite deviate at every second time, to see the cross terms.
    crossed = (np.arange(16)[:, None, None] % 2) & (np.arange(dim)[:, None] % 2)
    u = jnp.where(crossed, 2 * jnp.tile(occupation.mean, (4, 1, 1)) - u, u)
    u = jnp.concatenate([u, jnp.stack([-frame.d, frame.d]) / 2])
    roughness = _roughness(frame.phi(u) - proposal(u).sum(axis=1), weights.mean(axis=1), t, proposal.hyp.T.max(axis=0))
    guess = model.potential(frame.y, p) - model.potential(frame.x, p) - jnp.log(frame.scale).sum(axis=0)
    breadth = spread / natural_spread(frame.d, t)
    stride, tilt = jnp.abs(frame.d).max(axis=0) / jnp.sqrt(t), _tilt(proposal, t).max(axis=0)
    return VectorTuning(axes, centre, breadth, tilt, roughness, stride, guess + proposal.c.sum(axis=0))


def _principal_axes(frame: VectorFrame, step: Array) -> Array:
    """The eigenvectors of Φ's curvature, averaged over `step` around the middle of the transition."""
    dim = len(frame.d)
    pairs = np.array(list(itertools.combinations_with_replacement(range(dim), 2))).T
    first, second = np.eye(dim)[pairs]

    def cross(signs: Array) -> Array:
        return signs[0] * signs[1] * frame.phi((signs[0] * first + signs[1] * second)[:, :, None] * step / 2)

    entries = jax.lax.map(cross, np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])).sum(axis=0)
    index = np.zeros((dim, dim), int)
    index[pairs[0], pairs[1]] = index[pairs[1], pairs[0]] = np.arange(pairs.shape[1])
    return jnp.linalg.eigh(entries[index].transpose(2, 0, 1))[1].transpose(2, 1, 0)
