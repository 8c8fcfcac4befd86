"""`sample`: one series of any model, as a pure function of a key."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.arguments import check_count
from sam_jax.core.likelihood import traced_params
from sam_jax.data.arrays import to_times
from sam_jax.data.clock import calendar_time
from sam_jax.data.inputs import by_name, pick
from sam_jax.data.segments import TIME
from sam_jax.errors import DataError, ModelError
from sam_jax.models.base import Model, by_kind, require_model
from sam_jax.models.effects import require_mixed, with_effects_in
from sam_jax.models.systems.system import System
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.generator import TracedGenerator
from sam_jax.runtime.precision import with_usual_promotion
from sam_jax.runtime.tracing import holds_tracers, outside_any_trace
from sam_jax.simulation.runs import TOLERANCE, check_steps
from sam_jax.simulation.traced.one_state import OneStateSampler
from sam_jax.simulation.traced.systems import SystemSampler

_SAMPLERS: dict[type, Callable[[Model], Any]] = {System: SystemSampler.of, Model: OneStateSampler.of}


@with_usual_promotion
def sample(
    key: Any, model: Model, params: Params, v0: Any, times: Any, inputs: Any = None, resolution: int = 1
) -> Array:
    """One simulated series, as a building block for your own JAX code.

    `jit` and `vmap` work in `key`, `params`, `v0`, `times` and `inputs`. So a map over keys gives the data of a study,
    and one over draws of the parameters gives a predictive check. Like the pure core, it needs `jax_enable_x64`.

    A model with a closed form is drawn exactly, and so is a linear system whose coefficients hold between the times.
    Any other gets a fine scheme, which chooses its own steps. It cannot raise an error inside a trace, so the values
    are NaN if a parameter is outside its interval, if the times decrease, or once a path explodes.

    Args:
        key: a JAX key.
        model: the model.
        params: its parameters. With such names as `sd(c)`, the series draws its own random effects.
        v0: the state at `times[0]`, as in `simulate`.
        times: increasing numbers, or dates, which become years.
        inputs: for each input, one value or one for each time.
        resolution: a static number. The fine scheme has a tolerance of 0.001 over its square. It can miss a pulse in
            `t` that lasts under a thirtieth of a step, over the resolution.

    Returns:
        An array with a value for each time, shaped as one path from `simulate`.

    >>> import jax
    >>> jax.config.update("jax_enable_x64", True)
    >>> model, params = sam.models.Logistic(), {"delta": 0.1, "c": 1000.0, "sigma": 0.1}
    >>> keys = jax.random.split(jax.random.key(0), 4)
    >>> jax.vmap(lambda key: sam.sample(key, model, params, 700.0, [0, 1, 2.5]))(keys).shape
    (4, 3)
    """
    if not isinstance(key, jax.Array):
        raise ModelError(f"sample takes a JAX key first, such as jax.random.key(0), and not {key!r}.")
    model, sampler = outside_any_trace(lambda: _prepared(require_model(model), params))
    if first := model.first_law.parameter:
        params = {first: v0, **params}
    theta = jnp.stack([*traced_params(model, params).values()])
    columns = _columns(model, times, inputs)
    start = sampler.start(v0)
    values = _sample(model, sampler, check_count(resolution, "resolution"), key, theta, start, columns)

    low, high = np.array([*model.param_bounds.values()]).T
    edges = np.array([model.parameters.edges.get(name, np.nan) for name in model.param_names])
    is_inside = ((low < theta) & (theta < high)) | (theta == edges)
    return jnp.where(is_inside.all() & (jnp.diff(columns[TIME]) >= 0).all(), values, np.nan)


def _prepared(model: Model, names: Params) -> tuple[Model, Any]:
    """The model with any random effects, and its sampler."""
    model = with_effects_in(model, names)
    model.parameters.flat({})  # A model finds its map of parameters at its first use, by probing.
    return model, by_kind(_SAMPLERS, model)(model)


def _columns(model: Model, times: Any, inputs: Any) -> Params:
    """`t` and each input, at each time."""
    if not holds_tracers(times):
        times = to_times(times)
        check_steps(np.unique(times) if model.wanted.replicates else times, TOLERANCE)
        times = calendar_time(times, None)
    columns = {TIME: jnp.asarray(times, float)}
    shape = columns[TIME].shape
    if len(shape) != 1:
        raise DataError(f"The times must be one-dimensional, but they have shape {shape}.")
    given = by_name(inputs, model.wanted)
    for name in set(model.wanted.numbers) - {*model.wanted.censored}:
        column = jnp.asarray(pick(given, name), float)
        if column.shape not in ((), shape):
            raise DataError(f"The input {name!r} needs one value, or one for each of the {shape[0]} times.")
        columns[name] = jnp.broadcast_to(column, shape)
    return columns


@kernel(static=3, options=())
def _sample(
    model: Model,
    sampler: Callable[..., Array],
    resolution: int,
    key: Array,
    theta: Array,
    start: Array,
    columns: Params,
) -> Array:
    rng = TracedGenerator(key)
    if model.effects:
        mixed = require_mixed(model)
        shifts = mixed.factor(theta, jnp) @ rng.standard_normal(mixed.positions.shape)
        theta = mixed.with_effects(theta, mixed.on_line(theta, jnp)[mixed.positions] + shifts, jnp)
    return sampler(model, rng, theta, start, columns, resolution)
