"""The transition distribution function, by integrating guided densities.

    P(V_t < w | v) = ∫ p_t(v, z) σ(z) du,      z = η⁻¹(η(w) − u),  u > 0,

and likewise above w. Panels of Gauss-Legendre nodes go outwards from w, in logs, so far tails keep their precision.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Batched, BatchedTheta, Host
from sam_jax.core.guided.assessment import Assessment, assess
from sam_jax.core.guided.sampler import COMMON_LEVEL, GuidedSampler
from sam_jax.data.observations import Transitions
from sam_jax.densities.base import Task
from sam_jax.densities.montecarlo.plan import estimate_densities
from sam_jax.models.base import named_params
from sam_jax.models.boundaries import touches_boundary
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.numerics.quadrature import gauss_legendre
from sam_jax.optimize.evaluation import scatter
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel

_NODES, _WEIGHTS = gauss_legendre(8)
_AT_ONCE = 10_000

_MAX_PANELS = 150
"""Panels are two standard deviations wide, so this reaches past any move that has a density."""

_NEGLIGIBLE = np.log(1e-8)
"""A side ends when what is left is this share of its mass."""

_MISSING = 0.03  # With this much mass unfound, there may be another mode.
_SEARCH = 30  # It is sought over this many panels' widths.

_STEEPEST = 10  # Eight nodes integrate a fall of this much in the log density. A steeper panel is cut.
_NARROWEST = 1e-4  # A panel is cut down to this share of its width at most.

_AT_THE_BOUNDARY = 1e-3
"""This share of a panel from a boundary, the density is a power of the distance."""


def integrated_tails(model: ScalarModel, theta: Host, data: Transitions, key: Sequence[int]) -> Host:
    """The logs of the mass below and above each w."""
    firsts = range(0, len(data.dt), _AT_ONCE)
    return np.concatenate(
        [_log_tails(model, theta, data.take(slice(k, k + _AT_ONCE)), [*key, k]) for k in firsts], axis=1
    )


@kernel(static=1)
def _locate(model: ScalarModel, theta: BatchedTheta, w: Batched, side: Batched, u: Array) -> tuple[Array, Array, Array]:
    """The state at a distance u from w, log σ there, and the distance from w to the boundary."""
    p = named_params(model, theta)
    state = model.flow(w, p)(side * u)
    return state, jnp.log(model.diffusion(state, p)), model.distance_to_end(w, side, p)


def _log_tails(model: ScalarModel, theta: Host, data: Transitions, key: list[int]) -> Host:
    count = len(data.dt)
    rows, side = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    locate = functools.partial(in_blocks, functools.partial(_locate, model, theta))

    def assessed(points: Transitions) -> Assessment:
        return assess(model, points, np.broadcast_to(theta[:, None], (len(theta), len(points.dt))))

    def log_density(k: Host, u: Host, stage: int) -> Host:
        """Of X, at distances u of shape (nodes, len(k)). It is −∞ where it is too small to estimate."""
        each = np.tile(k, len(u))
        state, log_sigma, _ = locate(data.w[rows[each]], side[each], u.ravel())
        points = data.take(rows[each])._replace(w=state)
        sampler = GuidedSampler.sized(assessed(points), COMMON_LEVEL)  # With one size, one kernel serves.
        hard = sampler.difficulty
        draws = np.clip(np.nan_to_num(30 * hard.roughness), 1, 6).astype(int) * (hard.defined & ~hard.infeasible)
        value = estimate_densities(model, points, theta, sampler, [*key, stage], draws)[0] + log_sigma
        return np.where(np.isnan(value), -np.inf, value).reshape(u.shape)

    # The spread of an Ornstein-Uhlenbeck step with the proposal's curvature sets the width of a panel.
    widest = (2 * np.sqrt(data.dt / (1 + 2 * np.nan_to_num(assessed(data).difficulty.tilt))))[rows]
    boundary = locate(data.w[rows], side, np.zeros(2 * count))[2]
    at, width, mass = np.zeros(2 * count), widest.copy(), np.full(2 * count, -np.inf)
    spent, ended = np.zeros((2, 2 * count), bool)
    for stage in range(_MAX_PANELS):
        # A side whose density has died away goes on if mass is missing: there may be another mode.
        missing = np.tile(np.logaddexp(mass[:count], mass[count:]) < -_MISSING, 2)
        k = np.flatnonzero(~ended & (~spent | (missing & np.roll(spent | ended, count) & (at < _SEARCH * widest))))
        if not k.size:
            break
        step = np.minimum(width[k], 0.75 * (boundary[k] - at[k]))
        u = at[k] + _NODES[:, None] * step
        logs = log_density(k, u, stage)
        panel = np.logaddexp.reduce(logs + np.log(_WEIGHTS)[:, None], axis=0) + np.log(step)
        with np.errstate(invalid="ignore"):
            falling = ~(logs[-1] > logs[0])
            matters = np.where(falling, panel > mass[k] + _NEGLIGIBLE / 2, panel > _NEGLIGIBLE)
            retry = matters & (np.abs(logs[0] - logs[-1]) > _STEEPEST) & (step > _NARROWEST * widest[k])
            mass[k] = np.where(retry, mass[k], np.logaddexp(mass[k], panel))
            spent[k] = ~retry & falling & ~(logs[-1] + np.log(widest[k]) > mass[k] + _NEGLIGIBLE)
            at[k], width[k] = (
                at[k] + step * ~retry,
                np.where(retry, step / 3, np.minimum(2 * step, widest[k])),
            )
            # Next to a boundary the density is a power of the distance, and the rest has a closed form.
            last = np.flatnonzero(boundary[k] - at[k] < _AT_THE_BOUNDARY * np.minimum(widest[k], boundary[k]))
            gaps = np.log(boundary[k[last]] - u[:, last])
            power = 1 + (logs[-1, last] - logs[0, last]) / (gaps[-1] - gaps[0])
            rest = logs[-1, last] + gaps[-1] + power * (np.log((boundary - at)[k[last]]) - gaps[-1]) - np.log(power)
        mass[k[last]], ended[k[last]] = np.logaddexp(mass[k[last]], np.nan_to_num(rest, nan=-np.inf)), True
    return mass.reshape(2, count)


def completed_tails(task: Task, theta: Host, tails: Host) -> Host:
    """Another engine's `tails`, with those that are not finite integrated here, unless a value is on a boundary."""
    model, data = require_scalar(task.model, "A distribution function"), task.batch.data
    missing = np.flatnonzero(~np.isfinite(tails).all(axis=0) & ~touches_boundary(model, data))
    if missing.size:
        tails = scatter(tails.T, missing, integrated_tails(model, theta, data.take(missing), task.key).T).T
    return tails
