"""`hitting_probability`: extinction risk, and the time to a threshold."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host, Params
from sam_jax.analysis.effects import normal_mean
from sam_jax.analysis.forecasts import continued, future, last_laws
from sam_jax.data.arrays import to_numbers
from sam_jax.data.batch import Batch
from sam_jax.data.calendar import Calendar
from sam_jax.data.observations import Transitions, observe
from sam_jax.densities.spectral.passage import passage_probability
from sam_jax.densities.stepped import absorbed_chance
from sam_jax.engine.task import Task
from sam_jax.errors import DataError, warn
from sam_jax.filters.laws import KnownStates
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.mixed.conditional import SLIGHT
from sam_jax.models.base import Model, named_params, require_model, with_first_inputs
from sam_jax.models.boundaries import ends
from sam_jax.models.checks import absorbed_values, check_functions
from sam_jax.models.cuts import cut
from sam_jax.models.effects import require_mixed, with_effects_in
from sam_jax.models.latent import dynamics_of
from sam_jax.models.scalar import require_scalar
from sam_jax.runtime.precision import in_float64
from sam_jax.simulation.paths import check_states

_VISIBLE = 1e-6  # The result is promised to this. A larger measured error is reported.
_VISIBLE_IN_A_MEAN = 5e-3  # The same for a mean over random effects.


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
    times = _checked_horizons(horizons)
    if not model._spreads:
        return _at_each(lambda t: _chance(model, params, v0, level, t, inputs), times, _VISIBLE)
    mixed = require_mixed(model)
    theta = np.array([*model.check_params(params).values()])

    def given(t: float, effects: Host) -> Host:
        p = named_params(mixed.individual, mixed.with_effects(theta, [*effects]))
        return _chance(mixed.individual, p, v0, level, t, inputs)

    return _at_each(lambda t: normal_mean(functools.partial(given, t), *mixed.prior(theta)), times, _VISIBLE_IN_A_MEAN)


def _checked_horizons(horizons: Any) -> Host:
    times = to_numbers(horizons, "horizons")
    if not np.all(np.isfinite(times) & (times >= 0)):
        raise DataError(f"The horizons must be finite times from now, and not negative, but they are {horizons!r}.")
    return times


def _at_each(chance: Callable[[float], Host], times: Host, visible: float) -> Host:
    """The chance at each horizon, with a warning if its error shows. It is NaN where nothing is known of it."""
    chances, errors = np.reshape([*map(chance, times.ravel().tolist())], (-1, 2)).T
    if (errors > visible).any():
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
    model = require_scalar(require_model(model), "A hitting probability")
    p = model.check_params(params)
    theta = np.array([*p.values()])
    level = _checked_level(model, level)
    move = observe(Transitions(np.zeros(1), np.ones(1), np.ones(1)), inputs=inputs, wanted=model._wanted)
    plain = theta
    theta = with_first_inputs(model, theta, move)
    start = check_states(model, named_params(model, theta), v0, 1, "v0")
    if start[0] == level or absorbed_values(model, theta, start, lambda _: "v0")[0]:
        return np.array([start[0] == level, 0.0])

    side = 1 if level > start[0] else -1
    stopped = model.with_boundaries(**{"upper" if side > 0 else "lower": (level, "absorbing")})
    if not t or (not model._timed and not ends(stopped, theta)[side > 0].reachable):
        return np.zeros(2)
    check_functions(model, named_params(model, theta), np.array([start[0], level]))
    if model._timed:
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
    fitted, rows = continued(fitted, series, v0)
    seen = fitted.observations
    model = fitted.model
    dynamics = dynamics_of(fitted.model)
    ahead = _checked_horizons(Calendar(seen, rows).ahead(horizons))
    number = seen.series[rows][0]
    longest = np.max(ahead, initial=0.0, where=np.isfinite(ahead)) or 1.0
    step = future(model, seen, rows, np.array([longest]), inputs)
    given = {name: step.values[name] for name in model.inputs}
    level = _checked_level(require_scalar(dynamics, "A hitting probability"), level)

    def chance(t: float, theta: Host, law: Any) -> Host:
        """From this law of the last state."""
        states, masses, reached = law.short_of(level)
        p = named_params(dynamics, theta[: len(dynamics.param_names)])
        each = [_chance(dynamics, p, state, level, t, given, step.pace[0]) for state in states]
        return np.asarray(masses @ each + np.array([reached, 0.0]))

    if not model._spreads:
        last = fitted.state_laws(rows).filtered.take(-1)
        return _at_each(lambda t: chance(t, fitted.of_series(number), last), ahead, _VISIBLE)
    if v0 is not None:
        mixed = require_mixed(model)
        theta = fitted.populations()[number]
        first = KnownStates(seen.values[0])

        def of_a_new_series(t: float) -> Host:
            return normal_mean(
                lambda effects: chance(t, mixed.with_effects(theta, [*effects]), first), *mixed.prior(theta)
            )

        return _at_each(of_a_new_series, ahead, _VISIBLE_IN_A_MEAN)
    law = (fitted := fitted.only(rows)).effects("laws")
    nodes = np.flatnonzero(law.shares[number] > SLIGHT)
    thetas = law.theta[number, nodes]
    shares = law.shares[number, nodes]
    lasts = last_laws(fitted, thetas)

    def of_this_series(t: float) -> Host:
        """The error of the mean is measured on every other node."""
        table = np.array([chance(t, theta, last) for theta, last in zip(thetas, lasts, strict=True)])
        whole, half = (np.average(table[::every], axis=0, weights=shares[::every]) for every in (1, 2))
        return np.asarray(whole + np.array([0.0, abs(whole[0] - half[0])]))

    return _at_each(of_this_series, ahead, _VISIBLE_IN_A_MEAN)
