"""What a forecast or a hitting probability goes on from: a series, its last state, its parameters and its inputs."""

import dataclasses
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.lines import chosen_series
from sam_jax.arguments import stream
from sam_jax.data.alignment import along_times
from sam_jax.data.calendar import Calendar
from sam_jax.data.clock import calendar_time
from sam_jax.data.inputs import Wanted, by_name
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME, Segments
from sam_jax.errors import DataError, ModelError
from sam_jax.fitting.estimate import Fitted
from sam_jax.fitting.warnings import WEAK
from sam_jax.models.base import Model, params_on
from sam_jax.models.effects import require_mixed
from sam_jax.models.first_values import with_first_scores
from sam_jax.models.groups import Groups
from sam_jax.numerics.indexing import take
from sam_jax.numerics.quadrature import normal_points
from sam_jax.simulation.paths import check_states


def continued(fitted: Fitted, series: str | int | None, v0: Any) -> Fitted:
    """The fit of the one series that a path goes on from. A new series has one row, which holds `v0`."""
    seen = fitted.observations
    model = fitted.model
    if v0 is None:
        if series is None and model.effects:
            raise DataError(f"Name a series to continue, as in series={seen.names[0]!r}, or pass v0= for a new one.")
        return fitted.only(seen.series == number_of(seen, series))
    if not model.effects or model.noise.columns:
        raise ModelError("v0 starts a new series of a scalar fit with random=. Otherwise use sam.simulate.")
    number = seen.series[0] if series is None else seen.number_of(series)
    dynamics = model.dynamics
    theta = fitted.of_series(number)[: len(dynamics.param_names)]
    start = check_states(dynamics, params_on(dynamics, theta, seen), v0, 1, "v0", first=True)
    new = with_first_scores(fitted.groups, seen, start).of_series(number).take(np.arange(1))
    return fitted._replace(observations=dataclasses.replace(new, values=start))


def number_of(seen: Observations, series: str | int | None) -> int:
    """That of the one series which a user means."""
    if series is None and len(seen.names) > 1:
        raise DataError(f"The fit is of a panel. Say which series is meant with series=, such as {seen.names[0]!r}.")
    return chosen_series(seen, series)[0]


def parameters_of_paths(fitted: Fitted, count: int, uncertain: bool, new: bool, key: list[int]) -> Host:
    """The individual's θ for each path of the fit's one series, or of a `new` one in its groups."""
    series = fitted.observations.series[0]
    index = fitted.groups.of_series(series)
    theta = np.tile(fitted.theta[index], (count, 1))
    if uncertain:
        of_series = fitted.of_parameters(index)._replace(groups=Groups(fitted.model))
        theta = _parameter_draws(of_series, stream(key, 1), theta)
    if not fitted.model.effects:
        return theta
    model = require_mixed(fitted.model)
    rng = stream(key, 3)
    theta = model.given_first(theta, model.scores_on(fitted.observations, np.arange(1)))
    if new:
        return model.drawn(theta, rng)
    law = fitted.effects("draws")
    effects = law.effects[:, series, law.drawn(series, count, rng)]
    return model.with_effects(theta, (effects + law.shift(series, theta, fitted.populations()[series])).T)


def _parameter_draws(fitted: Fitted, rng: np.random.Generator, theta: Host) -> Host:
    """Draws from the normal law of the estimate, in coordinates that keep them inside the parameter space."""
    on_edge = fitted.groups.stand_for(fitted.model.parameters.edges) & np.isinf(fitted.covariance.diagonal())
    space = dataclasses.replace(fitted.space, free=fitted.space.free & ~on_edge)
    covariance = fitted.z_covariance()[np.ix_(space.free, space.free)]
    if not space.free.any():
        return theta
    if not np.isfinite(covariance).all() or (np.diag(covariance)[space.logarithmic[space.free]] > WEAK**2).any():
        raise ModelError(
            "A parameter is not identified, so it cannot be drawn. Fix it, or forecast without uncertainty."
        )
    z = space.to_z(theta)
    z[:, space.free] += normal_points(rng, len(z), len(covariance)) @ np.linalg.cholesky(covariance).T
    return space.moved(theta, z)


def last_laws(fitted: Fitted, thetas: Host) -> list[Any]:
    """For the fit of one series: the law of its last state at each of these θ of the individual."""
    distinct, place = np.unique(thetas, axis=0, return_inverse=True)
    laws = [take(fitted.at(theta).state_laws().filtered, [-1]) for theta in distinct]
    return [laws[k] for k in place.ravel()]


def future(
    model: Model, seen: Observations, horizons: Host, inputs: Any, names: tuple[str, ...] | None = None
) -> Segments:
    """The steps from the last row of one series to each of the rising `horizons`, with all inputs or those `names`."""
    wanted = Wanted(model.inputs if names is None else names, model.wanted.numbers, parameters=model.param_names)
    if (needed := [name for name in wanted.held if name != TIME]) and not by_name(inputs, wanted):
        raise DataError(
            f"A forecast needs the future values of {', '.join(needed)}. Pass inputs={{{needed[0]!r}: ...}}, with one "
            "value for all the time ahead, or one for the step to each horizon."
        )
    clock = ahead = np.append(0.0, horizons)
    if model.reads_time and seen.origin is not None:
        clock = seen.columns[TIME][-1] + ahead
    elif model.reads_time and seen.stamps is not None and seen.stamps.dtype.kind == "M":
        clock = calendar_time(Calendar(seen).at(ahead), None)
    elif model.reads_time:
        past = seen.columns[TIME]
        times = seen.times
        clock = past[-1] + ahead * (np.ptp(past) / np.ptp(times) if np.ptp(times) and seen.stamps is not None else 1.0)
    return along_times(np.diff(ahead), clock, inputs, wanted, "horizons")
