"""The filter on a mesh of the spectral method. It follows several wells, wide noise and any boundary.

It carries the moments ∫ fᵢ of the filter's law, and the chance to have been absorbed. A step multiplies each mode by
exp(−λt), so the coefficients must not vary. The noise is applied at Gauss-Legendre nodes on the part of each element
that lies in its window, so the mesh need not resolve it. The error is absolute, so far tails are lost.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Params
from sam_jax.densities.spectral.coefficients import coefficients
from sam_jax.densities.spectral.domain import Coordinate
from sam_jax.densities.spectral.expansion import decay
from sam_jax.densities.spectral.mesh import PANELS, Mesh
from sam_jax.densities.spectral.modes import Weights, modes, weights
from sam_jax.filters.base import LatentFilter, Update
from sam_jax.filters.initial import log_normaliser, log_prior
from sam_jax.filters.laws import StateLaws, from_nodes
from sam_jax.filters.timeline import Timeline
from sam_jax.filters.windows import clustered, window_of
from sam_jax.models.latent import V0, Latent
from sam_jax.numerics.elements import PROJECTION, polynomials
from sam_jax.numerics.quadrature import Interval, gauss_legendre

_NODES = 32  # In each cell: enough to integrate a whole window of the noise to 10⁻⁹.
_FINER_NODES = 44  # The same in the filter that measures the error.

_CLUSTER = 4.0
"""Nodes are even within this many widths of the noise's centre."""

_NEAREST = 1e-150
"""The noise of an absorbed state is read this far inside the end, where its logarithm is finite."""


class FilterGrid(NamedTuple):
    """What all times share. A pytree."""

    mesh: Mesh
    edges: Float[Array, " cells+1"]
    origin: Float[Array, " 2"]  # The centre and the scale of the mesh's coordinate.
    inputs: Float[Array, " inputs"]


class Projection(NamedTuple):
    """A filtered law, by its integrals against the functions of the mesh."""

    local: Float[Array, "elements polynomials"]
    ends: Float[Array, " 2"]  # The mass in each layer, where all functions are constant.
    absorbed: Float[Array, " 2"]


class Prediction(NamedTuple):
    """The density in ξ is the speed density times a function."""

    local: Float[Array, "elements polynomials"]
    ends: Float[Array, " 2"]  # The function in each layer, or 0 where that holds no mass.
    beyond: Float[Array, " 2"]  # The mass past the last panels.
    absorbed: Float[Array, " 2"]


def _at_nodes(series: Float[Array, "cells polynomials"], basis: Array) -> Float[Array, "cells nodes"]:
    return (basis @ series[..., None])[..., 0]


class MeshSettings(NamedTuple):
    space: Interval  # That of the mesh's coordinate.
    layers: tuple[bool, bool]  # Which sides end in a layer.
    absorbing: bool
    checking: bool  # Whether it measures another filter's error.


class _Nodes(NamedTuple):
    """Where the noise is applied."""

    states: Float[Array, "cells nodes"]
    basis: Float[Array, "cells nodes polynomials"]
    measure: Float[Array, "cells nodes"]  # The weights of the speed measure.
    dv: Float[Array, "cells nodes"]  # The weights in the state.


class _Time(NamedTuple):
    """One time's observations, and their nodes."""

    data: Timeline
    nodes: _Nodes


class _Masses(NamedTuple):
    """A predicted law, in units of exp(log_scale)."""

    nodes: Float[Array, "cells nodes"]
    beyond: Float[Array, " 2"]
    absorbed: Float[Array, " 2"]
    log_scale: Array


class MeshFilter(LatentFilter):
    """The statistics are the masses of its nodes, and of the two ends."""

    name = "spectral"

    def __init__(self, settings: MeshSettings, model: Latent, p: Params, grid: FilterGrid, line: Timeline) -> None:
        super().__init__(settings, model, p, jax.tree.map(jnp.asarray, grid), line)
        self._nodes = _FINER_NODES if settings.checking else _NODES
        self._cells = np.arange(
            PANELS * (not settings.layers[0]), len(grid.edges) - 1 - PANELS * (not settings.layers[1])
        )
        self._coordinate = Coordinate(settings.space, *self.grid.origin)
        self._moved, self._log_speed = self._by_modes()

    @property
    def statistics(self) -> int:
        return len(self._cells) * self._nodes + 2

    def _by_modes(self) -> tuple[Callable[[Projection, Timeline], Prediction], Array]:
        """The step, and the log of the speed density as a polynomial in each cell."""
        dynamics = self.model.dynamics
        mesh = self.grid.mesh
        absorbing = self.settings.absorbing
        theta = jnp.concatenate([jnp.stack([self.p[name] for name in dynamics.param_names]), self.grid.inputs])
        on_nodes = coefficients(dynamics, theta, mesh.states)
        eigen = modes(on_nodes, mesh)
        logs = weights(on_nodes, mesh.slope, mesh.layer, mesh.penalty)
        logs = Weights(*(part - eigen.level for part in logs))
        # The faster half of the modes is not resolved, and so must have died out. Only the flux needs their sum.
        kept = len(eigen.mu) // (1 if absorbing else 2)
        mu = eigen.mu[:kept] + jax.lax.stop_gradient(eigen.exact_mu - eigen.mu)[:kept]
        functions = jnp.concatenate([eigen.functions.reshape(-1, len(eigen.mu)), eigen.ends])[:, :kept]
        transposed = functions.T  # Once, or XLA turns its derivatives round at every time.
        holds = jnp.isfinite(logs.mass)
        counted = jnp.repeat(jnp.stack([holds[0], True, holds[1]]), np.array([PANELS, len(eigen.functions), PANELS]))
        beyond = holds * jnp.exp(jnp.where(holds, logs.remainder, 0.0))

        def moved(law: Projection, now: Timeline) -> Prediction:
            amounts = transposed @ jnp.concatenate([law.local.ravel(), law.ends])
            absorbed = law.absorbed
            values = functions @ (amounts * decay(mu, mesh.shift, now.steps.length, None, jnp)[0])
            if absorbing:
                flux = amounts * decay(mu, mesh.shift, now.steps.length, jnp.ones(1), jnp)[0]
                absorbed += jnp.exp(logs.conductance) * (functions[-2:] @ flux)
            local = values[:-2].reshape(law.local.shape)
            ends = values[-2:]
            return Prediction(local, holds * ends, beyond * ends, absorbed)

        return moved, (jnp.where(counted[:, None], logs.speed, 0.0) @ PROJECTION.T)[self._cells]

    def _nodes_at(self, z: Array, dz: Array, basis: Array) -> _Nodes:
        v = self._coordinate.state(z, jnp)
        half = jnp.diff(self.grid.edges)[self._cells, None] / 2
        measure = jnp.exp(_at_nodes(self._log_speed, basis)) * dz / half
        return _Nodes(v, basis, measure, dz * self._coordinate.slope(v, jnp))

    def read(self, k: Array, observed: Array | bool = True) -> _Time:
        """A time with no observation has the whole mesh for its window."""
        now = super().read(k, observed)
        coordinate = self._coordinate
        window = window_of(self.model, self.p, now, self.settings.checking)
        whole = np.inf, *self.model.dynamics.state_space
        width, *ends = (jnp.where(now.seen.any(), *pair) for pair in zip(window[1:], whole, strict=True))
        first = self.grid.edges[self._cells]
        last = self.grid.edges[self._cells + 1]
        low, high = (jnp.clip(coordinate.z(end, jnp), first, last) for end in ends)
        width = jnp.minimum(_CLUSTER * width / coordinate.slope(window.centre, jnp), last[-1] - first[0])
        z, dz = clustered(coordinate.z(window.centre, jnp), width, low, high, *gauss_legendre(self._nodes))
        xi = 2 * (z - first[:, None]) / (last - first)[:, None] - 1
        return _Time(now, self._nodes_at(z, dz, polynomials(jnp.clip(xi, -1, 1), jnp)))

    def init(self, now: _Time) -> _Masses:
        """A state that is a parameter has no density, so `update` puts it in place."""
        log_mass = jnp.zeros_like(now.nodes.states)
        offset = jnp.zeros(())
        if self.model.initial != "estimate":
            log_mass = jnp.where(now.nodes.dv > 0, log_prior(self.model, self.p, now.data, now.nodes.states), -np.inf)

            offset += log_normaliser(self.model, self.p, now.data, self.settings.checking)
        top = jax.lax.stop_gradient(log_mass.max())
        return _Masses(jnp.exp(log_mass - top) * now.nodes.dv, jnp.zeros(2), jnp.zeros(2), top - offset)

    def predict(self, law: Projection, now: _Time) -> _Masses:
        ahead = self._moved(law, now.data)
        layers = jnp.zeros((2, PANELS, now.nodes.basis.shape[-1])).at[..., 0].set(ahead.ends[:, None])
        values = _at_nodes(jnp.concatenate([layers[0], ahead.local, layers[1]])[self._cells], now.nodes.basis)
        return _Masses(values * now.nodes.measure, ahead.beyond, ahead.absorbed, jnp.zeros(()))

    def update(self, predicted: _Masses, now: _Time, tilt: Array) -> Update:
        model = self.model
        p = self.p
        mass, beyond, absorbed, log_scale = predicted
        log_noise = (
            now.data.log_likelihood(model, p, jnp.concatenate([now.nodes.states.ravel(), self._ends(now)])) + tilt
        )
        counted = jnp.concatenate([mass.ravel(), beyond + absorbed]) != 0
        top = jax.lax.stop_gradient(jnp.where(counted, log_noise, -np.inf).max())
        noise = jnp.exp(jnp.where(counted, log_noise - top, -np.inf))
        mass = mass * noise[:-2].reshape(mass.shape)
        beyond = beyond * noise[-2:]
        absorbed = absorbed * noise[-2:]
        total = mass.sum() + beyond.sum() + absorbed.sum()
        inner = slice(PANELS - self._cells[0], len(self._cells) - PANELS * self.settings.layers[1])
        layers = jnp.stack([mass[: inner.start].sum(), mass[inner.stop :].sum()])
        local = (mass[inner, None] @ now.nodes.basis[inner])[:, 0]
        law = Projection(local / total, (layers + beyond) / total, absorbed / total)
        update = Update(law, jnp.log(total) + top + log_scale, jnp.zeros(()))
        if model.initial != "estimate":
            return update
        first = Update(self._at_a_point(p[V0]), now.data.log_likelihood(model, p, p[V0]), jnp.zeros(()))
        return jax.tree.map(functools.partial(jnp.where, now.data.fresh), first, update)

    def describe(self, predicted: _Masses, now: _Time, means: Array) -> StateLaws:

        at_ends = means[-2:] * np.isfinite(self.model.dynamics.state_space)
        return from_nodes(now.nodes.states, means[:-2].reshape(now.nodes.states.shape), self._ends(now), at_ends)

    def _ends(self, now: _Time) -> Array:
        """The states of what is absorbed, or lies past the panels."""
        sides = zip(
            (-1, 1), self.model.dynamics.state_space, (now.nodes.states[0, 0], now.nodes.states[-1, -1]), strict=True
        )
        inside = (
            node if math.isinf(end) else end - side * max(_NEAREST, abs(end) * 2e-16) for side, end, node in sides
        )
        return jnp.stack([jnp.asarray(end) for end in inside])

    def _at_a_point(self, v0: Array) -> Projection:
        z = self._coordinate.z(v0, jnp)
        edges = self.grid.edges[PANELS:-PANELS]
        element = jnp.clip(jnp.searchsorted(edges, z) - 1, 0, len(edges) - 2)
        xi = 2 * (z - edges[element]) / (edges[element + 1] - edges[element]) - 1
        outside = (z < self.grid.edges[0]) | (z > self.grid.edges[-1])
        values = jnp.where(outside, np.nan, polynomials(jnp.clip(xi, -1, 1), jnp))
        return Projection((np.arange(len(edges) - 1) == element)[:, None] * values, jnp.zeros(2), jnp.zeros(2))
