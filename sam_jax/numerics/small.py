"""Tiny matrices whose entries are arrays, so that many are worked on at once. Entries may be complex, or traced."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from sam_jax._types import Host

Matrix: TypeAlias = Sequence[Sequence[Any]]


def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    """Over the length of the shorter one."""
    return sum(x * y for x, y in zip(a, b, strict=False))


def transposed(matrix: Matrix) -> Matrix:
    return [*zip(*matrix, strict=True)]


def times(matrix: Matrix, vector: Sequence[Any]) -> list[Any]:
    return [dot(row, vector) for row in matrix]


def cholesky(matrix: Matrix, xp: ModuleType) -> Matrix:
    """The lower factor."""
    rows: list[list[Any]] = []
    for i, given in enumerate(matrix):
        row = forward_solved(rows, given[:i])
        rows.append([*row, xp.sqrt(given[i] - dot(row, row)), *[0.0] * (len(matrix) - i - 1)])
    return rows


def forward_solved(lower: Matrix, right: Sequence[Any]) -> list[Any]:
    """x, where lower · x = right."""
    solution: list[Any] = []
    for i, (row, entry) in enumerate(zip(lower, right, strict=True)):
        solution.append((entry - dot(row, solution)) / row[i])
    return solution


def back_solved(lower: Matrix, right: Sequence[Any]) -> list[Any]:
    """x, where lowerᵀ · x = right."""
    return forward_solved([row[::-1] for row in transposed(lower)[::-1]], right[::-1])[::-1]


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


def root(covariance: Host) -> Host:
    """A factor of each covariance, which may be singular. These are plain arrays, with the matrices last.

    It is the symmetric root of the correlations, which is unique. The signs of eigenvectors flip with rounding.
    """
    scale = np.sqrt(np.abs(covariance.diagonal(axis1=-2, axis2=-1)))[..., None] + 1e-150
    values, vectors = np.linalg.eigh(covariance / scale / scale.mT)
    return scale * (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.mT
