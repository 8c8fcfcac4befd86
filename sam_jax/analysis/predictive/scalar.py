"""What a diffusion predicts, whether it is seen exactly or through noise. A gradient diffusion has no hidden states."""

import dataclasses

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.analysis.futures import future, last_laws
from sam_jax.analysis.lines import lines_of
from sam_jax.analysis.predictive.backward import MOVES, backward_paths
from sam_jax.analysis.predictive.base import Fan, Horizon, Laws, Predictive
from sam_jax.arguments import check_paths, stream
from sam_jax.data.calendar import counted_times
from sam_jax.data.segments import Steps
from sam_jax.engine.task import Task
from sam_jax.filters.laws import Path
from sam_jax.filters.timeline import HiddenSeries
from sam_jax.likelihoods.hidden import whole_path
from sam_jax.models.base import named_params
from sam_jax.models.cuts import cut
from sam_jax.models.latent import require_latent
from sam_jax.models.scalar import require_scalar
from sam_jax.numerics.indexing import run_rows, take
from sam_jax.numerics.quadrature import midpoints
from sam_jax.report.figures import Lines
from sam_jax.runtime.blocks import items_of
from sam_jax.simulation.paths import approximating
from sam_jax.simulation.runs import TOLERANCE, exact_is_quick, is_exact
from sam_jax.simulation.varying import run_segments, run_steps

_SIMULATED = 1_000_000  # About so many steps of paths are held at a time.
_COPIES = (1000, 10_000)  # The fewest and the most paths of a transition. They leave 3% and 1% of its spread.


class OfDiffusion(Predictive):
    def log_tails(self, task: Task, theta: Theta, tolerance: float) -> Host:
        require_scalar(task.model.dynamics, "A transition distribution function")
        of_one_series = self.fitted.at(theta) if self.fitted.model.effects else self.fitted
        return of_one_series.method.log_tails(task, theta, tolerance)[:, None]

    def predictions(self) -> Host:
        model = self.fitted.model
        seen = self.fitted.observations
        theta = self.fitted.of_series(seen.series_of_terms)
        if model.dynamics is model:
            return self._mean_ends(theta)[:, None]
        measured = {name: seen.columns[name][seen.ends] for name in model.noise.inputs}
        states = self.fitted.state_laws().predicted.mean[seen.ends]
        return np.asarray(model.noise.centre(states, {**named_params(model, theta.T), **measured}))[:, None]

    def _mean_ends(self, theta: Host) -> Host:
        """Of each transition of a process that is seen exactly, from simulated paths."""
        model = self.fitted.model
        seen = self.fitted.observations
        segments = cut(model, seen.segments_of_terms)
        steps = segments.steps(model.inputs, np.arange(len(theta)), np.bincount(segments.end).max())
        copies = np.clip(_SIMULATED // steps.length.size, *_COPIES)
        blocks = min(-(-steps.length.size * copies // _SIMULATED), len(theta))
        means = []
        for k, block in enumerate(np.array_split(np.arange(len(theta)), blocks)):
            rows = block.repeat(copies)
            key = [*self.fitted.key, 8, k]
            ends = run_steps(model, theta[rows], seen.transitions.v[rows], items_of(steps, rows), key, exact=False)[-1]
            means.append(ends.reshape(-1, copies).mean(axis=1))
        return np.concatenate(means)

    def laws(self, smoothed: bool, levels: Host) -> Laws:
        return self._as_laws(self.fitted.state_laws(), smoothed, levels)

    def laws_at(self, smoothed: bool, levels: Host, series: int, times: Host) -> Laws:
        path, hidden = self._whole_path(series, times)
        return self._as_laws(take(path, hidden.layout.asked), smoothed, levels)

    def _whole_path(self, series: int, times: Host) -> tuple[Path, HiddenSeries]:
        seen = self.fitted.observations.of_series(series)
        seen = dataclasses.replace(seen, asked=counted_times(seen, times))
        return whole_path(self.fitted._replace(observations=seen).problems(0), self.fitted.theta)

    def _as_laws(self, path: Path, smoothed: bool, levels: Host) -> Laws:
        laws = path.smoothed if smoothed else path.filtered
        quantiles = laws.quantiles(levels[:, None], self.fitted.model.dynamics.state_space)
        return Laws(laws.mean[:, None], laws.sd[:, None, None] ** 2, quantiles.T[:, None], laws.absorbed)

    def paths(self, series: int, times: Host, count: int, key: list[int]) -> Host:
        dynamics = require_latent(self.fitted.model).dynamics
        path, hidden = self._whole_path(series, times)
        rng = np.random.default_rng(key)
        draws = check_paths(max(count, MOVES), len(hidden.line.fresh))
        filtered = self._as_laws(path, False, midpoints(draws)).quantiles.mT
        smoothed = self._as_laws(path, True, np.sort(rng.random(draws))).quantiles
        starts = filtered[:-1].ravel()
        steps = Steps(*(np.repeat(part[..., 1:], draws, axis=-1) for part in hidden.line.steps))
        theta = np.tile(self.fitted.of_series(series)[: len(dynamics.param_names)], (len(starts), 1))
        moved = run_steps(dynamics, theta, starts, steps, [*key, 4], exact=False).reshape(-1, draws, 1)
        return backward_paths(filtered, moved, smoothed, rng)[hidden.layout.asked, :count]

    def shown_data(self) -> tuple[Lines, bool]:
        noise = require_latent(self.fitted.model).noise
        seen = self.fitted.observations
        lines = lines_of(seen)._replace(censored=noise.flags(seen.values, seen.columns))
        states = noise.as_states(seen.values, seen.columns)
        return (lines, False) if states is None else (lines._replace(values=states), True)

    def fan(self, thetas: Host, asked: Horizon) -> Fan:
        model = self.fitted.model.individual
        dynamics = model.dynamics
        seen = self.fitted.observations
        rng = stream(asked.key, 2)
        start = seen.values[[-1] * asked.paths]
        if dynamics is not model and not asked.is_new:
            for k, law in enumerate(last_laws(self.fitted, thetas)):
                own = start[k :: len(thetas)]
                own[:] = law.draw(rng, len(own), dynamics.state_space)[:, 0]
        theta = np.resize(thetas, (asked.paths, thetas.shape[1]))
        of_dynamics = theta[:, : len(dynamics.param_names)]
        # The scheme's error is a tenth of that of the quantiles, so a long wait for exact paths buys nothing.
        duration = asked.paths * asked.horizons[-1]
        exact = exact_is_quick(dynamics, named_params(dynamics, of_dynamics[0]), start[0], duration)
        segments = future(model, seen, asked.horizons, asked.inputs)
        values = run_segments(dynamics, of_dynamics, start, segments, asked.key, exact=exact)
        if asked.observed:
            noise = require_latent(model).noise
            measured = future(model, seen, asked.horizons, asked.inputs, noise.drawn_inputs).values
            columns = {name: column[:, None] for name, column in measured.items()}
            values = noise.draw(rng, values, {**named_params(model, theta.T), **columns})
        return Fan.of(values, asked.levels, exact)

    def replicates(self, count: int, key: list[int], noisy: bool) -> Host:
        """Each series' first state is drawn from its law."""
        model = self.fitted.model
        dynamics = model.dynamics
        seen = self.fitted.observations
        rng = stream(key, 1, 1)
        if not is_exact(dynamics):
            approximating(f"{dynamics.name} has no exact sampler", False, TOLERANCE)
        values = np.repeat(seen.values[:, None], count, axis=1)
        first_laws = take(self.fitted.state_laws().predicted, np.flatnonzero(seen.fresh))
        starts = first_laws.draw(rng, count, dynamics.state_space).swapaxes(0, 1)
        for rows, v0 in zip(run_rows(seen.fresh), starts, strict=True):
            theta = self.fitted.of_series(seen.series[rows[0]])
            path = v0[None]
            if (moving := seen.steps[rows] > 0).any():
                each = np.tile(theta[: len(dynamics.param_names)], (count, 1))
                later = run_segments(dynamics, each, v0, seen.segments_to(rows[moving]), [*key, rows[0]], exact=noisy)
                path = np.concatenate([path, later])
            if (counted := seen.has_term[rows]).any():
                measured = {name: seen.columns[name][rows, None] for name in model.noise.inputs}
                drawn = model.noise.draw(rng, path[np.cumsum(moving)], {**named_params(model, theta), **measured})
                values[rows[counted]] = drawn[counted]
        return values
