"""What happens at the ends of a scalar state space.

Where σ vanishes at an end and the drift points inwards, the process re-enters: the end reflects. Any other end absorbs,
unless the user chooses. By Feller's test, an end at which σ² and the scale density follow powers of the distance g is
reached if and only if g/σ → 0 and 2bg/σ² < 1, with b counted inwards. See Karlin and Taylor (1981), Section 15.6.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Params
from sam_jax.data.observations import Transitions
from sam_jax.models.base import Model, named_params
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.indexing import no_rows
from sam_jax.numerics.scales import REAL
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.compile import kernel

SIDES = (-1, 1)

_PROBE = 1e-3
"""σ and b at an end are compared with their values this far inside, as a share of the end's own size."""

_VANISHES = 1e-6  # A smaller share of σ inside is the rounding of a formula such as √sin(πv), which is meant to be 0.

_NEAREST = 1e-12  # Feller's test reads its powers this near to an end, as a share of it: as near as floats resolve.
_NEAREST_ZERO = 1e-60  # Floats resolve an end at 0 far more nearly.

_LEAST_POWER = 1e-3
"""A power that is nearer to its critical value makes the approach too slow to end in floating point."""


class End(NamedTuple):
    """One end of the state space, at some parameters."""

    level: float
    regular: bool  # Whether σ is positive and b finite there.
    reflects: bool
    reachable: bool

    @property
    def absorbs(self) -> bool:
        return self.reachable and not self.reflects

    @property
    def observable(self) -> bool:
        """Whether a value on it has a finite likelihood."""
        return self.absorbs or self.regular

    @property
    def enters(self) -> bool:
        """Whether the process is never seen on it, but can start there: σ vanishes, and the drift points inwards."""
        return self.reflects and not self.regular


def _unit(model: ScalarModel, level: float) -> float:
    return min(abs(level), model.state_space[1] - model.state_space[0])


def _vanishes(model: ScalarModel, p: Params, side: int) -> Array:
    level = model.state_space[side > 0]
    at, inside = (model.diffusion(jnp.array(v), p) for v in (level, level - side * _PROBE * _unit(model, level)))
    return ~(at > _VANISHES * inside)


def reflects(model: ScalarModel, p: Params, side: int) -> Array:
    """Whether the lower (−1) or upper (+1) end reflects, if it is reached."""
    level = model.state_space[side > 0]
    chosen = model.boundaries[side > 0]
    if chosen is not None or math.isinf(level):
        return jnp.array(chosen == "reflecting")
    p = jax.lax.stop_gradient(p)
    at, inside = (model.drift(jnp.array(v), p) for v in (level, level - side * _PROBE * _unit(model, level)))
    return _vanishes(model, p, side) & (-side * at > jnp.nan_to_num(ROUNDING * jnp.abs(inside), posinf=0.0))


@kernel(static=1)
def _classify(model: ScalarModel, theta: Array) -> Array:
    p = named_params(model, theta)
    rows = []
    for side, level in zip(SIDES, model.state_space, strict=True):
        if math.isinf(level):
            rows.append(jnp.zeros(3, bool))
            continue
        v = level - side * max(_NEAREST * _unit(model, level), _NEAREST_ZERO) * np.array([1.0, 100.0])
        gap = np.abs(v - level)
        sigma = model.diffusion(jnp.array(v), p) + 0 * v
        near = jnp.diff(jnp.log(gap / sigma))[0] / np.log(100) > _LEAST_POWER
        push = (-2 * side * model.drift(jnp.array(v), p) * gap / sigma**2)[0]
        at = jnp.array(level)
        regular = ~_vanishes(model, p, side) & jnp.isfinite(model.drift(at, p) + model.diffusion(at, p))
        rows.append(jnp.stack([regular, reflects(model, p, side), regular | (near & (push < 1 - _LEAST_POWER))]))
    return jnp.stack(rows)


def ends(model: ScalarModel, theta: Float[Host, " params"]) -> tuple[End, End]:
    """The lower and the upper end."""
    facts = np.zeros((2, 3), bool) if model.state_space == REAL else np.asarray(_classify(model, theta))
    return End(model.state_space[0], *facts[0].tolist()), End(model.state_space[1], *facts[1].tolist())


def reachable_ends(model: Model, thetas: Host) -> list[tuple[bool, bool]]:
    """For each side: whether it is regular at all these rows of θ, and whether it can be reached at any."""
    if not isinstance(model, ScalarModel):
        return [(False, False)] * len(SIDES)
    sides = zip(*(ends(model, theta) for theta in np.unique(thetas, axis=0)), strict=True)
    return [(all(end.regular for end in side), any(end.reachable for end in side)) for side in sides]


def distances_to_ends(model: Model, p: Params, v: Array) -> Array:
    """How far X is from the lower and the upper end, for one state of shape (dim, 1)."""
    if not isinstance(model, ScalarModel):
        return jnp.full(2, jnp.inf)
    distances = model.distance_to_end(v, np.array([-1.0, 1.0]), p).ravel()
    return jnp.where(v[0, 0] == np.array(model.state_space), 0.0, distances)


def on_boundary(model: Model, values: Host) -> Host:
    """Whether each value is an end of the state space."""
    if not isinstance(model, ScalarModel):
        return no_rows(values)
    return (values == model.state_space[0]) | (values == model.state_space[1])


def entering(model: Model, theta: Host, states: Host) -> Host:
    """Whether each state lies on an end that the process enters from. `theta` has the inputs too."""
    if not (on_an_end := on_boundary(model, states)).any():
        return on_an_end
    assert isinstance(model, ScalarModel)
    return np.isin(states, [end.level for end in ends(model, theta) if end.enters])


def touches_boundary(model: Model, data: Transitions) -> Host:
    """Whether each transition starts or ends on one."""
    return on_boundary(model, data.v) | on_boundary(model, data.w)
