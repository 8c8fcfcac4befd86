"""`hitting_probability`: extinction risk, and the time to a threshold."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host, Params
from sam_jax.analysis.effects import normal_mean
from sam_jax.analysis.futures import continued, future, last_laws
from sam_jax.data.arrays import to_numbers
from sam_jax.data.batch import Batch
from sam_jax.data.calendar import Calendar
from sam_jax.data.observations import Transitions, observe
from sam_jax.densities.spectral.passage import passage_probability
from sam_jax.densities.stepped import absorbed_chance
from sam_jax.engine.task import Task
from sam_jax.errors import DataError, warn
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.mixed.conditional import SLIGHT
from sam_jax.models.base import Model, named_params, require_model, vector, with_first_inputs
from sam_jax.models.boundaries import ends
from sam_jax.models.checks import absorbed_values, check_functions
from sam_jax.models.cuts import cut
from sam_jax.models.effects import require_mixed, with_effects_in
from sam_jax.models.scalar import require_scalar
from sam_jax.numerics.indexing import take
from sam_jax.runtime.precision import in_float64
from sam_jax.runtime.tracing import untraceable
from sam_jax.simulation.paths import check_states

_VISIBLE = 1e-6  # The result is promised to this. A larger measured error is reported.
_VISIBLE_IN_A_MEAN = 5e-3  # The same for a mean over random effects.


@untraceable("Inside, count the paths of sam.sample that reach the level.")
@in_float64
def hitting_probability(
    model: Model,
    params: Mapping[str, float],
    v0: float,
    level: float,
    horizons: Any,
    *,
    inputs: Mapping[str, float] | None = None,
) -> Host:
    """The chance that the process, started at `v0`, has reached `level` by each of the `horizons`.

    The level may lie above or below `v0`, or be an end of the state space. A path that is absorbed elsewhere first
    never reaches it. The result is numerical, with a measured absolute error under 10⁻⁶, or a warning.

    Args:
        model: a scalar model.
        params: its parameters. With such names as `sd(c)`, the chance is that of a new series with random effects.
        v0: the state now.
        level: the level to reach.
        horizons: the times from now.
        inputs: one value for each input, which holds throughout, and under "t" the time of `v0`.

    Returns:
        An array of chances, with the shape of `horizons`.

    >>> feller = sam.Diffusion.from_formula("r*v", "sigma*sqrt(v)", (0, None))
    >>> sam.hitting_probability(feller, {"r": 0.1, "sigma": 1.0}, 10.0, 0.0, [5.0, 20.0, 100.0]).round(4)
    array([0.0062, 0.099 , 0.1353])
    """
    model = with_effects_in(require_model(model), params)
    individual = model.individual

    def chance(t: float, theta: Host) -> Host:
        return _chance(individual, named_params(individual, theta), v0, level, t, inputs)

    theta = vector(model.check_params(params))
    return _of_a_population(model, theta, chance, _checked_horizons(horizons))


def _checked_horizons(horizons: Any) -> Host:
    times = to_numbers(horizons, "horizons")
    if not np.all(np.isfinite(times) & (times >= 0)):
        raise DataError(f"The horizons must be finite times from now, and not negative, but they are {horizons!r}.")
    return times


def _at_each(chance: Callable[[float], Host], times: Host, model: Model) -> Host:
    """The chance at each horizon, with a warning if its error shows. It is NaN where nothing is known of it."""
    chances, errors = np.reshape([*map(chance, times.ravel().tolist())], (-1, 2)).T
    if (errors > (_VISIBLE_IN_A_MEAN if model.effects else _VISIBLE)).any():
        warn(
            f"The hitting probability at the horizon {times.ravel()[errors.argmax()]:g} has a numerical error of up "
            f"to {errors.max():.2g}. The noise is very weak against the drift, or the model has a kink. Check it "
            "against sam.simulate."
        )
    return np.where(errors < 0.5, chances, np.nan).reshape(times.shape)


def _checked_level(model: Model, level: Any) -> float:
    low, high = model.state_space
    given = to_numbers(level, "level")
    if given.ndim or not (np.isfinite(given) and low <= given <= high):
        raise DataError(
            f"The level must be one finite number from {low:g} to {high:g}, the state space of {model.name}, "
            f"not {level!r}."
        )
    return float(given)


def _chance(model: Model, params: Params, v0: float, level: float, t: float, inputs: Any, pace: float = 1.0) -> Host:
    """The chance by the time t, and its error. `pace` is how fast the model's clock runs."""
    model = require_scalar(model, "A hitting probability")
    p = model.check_params(params)
    theta = vector(p)
    level = _checked_level(model, level)
    move = observe(Transitions(np.zeros(1), np.ones(1), np.ones(1)), inputs=inputs, wanted=model.wanted)
    plain = theta
    theta = with_first_inputs(model, theta, move)
    start = check_states(model, named_params(model, theta), v0, 1, "v0")
    if start[0] == level or absorbed_values(model, theta, start, lambda _: "v0")[0]:
        return np.array([start[0] == level, 0.0])

    side = 1 if level > start[0] else -1
    stopped = model.with_boundaries(**{"upper" if side > 0 else "lower": (level, "absorbing")})
    if not t or (not model.reads_time and not ends(stopped, theta)[side > 0].reachable):
        return np.zeros(2)
    check_functions(model, named_params(model, theta), np.array([start[0], level]))
    if model.reads_time:
        assert move.segments is not None
        segments = cut(model, move.segments._replace(length=np.array([t]), pace=np.array([pace])))
        values = np.array([start[0], level])
        steps = np.array([0.0, t])
        seen = dataclasses.replace(move, values=values, steps=steps, segments=segments)
        value, error = absorbed_chance(Task(stopped, Batch([seen]), ()), plain, side)
    else:
        value, error = passage_probability(stopped, theta, start[0], side, t)
    inside = np.clip(value, 0.0, 1.0)
    error = max(error, abs(inside - value))
    return np.array([inside, error]) if error < 0.5 else np.full(2, 0.5)


def after_fit(fitted: Fitted, level: float, horizons: Any, series: str | int | None, inputs: Any, v0: Any) -> Host:
    """From the last observation of a series, or from the first state `v0` of a new one."""
    fitted = continued(fitted, series, v0)
    seen = fitted.observations
    dynamics = require_scalar(fitted.model.dynamics, "A hitting probability")
    ahead = _checked_horizons(Calendar(seen).ahead(horizons))
    number = seen.series[0]
    step = future(dynamics, seen, np.array([ahead.max(initial=0.0) or 1.0]), inputs)
    given = {name: step.values[name] for name in dynamics.inputs}
    level = _checked_level(dynamics, level)

    def from_state(state: float, t: float, theta: Host) -> Host:
        p = named_params(dynamics, theta[: len(dynamics.param_names)])
        return _chance(dynamics, p, state, level, t, given, step.pace[0])

    if v0 is not None:
        population = fitted.populations()[number]
        return _of_a_population(fitted.model, population, functools.partial(from_state, seen.values[0]), ahead)
    thetas = fitted.of_series(seen.series[:1])
    shares = np.ones(1)
    if fitted.model.effects:
        law = fitted.effects("laws")
        nodes = law.shares[number] > SLIGHT
        thetas = law.theta[number, nodes]
        shares = law.shares[number, nodes]
    rules = [take(last, 0).short_of(level) for last in last_laws(fitted, thetas)]

    def chance(t: float) -> Host:
        """The error of the mean over the effects is measured on every other node."""
        table = [
            masses @ [from_state(state, t, theta) for state in states] + [reached, 0.0]
            for theta, (states, masses, reached) in zip(thetas, rules, strict=True)
        ]
        whole, half = (np.average(table[::every], axis=0, weights=shares[::every]) for every in (1, 2))
        return np.array([whole[0], whole[1] + abs(whole[0] - half[0])])

    return _at_each(chance, ahead, fitted.model)


def _of_a_population(model: Model, theta: Host, chance: Callable[[float, Host], Host], times: Host) -> Host:
    """The mean over any random effects of a function from a time and the individual's θ to a chance and its error."""
    if not model.effects:
        return _at_each(lambda t: chance(t, theta), times, model)
    mixed = require_mixed(model)

    def mean_at(t: float) -> Host:
        return normal_mean(lambda effects: chance(t, mixed.with_effects(theta, effects.T)), *mixed.prior(theta))

    return _at_each(mean_at, times, model)
