"""Tuning at the pilot parameters: where each transition's paths go, and how hard it is.

A parabola Q is fitted to Φ where the paths of that same Q spend their time, and the roughness is the spread of
t (Φ − Q) along them. Most findings steer only the proposal and the number of points, and so change the variance alone.
One changes the mean: whether a boundary is far enough to be ignored.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Batched, BatchedTheta, Numeric
from sam_jax.core.guided.assessment import Assessment, Tuning
from sam_jax.core.guided.harmonic import ChangedTime, GaussianProposal, natural_spread
from sam_jax.core.guided.line import BOTH_SIDES, LineFrame
from sam_jax.core.guided.vector import VectorFrame
from sam_jax.data.observations import Transitions
from sam_jax.models.base import Model, named_params
from sam_jax.models.gradient import GradientDiffusion
from sam_jax.models.numerical import Numerical
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.quadrature import NODES
from sam_jax.runtime.blocks import BLOCK_SIZE, in_blocks
from sam_jax.runtime.compile import kernel

_ROUNDS = 5
_DEVIATES = np.array([-3.0, -1.0, 1.0, 3.0])
_DEVIATE_WEIGHTS = np.array([0.03, 0.47, 0.47, 0.03])


class Occupation(NamedTuple):
    """The mean and variance of the proposal's path at four times, and the share of the step near each."""

    mean: Array
    variance: Array
    share: Array

    def centre_and_spread(self) -> tuple[Array, Array]:
        """The nodes centre ± spread of the three-point rule for where the path spends its time."""
        centre = (self.share * self.mean).sum(axis=0)
        square = (self.mean - centre) ** 2
        second = (self.share * (square + self.variance)).sum(axis=0)
        fourth = (self.share * (square**2 + 6 * square * self.variance + 3 * self.variance**2)).sum(axis=0)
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


def _occupation(proposal: GaussianProposal) -> Occupation:
    z, weights = (part.reshape(-1, *[1] * proposal.k.ndim) for part in np.polynomial.legendre.leggauss(4))
    time = ChangedTime(z, 1 - z * z)
    even, odd, pace = proposal.path(time, 0.0)
    return Occupation(even + odd, pace * time.gap / 2, weights * pace / (weights * pace).sum(axis=0))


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
    mean = (weights * residual).sum(axis=0) / weights.sum(axis=0)
    return t * jnp.sqrt((weights * (residual - mean) ** 2).sum(axis=0))


def assess(model: Model, data: Transitions, theta: BatchedTheta) -> Assessment:
    """Tune each transition at its column of `theta`."""
    tune, size = (_tune_vector, BLOCK_SIZE // 4) if model.dim else (_tune_line, BLOCK_SIZE)
    return in_blocks(functools.partial(tune, model), theta, data.v.T, data.w.T, data.dt, size=size)


@kernel(static=1)
def _tune_line(model: ScalarModel, theta: BatchedTheta, v: Batched, w: Batched, t: Batched) -> Assessment:
    """Where to fit the Gaussian proposal, how well it fits, and how near the boundaries are."""
    p = named_params(model, theta)
    frame = LineFrame(model, p, v, w, t)
    d = frame.d
    boundaries = jnp.stack([frame.low, frame.high])
    centre, spread = _self_consistent(frame.proposal, d, t, frame.low, frame.high)
    proposal = frame.proposal(centre, spread)
    occupation = _occupation(proposal)
    u, weights = occupation.nodes()
    u = jnp.concatenate([u, BOTH_SIDES * d / 2])
    phi = frame.phi(u)
    roughness = _roughness(phi - proposal(u), weights, t, proposal.hyp.T)

    brownian = 2 * (boundaries**2 - d * d / 4) / jnp.fmin(t, 2 * proposal.hyp.T)
    clearance = jnp.fmin(brownian, jnp.stack([occupation.clearance(boundary) for boundary in boundaries]))

    prefactor = model.log_prefactor(v, w, p)
    error = jnp.abs(prefactor - model.log_prefactor(v, w, p, 2 * NODES)) - 1e-12 * jnp.abs(prefactor)
    if model.transform == Numerical():
        reach = jnp.clip(centre + 2 * BOTH_SIDES * spread, 0.9 * frame.low, 0.9 * frame.high) + d / 2
        targets = jnp.concatenate([model.flow(v, p)(reach), w[None]])
        miss = model.distance(v, targets, p, 2 * NODES) - jnp.concatenate([reach, d[None]])
        error += jnp.abs(miss).max(axis=0) * (jnp.abs(d) / t + 1 / jnp.sqrt(t))
    tuning = Tuning(centre, spread / natural_spread(d, t), _tilt(proposal, t), roughness)
    return Assessment(tuning, jnp.isfinite(prefactor + d), jnp.abs(d) / jnp.sqrt(t), clearance.min(axis=0), error)


def _tilt(proposal: GaussianProposal, t: Batched) -> Array:
    return jnp.sqrt(jnp.maximum(proposal.omega2, 0.0)) * t


@kernel(static=1)
def _tune_vector(model: GradientDiffusion, theta: BatchedTheta, v: Batched, w: Batched, t: Batched) -> Assessment:
    p = named_params(model, theta)
    dim = model.dim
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
    ascent = model.potential(frame.y, p) - model.potential(frame.x, p)
    defined = jnp.isfinite(ascent + (proposal.c - jnp.log(frame.scale)).sum(axis=0))
    tuning = Tuning(centre, spread / natural_spread(frame.d, t), _tilt(proposal, t).max(axis=0), roughness, axes)
    return Assessment(tuning, defined, jnp.abs(frame.d).max(axis=0) / jnp.sqrt(t), t + np.inf, 0 * t)


def _principal_axes(frame: VectorFrame, step: Array) -> Array:
    """The eigenvectors of Φ's curvature, averaged over `step` around the middle of the transition."""
    slopes = jax.grad(lambda u: frame.phi(u).sum())
    moves = np.eye(len(frame.d))[:, :, None] * step / 2
    ahead, behind = jnp.split(slopes(jnp.concatenate([moves, -moves])), 2)
    return jnp.linalg.eigh((ahead - behind).transpose(2, 0, 1))[1].transpose(2, 1, 0)
