"""One mesh with the transitions that it serves: their densities at any θ, and a measure of their error."""

import dataclasses
import functools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.data.observations import Transitions
from sam_jax.densities.spectral.coefficients import host_coefficients
from sam_jax.densities.spectral.domain import Depth, Edge, Scan, scan
from sam_jax.densities.spectral.expansion import Spectral, expand
from sam_jax.densities.spectral.law import TransitionLaw
from sam_jax.densities.spectral.mesh import PANELS, Cells, Mesh, Places
from sam_jax.densities.spectral.modes import modes
from sam_jax.densities.tails import with_absorption
from sam_jax.engine.evaluator import Program
from sam_jax.engine.plan import LAST_STEPS, Plan, Terms
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.elements import WEIGHTS
from sam_jax.runtime.blocks import few_sizes, in_blocks
from sam_jax.runtime.stacks import stack
from sam_jax.runtime.threads import serial_blas

SIZES = (4, 6, 9, 14, 21, 32, 48)
"""The numbers of elements. Each compiles once, and the next one up measures its error."""


LARGEST = SIZES[-2]  # No mesh has more elements, which leaves a larger size to measure the error.
REFINEMENT = 1.3
"""Each level raises the demand for elements by this factor, which cuts the error some twentyfold."""

_BLOCK = 2000
_TAILS_AT_A_BOUNDARY = 0.05  # Two meshes may differ this much in a log tail where no other density could take over.
_OUTER_SLACK = 2.0
"""An element past the data holds few paths, and so may be stretched this much further."""

_WALL = 14.0  # A density that falls by twice this across an element stops any path, and a steeper one has no digits.
_STRETCH = 0.45  # The staleness is 1 when the log of an element's length has changed by this.
_STEEPENING = 0.5  # It is also 1 when the fall across an element has changed by this share, plus _LEAST_FALL.
_LEAST_FALL = 6.0  # A change in the fall that any element can bear.


def depth(level: int) -> Depth:
    """What a domain leaves out. At level 0 each part is about 10⁻⁸, and each level cuts it a hundredfold."""
    return Depth(20.0 + 5 * level, 1e-4 / 10**level, 1e10 * 3**level)


class MeshShape(NamedTuple):
    """The model as the elements see it."""

    lengths: Float[Host, " elements"]  # In x, plus a part of √t, since shorter elements have resolution to spare.
    push: Float[Host, "elements nodes"]  # dU/dξ
    reflects: Host


@dataclasses.dataclass(frozen=True, eq=False)
class Subdomain(Plan):
    """`rows` numbers the transitions `data` within their batch.

    The mesh serves each row of `pilots`, which holds θ and the inputs of one moment. As a plan it is for a model whose
    inputs hold, and so has one moment.
    """

    model: ScalarModel
    pilots: Float[Host, "moments params"]
    rows: Host
    data: Transitions
    scan: Scan
    level: int
    cells: Cells

    name = "spectral"

    @classmethod
    def of(cls, model: ScalarModel, pilots: Host, rows: Host, data: Transitions, level: int) -> Self:
        """With the fewest elements. `demand` says how many it needs."""
        states = np.concatenate([data.v, data.w])
        longest = data.dt.max()
        first = scan(model, pilots[0], states, longest)
        others = [scan(model, at, states, longest, first.coordinate) for at in pilots[1:]]
        domain = first.domain(data.dt.min(), longest, depth(level), others)
        return cls(model, pilots, rows, data, first, level, Cells.of(domain, SIZES[0]))

    @property
    def demand(self) -> float:
        return float(REFINEMENT**self.level * self.cells.domain.demand[-1])

    def sized(self, least: float) -> Self:
        """With the first of the sizes that is large enough, or else the largest."""
        elements = next((size for size in SIZES if size >= least), SIZES[-1])
        return dataclasses.replace(self, cells=Cells.of(self.cells.domain, elements))

    def only(self, kept: Host) -> Self:
        return self if kept.all() else dataclasses.replace(self, rows=self.rows[kept], data=self.data.take(kept))

    def _moments(self, theta: Theta) -> Host:
        return np.hstack([theta.repeat(len(self.pilots), axis=0), self.pilots[:, theta.shape[1] :]])

    def finer(self, theta: Theta) -> "Subdomain":
        """With more elements on a wider domain. It shares no edge and no cut with this one."""
        subdomain = Subdomain.of(self.model, self._moments(theta), self.rows, self.data, self.level + 1)
        growth = max(subdomain.cells.domain.demand[-1] / self.cells.domain.demand[-1], 1.0)
        return subdomain.sized(1.1 * growth * self.cells.elements)

    @cached_property
    def mesh(self) -> Mesh:
        mesh = self.cells.mesh([end.reflects for end in self.scan.ends], self.data.dt.max())
        mesh.steepest[PANELS:-PANELS][self._slack > 1] = _WALL  # type: ignore[index]
        return mesh

    @cached_property
    def places(self) -> Places:
        below, above = (end.absorbs & (self.data.w == end.level) for end in self.scan.ends)
        return self.cells.places(self.data, above.astype(np.int32) - below)

    @cached_property
    def program(self) -> Program:
        """Each block solves the eigenproblem again, which costs about as much as 2000 transitions."""
        shared = self.mesh, self.pilots[0, len(self.model.param_names) :]
        size = min(few_sizes(len(self.rows), _BLOCK // 4), _BLOCK)
        return Program(Spectral(bool(self.places.absorbed.any())), self.model, self.places, shared, size)

    @cached_property
    def cost(self) -> float:
        size = self.cells.elements / SIZES[0]
        return float(size**2.2 + size**1.5 * len(self.rows) / 600)

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        """Without scores the same function runs in NumPy, so that trying or measuring a mesh compiles nothing."""
        if scores:
            return super().compute(theta, active, scores)
        with serial_blas():
            eigen = modes(host_coefficients(self.model, self._moments(theta)[0], self.mesh.states), self.mesh, np)
            expanded = functools.partial(expand, eigen, absorbing=bool(self.places.absorbed.any()), xp=np)
            return Terms(np.array(in_blocks(expanded, self.places, size=min(len(self.rows), _BLOCK))))

    @cached_property
    def at_pilot(self) -> Terms:
        return self.compute(self.pilots, np.ones(1, bool), False)

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]
        return float(self.at_pilot.touch.max())

    def law(self) -> TransitionLaw:
        return TransitionLaw(self.mesh, host_coefficients(self.model, self.pilots[0], self.mesh.states))

    def log_tails(self, theta: Theta, tolerance: float, key: Sequence[int]) -> Host:
        """Those on which two meshes agree to the tolerance. The error is absolute, so far tails stay unknown."""

        def tails(subdomain: Subdomain) -> Host:
            chances = in_blocks(subdomain.law().tails, subdomain.places, size=min(len(self.rows), _BLOCK))
            return with_absorption(chances[:2], chances[2:], self.places.absorbed, (*key, self.rows[0]))

        coarse = tails(self)
        fine = tails(self.finer(theta))
        at_a_boundary = any(side.edge != Edge.CUT for side in self.cells.domain.sides)
        agreed = np.abs(coarse - fine).max(axis=0) < (_TAILS_AT_A_BOUNDARY if at_a_boundary else tolerance)
        return np.where(agreed, fine, np.nan)

    def staleness(self, theta: Theta, active: Mask) -> float:
        then = self._pilot_shape
        now = self._shape(self._moments(theta))
        stretch = np.abs(np.log(now.lengths / then.lengths)) / _STRETCH
        allowed = _STEEPENING * np.abs(then.push) @ WEIGHTS + _LEAST_FALL
        staleness = np.maximum(stretch, np.abs(now.push - then.push) @ WEIGHTS / allowed) / self._slack
        switched = ((now.reflects != then.reflects) & self.mesh.layer).any()
        return max(float(np.nan_to_num(staleness, nan=np.inf).max()), LAST_STEPS * switched)

    @cached_property
    def _slack(self) -> Host:
        edges = self.cells.edges[PANELS:-PANELS]
        first, last = self.scan.z[[*self.scan.data]]
        return np.where((edges[1:] < first) | (edges[:-1] > last), _OUTER_SLACK, 1.0)

    @cached_property
    def _pilot_shape(self) -> MeshShape:
        return self._shape(self.pilots)

    def _shape(self, moments: Host) -> MeshShape:
        slope = np.asarray(self.mesh.slope)
        shapes = []
        for theta in moments:
            *on_nodes, reflects = map(np.asarray, host_coefficients(self.model, theta, self.mesh.states))
            drift, sigma = (part[: slope.size].reshape(slope.shape)[PANELS:-PANELS] for part in on_nodes)
            rate = np.where(sigma > 0, slope[PANELS:-PANELS] / sigma, np.nan)
            shapes.append(
                MeshShape(rate @ WEIGHTS + np.sqrt(self.data.dt.min()) / 3, 2 * drift / sigma * rate, reflects)
            )
        return stack(shapes)
