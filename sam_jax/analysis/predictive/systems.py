"""What a system predicts, as far as that is the same for linear and nonlinear ones. Series are taken one at a time."""

import dataclasses
from abc import abstractmethod

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Theta
from sam_jax.analysis.lines import lines_of
from sam_jax.analysis.predictive.base import Fan, Horizon, Laws, Predictive
from sam_jax.analysis.predictive.rows import with_future, with_times
from sam_jax.arguments import stream
from sam_jax.data.calendar import counted_times
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Task
from sam_jax.errors import ModelError
from sam_jax.filters.kalman import Role
from sam_jax.filters.systems.rows import Layout, layout_of
from sam_jax.models.systems.diffuse import input_table
from sam_jax.models.systems.linear import coefficients, from_sizes, generic_sizes, is_linear
from sam_jax.models.systems.system import System, require_system
from sam_jax.numerics.indexing import all_rows, concatenated, run_rows, take
from sam_jax.report.figures import Lines
from sam_jax.simulation.columns import drawn_columns, unlogged
from sam_jax.simulation.systems import run_system, same_parameters


class OfSystem(Predictive):
    """A subclass gives five things about the rows of a `Layout` at one θ, and the rest follows from them."""

    @abstractmethod
    def scores(self, task: Task, theta: Theta) -> Float[Host, "columns terms"]:
        """The normal score of each cell under its predictive law, or NaN if it has no term."""

    @abstractmethod
    def means(self, task: Task, theta: Theta) -> Float[Host, "columns terms"]:
        """Of those laws, with a log-normal column in its logarithm."""

    @abstractmethod
    def row_laws(self, theta: Host, seen: Observations, layout: Layout, smoothed: bool, levels: Host) -> Laws: ...

    @abstractmethod
    def filtered_draws(
        self, theta: Host, seen: Observations, layout: Layout, row: int, count: int, rng: np.random.Generator
    ) -> Float[Host, "count states"]:
        """Of the states on this row, given it and those before. They are NaN if that leaves a state open."""

    @abstractmethod
    def new_values(
        self, theta: Host, seen: Observations, layout: Layout, count: int, rng: np.random.Generator
    ) -> Float[Host, "rows count columns"]:
        """For the last rows of one series, given the cells that its likelihood is given."""

    @property
    def system(self) -> System:
        return require_system(self.fitted.model)

    def log_tails(self, task: Task, theta: Theta, tolerance: float) -> Host:
        from scipy.special import log_ndtr

        scores = self.scores(task, theta)
        return np.asarray(log_ndtr([scores, -scores]))

    def predictions(self) -> Host:
        return unlogged(self.system.parts, self.fitted.problems(2).for_each_transition(self.means, self.fitted.theta).T)

    def laws(self, smoothed: bool, levels: Host) -> Laws:
        seen = self.fitted.observations
        split = self.fitted.groups.split(dataclasses.replace(seen, counted=all_rows(seen.values)))
        of_groups = [
            self.row_laws(theta, one, layout_of(self.system, one), smoothed, levels)
            for theta, one in zip(self.fitted.theta[split.positions], split.members, strict=True)
        ]
        return take(concatenated(of_groups), np.argsort(np.concatenate(split.rows)))

    def laws_at(self, smoothed: bool, levels: Host, series: int, times: Host) -> Laws:
        theta, seen, layout, rows = self.at_times(series, times)
        return take(self.row_laws(theta, seen, layout, smoothed, levels), rows)

    def at_times(self, series: int, times: Host) -> tuple[Host, Observations, Layout, Host]:
        """The θ and the data of one series, its layout with a row at each of these times, and where those stand."""
        seen = self.fitted.observations.of_series(series)
        return self.fitted.of_series(series), seen, *with_times(self.system, seen, counted_times(seen, times))

    def shown_data(self) -> tuple[Lines, bool]:
        """For each state, any column that measures it as it stands."""
        parts = self.system.parts
        seen = self.fitted.observations
        inputs = input_table(parts, seen)[:, [0, len(seen.values) // 2, -1]]
        x = from_sizes(parts.intervals, generic_sizes(3 * len(parts.states)).reshape(-1, 3))
        theta = self.fitted.theta[self.fitted.groups.individual.of_series(seen.series[0])]
        mean = coefficients(parts, theta[:, None], inputs, x).observed.at(x)
        measures = np.isclose(unlogged(parts, mean.T).T[:, None], x, rtol=1e-12).all(axis=2)
        values = np.where(measures.any(axis=0), seen.values[:, measures.argmax(axis=0)], np.nan)
        flags = parts.flags(input_table(parts, seen)).T[:, measures.argmax(axis=0)]
        return lines_of(seen)._replace(values=values, censored=flags), True

    def onward(
        self, thetas: Host, seen: Observations, layout: Layout, row: int, count: int, rng: np.random.Generator
    ) -> Float[Host, "rows count states"]:
        """Paths from the filter's law on this row. They take the rows of `thetas` in turn."""
        each = np.resize(thetas, (count, thetas.shape[1]))
        start = np.empty((count, len(self.system.states)))
        for theta, paths in same_parameters(each):
            start[paths] = self.filtered_draws(theta, seen, layout, row, len(paths), rng)
        return run_system(self.system, layout, each, determined(start), rng.integers(2**32, size=2).tolist(), row)

    def fan(self, thetas: Host, asked: Horizon) -> Fan:
        parts = self.system.parts
        seen = self.fitted.observations
        layout, rows = with_future(self.system, seen, asked)
        last = len(seen.values) - 1
        rng = np.random.default_rng(asked.key)
        values = self.onward(thetas, seen, layout, last, asked.paths, rng)[rows - last]
        if asked.observed:
            values = drawn_columns(parts, thetas, layout.rows.inputs[:, rows], values, rng)
            values = unlogged(parts, values)
        return Fan.of(values, asked.levels, is_linear(parts))

    def replicates(self, count: int, key: list[int], noisy: bool) -> Host:
        seen = self.fitted.observations
        rng = stream(key, 1, 1)
        values = np.repeat(seen.values[:, None], count, axis=1)
        for one, rows in ((seen.take(rows), rows) for rows in run_rows(seen.fresh) if seen.has_term[rows].any()):
            layout = layout_of(self.system, one)
            drawn = self.new_values(self.fitted.of_series(one.series[0]), one, layout, count, rng)
            last = rows[-len(drawn) :]
            counts = layout.rows.role.T[-len(drawn) :, None] == Role.COUNTS
            values[last] = np.where(counts, unlogged(self.system.parts, drawn), values[last])
        return values


def determined(states: Host) -> Host:
    """These states, or an error if some are not known."""
    if not np.isfinite(states).all():
        raise ModelError(
            "The rows so far leave a state of this series open, or it is not finite at these parameters. Give the "
            "states first laws, or choose another series."
        )
    return states
