"""All that this method reads of the model: b and σ at given states, and which ends reflect."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, Host
from sam_jax.models.base import named_params
from sam_jax.models.boundaries import SIDES, reflects
from sam_jax.models.scalar import ScalarModel
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel


class MeshCoefficients(NamedTuple):
    drift: Batched
    diffusion: Batched
    reflects: Float[Array, " 2"]  # 1 where the lower or the upper end reflects, and 0 where it absorbs.


def coefficients(model: ScalarModel, theta: Array, states: Array) -> MeshCoefficients:
    p = named_params(model, theta)
    flags = jnp.stack([reflects(model, p, side) for side in SIDES]).astype(float)
    return MeshCoefficients(model.drift(states, p), model.diffusion(states, p), flags)


_compiled = kernel(static=1)(coefficients)


def on_host(model: ScalarModel, theta: Host, states: Host) -> tuple[Host, Host]:
    """b and σ at any number of states."""
    return in_blocks(lambda states: _compiled(model, theta, states)[:2], states)


def host_coefficients(model: ScalarModel, theta: Host, states: Array) -> MeshCoefficients:
    """On the padded states of a mesh."""
    return MeshCoefficients(*map(np.asarray, _compiled(model, theta, states)))
