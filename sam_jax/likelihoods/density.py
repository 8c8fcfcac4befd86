"""Transition densities at given parameters, with their Monte Carlo errors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.arguments import check_count, key_words
from sam_jax.data.coerce import to_numbers
from sam_jax.data.observations import Transitions, observe
from sam_jax.engines.arguments import check_method
from sam_jax.engines.euler import EulerSampler
from sam_jax.engines.guided.sampler import GuidedSampler
from sam_jax.engines.montecarlo.averages import Averages, Quality
from sam_jax.engines.montecarlo.blocks import Evaluator
from sam_jax.engines.montecarlo.caveats import tuning_caveats, weight_caveats
from sam_jax.engines.montecarlo.draws import Sampler
from sam_jax.engines.theorem1.sampler import PoissonSampler
from sam_jax.errors import DataError, warn
from sam_jax.models.base import Model, require_model, require_scalar
from sam_jax.models.checks import check_coefficients, check_functions, check_state_space
from sam_jax.runtime.devices import DeviceGroup
from sam_jax.runtime.precision import in_float64

_TARGET = 0.002
"""The Monte Carlo error that the default number of draws aims for."""

_BUDGET = 8_000_000
"""The most path points that the default spends on one transition. All together get five times that."""


class Density(NamedTuple):
    """Log transition densities, and their Monte Carlo standard errors."""

    value: Any
    mc_se: Any


@in_float64
def log_density(
    model: Model,
    params: Mapping[str, float],
    v: Any,
    w: Any,
    dt: Any,
    *,
    draws: int | None = None,
    method: str = "guided",
    seed: int = 0,
) -> Density:
    """The log density of a move from `v` to `w` over a time `dt`. The three broadcast together.

    Args:
        model: the model. In several dimensions, the last axis of `v` and `w` holds the coordinates.
        params: its parameters.
        v: the state at the start.
        w: the state at the end.
        dt: the time between them.
        draws: the number of draws for each move. By default, enough for an error of about 0.002.
        method: "guided", "sam" (Theorem 1), "am" (the Acceptance Method) or "euler" (approximate).
        seed: the seed of the draws.

    >>> model, params = sam.models.Logistic(), {"delta": 0.1, "c": 1000.0, "sigma": 0.1}
    >>> sam.log_density(model, params, 700.0, [700.0, 730.0], 1.0).value.round(3)
    array([-5.164, -5.191])
    """
    check_method(require_model(model), method, ("guided", "sam", "am", "euler"))
    p, key = model.check_params(params), key_words(seed)
    draws = None if draws is None else check_count(draws, "draws")
    data, shape = _broadcast(model, v, w, dt)
    if not len(data.dt):
        return Density(np.empty(shape), np.empty(shape))
    observations = observe(data, dim=model.dim)
    check_state_space(model, observations.values, observations.where)
    check_functions(model, p, observations.values)

    theta = np.array([*p.values()])
    sampler = make_sampler(model, data, theta, method)
    if isinstance(sampler, GuidedSampler):
        if not sampler.defined.all():
            check_coefficients(model, p, observations.values)
        sampler.require_feasible()
    value, quality, counts = estimate_densities(model, data, theta, sampler, key, draws)
    if not np.isfinite(value).all():
        check_coefficients(model, p, observations.values)
    caveats = weight_caveats(quality, counts, observations.transition_name)
    if isinstance(sampler, GuidedSampler):
        caveats += tuning_caveats(sampler, slice(None), observations.transition_name)
    for caveat in caveats:
        warn(caveat)
    return Density(value.reshape(shape)[()], np.sqrt(quality.variance).reshape(shape)[()])


def make_sampler(model: Model, data: Transitions, theta: Host, method: str) -> Sampler:
    """The sampler of a method, for one θ."""
    each = np.broadcast_to(theta[:, None], (len(theta), len(data.dt)))
    if method == "guided":
        return GuidedSampler(model, data, each)
    if method == "euler":
        return EulerSampler(len(data.dt))
    return PoissonSampler(require_scalar(model, method), data, each, each, pointwise=method == "am")


def estimate_densities(
    model: Model, data: Transitions, theta: Host, sampler: Sampler, key: list[int], draws: Host | int | None
) -> tuple[Host, Quality, Host]:
    """The log densities, the quality of their draws, and how many draws each had."""
    count = len(data.dt)
    value, quality = np.full(count, np.nan), Quality(*np.full((3, count), np.nan))

    def run(counts: Host, stage: int) -> None:
        evaluator = Evaluator(model, data, np.zeros(count, int), sampler, counts, [*key, stage], DeviceGroup())
        for weights in evaluator.weights(theta[None, None], np.ones(1, bool), scores=False):
            averages = Averages(weights)
            value[weights.rows] = averages.log_density[0]
            for field, part in zip(quality, averages.quality(), strict=True):
                field[weights.rows] = part

    first = np.clip(200_000 // count, 32, 1000) if draws is None else draws
    counts = np.full(count, 2 if isinstance(sampler, EulerSampler) else first)
    run(counts, 0)
    if draws is None:
        # The second set of draws is fresh, so its size does not depend on its own values.
        wanted = counts * np.nan_to_num(quality.variance, nan=1.0, posinf=1.0) / _TARGET**2
        more = np.where(wanted > counts, np.minimum(wanted, _BUDGET / (sampler.points * (model.dim or 1) + 2)), 0)
        more = (more * min(1.0, 5 * _BUDGET / max(float(more @ sampler.points), 1.0))).astype(int)
        run(np.where(more > counts, more, 0), 1)
        counts = np.maximum(counts, more)
    return value, quality, counts


def _broadcast(model: Model, v: Any, w: Any, dt: Any) -> tuple[Transitions, tuple[int, ...]]:
    v, w, dt = to_numbers(v), to_numbers(w), to_numbers(dt, "steps in dt")
    state = () if model.dim is None else (model.dim,)
    if model.dim == 1:
        v, w = (part if part.shape[-1:] == (1,) else part[..., None] for part in (v, w))
    if state and not v.shape[-1:] == w.shape[-1:] == state:
        raise DataError(f"The last axis of v and w must have length {model.dim}: they have {v.shape} and {w.shape}.")
    try:
        shape = np.broadcast_shapes(v.shape[: v.ndim - len(state)], w.shape[: w.ndim - len(state)], dt.shape)
    except ValueError:
        raise DataError(f"v, w and dt do not broadcast: they have {v.shape}, {w.shape} and {dt.shape}.") from None
    v, w = (np.broadcast_to(part, shape + state).reshape(-1, *state) for part in (v, w))
    return Transitions(v, w, np.broadcast_to(dt, shape).ravel()), shape
