"""The filters as an engine, whose transitions are the observations that have a term in the likelihood."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.base import Densities, Engine, Plan, Task, agreeing
from sam_jax.densities.refined import Effort, RefinedPlan, tolerances
from sam_jax.densities.slots import BlockRows
from sam_jax.errors import ModelError
from sam_jax.filters.choice import Problem
from sam_jax.filters.routes import Route
from sam_jax.models.latent import Latent
from sam_jax.optimize.space import Space
from sam_jax.runtime.blocks import BLOCK_SIZE, padded
from sam_jax.runtime.threads import overlapped, serial_blas

FILTERS = {
    "kalman": "Kalman's filter, no discretisation error",
    "local_nodes": "a filter on local nodes, no discretisation error",
}
"""The descriptions of the filters that have no engine's name."""

_AT_THE_PILOT = (10.0, 1.0, 0.1)
"""The error that a route may have where it is chosen, in tolerances, at each level. A first pilot is far off."""

_EXACTING = 0.005
"""Where the pilot is the only θ, or a pure function is made, the error may be this share of the tolerance."""

_LEAST_ROUNDING = 1e-10  # The rounding of any filter. Scores are differenced over √rounding standard errors.
_MARGIN = 3.0  # One reading of the jitter can be too low by this factor.
_CURVATURE_ERROR = 0.01  # The share by which rounding may spoil the curvature.

_SMOOTH = 1e-8
"""A filter with a smaller error has no jitter worth measuring."""

_WORTH_A_THREAD = 2.0
"""The milliseconds of an evaluation from which two run at once."""


def problems_of(task: Task) -> list[Problem]:
    """The starts of a fit, and the points of a profile, share theirs."""
    assert isinstance(task.model, Latent)
    distinct = {id(seen): seen for seen in task.batch.members}
    problems = {key: Problem(task.model, seen, task.devices) for key, seen in distinct.items()}
    return [problems[id(seen)] for seen in task.batch.members]


@dataclasses.dataclass(frozen=True, eq=False)
class FilterPlan(RefinedPlan):
    """For each problem a route, or the reason why it has none."""

    routes: Sequence[Route | ModelError]
    meshes_first: bool

    @classmethod
    def of(cls, task: Task, theta: Theta, effort: Effort, meshes_first: bool, moving: bool = True) -> "FilterPlan":
        routes: list[Route | ModelError] = []
        with serial_blas():
            for problem, at, aim in zip(problems_of(task), theta, tolerances(task), strict=True):
                try:
                    routes.append(
                        problem.choose(at, aim * (_AT_THE_PILOT[effort.level] if moving else _EXACTING), meshes_first)
                    )
                except ModelError as error:
                    routes.append(error)
        return cls(task, theta, effort, routes, meshes_first)

    def again(self, task: Task, theta: Theta, effort: Effort, problems: Host) -> Plan:
        return self.of(task, theta, effort, self.meshes_first)

    def _served(self, wanted: Mask) -> list[tuple[int, Route]]:
        return [(k, route) for k, route in enumerate(self.routes) if wanted[k] and isinstance(route, Route)]

    @cached_property
    def _slots(self) -> list[list[BlockRows]]:
        batch = self.task.batch
        rows = (np.arange(batch.starts[k], batch.starts[k] + size) for k, size in enumerate(batch.sizes))
        return [
            [
                BlockRows.of(own[j : j + BLOCK_SIZE], batch.owner, BLOCK_SIZE, self.task.devices)
                for j in range(0, len(own), BLOCK_SIZE)
            ]
            for own in rows
        ]

    def blocks(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        served = self._served(active)
        jobs = [(route, theta[k], j == 0) for k, route in served for j, theta in enumerate(thetas)]
        run = overlapped if any(route.cost > _WORTH_A_THREAD for _, route in served) else map
        with serial_blas() if any(route.method.name == "spectral" for _, route in served) else contextlib.nullcontext():
            outcomes = iter(list(run(lambda job: job[0].scored(*job[1:]), jobs)))
        for k, _ in served:
            tables = [next(outcomes) for _ in thetas]
            for j, slots in enumerate(self._slots[k]):
                yield [
                    Densities(slots, own[0], own[2:])
                    for own in (padded(table, j * BLOCK_SIZE, BLOCK_SIZE) for table in tables)
                ]

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]:
        for k, route in self._served(active):
            found = route.hessians(theta[k])
            yield from ((slots, padded(found, j * BLOCK_SIZE, BLOCK_SIZE)) for j, slots in enumerate(self._slots[k]))

    def refusal(self, problem: int) -> ModelError | None:
        return route if isinstance(route := self.routes[problem], ModelError) else None

    def engines(self, problem: int) -> tuple[str, ...]:
        return (route.method.name,) if isinstance(route := self.routes[problem], Route) else ()

    @property
    def costs(self) -> Host:
        return np.array([route.cost if isinstance(route, Route) else 0.0 for route in self.routes])

    @cached_property
    def rounding(self) -> Host:
        rounding = np.full(len(self.routes), _LEAST_ROUNDING)
        with serial_blas():
            for k, route in self._served(rounding > 0):
                rounding[k] += _MARGIN * min(route.jitter(self.pilot[k]), _CURVATURE_ERROR**2)
        return rounding

    def rough(self, theta: Theta, error: Host) -> Mask:
        rough = np.zeros(len(theta), bool)
        for k, route in self._served(error > _SMOOTH):
            rough[k] = route.jitter(theta[k]) > _CURVATURE_ERROR * np.sqrt(self.rounding[k])
        return rough

    def staleness(self, theta: Theta, active: Mask) -> Host:
        staleness = np.zeros(len(theta))
        for k, route in self._served(active):
            staleness[k] = route.staleness(theta[k])
        return staleness

    def errors(self, theta: Theta, wanted: Mask) -> Host:
        errors, batch = np.zeros(len(self.task.batch.owner)), self.task.batch
        with serial_blas():
            for k, route in self._served(wanted):
                try:
                    errors[batch.rows(k)] = route.errors(theta[k], route.scored(theta[k])[0])
                except ModelError:
                    errors[batch.rows(k)] = np.inf
        return errors

    def caveat(self, error: float, where: str) -> str:
        return (
            f"The filter leaves a numerical error of {error:.1g} in the log-likelihood, most of it in {where}. That "
            "value may be an outlier: check it, or use noise with heavier tails."
        )


class LatentEngine(Engine):
    name, description, uses = "latent", "the cheapest exact filter", ()
    boundary_values = timed = pieced = True
    meshes_first = False

    def plan(self, task: Task, theta: Theta, space: Space) -> Plan:
        return FilterPlan.of(task, theta, Effort(), self.meshes_first, bool(space.free.any()))

    def route(self, task: Task, theta: Float[Host, " params"], exacting: bool = False) -> Route:
        """For one problem at one θ."""
        with serial_blas():
            aim = tolerances(task)[0] * (_EXACTING if exacting else 1.0)
            return problems_of(task)[0].choose(theta, aim, self.meshes_first, scores=False)

    def pure(self, task: Task, theta: Float[Host, " params"]) -> Callable[[Array], Array]:
        route = self.route(task, theta, exacting=True)
        return route.traced if (finer := route.finer(theta)) is None else agreeing(route.traced, finer.traced)


class MeshFirstLatentEngine(LatentEngine):
    name, description, meshes_first = "latent_spectral", "a filter on a mesh wherever that serves", True
