"""Elements on a domain, and the places of transitions among them. A mesh is frozen, so θ enters only through b and σ.

The *cells* of a mesh are its elements, with some panels of pure quadrature on each side for a singular end's layer.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from sam_jax._types import Array, Batched, Host
from sam_jax.data.observations import Transitions
from sam_jax.densities.spectral.domain import Domain, Edge
from sam_jax.numerics.elements import DEGREE, NODES, polynomials
from sam_jax.runtime.blocks import BLOCK_SIZE, padded

PANELS = 10

_PANEL_EDGES = np.concatenate([[0.0], np.cumsum([3.0, 5, 8, 12, 18, 25, 30, 33, 33, 33])])
"""Their distances in z from the last element. They start narrow, where a steep density still has its mass."""


class Mesh(NamedTuple):
    """What the kernels need of a mesh. It is a pytree."""

    states: Batched  # The nodes of all cells, flat and padded.
    slope: Float[Array, "cells nodes"]  # dv/dξ
    basis: Float[Array, "elements polynomials functions"]  # Each global function in each element's polynomials.
    layer: Bool[Array, " 2"]  # Whether each side ends in a layer.
    penalty: Float[Array, " 2"]  # For a side that ends at a boundary, its stiffness if it absorbs. Otherwise 0.
    shift: Float[Array, ""]  # τ, the longest step.
    steepest: Float[Array, " cells"]  # Where the drift is a wall, it counts as no steeper than this, in dU/dξ.

    @property
    def ends(self) -> Float[Array, "2 functions"]:
        """Each function at both ends: its f₀ in the first element, and f₀ + f₁ in the last."""
        return self.basis[np.array([0, -1]), 0] + np.array([[0.0], [1.0]]) * self.basis[-1, 1]


class Places(NamedTuple):
    """Transitions on a mesh, with items last. It is a pytree."""

    cell: Int[Array, "2 items"]  # Of v and of w.
    xi: Float[Array, "2 items"]
    t: Batched
    log_slope: Batched  # log dv/dξ at w
    absorbed: Int[Array, " items"]  # −1 or +1 if w is the lower or the upper end, and otherwise 0.


class Cells(NamedTuple):
    """The edges of the cells, in z."""

    domain: Domain
    edges: Host

    @classmethod
    def of(cls, domain: Domain, elements: int, through: Sequence[float] = ()) -> Self:
        """Elements that share the demand equally, with further edges at the states `through`."""
        inner = np.interp(np.linspace(0, domain.demand[-1], elements + 1), domain.demand, domain.z)
        inner = np.union1d(inner, np.clip(domain.coordinate.z(np.array(through)), inner[0], inner[-1]))
        below, above = (side.z + (side.far - side.z) * _PANEL_EDGES[1:] / _PANEL_EDGES[-1] for side in domain.sides)
        return cls(domain, np.concatenate([below[::-1], inner, above]))

    @property
    def elements(self) -> int:
        return len(self.edges) - 1 - 2 * PANELS

    def nodes(self) -> tuple[Float[Host, "cells nodes"], Float[Host, "cells nodes"]]:
        """The states at the nodes, and dv/dξ there. Unused panels repeat a harmless element."""
        cells = np.arange(len(self.edges) - 1)
        cells = np.where(np.diff(self.edges) > 0, cells, PANELS + self.elements // 2)
        half = np.diff(self.edges)[cells, None] / 2
        states = self.domain.coordinate.state(self.edges[cells, None] + half * (1 + NODES))
        return states, self.domain.coordinate.slope(states) * half

    def end_conditions(self) -> tuple[Host, Host]:
        """`Mesh.layer` and `Mesh.penalty`."""
        edges = np.array([side.edge for side in self.domain.sides])
        return edges == Edge.LAYER, (edges == Edge.REGULAR) * self.domain.penalty

    def mesh(self, reflecting: Sequence[bool], longest: float) -> Mesh:
        states, slope = self.nodes()
        flat = padded(states.ravel(), 0, -(-states.size // BLOCK_SIZE) * BLOCK_SIZE)
        steepest = np.full(len(slope), np.inf)
        return Mesh(flat, slope, self._basis(reflecting), *self.end_conditions(), np.array(longest), steepest)

    def _basis(self, reflecting: Sequence[bool]) -> Host:
        """A hat at each vertex, and the bubbles.

        Next to a reflecting layer the hats are summed into steps that are flat up to the end. The stiffness there is
        huge, and would otherwise have to cancel between neighbours for a nearly constant function.
        """
        count = self.elements
        vertices = self.edges[PANELS:-PANELS]
        values = np.eye(count + 1)
        lower, upper = self.domain.sides
        if reflecting[0] and lower.edge == Edge.LAYER:
            k = min(int(np.sum(vertices < lower.stiff)), count // 2)
            values[:k, :k] = np.triu(np.ones((k, k)))
        if reflecting[1] and upper.edge == Edge.LAYER and (k := min(int(np.sum(vertices > upper.stiff)), count // 2)):
            values[-k:, -k:] = np.tril(np.ones((k, k)))
        basis = np.zeros((count, DEGREE + 1, count * DEGREE + 1))
        basis[:, 0, : count + 1] = values[:-1]
        basis[:, 1, : count + 1] = np.diff(values, axis=0)
        basis[:, 2:, count + 1 :] = np.eye(count * (DEGREE - 1)).reshape(count, DEGREE - 1, -1)
        return basis

    def locate(self, states: Host) -> tuple[Host, Host, Host]:
        """The cell of each state, its ξ, and dv/dξ there."""
        coordinate = self.domain.coordinate
        lower, upper = self.domain.sides
        z = np.clip(coordinate.z(states), self.edges[0], self.edges[-1])
        first, last = (PANELS * (side.edge != Edge.LAYER) for side in (lower, upper))
        cell = np.clip(np.searchsorted(self.edges, z) - 1, first, len(self.edges) - 2 - last)
        half = np.diff(self.edges)[cell] / 2
        return cell.astype(np.int32), (z - self.edges[cell]) / half - 1, coordinate.slope(states) * half

    def places(self, data: Transitions, absorbed: Host) -> Places:
        cell, xi, slope = self.locate(np.stack([data.v, data.w]))
        return Places(cell, xi, data.dt, np.log(np.where(absorbed, 1.0, slope[1])), absorbed)


def in_element(count: int, cell: Array, xi: Array, xp: ModuleType) -> tuple[Array, Array]:
    """The element of each place among so many, and its polynomials there. In a panel they are those at the end."""
    xi = xp.where(cell < PANELS, -1.0, xp.where(cell >= PANELS + count, 1.0, xi))
    return xp.clip(cell - PANELS, 0, count - 1), polynomials(xi, xp)
