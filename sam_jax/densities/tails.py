"""The distribution function of a transition, by integrating its density.

    P(V < w | v) = ∫ p(z | v) σ(z) du,      z = η⁻¹(η(w) − u),  u > 0,

and likewise above w. Panels of Gauss-Legendre nodes go outwards from w, in logs, so far tails keep their precision.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, BatchedTheta, Host
from sam_jax.densities.moves import Moves, last_moment, moment
from sam_jax.models.base import named_params
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.quadrature import gauss_legendre
from sam_jax.runtime.blocks import in_blocks, items_of
from sam_jax.runtime.compile import kernel

_NODES, _WEIGHTS = gauss_legendre(9)
_WIDTH = 3.0  # A panel spans at most this many standard deviations.
_MOST_PANELS = 150  # The panels on each side, at most. They reach past any move that has a density.
_NEGLIGIBLE = np.log(1e-6)  # A side ends where what is left is this share of its mass, in logs.
_STEEPEST = 12.0  # A panel over which the log density falls further is cut.


@kernel(static=1)
def _located(model: ScalarModel, theta: BatchedTheta, moves: Moves, side: Batched, u: Batched) -> tuple[Array, ...]:
    """At the end of the step: the state at a distance u from w, log σ there, the room, and about the law's spread."""
    p = named_params(model, theta)
    steps = moves.steps
    end = last_moment(model, p, steps)
    state = model.flow(moves.w, end)(side * u)
    during = moment(model, p, steps, np.linspace(0.1, 0.9, 3)[:, None, None] * steps.length)
    sigma = model.diffusion(moves.w, end)
    rates = (model.diffusion(moves.w, during) / sigma) ** 2 * steps.length + jnp.zeros((3, 1, 1))
    pull = -jax.jvp(lambda v: model.alpha(v, end), (moves.w,), (sigma + 0 * moves.w,))[1]
    spread = jax.lax.rsqrt(1 / rates.mean(axis=0).sum(axis=0) + jnp.maximum(pull, 0.0))
    return (
        state,
        jnp.log(model.diffusion(state, end)) + 0 * u,
        model.distance_to_end(moves.w, side, end) + 0 * u,
        spread,
    )


def integrated_tails(
    model: ScalarModel, theta: BatchedTheta, moves: Moves, log_density: Callable[[Host, Moves], Host]
) -> Float[Host, "2 transitions"]:
    """The logs of the mass below and above each w. `log_density` takes transitions by number, with other ends."""
    count = len(moves.w)
    index = np.tile(np.arange(count), 2)
    side = np.repeat([-1.0, 1.0], count)

    def locate(k: Host, u: Host) -> tuple[Host, ...]:
        return in_blocks(functools.partial(_located, model), *items_of((theta, moves), index[k]), side[k], u)

    _, _, boundary, spread = locate(np.arange(2 * count), np.zeros(2 * count))
    at = np.zeros(2 * count)
    width = _WIDTH * spread
    mass = np.full(2 * count, -np.inf)
    k = np.arange(2 * count)
    for _ in range(_MOST_PANELS):
        if not k.size:
            break
        step = np.minimum(width[k], 0.8 * (boundary[k] - at[k]))
        each = np.tile(k, len(_NODES))
        state, log_sigma, _, _ = locate(each, (at[k] + _NODES[:, None] * step).ravel())
        value = log_density(index[each], items_of(moves, index[each])._replace(w=state))
        logs = np.nan_to_num(value + log_sigma, nan=-np.inf).reshape(len(_NODES), -1)
        panel = np.logaddexp.reduce(logs + np.log(_WEIGHTS)[:, None], axis=0) + np.log(step)
        is_rising = logs[-1] > logs[0]
        is_steep = np.abs(logs[0] - logs[-1]) > _STEEPEST
        matters = (panel > mass[k] + _NEGLIGIBLE / 2) & (~is_rising | (panel > _NEGLIGIBLE))
        retry = is_steep & matters & (step > spread[k] / 100)
        mass[k] = np.where(retry, mass[k], np.logaddexp(mass[k], panel))
        at[k] += step * ~retry
        width[k] = np.where(retry, step / 2, np.minimum(2 * step, _WIDTH * spread[k]))
        remainder = logs[-1] + np.log(np.minimum(spread[k], boundary[k] - at[k]))
        k = k[retry | is_rising | (remainder > mass[k] + _NEGLIGIBLE)]
    return mass.reshape(2, count)


def with_absorption(inside: Host, lost: Host, absorbed: Array, key: Sequence[int]) -> Float[Host, "2 transitions"]:
    """The log tails, from the mass `inside` the state space on each side of w and that `lost` at each end.

    A value on an absorbing end (`absorbed` is −1 or +1) has a uniform share of that end's chance on either side of it,
    so that its residual is still normal.
    """
    share = np.random.default_rng(key).random(len(absorbed))
    moved = share * absorbed * np.where(absorbed < 0, *lost)
    return np.log(lost + inside + np.stack([moved, -moved]))
