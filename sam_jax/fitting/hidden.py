"""The starts of a hidden diffusion, and the floor that stands for τ = 0.

In log τ the likelihood flattens as τ → 0, so the optimiser works above a floor far under the spread of a step. A fit
that rests on it is made again with τ held next to 0.
"""

from collections.abc import Mapping

import numpy as np

from sam_jax._types import Array, Host, Theta
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError
from sam_jax.filters.proxy import likely_paths, typical
from sam_jax.fitting.cheap import sigma_at
from sam_jax.fitting.prepare import markov_starts
from sam_jax.models.base import Model, named_params, with_first_inputs
from sam_jax.models.checks import check_functions
from sam_jax.models.groups import Grouped, base_of
from sam_jax.models.latent import NEXT_TO_ZERO, TAU, V0, Latent
from sam_jax.models.noise import GaussianLaw
from sam_jax.optimize.space import Space
from sam_jax.runtime.blocks import BLOCK_SIZE, padded
from sam_jax.runtime.compile import kernel

FLOOR = 0.01
"""The least τ that the optimiser tries, as a share of the spread of a step. It changes a term by 10⁻⁴."""

_SWEEPS = 5  # The parameters of a user's noise are searched one at a time, so often, on ever finer grids.
_TRIED = np.linspace(-1, 1, 33)  # The grid of one such search, before it is stretched.


def _latent(model: Model) -> Latent:
    base = base_of(model)
    assert isinstance(base, Latent)
    return base


def _family(model: Model, name: str) -> list[str]:
    return model.family(name) if isinstance(model, Grouped) else [name]


def taus(model: Model) -> Host:
    """Whether each parameter is a τ."""
    base = base_of(model)
    return np.isin(model.param_names, _family(model, TAU) if isinstance(base, Latent) and base._has_tau else [])


def step_spread(model: Model, seen: Observations, theta: Host) -> float:
    """The standard deviation of a typical step at θ, on the scale of τ. That of the data bounds it."""
    base, moving = _latent(model), np.flatnonzero(seen.steps > 0)
    assert isinstance(base.noise, GaussianLaw)
    scale, (low, high) = base.noise._scale, base.dynamics.state_space
    inside, whole = (
        seen.values[(seen.values > low) & (seen.values < high)],
        float(np.std(scale.forward(np, seen.values))) or 1.0,
    )
    if not (moving.size and inside.size):
        return whole
    own, v = theta[model.of_series(seen.series[moving[0]])] if isinstance(model, Grouped) else theta, np.median(inside)
    sigma = float(sigma_at(base, with_first_inputs(base, own, seen), v)) * np.exp(scale.log_slope(np, v))
    return float(np.fmin(abs(sigma) * np.sqrt(np.median(seen.steps[moving])), whole))


def computable(model: Model, seen: Observations, theta: Host) -> Host:
    """θ with any τ of 0 next to it, which every filter can take."""
    zero = taus(model) & (theta == 0)
    return np.where(zero, NEXT_TO_ZERO * step_spread(model, seen, theta), theta) if zero.any() else theta


def floored(model: Model, seen: Observations, theta: Host, space: Space) -> Host:
    """The lower limits of the box, with the floor under each free τ."""
    if not (free := taus(model) & space.free).any():
        return space.low
    return np.where(free, np.clip(FLOOR * step_spread(model, seen, theta), space.low, space.high / 2), space.low)


def hidden_starts(model: Model, seen: Observations, space: Space, given: Mapping[str, float]) -> Theta:
    """One row for each start. All keep the `given` values."""
    base, unknowns = _latent(model), int(space.free.sum())
    if len(seen.ends) < max(unknowns, 1):
        raise DataError(
            f"There are fewer observations that count ({len(seen.ends)}) than parameters to estimate ({unknowns}). "
            "Add data, or fix some parameters."
        )
    known = np.array([given.get(name, np.nan) for name in model.param_names])
    if not np.isnan(known).any():
        return computable(model, seen, known)[None]
    if not np.ptp(seen.values) and not base.noise.inputs:
        raise DataError(
            "The series is constant, so it says nothing of the dynamics. Check that it is the right column."
        )
    if not (seen.steps > 0).any():
        raise DataError("All observations of each series share one time, so they say nothing of the dynamics.")
    starts, failure = list[Host](), None
    for path in likely_paths(base, seen, given):
        try:
            dynamics = _dynamics_starts(model, _from_first_rows(model, path, given), space, given)
            own = _own_start(model, seen, path, given)
        except ModelError as error:
            failure = error
            continue
        # The likeliest path alone brings the other maxima of the dynamics.
        for found in dynamics[: 1 if starts else None]:
            theta = np.clip([(found | own)[name] for name in model.param_names], space.low, space.high)
            starts.append(computable(model, seen, np.where(np.isnan(known), theta, known)))
    if failure is not None and not starts:
        raise failure
    return np.array(starts)


def _from_first_rows(model: Model, path: Observations, given: Mapping[str, float]) -> Observations:
    """A known first state is data too, and the only data on an input that acts before the first value."""
    if path.lead is None or _latent(model).initial != "estimate" or not set(_family(model, V0)) <= given.keys():
        return path
    levels = getattr(model, "levels", {}).get(V0)
    names = [V0] * len(path.names) if levels is None else [f"{V0}[{level}]" for level in levels]
    return path.from_first_rows(np.array([given.get(name, np.nan) for name in names]))


def _dynamics_starts(
    model: Model, path: Observations, space: Space, given: Mapping[str, float]
) -> list[dict[str, float]]:
    dynamics: Model = _latent(model).dynamics
    if levels := {name: own for name, own in getattr(model, "levels", {}).items() if name in dynamics.param_bounds}:
        dynamics = Grouped(dynamics, levels)
    count = len(dynamics.param_names)
    box = Space(space.edges[:count], space.free[:count], space.low[:count], space.high[:count])
    starts = markov_starts(dynamics, path, box, given)
    if not isinstance(dynamics, Grouped):
        check_functions(dynamics, named_params(dynamics, with_first_inputs(dynamics, starts[0], path)), path.values)
    return [dict(zip(dynamics.param_names, theta, strict=True)) for theta in starts.tolist()]


def _own_start(model: Model, seen: Observations, path: Observations, given: Mapping[str, float]) -> dict[str, float]:
    """Of the noise's parameters, and of the first states."""
    base = _latent(model)
    guess = base.noise._guess(seen.values, path.values, seen.columns)
    guess = _searched(base, seen, path.values, given) if guess is None else guess
    found = {own: value for name, value in guess.items() for own in _family(model, name)}
    if base.initial == "estimate":
        firsts, j = np.flatnonzero(seen.fresh), base.param_names.index(V0)
        places = model.of_series(seen.series[firsts])[:, j] if isinstance(model, Grouped) else j + 0 * firsts
        found |= {model.param_names[k]: float(np.median(path.values[firsts[places == k]])) for k in np.unique(places)}
    return found


@kernel(static=1)
def _noise_llf(model: Latent, thetas: Array, y: Array, v: Array, columns: Array, real: Array) -> Array:
    p = {**named_params(model, thetas.T[..., None]), **dict(zip(model.noise.inputs, columns, strict=True))}
    return (model.noise.log_prob(y, v, p) * real).sum(axis=-1)


def _searched(model: Latent, seen: Observations, v: Host, given: Mapping[str, float]) -> dict[str, float]:
    """The parameters under which a user's noise best explains the observations, were v the states."""
    theta, space, rows = (
        typical(model, seen, given),
        Space.of(model, {}, {}),
        np.unique(np.linspace(0, len(v) - 1, BLOCK_SIZE).astype(int)),
    )
    columns = np.reshape([seen.columns[name] for name in model.noise.inputs], (-1, len(v)))
    data = (
        *(padded(own[..., rows], 0, BLOCK_SIZE) for own in (seen.values, v, columns)),
        np.arange(BLOCK_SIZE) < len(rows),
    )
    free = [j for j, name in enumerate(model.param_names) if name in model.noise.param_bounds and name not in given]
    for sweep in range(_SWEEPS):
        for j in free:
            z = np.tile(space.to_z(theta), (len(_TRIED), 1))
            z[:, j] += np.sinh(_TRIED * (3.0 if space.logarithmic[j] else 9.0)) / 4**sweep
            tried = np.where(np.arange(len(theta)) == j, space.from_z(z)[0], theta)
            theta = tried[np.argmax(np.nan_to_num(_noise_llf(model, tried, *data), nan=-np.inf))]
    return {name: float(theta[model.param_names.index(name)]) for name in model.noise.param_bounds}
