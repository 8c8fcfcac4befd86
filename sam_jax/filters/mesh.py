"""The filter on a mesh of the spectral method. It serves long series that stay clear of any singular or absorbing end.

It carries the moments ∫ fᵢ of the filter's law. A step multiplies each mode by exp(−λt), so the coefficients must not
vary. The noise is applied at Gauss-Legendre nodes on the part of each element that lies in its window, so the mesh
need not resolve it. The first state must have a density. The error is absolute, so far tails are lost.
"""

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
from sam_jax.densities.spectral.modes import modes
from sam_jax.filters.base import LatentFilter, Update
from sam_jax.filters.initial import log_normaliser, log_prior
from sam_jax.filters.laws import StateLaws, from_nodes
from sam_jax.filters.timeline import Timeline
from sam_jax.filters.windows import clustered, window_of
from sam_jax.models.latent import Latent
from sam_jax.numerics.elements import polynomials
from sam_jax.numerics.quadrature import gauss_legendre
from sam_jax.numerics.scales import Interval

_NODES = (32, 44)
"""In each element, by the level. The first integrates a whole window of the noise to 10⁻⁹."""
_CLUSTER = 4.0
"""Nodes are even within this many widths of the noise's centre."""


class FilterGrid(NamedTuple):
    """What all times share. A pytree."""

    mesh: Mesh
    edges: Float[Array, " elements+1"]
    origin: Float[Array, " 2"]  # The centre and the scale of the mesh's coordinate.
    inputs: Float[Array, " inputs"]


class MeshSettings(NamedTuple):
    space: Interval  # That of the mesh's coordinate.
    level: int  # It is 1 in a filter that measures another's error.


class _Time(NamedTuple):
    """One time's observations, and the nodes at which their noise is applied."""

    data: Timeline
    states: Float[Array, "elements nodes"]
    xi: Float[Array, "elements nodes"]
    dz: Float[Array, "elements nodes"]  # Their weights.
    basis: Float[Array, "elements nodes polynomials"]


class MeshFilter(LatentFilter):
    """A filtered law holds its moments, and a predicted one the masses of the nodes, which are the statistics too."""

    name = "spectral"

    def __init__(self, settings: MeshSettings, model: Latent, p: Params, grid: FilterGrid, line: Timeline) -> None:
        super().__init__(settings, model, p, jax.tree.map(jnp.asarray, grid), line)
        mesh, edges, origin, inputs = self.grid
        self._coordinate = Coordinate(settings.space, *origin)
        self._half = jnp.diff(edges)[:, None] / 2
        theta = jnp.append(jnp.stack([p[name] for name in model.dynamics.param_names]), inputs)
        eigen = modes(coefficients(model.dynamics, theta, mesh.states), mesh)
        kept = len(eigen.mu) // 2  # The faster half of the modes is not resolved, and so must have died out.
        self._mu = (eigen.mu + jax.lax.stop_gradient(eigen.exact_mu - eigen.mu))[:kept]
        self._functions = eigen.functions[..., :kept].reshape(-1, kept)
        self._transposed = self._functions.T  # Once, or XLA turns its derivatives round at every time.
        self._log_speed = eigen.log_speed[PANELS:-PANELS, :, None]

    @property
    def statistics(self) -> int:
        return len(self._half) * _NODES[self.settings.level]

    def read(self, k: Array, observed: Array | bool = True) -> _Time:
        """A time with no observation has the whole mesh for its window."""
        now = super().read(k, observed)
        coordinate = self._coordinate
        edges = self.grid.edges
        window = window_of(self.model, self.p, now, self.settings.level)
        whole = np.inf, *self.model.dynamics.state_space
        width, *ends = (jnp.where(now.seen.any(), *pair) for pair in zip(window[1:], whole, strict=True))
        low, high = (jnp.clip(coordinate.z(end, jnp), edges[:-1], edges[1:]) for end in ends)
        width = jnp.minimum(_CLUSTER * width / coordinate.slope(window.centre, jnp), jnp.ptp(edges))
        rule = gauss_legendre(_NODES[self.settings.level])
        z, dz = clustered(coordinate.z(window.centre, jnp), width, low, high, *rule)
        xi = (z - edges[:-1, None]) / self._half - 1
        return _Time(now, coordinate.state(z, jnp), xi, dz, polynomials(jnp.clip(xi, -1, 1), jnp))

    def init(self, now: _Time) -> tuple[Array, Array]:
        """The masses come with the log of their unit."""
        log_mass = jnp.where(now.dz > 0, log_prior(self.model, self.p, now.data, now.states), -np.inf)
        top = jax.lax.stop_gradient(log_mass.max())
        mass = jnp.exp(log_mass - top) * now.dz * self._coordinate.slope(now.states, jnp)
        return mass, top - log_normaliser(self.model, self.p, now.data, self.settings.level)

    def predict(self, law: Array, now: _Time) -> tuple[Array, Array]:
        amounts = self._transposed @ law * decay(self._mu, self.grid.mesh.shift, now.data.steps.length, None, jnp)[0]
        function = now.basis @ (self._functions @ amounts).reshape(self._log_speed.shape)
        return (function * jnp.exp(now.basis @ self._log_speed))[..., 0] * now.dz / self._half, jnp.zeros(())

    def update(self, predicted: tuple[Array, Array], now: _Time, tilt: Array) -> Update:
        mass, log_unit = predicted
        log_noise = now.data.log_likelihood(self.model, self.p, now.states) + tilt.reshape(mass.shape)
        log_noise = jnp.where(mass != 0, log_noise, -np.inf)
        top = jax.lax.stop_gradient(log_noise.max())
        mass = mass * jnp.exp(log_noise - top)
        moments = (mass[:, None] @ now.basis).ravel()
        return Update(moments / mass.sum(), jnp.log(mass.sum()) + top + log_unit, jnp.zeros(()))

    def describe(self, predicted: tuple[Array, Array], now: _Time, means: Array) -> StateLaws:
        return from_nodes(now.states, means.reshape(now.states.shape))
