"""The models that are linear in V or in log V, whatever their coefficients do in time. Their transitions are normal.

dY = (pull − κY) dt + σ dB
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Numeric, Params
from sam_jax.models import lamperti
from sam_jax.models.base import Model
from sam_jax.models.custom import Diffusion
from sam_jax.models.recognition import is_straight, probes
from sam_jax.models.scalar import unsubstituted
from sam_jax.models.solvable import is_solvable, solvable
from sam_jax.numerics.scales import LOG, REAL, SAME, Scale
from sam_jax.runtime.compile import UNOPTIMISED, Kernel, remembered

_SCALES = {lamperti.CONSTANT: SAME, lamperti.PROPORTIONAL: LOG}

_FEWEST_PROBES = 4
"""So many sets of parameters must give a finite drift."""


class LinearCoefficients(NamedTuple):
    pull: Array
    kappa: Array
    sigma: Array


@remembered
def gaussian_scale(model: Model) -> Scale | None:
    """The change of scale under which the model is linear, if there is one. A user's drift is probed for it."""
    inner = unsubstituted(model)
    shape = getattr(inner, "transform", None)
    if not isinstance(shape, lamperti.Shape) or shape not in _SCALES:
        return None
    if is_solvable(inner):
        return _SCALES[shape]
    if not isinstance(inner, Diffusion) or inner.state_space != shape.widest:
        return None
    v, p = probes({**inner.param_bounds, **dict.fromkeys(inner.inputs, REAL)}, inner.state_space)
    drift = np.asarray(Kernel(inner._drift.on, (), UNOPTIMISED)(v, inner._drift.operands(p))) / shape.g(np, v)
    # A drift that is defined at some states only is not linear.
    defined = np.isfinite(drift).any(axis=1) & ~np.isinf(drift).any(axis=1)
    linear = defined.sum() >= _FEWEST_PROBES and is_straight(_SCALES[shape].forward(np, v), drift[defined], 0.0)
    return _SCALES[shape] if linear else None


def drift_of_scaled(model: Model, scale: Scale, y: Numeric, p: Params) -> tuple[Array, Array]:
    """The drift and the diffusion of Y at y."""
    v = scale.back(jnp, jnp.asarray(y, float))
    drift = model.drift(v, p)
    sigma = model.diffusion(v, p)
    return (drift, sigma) if scale is SAME else (drift / v - (sigma / v) ** 2 / 2, sigma / v)


def linear(model: Model, scale: Scale, p: Params) -> LinearCoefficients:
    """The coefficients of a model that has this `gaussian_scale`."""
    if is_solvable(model):
        return LinearCoefficients(*map(jnp.asarray, solvable(model, p, jnp)[2:]))
    (pull, sigma), (slope, _) = jax.jvp(lambda y: drift_of_scaled(model, scale, y, p), (0.0,), (1.0,))
    return LinearCoefficients(pull, -slope, sigma)
