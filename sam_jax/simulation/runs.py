"""Paths over given steps, from the best sampler that a model has."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.data.arrays import to_times
from sam_jax.data.clock import read_clock
from sam_jax.errors import DataError, ModelError
from sam_jax.models.base import Model, named_params, with_inputs
from sam_jax.models.boundaries import entering
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.solvable import is_solvable
from sam_jax.runtime.blocks import filled_size, padded
from sam_jax.runtime.compile import kernel
from sam_jax.simulation.boundaries import SAMPLED, Boundaries
from sam_jax.simulation.closed import direct_paths
from sam_jax.simulation.exact import exact_step, pace
from sam_jax.simulation.scheme import Scheme

TOLERANCE = 1e-3
"""The default error of an approximate law: a tenth of the sampling error of 10,000 paths."""

_STEPS_A_CALL = 64  # The steps of one call of a sampler, so that paths of any length share one kernel.
_PATHS_A_CALL = 200  # The paths of one call, likewise.

_ENTERING = 1e-3  # The noise of this share of a step from an end is under 10⁻⁶ of that step's variance.

_QUICK_PIECES = 500_000
"""The Exact Algorithm gets through about this many pieces of path in a few seconds."""


class Request(NamedTuple):
    """The arguments of `simulate` that follow the model. Only the times have been read."""

    params: Any
    v0: Any
    times: Host
    paths: int | None
    seed: int
    exact: bool
    tol: float
    inputs: Any
    origin: Any


def is_exact(model: Model) -> bool:
    """Whether paths of this model are drawn without discretisation error."""
    return (
        model._has_phi_bounds
        or (is_solvable(model) and not model._timed)
        or bool(model.inputs and gaussian_scale(model))
    )


def exact_is_quick(model: Model, p: Mapping[str, float], v0: Host, total: float) -> bool:
    """Whether exact paths from the state v0, of this `total` length, take seconds. Weak noise makes them slow."""
    if is_solvable(model) or model.inputs or not is_exact(model):
        return is_exact(model)
    return float(pace(model, p, v0)) * total < _QUICK_PIECES


def run_paths(
    model: Model,
    theta: Host,
    v0: Host,
    steps: Host,
    key: list[int],
    tol: float = TOLERANCE,
    *,
    exact: bool = True,
    inputs: Host | None = None,
) -> Host:
    """The states after each step, of shape (steps, paths, ...). Each path has its own row of `theta`.

    `steps` has the shape (steps, paths), or broadcasts to it. Without `exact`, the fine scheme stands
    in for the Exact Algorithm. `inputs` hold over each step, and broadcast to (inputs, steps, paths).
    """
    rng, steps = np.random.default_rng(key), np.broadcast_to(steps, (len(steps), len(v0)))
    held = np.broadcast_to(0.0 if inputs is None else inputs, (len(model.inputs), *steps.shape))
    form, step = is_solvable(model), None
    if not form and (starting := entering(model, _some(theta, held[:, :1])[0], v0) & (steps[0] > 0)).any():
        # The samplers need σ > 0, so such paths first follow their drift for a moment, in which they have no noise yet.
        moment = np.where(starting, _ENTERING * steps[0], 0.0)
        drift = np.asarray(model.drift(v0, named_params(model, [*theta.T, *held[:, 0]])))
        v0, rest = np.where(starting, v0 + moment * drift, v0), steps[:1] - moment
        if not entering(model, _some(theta, held[:, :1])[0], v0[starting]).any():
            first = run_paths(model, theta, v0, rest, [*key, 1], tol, exact=False, inputs=held[:, :1])
            later = (
                run_paths(model, theta, first[0], steps[1:], key, tol, exact=exact, inputs=held[:, 1:])
                if len(steps) > 1
                else first[:0]
            )
            return np.concatenate([first, later])
    with np.errstate(over="ignore", divide="ignore"):
        if form:
            paths = slice(1 if (theta == theta[0]).all() and not held.strides[-1] else None)  # Alike ones count once.
            values = direct_paths(rng, model, named_params(model, [*theta[paths].T, *held[..., paths]]), v0, steps)
        else:
            step = exact_step if exact and is_exact(model) else Scheme(Boundaries.of(model, _some(theta, held)))
            values = _in_blocks(rng, model, step, theta, v0, steps, held, tol)
    if not np.isfinite(values).all():
        bounds = ", or that its phi_bounds hold" if step is exact_step else ""
        raise ModelError(
            f"A path of {model.name} left the range of floating point or of the model. Check that the process does "
            f"not explode or die out over these times{bounds}."
        )
    return values


def _some(theta: Host, inputs: Host) -> Host:
    """Some paths' θ, with the inputs of steps from the first to the last."""
    if not inputs.size:
        return theta
    steps, paths = (np.linspace(0, size - 1, SAMPLED).astype(int) for size in inputs.shape[1:])
    return np.concatenate([theta[paths], inputs[:, steps, paths].T], axis=1)


def _in_blocks(
    rng: np.random.Generator,
    model: Model,
    step: Callable[..., Array],
    theta: Host,
    v0: Host,
    steps: Host,
    inputs: Host,
    tol: float,
) -> Host:
    size = 1 if len(v0) == 1 else filled_size(_PATHS_A_CALL, len(v0))
    values = np.empty((len(steps), *v0.shape))
    for first in range(0, len(v0), size):
        own_theta, state, own_steps = (padded(array, first, size) for array in (theta.T, v0.T, steps))
        state, taken = state.T, min(size, len(v0) - first)
        for j in range(0, len(steps), _STEPS_A_CALL):
            spans = np.zeros((_STEPS_A_CALL, size))
            part = own_steps[j : j + _STEPS_A_CALL]
            spans[: len(part)] = part
            held = padded(padded(inputs[:, j : j + _STEPS_A_CALL], first, size).transpose(2, 0, 1), 0, _STEPS_A_CALL)
            advanced = np.asarray(_advance(model, step, rng.integers(2**63), own_theta.T, state, spans.T, held, tol))
            values[j : j + len(part), first : first + taken], state = advanced[: len(part), :taken], advanced[-1]
    return values


@kernel(static=2)
def _advance(
    model: Model,
    step: Callable[..., Array],
    seed: Array,
    theta: Array,
    v: Array,
    spans: Array,
    inputs: Array,
    tol: Array,
) -> Array:
    def path(key: Array, theta: Array, v: Array, spans: Array, inputs: Array) -> Array:
        def one(v: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
            v = step(model, with_inputs(model, named_params(model, theta), given[2]), given[0], v, given[1], tol)
            return v, v

        return jax.lax.scan(one, v, (jax.random.split(key, len(spans)), spans, inputs.T))[1]

    return jax.vmap(path, out_axes=1)(jax.random.split(jax.random.key(seed), len(v)), theta, v, spans, inputs)


def check_steps(times: Any, tol: float) -> Host:
    """The steps between increasing times."""
    if not 0 < tol < 1:
        raise ModelError(f"tol must be between 0 and 1, not {tol!r}.")
    times = to_times(times)
    if not len(times) or not np.isfinite(times).all() or (times[1:] <= times[:-1]).any():
        raise DataError("The times must be finite and strictly increasing, with the time of the first value first.")
    clock = read_clock(times, None)
    return np.diff(clock.ticks) / clock.per_unit
