"""What a nonlinear system predicts, from weighted draws of its states: particles, or the nodes of a chain."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Theta
from sam_jax.analysis.predictive.backward import MOVES, backward_paths
from sam_jax.analysis.predictive.base import Laws
from sam_jax.analysis.predictive.systems import OfSystem, determined
from sam_jax.arguments import check_paths, stream
from sam_jax.data.observations import Observations
from sam_jax.engine.task import MC_TOL, Task
from sam_jax.errors import warn
from sam_jax.filters.one_state.rule import chain_laws
from sam_jax.filters.paths.guesses import Pilot
from sam_jax.filters.paths.particles import PARTICLES, Particles, filtered, smoothed
from sam_jax.filters.paths.pilots import modes_within
from sam_jax.filters.paths.time_grid import Schedule
from sam_jax.filters.paths.windows import FEW
from sam_jax.filters.systems.rows import Layout, layout_of
from sam_jax.models.systems.coordinates import on_line, states
from sam_jax.numerics.indexing import take
from sam_jax.numerics.quadrature import midpoints, normal_quantile
from sam_jax.simulation.columns import drawn_columns, laws_of_columns
from sam_jax.simulation.system_paths import run_paths
from sam_jax.simulation.systems import run_system

_RUNS = 4  # The draws of so many runs are pooled.
_MOST_ROWS = 2000  # Over all runs, unless one has more. That bounds the memory.


class OfNonlinearSystem(OfSystem):
    def _particles(
        self, theta: Host, seen: Observations, schedule: Schedule, smoothing: bool, runs: int = _RUNS
    ) -> Particles:
        """By chains, or on the finest of the grids that a fit would take. A result always shows the same laws."""
        if (exact := chain_laws(self.system, theta, schedule, smoothing)) is not None:
            return exact
        mode = modes_within(Pilot(self.system, [seen], theta[None]), schedule, MC_TOL)[-1]
        runs = np.clip(_MOST_ROWS // len(schedule.counts), 1, runs)
        each = [(smoothed if smoothing else filtered)(mode, (k,)) for k in range(runs)]
        found = Particles(np.concatenate([run.z for run in each], -1), np.log(np.hstack([run.shares for run in each])))
        if (poor := np.flatnonzero((found.effective < FEW) & schedule.counts)).size:
            warn(
                f"Fewer than {FEW:.0f} draws carry the law of the states on {len(poor)} of the rows, so it is rough "
                "there. Check those rows for outliers, with residuals()."
            )
        return found

    def _states(self, z: Float[Host, "rows states draws"]) -> Float[Host, "rows draws states"]:
        return np.moveaxis(states(self.system.parts, z.swapaxes(0, 1), np)[0], 0, -1)

    def row_laws(self, theta: Host, seen: Observations, layout: Layout, smoothed: bool, levels: Host) -> Laws:
        found = self._particles(theta, seen, Schedule.of(layout), smoothed)
        x = self._states(found.z).mT
        shares = np.broadcast_to(found.shares[:, None], x.shape)
        mean = (x * shares).sum(axis=2)
        offsets = x - mean[..., None]
        covariance = offsets * shares @ offsets.mT
        quantiles = np.quantile(x, levels, axis=2, weights=np.nan_to_num(shares, nan=1.0), method="inverted_cdf")
        unknown = np.isnan(mean).any(axis=1)
        covariance[unknown] = np.diag(np.full(x.shape[1], np.inf))
        quantiles[:, unknown] = np.nan
        return Laws.unabsorbed(mean, covariance, np.moveaxis(quantiles, 0, -1))

    def filtered_draws(
        self, theta: Host, seen: Observations, layout: Layout, row: int, count: int, rng: np.random.Generator
    ) -> Host:
        runs = min(-(-count // PARTICLES), _RUNS)
        found = take(self._particles(theta, seen, Schedule.of(layout).take(slice(row + 1)), False, runs), [row])
        return np.where(found.effective > 0, self._states(found.resampled(rng, count))[0], np.nan)

    def paths(self, series: int, times: Host, count: int, key: list[int]) -> Host:
        theta, seen, layout, asked = self.at_times(series, times)
        rng = np.random.default_rng(key)
        schedule = Schedule.of(layout)
        draws = check_paths(max(count, MOVES), len(schedule.counts) * len(self.system.states))
        found = self._particles(theta, seen, schedule, False)
        determined(found.shares)
        starts = found.resampled(rng, draws)
        moved = run_paths(self.system, schedule, np.tile(theta, (draws, 1)), starts, key)[1:]
        quantiles = np.sort(self._particles(theta, seen, schedule, True).resampled(rng, draws))
        # The regression on the way back is linear, so it is done in z, where a positive state has no long tail.
        z = backward_paths(starts.mT, on_line(self.system.parts, moved.T, np).T, quantiles, rng)
        return self._states(z[asked, :count].mT)

    def new_values(self, theta: Host, seen: Observations, layout: Layout, count: int, rng: np.random.Generator) -> Host:
        if given := Schedule.of(layout).given.sum():
            paths = self.onward(theta[None], seen, layout, given - 1, count, rng)
        else:
            unknown = np.full((count, len(self.system.states)), np.nan)
            paths = run_system(self.system, layout, np.tile(theta, (count, 1)), unknown, [rng.integers(2**32)])
        return drawn_columns(self.system.parts, theta[None], layout.rows.inputs[:, -len(paths) :], paths, rng)

    def _ahead(self, task: Task, theta: Theta) -> Iterator[tuple[Theta, Schedule, Host, np.random.Generator]]:
        """For each problem: its θ, its rows that count, draws of their states given the earlier rows, and a generator.

        A series has the same random numbers at every θ.
        """
        system = self.system
        for own, seen in zip(theta, task.batch.members, strict=True):
            rng = stream(task.key, seen.series[0])
            schedule = Schedule.of(layout_of(system, seen))
            schedule = schedule.take((np.bincount(schedule.series, schedule.counts) > 0)[schedule.series])
            found = self._particles(own, seen, schedule, False)
            starts = found.resampled(rng, count := max(found.z.shape[-1], PARTICLES))
            # A first row is drawn from its law, and the next one from the filter.
            thetas = np.tile(own, (count, 1))
            ahead = run_paths(system, schedule, thetas, starts, (0,))
            if (firsts := schedule.gaps.begins & schedule.counts).any():
                ahead[firsts] = run_paths(system, schedule.take(firsts), thetas, np.nan * starts[firsts], (1,))
            yield own[None], schedule.take(schedule.counts), ahead[schedule.counts], rng

    def scores(self, task: Task, theta: Theta) -> Host:
        parts = self.system.parts
        scores = []
        for own, rows, ahead, rng in self._ahead(task, theta):
            inputs = rows.gaps.inputs.T
            draws = drawn_columns(parts, own, inputs, ahead, rng)
            scores.append(
                _rank_scores(rows.gaps.y, rows.gaps.seen & ~rows.conditions, parts.flags(inputs).T, draws, rng)
            )
        return np.hstack(scores)

    def means(self, task: Task, theta: Theta) -> Host:
        each = self._ahead(task, theta)
        laws = (laws_of_columns(self.system.parts, own, rows.gaps.inputs.T[..., None], x) for own, rows, x, _ in each)
        return np.hstack([[law.signature()[0].mean(axis=1) for law in columns] for columns in laws])


def _rank_scores(
    y: Host, present: Host, flags: Host, draws: Float[Host, "rows draws columns"], rng: np.random.Generator
) -> Host:
    """Each cell is ranked among the draws of its prediction. A Gaussian copula then takes out the cells to its left."""
    count = draws.shape[1]
    sides = np.sign(draws - y[:, None])
    sides *= sides != flags[:, None]  # A limit ties with its whole range.
    below = (sides < 0).sum(axis=1)
    tied = (sides == 0).sum(axis=1)
    inside = normal_quantile((below + 0.5 + tied * rng.random(y.shape)) / (count + 1))
    beyond = (y - np.clip(y, draws.min(axis=1), draws.max(axis=1))) / np.maximum(draws.std(axis=1), 1e-300)
    marginal = np.where(present, inside + beyond * (beyond * flags >= 0), 0.0)

    ranks = np.argsort(np.lexsort((rng.random(draws.shape), draws), axis=1), axis=1)
    normal = normal_quantile(midpoints(count))[ranks] * present[:, None]
    correlation = np.where(np.eye(y.shape[1], dtype=bool), 1.0, normal.mT @ normal / count)
    conditional = np.linalg.solve(np.linalg.cholesky(correlation), marginal[..., None])[..., 0]
    return np.where(present, conditional, np.nan).T
