"""`hitting_probability`: extinction risk, and the time to a threshold."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host, Params
from sam_jax.analysis.effects import normal_mean
from sam_jax.analysis.forecasts import continued, future, known_path
from sam_jax.data.arrays import to_numbers
from sam_jax.data.batch import Batch
from sam_jax.data.calendar import Calendar
from sam_jax.data.observations import Transitions, observe
from sam_jax.densities.base import Task
from sam_jax.densities.spectral.passage import passage_probability
from sam_jax.densities.stepped import absorbed_chance
from sam_jax.errors import DataError, warn
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.base import Model, named_params, require_model, with_first_inputs
from sam_jax.models.boundaries import ends
from sam_jax.models.checks import absorbed_values, check_functions
from sam_jax.models.cuts import cut
from sam_jax.models.effects import require_mixed, with_effects_in
from sam_jax.models.latent import dynamics_of
from sam_jax.models.scalar import require_scalar
from sam_jax.numerics.small import root
from sam_jax.runtime.precision import in_float64
from sam_jax.simulation.paths import check_states

_VISIBLE = 1e-6
"""The result is promised to this. A larger measured error is reported."""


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
    if not model._spreads:
        return hitting_chances(model, params, v0, level, horizons, inputs)
    mixed, theta = require_mixed(model), np.array([*model.check_params(params).values()])

    def given(effects: Host) -> Host:
        p = named_params(mixed.individual, mixed.with_effects(theta, [*effects]))
        return hitting_chances(mixed.individual, p, v0, level, horizons, inputs)

    return normal_mean(given, *mixed.prior(theta))


def _checked_level(model: Model, level: Any) -> float:
    (low, high), given = model.state_space, to_numbers(level, "level")
    if given.ndim or not (np.isfinite(given) and low <= given <= high):
        raise DataError(
            f"The level must be one finite number from {low:g} to {high:g}, the state space of {model.name}, "
            f"not {level!r}."
        )
    return float(given)


def hitting_chances(
    model: Model, params: Params, v0: float, level: float, horizons: Any, inputs: Any, pace: float = 1.0
) -> Host:
    """`pace` is how fast `t` runs."""
    model = require_scalar(require_model(model), "A hitting probability")
    p, times = model.check_params(params), to_numbers(horizons, "horizons")
    if not np.all(np.isfinite(times) & (times >= 0)):
        raise DataError(f"The horizons must be finite times from now, and not negative, but they are {horizons!r}.")
    theta, level = np.array([*p.values()]), _checked_level(model, level)
    move = observe(Transitions(np.zeros(1), np.ones(1), np.ones(1)), inputs=inputs, wanted=model._wanted)
    plain, theta = theta, with_first_inputs(model, theta, move)
    start = check_states(model, named_params(model, theta), v0, 1, "v0")
    if start[0] == level or absorbed_values(model, theta, start, lambda _: "v0")[0]:
        return np.full(times.shape, float(start[0] == level))

    side = 1 if level > start[0] else -1
    stopped = model.with_boundaries(**{"upper" if side > 0 else "lower": (level, "absorbing")})
    if not model._timed and not ends(stopped, theta)[side > 0].reachable:
        return np.zeros(times.shape)
    check_functions(model, named_params(model, theta), np.array([start[0], level]))

    def chance(t: float) -> tuple[float, float]:
        if not model._timed:
            return passage_probability(stopped, theta, start[0], side, t)
        assert move.segments is not None
        segments = cut(model, move.segments._replace(length=np.array([t]), pace=np.array([pace])))
        seen = dataclasses.replace(
            move, values=np.array([start[0], level]), steps=np.array([0.0, t]), segments=segments
        )
        return absorbed_chance(Task(stopped, Batch([seen]), ()), plain, side)

    chances = np.array([chance(t) if t else (0.0, 0.0) for t in times.ravel()]).reshape(-1, 2)
    if not np.all(chances[:, 1] < _VISIBLE):
        worst = int(np.argmax(np.nan_to_num(chances[:, 1], nan=np.inf)))
        warn(
            f"The hitting probability at the horizon {times.ravel()[worst]:g} has a numerical error of "
            f"{chances[worst, 1]:.1g}. The noise is very weak against the drift, or the model has a kink. Check it "
            "against sam.simulate."
        )
    # Only what the error allows is taken back into [0, 1].
    inside = np.clip(chances[:, 0], 0.0, 1.0)
    return np.where(np.abs(inside - chances[:, 0]) < _VISIBLE, inside, np.nan).reshape(times.shape)


def after_fit(fitted: Fitted, level: float, horizons: Any, series: str | int | None, inputs: Any, v0: Any) -> Host:
    """From the last observation of a series, or from the first state `v0` of a new one."""
    fitted, rows = continued(fitted, series, v0)
    seen, model, dynamics = fitted.observations, fitted.model, dynamics_of(fitted.model)
    ahead, number = Calendar(seen, rows).ahead(horizons), seen.series[rows][0]
    longest = np.max(ahead, initial=0.0, where=np.isfinite(ahead)) or 1.0
    step = future(model, seen, rows, np.array([longest]), inputs)
    given, theta = {name: step.values[name] for name in model.inputs}, fitted.of_series(number)
    require_scalar(dynamics, "A hitting probability")
    laws = fitted.state_laws(rows) if v0 is None else known_path(seen.values)
    states, masses, reached = laws.filtered.take(-1).short_of(_checked_level(dynamics, level))

    def chances(theta: Host) -> Host:
        p = named_params(dynamics, theta[: len(dynamics.param_names)])
        each = [hitting_chances(dynamics, p, state, level, ahead, given, step.pace[0]) for state in states]
        return np.asarray(reached + np.tensordot(masses, each, 1))

    if not model._spreads:
        return chances(theta)
    mixed, known = require_mixed(model), fitted.effects() if v0 is None else None
    law = mixed.prior(theta) if known is None else (known.mean[number], root(known.covariance[number]))
    return normal_mean(lambda effects: chances(mixed.with_effects(theta, [*effects])), *law)
