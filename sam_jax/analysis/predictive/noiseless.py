"""What a system without noise predicts. Given θ its states are known, and only its columns have a spread."""

from collections.abc import Callable

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.analysis.predictive.base import Laws
from sam_jax.analysis.predictive.nonlinear import OfNonlinearSystem
from sam_jax.arguments import stream
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Task
from sam_jax.filters.kalman import Role
from sam_jax.filters.systems.noiseless import solution
from sam_jax.filters.systems.rows import Layout, Rows, layout_of
from sam_jax.numerics.distributions import Distribution
from sam_jax.numerics.indexing import flagged
from sam_jax.simulation.columns import laws_of_columns


class OfNoiselessSystem(OfNonlinearSystem):
    def row_laws(self, theta: Host, seen: Observations, layout: Layout, smoothed: bool, levels: Host) -> Laws:
        x = solution(self.system.parts, layout, theta[None]).mT
        return Laws.unabsorbed(x[..., 0], 0 * x * x.mT, x + 0 * levels)

    def filtered_draws(
        self, theta: Host, seen: Observations, layout: Layout, row: int, count: int, rng: np.random.Generator
    ) -> Host:
        return solution(self.system.parts, layout, theta[None])[row].repeat(count, axis=0)

    def paths(self, series: int, times: Host, count: int, key: list[int]) -> Host:
        theta, _, layout, asked = self.at_times(series, times)
        return solution(self.system.parts, layout, theta[None])[asked].repeat(count, axis=1)

    def log_tails(self, task: Task, theta: Theta, tolerance: float) -> Host:
        """A count or a limit breaks its tie alike at every θ."""

        def tails(laws: list[Distribution], rows: Rows, series: int) -> Host:
            masses = [law.log_masses(y[:, None]) for law, y in zip(laws, rows.y, strict=True)]
            below, tie, above = np.swapaxes(masses, 0, 1)
            share = stream(task.key, series).random((*rows.y.shape, 1))
            return np.logaddexp([below, above], tie + np.log([share, 1 - share]))

        return self._of_cells(task, theta, tails)

    def means(self, task: Task, theta: Theta) -> Host:
        return self._of_cells(task, theta, lambda laws, *_: np.array([law.signature()[0] for law in laws]))

    def _of_cells(self, task: Task, theta: Theta, function: Callable[[list[Distribution], Rows, int], Host]) -> Host:
        """For the terms of all problems. `function` gives a table by column, row and θ, for one series at several θ."""
        parts = self.system.parts
        members = task.batch.members
        tables: dict[int, Host] = {}
        for seen in dict.fromkeys(members):
            own = flagged([one is seen for one in members])
            layout = layout_of(self.system, seen)
            rows = layout.rows
            laws = laws_of_columns(parts, theta[own], rows.inputs[..., None], solution(parts, layout, theta[own]))
            counts = rows.role == Role.COUNTS
            table = np.where(counts, np.moveaxis(function(laws, rows, seen.series[0]), -1, 0), np.nan)
            tables.update(zip(own, table[..., counts.any(axis=0)], strict=True))
        return np.concatenate([tables[k] for k in range(len(members))], axis=-1)
