"""A start for the parameters of the noise, given a likely path of the state."""

from collections.abc import Mapping

import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.data.observations import Observations
from sam_jax.filters.proxy import typical
from sam_jax.models.base import Model, named_params
from sam_jax.models.first_law import V0
from sam_jax.models.latent import Latent, require_latent
from sam_jax.numerics.indexing import evenly
from sam_jax.numerics.tolerances import SEARCHED_ROWS
from sam_jax.optimize.space import Space
from sam_jax.runtime.compile import kernel


def noise_start(model: Model, seen: Observations, states: Host, given: Mapping[str, float]) -> dict[str, float]:
    guess = model.noise.guess(seen.values, states, seen.columns)
    return _searched(require_latent(model), seen, states, given) if guess is None else guess


@kernel(static=1)
def _noise_llf(model: Latent, theta: Array, y: Array, v: Array, columns: Params) -> Array:
    return model.noise.log_prob(y, v, {**named_params(model, theta), **columns}).sum()


def _searched(model: Latent, seen: Observations, v: Host, given: Mapping[str, float]) -> dict[str, float]:
    """The parameters under which a user's noise best explains the observations, were v the states."""
    from scipy.optimize import fmin_powell

    theta = typical(model, seen, given)
    space = Space.of(model, {}, {*model.dynamics.param_names, V0, *given})
    rows = evenly(len(v), SEARCHED_ROWS)
    data = seen.values[rows], v[rows], {name: seen.columns[name][rows] for name in model.noise.inputs}

    def loss(z: Host) -> float:
        return float(np.fmin(-_noise_llf(model, space.moved(theta, z), *data), 1e100))

    if space.free.any():
        theta = space.moved(theta, fmin_powell(loss, space.to_z(theta), disp=False))
    return dict(zip(model.param_names, theta.tolist(), strict=True))
