"""The coordinates in which the optimisers work, where the parameter space has no edges."""

import dataclasses
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.numerics.indexing import namespace
from sam_jax.numerics.scales import REAL, Interval, from_line, to_line
from sam_jax.optimize.pattern import Pattern, dense_pattern
from sam_jax.runtime.stacks import alike


@dataclasses.dataclass(frozen=True)
class Space:
    """Each parameter as it is, as a logarithm or as a logit, inside a closed box.

    `low` and `high` are the box in the parameters' own units, of shape (parameters,) or (problems,
    parameters). Where the user gave no bound, they are the edges of the parameter space.
    """

    edges: tuple[Interval, ...]
    free: Host
    low: Host
    high: Host
    blocks: Host | None = None  # As in `Pattern`.
    fades: Host | int = 0  # For each parameter: −1 or +1 if its effect fades out towards that end, where it may rest.

    @classmethod
    def of(cls, model: Any, bounds: Mapping[str, Interval] = {}, fixed: Collection[str] = ()) -> "Space":
        """For a model, or for the `Groups` of a fit."""
        low, high = np.array([bounds.get(name, edge) for name, edge in model.param_bounds.items()]).T
        free = np.array([name not in fixed for name in model.param_bounds])
        edges = np.array([model.parameters.edges.get(name, np.nan) for name in model.param_bounds])
        fades = 1 * (edges == high) - ((edges == 0) & (low <= 0))
        return cls(tuple(model.param_bounds.values()), free, low, high, model.parameters.blocks, fades)

    def of_parameters(self, positions: Host) -> "Space":
        """That of these parameters alone."""
        edges = tuple(self.edges[j] for j in positions.tolist())
        return Space(edges, self.free[positions], self.low[positions], self.high[positions])

    def with_free(self, free: Host) -> "Space":
        return dataclasses.replace(self, free=free)

    def only(self, problems: Host) -> "Space":
        if self.low.ndim == 1:
            return self
        return dataclasses.replace(self, low=self.low[problems], high=self.high[problems])

    @cached_property
    def pattern(self) -> Pattern:
        """How a curvature in this space is stored."""
        return dense_pattern(len(self.edges)) if self.blocks is None else Pattern(len(self.edges), self.blocks)

    @cached_property
    def _by_edge(self) -> list[tuple[Interval, Any]]:
        """Each distinct interval, and the parameters that have it."""
        return [(self.edges[same[0]], np.array(same)) for same in alike(self.edges)]

    @cached_property
    def logarithmic(self) -> Host:
        """Whether a unit step in each coordinate is a factor of about e."""
        return np.array([edge != REAL for edge in self.edges])

    @cached_property
    def limits(self) -> tuple[Host, Host]:
        """The box in coordinates."""
        return self.to_z(self.low), self.to_z(self.high)

    def to_z(self, theta: Host) -> Host:
        z = np.empty(theta.shape)
        for edge, j in self._by_edge:
            z[..., j] = to_line(theta[..., j], edge, np)
        return z

    def from_z(self, z: Host) -> tuple[Host, Host]:
        """θ and dθ/dz."""
        theta, slope = np.empty((2, *z.shape))
        for edge, j in self._by_edge:
            theta[..., j], slope[..., j] = from_line(z[..., j], edge, np)
        return theta, slope

    def bend(self, theta: Host) -> Host:
        """θ″/θ′, which turns a Hessian in θ into one in z."""
        low, high = np.array(self.edges).T
        both = np.isfinite(low) & np.isfinite(high)
        return np.where(both, (high + low - 2 * theta) / (high - low), 1.0 * np.isfinite(low) - np.isfinite(high))

    def moved(self, theta: Host, z: Host) -> Host:
        """The parameters at `z`, inside the box, with the fixed ones exactly as in `theta`."""
        low, high = self.limits
        inside = np.where(z <= low, self.low, np.where(z >= high, self.high, self.from_z(z)[0]))
        return np.where(self.free, inside, theta)

    def relative(self, z: Any, errors: Any) -> Host:
        """Errors in coordinates, as rough shares of each parameter's own size."""
        return namespace(errors).where(self.logarithmic | (errors == 0), errors, errors / abs(z))

    def clip(self, theta: Any) -> Host:
        return np.clip(theta, self.low, self.high)

    def with_positive(self, chosen: Host) -> "Space":
        """The chosen parameters stay above 0, and so are searched in their logarithms."""
        edges = tuple(
            (max(low, 0.0) if flag else low, high) for flag, (low, high) in zip(chosen, self.edges, strict=True)
        )
        return dataclasses.replace(self, edges=edges, low=np.maximum(self.low, np.array(edges)[:, 0]))
