"""Tiny matrices whose entries are arrays, so that many are worked on at once. Entries may be complex, or traced."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Matrix: TypeAlias = Sequence[Sequence[Any]]


def cholesky(matrix: Any, xp: ModuleType) -> Any:
    """The lower factor of each matrix on the last two axes. Unlike LAPACK's, it is analytic in complex entries."""
    columns = []
    for j, below in enumerate(np.tri(matrix.shape[-1]).T):
        columns.append(column := below * matrix[..., j] / xp.sqrt(matrix[..., j, j, None]))
        matrix = matrix - column[..., None] * column[..., None, :]
    return xp.stack(columns, axis=-1)


def eliminated(matrix: Matrix, right: Sequence[Any], xp: ModuleType) -> tuple[list[Any], Any]:
    """x, where matrix · x = right, and the log of the size of the determinant. The matrix must need no pivoting."""
    rows = [[*row, entry] for row, entry in zip(matrix, right, strict=True)]
    determinant = 1.0
    for j in range(len(rows)):
        pivot = [entry / rows[j][j] for entry in rows[j]]
        determinant = determinant * rows[j][j]
        rows = [
            pivot if i == j else [a - row[j] * b for a, b in zip(row, pivot, strict=True)] for i, row in enumerate(rows)
        ]
    return [row[-1] for row in rows], xp.log(xp.abs(determinant))


def root(covariance: Any, xp: ModuleType = np) -> Any:
    """A factor of each covariance, which may be singular. These are plain arrays, with the matrices last.

    It is the symmetric root of the correlations, which is unique. The signs of eigenvectors flip with rounding.
    """
    scale = deviations(covariance, xp)[..., None] + 1e-150
    values, vectors = xp.linalg.eigh(covariance / scale / scale.mT)
    return scale * (vectors * xp.sqrt(xp.maximum(values, 0.0))[..., None, :]) @ vectors.mT


def deviations(covariance: Any, xp: ModuleType = np) -> Any:
    """The standard deviations of each matrix on the last two axes."""
    return xp.sqrt(abs(covariance.diagonal(axis1=-2, axis2=-1)))
