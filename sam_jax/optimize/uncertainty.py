"""From the reading at a maximum to the estimate, its covariances and its Monte Carlo bias."""

import numpy as np

from sam_jax._types import Host
from sam_jax.optimize.newton import Status, Summit
from sam_jax.optimize.quadratic import Quadratic, Spectrum, in_coordinates
from sam_jax.optimize.space import Space

LAST_STEP = 0.016
"""The longest Newton step, in standard errors, that is taken without reading the likelihood again."""


class Uncertainty:
    """Theorems 3 and 4 for each problem of a batch.

    Attributes:
        theta, value: the estimate and its log-likelihood, after a last, tiny Newton step.
        held: whether a parameter sits on a bound of the box.
        definite: whether the curvature is positive definite in the other parameters.
        loose: whether the data leave a parameter without a standard error.
        observed: Bₙ⁻¹.
        monte_carlo: Bₙ⁻¹ Aₙ Bₙ⁻¹ / N.
        bias: Bₙ⁻¹ Σψ / N.
    """

    def __init__(self, summit: Summit, space: Space) -> None:
        reading = summit.reading
        z, gradient, curvature = in_coordinates(reading, space)
        local = Quadratic(z, gradient, curvature, space)
        self.converged = summit.status == Status.CONVERGED
        self.held, self.distance = local.held, local.distance
        last = self.converged & (local.distance < LAST_STEP)
        stepped = space.moved(reading.theta, z + local.step(np.zeros(len(z)))[0])
        self.theta = np.where(last[:, None], stepped, reading.theta)
        self.value = reading.value + np.where(last, local.distance**2 / 2, 0.0)

        # A parameter on a bound still adds to the errors of the others, if the curvature allows.
        spectrum = Spectrum(reading.curvature, space.free)
        if not spectrum.definite.all():
            spectrum = Spectrum(reading.curvature, space.free & (spectrum.definite[:, None] | ~self.held))
        self.definite = spectrum.definite
        self.observed = inverse = spectrum.inverse()
        used = spectrum.used[:, :, None] & spectrum.used[:, None]
        with np.errstate(all="ignore"):
            self.monte_carlo = inverse @ np.where(used, reading.noise, 0.0) @ inverse
            self.bias = np.einsum("mjk,mk->mj", inverse, np.where(spectrum.used, reading.bias, 0.0))
            self.bse = np.sqrt(np.einsum("mjj->mj", inverse))
            self.mc_se = np.sqrt(np.abs(np.einsum("mjj->mj", self.monte_carlo)))
            self.relative = space.relative(z, self.bse / space.from_z(z)[1])
            adrift = np.maximum(self.relative, space.relative(z, local.errors)) > 1
        self.loose = space.free & (spectrum.unsupported() | ~spectrum.used | (~self.converged[:, None] & adrift))

    def shortfall(self, tolerance: float) -> Host:
        """By what factor the draws must grow for errors and biases under `tolerance` standard errors."""
        with np.errstate(all="ignore"):
            unit = tolerance * self.bse
            factor = np.maximum((self.mc_se / unit) ** 2, np.abs(self.bias) / unit)
        return np.where(self.loose | (self.bse == 0), 0.0, factor).max(axis=1)
