"""When a nonlinear system of one state is filtered on birth-death chains, and not by a mean over paths.

A chain holds the whole law of the state on a grid, so it misses no mode and draws nothing.

1. The rows are laid out as a scalar hidden series, unless the system has something that only paths can follow.
2. A rough first pass finds the range of the state, and chains of growing size are laid across it.
3. The first chain that agrees with the next one is taken. If any problem has none, all of them go on to paths.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.core.systems.scheme import Scheme
from sam_jax.engine.choice import Choice
from sam_jax.engine.plan import DISAGREEMENT
from sam_jax.errors import ModelError
from sam_jax.filters.candidates import CHAINS, chain_settings
from sam_jax.filters.one_state.chain import TABLE, OneState, Substeps, SystemChain
from sam_jax.filters.one_state.nodes import Range, grid_of, range_of
from sam_jax.filters.paths.particles import Particles
from sam_jax.filters.paths.time_grid import Schedule, TimeGrid
from sam_jax.filters.runs import ALWAYS, Recipe, Run
from sam_jax.filters.selection import chosen_run, slowness
from sam_jax.filters.systems.rows import layout_of
from sam_jax.filters.timeline import HiddenSeries, TimelineIndex
from sam_jax.models.systems.linear import reads
from sam_jax.models.systems.system import System, require_system
from sam_jax.numerics.scales import to_line


def _laid_out(system: System, schedule: Schedule) -> HiddenSeries | None:
    """None for what only paths follow: jumps, exact columns, and a diffuse state that its first row leaves open."""
    parts = system.parts
    first = schedule.gaps.begins
    scheme = Scheme(parts)
    needs_paths = (
        len(parts.states) > 1 or scheme.traits.jumping or any(law.kind == "Exact" for law in parts.observations)
    )
    is_left_open = (schedule.given & ~first).any() or (parts.diffuse[0] and not schedule.given[first].all())
    if needs_paths or is_left_open or first.all():
        return None
    time_grid = TimeGrid(schedule, 1)
    layout = TimelineIndex(
        time_grid.ends, time_grid.row, np.maximum(schedule.term[time_grid.row], 0), max(schedule.counts.sum(), 1)
    )
    return HiddenSeries(OneState(scheme), Substeps.of(time_grid), layout, 1.0, None)  # type: ignore[arg-type]


def _run(series: Any, found: Range, pilot: Host, level: int) -> Run:
    """The filter on the chains of this level, whose nodes span the range that was `found` at the pilot."""
    model = series.model
    line = series.line
    sizes, pieces = CHAINS[level]
    lengths = line.steps.length[0, ~line.fresh]
    inputs = line.steps.inputs[reads(model.parts).step, 0]
    varies = model.reads_time or np.ptp(inputs, axis=1).any()
    settings, step, cost = chain_settings(sizes, pieces, bool(varies), lengths)
    grid = grid_of(model, found.z(TABLE * sizes[-1], level), sizes, step)

    def finer(theta: Host) -> Run:
        return _run(series, found if np.array_equal(theta, pilot) else range_of(model, theta, line), theta, level + 1)

    return Run(Recipe(SystemChain, settings), series, pilot, line, grid, cost, finer)


def _runs(series: Any, theta: Host) -> Iterator[Run]:
    """Slow chains are worth their time only where paths could miss a mode."""
    found = range_of(series.model, theta, series.line)
    levels = (level for level in range(len(CHAINS) - 1) if found.resolved_by(CHAINS[level][0][0], level))
    runs = (_run(series, found, theta, level) for level in levels)
    return (run for run in runs if found.several_peaks or slowness(run) <= 1)


def on_chains(choice: Choice) -> None:
    """The rule. It takes all problems or none."""
    system = require_system(choice.task.model)
    members = choice.task.batch.members
    laid_out = functools.cache(lambda seen: _laid_out(system, Schedule.of(layout_of(system, seen))))
    if len(system.states) > 1 or not all(map(laid_out, members)):
        return
    worst = 1.0 if choice.effort.searching else DISAGREEMENT
    with contextlib.suppress(ModelError):
        runs = [
            chosen_run(choice, k, [_runs(laid_out(seen), choice.theta[k])], worst) for k, seen in enumerate(members)
        ]
        for k, run in enumerate(runs):
            choice.take(run, problem=k)


def chain_laws(system: System, theta: Host, schedule: Schedule, smoothing: bool) -> Particles | None:
    """The laws on each row, if a fit would trust the chains."""
    if (series := _laid_out(system, schedule)) is None:
        return None
    try:
        run = next(run for run in _runs(series, theta) if run.measure(theta[None], ALWAYS)[1].sum() < DISAGREEMENT)
    except (ModelError, StopIteration):
        return None
    path = run.path()
    masses = (path.smoothed if smoothing else path.filtered)[series.layout.time]
    z = to_line(run.grid[1], system.parts.intervals[0], np)
    return Particles(np.broadcast_to(z, (len(masses), 1, len(z))), np.log(np.fmax(masses, 1e-300)))
