"""Paths over given steps, from the best sampler that a model has."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from sam_jax._types import Array, Carry, Host
from sam_jax.data.arrays import to_times
from sam_jax.data.clock import calendar_time, read_clock
from sam_jax.data.inputs import by_name, numbers, pick, require_finite
from sam_jax.data.origin import checked_origin, time_since
from sam_jax.data.segments import Steps
from sam_jax.engine.evaluator import STILL, along
from sam_jax.errors import DataError, ModelError
from sam_jax.models.base import Model, named_params
from sam_jax.models.boundaries import entering
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.solvable import is_solvable
from sam_jax.numerics.indexing import evenly
from sam_jax.runtime.blocks import in_blocks
from sam_jax.simulation.boundaries import Boundaries
from sam_jax.simulation.closed import direct_paths
from sam_jax.simulation.exact import exact_step, pace
from sam_jax.simulation.scheme import PACE, HeunScheme

TOLERANCE = 1e-3
"""The default error of an approximate law: a tenth of the sampling error of 10,000 paths."""

_STEPS_A_CALL = 64  # The steps of one call of a sampler, so that paths of any length share one kernel.
_PATHS_A_CALL = 200  # The paths of one call, likewise.

SAMPLED = 16  # Paths may differ in θ, and steps in their inputs. So many are asked whether an end can be reached.
PIECES_IN_TIME = 16  # `sample` cannot look for switches in t beforehand, so it cuts each step into so many.
NO_NOISE = {0.0: 1e-40, np.inf: 1e80}  # What stands for a parameter on the edge where σ is 0, which no sampler takes.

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

    @property
    def clock(self) -> Host:
        """`t` at each time."""
        origin = checked_origin(self.origin)
        if origin is None:
            return calendar_time(self.times, None)
        return time_since(origin, self.times, np.zeros(len(self.times)), None, None)

    def columns(self, model: Model, complete: Iterable[str]) -> dict[str, Host]:
        """Each input at each time. Those that must be `complete` may have no gaps."""
        given = by_name(self.inputs, model.wanted)
        count = len(self.times)
        where = "row {}".format
        names = (name for name in model.wanted.numbers if name not in model.wanted.censored)
        columns = {name: numbers(pick(given, name), name, count, where, "times") for name in names}
        for name in columns.keys() & complete:
            require_finite(columns[name], name, np.arange(count), where)
        return columns


def is_exact(model: Model) -> bool:
    """Whether paths of this model are drawn without discretisation error."""
    return (
        model.phi_bounds is not None
        or (is_solvable(model) and not model.reads_time)
        or bool(model.inputs and gaussian_scale(model))
    )


def exact_is_quick(model: Model, p: Mapping[str, float], v0: Host, total: float) -> bool:
    """Whether exact paths from the state v0, of this `total` length, take seconds. Weak noise makes them slow."""
    if is_solvable(model) or model.inputs or not is_exact(model):
        return is_exact(model)
    return float(pace(model, p, v0)) * total < _QUICK_PIECES


def run_paths(model: Model, theta: Host, v0: Host, steps: Steps, key: list[int], tol: float, exact: bool) -> Host:
    """The states after each step, of shape (steps, paths, ...). Each path has its own row of `theta`.

    `steps` has one item, or one for each path. Without `exact`, the fine scheme stands in for the Exact Algorithm.
    """
    rng = np.random.default_rng(key)
    shape = len(steps.length), len(v0)
    lengths = np.broadcast_to(steps.length, shape)
    held = np.broadcast_to([*steps.inputs, steps.pace], (len(model.inputs) + 1, *shape))
    step = None
    if is_solvable(model) and not model.reads_time:
        values = direct_paths(rng, model, named_params(model, [*theta.T, *held[:-1]]), v0, lengths)
    else:
        rows, paths = (evenly(size, SAMPLED) for size in shape)
        some = np.hstack([theta[paths], held[:-1, rows, paths].T])
        is_rejecting = exact and is_exact(model) and not entering(model, some[0], v0).any()
        step = exact_step if is_rejecting else HeunScheme(Boundaries.of(model, some))
        of_block = functools.partial(_sampled, rng, (model, step), tol)
        size = 1 if len(v0) == 1 else _PATHS_A_CALL
        values = np.moveaxis(in_blocks(of_block, theta.T, v0.T, lengths, held.swapaxes(0, 1), size=size), -1, 1)
    if not np.isfinite(values).all():
        bounds = ", or that its phi_bounds hold" if step is exact_step else ""
        raise ModelError(
            f"A path of {model.name} left the range of floating point or of the model. Check that the process does "
            f"not explode or die out over these times{bounds}."
        )
    return values


def _sampled(
    rng: np.random.Generator, static: Any, tol: float, theta: Host, v0: Host, steps: Host, inputs: Host
) -> Any:
    """For one block of paths, which are on the last axis. A last step of no length pads the others at no cost."""
    count = len(steps)
    seeds = rng.integers(2**63, size=-(-count // _STEPS_A_CALL)).repeat(_STEPS_A_CALL)
    data = np.resize(seeds, count + 1), np.vstack([steps, 0 * steps[:1]]), np.vstack([inputs, inputs[-1:]])
    real = np.arange(count + 1) < count
    return along(_advance, static, (theta, v0, tol), STILL, data, wanted=real, kept=real, turns=_STEPS_A_CALL).value


def _advance(static: tuple[Model, Callable[..., Array]], carry: Carry, _: Any, data: tuple[Array, ...]) -> Any:
    model, step = static
    theta, v, tol = carry
    seeds, spans, inputs = data

    def path(key: Array, theta: Array, v: Array, spans: Array, inputs: Array) -> tuple[Array, Array]:
        def one(v: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            key, span, held = now
            p = {**named_params(model, [*theta, *held[:-1]]), PACE: held[-1]}
            v = step(model, p, key, v, span, tol)
            return v, v

        return jax.lax.scan(one, v, (jax.random.split(key, len(spans)), spans, inputs))

    keys = jax.random.split(jax.random.key(seeds[0]), theta.shape[1])
    v, states = jax.vmap(path, -1, -1)(keys, theta, v, spans, inputs)
    return (theta, v, tol), states


def check_steps(times: Any, tol: float) -> Host:
    """The steps between increasing times."""
    if not 0 < tol < 1:
        raise ModelError(f"tol must be between 0 and 1, not {tol!r}.")
    times = to_times(times)
    if not len(times) or not np.isfinite(times).all() or (times[1:] <= times[:-1]).any():
        raise DataError("The times must be finite and strictly increasing, with the time of the first value first.")
    clock = read_clock(times, None)
    return np.diff(clock.ticks) / clock.per_unit
