"""Simulating a system. A linear one has exact paths."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.arguments import check_paths, key_words, stream
from sam_jax.data.arrays import to_numbers
from sam_jax.data.segments import TIME
from sam_jax.errors import ApproximationWarning, DataError, ModelError, warn
from sam_jax.filters.paths.time_grid import Schedule
from sam_jax.filters.systems.noiseless import solution
from sam_jax.filters.systems.rows import Layout
from sam_jax.filters.systems.steps import settled_steps
from sam_jax.models.base import Model, vector
from sam_jax.models.systems.coordinates import on_line
from sam_jax.models.systems.linear import doses, is_linear, is_noiseless
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.system import System, require_system
from sam_jax.numerics.indexing import all_rows, flagged
from sam_jax.numerics.linear_flow import Step
from sam_jax.numerics.small import root
from sam_jax.simulation.columns import drawn_columns, unlogged
from sam_jax.simulation.runs import TOLERANCE, Request, check_steps
from sam_jax.simulation.system_paths import finite_paths, run_paths


def steps_of_rows(parts: Parts, theta: Host, layout: Layout) -> tuple[Step, Host]:
    """The distinct steps on a first axis, with a factor for each covariance; and which one leads to each row."""
    gain, shift, covariance = jax.tree.map(
        lambda part: np.moveaxis(part, -1, 0), settled_steps(parts, theta[:, None], layout.moves)
    )
    if not all(np.isfinite(part[~layout.moves.begins]).all() for part in (gain, shift, covariance)):
        raise ModelError("At these parameters the system is not finite over a step. Check them, and the unit of time.")
    return Step(gain, shift, root(np.nan_to_num(covariance))), np.asarray(layout.rows.move)


def run_states(table: Step, move: Host, count: int, rng: np.random.Generator, start: Any = np.nan) -> Host:
    """Of shape (rows, paths, states). What is NaN in `start` comes from the first law, without its diffuse part."""
    noise = rng.standard_normal((len(move), count, table.shift.shape[1]))
    states = noise @ table.covariance[move].mT + table.shift[move][:, None]
    states[0] = np.where(np.isnan(start), states[0], start)
    if not np.isfinite(states[0]).all():
        raise ModelError("At these parameters the system has no stationary law. Give its first states.")
    gains = [*table.gain.mT]
    for k, index in enumerate(move[1:].tolist()):
        states[k + 1] += states[k] @ gains[index]
    return states


def simulate_system(model: Model, request: Request) -> Host:
    params, v0, times, paths, seed, exact, tol, *_ = request
    system = require_system(model)
    key = key_words(seed)

    steps = np.zeros(len(times))
    moves = np.append(True, times[1:] != times[:-1])[: len(times)]
    steps[moves] = np.append(0.0, check_steps(times[moves], tol))
    parts = system.checked_parts()
    theta = vector(model.check_params(params))
    count = check_paths(paths or 1, len(times) * max(len(parts.states), system.dim))
    complete = [name for name in system.wanted.numbers if not doses(parts)[parts.inputs.index(name)]]
    columns = request.columns(system, complete) | {TIME: request.clock}
    table = np.nan_to_num([columns.get(name, steps) for name in parts.inputs]).reshape(-1, len(times))
    blank = np.zeros((system.dim, len(times)))
    layout = Layout.of(parts, blank, blank, table, steps, np.arange(len(times)) == 0, all_rows(times))
    each = model.drawn(np.tile(theta, (count, 1)), stream(key, 2))
    start = checked_start(parts, v0, count)
    if exact and not is_linear(parts):
        raise ModelError("A nonlinear system has no exact sampler. Leave out exact=True, and lower tol if you wish.")
    states = run_system(system, layout, each, start, key, tol=tol)
    if not is_linear(parts):
        warn(
            f"{system.name} is not linear, so the simulation is approximate, with a tolerance of {tol:g}.",
            ApproximationWarning,
        )
    values = unlogged(parts, drawn_columns(parts, each, layout.rows.inputs, states, stream(key, 1, 1)))
    return values[:, 0] if paths is None else values.swapaxes(0, 1)


def same_parameters(theta: Float[Host, "paths params"]) -> Iterator[tuple[Host, Host]]:
    """Each distinct row of θ, with the paths that have it."""
    distinct, place = np.unique(theta, axis=0, return_inverse=True)
    return ((one, np.flatnonzero(place == k)) for k, one in enumerate(distinct))


def run_system(
    system: System, layout: Layout, theta: Host, start: Host, key: list[Any], first: int = 0, tol: float = TOLERANCE
) -> Float[Host, "rows paths states"]:
    """The states from the row `first` on. Each path has a row of `theta`, and one of `start` as in `run_states`."""
    parts = system.parts
    shape = len(layout.rows.fresh) - first, *start.shape
    states = np.full(shape, np.nan)
    if is_linear(parts):
        rng = np.random.default_rng(key)
        for one, paths in same_parameters(theta):
            table, move = steps_of_rows(parts, one, layout)
            states[:, paths] = run_states(table, move[first:], len(paths), rng, start[paths])
        return states
    if is_noiseless(parts):
        return finite_paths(solution(parts, layout, theta, start, first))
    schedule = Schedule.of(layout).take(first + np.arange(len(states)))
    schedule.gaps.begins[0] = True
    states[0] = on_line(parts, start.T, np).T
    return run_paths(system, schedule, theta, states.mT, key, tol)


def checked_start(parts: Parts, v0: Any, count: int) -> Host:
    """A row for each path, with NaN for a state that is drawn from its first law."""
    if isinstance(v0, Mapping) and v0.keys() <= set(parts.states):
        v0 = np.stack(np.broadcast_arrays(*(to_numbers(v0.get(name, np.nan)) for name in parts.states)), axis=-1)
    try:
        start = np.broadcast_to(np.nan if v0 is None else np.asarray(v0, float), (count, len(parts.states)))
    except (TypeError, ValueError):
        raise DataError(f"v0 must hold a value for each of the states {', '.join(parts.states)}, or be None.") from None
    if (missing := (np.isnan(start) & parts.diffuse).any(axis=0) | np.isinf(start).any(axis=0)).any():
        raise DataError(
            f"The state {parts.states[np.argmax(missing)]} has no first law, so v0 must give it a finite value."
        )
    if np.isnan(start).any() and not np.isnan(start[:, ~parts.diffuse]).all():
        raise DataError("v0 must give every state, or only those that have no first law.")
    for j in flagged((np.isfinite(on_line(parts, start.T, np)) != np.isfinite(start.T)).any(axis=1)):
        raise DataError(f"v0 must put the state {parts.states[j]} inside its interval {parts.intervals[j]}.")
    return start
