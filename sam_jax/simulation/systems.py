"""Simulating a system. A linear one has exact paths."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.arguments import check_paths, key_words, stream
from sam_jax.data.arrays import to_numbers
from sam_jax.data.segments import TIME
from sam_jax.errors import ApproximationWarning, DataError, ModelError, warn
from sam_jax.filters.paths.tape import Course
from sam_jax.filters.systems.paths import settled_steps
from sam_jax.filters.systems.rows import Layout
from sam_jax.models.base import Model, vector
from sam_jax.models.systems.coordinates import on_line
from sam_jax.models.systems.linear import doses
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.system import Nonlinear, System, require_system
from sam_jax.numerics.indexing import all_rows, flagged
from sam_jax.numerics.linear_flow import Step
from sam_jax.numerics.small import root
from sam_jax.simulation.columns import drawn_columns, unlogged
from sam_jax.simulation.runs import Request, check_steps
from sam_jax.simulation.system_paths import run_paths


def steps_of_rows(parts: Parts, theta: Host, layout: Layout) -> tuple[Step, Host]:
    """The distinct steps on a first axis, with a factor for each covariance; and which one leads to each row."""
    gain, shift, covariance = jax.tree.map(
        lambda part: np.moveaxis(part, -1, 0), settled_steps(parts, theta[:, None], layout)
    )
    if not all(np.isfinite(part[~layout.moves.begins]).all() for part in (gain, shift, covariance)):
        raise ModelError("At these parameters the system is not finite over a step. Check them, and the unit of time.")
    return Step(gain, shift, root(np.nan_to_num(covariance))), np.asarray(layout.rows.move)


def run_states(table: Step, move: Host, start: Host, rng: np.random.Generator) -> Host:
    """Of shape (rows, paths, states). `start` has the states of the first row."""
    states = np.einsum("rij,rpj->rpi", table.covariance[move], rng.standard_normal((len(move), *start.shape)))
    states += table.shift[move][:, None]
    states[0] = start
    gains = [*table.gain.mT]
    for k, index in enumerate(move[1:].tolist()):
        states[k + 1] += states[k] @ gains[index]
    return states


def first_states(table: Step, move: Host, count: int, rng: np.random.Generator) -> Host:
    """From the first law, of which any diffuse part is left out."""
    if not np.isfinite(table.shift[move[0]]).all():
        raise ModelError("At these parameters the system has no stationary law. Give its first states.")
    return table.shift[move[0]] + rng.standard_normal((count, table.shift.shape[1])) @ table.covariance[move[0]].T


def simulate_system(model: Model, request: Request) -> Host:
    params, v0, times, paths, seed, exact, tol, *_ = request
    system = require_system(model)
    key = key_words(seed)

    steps = np.zeros(len(times))
    moves = np.append(True, times[1:] != times[:-1])[: len(times)]
    steps[moves] = np.append(0.0, check_steps(times[moves], tol))
    parts = system._checked_parts()
    theta = vector(model.check_params(params))
    count = check_paths(paths or 1, len(times) * max(len(parts.states), system.dim))
    complete = [name for name in system._wanted.numbers if not doses(parts)[parts.inputs.index(name)]]
    columns = request.columns(system, complete) | {TIME: request.clock}
    table = np.nan_to_num([columns.get(name, steps) for name in parts.inputs]).reshape(-1, len(times))
    blank = np.zeros((system.dim, len(times)))
    layout = Layout.of(parts, blank, blank, table, steps, np.arange(len(times)) == 0, all_rows(times))
    each = model._drawn(np.tile(theta, (count, 1)), stream(key, 2))
    whole = model._row_of(_SAMPLERS)(system, each, layout, _checked_start(parts, v0, count), key, exact, tol)
    return whole[:, 0] if paths is None else whole.swapaxes(0, 1)


def _linear(system: System, each: Host, layout: Layout, start: Host, key: list[int], exact: bool, tol: float) -> Host:
    rng, noise = (stream(key, k) for k in (0, 1))
    parts = system._parts
    values = []
    for same in np.split(np.arange(len(each)), len(each) if np.ptp(each, axis=0).any() else 1):
        laws, move = steps_of_rows(parts, each[same[0]], layout)
        first = first_states(laws, move, len(same), rng) if np.isnan(start).any() else 0.0
        states = run_states(laws, move, np.where(np.isnan(start[same]), first, start[same]), rng)
        values.append(drawn_columns(parts, each[same[:1]], layout.rows.inputs, states, noise))
    return unlogged(parts, np.concatenate(values, axis=1))


def _nonlinear(
    system: System, each: Host, layout: Layout, start: Host, key: list[int], exact: bool, tol: float
) -> Host:
    if exact:
        raise ModelError("A nonlinear system has no exact sampler. Leave out exact=True, and lower tol if you wish.")
    parts = system._parts
    given = np.full((len(layout.rows.fresh), *start.T.shape), np.nan)
    given[0] = on_line(parts, start.T, np)
    for j in flagged((np.isfinite(given[0]) != np.isfinite(start.T)).any(axis=1)):
        raise DataError(f"v0 must put the state {parts.states[j]} inside its interval {parts.intervals[j]}.")
    states = run_paths(system, Course.of(layout), each, given, key, tol)
    warn(
        f"{system.name} is not linear, so the simulation is approximate, with a tolerance of {tol:g}.",
        ApproximationWarning,
    )
    rng = stream(key, 1, 1)
    return unlogged(parts, drawn_columns(parts, each, layout.rows.inputs, states, rng))


_SAMPLERS: dict[type, Callable[..., Host]] = {Nonlinear: _nonlinear, System: _linear}


def _checked_start(parts: Parts, v0: Any, count: int) -> Host:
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
    return start
