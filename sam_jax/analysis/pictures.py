"""The numbers behind the pictures of a fit."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.analysis.hidden import hidden_states, states_on
from sam_jax.analysis.lines import chosen_series, lines_of
from sam_jax.analysis.residuals import normal_scores
from sam_jax.data.calendar import observed_times
from sam_jax.data.inputs import by_name
from sam_jax.errors import DataError, unknown
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.base import Model, named_params, with_inputs
from sam_jax.models.boundaries import on_boundary
from sam_jax.models.groups import Groups
from sam_jax.models.latent import Latent
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.models.systems.system import System
from sam_jax.numerics.indexing import by_shares, evenly
from sam_jax.numerics.quadrature import midpoints, normal_reach
from sam_jax.report import plots
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.derivatives import with_jacobian
from sam_jax.simulation.varying import run_steps

_SHOWN = 400  # So many observations get a band, and so many paths place each to the width of a line.
_BAND_TOLERANCE = 0.01  # The tolerance of those paths.


_CURVE = 200  # The points along a curve.
_ARROWS = 15  # The arrows along each side of a field.


def fit_picture(fitted: Fitted, series: Any, ax: Any) -> Any:
    return _picture(fitted.model.individual, fitted, chosen_series(fitted.observations, series), ax)


@functools.singledispatch
def _picture(model: Model, fitted: Fitted, chosen: list[int], ax: Any) -> Any:
    """The track of a process in several dimensions. Other kinds of model register pictures of their own."""
    lines = lines_of(fitted.observations)
    field = None
    if model.dim == 2:
        states = np.reshape(np.meshgrid(*(np.linspace(x.min(), x.max(), _ARROWS) for x in lines.values.T)), (2, -1))
        one_drift = fitted.groups.pooled and not (model.inputs or fitted.model.effects)
        drift = np.asarray(model.drift(states, named_params(model, fitted.theta))) if one_drift else np.nan * states
        # The root of its size keeps the weak drift inside the wells visible beside the strong one outside.
        field = states, drift / np.sqrt(np.hypot(*drift) + 1e-300)
    return plots.track_figure(model.name, lines.of(chosen), field, ax)


@_picture.register
def _series_picture(model: ScalarModel, fitted: Fitted, chosen: list[int], ax: Any) -> Any:
    band = _one_step_band(fitted, chosen)
    return plots.fit_figure(model.name, lines_of(fitted.observations), band, normal_scores(fitted), chosen, ax)


@_picture.register
def _states_picture(model: Latent, fitted: Fitted, chosen: list[int], ax: Any) -> Any:
    times = {number: observed_times(fitted.observations, number) for number in sorted(chosen)}
    is_sparse = len(chosen) <= plots.MOST_PANELS and all(1 < len(own) < _CURVE / 2 for own in times.values())
    grids = {number: _filled_in(own) for number, own in times.items() if is_sparse}
    scores = normal_scores(fitted) if model.noise.can_draw else None
    return states_on(fitted, True, (0.025, 0.975), grids).figure(model.name, scores, chosen, ax)


@_picture.register
def _system_picture(model: System, fitted: Fitted, chosen: list[int], ax: Any) -> Any:
    names = [fitted.observations.names[number] for number in chosen]
    return hidden_states(fitted, True, (0.025, 0.975), None, names).plot(ax=ax)


def _filled_in(times: Host) -> Host:
    """The times with others between them, so that a band shows how the state spreads there."""
    return np.union1d(times, times[0] + np.ptp(times) * np.linspace(0, 1, _CURVE)[1:-1])


def _one_step_band(fitted: Fitted, series: Sequence[int]) -> tuple[Host, Host]:
    """Some observations of these series, and the central 95% range of each given the one before."""
    observations = fitted.observations
    drawable = np.flatnonzero(np.isin(observations.series_of_terms, series[: plots.MOST_PANELS]))
    if not drawable.size:
        raise DataError("These series have one value each, and so no transition to draw. Choose others with series=.")
    count = int(_SHOWN * len(series[: plots.MOST_PANELS]) ** 0.5)
    rows = drawable[np.unique(evenly(len(drawable), count))]
    ends = observations.ends[rows]
    model = fitted.model.individual
    segments = observations.segments_to(ends)
    items = np.repeat(np.arange(len(ends)), _SHOWN)
    steps = segments.steps(model.inputs, items, int(np.bincount(segments.end).max()))
    theta = fitted.of_series(observations.series[ends[items]])
    v = observations.values[ends[items] - 1]
    if fitted.model.effects:
        law = fitted.effects("so far")
        nodes = by_shares(law.shares_before[rows], midpoints(_SHOWN)).ravel()
        theta = law.theta[observations.series[ends[items]], nodes]
    values = run_steps(model, theta, v, steps, [*fitted.key, 3], _BAND_TOLERANCE, exact=False)[-1]
    return observations.ends[rows], np.quantile(values.reshape(-1, _SHOWN), [0.025, 0.975], axis=1)


@kernel(static=1)
def _curves(model: ScalarModel, theta: Array, inputs: Array, states: Array) -> tuple[Array, Array]:
    def curves(theta: Array) -> Array:
        p = with_inputs(model, named_params(model, theta), inputs)
        return jnp.stack([model.drift(states, p), jnp.log(model.diffusion(states, p)) + 0 * states])

    return with_jacobian(curves, theta)


def coefficient_bands(fitted: Fitted, level: float, inputs: Sequence[float] = ()) -> tuple[Host, Host]:
    """States across the data, and there b and σ with their limits, by the delta method. That of σ is taken in logs."""
    model = require_scalar(fitted.model, "The picture of the coefficients")
    values = fitted.observations.values
    values = values[~on_boundary(model, values)]
    states = np.linspace(values.min(), values.max(), _CURVE)
    middle, slopes = map(np.asarray, _curves(model, fitted.theta, np.array(inputs, float), states))
    covariance = np.asarray(fitted.covariance)
    known = np.isfinite(np.diag(covariance))
    variance = np.einsum("cni,ij,cnj->cn", slopes[..., known], covariance[np.ix_(known, known)], slopes[..., known])
    # A curve that depends on a parameter without a standard error has no band.
    reach = np.where(slopes[..., ~known].any(axis=-1), np.nan, normal_reach(level) * np.sqrt(np.abs(variance)))
    drift, log_sigma = np.stack([middle, middle - reach, middle + reach], axis=1)
    return states, np.stack([drift, np.exp(log_sigma)])


def _of_one_group(fitted: Fitted, series: int) -> Fitted:
    """The fit as the dynamics of this series' group see it, with the smoothed states for data."""
    dynamics = fitted.model.dynamics
    seen = fitted.observations
    groups = fitted.groups
    rows = (groups.of_series(seen.series) == groups.of_series(series)).all(axis=1)
    positions = groups.of_series(series)[: len(dynamics.param_names)]
    states = fitted.only(rows).state_laws().smoothed.mean
    return fitted.of_parameters(positions)._replace(
        groups=Groups(dynamics),
        observations=dataclasses.replace(seen.take(np.flatnonzero(rows)), values=states, counted=None),
    )


def coefficients_picture(fitted: Fitted, level: float, series: int, given: Any, ax: Any) -> Any:
    """For the group of this series. An input that is not `given` is at its median."""
    grouped = not fitted.groups.pooled
    fitted = _of_one_group(fitted, series)
    model = fitted.model
    seen = fitted.observations
    given = by_name(given, model.wanted, own_times=False)
    for name in given.keys() - set(model.inputs):
        raise DataError(unknown("input", name, model.inputs))
    medians = zip(model.inputs, seen.inputs(model.inputs), strict=True)
    inputs = {name: float(given.get(name, np.median(column))) for name, column in medians}
    states, curves = coefficient_bands(fitted, level, [*inputs.values()])
    at = [f"series {seen.names[series]}"] if grouped else []
    at += [f"{name} = {value:.6g}" for name, value in inputs.items()]
    rug = np.quantile(seen.values, np.linspace(0, 1, min(len(seen.values), _SHOWN)))
    return plots.coefficients_figure(seen.name or "value", ", ".join(at), rug, states, curves, level, ax)
