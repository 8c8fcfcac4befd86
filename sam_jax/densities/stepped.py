"""The density for coefficients that change within a step: one mesh for all their values, and steps in time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, BatchedTheta, Host, Mask, Theta
from sam_jax.data.observations import Transitions
from sam_jax.data.segments import Segments
from sam_jax.densities.base import Task
from sam_jax.densities.moves import Moves
from sam_jax.densities.pointwise import PointwiseDensity
from sam_jax.densities.spectral.cover import halves_of
from sam_jax.densities.spectral.domain import Unmeshable, scan
from sam_jax.densities.spectral.mesh import Cells
from sam_jax.densities.spectral.subdomain import SIZES, Subdomain, depth
from sam_jax.densities.stepping import STAGES, Meshed, Stepping, masses
from sam_jax.densities.tails import tie_breakers, with_absorption
from sam_jax.densities.tolerance import agreeing
from sam_jax.models.base import named_params
from sam_jax.models.boundaries import on_boundary
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.numerics.elements import WEIGHTS, integration_weights
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import SMALL_MATRICES, kernel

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

_TAIL_STEPS = 24  # The steps in time for a distribution function, which leave about 10⁻⁶ of the mass.
_TRIES = 5  # How often the mesh and the steps of a chance of absorption may grow.
_CHANCE_TOLERANCE = 3e-7  # They grow until two tries agree this well.

_masses = kernel(static=1, options=SMALL_MATRICES)(masses)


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
    features = in_blocks(functools.partial(_features, model, np.array([inner.min(), inner.max()])), items)
    varied = np.ptp(features, axis=1) > 1e-9 * np.abs(features).max(axis=1)
    chosen = [
        *features[varied].argmin(axis=1),
        *features[varied].argmax(axis=1),
        *np.isnan(features).any(axis=0).nonzero()[0][:1],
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
        others = [scan(model, at, states, longest, first.coordinate) for at in moments[1:]]
        cells = Cells.of(first.domain(data.dt.min(), longest, depth(level), others), SIZES[0])
        pairs = zip(moments, (first, *others), strict=True)
        return cls(tuple(Subdomain(model, at, rows, data, scanned, level, cells) for at, scanned in pairs))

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
        return max(subdomain.staleness(subdomain.with_inputs(theta)) for subdomain in self.subdomains)


def _joint(task: Task, theta: Theta, rows: Host, level: int) -> Joint:
    model, batch = require_scalar(task.model, "A mesh"), task.batch
    return Joint.of(model, theta[batch.owner[rows[0]]], rows, batch.data.take(rows), batch.segments.take(rows), level)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SteppedDensity(PointwiseDensity):
    """Transitions of one problem on one mesh, with about `count` steps in time each."""

    joint: Joint
    count: int

    @classmethod
    def on(cls, task: Task, joint: Joint, count: int) -> Self:
        subdomain = joint.first
        moves = Meshed(subdomain.places, Moves.of(task.model, task.batch, subdomain.rows).steps)
        return cls(task, subdomain.rows, Stepping(), moves, joint=joint, count=0).with_steps(count)

    def with_steps(self, count: int) -> Self:
        each = max(count // self.segments, count // FEWEST_STEPS)
        return dataclasses.replace(self, shared=(self.joint.first.mesh, each), count=count)

    @property
    def cost_a_row(self) -> float:
        return _STAGE_COST * self.joint.first.cells.elements * STAGES * self.shared[1] * self.segments

    def finer(self, theta: Theta) -> "SteppedDensity":
        joint = _joint(self.task, theta, self.rows, self.joint.first.level + 1)
        elements = max(joint.demand / _REFINEMENT, self.joint.first.cells.elements + 1)
        return SteppedDensity.on(self.task, joint.sized(elements), 2 * self.count)

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        try:
            return super().measure(theta, wanted)
        except Unmeshable:
            return np.full(len(self.rows), np.nan), np.full(len(self.rows), np.inf)

    def staleness(self, theta: Theta, active: Mask) -> Host:
        staleness, problem = np.zeros(len(theta)), self.problems[0]
        if active[problem]:
            staleness[problem] = self.joint.staleness(theta[problem])
        return staleness

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        def total(density: PointwiseDensity) -> Callable[[Array], Array]:
            return lambda theta: self.by_problem(density.in_trace(theta).value)

        return agreeing(total(self), total(self.finer(pilot)))

    def masses(self, theta: Theta, count: int, size: int) -> tuple[Host, Host]:
        """As `stepping.masses`, with `count` steps in time and blocks of this size."""
        model, shared = self.task.model, self.with_steps(count).shared
        compiled = functools.partial(_masses, model, named_params(model, theta[self.problems[0]]), shared)
        return in_blocks(compiled, self.moves, size=size)

    def log_tails(self, theta: Theta, tolerance: float) -> Host:
        cell, xi, *_, absorbed = self.moves.places
        density, (lost, beyond) = self.masses(theta, _TAIL_STEPS, self.block_size)
        whole, cells = np.einsum("q,cqn->cn", WEIGHTS, density), np.arange(len(density))[:, None]
        around = density[cell[1], :, np.arange(len(self.rows))]
        below = (whole * (cells < cell[1])).sum(axis=0) + (integration_weights(xi[1]) * around).sum(axis=1)
        above = (whole * (cells > cell[1])).sum(axis=0) + (integration_weights(-xi[1])[:, ::-1] * around).sum(axis=1)
        shares = tie_breakers(self.task)[self.rows]
        return with_absorption(beyond + np.stack([below, above]), lost, absorbed, shares)


def stepped_cover(task: Task, theta: Theta, rows: Host, level: int) -> tuple[list[SteppedDensity], Unmeshable | None]:
    """Meshes for these rows of one problem, and why some have none, if the model is the cause."""
    densities: list[SteppedDensity] = []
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
            and len(densities) + len(waiting) < _MOST_MESHES
            and (halves := halves_of(joint.first))
        ):
            waiting += halves
        elif joint.demand <= LARGEST:
            densities.append(SteppedDensity.on(task, joint.sized(max(joint.demand, SIZES[1])), FEWEST_STEPS))
    return densities, obstacle


def absorbed_chance(task: Task, theta: Float[Host, " params"], side: int) -> tuple[float, float]:
    """For a task of one transition to an absorbing end: the chance to be absorbed there, and its measured error."""
    value, error = np.nan, np.inf
    for level in range(_TRIES):
        for density in stepped_cover(task, theta[None], np.zeros(1, int), level)[0]:
            better = float(density.masses(theta[None], _TAIL_STEPS * 3**level, 1)[1][0, int(side > 0), 0])
            value, error = better, abs(better - value)
        if error < _CHANCE_TOLERANCE:
            break
    return value, error
