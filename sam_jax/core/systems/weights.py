"""Draws of the path under the policies, side by side, and the logs of their importance weights.

Each substep adds the log density of the shocks and the observations, less that of the policy. It also adds ψ at its
start less ψ at its end. The ψ cancel along a series. They make each row's part constant for a linear system, and nearly
so for any other.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry
from sam_jax.core.systems.offsets import offsets
from sam_jax.core.systems.pins import Pins, moved, pinned_substep, times
from sam_jax.core.systems.policy import Frozen, Policy
from sam_jax.core.systems.scheme import Scheme, Substep


class Ensemble(NamedTuple):
    """The draws, on the last axis."""

    z: Any
    psi: Any
    log_weight: Any  # Since it was last read. It is NaN for a draw that was lost meanwhile, and put back on the path.

    @classmethod
    def blank(cls, size: int, draws: int) -> "Ensemble":
        return cls(np.zeros((size, draws)), *np.zeros((2, draws)))


def _advanced(scheme: Scheme, order: int, now: Any, z: Array, eta: Array) -> tuple[Array, Array, Array]:
    """Over one substep: the ends, ψ there, and the logs of the weights without the ψ."""
    theta, substep, frozen, policy = now
    zero = jnp.zeros(z.shape[1])
    if scheme.pinned:
        eta -= times(policy.pins.T @ policy.pins, eta)
    delta = offsets(z, frozen.start, policy.noise_slopes)
    shocks = policy.mean[:, None] + times(policy.feedback, delta) + times(policy.root, eta)
    if scheme.pinned:
        end, shocks, log_jacobian = pinned_substep(scheme, order, Pins(theta, z, shocks, substep, policy))
    else:
        end = moved(scheme, theta, z, shocks, substep)
        log_jacobian = zero
    of_one = jax.vmap(lambda end: scheme.log_density(scheme.laws(theta, end, substep), substep))
    log_density = jax.lax.cond(substep.ends, lambda: of_one([*end]), lambda: zero)
    ratio = policy.constant + (eta * eta - scheme.precision(substep)[:, None] * shocks * shocks).sum(axis=0) / 2
    return end, policy.cost_to_go.at(offsets(end, frozen.end, policy.noise_slopes)), ratio + log_density - log_jacobian


def walked(
    scheme: Scheme, ensemble: Ensemble, now: tuple[Array, Substep, Frozen, Policy], eta: Array, order: int
) -> Ensemble:
    """Over one substep. `order` is that of the derivatives that will be taken. Past 1, reverse mode is safe too."""
    _, substep, frozen, _ = now
    z = jnp.where(substep.begins, frozen.start[:, None], ensemble.z)

    def advanced(now: Any, z: Array, eta: Array) -> tuple[Array, Array, Array, Array]:
        end, psi, ratio = _advanced(scheme, order, now, z, eta)
        return end, psi, ratio, jnp.isfinite(psi + ratio)

    kept: Any = True
    if order > 1:  # Reverse mode multiplies the slopes of a lost draw by 0, and they are NaN.
        kept = advanced(*jax.lax.stop_gradient((now, z, eta)))[-1]
        z = jnp.where(kept, z, frozen.start[:, None])
        eta = jnp.where(kept, eta, 0.0)
    end, psi, ratio, finite = advanced(now, z, eta)
    gain = ratio - psi + jnp.where(substep.begins, 0.0, ensemble.psi)
    kept = kept & finite
    log_weight = jnp.where(substep.begins, 0.0, ensemble.log_weight) + jnp.where(kept, gain, np.nan)
    return Ensemble(jnp.where(kept, end, frozen.end[:, None]), jnp.where(kept, psi, 0.0), log_weight)


def row_weights(scheme: Scheme, ensemble: Ensemble, run: Any, halves: Array, order: int) -> tuple[Ensemble, Array]:
    """Over a `run` of substeps. Where a substep ends a row, it gives the log weights of that row.

    `halves` has the first half of the draws of η, and the second half mirrors it.
    """

    def substep(ensemble: Ensemble, now: Any) -> tuple[Carry, Array]:
        after = walked(scheme, ensemble, now[0], jnp.hstack([now[1], -now[1]]).astype(ensemble.z.dtype), order)
        return after._replace(log_weight=jnp.where(now[0][1].ends, 0.0, after.log_weight)), after.log_weight

    return jax.lax.scan(jax.checkpoint(substep) if order > 1 else substep, ensemble, (run, halves))
