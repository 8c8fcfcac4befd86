"""A look at each transition at the pilot parameters: where its paths go, and how hard it is.

The findings only steer the guide and the number of points. They change the variance, not the mean.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array
from sam_jax.engines.guided.harmonic import Guide, Tick, natural_spread
from sam_jax.engines.guided.line import BOTH_WAYS, Landscape
from sam_jax.engines.guided.radial import Boundary, RadialGuide, Shore
from sam_jax.engines.guided.vector import Terrain
from sam_jax.models.base import ScalarModel, lane_params
from sam_jax.models.gradient import GradientDiffusion
from sam_jax.models.numerical import Numerical
from sam_jax.runtime.compile import kernel

_ROUNDS = 5
_Z, _Z_WEIGHTS = np.polynomial.legendre.leggauss(4)
_DEVIATES, _DEVIATE_WEIGHTS = np.array([-3.0, -1.0, 1.0, 3.0]), np.array([0.03, 0.47, 0.47, 0.03])


class Travel(NamedTuple):
    """The mean and variance of the guide's path at four times, and the share of the step near each."""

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

    def clearance(self, wall: Array) -> Array:
        """About minus the log of the chance to reach `wall`."""
        return ((self.mean - wall) ** 2 / (2 * self.variance)).min(axis=0)


def _total(rows: Array) -> Array:
    return rows.sum(axis=0)


def _ticks(like: Array) -> tuple[Tick, Array]:
    z = _Z.reshape((-1,) + (1,) * like.ndim)
    return Tick(z, 1 - z * z), _Z_WEIGHTS.reshape(z.shape)


def _travel(guide: Guide) -> Travel:
    tick, weights = _ticks(guide.k)
    even, odd, pace = guide.path(tick, 0.0)
    return Travel(even + odd, pace * tick.gap / 2, weights * pace / _total(weights * pace))


def _settle(guide_at: Callable[[Array, Array], Guide], d: Array, t: Array, low: Array, high: Array) -> Array:
    """Fit the parabola where the paths of that same parabola go, by damped iteration."""

    def inside(centre: Array, spread: Array) -> Array:
        centre = jnp.clip(centre, 0.9 * low, 0.9 * high)
        return jnp.stack([centre, jnp.minimum(spread, 0.9 * jnp.minimum(centre - low, high - centre))])

    def improve(k: Array, old: Array) -> Array:
        centre, spread = _travel(guide_at(*old)).centre_and_spread()
        gain = 0.85 / (1 + k / 2)  # Falling, because between two wells the plain iteration swings.
        spread = old[1] * jnp.exp(gain * jnp.log(spread / old[1]))
        new = inside(old[0] + gain * jnp.clip(centre - old[0], -3 * spread, 3 * spread), spread)
        return jnp.where(jnp.isfinite(new[0] + new[1]), new, inside(old[0], old[1] / 4))

    return jax.lax.fori_loop(0, _ROUNDS, improve, inside(0 * d, natural_spread(d, t) / 2))


def _roughness(residual: Array, weights: Array, t: Array, T: Array) -> Array:
    """The spread of t (Φ − Q) over 16 nodes and the two ends, near which a path stays for about T/4."""
    weights = jnp.concatenate([weights, jnp.stack([T / (8 * t)] * 2)])
    residual = jnp.where(jnp.isnan(residual), 0.0, residual)
    mean = _total(weights * residual) / _total(weights)
    return t * jnp.sqrt(_total(weights * (residual - mean) ** 2))


class LineSurvey(NamedTuple):
    centre: Array
    breadth: Array
    tilt: Array  # ωt, or 0 where ω² < 0
    roughness: Array
    clearance: Array  # (2, lanes): minus the log of the chance to touch the lower and the upper end
    quadrature_error: Array
    stride: Array  # |y − x|/√t
    climb: Array  # About the part of ∫Φ that is spent on reaching an end that lies high up.
    log_guess: Array  # The log density with Φ = Q. It is finite where the model is defined.


@kernel(static=2)
def survey_line(model: ScalarModel, nodes: int, theta: Array, v: Array, w: Array, t: Array) -> LineSurvey:
    p = lane_params(model, theta)
    land = Landscape(model, p, v, w, t, nodes)
    d, walls = land.d, jnp.stack([land.low, land.high])
    centre, spread = _settle(land.guide, d, t, land.low, land.high)
    guide = land.guide(centre, spread)
    travel = _travel(guide)
    u, weights = travel.nodes()
    u = jnp.concatenate([u, BOTH_WAYS * d / 2])
    phi = land.phi(u)
    roughness = _roughness(phi - guide(u), weights, t, guide.hyp.T)
    climb = (phi[-2:].max(axis=0) - jnp.nanmin(phi, axis=0)) * guide.hyp.T

    brownian = 2 * (walls**2 - d * d / 4) / jnp.fmin(t, 2 * guide.hyp.T)
    clearance = jnp.fmin(brownian, jnp.stack([travel.clearance(wall) for wall in walls]))

    prefactor = model.log_prefactor(v, w, p, nodes)
    error = jnp.abs(prefactor - model.log_prefactor(v, w, p, 2 * nodes)) - 1e-12 * jnp.abs(prefactor)
    if model.transform == Numerical():
        reach = jnp.clip(centre + 2 * BOTH_WAYS * spread, 0.9 * land.low, 0.9 * land.high) + d / 2
        targets = jnp.concatenate([model.flow(v, p, nodes)(reach), w[None]])
        miss = model.distance(v, targets, p, 2 * nodes) - jnp.concatenate([reach, d[None]])
        error += jnp.abs(miss).max(axis=0) * (jnp.abs(d) / t + 1 / jnp.sqrt(t))
    breadth = spread / natural_spread(d, t)
    stride = jnp.abs(d) / jnp.sqrt(t)
    guess = prefactor - stride**2 / 2
    return LineSurvey(centre, breadth, _tilt(guide, t), roughness, clearance, error, stride, climb, guess)


def _tilt(guide: Guide | RadialGuide, t: Array) -> Array:
    return jnp.sqrt(jnp.maximum(guide.omega2, 0.0)) * t


class RadialSurvey(NamedTuple):
    boundary: Boundary
    nu: Array
    ends: Array  # (2, lanes), on the clock
    tilt: Array
    roughness: Array
    far_clearance: Array  # As in LineSurvey, for the other end.
    touch: Array  # About the chance to touch this end. 0 if the process cannot reach it.


def _radial_travel(guide: RadialGuide) -> Travel:
    tick, weights = _ticks(guide.nu)
    pace = guide.hyp.T * tick.stretch(guide.hyp.S) ** 2
    straight = ((1 - tick.z) * guide.ends[0] + (1 + tick.z) * guide.ends[1]) / 2
    square = straight**2 + jnp.maximum(guide.nu + 0.5, 0.25) * tick.gap
    return Travel(jnp.sqrt(pace * square), 0.4 * pace * tick.gap, weights * pace / _total(weights * pace))


@kernel(static=2)
def survey_radial(
    model: ScalarModel, nodes: int, theta: Array, v: Array, w: Array, t: Array, side: Array
) -> RadialSurvey:
    shore = Shore(model, lane_params(model, theta), v, w, t, side, nodes)
    inner = 3e-3 * jnp.minimum(jnp.sqrt(t), shore.far / 4)
    push = shore.push(np.array([[1.0], [2.0], [4.0]]) * inner)
    even = jnp.abs(push[2] - 5 * push[1] + 4 * push[0]) < 1e-6 * (1 + jnp.abs(push[0]))
    # Between ν = −1 and 0 the process is reflected. Below −1 it is absorbed, and survives as if at −ν.
    branch = jnp.where(even, jnp.where(push[0] > -0.5, 1.0, -1.0), 0.0)

    def around(centre: Array, spread: Array) -> Boundary:
        top = jnp.minimum(centre + spread, centre + 0.8 * (shore.far - centre))
        probes = jnp.stack([jnp.maximum(centre - spread, 0.35 * centre), centre, top])
        return Boundary(side, branch, jnp.where(even, inner, probes[0] / 2), probes)

    def improve(_: Array, old: Array) -> Array:
        centre, spread = _radial_travel(shore.guide(around(*old))).centre_and_spread()
        new = jnp.sqrt(old * jnp.stack([jnp.minimum(centre, 0.8 * shore.far), spread]))
        return jnp.where(jnp.isfinite(new[0] + new[1]), new, old)

    first = jnp.minimum(jnp.sqrt(shore.ends.mean(axis=0) ** 2 + t / 3), 0.6 * shore.far)
    boundary = around(*jax.lax.fori_loop(0, 2 * _ROUNDS, improve, jnp.stack([first, jnp.sqrt(t / 2)])))
    guide = shore.guide(boundary)
    travel = _radial_travel(guide)
    u, weights = travel.nodes()
    u = jnp.concatenate([jnp.maximum(u, jnp.tile(travel.mean, (4, 1)) / 4), shore.ends])
    residual = jnp.where(u < shore.far, shore.residual(guide, boundary, u), 0.0)
    far = jnp.fmin(travel.clearance(shore.far), (shore.far - shore.ends).prod(axis=0) / guide.hyp.T)
    # With a push of ½ or more the boundary is out of reach.
    touch = jnp.where(push[0] < 0.5 - 1e-6, jnp.exp(-guide.ends.prod(axis=0)), 0.0)
    roughness = _roughness(residual, weights, t, guide.hyp.T)
    return RadialSurvey(boundary, guide.nu, guide.ends, _tilt(guide, t), roughness, far, touch)


class VectorSurvey(NamedTuple):
    axes: Array
    centre: Array
    breadth: Array
    tilt: Array
    roughness: Array
    stride: Array
    log_guess: Array


@kernel(static=1)
def survey_vector(model: GradientDiffusion, theta: Array, v: Array, w: Array, t: Array) -> VectorSurvey:
    p, dim = lane_params(model, theta), model.dim
    plain = Terrain(model, p, v, w, t, jnp.eye(dim)[:, :, None])
    axes = _principal_axes(plain, jnp.sqrt(t / 2))
    land = Terrain(model, p, v, w, t, axes)
    centre, spread = _settle(land.guide, land.d, t, -jnp.inf, jnp.inf)
    guide = land.guide(centre, spread)
    travel = _travel(guide)
    u, weights = travel.nodes()
    # Odd axes take the nodes of the opposite deviate at every second time, to see the cross terms.
    crossed = (np.arange(16)[:, None, None] % 2) & (np.arange(dim)[:, None] % 2)
    u = jnp.where(crossed, 2 * jnp.tile(travel.mean, (4, 1, 1)) - u, u)
    u = jnp.concatenate([u, jnp.stack([-land.d, land.d]) / 2])
    roughness = _roughness(land.phi(u) - guide(u).sum(axis=1), weights.mean(axis=1), t, guide.hyp.T.max(axis=0))
    guess = model.potential(land.y, p) - model.potential(land.x, p) - jnp.log(land.scale).sum(axis=0)
    breadth = spread / natural_spread(land.d, t)
    stride, tilt = jnp.abs(land.d).max(axis=0) / jnp.sqrt(t), _tilt(guide, t).max(axis=0)
    return VectorSurvey(axes, centre, breadth, tilt, roughness, stride, guess + guide.c.sum(axis=0))


def _principal_axes(land: Terrain, step: Array) -> Array:
    """The eigenvectors of Φ's curvature, averaged over `step` around the middle of the transition."""
    dim = len(land.d)
    pairs = np.array(list(itertools.combinations_with_replacement(range(dim), 2))).T
    first, second = np.eye(dim)[pairs]

    def cross(signs: Array) -> Array:
        return signs[0] * signs[1] * land.phi((signs[0] * first + signs[1] * second)[:, :, None] * step / 2)

    entries = jax.lax.map(cross, np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])).sum(axis=0)
    index = np.zeros((dim, dim), int)
    index[pairs[0], pairs[1]] = index[pairs[1], pairs[0]] = np.arange(pairs.shape[1])
    return jnp.linalg.eigh(entries[index].transpose(2, 0, 1))[1].transpose(2, 1, 0)
