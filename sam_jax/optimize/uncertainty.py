"""From the evaluation at a maximum to the estimate, its covariances and its Monte Carlo bias.

    cov = Bₙ⁻¹,      Monte Carlo cov = Bₙ⁻¹ Aₙ Bₙ⁻¹ / N,      bias = Bₙ⁻¹ Σψ / N

These are Theorems 3 and 4 of Beskos, Papaspiliopoulos and Roberts (2009).
"""

import numpy as np

from sam_jax._types import Host
from sam_jax.numerics.small import deviations
from sam_jax.optimize.eigen import decomposed
from sam_jax.optimize.newton import Optimum
from sam_jax.optimize.quadratic import Quadratic, in_coordinates
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Status

LAST_STEP = 0.032
"""The longest Newton step, in standard errors, that is taken without evaluating the likelihood again."""


class Uncertainty:
    """Theorems 3 and 4 for each problem of a batch.

    Attributes:
        theta, value: the estimate and its log-likelihood, after a last, tiny Newton step.
        held: whether a parameter sits on a bound of the box.
        spent: as in `Quadratic`.
        definite: whether the curvature is positive definite in the other parameters.
        loose: whether the data leave a parameter without a standard error.
        covariance: Bₙ⁻¹.
        monte_carlo: Bₙ⁻¹ Aₙ Bₙ⁻¹ / N.
        bias: Bₙ⁻¹ Σψ / N.
        sandwich: the function from a matrix M to Bₙ⁻¹ M Bₙ⁻¹.
    """

    def __init__(self, optimum: Optimum, space: Space) -> None:
        evaluation = optimum.evaluation
        z, gradient, curvature = in_coordinates(evaluation, space)
        local = Quadratic(z, gradient, curvature, space)
        self.converged = optimum.status == Status.CONVERGED
        self.held = local.held
        self.spent = local.spent
        self.distance = local.distance
        last = self.converged & (local.distance < LAST_STEP)
        stepped = space.moved(evaluation.theta, z + local.step(np.zeros(len(z)))[0])
        self.theta = np.where(last[:, None], stepped, evaluation.theta)
        self.value = evaluation.value + np.where(last, local.distance**2 / 2, 0.0)

        # A parameter on a bound still adds to the errors of the others, if the curvature allows.
        used = space.free & (space.low != space.high) & ~self.spent
        eigen = decomposed(evaluation.curvature, used, space.pattern)
        if not eigen.definite.all():
            eigen = decomposed(evaluation.curvature, used & (eigen.definite[:, None] | ~self.held), space.pattern)
        self.definite = eigen.definite
        self.covariance = eigen.inverse()
        self.sandwich = eigen.sandwich
        self.monte_carlo = eigen.sandwich(evaluation.noise)
        self.bias = eigen.push(eigen.pull(np.where(eigen.used, evaluation.bias, 0.0)) / eigen.sizes)
        self.bse = deviations(self.covariance)
        self.mc_se = deviations(self.monte_carlo)
        self.relative = space.relative(z, self.bse / space.from_z(z)[1])
        diverging = np.maximum(self.relative, space.relative(z, local.errors)) > 1
        self.loose = space.free & (eigen.unsupported() | ~eigen.used | (~self.converged[:, None] & diverging))

    def shortfall(self, tolerance: float) -> Host:
        """By what factor the draws must grow for errors and biases under `tolerance` standard errors."""
        unit = tolerance * self.bse
        factor = np.maximum((self.mc_se / unit) ** 2, np.abs(self.bias) / unit)
        return np.where(self.loose | (self.bse == 0), 0.0, factor).max(axis=1)
