"""Starts for a hidden diffusion, from both ends of the share of noise.

An Ornstein-Uhlenbeck process with normal noise stands in for the model, in the coordinate of `to_line`, on a grid of
its reversion and its share of noise. A path that is drawn from its smoothing law is as rough as the hidden one, so the
start of the model without noise applies to it.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.filters.linear import is_linear
from sam_jax.filters.timeline import lay_out
from sam_jax.filters.windows import reach, windows
from sam_jax.models.latent import TAU, Latent
from sam_jax.numerics.kalman import UNKNOWN, kalman_on_host
from sam_jax.numerics.quadrature import from_line, to_line

_DECAYS = np.array([0.0, 0.01, 0.04, 0.12, 0.3, 0.6, 1.1])
"""κ times the typical step."""

_RATIOS = np.array([0.02, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0])
"""The variance of the noise over that of a typical step."""

_HIGH_END = int(np.searchsorted(_RATIOS, 10.0))
"""From this ratio on, a start counts as mostly noise."""

_NOISIEST = 3.0
"""The general filters are at their worst where the state hardly diffuses, so their starts keep to this ratio."""

_RIVAL = 8.0
"""An end of the share of noise gets a start if the stand-in's log-likelihood there is within this of its best."""

_SLOPE = 2.0
"""For a linear model the stand-in is close. An end where it has no peak gets a start only if it cannot be rejected."""

_JUDGED = 1500
"""So many times choose the points of the grid."""

_TYPICAL_DISPERSION = 10.0
"""Of a negative binomial law, before anything is known."""


class Data(NamedTuple):
    """For each observed time. A series begins where the step is infinite."""

    z: Host
    noise: Host  # The variance, up to a common factor unless the law has no parameter.
    step: Host


class Point(NamedTuple):
    llf: float
    kappa: float
    pull: float
    variance: float  # Of the process, in a unit of time.
    noisiness: float  # The factor on `Data.noise`.


def typical(model: Latent, seen: Observations, given: Mapping[str, float]) -> Host:
    """A θ that serves to find each observation's likeliest state."""
    theta = {
        name: float(from_line(np.array(float(edge == (-math.inf, math.inf))), edge, np)[0])
        for name, edge in model.param_bounds.items()
    }
    if model.noise.param_bounds and (scale := model.noise._scale):
        values = scale.forward(np, seen.values)
        return np.array([*(theta | {TAU: np.std(np.diff(values)) / 2 or 1.0}).values()])
    if model.noise._one_peak:
        theta |= dict.fromkeys(model.noise.param_bounds, _TYPICAL_DISPERSION)
    return np.array([given.get(name, value) for name, value in theta.items()])


def _moves(kappa: Host | float, step: Host) -> tuple[Host, Host, Host]:
    """The gain, and the factors of the pull and of the variance. Where a series begins, all is forgotten."""
    rate = np.maximum(kappa, 1e-100)
    fresh = np.isinf(step)
    step = np.where(np.isinf(step), 1.0, step)
    spread = np.where(fresh, UNKNOWN, -np.expm1(-2 * rate * step) / (2 * rate))
    return np.exp(-rate * step) * ~fresh, -np.expm1(-rate * step) / rate * ~fresh, spread


def _grid(data: Data, known: bool) -> list[Point]:
    """The best point for each ratio. Least squares give the pull, and the variance unless the noise's is `known`."""
    z, noise, step = (part[:_JUDGED] for part in data)
    usual = np.median(step[np.isfinite(step)])
    unit = np.median(noise)
    kappa, ratio = (axis.ravel() for axis in np.meshgrid(_DECAYS / usual, _RATIOS))
    gain, carried, spread = _moves(kappa, step[:, None])
    noisiness = noise[:, None] * ratio * usual / unit
    # The filter is linear, so it runs on the data with no pull, and beside that on no data with a unit pull.
    pair = np.eye(2)[:, :, None]
    later = np.isfinite(step)
    values = z[:, None, None] * pair[0]
    spread = spread[:, None] + 0 * pair[0]
    ahead, wide, _, _ = kalman_on_host(gain, carried[:, None] * pair[1], spread, values, noisiness)
    misses = (values - ahead)[later]
    totals = (wide[:, 0] + noisiness)[later]
    (plain, cross), (_, square) = np.einsum("kig,kjg->ijg", misses, misses / totals[:, None])
    count = np.isfinite(step).sum()
    pull = -cross / square
    residual = np.maximum(plain + pull * cross, 1e-12 * plain + 1e-300)
    size = unit / (ratio * usual) if known else residual / count
    llf = -(residual / size + count * np.log(size) + np.log(totals).sum(axis=0)) / 2
    table = np.stack([llf, kappa, pull, size, size * ratio * usual / unit], axis=1).reshape(
        len(_RATIOS), len(_DECAYS), -1
    )
    return [Point(*row[np.argmax(row[:, 0])].tolist()) for row in table]


def _drawn(data: Data, point: Point, rng: np.random.Generator) -> Host:
    """A path from the smoothing law, by filtering forwards and drawing backwards."""
    gain, carried, spread = _moves(point.kappa, data.step)
    columns = (gain, carried * point.pull, spread * point.variance, data.z, data.noise * point.noisiness)
    ahead, wide, mean, variance = kalman_on_host(*(column.tolist() for column in columns))
    back = np.append(variance[:-1] * gain[1:] / wide[1:], 0.0)
    spread = np.sqrt(np.abs(variance - back * back * np.roll(wide, -1)))
    path = (mean - back * np.roll(ahead, -1) + spread * rng.standard_normal(len(mean))).tolist()
    factors = back.tolist()
    for k in reversed(range(len(path) - 1)):
        path[k] += factors[k] * path[k + 1]
    return np.array(path)


def likely_paths(model: Latent, seen: Observations, given: Mapping[str, float]) -> Iterator[Observations]:
    """The observations with likely states in place of their values: for the best share of noise, and for each end."""
    line, layout = lay_out(model, seen)
    space = model.dynamics.state_space
    times, first, time_of = np.unique(layout.time, return_index=True, return_inverse=True)
    around = windows(model, typical(model, seen, given), line.take(times))
    z = np.clip(to_line(around.centre, space, np), *reach(space))
    data = Data(
        z - z.mean(),
        (around.width / from_line(z, space, np)[1]) ** 2,
        np.where(seen.fresh[first], np.inf, seen.steps[first]),
    )
    if np.isinf(data.step[:_JUDGED]).all():
        chosen = [Point(0.0, 0.0, 0.0, 1.0, 1.0)]
    else:
        points = _grid(data, not model.noise.param_bounds and model.noise._one_peak)
        fits = np.array([point.llf for point in points])
        last = len(_RATIOS) - 1 if is_linear(model) else int(np.searchsorted(_RATIOS, _NOISIEST))
        best, high = (first + int(np.argmax(fits[first : last + 1])) for first in (1, min(last, _HIGH_END)))
        peaks = (np.diff(fits, prepend=-np.inf) >= 0) & (np.diff(fits, append=-np.inf) <= 0)
        margins = np.where(peaks | (not is_linear(model)), _RIVAL, _SLOPE)
        rivals = [k for k in (0, high) if abs(k - best) > 1 and fits[k] > fits[best] - margins[k]]
        chosen = [points[k] for k in (best, *rivals)]
    for point in chosen:
        path = np.clip(z.mean() + _drawn(data, point, np.random.default_rng(0)), *reach(space))
        yield dataclasses.replace(seen, values=from_line(path, space, np)[0][time_of], counted=None)
