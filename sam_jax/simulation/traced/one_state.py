"""A series of a model that is no system: a scan of its best step that needs no host, and then any noise."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry, Params
from sam_jax.data.segments import TIME, Steps
from sam_jax.densities.quadrature import moments
from sam_jax.errors import DataError
from sam_jax.models.base import Model, named_params
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.solvable import is_solvable, solvable
from sam_jax.numerics.scales import REAL, point_inside
from sam_jax.numerics.special import exprel
from sam_jax.runtime.compile import remembered
from sam_jax.runtime.generator import TracedGenerator
from sam_jax.simulation.boundaries import Boundaries
from sam_jax.simulation.runs import NO_NOISE, PIECES_IN_TIME, SAMPLED, TOLERANCE
from sam_jax.simulation.scheme import PACE, HeunScheme


def _normal_step(model: Model, p: Params, key: Array, v: Array, span: Array, tol: float) -> Array:
    scale: Any = gaussian_scale(model)
    inputs = jnp.array([p[name] for name in model.inputs]).reshape(-1, 1, 1)
    gain, shift, variance = moments(model, scale, p, Steps(span[None, None], inputs, np.ones((1, 1))), 1)
    return scale.back(jnp, gain * scale.forward(jnp, v) + shift + jnp.sqrt(variance) * jax.random.normal(key))[0]


def _square_root_step(model: Model, p: Params, key: Array, v: Array, span: Array, tol: float) -> Array:
    """The noncentral χ² law is a Poisson mixture of gamma laws."""
    _, scale, pull, kappa, sigma = solvable(model, p, jnp)
    rng = TracedGenerator(key)
    unit = sigma**2 * span * exprel(-kappa * span) / 2
    count = rng.poisson(scale.forward(jnp, v) * jnp.exp(-kappa * span) / unit)
    return scale.back(jnp, rng.gamma(jnp.where(pull > 0, 2 * pull / sigma**2, np.nan) + count, unit))


@remembered
def _best_step(model: Model) -> Callable[..., Array]:
    """θ is traced, so the scheme prepares for any end that some scattered values of it can reach."""
    if not model.reads_time and gaussian_scale(model):
        return _normal_step
    if not model.reads_time and is_solvable(model):
        return _square_root_step
    rng = np.random.default_rng(0)
    edges = [*model.param_bounds.values(), *[REAL] * len(model.inputs)]
    some = np.column_stack([point_inside(edge, rng.lognormal(0, 2, 4 * SAMPLED)) for edge in edges])
    return HeunScheme(Boundaries.of(model, some))


@dataclasses.dataclass(frozen=True)
class OneStateSampler:
    step: Callable[..., Array]
    shape: tuple[int, ...]  # Of a state.

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(_best_step(model.dynamics), (model.dim,) if model.dim else ())

    def start(self, v0: Any) -> Array:
        if v0 is None or jnp.asarray(v0).shape != self.shape:
            raise DataError("v0 must be one state of the model. Use jax.vmap for several.")
        return jnp.asarray(v0, float)

    def __call__(
        self, model: Model, rng: TracedGenerator, theta: Array, start: Array, columns: Params, resolution: int
    ) -> Array:
        p = named_params(model.individual, theta)
        dynamics = model.dynamics
        moving = {name: p[name] for name in dynamics.param_names} | {PACE: 1.0}
        for name in model.parameters.process_noise:
            moving[name] = jnp.select([p[name] == edge for edge in NO_NOISE], [*NO_NOISE.values()], p[name])
        if model.first_law.parameter in model.effects:
            start = p[model.first_law.parameter]
        low, high = dynamics.state_space
        start = jnp.where((low <= start) & (start <= high), start, np.nan)

        pieces = PIECES_IN_TIME * resolution if dynamics.reads_time else 1
        spans = jnp.repeat(jnp.diff(columns[TIME]) / pieces, pieces)
        held = {name: jnp.repeat(columns[name][:-1], pieces) for name in dynamics.inputs}
        if dynamics.reads_time:
            held[TIME] += spans * (np.arange(len(spans)) % pieces)

        def advance(v: Carry, now: Any) -> tuple[Carry, Array]:
            key, span, inputs = now
            v = jnp.where(
                span > 0, self.step(dynamics, {**moving, **inputs}, key, v, span, TOLERANCE / resolution**2), v
            )
            return v, v

        later = jax.lax.scan(advance, start, (jax.random.split(rng.key(), len(spans)), spans, held))[1]
        states = jnp.concatenate([start[None], later[pieces - 1 :: pieces]])
        return model.noise.draw(rng, states, {**p, **columns})
