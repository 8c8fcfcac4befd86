"""A filter as a `Density`, whose terms are the predictive densities of the observations."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.base import Density, Review, RoundEnd, Terms
from sam_jax.densities.rows import BlockRows
from sam_jax.densities.selection import Rule, Selection
from sam_jax.densities.tolerance import agreeing
from sam_jax.errors import ModelError
from sam_jax.filters.choice import Problem
from sam_jax.filters.routes import Route
from sam_jax.models.latent import Latent
from sam_jax.optimize.evaluation import scatter
from sam_jax.runtime.blocks import BLOCK_SIZE, padded
from sam_jax.runtime.threads import overlapped, serial_blas

_AT_THE_PILOT = (10.0, 1.0, 0.1)
"""The error that a filter may have where it is chosen, in tolerances, at each level. A first pilot is far off."""

EXACTING = 0.005  # Where the pilot is the only θ, the error may be this share of the tolerance.

_LEAST_ROUNDING = 1e-10  # The rounding of any filter. Scores are differenced over √rounding standard errors.
_MARGIN = 3.0  # One reading of the jitter can be too low by this factor.
_CURVATURE_ERROR = 0.01  # The share by which rounding may spoil the curvature.
_SMOOTH = 1e-8  # A filter with a smaller error has no jitter worth measuring.
_WORTH_A_THREAD = 2.0  # The milliseconds of an evaluation from which two run at once.

cheapest_filters, mesh_filters_first = False, True


def filtered_by(meshes_first: bool) -> Rule:
    def rule(selection: Selection) -> None:
        task, space, routes = selection.task, selection.space, dict[str, dict[int, Route]]()
        assert isinstance(task.model, Latent)
        distinct = {id(seen): seen for seen in task.batch.members}
        problems = {key: Problem(task.model, seen, task.devices) for key, seen in distinct.items()}
        moving = space is not None and space.free.any()
        aims = selection.tolerance * (np.take(_AT_THE_PILOT, selection.effort.level) if moving else EXACTING)
        with serial_blas():
            for k, seen in enumerate(task.batch.members):
                try:
                    route = problems[id(seen)].choose(selection.theta[k], aims[k], meshes_first, space is not None)
                    routes.setdefault(route.method.name, {})[k] = route
                except ModelError as error:
                    selection.refusals[k] = error
        for alike in routes.values():
            selection.take(
                FilterDensity(task, np.flatnonzero(np.isin(task.batch.owner, [*alike])), alike, selection.theta)
            )

    return rule


@dataclasses.dataclass(frozen=True, eq=False)
class FilterDensity(Density):
    """Whole problems, each on its own route. The filters have one name."""

    routes: Mapping[int, Route]
    pilot: Theta

    @property
    def name(self) -> str:
        return next(iter(self.routes.values())).method.name

    def _served(self, wanted: Mask) -> list[tuple[int, Route]]:
        return [(k, route) for k, route in self.routes.items() if wanted[k]]

    def _per_problem(self, values: Mapping[int, float]) -> Host:
        return scatter(np.zeros(len(self.pilot)), np.array([*values], int), np.array([*values.values()]))

    @cached_property
    def _blocks(self) -> dict[int, list[BlockRows]]:
        batch, size = self.task.batch, BLOCK_SIZE
        rows = {k: batch.starts[k] + np.arange(batch.sizes[k]) for k in self.routes}
        return {
            k: [BlockRows.of(own[j : j + size], batch.owner, size, self.task.devices) for j in range(0, len(own), size)]
            for k, own in rows.items()
        }

    def evaluate(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Terms]]:
        served = self._served(active)
        jobs = [(route, theta[k], j == 0) for k, route in served for j, theta in enumerate(thetas)]
        run = overlapped if any(route.cost > _WORTH_A_THREAD for _, route in served) else map
        with serial_blas() if self.name == "spectral" else contextlib.nullcontext():
            outcomes = iter(list(run(lambda job: job[0].scored(*job[1:]), jobs)))
        for k, _ in served:
            tables = [next(outcomes) for _ in thetas]
            for j, block in enumerate(self._blocks[k]):
                parts = (padded(table, j * BLOCK_SIZE, BLOCK_SIZE) for table in tables)
                yield [Terms(block, part[0], part[2:]) for part in parts]

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]:
        for k, route in self._served(active):
            table = route.hessians(theta[k])
            yield from ((block, padded(table, j * BLOCK_SIZE, BLOCK_SIZE)) for j, block in enumerate(self._blocks[k]))

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        def checked(route: Route, at: Host) -> Callable[[Array], Array]:
            return route.traced if (finer := route.finer(at)) is None else agreeing(route.traced, finer.traced)

        parts = {k: checked(route, pilot[k]) for k, route in self.routes.items()}
        return lambda theta: jnp.stack([part(theta[k]) for k, part in parts.items()]).sum()

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        table, batch = np.zeros((2, len(self.task.batch.owner))), self.task.batch
        with serial_blas():
            for k, route in self._served(wanted):
                try:
                    value = route.scored(theta[k])[0]
                    table[:, batch.rows(k)] = value, route.errors(theta[k], value)
                except ModelError:
                    table[:, batch.rows(k)] = np.inf
        return table[0, self.rows], table[1, self.rows]

    def review(self, maximum: RoundEnd, numerical_error: Host) -> Review:
        theta, most = maximum.evaluation.theta, _CURVATURE_ERROR * np.sqrt(self.rounding)
        jitters = {k: route.jitter(theta[k]) for k, route in self._served(numerical_error > _SMOOTH)}
        return Review(unsmooth=self._per_problem(jitters) > most)

    def staleness(self, theta: Theta, active: Mask) -> Host:
        return self._per_problem({k: route.staleness(theta[k]) for k, route in self._served(active)})

    def caveat(self, total: float, errors: Host) -> str:
        return (
            f"The filter leaves a numerical error of {total:.1g} in the log-likelihood, most of it in "
            f"{self.row_name(int(np.argmax(errors)))}. That value may be an outlier: check it, or use noise with "
            "heavier tails."
        )

    @property
    def costs(self) -> Host:
        return self._per_problem({k: route.cost for k, route in self.routes.items()})

    @cached_property
    def rounding(self) -> Host:
        with serial_blas():
            jitters = {k: min(route.jitter(self.pilot[k]), _CURVATURE_ERROR**2) for k, route in self.routes.items()}
        return _LEAST_ROUNDING + _MARGIN * self._per_problem(jitters)
