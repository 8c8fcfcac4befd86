"""What a linear system predicts. Every law is normal, and comes from Kalman's filter and smoother.

Whole paths come from the simulation smoother of Durbin and Koopman (2002). A path x⁺ and its data y⁺ are drawn from the
model, and x⁺ − E[x | y⁺] + E[x | y] is then a draw given the real data y.
"""

import numpy as np

from sam_jax._types import Array, Host, Theta
from sam_jax.analysis.predictive.base import Fan, Horizon, Laws
from sam_jax.analysis.predictive.rows import with_future
from sam_jax.analysis.predictive.systems import OfSystem, determined
from sam_jax.arguments import check_paths
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Task
from sam_jax.filters.kalman import Role
from sam_jax.filters.systems.paths import laws_and_gains, state_laws
from sam_jax.filters.systems.plan import innovations
from sam_jax.filters.systems.rows import Layout
from sam_jax.models.systems.linear import coefficients
from sam_jax.numerics.indexing import take
from sam_jax.numerics.linear_flow import Step
from sam_jax.numerics.quadrature import normal_quantile
from sam_jax.numerics.small import root
from sam_jax.simulation.columns import normal_columns, unlogged
from sam_jax.simulation.systems import run_states, steps_of_rows


class OfLinearSystem(OfSystem):
    def scores(self, task: Task, theta: Theta) -> Host:
        _, miss, variance = innovations(task, theta)
        return miss / np.sqrt(np.abs(variance))

    def means(self, task: Task, theta: Theta) -> Host:
        y, miss, _ = innovations(task, theta)
        return y - miss

    def row_laws(self, theta: Host, seen: Observations, layout: Layout, smoothed: bool, levels: Host) -> Laws:
        laws = state_laws(self.system.parts, theta, layout, smoothed)
        return Laws.unabsorbed(*laws, laws.mean[..., None] + laws.sd[..., None] * normal_quantile(levels))

    def filtered_draws(
        self, theta: Host, seen: Observations, layout: Layout, row: int, count: int, rng: np.random.Generator
    ) -> Host:
        mean, covariance = take(state_laws(self.system.parts, theta, layout, False), row)
        return determined(mean) + rng.standard_normal((count, len(mean))) @ root(covariance).T

    def paths(self, series: int, times: Host, count: int, key: list[int]) -> Host:
        parts = self.system.parts
        theta, _, layout, asked = self.at_times(series, times)
        rng = np.random.default_rng(key)
        observed = coefficients(parts, theta[:, None], layout.rows.inputs).observed

        def smoothed(y: Array) -> Host:
            return state_laws(parts, theta, layout._replace(rows=layout.rows._replace(y=y)), True).mean

        def error(x: Host) -> Host:
            """That of the smoother, on new data from this path."""
            return x - smoothed(rng.normal(observed.at(x.T), np.abs(observed.noise)))

        paths = run_states(*steps_of_rows(parts, theta, layout), check_paths(count, layout.rows.y.size), rng)
        errors = np.stack([error(x)[asked] for x in paths.swapaxes(0, 1)], axis=1)
        return determined(smoothed(layout.rows.y)[asked, None] + errors)

    def fan(self, thetas: Host, asked: Horizon) -> Fan:
        """The law is normal at one θ. A mixture is sampled, and so is a column that reads another."""
        parts = self.system.parts
        if len(thetas) > 1 or (asked.observed and parts.read_columns):
            return super().fan(thetas, asked)
        layout, rows = with_future(self.system, self.fitted.observations, asked)
        law = take(state_laws(parts, thetas[0], layout, False), rows)
        mean = determined(law.mean)
        scores = normal_quantile(asked.levels)[:, None, None]
        if not asked.observed:
            return Fan(mean + scores * law.sd, mean, 0, True)
        H, level, sd = (part.T for part in coefficients(parts, thetas.T, layout.rows.inputs[:, rows]).observed)
        mean = (mean[..., None] * H).sum(axis=1) + level
        variance = np.abs((law.covariance @ H * H).sum(axis=1)) + sd**2
        quantiles = mean + scores * np.sqrt(variance)
        return Fan(unlogged(parts, quantiles), unlogged(parts, mean + parts.logged * variance / 2), 0, True)

    def new_values(self, theta: Host, seen: Observations, layout: Layout, count: int, rng: np.random.Generator) -> Host:
        """At each cell that determines a diffuse direction, the paths move along it until they meet the real value."""
        parts = self.system.parts
        rows = layout.rows
        table, move = steps_of_rows(parts, theta, layout)
        states = run_states(table, move, count, rng)
        normals = rng.standard_normal((len(move), count, self.system.dim))
        gains = laws_and_gains(parts, theta, layout, smoothing=False)[1]
        undriven = Step(table.gain, 0 * table.shift, 0 * table.covariance)
        for k, j in np.argwhere(rows.role.T == Role.DETERMINES):
            drawn = normal_columns(parts, theta, rows.inputs[:, [k]], states[[k]], normals[[k]])[0, :, j]
            states[k:] += run_states(undriven, move[k:], count, rng, np.outer(rows.y[j, k] - drawn, gains[k, j]))
        return normal_columns(parts, theta, rows.inputs, states, normals)
