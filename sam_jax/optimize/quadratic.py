"""The local quadratic model of a log-likelihood, in the optimisers' coordinates.

ℓ(z + s) ≈ ℓ(z) + gᵀs − sᵀBs/2
"""

import numpy as np

from sam_jax._types import Host
from sam_jax.numerics.indexing import namespace
from sam_jax.optimize.eigen import decomposed
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.optimize.space import Space

_LONGEST_STEP = 2.0
"""No positive parameter changes by more than a factor of e² at once, since no quadratic model reaches further."""

SPENT = 0.01
"""A parameter whose effect fades out is spent once it has less than this to add to the log-likelihood."""


def in_coordinates(evaluation: Evaluation, space: Space) -> tuple[Host, Host, Host]:
    """z, the gradient and the curvature in z. The outer product stands in for a curvature not yet read."""
    z = space.to_z(evaluation.theta)
    slope = space.from_z(z)[1]
    gradient = evaluation.gradient * slope
    curvature = np.where(evaluation.full[:, None, None], evaluation.curvature, evaluation.outer)
    curvature = curvature * space.pattern.pairs(slope)
    # As σ fades, ℓ bends by twice its slope, but the outer product falls as the square of that. The step in σ
    # would then grow without bound, and leave no room for any other.
    fading = np.minimum(2 * np.abs(gradient), 1.0) * (space.logarithmic & (space.fades != 0))
    lacking = np.fmax(fading - space.pattern.diagonals(curvature), 0.0)
    added = np.where(evaluation.full[:, None], -gradient * space.bend(evaluation.theta), lacking)
    return z, gradient, curvature + added[:, :, None] * space.pattern.diagonal


class Quadratic:
    """The model at `z`. A parameter that presses against the box is held there.

    Attributes:
        held: whether each parameter presses against the box, or has no room in it.
        spent: whether it heads for the end where it fades out, and has next to no effect left. It is not moved either.
        emerging: whether it has as little effect, but heads away from that end.
        distance: to the model's maximum, in standard errors.
        errors: the standard errors of the coordinates.
    """

    def __init__(self, z: Host, gradient: Host, curvature: Host, space: Space) -> None:
        xp = namespace(z)
        low, high = space.limits
        gradient = xp.where(xp.isfinite(gradient), gradient, 0.0)
        self.z = z
        self.space = space
        presses = ((z <= low) & (gradient < 0)) | ((z >= high) & (gradient > 0))
        self.held = space.free & (presses | (low == high))
        self.spent = self.emerging = xp.zeros_like(self.held)
        if np.any(space.fades):
            # An effect that goes as the square of σ or τ has derivatives in z of 2 and 4 times its size.
            slight = (xp.abs(gradient) < 2 * SPENT) & (xp.abs(space.pattern.diagonals(curvature)) < 4 * SPENT)
            slight &= space.free & space.logarithmic & (space.fades != 0) & ~self.held
            self.spent = slight & (gradient * space.fades >= 0)
            self.emerging = slight & (gradient * space.fades < 0)
        self.eigen = eigen = decomposed(curvature, space.free & ~self.held & ~self.spent, space.pattern)
        self._pull = eigen.pull(gradient)
        self.distance = xp.sqrt((self._pull**2 / eigen.sizes).sum(axis=1))
        self.errors = xp.sqrt(eigen.variances())

    def step(self, damping: Host) -> tuple[Host, Host]:
        """Levenberg and Marquardt's step, and the damping that would make it three times shorter."""
        xp = namespace(self.z)
        stiffness = self.eigen.sizes + damping[:, None]
        along = self._pull / stiffness
        step = self.eigen.push(along)
        excess = xp.maximum(xp.abs(step * self.space.logarithmic).max(axis=1) / _LONGEST_STEP, 1.0)
        typical = xp.nan_to_num((along**2 * stiffness).sum(axis=1) / (along**2).sum(axis=1), nan=1.0)
        return step / excess[:, None], damping + (3 * excess - 1) * typical
