"""Kalman's filter, for a linear model under noise that is normal on the same scale. It is exact."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.densities.quadrature import NormalStep, Quadrature, moments
from sam_jax.filters.base import Filter, Update
from sam_jax.filters.laws import StateLaws, from_cumulants
from sam_jax.filters.timeline import Timeline
from sam_jax.models.base import with_inputs
from sam_jax.models.gaussian import gaussian_scale, linear
from sam_jax.models.latent import V0, Latent
from sam_jax.numerics.kalman import NormalLaw, predicted, updated


def is_linear(model: Latent) -> bool:
    noise = model.noise
    return noise._scale is not None and noise.censored is None and gaussian_scale(model.dynamics) is noise._scale


class _Time(NamedTuple):
    step: NormalStep
    first: NormalLaw  # That of the state if a series begins here. A diffuse one is already given its first value.
    y: Array
    noise: Array  # The variance of each replicate.
    counts: Array  # Whether each has a term.
    log_slope: Array  # Of the scale, at each.


class KalmanFilter(Filter):
    """Its setting is the level of the quadrature of a step's moments, which only `t` needs."""

    name, knows_first_law = "kalman", True

    def __init__(self, settings: int, model: Latent, p: Params, grid: Any, line: Timeline) -> None:
        super().__init__(settings, model, p, grid, line)
        scale, seen = model.noise._scale, jnp.asarray(line.seen)
        assert scale is not None
        y = scale.forward(jnp, line.y)
        noise = model.noise._sd(line.noise_params(model, p)) ** 2 + jnp.zeros(seen.shape)
        if model.initial == "diffuse":
            first, seen = (y[0], noise[0]), seen.at[0].set(seen[0] & ~line.fresh)
        elif model.initial == "estimate":
            first = (scale.forward(jnp, p[V0]), jnp.zeros(()))
        else:
            pull, kappa, sigma = linear(model.dynamics, scale, with_inputs(model, p, line.steps.inputs[:, 0]))
            first = (pull / kappa, jnp.where(kappa > 0, sigma**2 / (2 * kappa), np.nan))
        step = moments(model.dynamics, scale, p, line.steps, Quadrature(settings).panels)
        laws = NormalLaw(*(part + jnp.zeros(len(line.fresh)) for part in first))
        self._times = _Time(step, laws, y, noise, seen, scale.log_slope(jnp, line.y) + jnp.zeros(seen.shape))

    def read(self, k: Array, observed: Array | bool = True) -> _Time:
        now = jax.tree.map(lambda part: jnp.asarray(part)[..., k], self._times)
        return now._replace(counts=now.counts & observed)

    def init(self, now: _Time) -> NormalLaw:
        return now.first

    def predict(self, law: NormalLaw, now: _Time) -> NormalLaw:
        return predicted(law, *now.step)

    @staticmethod
    def _conditioned(law: NormalLaw, now: _Time) -> tuple[NormalLaw, Array]:
        def observe(law: NormalLaw, replicate: tuple[Array, ...]) -> tuple[NormalLaw, Array]:
            y, noise, counts, log_slope = replicate
            total = law.variance + noise
            term = log_slope - ((y - law.mean) ** 2 / total + jnp.log(2 * np.pi * total)) / 2
            kept = jax.tree.map(functools.partial(jnp.where, counts), updated(law, y, noise), law)
            return kept, jnp.where(counts, term, 0.0)

        law, terms = jax.lax.scan(observe, law, now[2:], unroll=len(now.y) == 1)
        return law, terms.sum()

    def update(self, predicted: NormalLaw, now: _Time, tilt: Array) -> Update:
        """The statistics are the distance from the filtered mean and its square. The tilt acts to first order."""
        (mean, variance), term = self._conditioned(predicted, now)
        law = NormalLaw(mean + tilt[0] * variance, variance + 2 * tilt[1] * variance**2)
        return Update(law, term + tilt[1] * variance, jnp.zeros(()))

    @property
    def statistics(self) -> int:
        return 2

    def describe(self, predicted: NormalLaw, now: _Time, means: Array) -> StateLaws:
        mean, variance = self._conditioned(predicted, now)[0].mean + means[0], means[1] - means[0] ** 2
        return from_cumulants(mean, jnp.sqrt(jnp.abs(variance)), 0.0, 0.0, self.model.dynamics.state_space)
