"""δ: how far a draw is from the frozen path, on a scale that evens out the noise.

A policy is linear in δ, and to first order δ is z less the frozen state. But where the noise depends on the state, a
draw with more of it needs smaller shocks to go the same way. With c the slopes of the logarithm of each state's noise,

    δⱼ = (1 − exp(−cⱼⱼ gapⱼ)) / cⱼⱼ · exp(−Σₖ wⱼₖ cⱼₖ gapₖ),      gap = z − the frozen state,  k ≠ j.

The first factor is Lamperti's transform. The second serves a state that must meet a pinned column, as a price does
whose volatility is another state. Without it, the weights would scatter more on each finer grid.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array
from sam_jax.core.systems.scheme import Scheme, Substep
from sam_jax.models.systems.coordinates import columns
from sam_jax.numerics.linear_flow import image
from sam_jax.numerics.special import exprel
from sam_jax.runtime.derivatives import with_jacobian

_STEEPEST = 2.0  # A larger slope comes from a noise that passes through 0 nearby, and says nothing further out.


def noise_slopes(scheme: Scheme, theta: Array, substep: Substep, z: Array) -> Float[Array, "states states"]:
    """w · c, at a frozen state. Any other matrix would give the same likelihood, with more Monte Carlo error."""
    if scheme.traits.additive:
        return jnp.zeros((0, 0))

    def sizes(z: Array) -> Array:
        return (jnp.array(columns(scheme.parts, [*z], scheme.parts.named(theta, substep.before))) ** 2).sum(axis=0)

    variances, slopes = with_jacobian(sizes, z)
    slopes /= 2 * jnp.where(variances > 0, variances, 1.0)[:, None]
    # The gap of a pinned state closes by the next row, so on average half of it acts.
    pinned = np.array(scheme.traits.reads)[[*scheme.pinned]].any(axis=0)
    weights = np.where(np.eye(scheme.size), 1.0, np.outer(pinned, np.where(pinned, 0.5, 1.0)))
    return weights * slopes / (1 + (slopes / _STEEPEST) ** 4)


def jacobian_score(scheme: Scheme, substep: Substep, slopes: Array) -> Array | float:
    """The density of a pinned value is inversely proportional to its noise. This is the slope in z of its logarithm.

    The shocks' own density knows nothing of that, so without it the most probable path would have far too much noise.
    """
    if not (slopes.size and scheme.pinned):
        return 0.0
    pinned = np.array(scheme.pinned)
    met = (np.array(scheme.traits.reads)[pinned] & substep.seen[pinned, None]).any(axis=0)
    return -(1.0 * met) @ (slopes * (1 - np.eye(scheme.size)))


def offsets(z: Float[Array, "states draws"], frozen: Array, slopes: Array) -> Float[Array, "states draws"]:
    """δ, given the `noise_slopes`."""
    gap = z - frozen[:, None]
    if not slopes.size:
        return gap
    own = -slopes.diagonal()[:, None] * gap
    return gap * exprel(own) * jnp.exp(-own - image(slopes[..., None], gap))
