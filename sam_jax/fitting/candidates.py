"""Random parameters of the sizes that the data suggest."""

from typing import NamedTuple, Self

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.observations import Transitions
from sam_jax.data.segments import TIME
from sam_jax.fitting.cheap import Evidence
from sam_jax.models.base import Model
from sam_jax.models.dimensions import dimensions
from sam_jax.optimize.space import Space

_SCATTERED = 0.3  # This share of the sizes gets a log-normal factor. The rest stay, since a level must be met closely.
_ANY_RATE = 0.5  # This share of the rates lies anywhere from once in the series to once in its shortest steps.
_PURE_NUMBERS = (0.1, 0.3, 0.5, 0.8, 1.0, 2.0)  # Usual shares, amplitudes and exponents.
_LEVEL = 0.7  # This share of the parameters that may be levels is drawn as one.
_LEVEL_SPREADS = (0.0, 1.0, 5.0)  # How far from the mean, in standard deviations of the values.
_USUAL_DIMENSIONS = np.array(
    [[0, 0, 1, 1, -1, 0, 0, 1, -1, -2, 1, 0.5, 0, -0.5], [0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 0.5, 0.5, 0.5, 0.5]]
)
"""The powers of a value and of a rate in pure numbers, levels, rates and noises."""
NEGATED = 0.2  # This share is negative, where the parameter may be.


class Scales(NamedTuple):
    """The level, the speed and the noise of the data."""

    mean: float
    level: float  # The mean size of a value.
    spread: float
    noise: float  # σ, if there were no drift.
    rate: float  # Of reversion to the mean, and at least once in the whole series.

    @classmethod
    def of(cls, data: Transitions) -> Self:
        v, w = (part.reshape(len(data.dt), -1) for part in data[:2])
        dt = data.dt[:, None]
        level = np.abs(v).mean() or 1.0
        spread = np.sqrt(np.concatenate([v, w]).var(axis=0).mean()) or level
        pull = -np.sum((w - v) * (v - v.mean(axis=0))) / np.sum((v - v.mean(axis=0)) ** 2 * dt)
        return cls(v.mean(), level, spread, np.sqrt(np.mean((w - v) ** 2 / dt)) or 1.0, np.fmax(pull, 1 / dt.sum()))


def candidates(rng: np.random.Generator, model: Model, evidence: Evidence, space: Space, count: int) -> Theta:
    """Inside the box. The first is plain: positive, and of the data's own sizes or else 1."""
    shape = count, len(space.free)
    sizes = _in_the_datas_units(rng, model, evidence, shape)
    factors = np.where(rng.random(shape) < _SCATTERED, np.exp(rng.normal(size=shape)), 1.0)
    sizes[1:] *= (factors * np.where(rng.random(shape) < NEGATED, -1.0, 1.0))[1:]
    low = space.low
    high = space.high
    share = rng.uniform(0.05, 0.95, shape)
    share[0] = 0.5
    beside = np.where(np.isfinite(low), low + np.abs(sizes), high - np.abs(sizes))
    inside = np.where(np.isfinite(high - low), low + share * (high - low), beside)
    return np.where((low < sizes) & (sizes < high), sizes, inside)


def _in_the_datas_units(rng: np.random.Generator, model: Model, evidence: Evidence, shape: tuple[int, int]) -> Host:
    """Each parameter is a product of the data's scales with its own dimension, so a change of units changes nothing."""
    scales = Scales.of(evidence.data)
    by_value, by_rate, by_input, _ = dimensions(model)
    dt = evidence.data.dt
    if by_value is None or by_rate is None:  # The model has a fixed scale, so each candidate guesses the dimensions.
        by_value, by_rate = _USUAL_DIMENSIONS[:, rng.integers(_USUAL_DIMENSIONS.shape[1], size=shape)]
        by_value[0] = by_rate[0] = 0.0
    values = rng.choice([abs(scales.mean) or scales.level, scales.level, scales.spread], shape)
    diffusing = [(scales.noise / size) ** 2 for size in (scales.level, scales.spread)]
    clock = np.abs(evidence.inputs[model.inputs.index(TIME)]).max() if model.reads_time else 0.0
    slowest, fastest = np.log([min(scales.rate, 1 / (clock or dt.sum())), 1 / np.quantile(dt, 0.05)])
    any_rate = np.exp(slowest + (fastest - slowest) * rng.random(shape))
    rates = np.where(rng.random(shape) < _ANY_RATE, any_rate, rng.choice([scales.rate, scales.rate, *diffusing], shape))
    values[0] = scales.level
    rates[0] = diffusing[0]
    inputs = np.array([np.abs(row).mean() or 1.0 for row in evidence.inputs[:-1]])
    timeless = (by_rate == 0) & ~by_input.any(axis=0)
    pure = (by_value == 0) & timeless
    sizes = values**by_value * rates**by_rate * np.exp(np.log(inputs) @ by_input)
    sizes[1:] *= np.where(pure, rng.choice(_PURE_NUMBERS, shape), 1.0)[1:]
    # A parameter in the unit of the values may be a level among them, or beside them.
    level = (by_value == 1) & timeless & (rng.random(shape) < _LEVEL)
    level[0] = False
    beside = scales.spread * rng.choice(_LEVEL_SPREADS, shape) * rng.normal(size=shape)
    return np.where(level, scales.mean + beside, sizes)
