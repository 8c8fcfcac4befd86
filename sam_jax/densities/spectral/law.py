"""The modes of a mesh on the host, for what needs no derivative: distribution functions and bridges."""

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.densities.spectral.coefficients import MeshCoefficients
from sam_jax.densities.spectral.expansion import decay
from sam_jax.densities.spectral.mesh import PANELS, Mesh, Places
from sam_jax.densities.spectral.modes import modes, weights
from sam_jax.numerics.elements import VALUES, below_and_above, polynomials
from sam_jax.runtime.threads import serial_blas


class TransitionLaw:
    """The modes of a mesh, in NumPy. Each panel counts as an element on which they are constant."""

    def __init__(self, mesh: Mesh, on_nodes: MeshCoefficients) -> None:
        with np.errstate(all="ignore"), serial_blas():
            eigen = modes(on_nodes, mesh, np)
        inner = np.asarray(eigen.functions)
        self._mu = np.asarray(eigen.exact_mu)
        self._shift = eigen.shift
        self._ends = np.asarray(eigen.ends)
        self._conductance = np.exp(eigen.log_conductance)
        layers = np.zeros((2, PANELS, *inner.shape[1:]))
        layers[:, :, 0] = self._ends[:, None]
        self._functions = np.concatenate([layers[0], inner, layers[1]])
        logs = weights(on_nodes, mesh.slope, mesh.layer, mesh.penalty, np, mesh.steepest[:, None])
        held = np.isfinite(logs.mass)
        counted = np.repeat([held[0], True, held[1]], [PANELS, len(inner), PANELS])[:, None]
        self.log_speed = np.where(counted, logs.speed - eigen.level, -np.inf)
        self.remainder = np.where(held, np.exp(logs.remainder - eigen.level), 0.0)

    def at(self, cell: Host, xi: Host) -> Float[Host, "points modes"]:
        return np.einsum("nj,njk->nk", polynomials(xi), self._functions[cell])

    def decay(self, t: Host) -> Float[Host, "points modes"]:
        """exp(−λt), with the 1/μ that normalises a mode."""
        return np.asarray(decay(self._mu, self._shift, t, None, np))

    def tails(self, places: Places) -> Float[Host, "4 points"]:
        """The chances to end below w and above it, and to be absorbed below and above."""
        cell, xi, t = (np.asarray(part) for part in places[:3])
        start = self.at(cell[0], xi[0])
        alive = (start * self.decay(t)).T
        density = (VALUES @ self._functions) * np.exp(self.log_speed)[..., None] @ alive
        inside = self.remainder[:, None] * self._ends @ alive + below_and_above(density, cell[1], xi[1])
        flux = start * decay(self._mu, self._shift, t, np.ones(len(t)), np)
        return np.vstack([inside, self._conductance[:, None] * (self._ends @ flux.T)])
