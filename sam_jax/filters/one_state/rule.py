"""The rule that gives a system's problems to chains, if those are accurate for all of them, and the chains' laws."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.core.systems.scheme import Scheme
from sam_jax.densities.selection import Selection
from sam_jax.densities.tolerance import DISAGREEMENT
from sam_jax.errors import ModelError
from sam_jax.filters.base import run_filter, scan_filter
from sam_jax.filters.candidates import CHAINS, chain_settings
from sam_jax.filters.density import FilterDensity
from sam_jax.filters.one_state.chain import TABLE, OneState, Strides, SystemChain
from sam_jax.filters.one_state.nodes import Range, grid_of, range_of
from sam_jax.filters.paths.particles import Particles
from sam_jax.filters.paths.tape import Course, Tape
from sam_jax.filters.runs import Call, Recipe, Run, measured_errors
from sam_jax.filters.selection import chosen_run
from sam_jax.filters.systems.rows import layout_of
from sam_jax.filters.timeline import SAME_STEP, HiddenSeries, Layout, commonest
from sam_jax.models.systems.coordinates import traits
from sam_jax.models.systems.linear import reads
from sam_jax.models.systems.system import System, require_system
from sam_jax.numerics.quadrature import to_line
from sam_jax.runtime.compile import SMALL_MATRICES, kernel

_AT_FIRST = 10  # In a first round, which only searches, the error may be this many times larger.


def _laid_out(system: System, course: Course) -> HiddenSeries | None:
    """None for what only paths follow: jumps, exact columns, and a diffuse state that its first row leaves open."""
    parts, first = system._parts, course.gaps.begins
    scheme = Scheme(parts, traits(parts, system._edges))
    if len(parts.states) > 1 or scheme.traits.jumping or any(law.kind == "Exact" for law in parts.observations):
        return None
    if first.all() or (course.given & ~first).any() or (parts.diffuse[0] and not course.given[first].all()):
        return None
    tape = Tape(course, 1)
    layout = Layout(tape.ends, tape.row, np.maximum(course.term[tape.row], 0), max(course.counts.sum(), 1))
    return HiddenSeries(OneState(scheme), Strides.of(tape), layout, 1.0)  # type: ignore[arg-type]


def _run(series: Any, found: Range, pilot: Host, level: int) -> Run:
    model, line, (sizes, pieces) = series.model, series.line, CHAINS[level]
    lengths, inputs = line.steps.length[0, ~line.fresh], line.steps.inputs[reads(model.parts).step, 0]
    step, varies = commonest(lengths), model.timed or np.ptp(inputs, axis=1).any()
    others = np.abs(lengths - step) >= SAME_STEP * step
    settings, cost = chain_settings(sizes, pieces, False, bool(varies), others)
    grid = grid_of(model, found.z(TABLE * sizes[-1], level), sizes, step)

    def finer(theta: Host) -> Run:
        return _run(series, found if np.array_equal(theta, pilot) else range_of(model, theta, line), theta, level + 1)

    return Run(Recipe(SystemChain, settings), series, line, grid, cost, finer)


def _runs(series: Any, theta: Host) -> Iterator[Run]:
    """Slow chains are worth their time only where paths could miss a mode."""
    found = range_of(series.model, theta, series.line)
    levels = (level for level in range(1, len(CHAINS) - 1) if found.resolved_by(CHAINS[level][0][0], level))
    runs = (_run(series, found, theta, level) for level in levels)
    return (run for run in runs if found.several_peaks or run.slowness <= 1)


def on_chains(selection: Selection) -> None:
    task, system = selection.task, require_system(selection.task.model)

    @functools.cache
    def laid_out(seen: Any) -> Any:
        series = _laid_out(system, Course.of(layout_of(system, seen)))
        return series and dataclasses.replace(series, devices=task.devices)

    if len(system.states) > 1 or not all(map(laid_out, task.batch.members)):
        return
    worst = DISAGREEMENT * (_AT_FIRST if selection.searching else 1)
    try:
        each = enumerate(zip(map(laid_out, task.batch.members), selection.theta, strict=True))
        runs = {k: chosen_run(selection, k, [_runs(*one)], worst) for k, one in each}
    except ModelError:
        return
    for density in FilterDensity.of(task, runs, selection.theta):
        selection.take(density)


@kernel(static=3, options=SMALL_MATRICES)
def _masses(recipe: Recipe, model: Any, smoothing: bool, theta: Array, grid: Any, line: Any) -> Array:
    method, count = recipe.at(model, theta, grid, line), len(line.fresh)
    untilted = jnp.zeros((count, method.statistics))
    if smoothing:
        return jax.grad(lambda tilts: run_filter(method, count, tilts)[0].sum())(untilted)
    priors = scan_filter(method, method.no_law(), count, lambda prior, _: prior, method.no_law())[1]
    return jax.lax.map(
        lambda k: jax.grad(lambda tilt: method.update(priors[k], line.at(k), tilt).term)(untilted[k]), jnp.arange(count)
    )


def chain_laws(system: System, theta: Host, course: Course, smoothing: bool) -> Particles | None:
    """The laws on each row, if a fit would trust the chains."""
    if (series := _laid_out(system, course)) is None:
        return None
    try:
        errors = ((run, measured_errors(Call(run, theta, False), run.finer(theta))) for run in _runs(series, theta))
        run = next((run for run, error in errors if error is not None and error.sum() < DISAGREEMENT), None)
    except ModelError:
        return None
    if run is None:
        return None
    line = run.line.padded(64, 2)
    line = line._replace(fresh=line.fresh | (np.arange(len(line.fresh)) >= len(run.line.fresh)))
    masses = np.asarray(_masses(run.recipe, series.model, smoothing, theta, run.grid, line))[series.layout.time]
    z = to_line(run.grid[1], system._parts.intervals[0], np)
    return Particles(np.broadcast_to(z, (len(masses), 1, len(z))), np.log(np.fmax(masses, 1e-300)))
