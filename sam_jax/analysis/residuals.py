"""Normal scores of the exact transition distribution function.

The density is integrated outwards from each observed value, on both sides, in the unit-diffusion
coordinate and in logs. The smaller side gives the score, so far tails keep their precision, and the
sum of both checks the result.
"""

import functools

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.data.observations import Transitions
from sam_jax.engines.guided.sampler import GuidedSampler
from sam_jax.errors import some, warn
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.density import estimate_densities
from sam_jax.models.base import ScalarModel, lane_params, require_scalar
from sam_jax.models.quadrature import gauss_legendre
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.lanes import in_blocks

_NODES, _WEIGHTS = gauss_legendre(8)
_AT_ONCE = 10_000
_MAX_PANELS = 150
_NEGLIGIBLE = np.log(1e-8)


def normal_scores(fitted: Fitted) -> Host:
    """Φ⁻¹(F(w | v)) for each transition. Under the model they are independent standard normals."""
    from scipy.special import ndtri_exp

    model, data = (
        require_scalar(fitted.model, "A transition distribution function"),
        fitted.observations.transitions,
    )
    parts = [
        _log_tails(model, fitted.theta, data.take(slice(first, first + _AT_ONCE)), [*fitted.key, 2, first])
        for first in range(0, len(data.dt), _AT_ONCE)
    ]
    below, above = np.concatenate(parts, axis=1)
    total = np.logaddexp(below, above)
    if (doubtful := ~(np.abs(total) < 0.05) | ~np.isfinite(below + above)).any():
        where = some(int(doubtful.sum()), fitted.observations.transition_name(int(np.argmax(doubtful))))
        warn(
            f"The transition density does not integrate to 1 for {where}, so the residual there is unreliable. "
            "The process may be absorbed at a boundary, or the move is too extreme: check that value."
        )
    with np.errstate(invalid="ignore"):
        return np.where(below < above, 1.0, -1.0) * ndtri_exp(np.minimum(below, above) - total)


@kernel(static=1)
def _locate(model: ScalarModel, theta: Array, w: Array, side: Array, u: Array) -> tuple[Array, Array, Array]:
    """The state at a distance u from w, log σ there, and the distance from w to the boundary."""
    p = lane_params(model, theta)
    state = model.flow(w, p)(side * u)
    return state, jnp.log(model.diffusion(state, p)), model.wall(w, side, p)


def _log_tails(model: ScalarModel, theta: Host, data: Transitions, key: list[int]) -> Host:
    """The logs of the mass below and above each w."""
    count = len(data.dt)
    rows, side = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    locate = functools.partial(in_blocks, functools.partial(_locate, model, theta))

    def survey(points: Transitions) -> GuidedSampler:
        return GuidedSampler(model, points, np.broadcast_to(theta[:, None], (len(theta), len(points.dt))))

    def log_density(k: Host, u: Host, stage: int) -> Host:
        """Of X, at distances u of shape (nodes, len(k)). It is −∞ where it is too small to estimate."""
        each = np.tile(k, len(u))
        state, log_sigma, _ = locate(data.w[rows[each]], side[each], u.ravel())
        points = data.take(rows[each])._replace(w=state)
        sampler = survey(points)
        sampler.use_size(2)
        draws = np.clip(np.nan_to_num(30 * sampler.roughness), 1, 6).astype(int) * (
            sampler.defined & ~sampler.infeasible
        )
        value = estimate_densities(model, points, theta, sampler, [*key, stage], draws)[0] + log_sigma
        return np.where(np.isnan(value), -np.inf, value).reshape(u.shape)

    # The spread of an Ornstein-Uhlenbeck step with the guide's curvature sets the width of a panel.
    widest = (2 * np.sqrt(data.dt / (1 + 2 * np.nan_to_num(survey(data).tilt))))[rows]
    wall = locate(data.w[rows], side, np.zeros(2 * count))[2]
    at, width, mass = np.zeros(2 * count), widest.copy(), np.full(2 * count, -np.inf)
    spent, ended = np.zeros((2, 2 * count), bool)
    for stage in range(_MAX_PANELS):
        # A side whose density has died away goes on if mass is missing: there may be another mode.
        missing = np.tile(np.logaddexp(mass[:count], mass[count:]) < -0.03, 2)
        k = np.flatnonzero(~ended & (~spent | (missing & np.roll(spent | ended, count) & (at < 30 * widest))))
        if not k.size:
            break
        step = np.minimum(width[k], 0.75 * (wall[k] - at[k]))
        u = at[k] + _NODES[:, None] * step
        logs = log_density(k, u, stage)
        panel = np.logaddexp.reduce(logs + np.log(_WEIGHTS)[:, None], axis=0) + np.log(step)
        with np.errstate(invalid="ignore"):
            falling = ~(logs[-1] > logs[0])
            matters = np.where(falling, panel > mass[k] + _NEGLIGIBLE / 2, panel > _NEGLIGIBLE)
            retry = matters & (np.abs(logs[0] - logs[-1]) > 10) & (step > 1e-4 * widest[k])
            mass[k] = np.where(retry, mass[k], np.logaddexp(mass[k], panel))
            spent[k] = ~retry & falling & ~(logs[-1] + np.log(widest[k]) > mass[k] + _NEGLIGIBLE)
            at[k], width[k] = (
                at[k] + step * ~retry,
                np.where(retry, step / 3, np.minimum(2 * step, widest[k])),
            )
            # Next to a boundary the density is a power of the distance, and the rest has a closed form.
            last = np.flatnonzero(wall[k] - at[k] < 1e-3 * np.minimum(widest[k], wall[k]))
            gaps = np.log(wall[k[last]] - u[:, last])
            power = 1 + (logs[-1, last] - logs[0, last]) / (gaps[-1] - gaps[0])
            rest = logs[-1, last] + gaps[-1] + power * (np.log((wall - at)[k[last]]) - gaps[-1]) - np.log(power)
        mass[k[last]], ended[k[last]] = np.logaddexp(mass[k[last]], np.nan_to_num(rest, nan=-np.inf)), True
    return mass.reshape(2, count)
