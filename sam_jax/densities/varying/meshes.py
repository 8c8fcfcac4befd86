"""The parts that have a mesh: a subdomain for inputs that hold, and steps in time for coefficients that change."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, BatchedTheta, Host, Mask, Theta
from sam_jax.data.observations import Transitions
from sam_jax.data.segments import Segments
from sam_jax.densities.base import Densities, Task, agreeing
from sam_jax.densities.slots import BlockRows
from sam_jax.densities.spectral.cover import halves_of
from sam_jax.densities.spectral.domain import Unmeshable, scan
from sam_jax.densities.spectral.mesh import Cells
from sam_jax.densities.spectral.subdomain import SIZES, Subdomain, depth
from sam_jax.densities.varying.moves import Moves
from sam_jax.densities.varying.rungs import Part, Rung
from sam_jax.densities.varying.stepping import STAGES, Meshed, Stepping
from sam_jax.models.base import named_params
from sam_jax.models.boundaries import on_boundary
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel

_SHARES = np.array([0.0, 0.19, 0.41, 0.62, 0.83, 1.0])  # Where in each segment the coefficients are looked at.
_MOST_MOMENTS = 6000  # At how many moments in all.

_COMFORTABLE = 9  # Past so many elements, the transitions are split between two meshes.
LARGEST = 32  # No mesh has more elements.
_MOST_MESHES = 24  # No problem has more meshes.

_REFINEMENT = 1.3
"""Each level raises the demand for elements by this factor."""

FEWEST_STEPS = 8
"""In time. They leave about 10⁻⁵ in a log density, and more in its tails."""

_STAGE_COST = 0.008
"""About the milliseconds of one element in one stage, with the scores."""


@kernel(static=1)
def _features(model: ScalarModel, states: Array, theta: BatchedTheta) -> Batched:
    p, v = named_params(model, theta), states[:, None] + 0 * theta[0]
    sigma = model.diffusion(v, p) + 0 * v
    return jnp.concatenate([model.drift(v, p) / sigma**2, sigma[:1]])


def extremes(model: ScalarModel, theta: Host, segments: Segments, states: Host) -> Float[Host, "moments params"]:
    """θ with the inputs of the moments at which σ, and b/σ² at the ends of `states`, are least and greatest."""
    shares = _SHARES if model._timed else _SHARES[:1]
    count = len(segments.end)
    rows = np.unique(np.linspace(0, count - 1, min(count, _MOST_MOMENTS // len(shares))).astype(int))
    inputs = np.concatenate([segments.at(model.inputs, rows, share) for share in shares], axis=1)
    items = np.concatenate([theta[:, None].repeat(inputs.shape[1], axis=1), inputs])
    if not model.inputs:
        return items.T[:1]
    inner = states[~on_boundary(model, states)]
    inner = inner if inner.size else states
    found = in_blocks(functools.partial(_features, model, np.array([inner.min(), inner.max()])), items)
    varied = np.ptp(found, axis=1) > 1e-9 * np.abs(found).max(axis=1)
    chosen = [
        *found[varied].argmin(axis=1),
        *found[varied].argmax(axis=1),
        *np.isnan(found).any(axis=0).nonzero()[0][:1],
    ]
    return items.T[np.unique(chosen or [0])]


@dataclasses.dataclass(frozen=True, eq=False)
class Joint:
    """One mesh for a model at several moments. It is a subdomain at each, and they share their cells."""

    subdomains: tuple[Subdomain, ...]

    @classmethod
    def of(cls, model: ScalarModel, theta: Host, rows: Host, data: Transitions, segments: Segments, level: int) -> Self:
        states, longest = np.concatenate([data.v, data.w]), data.dt.max()
        moments = extremes(model, theta, segments, states)
        first = scan(model, moments[0], states, longest)
        others = [scan(model, own, states, longest, first.coordinate) for own in moments[1:]]
        cells = Cells.of(first.domain(data.dt.min(), longest, depth(level), others), SIZES[0])
        pairs = zip(moments, (first, *others), strict=True)
        return cls(tuple(Subdomain(model, own, rows, data, found, level, cells) for own, found in pairs))

    @property
    def first(self) -> Subdomain:
        return self.subdomains[0]

    @property
    def demand(self) -> float:
        return _REFINEMENT**self.first.level * self.first.cells.domain.demand[-1]

    def sized(self, least: float) -> "Joint":
        """With the first of the sizes that is large enough."""
        cells = Cells.of(self.first.cells.domain, next((size for size in SIZES if size >= least), SIZES[-1]))
        return Joint(tuple(dataclasses.replace(subdomain, cells=cells) for subdomain in self.subdomains))

    def staleness(self, theta: Host) -> float:
        return max(
            subdomain.staleness(np.append(theta, subdomain.pilot[len(theta) :])) for subdomain in self.subdomains
        )


def _joint(task: Task, theta: Theta, rows: Host, level: int) -> Joint:
    model, batch = require_scalar(task.model, "A mesh"), task.batch
    return Joint.of(model, theta[batch.owner[rows[0]]], rows, batch.data.take(rows), batch.segments.take(rows), level)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Stepped(Rung):
    """Transitions of one problem on one mesh, with about `count` steps in time each."""

    joint: Joint
    count: int

    @classmethod
    def on(cls, task: Task, joint: Joint, count: int) -> Self:
        subdomain = joint.first
        items = Meshed(subdomain.places, Moves.of(task.model, task.batch, subdomain.rows).steps)
        return cls(task, subdomain.rows, Stepping(), items, joint=joint, count=0).with_steps(count)

    def with_steps(self, count: int) -> Self:
        each = max(count // len(self.items.steps.length), count // FEWEST_STEPS)
        return dataclasses.replace(self, shared=(self.joint.first.mesh, each), count=count)

    @property
    def cost(self) -> float:
        return _STAGE_COST * self.joint.first.cells.elements * STAGES * self.shared[1] * len(self.items.steps.length)

    def finer(self, theta: Theta) -> "Stepped":
        joint, elements = (
            _joint(self.task, theta, self.rows, self.joint.first.level + 1),
            self.joint.first.cells.elements,
        )
        return Stepped.on(self.task, joint.sized(max(joint.demand / _REFINEMENT, elements + 1)), 2 * self.count)

    def measure(self, theta: Theta) -> tuple[Host, Host]:
        try:
            return super().measure(theta)
        except Unmeshable:
            return np.full(len(self.rows), np.nan), np.full(len(self.rows), np.inf)

    def staleness(self, theta: Theta) -> float:
        return self.joint.staleness(theta[self.problems[0]])

    def pure(self, pilot: Theta) -> Callable[[Array], Array]:
        finer = self.finer(pilot)
        return agreeing(lambda theta: self.in_trace(theta).value.sum(), lambda theta: finer.in_trace(theta).value.sum())


def stepped_cover(task: Task, theta: Theta, rows: Host, level: int) -> tuple[list[Stepped], Unmeshable | None]:
    """Meshes for these rows of one problem, and why some have none, if the model is the cause."""
    found: list[Stepped] = []
    waiting, obstacle = [rows], None
    for _ in range(2 * _MOST_MESHES):
        if not waiting:
            break
        try:
            joint = _joint(task, theta, waiting.pop(), level)
        except Unmeshable as error:
            obstacle = error
            continue
        if (
            not joint.demand <= _COMFORTABLE
            and len(found) + len(waiting) < _MOST_MESHES
            and (halves := halves_of(joint.first))
        ):
            waiting += halves
        elif joint.demand <= LARGEST:
            found.append(Stepped.on(task, joint.sized(max(joint.demand, SIZES[1])), FEWEST_STEPS))
    return found, obstacle


@dataclasses.dataclass(frozen=True, eq=False)
class Held(Part):
    """A subdomain of the spectral engine, for transitions of one problem that share their inputs."""

    task: Task
    rows: Host
    subdomain: Subdomain

    @property
    def name(self) -> str:
        return "spectral"

    @property
    def cost(self) -> float:
        return self.subdomain.cost / len(self.rows)

    def _at(self, theta: Theta) -> Host:
        return np.append(theta[self.problems[0]], self.subdomain.pilot[theta.shape[1] :])

    @cached_property
    def _slots(self) -> list[BlockRows]:
        owner, devices = self.task.batch.owner, self.task.devices
        blocks = enumerate(self.subdomain.blocks(devices))
        return [BlockRows.of(block.rows, owner, len(block.places.t), devices, turn) for turn, block in blocks]

    def densities(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        if active[self.problems[0]]:
            outcomes = [self.subdomain.evaluate(self._at(theta), self.task.devices, False) for theta in thetas]
            for slots, *found in zip(self._slots, *jax.block_until_ready(outcomes), strict=True):
                yield [Densities(slots, own.value, np.asarray(score)[: thetas.shape[2]]) for own, score in found]

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]:
        if active[self.problems[0]]:
            size, found = theta.shape[1], self.subdomain.hessians(self._at(theta), self.task.devices)
            yield from zip(self._slots, (np.asarray(own)[:size, :size] for own in found), strict=True)

    def measure(self, theta: Theta) -> tuple[Host, Host]:
        return self.subdomain.measure(self._at(theta))

    def staleness(self, theta: Theta) -> float:
        return self.subdomain.staleness(self._at(theta))

    def pure(self, pilot: Theta) -> Callable[[Array], Array]:
        checked = agreeing(self.subdomain.traced, self.subdomain.finer(self._at(pilot)).traced)
        return lambda theta: checked(jnp.concatenate([theta, self.subdomain.pilot[len(theta) :]]))
