"""Transition densities at given parameters, with their errors."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.arguments import check_count, key_words
from sam_jax.data.arrays import to_numbers
from sam_jax.data.batch import Batch
from sam_jax.data.inputs import by_name
from sam_jax.data.observations import Transitions
from sam_jax.engine.choice import choose
from sam_jax.engine.task import Effort, Task
from sam_jax.errors import DataError, ModelError, warn
from sam_jax.likelihoods.markov import after_absorption
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.table import find_method
from sam_jax.models.base import Model, params_on, require_model, vector
from sam_jax.models.checks import check_coefficients, check_functions, check_state_space
from sam_jax.models.latent import require_observed
from sam_jax.runtime.precision import in_float64
from sam_jax.runtime.tracing import untraceable

_MC_ERROR = 0.002  # That of a log density, which the default number of draws aims for.
NUMERICAL_ERROR = 1e-6  # The same for any other plan, before the refinement that follows.


class Density(NamedTuple):
    """Log transition densities, and their errors.

    `mc_se` is the Monte Carlo standard error of a value that was drawn. For one from the spectral method it is the
    numerical error, as measured on two meshes, and for a closed form it is 0.
    """

    value: Any
    mc_se: Any


@untraceable("Inside, use sam.log_prob.")
@in_float64
def log_density(
    model: Model,
    params: Mapping[str, float],
    v: Any,
    w: Any,
    dt: Any,
    *,
    draws: int | None = None,
    method: str = "auto",
    seed: int = 0,
    inputs: Mapping[str, Any] | None = None,
) -> Density:
    """The log density of a move from `v` to `w` over a time `dt`. The three broadcast together.

    Where `w` is an absorbing boundary, it is the log of the chance to be absorbed there within `dt`.

    Args:
        model: the model. In several dimensions, the last axis of `v` and `w` holds the coordinates.
        params: its parameters.
        v: the state at the start.
        w: the state at the end.
        dt: the time between them.
        draws: the number of draws for each move. By default, enough for an error of about 0.002.
        method: "auto", "spectral", "guided", "sam" (Theorem 1), "am" (the Acceptance Method) or "euler".
        seed: the seed of the draws.
        inputs: the value of each input during the move, and under "t" the time at which it starts. They broadcast too.

    Returns:
        A `Density`: the log densities in `value`, and their errors in `mc_se`.

    >>> model, params = sam.models.Logistic(), {"delta": 0.1, "c": 1000.0, "sigma": 0.1}
    >>> sam.log_density(model, params, 700.0, [700.0, 730.0], 1.0).value.round(3)
    array([-5.164, -5.191])
    """
    require_observed(require_model(model))
    chosen = find_method(method, model, "log_density", draws)
    p = model.check_params(params)
    key = tuple(key_words(seed))
    draws = None if draws is None else check_count(draws, "draws")
    given = {
        name: to_numbers(column, f"values of {name!r}")
        for name, column in by_name(inputs, model.wanted, own_times=False).items()
    }
    data, shape = _broadcast(model, v, w, dt, [column.shape for column in given.values()])
    if not len(data.dt):
        return Density(np.empty(shape), np.empty(shape))
    observations = model.observe(
        data, inputs={name: np.broadcast_to(column, shape).ravel() for name, column in given.items()}
    )
    check_state_space(model, observations.values, observations.where, closed=True)
    theta = vector(p)
    first = params_on(model, theta, observations)
    check_functions(model, first, observations.values)
    caveats: Sequence[str] = ()
    moving = ~after_absorption(model, theta, observations, chosen)
    value = np.where((data.v == data.w).reshape(len(moving), -1).all(axis=1), 0.0, -np.inf)
    error = np.zeros(len(moving))
    if moving.any():
        task = Task(model, Batch([observations.only(moving)]), key, draws, llf_tol=_MC_ERROR * moving.sum() ** 0.5)
        try:
            value[moving], error[moving], caveats = _measured(chosen, task, theta[None])
        except ModelError:
            check_coefficients(model, first, observations.values)  # That names the cause more plainly.
            raise
    if not np.isfinite(value[moving]).all():
        check_coefficients(model, first, observations.values)
    for caveat in (*observations.doubts, *caveats):
        warn(caveat)
    return Density(value.reshape(shape)[()], error.reshape(shape)[()])


def _measured(method: Method, task: Task, theta: Theta) -> tuple[Host, Host, list[str]]:
    """The best log densities of one problem, their errors, and warnings about them."""
    plan = choose(method.rules, task, theta, Effort(level=1), tolerance=NUMERICAL_ERROR * task.batch.sizes).served()
    value, error = plan.measure(theta, plan.feasible, every=True)
    caveats = [sentence for _, sentence in plan.check(theta, plan.feasible, np.zeros(1)).caveats]
    numerical = error.copy()
    for part in plan.parts:
        numerical[part.rows] *= part.plan.approximate
    return (
        value,
        error,
        caveats + ([plan.error_warning(numerical.sum(), numerical)] if numerical.max() > _MC_ERROR else []),
    )


def _broadcast(
    model: Model, v: Any, w: Any, dt: Any, others: list[tuple[int, ...]]
) -> tuple[Transitions, tuple[int, ...]]:
    v = to_numbers(v)
    w = to_numbers(w)
    dt = to_numbers(dt, "steps in dt")
    state = () if model.dim is None else (model.dim,)
    if model.dim == 1:
        v, w = (part if part.shape[-1:] == (1,) else part[..., None] for part in (v, w))
    if state and not v.shape[-1:] == w.shape[-1:] == state:
        raise DataError(f"The last axis of v and w must have length {model.dim}: they have {v.shape} and {w.shape}.")
    try:
        shape = np.broadcast_shapes(v.shape[: v.ndim - len(state)], w.shape[: w.ndim - len(state)], dt.shape, *others)
    except ValueError as error:
        raise DataError(f"v, w, dt and any inputs do not broadcast together: {error}") from None
    v, w = (np.broadcast_to(part, shape + state).reshape(-1, *state) for part in (v, w))
    return Transitions(v, w, np.broadcast_to(dt, shape).ravel()), shape
