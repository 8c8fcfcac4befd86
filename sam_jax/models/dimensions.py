"""The physical dimension of each parameter, found from the drift and the diffusion themselves.

If the values are multiplied by c and each parameter θⱼ by c^aⱼ, then b and σ must be multiplied by c. At c = 1 that is

    Σⱼ aⱼ θⱼ ∂f/∂θⱼ + v ∂f/∂v = f      for f = b and for f = σ,

which is linear in the powers aⱼ. The same holds for the unit of time, and for that of each input. A model with a fixed
scale, such as √(1 + v²), has no such powers.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Theta
from sam_jax.data.segments import TIME
from sam_jax.models.base import Model, named_params
from sam_jax.models.catalogue import CATALOGUE
from sam_jax.models.groups import Groups
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.scales import REAL, point_inside
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.optimize.space import Space
from sam_jax.runtime.compile import UNOPTIMISED, kernel, remembered

_POINTS = 48  # States and inputs at which the equations are read: enough for some twenty parameters.
_DIGITS = 6  # Powers are rounded, so that those of two like parameters are equal.


class Dimensions(NamedTuple):
    """For each unit, the power of it in each parameter. None where the model has a fixed scale of that kind."""

    value: Float[Host, " params"] | None
    rate: Float[Host, " params"] | None  # κ has 1 and σ has ½: these powers speed the process up, and keep its law.
    inputs: Float[Host, "inputs params"]  # 0 for an input with a fixed scale.
    factors: Host  # Whether each parameter is a factor of σ.

    def like_rates(self) -> list[list[int]]:
        """The pairs of parameters that have one dimension, in which time has a part."""
        if self.rate is None:
            return []
        powers = np.array([unit for unit in (self.value, self.rate, *self.inputs) if unit is not None]).T
        pairs = ((i, j) for i in range(len(powers)) for j in range(i))
        return [[i, j] for i, j in pairs if self.rate[i] and (powers[i] == powers[j]).all()]


@remembered
def dimensions(model: Model) -> Dimensions:
    count = len(model.param_names)
    rng = np.random.default_rng(0)
    if not isinstance(model, ScalarModel):
        return Dimensions(None, None, np.zeros((len(model.inputs), count)), np.zeros(count, bool))

    theta = np.array([point_inside(edge, rng.uniform(0.5, 1.0)) for edge in model.param_bounds.values()])
    spaces = [model.state_space, *[REAL] * len(model.inputs)]
    points = np.array([point_inside(space, rng.uniform(0.5, 1.0, _POINTS)) for space in spaces])
    (drift, sigma), slopes = map(np.asarray, _log_slopes(model, theta, points))
    by_params = slopes[:count].T
    by_state, *by_inputs = slopes[count:]

    def solved(target: Host) -> Host | None:
        if not np.isfinite(slopes).all():
            return None
        powers = np.linalg.lstsq(by_params, target)[0]
        is_exact = np.abs(by_params @ powers - target).max() <= ROUNDING * np.abs(slopes).max()
        return powers.round(_DIGITS) + 0.0 if is_exact else None

    faster = np.append(drift, sigma / 2)
    inputs = [solved(-slope) for slope in by_inputs]
    rate = solved(faster)
    if model.reads_time and (with_clock := solved(faster + by_inputs[model.inputs.index(TIME)])) is not None:
        rate = with_clock
        inputs[model.inputs.index(TIME)] = None  # t is in the unit of time, unless it has a period.
    factors: Any = np.isclose(slopes[:count, _POINTS:], sigma, rtol=ROUNDING, atol=0).all(axis=1)
    known = np.reshape([np.zeros(count) if powers is None else powers for powers in inputs], (-1, count))
    return Dimensions(solved(np.append(drift, sigma) - by_state), rate, known, factors)


@kernel(static=1, options=UNOPTIMISED)
def _log_slopes(model: ScalarModel, theta: Array, points: Array) -> tuple[Array, Array]:
    """b and σ at each point, and their derivatives in the logarithms of the parameters, the state and the inputs."""

    def both(factors: Array) -> Array:
        v, *inputs = points * factors[len(theta) :, None]
        p = named_params(model, [*(theta * factors[: len(theta)]), *inputs])
        return jnp.concatenate([model.drift(v, p), model.diffusion(v, p)])

    ones = jnp.ones(len(theta) + len(points))
    return both(ones).reshape(2, -1), jax.jacfwd(both)(ones).T


def with_logarithmic_factors(groups: Groups, space: Space, starts: Theta) -> Space:
    """The space in which a factor s of σ stays positive if it starts so, though its user gave it no interval.

    The optimiser then works in log s. So it cannot step across σ = 0, and the ridge of s v^γ is straight in any unit.
    """
    dynamics = groups.model.dynamics
    built_in = isinstance(dynamics, ScalarModel) and type(dynamics.unbounded) in CATALOGUE.values()
    if built_in or REAL not in space.edges or not space.free.any():
        return space
    factors = np.array(dynamics.param_names)[dimensions(dynamics).factors].tolist()
    return space.with_positive(groups.stand_for(factors) & (starts > 0).all(axis=0))
