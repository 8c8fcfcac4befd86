"""The local quadratic model of a log-likelihood, in the optimisers' coordinates.

ℓ(z + s) ≈ ℓ(z) + gᵀs − sᵀBs/2
"""

import numpy as np

from sam_jax._types import Host
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.optimize.space import Space

_INVOLVED = 1e-4
"""A parameter takes part in a flat direction if it has this share of it, 1% of its length."""

_LONGEST_STEP = 2.0
"""No positive parameter changes by more than a factor of e² at once, since no quadratic model reaches further."""


_FLAT = 1e-9
"""An eigenvalue of the curvature, scaled to a unit diagonal, is no longer told from 0 below this."""


class ScaledEigen:
    """Symmetric matrices restricted to the `used` rows, decomposed on a scale that is free of units."""

    def __init__(self, matrix: Host, used: Host) -> None:
        self.used = np.broadcast_to(used, matrix.shape[:2])
        pairs = self.used[:, :, None] & self.used[:, None]
        matrix = np.where(pairs & np.isfinite(matrix), matrix, 0.0)
        size = np.sqrt(np.abs(np.einsum("mjj->mj", matrix)))
        self.scale = 1 / np.where(size > 1e-150, size, 1.0)
        scaled = matrix * self.scale[:, :, None] * self.scale[:, None]
        self.values, self.vectors = np.linalg.eigh(scaled + np.eye(matrix.shape[1]) * ~self.used[:, None])
        self.definite: Host = self.values[:, 0] > _FLAT
        self.sizes = np.maximum(np.abs(self.values), _FLAT / 1000)
        self.basis = self.vectors * (self.scale * self.used)[:, :, None]

    def inverse(self) -> Host:
        """The inverse, with each eigenvalue taken by its size."""
        return (self.basis / self.sizes[:, None]) @ self.basis.transpose(0, 2, 1)

    def unsupported(self) -> Host:
        """The rows that take part in a direction in which the matrix is not positive."""
        return ((self.vectors**2 * (self.values <= _FLAT)[:, None]).sum(axis=2) > _INVOLVED) & self.used


def in_coordinates(evaluation: Evaluation, space: Space) -> tuple[Host, Host, Host]:
    """z, the gradient and the curvature in z. The outer product stands in for a curvature not yet read."""
    z = space.to_z(evaluation.theta)
    slope = space.from_z(z)[1]
    with np.errstate(all="ignore"):
        gradient = evaluation.gradient * slope
        curvature = np.where(evaluation.full[:, None, None], evaluation.curvature, evaluation.outer)
        bending = np.where(evaluation.full[:, None], gradient * space.bend(evaluation.theta), 0.0)
        return (
            z,
            gradient,
            curvature * slope[:, :, None] * slope[:, None] - bending[:, None] * np.eye(z.shape[1]),
        )


class Quadratic:
    """The model at `z`. A parameter that presses against the box is held there.

    Attributes:
        distance: to the model's maximum, in standard errors.
        errors: the standard errors of the coordinates.
    """

    def __init__(self, z: Host, gradient: Host, curvature: Host, space: Space) -> None:
        low, high = space.limits
        gradient = np.where(np.isfinite(gradient), gradient, 0.0)
        self.z, self._space = z, space
        self.held = space.free & (((z <= low) & (gradient < 0)) | ((z >= high) & (gradient > 0)))
        self.eigen = eigen = ScaledEigen(curvature, space.free & ~self.held)
        with np.errstate(over="ignore"):
            self._pull = np.einsum("mjk,mj->mk", eigen.basis, gradient)
            self.distance = np.sqrt((self._pull**2 / eigen.sizes).sum(axis=1))
            self.errors = np.sqrt((eigen.basis**2 / eigen.sizes[:, None]).sum(axis=2))

    def step(self, damping: Host) -> tuple[Host, Host]:
        """Levenberg and Marquardt's step, and the damping that would make it three times shorter."""
        stiffness = self.eigen.sizes + damping[:, None]
        along = self._pull / stiffness
        step = np.einsum("mjk,mk->mj", self.eigen.basis, along)
        excess = np.maximum(np.abs(step * self._space.logarithmic).max(axis=1) / _LONGEST_STEP, 1.0)
        with np.errstate(all="ignore"):
            typical = np.nan_to_num((along**2 * stiffness).sum(axis=1) / (along**2).sum(axis=1), nan=1.0)
        return step / excess[:, None], damping + (3 * excess - 1) * typical
