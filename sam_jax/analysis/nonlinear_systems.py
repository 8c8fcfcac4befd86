"""A nonlinear system after its fit, from weighted draws of its states. `analysis.systems` says what each gives."""

from collections.abc import Callable

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.analysis.laws import Fan, Horizon, Laws
from sam_jax.arguments import stream
from sam_jax.data.observations import Observations
from sam_jax.engine.task import MC_TOL, Task
from sam_jax.errors import ModelError, warn
from sam_jax.filters.one_state.rule import chain_laws
from sam_jax.filters.paths.guesses import Pilot
from sam_jax.filters.paths.particles import PARTICLES, Particles, filtered, smoothed
from sam_jax.filters.paths.pilots import modes_within
from sam_jax.filters.paths.tape import Course
from sam_jax.filters.paths.windows import FEW
from sam_jax.filters.systems.rows import Layout, layout_of
from sam_jax.models.systems.coordinates import states
from sam_jax.models.systems.system import System, require_system
from sam_jax.numerics.quadrature import midpoints, normal_quantile
from sam_jax.simulation.columns import drawn_columns, unlogged
from sam_jax.simulation.runs import TOLERANCE
from sam_jax.simulation.system_paths import run_paths

_RUNS = 4  # The draws of so many runs are pooled.
_MOST_ROWS = 2000  # Over all runs, unless one has more. That bounds the memory.


def _draws(
    system: System, theta: Host, seen: Observations, course: Course, kind: Callable[..., Particles], sharing: int = 1
) -> Particles:
    """By chains, or on the finest of the tapes that a fit would take. A result always shows the same laws.

    Laws at several θ that are mixed are `sharing` the runs.
    """
    if (exact := chain_laws(system, theta, course, kind is smoothed)) is not None:
        return exact
    mode = modes_within(Pilot(system, [seen], theta[None]), course, MC_TOL)[-1]
    count = int(np.clip(_MOST_ROWS // len(course.counts), 1, max(_RUNS // sharing, 1)))
    runs = [kind(mode, (k,)) for k in range(count)]
    found = Particles(np.concatenate([run.z for run in runs], -1), np.log(np.hstack([run.shares for run in runs])))
    if (poor := np.flatnonzero((found.effective < FEW) & course.counts)).size:
        warn(
            f"Fewer than {FEW:.0f} draws carry the law of the states on {len(poor)} of the rows, so it is rough there. "
            "Check those rows for outliers, with residuals()."
        )
    return found


def laws(system: System, theta: Host, seen: Observations, layout: Layout, smoothing: bool, levels: Host) -> Laws:
    found = _draws(system, theta, seen, Course.of(layout), smoothed if smoothing else filtered)
    x = states(system._parts, found.z.swapaxes(0, 1), np)[0].swapaxes(0, 1)
    shares = np.broadcast_to(found.shares[:, None], x.shape)
    mean = (x * shares).sum(axis=2)
    offsets = x - mean[..., None]
    covariance = offsets * shares @ offsets.mT
    quantiles = np.quantile(x, levels, axis=2, weights=np.nan_to_num(shares, nan=1.0), method="inverted_cdf")
    unknown = np.isnan(mean).any(axis=1)
    covariance[unknown] = np.diag(np.full(x.shape[1], np.inf))
    quantiles[:, unknown] = np.nan
    return Laws.unabsorbed(mean, covariance, np.moveaxis(quantiles, 0, -1))


def _onward(
    system: System, thetas: Host, seen: Observations, layout: Layout, row: int, count: int, rng: np.random.Generator
) -> Host:
    """From the law of the states on this row, given it and those before. The paths take the θ in turn."""
    course = Course.of(layout)
    which = np.arange(count) % len(thetas)
    later = course.take(np.arange(row, len(course.counts)))
    later.gaps.begins[0] = True
    given = np.full((len(later.counts), len(system.states), count), np.nan)
    distinct, place = np.unique(thetas, axis=0, return_inverse=True)
    for k, theta in enumerate(distinct):
        last = _draws(system, theta, seen, course.take(slice(row + 1)), filtered, len(distinct))
        own = place.ravel()[which] == k
        if not last.effective[-1]:
            raise ModelError("The states of this series are not determined. Give them first laws, or choose another.")
        given[0][:, own] = Particles(*(part[-1:] for part in last)).resampled(rng, own.sum())[0]
    return run_paths(system, later, thetas[which], given, rng.integers(2**32, size=2).tolist(), TOLERANCE)


def fan(system: System, thetas: Host, seen: Observations, layout: Layout, rows: Host, asked: Horizon) -> Fan:
    last = len(seen.values) - 1
    rng = np.random.default_rng(asked.key)
    values = _onward(system, thetas, seen, layout, last, asked.paths, rng)[rows - last]
    if asked.observed:
        values = unlogged(system._parts, drawn_columns(system._parts, thetas, layout.rows.inputs[:, rows], values, rng))
    return Fan.of(values, asked.levels, False)


def replicates(
    system: System, theta: Host, seen: Observations, layout: Layout, count: int, rng: np.random.Generator
) -> Host:
    if (course := Course.of(layout)).given.any():
        paths = _onward(system, theta[None], seen, layout, int(course.given.sum()) - 1, count, rng)
    else:
        nothing = np.full((len(course.counts), len(system.states), count), np.nan)
        paths = run_paths(
            system, course, np.tile(theta, (count, 1)), nothing, rng.integers(2**32, size=2).tolist(), TOLERANCE
        )
    inputs = layout.rows.inputs[:, -len(paths) :]
    return unlogged(system._parts, drawn_columns(system._parts, theta[None], inputs, paths, rng))


def _scores(system: System, theta: Host, seen: Observations, rng: np.random.Generator) -> Host:
    """Each cell is ranked among draws of its prediction. Their normal scores then take out the cells to its left."""

    course = Course.of(layout_of(system, seen))
    course = course.take((np.bincount(course.series, course.counts) > 0)[course.series])
    found = _draws(system, theta, seen, course, filtered)
    starts = found.resampled(rng, count := max(found.z.shape[-1], PARTICLES))
    # A first row is drawn from its law, and the next one from the filter.
    thetas = np.tile(theta, (count, 1))
    ahead = run_paths(system, course, thetas, starts, (0,), TOLERANCE)
    if (firsts := course.gaps.begins & course.counts).any():
        ahead[firsts] = run_paths(system, course.take(firsts), thetas, np.nan * starts[firsts], (1,), TOLERANCE)
    draws = drawn_columns(system._parts, theta[None], course.gaps.inputs.T, ahead, rng)[course.counts]
    y = course.gaps.y[course.counts]
    present = (course.gaps.seen & ~course.conditions)[course.counts]
    below, tied = ((compare(draws, y[:, None])).sum(axis=1) for compare in (np.less, np.equal))
    beyond = (y - np.clip(y, draws.min(axis=1), draws.max(axis=1))) / np.maximum(draws.std(axis=1), 1e-300)
    own = np.where(present, normal_quantile((below + 0.5 + tied * rng.random(y.shape)) / (count + 1)) + beyond, 0.0)
    ranks = np.argsort(np.lexsort((rng.random(draws.shape), draws), axis=1), axis=1)
    normal = normal_quantile(midpoints(count))[ranks] * present[:, None]
    corr = np.where(np.eye(y.shape[1], dtype=bool), 1.0, normal.mT @ normal / count)
    return np.where(present, np.linalg.solve(np.linalg.cholesky(corr), own[..., None])[..., 0], np.nan).T


def scores(task: Task, theta: Theta) -> Host:
    """A series breaks its ties alike at every θ."""
    system = require_system(task.model)
    each = zip(theta, task.batch.members, strict=True)
    return np.hstack([_scores(system, one, seen, stream(task.key, seen.series[0])) for one, seen in each])
