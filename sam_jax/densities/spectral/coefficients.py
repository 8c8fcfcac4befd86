"""The only kernel of this method that knows the model: b and σ at given states, with their derivatives in θ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, Host
from sam_jax.models.base import named_params
from sam_jax.models.boundaries import SIDES, reflects
from sam_jax.models.scalar import ScalarModel
from sam_jax.runtime.blocks import BLOCK_SIZE, padded
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.derivatives import forward_scores


class Coefficients(NamedTuple):
    drift: Batched
    diffusion: Batched
    reflects: Float[Array, " 2"]  # 1 where the lower or the upper end reflects, and 0 where it absorbs.


def coefficients(model: ScalarModel, theta: Array, states: Array) -> Coefficients:
    p = named_params(model, theta)
    flags = jnp.stack([reflects(model, p, side) for side in SIDES]).astype(float)
    return Coefficients(model.drift(states, p) + 0 * states, model.diffusion(states, p) + 0 * states, flags)


@kernel(static=1)
def differentiated(model: ScalarModel, theta: Array, states: Array) -> tuple[Coefficients, Coefficients]:
    """The coefficients, and their derivatives with the parameters that can be estimated on a first axis."""
    first, rest = jnp.split(theta, [model._estimable])
    return forward_scores(lambda first: coefficients(model, jnp.append(first, rest), states), first)


def on_host(model: ScalarModel, theta: Host, states: Host) -> tuple[Host, Host]:
    """b and σ at any number of states."""
    parts = [differentiated(model, theta, padded(states, k, BLOCK_SIZE))[0] for k in range(0, len(states), BLOCK_SIZE)]
    drift, sigma = (np.concatenate([part[k] for part in parts])[: len(states)] for k in (0, 1))
    return drift, sigma
