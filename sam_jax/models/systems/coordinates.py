"""A system in the coordinates z = `to_line`(x): logarithms for positive states, so that they stay positive.

    dz = velocity(z) dt + Σₖ columns(z)ₖ ∘ dBₖ

The equation is Stratonovich's, in which each term is a plain flow.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.models.systems.linear import coefficients, generic_sizes, generic_theta
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.scales import from_line, to_line
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.compile import remembered

Vector = list[Any]
"""Each entry is an array of its own, so that under `vmap` the draws lie next to each other in memory."""

_POINTS = 32  # At so many states a system is probed for its traits.
_REACH = 3.0  # Their coordinates scatter by this much.


def states_of(parts: Parts, z: Any, xp: ModuleType = jnp) -> tuple[Vector, Vector]:
    """x and dx/dz."""
    x, slopes = zip(*(from_line(one, edge, xp) for one, edge in zip(z, parts.intervals, strict=True)), strict=True)
    return [*x], [*slopes]


def states(parts: Parts, z: Array, xp: ModuleType = jnp) -> tuple[Any, Any]:
    """The same in arrays, with the states on the first axis."""
    x, slopes = states_of(parts, z, xp)
    return xp.stack(x), xp.stack(slopes)


def on_line(parts: Parts, x: Array, xp: ModuleType = jnp) -> Any:
    return xp.stack([to_line(one, edge, xp) for one, edge in zip(x, parts.intervals, strict=True)])


def _noises(parts: Parts, x: Vector, p: Params) -> list[Vector]:
    G = parts.diffusion.at(jnp.stack(x), p)
    return [[G[j, k] for j in range(G.shape[0])] for k in range(G.shape[1])]


def columns(parts: Parts, z: Vector, p: Params) -> list[Vector]:
    x, slopes = states_of(parts, z)
    return [[entry / slope for entry, slope in zip(column, slopes, strict=True)] for column in _noises(parts, x, p)]


def velocity(parts: Parts, z: Vector, p: Params) -> Vector:
    x, slopes = states_of(parts, z)
    G, push = jax.linearize(lambda x: _noises(parts, x, p), x)
    drift = parts.drift.at(jnp.stack(x), p)
    bends = [push(column)[k] for k, column in enumerate(G)]
    return [(drift[j] - sum(bend[j] for bend in bends) / 2) / slope for j, slope in enumerate(slopes)]


class Traits(NamedTuple):
    """What the estimator can make use of."""

    additive: bool  # Whether the noise is the same at every z.
    normal: bool  # Whether the velocity is linear in z besides.
    jumping: bool
    reads: tuple[tuple[bool, ...], ...]  # For each column, whether its mean depends on each state.


@remembered
def traits(parts: Parts) -> Traits:
    theta = generic_theta(parts)
    inputs = generic_sizes(len(parts.inputs))
    z = np.random.default_rng(0).normal(0, _REACH, (len(parts.states), _POINTS))
    x, slope = states(parts, z, np)
    dynamics, observed, _, jumps = coefficients(parts, theta[:, None], inputs[:, None], x)
    noise = dynamics.noise / slope[:, None]
    additive = bool(np.allclose(noise, noise[..., :1], rtol=ROUNDING, atol=0))
    # With such noise, Itô's term is constant in a logarithm. In a logit it is not.
    logit = np.isfinite(np.ptp(parts.intervals, axis=1)) & noise.any(axis=(1, 2))
    rates = np.nan_to_num(dynamics.at(x) / slope).T
    design = np.vstack([z, np.ones(_POINTS)]).T
    straight = np.abs(design @ np.linalg.lstsq(design, rates)[0] - rates) <= ROUNDING * np.abs(rates).max(axis=0)
    normal = additive and bool(straight.all() and not logit.any())
    reads = tuple(map(tuple, observed.slope.any(axis=-1).tolist()))
    return Traits(additive, normal, bool(jumps.at(x).any()), reads)
