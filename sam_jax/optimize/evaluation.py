"""What an optimiser sees of the function that it maximises."""

import dataclasses
from typing import Protocol, Self

import numpy as np

from sam_jax._types import Host


@dataclasses.dataclass
class Record:
    """Arrays with one row a problem."""

    def put(self, where: Host, other: Self, rows: Host | slice | None = None) -> None:
        """Overwrite the rows `where` with the same rows of `other`, or with its `rows`."""
        for name, mine in vars(self).items():
            theirs = getattr(other, name)
            if isinstance(mine, Record):
                mine.put(where, theirs, rows)
            else:
                mine[where] = theirs[where if rows is None else rows]


@dataclasses.dataclass
class Evaluation(Record):
    """The objective at `theta`. The fields from `curvature` on are NaN unless the evaluation is `full`."""

    theta: Host
    full: Host
    value: Host
    gradient: Host
    outer: Host  # Σ score scoreᵀ
    curvature: Host  # Bₙ = −∇²ℓ
    variance: Host  # Of the value.
    noise: Host  # Aₙ/N, the covariance of the gradient.
    bias: Host  # Of the gradient.

    @classmethod
    def blank(cls, theta: Host) -> Self:
        m, p = theta.shape
        shapes = ((m,), (m, p), (m, p, p), (m, p, p), (m,), (m, p, p), (m, p))
        return cls(theta.copy(), np.zeros(m, bool), *(np.full(shape, np.nan) for shape in shapes))

    @property
    def finite(self) -> Host:
        curved = ~self.full | np.isfinite(self.curvature).all(axis=(1, 2))
        return np.isfinite(self.value) & np.isfinite(self.outer).all(axis=(1, 2)) & curved


class Objective(Protocol):
    """What the optimisers need."""

    def evaluate(self, theta: Host, active: Host, full: Host, earlier: Evaluation | None) -> Evaluation:
        """The objective for the active problems. `earlier` is an earlier evaluation, which sets the scales."""
