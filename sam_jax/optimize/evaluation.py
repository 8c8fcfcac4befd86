"""What an optimiser sees of the function that it maximises."""

from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.numerics.indexing import namespace

_Record = TypeVar("_Record")


class Evaluation(NamedTuple):
    """The objective at `theta`. The fields from `curvature` on are NaN unless the evaluation is `full`."""

    theta: Theta
    full: Mask
    value: Float[Host, " problems"]
    gradient: Theta
    outer: Float[Host, "problems params width"]  # Σ score scoreᵀ
    curvature: Float[Host, "problems params width"]  # Bₙ = −∇²ℓ
    variance: Float[Host, " problems"]  # Of the value.
    noise: Float[Host, "problems params width"]  # Aₙ/N, the covariance of the gradient.
    bias: Theta  # Of the gradient.

    @classmethod
    def blank(cls, theta: Theta) -> Self:
        m, p = theta.shape
        matrix = (m, p, p)
        shapes = ((m,), (m, p), matrix, matrix, (m,), matrix, (m, p))
        return cls(theta, np.zeros(m, bool), *(np.full(shape, np.nan) for shape in shapes))

    @property
    def finite(self) -> Host:
        curved = ~self.full | np.isfinite(self.curvature).all(axis=(1, 2))
        return np.isfinite(self.value) & np.isfinite(self.outer).all(axis=(1, 2)) & curved


class Objective(Protocol):
    """What the optimisers need."""

    def evaluate(self, theta: Theta, active: Mask, full: Mask, earlier: Evaluation | None) -> Evaluation:
        """The objective for the active problems, with its curvature where `full`. `earlier` sets the scales."""


def where(chosen: Any, new: _Record, old: _Record) -> _Record:
    """The rows of `new` for the chosen problems, and those of `old` for the rest."""
    xp = namespace(chosen)
    if xp is np and chosen.all():
        return new
    return jax.tree.map(lambda a, b: xp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)
