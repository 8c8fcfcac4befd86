"""A start for the parameters of the noise, given a likely path of the state."""

from collections.abc import Mapping

import numpy as np

from sam_jax._types import Array, Host
from sam_jax.data.observations import Observations
from sam_jax.filters.proxy import typical
from sam_jax.models.base import Model, named_params
from sam_jax.models.latent import Latent, noise_of, require_latent
from sam_jax.optimize.space import Space
from sam_jax.runtime.blocks import BLOCK_SIZE, padded
from sam_jax.runtime.compile import kernel

_SWEEPS = 5  # The parameters of a user's noise are searched one at a time, so often, on ever finer grids.
_TRIED = np.linspace(-1, 1, 33)  # The grid of one such search, before it is stretched.


def noise_start(model: Model, seen: Observations, states: Host, given: Mapping[str, float]) -> dict[str, float]:
    guess = noise_of(model)._guess(seen.values, states, seen.columns)
    return _searched(require_latent(model), seen, states, given) if guess is None else guess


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
        *(padded(column[..., rows], 0, BLOCK_SIZE) for column in (seen.values, v, columns)),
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
