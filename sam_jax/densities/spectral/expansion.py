"""Log densities from the modes, with an estimate of their error.

    p_t(v, w) = m(w) Σₖ exp(−λₖt) ψₖ(v) ψₖ(w),      P(absorbed by t) = c Σₖ (1 − exp(−λₖt))/λₖ · ψₖ(v) ψₖ(end)

The second is the flux through an end of conductance c, integrated over the step.
"""

import dataclasses
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.densities.spectral.coefficients import coefficients
from sam_jax.densities.spectral.mesh import Mesh, Places, in_element
from sam_jax.densities.spectral.modes import Modes, frozen, modes
from sam_jax.engine.evaluator import Outcome
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.elements import polynomials
from sam_jax.numerics.special import exprel

_ROUNDING = 2e-15
"""The error of an eigenvector's entries, as a share of its length."""


def decay(mu: Array, shift: Array, t: Array, absorbed: Array | None, xp: ModuleType) -> Array:
    """The factor of each mode, with the 1/μ that normalises it. Items are on the first axis."""
    t = t[:, None]
    exponent = (1 / shift - 1 / mu) * t
    factor = xp.exp(exponent)
    if absorbed is not None:
        from scipy import special

        integral = t * (special.exprel if xp is np else exprel)(exponent)
        factor = xp.where(absorbed[:, None] == 0, factor, integral)
    return factor * (1 / mu)


def expand(eigen: Modes, places: Places, absorbing: bool, xp: ModuleType = jnp) -> Outcome:
    """`absorbing` says whether any transition ends on a boundary.

    The error is the part that the highest polynomials and the last mode carry, plus the rounding.
    """
    count, _, size = eigen.functions.shape
    # The faster half of the modes is not resolved, and so must have died out. Only the flux needs their sum.
    kept = size if absorbing else size // 2
    functions = eigen.functions[..., :kept]
    absorbed = places.absorbed if absorbing else None
    element, local = in_element(count, places.cell, places.xi, xp)
    spread = (element[..., None] == np.arange(count))[..., None] * local[:, :, None]
    start, end = spread.reshape(2, len(places.t), -1) @ functions.reshape(-1, kept)
    if absorbing:
        end = xp.where(places.absorbed[:, None] == 0, end, eigen.ends[(places.absorbed + 1) // 2])

    factor = decay(eigen.mu[:kept], eigen.shift, places.t, absorbed, xp)
    total = xp.vecdot(factor * start, end)
    log_speed = eigen.log_speed[places.cell[1]]
    log_weight = xp.vecdot(log_speed, polynomials(places.xi[1], xp)) - places.log_slope
    if absorbing:
        log_weight = xp.where(places.absorbed == 0, log_weight, eigen.log_conductance[(places.absorbed + 1) // 2])

    eigen, start, end, functions, log_speed = frozen((eigen, start, end, functions, log_speed), xp)
    factor = decay(eigen.exact_mu[:kept], eigen.shift, places.t, absorbed, xp)
    exact = xp.vecdot(factor * start, end)
    value = xp.log(total + (exact - frozen(total, xp))) + log_weight

    highest = (factor * xp.stack([end, start])) @ functions[:, -2:].reshape(-1, kept).T
    top = xp.abs(xp.take_along_axis(highest, 2 * element[..., None] + np.arange(2), axis=-1))
    inside = places.absorbed == 0
    size = xp.sqrt(xp.vecdot(start, start) * xp.vecdot(end, end)) / xp.abs(exact)
    truncation = (top[0] + top[1] * inside[:, None]).sum(axis=1) / xp.abs(exact)
    truncation += inside * (xp.abs(log_speed[:, -2:]).sum(axis=1) + size * factor[:, -1])
    # The slowest rate is only as exact as its neighbours are large, which shows over a billion relaxation times.
    slip = np.finfo(float).eps * places.t / eigen.exact_mu[2]
    rounding = _ROUNDING * size * factor.max(axis=1) + slip
    return Outcome(value, truncation / 3 + rounding, rounding)


@dataclasses.dataclass(frozen=True)
class Spectral:
    """The pure function of this method. `absorbing` is as in `expand`."""

    absorbing: bool

    def __call__(self, model: ScalarModel, p: Params, shared: tuple[Mesh, Array], places: Places) -> Outcome:
        mesh, inputs = shared
        theta = jnp.append(jnp.stack([p[name] for name in model.param_names]), inputs)
        return expand(modes(coefficients(model, theta, mesh.states[: mesh.slope.size]), mesh), places, self.absorbing)
