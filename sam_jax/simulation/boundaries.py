"""A step of the fine scheme at a boundary that can be reached.

At a regular one, the least value of the Brownian bridge under the step decides (Lépingle, 1995):

    least = (Δ − √(Δ² + 2hE))/2,      E ~ Exp(1)

At a singular one the distance u is, over a short step, a Bessel process of dimension d = 2uα(u) + 1. Its square is a
Poisson mixture of gamma laws, also when it is absorbed (Makarov and Glew, 2010).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.models.base import Model
from sam_jax.models.boundaries import SIDES, reachable_ends, reflects
from sam_jax.models.lamperti import end_of
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.tolerances import NORMAL_REACH, ROUNDING

_WIDTH = 6.0  # A step cannot touch both ends if they lie this many √h apart.

_BESSEL_CHANGE = 4.0  # The dimension d may change by this many √tol within a step.
_BESSEL_SHORTEST = 0.5  # A step is not cut below this many times tol of the whole span.

_PROBES, _NEAREST_PROBES = np.array([[-1.0, 0.0, 1.0], [0.25, 0.7, 1.5]])
"""Where the change of d is read, in √h: from the path, but at least this far from the end. d need not be monotone."""


_TINY = 1e-250
"""A reflected path can be nearer to 0 than this. It is held here, where σ² is still a float."""


@dataclasses.dataclass(frozen=True)
class Boundaries:
    """Which ends are regular, and which are singular and in reach. Without either, every method passes through."""

    regular: tuple[bool, ...] = (False, False)
    singular: tuple[bool, ...] = (False, False)

    @classmethod
    def of(cls, model: Model, theta: Host) -> Self:
        sides = reachable_ends(model, theta)
        return cls(tuple(regular for regular, _ in sides), tuple(reached and not regular for regular, reached in sides))

    def _reachable(self) -> list[int]:
        return [side for side in SIDES if self.regular[side > 0] or self.singular[side > 0]]

    def absorbed(self, model: Any, p: Params, v: Array) -> Array:
        stuck = [(v[0, 0] == model.state_space[side > 0]) & ~reflects(model, p, side) for side in self._reachable()]
        return jnp.any(jnp.array(stuck))

    def too_long(
        self, model: Any, p: Params, v: Array, rooms: Array, h: Array, span: Array, tol: Array, rough: Array
    ) -> Any:
        """Whether a step must be shorter. `rough` says so of Heun's step."""
        if any(self.singular):
            side, room, near = self._nearest(rooms, h)
            probes = jnp.maximum(room + jnp.sqrt(h) * _PROBES, jnp.sqrt(h) * _NEAREST_PROBES)
            change = jnp.ptp(_dimension(model, p, v, side, room, probes))
            changing = ~(change < _BESSEL_CHANGE * jnp.sqrt(tol)) & (h > _BESSEL_SHORTEST * tol * span)
            rough = jnp.where(near, changing, rough)
        return rough | (rooms.sum() < _WIDTH * jnp.sqrt(h)) if self._reachable() else rough

    def step(
        self,
        model: Any,
        p: Params,
        key: Array,
        v: Array,
        rooms: Array,
        h: Array,
        move: Array,
        shifted: Callable[[Array], Array],
    ) -> Array:
        """The state after a step that would `move` X so far, were there no boundary. `shifted` moves the state."""
        first, second = jax.random.split(key)
        touched = {}
        for side, E in zip(SIDES, jax.random.exponential(first, (2,)), strict=True):
            if self.regular[side > 0]:
                beyond = (side * move + jnp.sqrt(move * move + 2 * h * E)) / 2 - rooms[int(side > 0)]
                move = move - side * jnp.maximum(beyond, 0.0)
                touched[side] = beyond > 0
        new = shifted(move)
        for side, flag in touched.items():
            new = jnp.where(
                flag & ~reflects(model, p, side), model.state_space[side > 0], jnp.clip(new, *model.state_space)
            )
        if any(self.singular):
            toward, room, near = self._nearest(rooms, h)
            new = jnp.where(near, _bessel_step(model, p, second, v, toward, jnp.where(near, room, jnp.sqrt(h)), h), new)
        return new

    def _nearest(self, rooms: Array, h: Array) -> tuple[Array, Array, Array]:
        """The side of the nearer singular end, the distance to it, and whether that is in reach."""
        rooms = jnp.where(np.array(self.singular), rooms, jnp.inf)
        return jnp.where(rooms[0] < rooms[1], -1.0, 1.0), rooms.min(), rooms.min() < NORMAL_REACH * jnp.sqrt(h)


def _dimension(model: ScalarModel, p: Params, v: Array, side: Array, room: Array, u: Array) -> Array:
    """d at the distances u from the end."""
    return 1 - 2 * side * u * model.alpha(model.flow(v[0], p)(side * (room - u)), p)


def _bessel_step(model: ScalarModel, p: Params, key: Array, v: Array, side: Array, room: Array, h: Array) -> Array:
    first, second, third = jax.random.split(key, 3)
    # d is read where the path is half way through the step.
    (half,) = jnp.nan_to_num(_dimension(model, p, v, side, room, jnp.sqrt(room * room + h / 3)[None]) / 2)
    reflecting = jnp.where(side < 0, reflects(model, p, -1), reflects(model, p, 1))
    killing = ~reflecting & (half < 1)
    half = jnp.where(reflecting, jnp.maximum(half, 1e-3), half)
    mean = room * room / (2 * h) - jnp.where(killing, jax.random.gamma(first, jnp.maximum(1 - half, ROUNDING)), 0.0)
    shape = jnp.where(killing, 1.0, half) + jax.random.poisson(third, jnp.maximum(mean, 0.0))
    log_u = (jax.random.loggamma(second, shape) + jnp.log(2 * h)) / 2

    # Far under √h the flow would round to the end itself, so the state follows the power law from there.
    level = end_of(model, side)
    anchor = jnp.maximum(jnp.exp(log_u), jnp.sqrt(h) / 100)
    state = model.flow(v, p)(side * (room - anchor))
    gap = jnp.abs(state - level)
    gap *= jnp.exp((log_u - jnp.log(anchor)) * model.diffusion(state, p) * anchor / gap)
    inside = level - side * jnp.maximum(gap, jnp.maximum(_TINY, jnp.abs(level) * np.finfo(float).eps))
    return jnp.where(killing & (mean <= 0), level, inside)
