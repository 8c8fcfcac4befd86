"""`simulate`: paths from the best sampler that a model has."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host, Params
from sam_jax.arguments import check_paths, key_words, stream
from sam_jax.data.alignment import along_times
from sam_jax.data.arrays import to_numbers, to_times
from sam_jax.errors import ApproximationWarning, DataError, ModelError, warn
from sam_jax.models.base import Model, by_kind, named_params, require_model, vector
from sam_jax.models.boundaries import entering
from sam_jax.models.checks import absorbed_values, check_coefficients, check_functions, check_state_space
from sam_jax.models.effects import with_effects_in
from sam_jax.models.solvable import is_solvable
from sam_jax.models.systems.system import System
from sam_jax.runtime.precision import in_float64
from sam_jax.runtime.tracing import untraceable
from sam_jax.simulation.runs import NO_NOISE, TOLERANCE, Request, check_steps, is_exact
from sam_jax.simulation.systems import simulate_system
from sam_jax.simulation.varying import run_segments


@untraceable("Inside, use sam.sample.")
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
    inputs: Any = None,
    origin: Any = None,
) -> Host:
    """The values of the process at `times`, `v0` first.

    Closed forms and the Exact Algorithm have no discretisation error. A model with neither gets a
    fine scheme, and an `ApproximationWarning` says so.

    For a `Latent` model they are noisy observations, and a time may stand several times. `v0` is the true state, and
    `model.dynamics` with the same seed gives the hidden path. A `System` gives its observed columns on a last
    axis. Its `v0` has a value for each state, or is None where the states have a first law. A nonlinear one
    always gets a fine scheme.

    Args:
        model: the model. In several dimensions, the coordinates are on the last axis.
        params: its parameters. With such names as `sd(c)`, each path has random effects of its own.
        v0: the value at `times[0]`, or one for each path.
        times: increasing numbers, or dates, which become years.
        paths: the number of independent paths.
        seed: the seed.
        exact: refuse a model that has no exact sampler.
        tol: for the fine scheme, about the relative error of the law.
        inputs: for each input, one value or one for each time, which holds until the next.
        origin: where `t` is 0, as in `fit`.

    Returns:
        An array with a value for each time. With `paths`, it has one such row for each path.

    >>> params = {"delta": 0.1, "c": 1000.0, "sigma": 0.1}
    >>> sam.simulate(sam.models.Logistic(), params, 700.0, [0, 1, 2.5], paths=4).shape
    (4, 3)
    """
    model = with_effects_in(require_model(model), params)
    return by_kind(_SAMPLERS, model)(
        model, Request(params, v0, to_times(times), paths, seed, exact, tol, inputs, origin)
    )


def _of_one_state(model: Model, request: Request) -> Host:
    params, v0, times, paths, seed, *_ = request
    noise = model.noise
    dynamics = model.dynamics
    if model.first_law.parameter and isinstance(params, Mapping):
        params = {model.first_law.parameter: np.ravel(to_numbers(v0))[0], **params}
    p = model.check_params(params)
    columns = request.columns(model, noise.drawn_inputs)
    noise.check(np.ones(len(times)), columns, "row {}".format)
    # Replicates share a state, and the inputs of the last of them hold on.
    last = np.append(times[1:] != times[:-1], True)[: len(times)] | (not model.wanted.replicates)
    held = {name: columns[name][last] for name in dynamics.wanted.numbers}
    still = {name: NO_NOISE[p[name]] for name in model.parameters.process_noise if p[name] in NO_NOISE}
    of_dynamics = {name: p[name] for name in dynamics.param_names} | still
    count = 1 if paths is None else check_paths(paths, len(times) * (model.dim or 1) + len(p))
    each = model.drawn(np.tile([*(p | of_dynamics).values()], (count, 1)), stream(key_words(seed), 2))
    own = named_params(model.individual, each.T[..., None])
    if model.first_law.parameter and f"sd({model.first_law.parameter})" in p:
        v0 = own[model.first_law.parameter][:, 0]
    theta = each[:, : len(of_dynamics)]
    states = _states(
        dynamics, theta, request._replace(params=of_dynamics, v0=v0, times=times[last], inputs=held), not still
    )
    rng = stream(key_words(seed), 1, 1)
    values = noise.draw(rng, np.ascontiguousarray(states[:, np.cumsum(last) - last]), {**own, **columns})
    return values[0] if paths is None else values


_SAMPLERS = {System: simulate_system, Model: _of_one_state}


def _states(model: Model, theta: Host, request: Request, noisy: bool) -> Host:
    """A path for each row of `theta`, of which the request's parameters are typical.

    Unless they are `noisy`, the Exact Algorithm is no use: its work grows as 1/σ².
    """
    p, v0, times, _, seed, exact, tol, inputs, _ = request
    steps = check_steps(times, tol)
    count = len(theta)
    segments = along_times(steps, request.clock, inputs, model.wanted, "times")
    first = np.append([*p.values()], segments.typical(model.inputs) if len(steps) else np.zeros(len(model.inputs)))
    start = check_states(model, named_params(model, first), v0, count, "v0", first=True)
    if not is_solvable(model) and entering(model, first, start).any():
        approximating(f"{model.name} has no exact sampler from the end of its state space", exact, tol)
    elif not is_exact(model):
        approximating(f"{model.name} has no closed form and no bounds for the Exact Algorithm", exact, tol)
    values = run_segments(model, theta, start, segments, key_words(seed), tol, exact=noisy) if len(steps) else ()
    return np.stack([start, *values], axis=1)


def approximating(reason: str, exact: bool, tol: float) -> None:
    """Tell the user that the result is approximate, or refuse."""
    if exact:
        raise ModelError(f"{reason}, so exact=True cannot be met. Leave it out to use a fine scheme.")
    warn(
        f"{reason}, so the simulation is approximate, with a tolerance of {tol:g}. "
        "Lower tol for more accuracy, or pass exact=True to refuse.",
        ApproximationWarning,
    )


def check_states(model: Model, p: Params, given: Any, count: int, what: str, first: bool = False) -> Host:
    """One state for each path, in the state space. The `first` of a path may lie on an end that it enters from."""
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
    absorbed_values(model, vector(p), distinct, lambda _: what, first)
    check_coefficients(model, p, distinct)
    check_functions(model, p, distinct)
    return states
