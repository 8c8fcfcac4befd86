"""A linear system's filter as a `LogDensity`, whose terms are the predictive densities of the rows that count."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.base import LogDensity, Task, Terms
from sam_jax.densities.selection import Effort, Selection, select_densities
from sam_jax.densities.tolerance import measured_error, tolerances
from sam_jax.filters.kalman import Role
from sam_jax.filters.systems.lanes import Lanes
from sam_jax.filters.systems.rows import Layout, layout_of
from sam_jax.models.systems.linear import reads
from sam_jax.models.systems.system import System, require_system
from sam_jax.optimize.newton import Stopping

_FINER = 4  # Each level has this many times the pieces of the one before.
_MOST_PIECES = 256  # Of a step whose coefficients bend.
_AT_ONCE = 100_000  # With more rows than this, the θ of a curvature run one after another, which bounds the memory.
_ROWS_A_MILLISECOND = 100


@dataclasses.dataclass(frozen=True, eq=False)
class SystemDensity(LogDensity):
    """All transitions of a task. A step whose coefficients vary is cut into so many `pieces`."""

    pieces: int = 1
    _lanes: dict[tuple[bytes, int], Lanes] = dataclasses.field(default_factory=dict)

    @property
    def name(self) -> str:
        return "kalman"

    @property
    def _system(self) -> System:
        return require_system(self.task.model)

    @cached_property
    def _layouts(self) -> list[Layout]:
        return [layout_of(self._system, seen) for seen in self.task.batch.members]

    def _lanes_of(self, active: Mask, versions: int) -> Lanes:
        if (key := (active.tobytes(), versions)) not in self._lanes:
            while len(self._lanes) > 1:
                del self._lanes[next(iter(self._lanes))]
            layouts = [self._layouts[k] for k in np.flatnonzero(active).tolist()]
            self._lanes[key] = Lanes(self._system._parts, layouts * versions, self.task.devices)
        return self._lanes[key]

    def _counted(self, lanes: Lanes) -> tuple[Host, Host]:
        """Whether each row counts, and for those that do, the log of the slope of the columns' scales."""
        counts = lanes.rows.role == Role.COUNTS
        return counts.any(axis=0), -(lanes.rows.y * counts)[self._system._parts.logged].sum(axis=0)[counts.any(axis=0)]

    def _tables(self, thetas: Host, active: Mask) -> list[Host]:
        """At each θ, for the active problems' transitions: a row of terms, and one for each score."""
        lanes = self._lanes_of(active, len(thetas))
        table = np.empty((1 + thetas.shape[2], len(lanes.owner)))
        for chunk in lanes.innovations(thetas[:, active].reshape(-1, thetas.shape[2]), self.pieces):
            table[:, chunk.rows] = chunk.table()
        counted, log_slope = self._counted(lanes)
        table = table if counted.all() else table[:, counted]
        table[0] += log_slope
        return np.split(table, len(thetas), axis=1)

    def evaluate(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Terms]]:
        if not (count := active[self.problems].sum()):
            return iter(())
        sets = [thetas] if len(thetas) * count <= _AT_ONCE else thetas[:, None]
        return self.terms_of([table for some in sets for table in self._tables(some, active)], active, thetas.shape[2])

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        lanes = self._lanes_of(np.ones(len(pilot), bool), 1)
        terms, (counted, log_slope) = lanes.traced(self.pieces), self._counted(lanes)
        return lambda theta: self.by_problem(terms(theta)[counted] + log_slope)

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        table, finer = np.zeros((2, len(self.rows))), dataclasses.replace(self, pieces=_FINER * self.pieces)
        coarse, fine = (one._tables(theta[None], wanted)[0][0] for one in (self, finer))
        table[:, wanted[self.problems]] = fine, measured_error(coarse, fine, 0.0)
        return table[0], table[1]

    @classmethod
    def normal_scores(cls, task: Task, theta: Theta) -> Float[Host, "columns transitions"]:
        """How many standard deviations each cell lies above its prediction. A missing one has NaN."""
        (density,) = select_densities([linear_system], task, theta, tolerances(task), Effort.first(task.batch)).served()
        assert isinstance(density, cls)
        lanes = density._lanes_of(np.ones(len(theta), bool), 1)
        scores = np.empty(lanes.rows.y.shape)
        for chunk in lanes.innovations(theta, density.pieces):
            scores[:, chunk.rows] = np.where(chunk.counts, chunk.miss[0] / np.sqrt(chunk.variance[0]), np.nan)
        return scores[:, density._counted(lanes)[0]]

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(prompt=True)

    def caveat(self, total: float, errors: Host) -> str:
        return (
            f"The coefficients change so fast within a step that a numerical error of {total:.1g} is left in the "
            f"log-likelihood, most of it in {self.row_name(int(np.argmax(errors)))}. Add rows without values there."
        )

    @property
    def costs(self) -> Host | float:
        """Where the coefficients hold over each step, the filter is exact."""
        return self.task.batch.sizes * self.pieces / _ROWS_A_MILLISECOND if reads(self._system._parts).varies else 0.0


def linear_system(selection: Selection) -> None:
    """The rule that cuts the steps into as many pieces as the tolerance needs at the pilot."""
    density = SystemDensity(selection.task, np.arange(len(selection.open)))
    every = np.ones(len(selection.theta), bool)
    while np.any(density.costs) and density.pieces < _MOST_PIECES:
        error = selection.task.batch.total(density.measure(selection.theta, every)[1])
        if not (np.isfinite(error) & (error > selection.left)).any():
            break
        density = dataclasses.replace(density, pieces=_FINER * density.pieces)
    selection.take(density)
