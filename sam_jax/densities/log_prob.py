"""The transition density as a pure function of everything: a closed form, or else splitting at a fixed resolution."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.arguments import check_count
from sam_jax.data.segments import TIME, Steps
from sam_jax.densities.closed_form import ClosedForm
from sam_jax.densities.moves import Moves
from sam_jax.densities.splitting import LEVELS, MEANINGLESS, Splitting
from sam_jax.errors import DataError, ModelError, unknown
from sam_jax.models.base import Model, require_model
from sam_jax.models.cuts import LOOKS, fixed_switches, refuse_moving_steps
from sam_jax.models.latent import require_observed
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.models.solvable import is_solvable
from sam_jax.models.timing import STATE, sides, uses_of
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.precision import require_float64, with_usual_promotion

_TOUCH = 5.0
"""A boundary at which the drift is singular changes a density by up to this many times the chance of a touch."""
_FINEST = 32  # Beyond this resolution the rounding grows faster than the error falls.


@dataclasses.dataclass(frozen=True)
class _Resolved(Splitting):
    """Its level is a user's resolution."""

    @property
    def _sizes(self) -> tuple[int, int, int]:
        """One unit serves steps of up to about four relaxation times. Past 41 nodes a bridge has no mass in floats."""
        times, nodes, steps = LEVELS[1]
        return times * self.level, min(nodes + 4 * (self.level - 1), 41), steps * self.level


@with_usual_promotion
def log_prob(
    model: Model,
    params: Params,
    v: Any,
    w: Any,
    dt: Any,
    inputs: Mapping[str, Any] | None = None,
    resolution: int = 1,
    *,
    return_error: bool = False,
) -> Any:
    """The log density of a move from `v` to `w` over a time `dt`, as a building block for your own JAX code.

    It needs no pilot and no draws. `jit`, `vmap`, `grad` and `hessian` work in `params`, `v`, `w`, `dt` and `inputs`,
    which all broadcast together. Like the pure core, it needs `jax_enable_x64`.

    It does not follow a path that reaches a boundary, unless the model has a closed form. Where it finds that it does
    not apply, the value is NaN. With `return_error` you get a rough value there, and an infinite error. A move across
    a step in `t` is always NaN.

    Args:
        model: a scalar model.
        params: its parameters. A `Parameter` is passed whole, as an array or a pytree.
        v: the state at the start.
        w: the state at the end.
        dt: the time between them.
        inputs: the value of each input during the move, and under "t" the time at which it starts.
        resolution: a static whole number. A larger one is more accurate, and the work grows about as its square.
        return_error: whether to measure the error too, against twice the resolution.

    Returns:
        One value for each move. With `return_error`, a pair of the values and their errors.

    >>> import jax
    >>> jax.config.update("jax_enable_x64", True)
    >>> model, params = sam.models.Logistic(), {"delta": 0.1, "c": 1000.0, "sigma": 0.1}
    >>> round(float(sam.log_prob(model, params, 700.0, 730.0, 1.0)), 3)
    -5.191
    """
    require_float64()
    require_observed(require_model(model))
    scalar = require_scalar(model, "log_prob", " sam.draw and sam.log_likelihood are pure in several dimensions too.")
    if check_count(resolution, "resolution") > _FINEST:
        raise ModelError(f"resolution may be at most {_FINEST}, not {resolution}. Use sam.log_density for such moves.")
    model.check_names(params, "params", complete=True)
    whole = {name: params[name] for name in model.parameters.arrays if name in params}
    if params.keys() & model.parameters.for_each_element(whole).keys():
        params = model.parameters.flat(params)
        whole = {}
    arrays = model.parameters.packed(model.parameters.flat(whole))
    numbers = {name: jnp.asarray(value, float) for name, value in params.items() if name not in whole}
    moves = [jnp.asarray(part, float) for part in (v, w, dt, *_inputs(model, inputs))]
    try:
        jnp.broadcast_shapes(*(part.shape for part in (*moves, *numbers.values())))
    except ValueError as error:
        raise DataError(f"v, w, dt, the inputs and the parameters do not broadcast together. {error}") from None
    return _log_prob(
        scalar, tuple(model.param_bounds.values()), int(resolution), bool(return_error), numbers, arrays, moves
    )


def _inputs(model: Model, given: Any) -> list[Any]:
    given = {} if given is None else given
    for name in given.keys() - set(model.inputs):
        raise DataError(unknown("input", name, model.inputs) if model.inputs else f"{model.name} reads no inputs.")
    for name in set(model.inputs) - given.keys():
        raise DataError(f"{model.name} reads {name}. Pass its value for each move, as in inputs={{{name!r}: ...}}.")
    return [given[name] for name in model.inputs]


@kernel(static=4, options=())
def _log_prob(
    model: ScalarModel, _: Any, resolution: int, measured: bool, numbers: Params, arrays: Params, moves: list[Array]
) -> Any:
    """The second argument holds the intervals of the parameters, which a model's key leaves out."""
    shape = jnp.broadcast_shapes(*(part.shape for part in (*moves, *numbers.values())))
    if not math.prod(shape):
        return (jnp.zeros(shape),) * 2 if measured else jnp.zeros(shape)
    v, w, dt, *inputs = (jnp.broadcast_to(part, shape).ravel() for part in moves)
    p = {name: jnp.broadcast_to(part, shape).ravel() if part.ndim else part for name, part in numbers.items()}
    pace = jnp.ones(len(v))
    if _steps_in_time(model):  # A move that starts or ends on a step keeps to its own side of it.
        inputs[model.inputs.index(TIME)] += ROUNDING * dt
        pace -= 2 * ROUNDING
    steps = Steps(dt[None], jnp.reshape(jnp.array(inputs), (len(inputs), 1, len(v))), pace[None])
    arguments = model, {**p, **arrays}, Moves(v, w, steps)
    low, high = model.state_space
    if is_solvable(model) and not model.reads_time:
        value, error, _ = ClosedForm()(*arguments[:2], (), arguments[2])
    else:
        value, error, touch = _Resolved(resolution).at_any_error(*arguments)
        error += _TOUCH * touch
        inside = (low < jnp.minimum(v, w)) & (jnp.maximum(v, w) < high)
        error = jnp.where(inside, error, np.inf)
        value = jnp.where(_crosses_a_step(*arguments), np.nan, value)
        if measured:
            finer = _Resolved(2 * resolution).at_any_error(model, *jax.lax.stop_gradient(arguments[1:]))
            error += 2 * jnp.abs(finer.value - jax.lax.stop_gradient(value)) + finer.error
    valid = _in_their_intervals(model, p, arrays) & (dt > 0) & (low <= v) & (v <= high)
    outside = (w < low) | (w > high)
    error = jnp.where(valid & (error < MEANINGLESS) & jnp.isfinite(value), error, np.inf)
    value = jnp.where(valid & (measured | jnp.isfinite(error)), value, np.nan)
    value = jnp.where(valid & outside, -np.inf, value)
    error = jnp.where(valid & outside, 0.0, error)
    return (value.reshape(shape), error.reshape(shape)) if measured else value.reshape(shape)


def _steps_in_time(model: Model) -> list[int]:
    fixed_switches(model)
    steps = {k: use for k, use in uses_of(model).items() if use.kind == "step"}
    refuse_moving_steps(model, (use for use in steps.values() if STATE in use.reads))
    return [*steps]


def _crosses_a_step(model: Model, p: Params, moves: Moves) -> Array | bool:
    """Whether a coefficient may jump in time within each move, which the splitting does not follow."""
    if not (chosen := _steps_in_time(model)):
        return False
    p = model.parameters.flat(p)
    length, inputs, pace = moves.steps
    values = jnp.stack(jnp.broadcast_arrays(*(p[name] for name in model.param_names), *inputs[:, 0]), axis=-1)
    later = (length * pace).T * np.equal((*model.param_names, *model.inputs), TIME)
    looks = jax.lax.stop_gradient(values + LOOKS[:, None, None] * later)
    seen = jax.vmap(jax.vmap(functools.partial(sides, model, chosen)))(looks)
    return (seen != seen[0]).any(axis=(0, 2))


def _in_their_intervals(model: Model, numbers: Params, arrays: Params) -> Array:
    inside = jnp.array(True)
    for name, value in numbers.items():
        inside &= (model.param_bounds[name][0] < value) & (value < model.param_bounds[name][1])
    for name, tree in arrays.items():
        low, high = model.parameters.declared[name].bounds
        for leaf in jax.tree.leaves(tree):
            inside &= ((low < leaf) & (leaf < high)).all()
    return inside
