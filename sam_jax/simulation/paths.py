"""`simulate`: paths from the best sampler that a model has."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.arguments import check_count, key_words
from sam_jax.data.arrays import to_numbers, to_times
from sam_jax.data.clock import read_clock
from sam_jax.errors import ApproximationWarning, DataError, ModelError, warn
from sam_jax.models.base import Model, ScalarModel, lane_params, require_model
from sam_jax.models.checks import absorbed_values, check_coefficients, check_functions, check_state_space
from sam_jax.models.solvable import is_solvable
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.lanes import fitted, padded
from sam_jax.runtime.precision import in_float64
from sam_jax.simulation.closed import closed_form
from sam_jax.simulation.exact import exact_step, pace
from sam_jax.simulation.scheme import Scheme
from sam_jax.simulation.walls import Walls

TOLERANCE = 1e-3
"""The default error of an approximate law: a tenth of the sampling error of 10,000 paths."""

_STEPS_A_CALL, _PATHS_A_CALL = 64, 200

_QUICK_PIECES = 500_000
"""The Exact Algorithm gets through about this many pieces of path in a few seconds."""


@in_float64
def simulate(
    model: Model,
    params: Mapping[str, float],
    v0: Any,
    times: Any,
    *,
    paths: int | None = None,
    seed: int = 0,
    exact: bool = False,
    tol: float = TOLERANCE,
) -> Host:
    """The values of the process at `times`, `v0` first. With `paths`, one row a path.

    Closed forms and the Exact Algorithm have no discretisation error. A model with neither gets a
    fine scheme, and an `ApproximationWarning` says so.

    Args:
        model: the model. In several dimensions, the coordinates are on the last axis.
        params: its parameters.
        v0: the value at `times[0]`, or one for each path.
        times: increasing numbers, or dates, which become years.
        paths: the number of independent paths.
        seed: the seed.
        exact: refuse a model that has no exact sampler.
        tol: for the fine scheme, about the relative error of the law.

    >>> params = {"delta": 0.1, "c": 1000.0, "sigma": 0.1}
    >>> sam.simulate(sam.models.Logistic(), params, 700.0, [0, 1, 2.5], paths=4).shape
    (4, 3)
    """
    p, steps = require_model(model).check_params(params), check_steps(times, tol)
    count = 1 if paths is None else check_count(paths, "paths")
    start = check_states(model, p, v0, count, "v0")
    if not is_exact(model):
        approximating(f"{model.name} has no closed form and no bounds for the Exact Algorithm", exact, tol)
    theta = np.tile([*p.values()], (count, 1))
    values = run_paths(model, theta, start, steps[:, None], key_words(seed), tol)
    values = np.concatenate([start[None], values]).swapaxes(0, 1)
    return np.ascontiguousarray(values[0] if paths is None else values)


def is_exact(model: Model) -> bool:
    """Whether paths of this model are drawn without discretisation error."""
    bounded = isinstance(model, ScalarModel) and model.phi_bounds is not None
    return bounded or is_solvable(model)


def exact_is_quick(model: Model, p: Mapping[str, float], v0: Host, total: float) -> bool:
    """Whether exact paths from the state v0, of this `total` length, take seconds. Weak noise makes them slow."""
    if is_solvable(model) or not is_exact(model):
        return is_exact(model)
    return float(pace(model, p, v0)) * total < _QUICK_PIECES


def approximating(reason: str, exact: bool, tol: float) -> None:
    """Tell the user that the result is approximate, or refuse."""
    if exact:
        raise ModelError(f"{reason}, so exact=True cannot be met. Leave it out to use a fine scheme.")
    warn(
        f"{reason}, so the simulation is approximate, with a tolerance of {tol:g}. "
        "Lower tol for more accuracy, or pass exact=True to refuse.",
        ApproximationWarning,
    )


def check_steps(times: Any, tol: float) -> Host:
    """The steps between increasing times."""
    if not 0 < tol < 1:
        raise ModelError(f"tol must be between 0 and 1, not {tol!r}.")
    times = to_times(times)
    if not len(times) or not np.isfinite(times).all() or (times[1:] <= times[:-1]).any():
        raise DataError("The times must be finite and strictly increasing, with the time of the first value first.")
    clock = read_clock(times, None)
    return np.diff(clock.ticks) / clock.per_unit


def check_states(model: Model, p: Mapping[str, float], given: Any, count: int, what: str) -> Host:
    """One state for each path, in the state space."""
    shape = (count,) if model.dim is None else (count, model.dim)
    numbers = to_numbers(given)
    try:
        states = np.broadcast_to(numbers, shape)
    except ValueError:
        raise DataError(f"{what} must be one state, or have the shape {shape}, not {numbers.shape}.") from None
    if not np.isfinite(states).all():
        raise DataError(f"{what} must be finite.")
    distinct = np.unique(states, axis=0)
    check_state_space(model, distinct, lambda _: what, closed=True)
    absorbed_values(model, np.array([*p.values()]), distinct, lambda _: what)
    check_coefficients(model, p, distinct)
    check_functions(model, p, distinct)
    return states


def run_paths(
    model: Model, theta: Host, v0: Host, steps: Host, key: list[int], tol: float = TOLERANCE, *, exact: bool = True
) -> Host:
    """The states after each step, of shape (steps, paths, ...). Each path has its own row of `theta`.

    `steps` has the shape (steps, paths), or broadcasts to it. Without `exact`, the fine scheme stands
    in for the Exact Algorithm.
    """
    rng, steps = np.random.default_rng(key), np.broadcast_to(steps, (len(steps), len(v0)))
    form = closed_form(model, lane_params(model, theta.T))
    step: Callable[..., Array] = (
        exact_step if exact and is_exact(model) else Scheme(Walls() if form else Walls.of(model, theta))
    )
    with np.errstate(over="ignore", divide="ignore"):
        values = form.paths(rng, v0, steps) if form else _in_blocks(rng, model, step, theta, v0, steps, tol)
    if not np.isfinite(values).all():
        bounds = ", or that its phi_bounds hold" if step is exact_step and not form else ""
        raise ModelError(
            f"A path of {model.name} left the range of floating point or of the model. Check that the process does "
            f"not explode or die out over these times{bounds}."
        )
    return values


def _in_blocks(
    rng: np.random.Generator, model: Model, step: Callable[..., Array], theta: Host, v0: Host, steps: Host, tol: float
) -> Host:
    size = 1 if len(v0) == 1 else fitted(_PATHS_A_CALL, len(v0))
    values = np.empty((len(steps), *v0.shape))
    for first in range(0, len(v0), size):
        own_theta, state, own_steps = (padded(array, first, size) for array in (theta.T, v0.T, steps))
        state, taken = state.T, min(size, len(v0) - first)
        for j in range(0, len(steps), _STEPS_A_CALL):
            spans = np.zeros((_STEPS_A_CALL, size))
            part = own_steps[j : j + _STEPS_A_CALL]
            spans[: len(part)] = part
            found = np.asarray(_advance(model, step, rng.integers(2**63), own_theta.T, state, spans.T, tol))
            values[j : j + len(part), first : first + taken], state = found[: len(part), :taken], found[-1]
    return values


@kernel(static=2)
def _advance(
    model: Model, step: Callable[..., Array], seed: Array, theta: Array, v: Array, spans: Array, tol: Array
) -> Array:
    def path(key: Array, theta: Array, v: Array, spans: Array) -> Array:
        def one(v: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            v = step(model, lane_params(model, theta), given[0], v, given[1], tol)
            return v, v

        return jax.lax.scan(one, v, (jax.random.split(key, len(spans)), spans))[1]

    return jax.vmap(path, out_axes=1)(jax.random.split(jax.random.key(seed), len(v)), theta, v, spans)
