"""Draws of the path under the policies, side by side, and the logs of their weights.

Each stride adds the log of the kicks' density and the observations', over the policy's, and ψ before less ψ after. The
ψ cancel along a series. They make each row's part constant for a linear system, and nearly so for any other.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry
from sam_jax.core.systems.offsets import offsets
from sam_jax.core.systems.policy import Frozen, Policy
from sam_jax.core.systems.scheme import Scheme, Stride
from sam_jax.models.systems.coordinates import Vector
from sam_jax.numerics.linear_flow import image
from sam_jax.numerics.small import eliminated
from sam_jax.runtime.derivatives import forward_scores

_SEARCH_STEPS = 3  # Newton's steps towards the pinned columns, of which no derivative is taken.
_MET = 1e-4  # They are met once they miss by less than so many of their standard deviations.


class Walkers(NamedTuple):
    """The draws, on the last axis."""

    z: Any
    psi: Any
    log_weight: Any  # Since it was last read. It is NaN for a draw that was lost meanwhile, and put back on the path.

    @classmethod
    def blank(cls, size: int, draws: int, *before: int) -> "Walkers":
        return cls(np.zeros((*before, size, draws)), *np.zeros((2, *before, draws)))


def _times(matrix: Array, columns: Array) -> Array:
    return image(matrix[..., None], columns)


def _moved(scheme: Scheme, theta: Array, z: Array, kicks: Array, stride: Stride) -> Array:
    return jnp.stack(jax.vmap(lambda z, kicks: scheme.moved(theta, z, kicks, stride))([*z], [*kicks]))


def _pinned(scheme: Scheme, order: int, theta: Array, z: Array, kicks: Array, stride: Stride, policy: Policy) -> Any:
    """The ends and the kicks that meet the pinned columns, and the log of the Jacobian of that. NaN if none are found.

    Each step of Newton's method from the solution doubles the `order` to which its derivatives are right.
    """
    missing = jnp.diag(1.0 - stride.seen[np.array(scheme.pinned)])[..., None]

    def newton(fixed: Any, along: Carry, _: None) -> tuple[Carry, Any]:
        theta, z, kicks, policy = fixed

        def of_one(end: Vector, kicks: Vector) -> Vector:
            return scheme.misses(scheme.arguments(theta, end, stride), kicks, stride)

        def misses(along: Array) -> tuple[Array, Array, Array]:
            moved = kicks + _times(policy.root @ policy.pins.T, along)
            end = _moved(scheme, theta, z, moved, stride)
            return _times(policy.whitening, jnp.stack(jax.vmap(of_one)([*end], [*moved]))), end, moved

        (miss, end, moved), (slopes, *_) = forward_scores(misses, along)
        step, log_jacobian = eliminated([*map(list, slopes.swapaxes(0, 1) + missing)], [*miss], jnp)
        met = jnp.abs(miss).max(axis=0) < _MET
        return along - jnp.stack(step), (end, moved, log_jacobian + jnp.where(met, 0.0, np.nan))

    along, fixed = jnp.zeros((len(missing), z.shape[1])), (theta, z, kicks, policy)
    along = jax.lax.scan(functools.partial(newton, jax.lax.stop_gradient(fixed)), along, length=_SEARCH_STEPS)[0]
    return jax.tree.map(
        lambda part: part[-1], jax.lax.scan(functools.partial(newton, fixed), along, length=order + 1)[1]
    )


def _advanced(scheme: Scheme, order: int, now: Any, z: Array, eta: Array) -> tuple[Array, Array, Array]:
    """Over one stride: the ends, ψ there, and the logs of the weights without the ψ."""
    (theta, stride, frozen, policy), zero = now, jnp.zeros(z.shape[1])
    if scheme.pinned:
        eta -= _times(policy.pins.T @ policy.pins, eta)
    delta = offsets(z, frozen.start, policy.noise_slopes)
    kicks = policy.mean[:, None] + _times(policy.feedback, delta) + _times(policy.root, eta)

    def plain() -> tuple[Array, Array, Array]:
        return _moved(scheme, theta, z, kicks, stride), kicks, zero

    if scheme.pinned:
        pinned = functools.partial(_pinned, scheme, order, theta, z, kicks, stride, policy)
        end, kicks, log_jacobian = jax.lax.cond(stride.seen[np.array(scheme.pinned)].any(), pinned, plain)
    else:
        end, _, log_jacobian = plain()
    of_one = jax.vmap(lambda end: scheme.log_density(scheme.arguments(theta, end, stride), stride))
    log_density = jax.lax.cond(stride.ends, lambda: of_one([*end]), lambda: zero)
    ratio = policy.constant + (eta * eta - scheme.precision(stride)[:, None] * kicks * kicks).sum(axis=0) / 2
    return end, policy.outlook.at(offsets(end, frozen.end, policy.noise_slopes)), ratio + log_density - log_jacobian


def walked(
    scheme: Scheme, walkers: Walkers, now: tuple[Array, Stride, Frozen, Policy], eta: Array, order: int
) -> Walkers:
    """Over one stride. `order` is that of the derivatives that will be taken. Past 1, reverse mode is safe too."""
    _, stride, frozen, _ = now
    z = jnp.where(stride.begins, frozen.start[:, None], walkers.z)

    def advanced(now: Any, z: Array, eta: Array) -> tuple[Array, Array, Array, Array]:
        end, psi, ratio = _advanced(scheme, order, now, z, eta)
        return end, psi, ratio, jnp.isfinite(psi + ratio)

    kept: Any = True
    if order > 1:  # Reverse mode multiplies the slopes of a lost draw by 0, and they are NaN.
        kept = advanced(*jax.lax.stop_gradient((now, z, eta)))[-1]
        z, eta = jnp.where(kept, z, frozen.start[:, None]), jnp.where(kept, eta, 0.0)
    end, psi, ratio, finite = advanced(now, z, eta)
    gain, kept = ratio - psi + jnp.where(stride.begins, 0.0, walkers.psi), kept & finite
    log_weight = jnp.where(stride.begins, 0.0, walkers.log_weight) + jnp.where(kept, gain, np.nan)
    return Walkers(jnp.where(kept, end, frozen.end[:, None]), jnp.where(kept, psi, 0.0), log_weight)


def row_weights(scheme: Scheme, walkers: Walkers, run: Any, halves: Array, order: int) -> tuple[Walkers, Array]:
    """Over a `run` of strides. Where a stride ends a row, it gives the log weights of that row.

    `halves` has the first half of the draws of η, and the second half mirrors it.
    """

    def stride(walkers: Walkers, now: Any) -> tuple[Carry, Array]:
        after = walked(scheme, walkers, now[0], jnp.hstack([now[1], -now[1]]).astype(walkers.z.dtype), order)
        return after._replace(log_weight=jnp.where(now[0][1].ends, 0.0, after.log_weight)), after.log_weight

    return jax.lax.scan(jax.checkpoint(stride) if order > 1 else stride, walkers, (run, halves))
