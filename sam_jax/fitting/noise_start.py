"""A start for the parameters of the noise, given a likely path of the state."""

import itertools
from collections.abc import Mapping

import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.data.observations import Observations
from sam_jax.filters.proxy import typical
from sam_jax.models.base import Model, named_params
from sam_jax.models.latent import Latent, noise_of, require_latent
from sam_jax.optimize.space import Space
from sam_jax.runtime.compile import kernel

_ROWS = 1000  # So many observations are read, from all over the series.
_SWEEPS = 5  # The parameters of a user's noise are searched one at a time, so often, on ever finer grids.
_TRIED = np.linspace(-1, 1, 33)  # The grid of one such search, before it is stretched.


def noise_start(model: Model, seen: Observations, states: Host, given: Mapping[str, float]) -> dict[str, float]:
    guess = noise_of(model)._guess(seen.values, states, seen.columns)
    return _searched(require_latent(model), seen, states, given) if guess is None else guess


@kernel(static=1)
def _noise_llf(model: Latent, thetas: Array, y: Array, v: Array, columns: Params) -> Array:
    return model.noise.log_prob(y, v, {**named_params(model, thetas.T[..., None]), **columns}).sum(axis=-1)


def _searched(model: Latent, seen: Observations, v: Host, given: Mapping[str, float]) -> dict[str, float]:
    """The parameters under which a user's noise best explains the observations, were v the states."""
    theta = typical(model, seen, given)
    space = Space.of(model, {}, {})
    rows = np.linspace(0, len(v), _ROWS, endpoint=False).astype(int)
    data = seen.values[rows], v[rows], {name: seen.columns[name][rows] for name in model.noise.inputs}
    free = [j for j, name in enumerate(model.param_names) if name in model.noise.param_bounds and name not in given]
    for sweep, j in itertools.product(range(_SWEEPS), free):
        moves = np.sinh(_TRIED * (3.0 if space.logarithmic[j] else 9.0)) / 4**sweep
        tried = space.from_z(space.to_z(theta) + np.outer(moves, np.arange(len(theta)) == j))[0]
        theta[j] = tried[np.argmax(np.nan_to_num(_noise_llf(model, tried, *data), nan=-np.inf)), j]
    return {name: float(theta[model.param_names.index(name)]) for name in model.noise.param_bounds}
