"""The transition distribution function, from the modes.

P(V_t < w | v) = Σₖ exp(−λₖt) ψₖ(v) ∫ ψₖ m dz over z < w,  plus the chance of absorption at the lower end
"""

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.data.observations import Transitions
from sam_jax.densities.spectral.cover import Limits, cover
from sam_jax.densities.spectral.domain import Edge
from sam_jax.densities.spectral.law import TransitionLaw
from sam_jax.densities.spectral.mesh import Places
from sam_jax.densities.spectral.subdomain import Subdomain
from sam_jax.models.scalar import ScalarModel

_TOLERANCE = 1e-5
"""Two meshes must agree to this in the log of both tails, which gives a normal score five digits."""

_LOOSEST = 0.05
"""At a boundary no other engine can take over, so this much is accepted there."""

_AT_ONCE = 2000


def spectral_tails(
    model: ScalarModel, theta: Host, data: Transitions, rng: np.random.Generator, tolerance: float = _TOLERANCE
) -> Float[Host, "2 transitions"]:
    """The logs of the chances to end below and above each w. They are NaN where no mesh resolves them.

    A value on an absorbing end gets a uniform share of that end's chance, so that its residual is still normal.
    """
    count = len(data.dt)
    tails, share = np.full((2, count), np.nan), rng.random(count)
    limits = Limits(tolerance * count / 100, np.full(count, _LOOSEST), np.full(count, _LOOSEST))
    for subdomain in cover(model, theta, data, np.arange(count), limits).subdomains:
        coarse, fine = (_log_tails(one, share[subdomain.rows]) for one in (subdomain, subdomain.finer(theta)))
        near_boundary = any(side.edge != Edge.CUT for side in subdomain.cells.domain.sides)
        with np.errstate(invalid="ignore"):
            agreed = np.abs(coarse - fine).max(axis=0) < (_LOOSEST if near_boundary else tolerance)
        tails[:, subdomain.rows[agreed]] = fine[:, agreed]
    return tails


def _log_tails(subdomain: Subdomain, share: Host) -> Host:
    law, firsts = TransitionLaw(subdomain), range(0, len(subdomain.rows), _AT_ONCE)
    parts = [law.tails(Places(*(part[..., k : k + _AT_ONCE] for part in subdomain.places))) for k in firsts]
    (lower, below, above, upper), absorbed = np.concatenate(parts, axis=1), subdomain.places.absorbed
    moved = np.where(absorbed < 0, -share * lower, np.where(absorbed > 0, share * upper, 0.0))
    with np.errstate(all="ignore"):
        return np.log(np.stack([lower + below + moved, upper + above - moved]))
