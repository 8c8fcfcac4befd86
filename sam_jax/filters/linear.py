"""A linear `Latent` model, under noise that is normal on the same scale, as Kalman's filter reads it. It is exact."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.densities.quadrature import Quadrature, moments
from sam_jax.filters.base import LatentFilter, Update
from sam_jax.filters.kalman import KalmanFilter, Measurements, NormalLaw, Now, Role
from sam_jax.filters.laws import StateLaws, from_cumulants
from sam_jax.filters.timeline import Timeline
from sam_jax.models.base import with_inputs
from sam_jax.models.first_law import V0
from sam_jax.models.gaussian import gaussian_scale, linear
from sam_jax.models.latent import Latent
from sam_jax.numerics.linear_flow import Step


def is_linear_normal(model: Latent) -> bool:
    noise = model.noise
    return noise.scale is not None and noise.censored is None and gaussian_scale(model.dynamics) is noise.scale


class LinearForm(KalmanFilter, LatentFilter):
    """One state, with a cell for each replicate. Its setting is the level of the quadrature that `t` needs.

    A diffuse first state is given its first value at once, so that it has a law to describe.
    """

    knows_first_law = True
    lanes = 64
    shortest = 16
    diffuse = np.zeros(1, bool)

    def __init__(self, settings: int, model: Latent, p: Params, grid: Any, line: Timeline) -> None:
        super().__init__(settings, model, p, grid, line)
        scale = model.noise.scale
        seen = jnp.asarray(line.seen)
        assert scale is not None
        y = scale.forward(jnp, line.y)
        sd = model.noise.sd(line.noise_params(model, p)) + jnp.zeros(seen.shape)
        if model.initial == "diffuse":
            first = y[0], sd[0] ** 2
            seen = seen.at[0].set(seen[0] & ~line.fresh)
        elif model.initial == "estimate":
            first = (scale.forward(jnp, p[V0]), jnp.zeros(()))
        else:
            pull, kappa, sigma = linear(model.dynamics, scale, with_inputs(model, p, line.steps.inputs[:, 0]))
            first = (pull / kappa, jnp.where(kappa > 0, sigma**2 / (2 * kappa), np.nan))
        step = moments(model.dynamics, scale, p, line.steps, Quadrature(settings).panels)
        self._steps = jnp.stack([jnp.where(line.fresh, *both) for both in zip((0.0, *first), step, strict=True)])
        self._cells = sd, y, seen
        self._log_slope = scale.log_slope(jnp, line.y) + jnp.zeros(seen.shape)

    def read(self, k: Array, observed: Array | bool = True) -> Now:
        gain, shift, variance = self._steps[:, k, None]
        sd, y, seen = (part[:, k, None] for part in self._cells)
        role = (seen := seen & observed) * Role.COUNTS.value
        step = Step(gain[None, None], shift[None], variance[None, None])
        cells = Measurements(np.ones((len(y), 1, 1)), np.zeros(y.shape), sd, y, role)
        return Now(step, jnp.asarray(self.fresh)[k], cells, jnp.where(seen[:, 0], self._log_slope[:, k], 0.0).sum())

    def update(self, predicted: NormalLaw, now: Now, tilt: Array) -> Update:
        """The statistics are the distance from the filtered mean and its square. The tilt acts to first order."""
        (mean, variance, unknown), term, error, _ = super().update(predicted, now, tilt)
        law = NormalLaw(mean + tilt[0] * variance[0], variance + 2 * tilt[1] * variance**2, unknown)
        return Update(law, term[0] + tilt[1] * variance[0, 0, 0], error[0])

    @property
    def statistics(self) -> int:
        return 2

    def describe(self, predicted: NormalLaw, now: Now, means: Array) -> StateLaws:
        mean = super().update(predicted, now, means).law.mean[0, 0] + means[0]
        variance = means[1] - means[0] ** 2
        return from_cumulants(mean, jnp.sqrt(jnp.abs(variance)), 0.0, 0.0, self.model.dynamics.state_space)
