"""One mesh with the transitions that it serves: their densities at any θ, and a measure of their error."""

import dataclasses
import itertools
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host
from sam_jax.data.observations import Transitions
from sam_jax.densities.spectral.coefficients import Coefficients, differentiated
from sam_jax.densities.spectral.domain import Depth, Scan, Unmeshable, scan
from sam_jax.densities.spectral.expansion import Expansion, evaluate, expand
from sam_jax.densities.spectral.mesh import PANELS, Cells, Mesh, Places
from sam_jax.densities.spectral.modes import modes
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.elements import WEIGHTS
from sam_jax.runtime.blocks import filled_size, padded
from sam_jax.runtime.devices import ALONE, DeviceGroup
from sam_jax.runtime.threads import serial_blas

SIZES = (4, 6, 9, 14, 21, 32, 48)
"""The numbers of elements. Each compiles once, for all models, and the next one up measures its error."""

_BLOCK = 2000
"""The items of a call. Each call solves the eigenproblem, which costs about as much as this many transitions."""


_OVERSTATEMENT = 30
"""The highest polynomials carry 50 to 3000 times the true error, on the series in tests/reference."""

_OUTER_SLACK = 2.0
"""An element past the data holds few paths, and so may be stretched this much further."""

_WALL = 14.0  # A density that falls by twice this across an element stops any path, and a steeper one has no digits.
_STRETCH = 0.45  # The staleness is 1 when the log of an element's length has changed by this.
_STEEPENING = 0.5  # It is also 1 when the fall across an element has changed by this share, plus _LEAST_FALL.
_LEAST_FALL = 6.0  # A change in the fall that any element can bear.

_SWITCHED = 1.2
"""The staleness of an end that has changed between reflecting and absorbing: the step is taken, and the round ends."""


def depth(level: int) -> Depth:
    """What a domain leaves out. At level 0 each part is about 10⁻⁸, and each level cuts it a hundredfold."""
    return Depth(20.0 + 5 * level, 1e-4 / 10**level, 1e10 * 3**level)


class Shape(NamedTuple):
    """The model as the elements see it."""

    lengths: Float[Host, " elements"]  # In x, plus a part of √t, since shorter elements have resolution to spare.
    push: Float[Host, "elements nodes"]  # dU/dξ
    reflects: Host


class Block(NamedTuple):
    rows: Host
    mesh: Mesh
    places: Places


@dataclasses.dataclass(frozen=True, eq=False)
class Subdomain:
    """`rows` numbers the transitions `data` within their batch. The mesh was made at `pilot`, which has any inputs."""

    model: ScalarModel
    pilot: Host
    rows: Host
    data: Transitions
    scan: Scan
    level: int
    cells: Cells
    walled: bool = False  # Whether it must serve far from its pilot, where the drift past the data may be far steeper.

    @classmethod
    def of(cls, model: ScalarModel, theta: Host, rows: Host, data: Transitions, level: int, elements: int) -> Self:
        scanned = scan(model, theta, np.concatenate([data.v, data.w]), data.dt.max())
        domain = scanned.domain(data.dt.min(), data.dt.max(), depth(level))
        return cls(model, theta, rows, data, scanned, level, Cells.of(domain, elements))

    def sized(self, elements: int) -> Self:
        same = elements == self.cells.elements
        return self if same else dataclasses.replace(self, cells=Cells.of(self.cells.domain, elements))

    def only(self, kept: Host) -> Self:
        return self if kept.all() else dataclasses.replace(self, rows=self.rows[kept], data=self.data.take(kept))

    def with_inputs(self, theta: Host) -> Host:
        """θ with the inputs that this mesh was made for."""
        return np.append(theta, self.pilot[len(theta) :])

    def finer(self, theta: Host) -> "Subdomain":
        """A subdomain with more elements on a wider domain, made at `theta`. It shares no edge and no cut with this
        one.
        """
        subdomain = Subdomain.of(self.model, theta, self.rows, self.data, self.level + 1, self.cells.elements)
        growth = max(subdomain.cells.domain.demand[-1] / self.cells.domain.demand[-1], 1.0)
        return subdomain.sized(next((size for size in SIZES if size > 1.1 * growth * self.cells.elements), SIZES[-1]))

    @cached_property
    def mesh(self) -> Mesh:
        mesh = self.cells.mesh([end.reflects for end in self.scan.ends], self.data.dt.max())
        mesh.steepest[PANELS:-PANELS][(self._slack > 1) & self.walled] = _WALL  # type: ignore[index]
        return mesh

    @cached_property
    def places(self) -> Places:
        below, above = (end.absorbs & (self.data.w == end.level) for end in self.scan.ends)
        return self.cells.places(self.data, above.astype(np.int32) - below)

    @cached_property
    def absorbing(self) -> bool:
        return bool(self.places.absorbed.any())

    @cached_property
    def _kept(self) -> dict[Any, Any]:
        """The blocks on each group of devices, and the outcome at the last θ.

        A fit starts where the subdomain was tried, and is measured where it ends.
        """
        return {}

    def blocks(self, devices: DeviceGroup) -> list[Block]:
        if devices not in self._kept:
            count, size = len(self.rows), filled_size(_BLOCK, len(self.rows))
            places = ([padded(part, k, size) for part in self.places] for k in range(0, count, size))
            self._kept[devices] = [
                Block(self.rows[k * size :][:size], *devices.place((self.mesh, Places(*parts)), k))
                for k, parts in enumerate(places)
            ]
        return self._kept[devices]

    @property
    def cost(self) -> float:
        """About the milliseconds of one evaluation with scores, on two cores."""
        size = self.cells.elements / SIZES[0]
        return size**2.2 + size**1.5 * len(self.rows) / 600

    def evaluate(self, theta: Host, devices: DeviceGroup = ALONE, keep: bool = True) -> list[tuple[Expansion, Array]]:
        """For each block, on its device: the expansion and the scores."""
        key, known = self._kept.get("latest", (None, None))
        if key == (theta.tobytes(), devices):
            return known
        on_nodes = [
            differentiated(self.model, theta, block.mesh.states) for block in self.blocks(devices)[1 : devices.width]
        ]
        on_nodes.insert(0, self._coefficients(theta))
        outcome = [
            evaluate(self.absorbing, values, tangents, mesh, places, len(rows))
            for (values, tangents), (rows, mesh, places) in zip(itertools.cycle(on_nodes), self.blocks(devices))
        ]
        if keep:
            self._kept["latest"] = (theta.tobytes(), devices), outcome
        return outcome

    def _coefficients(self, theta: Host) -> tuple[Coefficients, Coefficients]:
        """A step asks for the staleness at its θ, and then for the densities."""
        key, known = self._kept.get("coefficients", (None, None))
        if key != theta.tobytes():
            self._kept["coefficients"] = key, known = (
                theta.tobytes(),
                differentiated(self.model, theta, self.mesh.states),
            )
        return known

    def expansion(self, theta: Host) -> Any:
        """On the host, without scores. Unless they are at hand it needs no kernel, so a trial compiles nothing."""
        (at, _), known = self._kept.get("latest", ((None, None), None))
        if at == theta.tobytes():
            parts = [part for part, _ in known]
        else:
            with np.errstate(all="ignore"):
                eigen = modes(Coefficients(*map(np.asarray, self._coefficients(theta)[0])), self.mesh, np)
                firsts = range(0, len(self.rows), _BLOCK)
                blocks = (Places(*(part[..., k : k + _BLOCK] for part in self.places)) for k in firsts)
                parts = [expand(eigen, places, self.absorbing, np) for places in blocks]
        return Expansion(*(np.concatenate(field)[: len(self.rows)] for field in zip(*parts, strict=True)))

    @property
    def rounding(self) -> float:
        """The largest rounding error of a log density at the pilot."""
        return float(self.estimate[1].max())

    @cached_property
    def estimate(self) -> tuple[Host, Host]:
        """The likely error of each log density at the pilot, from truncation and from rounding. It is not measured."""
        with serial_blas():
            expansion = self.expansion(self.pilot)
        truncation = np.where(np.isfinite(expansion.value), expansion.truncation / _OVERSTATEMENT, np.inf)
        return _or_infinite(truncation), _or_infinite(expansion.rounding)

    def measure(self, theta: Host) -> tuple[Host, Host]:
        """The log densities on a finer mesh, and an error that covers both them and those on this one."""
        try:
            with serial_blas():
                value, fine = self.expansion(theta).value, self.finer(theta).expansion(theta)
        except Unmeshable:
            return np.full(len(self.rows), np.nan), np.full(len(self.rows), np.inf)
        with np.errstate(invalid="ignore"):
            # Two meshes can agree by chance, which the finer one's own estimates cover.
            error = 2 * np.abs(value - fine.value) + fine.truncation / 3 + fine.rounding
        return fine.value, _or_infinite(error)

    def staleness(self, theta: Host) -> float:
        """How far `theta` has taken the model from the one that the mesh was made for. Past 1 it needs a new one."""
        then, now = self._pilot_shape, self._shape(theta)
        with np.errstate(all="ignore"):
            stretch = np.abs(np.log(now.lengths / then.lengths)) / _STRETCH
            allowed = _STEEPENING * np.abs(then.push) @ WEIGHTS + _LEAST_FALL
            staleness = np.maximum(stretch, np.abs(now.push - then.push) @ WEIGHTS / allowed) / self._slack
        switched = ((now.reflects != then.reflects) & self.mesh.layer).any()
        return max(float(_or_infinite(staleness).max()), _SWITCHED * switched)

    @cached_property
    def _slack(self) -> Host:
        edges, (first, last) = self.cells.edges[PANELS:-PANELS], self.scan.z[[*self.scan.data]]
        return np.where((edges[1:] < first) | (edges[:-1] > last), _OUTER_SLACK, 1.0)

    @cached_property
    def _pilot_shape(self) -> Shape:
        return self._shape(self.pilot)

    def _shape(self, theta: Host) -> Shape:
        on_nodes, slope = self._coefficients(theta)[0], np.asarray(self.mesh.slope)
        drift, sigma = (np.asarray(part)[: slope.size].reshape(slope.shape)[PANELS:-PANELS] for part in on_nodes[:2])
        with np.errstate(all="ignore"):
            rate = np.where(sigma > 0, slope[PANELS:-PANELS] / sigma, np.nan)
            return Shape(
                rate @ WEIGHTS + np.sqrt(self.data.dt.min()) / 3,
                2 * drift / sigma * rate,
                np.asarray(on_nodes.reflects),
            )


def _or_infinite(errors: Host) -> Host:
    return np.where(np.isnan(errors), np.inf, errors)
