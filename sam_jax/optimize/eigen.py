"""A curvature B in directions W that make it diagonal, WᵀBW = diag(λ), on a scale that is free of units.

Where B is not positive, each λ counts by its size. Steps then still go uphill.
"""

import dataclasses

import numpy as np

from sam_jax._types import Host
from sam_jax.numerics.indexing import namespace
from sam_jax.optimize.covariance import Covariance, FactoredCovariance
from sam_jax.optimize.pattern import Pattern

_FLAT = 1e-9  # An eigenvalue of the curvature, scaled to a unit diagonal, is no longer told from 0 below this.
_INVOLVED = 1e-4  # A parameter takes part in a flat direction if it has this share of it, 1% of its length.


def _sizes(values: Host) -> Host:
    return namespace(values).maximum(abs(values), _FLAT / 1000)


class ScaledEigen:
    """Symmetric matrices of a pattern with no blocks, restricted to the `used` rows.

    Attributes:
        sizes: |λ|.
        definite: whether each matrix is positive definite.
    """

    def __init__(self, matrix: Host, used: Host, pattern: Pattern) -> None:
        xp = namespace(matrix)
        self.pattern = pattern
        self.used = xp.broadcast_to(used, matrix.shape[:2])
        matrix = xp.where(pattern.pairs(self.used) & xp.isfinite(matrix), matrix, 0.0)
        size = xp.sqrt(xp.abs(pattern.diagonals(matrix)))
        self.scale = self.used / xp.where(size > 1e-150, size, 1.0)
        self.values = self._decompose(matrix * pattern.pairs(self.scale) + pattern.diagonal * ~self.used[:, :, None])
        self.sizes = _sizes(self.values)
        self.definite = self.values.min(axis=1) > _FLAT

    def _decompose(self, scaled: Host) -> Host:
        values, self.vectors = namespace(scaled).linalg.eigh(scaled)
        self.basis = self.vectors * self.scale[:, :, None]
        return values

    def pull(self, gradient: Host) -> Host:
        """Wᵀ gradient."""
        return (gradient[:, None] @ self.basis)[:, 0]

    def push(self, amounts: Host) -> Host:
        """W amounts: the step that goes so far in each direction."""
        return (self.basis @ amounts[..., None])[..., 0]

    def inverse(self) -> Covariance:
        return (self.basis / self.sizes[:, None]) @ self.basis.transpose(0, 2, 1)

    def sandwich(self, middle: Host) -> Covariance:
        """B⁻¹ middle B⁻¹."""
        inverse = np.asarray(self.inverse())
        return inverse @ np.where(self.pattern.pairs(self.used), middle, 0.0) @ inverse

    def variances(self) -> Host:
        """The diagonal of B⁻¹."""
        return self.inverse().diagonal(axis1=-2, axis2=-1)

    def unsupported(self) -> Host:
        """The rows that take part in a direction in which the matrix is not positive."""
        return (_share_in_flat(self.vectors, self.values) > _INVOLVED) & self.used


def _share_in_flat(vectors: Host, values: Host) -> Host:
    return (vectors**2 * (values <= _FLAT)[..., None, :]).sum(axis=-1)


class ArrowEigen(ScaledEigen):
    """The same for a pattern with blocks. Their directions are their own eigenvectors. The shared directions are those
    of the Schur complement, and along each of them every block follows its own maximum.
    """

    def _parts(self, matrix: Host) -> tuple[Host, Host, Host]:
        """The entries between shared parameters, between each block and those, and within each block."""
        shared = self.pattern.shared
        blocks = self.pattern.blocks
        return matrix[:, shared, : len(shared)], matrix[:, blocks, : len(shared)], matrix[:, blocks, len(shared) :]

    def _decompose(self, scaled: Host) -> Host:
        corner, border, within = self._parts(scaled)
        blocks = self.pattern.blocks
        shared = self.pattern.shared
        values = np.empty(scaled.shape[:2])
        vectors = np.empty((*scaled.shape[:2], len(shared)))
        values[:, blocks], self.block_vectors = np.linalg.eigh(within)
        inverses = (self.block_vectors / _sizes(values[:, blocks])[:, :, None]) @ self.block_vectors.swapaxes(-1, -2)
        following = inverses @ border
        values[:, shared], vectors[:, shared] = np.linalg.eigh(corner - np.einsum("mgbi,mgbj->mij", border, following))
        vectors[:, blocks] = -following @ vectors[:, None, shared]
        self.vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        self.basis = vectors * self.scale[:, :, None]
        self.block_basis = self.block_vectors * self.scale[:, blocks, None]
        return values

    def pull(self, gradient: Host) -> Host:
        blocks = self.pattern.blocks
        amounts = np.empty(gradient.shape)
        amounts[:, self.pattern.shared] = super().pull(gradient)
        amounts[:, blocks] = np.einsum("mgjk,mgj->mgk", self.block_basis, gradient[:, blocks])
        return amounts

    def push(self, amounts: Host) -> Host:
        blocks = self.pattern.blocks
        step = super().push(amounts[:, self.pattern.shared])
        step[:, blocks] += np.einsum("mgjk,mgk->mgj", self.block_basis, amounts[:, blocks])
        return step

    def inverse(self) -> FactoredCovariance:
        blocks = self.pattern.blocks
        shared = self.pattern.shared
        within = (self.block_basis / self.sizes[:, blocks][:, :, None]) @ self.block_basis.swapaxes(-1, -2)
        core = np.eye(len(shared)) / self.sizes[:, shared, None]
        return FactoredCovariance(blocks, within, self.basis, core, np.zeros(self.sizes.shape[1]))

    def sandwich(self, middle: Host) -> FactoredCovariance:
        """With B⁻¹ = E + U C Uᵀ and the middle N, that is E N E + (ENU) C Uᵀ + U C (ENU)ᵀ + U C UᵀNU C Uᵀ."""
        inverse = self.inverse()
        blocks = self.pattern.blocks
        shared = self.pattern.shared
        corner, border, within = self._parts(np.where(self.pattern.pairs(self.used), middle, 0.0))
        E = inverse.blocks
        U = inverse.factor
        C = inverse.core
        NU = np.empty(U.shape)
        ENU = np.zeros(U.shape)
        NU[:, shared] = corner @ U[:, shared] + np.einsum("mgbi,mgbj->mij", border, U[:, blocks])
        NU[:, blocks] = border @ U[:, None, shared] + within @ U[:, blocks]
        ENU[:, blocks] = E @ NU[:, blocks]
        core = np.block([[C @ U.swapaxes(1, 2) @ NU @ C, C], [C, 0 * C]])
        return dataclasses.replace(inverse, blocks=E @ within @ E, factor=np.concatenate([U, ENU], axis=2), core=core)

    def unsupported(self) -> Host:
        blocks = self.pattern.blocks
        share = _share_in_flat(self.vectors, self.values[:, self.pattern.shared])
        share[:, blocks] += _share_in_flat(self.block_vectors, self.values[:, blocks])
        return (share > _INVOLVED) & self.used


def decomposed(matrix: Host, used: Host, pattern: Pattern) -> ScaledEigen:
    return (ScaledEigen if pattern.dense else ArrowEigen)(matrix, used, pattern)
