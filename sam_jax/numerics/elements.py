"""The polynomials and the quadrature of one element, on −1 ≤ ξ ≤ 1.

    f₀ = 1,      f₁ = (1 + ξ)/2,      fⱼ = Pⱼ − Pⱼ₋₂

Pⱼ is Legendre's. Only f₀ and f₁ reach the ends, and a constant has exactly no slope, however stiff the element is.
"""

from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from sam_jax._types import Array, Host
from sam_jax.numerics.quadrature import integration_weights

DEGREE = 12
"""Higher degrees need fewer functions, and lower ones grade better. This serves both."""

POINTS = 20
"""Gauss points in an element: 13 for a product of two polynomials, and 7 for a weight that falls by e²⁴."""

NODES, WEIGHTS = legendre.leggauss(POINTS)


def polynomials(xi: Array, xp: ModuleType = np) -> Any:
    """f₀ … f₁₂ at ξ, on a new last axis."""
    P = [xp.ones_like(xi), xi]
    for j in range(2, DEGREE + 1):
        P.append((2 - 1 / j) * xi * P[-1] - (1 - 1 / j) * P[-2])
    return xp.stack([P[0], (1 + xi) / 2, *(P[j] - P[j - 2] for j in range(2, DEGREE + 1))], axis=-1)


VALUES = polynomials(NODES)
SLOPES = np.column_stack(
    [0 * NODES, 0 * NODES + 0.5, legendre.legvander(NODES, DEGREE - 1)[:, 1:] * np.arange(3, 2 * DEGREE, 2)]
)
RUNNING_INTEGRAL = integration_weights(POINTS, NODES)
PROJECTION = np.linalg.solve(VALUES.T * WEIGHTS @ VALUES, VALUES.T * WEIGHTS)
"""Values at the nodes → coefficients of the polynomials."""


def below_and_above(density: Float[Host, "cells nodes items"], cell: Any, xi: Any) -> Float[Host, "2 items"]:
    """Its integrals on each side of a place for each item."""
    cells = np.arange(len(density))[:, None]
    whole = WEIGHTS @ density
    around = density[cell, :, np.arange(len(cell))]
    below = (whole * (cells < cell)).sum(axis=0) + (integration_weights(POINTS, xi) * around).sum(axis=1)
    above = (whole * (cells > cell)).sum(axis=0) + (integration_weights(POINTS, -xi)[:, ::-1] * around).sum(axis=1)
    return np.stack([below, above])
