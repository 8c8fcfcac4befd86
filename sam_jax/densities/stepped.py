"""The density for coefficients that change within a step: one mesh for all their values, and steps in time."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, BatchedTheta, Host, Mask, Theta
from sam_jax.data.segments import Segments
from sam_jax.densities.moves import Moves
from sam_jax.densities.spectral.cover import cover
from sam_jax.densities.spectral.subdomain import REFINEMENT, SIZES, Subdomain
from sam_jax.densities.stepping import Meshed, Stepping, masses
from sam_jax.densities.tails import with_absorption
from sam_jax.engine.evaluator import Program
from sam_jax.engine.plan import Plan
from sam_jax.engine.pure import Pure
from sam_jax.engine.task import Task
from sam_jax.models.base import named_params
from sam_jax.models.boundaries import on_boundary
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.numerics.elements import below_and_above
from sam_jax.numerics.indexing import evenly
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import SMALL_MATRICES, kernel

_SHARES = np.array([0.0, 0.19, 0.41, 0.62, 0.83, 1.0])  # Where in each segment the coefficients are looked at.
_MOST_MOMENTS = 6000  # At how many moments in all.

_COMFORTABLE = 9  # Past so many elements, the transitions are split between two meshes.


FEWEST_STEPS = 8
"""In time. They leave about 10⁻⁵ in a log density, and more in its tails."""


_STEP_COST = 0.04  # Of one element in one step.
_BLOCK = 3
_TAIL_STEPS = 24  # The steps in time for a distribution function, which leave about 10⁻⁶ of the mass.
_TRIES = 5  # How often the mesh and the steps of a chance of absorption may grow.
_CHANCE_TOLERANCE = 3e-7  # They grow until two tries agree this well.

_masses = kernel(static=1, options=SMALL_MATRICES)(masses)


@kernel(static=1)
def _features(model: ScalarModel, states: Array, theta: BatchedTheta) -> Batched:
    p = named_params(model, theta)
    v = states[:, None] + 0 * theta[0]
    sigma = model.diffusion(v, p)
    return jnp.concatenate([model.drift(v, p) / sigma**2, sigma[:1]])


def extremes(model: ScalarModel, theta: Host, segments: Segments, states: Host) -> Float[Host, "moments params"]:
    """θ with the inputs of the moments at which σ, and b/σ² at the ends of `states`, are least and greatest."""
    shares = _SHARES if model.reads_time else _SHARES[:1]
    count = len(segments.end)
    rows = np.unique(evenly(count, min(count, _MOST_MOMENTS // len(shares))))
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


def varying_subdomain(task: Task, theta: Float[Host, " params"], level: int, rows: Host) -> Subdomain:
    """One mesh for all the moments of these rows."""
    model = require_scalar(task.model, "A mesh")
    data = task.batch.data.take(rows)
    moments = extremes(model, theta, task.batch.segments.take(rows), np.concatenate([data.v, data.w]))
    return Subdomain.of(model, moments, rows, data, level)


@dataclasses.dataclass(frozen=True, eq=False)
class SteppedPlan(Plan):
    """Transitions of one problem on one mesh, with about `count` steps in time each.

    That number is traced, so that all share a kernel, unless it must be `static` for reverse mode.
    """

    task: Task
    subdomain: Subdomain
    count: int
    static: bool = False

    name = "spectral"

    def only(self, kept: Host) -> Self:
        return dataclasses.replace(self, subdomain=self.subdomain.only(kept))

    @cached_property
    def program(self) -> Program:
        steps = Moves.of(self.task.model, self.task.batch, self.subdomain.rows).steps
        each = max(self.count // len(steps.length), self.count // FEWEST_STEPS)
        items = Meshed(self.subdomain.places, steps)
        shared = self.subdomain.mesh, each
        return Program(Stepping(each * self.static), self.task.model, items, shared, _BLOCK)

    @cached_property
    def cost(self) -> float:
        return float(
            _STEP_COST * self.subdomain.cells.elements * self.program.shared[1] * self.program.items.steps.length.size
        )

    def finer(self, theta: Theta) -> Self:
        finer = varying_subdomain(self.task, theta[0], self.subdomain.level + 1, self.subdomain.rows)
        elements = max(finer.demand / REFINEMENT, self.subdomain.cells.elements + 1)
        return dataclasses.replace(self, subdomain=finer.sized(elements), count=2 * self.count)

    @property
    def pure(self) -> Pure:
        return dataclasses.replace(self, static=True).program.pure

    def staleness(self, theta: Theta, active: Mask) -> float:
        return self.subdomain.staleness(theta, active)

    def masses(self, theta: Theta, count: int) -> tuple[Host, Host]:
        """As `stepping.masses`, with `count` steps in time."""
        program = dataclasses.replace(self, count=count).program
        compiled = functools.partial(_masses, program.model, named_params(program.model, theta[0]), program.shared)
        return in_blocks(compiled, program.items, size=min(_BLOCK, program.count))

    def log_tails(self, theta: Theta, tolerance: float, key: Sequence[int]) -> Host:
        cell, xi, *_, absorbed = self.subdomain.places
        density, (lost, beyond) = self.masses(theta, _TAIL_STEPS)
        return with_absorption(
            beyond + below_and_above(density, cell[1], xi[1]), lost, absorbed, (*key, self.subdomain.rows[0])
        )


def stepped_cover(task: Task, theta: Float[Host, " params"], rows: Host, level: int) -> Iterator[SteppedPlan]:
    """For these rows of one problem."""
    for subdomain in cover(functools.partial(varying_subdomain, task, theta, level), rows, _COMFORTABLE):
        yield SteppedPlan(task, subdomain.sized(max(subdomain.demand, SIZES[1])), FEWEST_STEPS)


def absorbed_chance(task: Task, theta: Float[Host, " params"], side: int) -> tuple[float, float]:
    """For a task of one transition to an absorbing end: the chance to be absorbed there, and its measured error."""
    value = np.nan
    error = np.inf
    for level in range(_TRIES):
        for plan in stepped_cover(task, theta, np.zeros(1, int), level):
            better = float(plan.masses(theta[None], _TAIL_STEPS * 3**level)[1][0, int(side > 0), 0])
            error = abs(better - value)
            value = better
        if error < _CHANCE_TOLERANCE:
            break
    return value, error
