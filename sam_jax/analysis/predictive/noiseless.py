"""What a system without noise predicts. Given θ its states are known, and only its columns have a spread."""

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.analysis.predictive.base import Laws
from sam_jax.analysis.predictive.nonlinear import OfNonlinearSystem
from sam_jax.arguments import stream
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Task
from sam_jax.filters.kalman import Role
from sam_jax.filters.systems.noiseless import solution
from sam_jax.filters.systems.rows import Layout, layout_of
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
        members = task.batch.members
        tails: dict[int, Host] = {}
        for seen in dict.fromkeys(members):
            own = flagged([one is seen for one in members])
            tails.update(zip(own, self._of_one_series(seen, theta[own], stream(task.key, seen.series[0])), strict=True))
        return np.concatenate([tails[k] for k in range(len(members))], axis=-1)

    def _of_one_series(self, seen: Observations, theta: Theta, rng: np.random.Generator) -> Host:
        """For each θ, tail, column and term. A count or a limit breaks its tie alike at every θ."""
        parts = self.system.parts
        layout = layout_of(self.system, seen)
        rows = layout.rows
        laws = laws_of_columns(parts, theta, rows.inputs[..., None], solution(parts, layout, theta))
        masses = [law.log_masses(y[:, None]) for law, y in zip(laws, rows.y, strict=True)]
        below, tie, above = np.transpose(masses, (1, 3, 0, 2))
        share = rng.random(rows.y.shape)
        tails = np.stack([np.logaddexp(below, tie + np.log(share)), np.logaddexp(above, tie + np.log1p(-share))], 1)
        counts = rows.role == Role.COUNTS
        return np.where(counts, tails, np.nan)[..., counts.any(axis=0)]
