"""Kalman's filter, for a linear model under noise that is normal on the same scale. It is exact."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry, Host, Params
from sam_jax.densities.quadrature import Quadrature, moments
from sam_jax.filters.laws import Path, from_cumulants
from sam_jax.filters.timeline import Timeline
from sam_jax.models.base import named_params, with_inputs
from sam_jax.models.gaussian import gaussian_scale, linear
from sam_jax.models.latent import V0, Latent
from sam_jax.models.noise import GaussianLaw
from sam_jax.runtime.compile import kernel


def is_linear(model: Latent) -> bool:
    return isinstance(model.noise, GaussianLaw) and gaussian_scale(model.dynamics) is model.noise._scale


class _Pass(NamedTuple):
    """At each time. Where a diffuse series begins, the prediction is the law given its first observation."""

    terms: Array
    gain: Array
    predicted_mean: Array
    predicted_variance: Array
    mean: Array
    variance: Array


def _forward(model: Latent, panels: int, p: Params, line: Timeline, count: Array | int) -> _Pass:
    noise = model.noise
    assert isinstance(noise, GaussianLaw)
    scale, seen = noise._scale, jnp.asarray(line.seen)
    y, variances = scale.forward(jnp, line.y), noise._sd(line.noise_params(model, p)) ** 2 + jnp.zeros(seen.shape)
    gain, shift, variance = moments(model.dynamics, scale, p, line.steps, panels)
    if model.initial == "diffuse":
        initial, seen = (y[0], variances[0]), seen.at[0].set(seen[0] & ~line.fresh)
    elif model.initial == "estimate":
        initial = (scale.forward(jnp, p[V0]), jnp.zeros(()))
    else:
        pull, kappa, sigma = linear(model.dynamics, scale, with_inputs(model, p, line.steps.inputs[:, 0]))
        initial = (pull / kappa, jnp.where(kappa > 0, sigma**2 / (2 * kappa), np.nan))
    moves = jnp.stack(
        [
            jnp.where(line.fresh, first, later)
            for first, later in zip((0.0, *initial), (gain, shift, variance), strict=True)
        ]
    )

    def update(law: Carry, given: tuple[Array, Array, Array]) -> tuple[Carry, None]:
        (term, mean, variance), (value, noisiness, counts) = law, given
        miss, total = value - mean, variance + noisiness
        new = (
            term - (miss * miss / total + jnp.log(2 * np.pi * total)) / 2,
            mean + variance / total * miss,
            variance * noisiness / total,
        )
        return jnp.where(counts, jnp.stack(new), law), None

    def step(k: Array, carry: Carry) -> Carry:
        (gain, shift, variance), (_, last_mean, last_variance) = moves[:, k], carry[0]
        predicted = jnp.stack([0 * gain, gain * last_mean + shift, gain * gain * last_variance + variance])
        law = jax.lax.scan(update, predicted, (y[:, k], variances[:, k], seen[:, k]), unroll=len(y) == 1)[0]
        return law, carry[1].at[k].set(jnp.concatenate([law, predicted[1:]]))

    y = jnp.asarray(y)
    terms, mean, variance, ahead, spread = jax.lax.fori_loop(
        0, count, step, (jnp.zeros(3), jnp.zeros((len(line.fresh), 5)))
    )[1].T
    return _Pass(
        terms + jnp.where(seen, scale.log_slope(jnp, line.y), 0.0).sum(axis=0), moves[0], ahead, spread, mean, variance
    )


@kernel(static=2)
def _whole_pass(model: Latent, panels: int, theta: Array, line: Timeline, count: Array) -> _Pass:
    return _forward(model, panels, named_params(model, theta), line, count)


@dataclasses.dataclass(frozen=True)
class KalmanFilter:
    """`level` is that of the quadrature of a step's moments, which only `t` needs."""

    level: int = 0
    name = "kalman"

    def terms(self, model: Latent, p: Params, shared: Any, line: Timeline, count: Array | int) -> tuple[Array, Array]:
        terms = _forward(model, Quadrature(self.level).panels, p, line, count).terms
        return terms, jnp.zeros_like(terms)

    def path(self, model: Latent, theta: Host, shared: Any, line: Timeline) -> Path:
        """The smoother is that of Rauch, Tung and Striebel."""
        count = len(line.fresh)
        found = _whole_pass(model, Quadrature(self.level).panels, theta, line.padded(), count)
        _, gain, ahead, spread, mean, variance = (np.asarray(part)[:count] for part in found)
        smoothed = np.stack([mean, variance], axis=1).tolist()
        for k in np.flatnonzero(gain)[::-1].tolist():
            back, before, after = variance[k - 1] * gain[k] / spread[k], smoothed[k - 1], smoothed[k]
            before[:] = before[0] + back * (after[0] - ahead[k]), before[1] + back * back * (after[1] - spread[k])
        laws = ((ahead, spread), (mean, variance), np.array(smoothed).T)
        return Path(*(from_cumulants(m, np.sqrt(np.abs(v)), 0.0, 0.0, model.dynamics.state_space) for m, v in laws))
