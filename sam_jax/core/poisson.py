"""Drawing Theorem 1's Ξ: the Poisson rate for a box of parameters, and blocks padded by Λ.

    λ ≥ sup r(m(θ), θ) over θ in Θ,      Ψ ~ Poisson(λ) on [0, t]

See Theorem 1 of Beskos, Papaspiliopoulos and Roberts (2009).
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Batched, BatchedTheta, Carry, Host
from sam_jax.core.draws import Group, Seeds, item_keys, refuse_large, variates
from sam_jax.core.theorem1 import Theorem1, minimum
from sam_jax.data.observations import Transitions
from sam_jax.errors import ModelError
from sam_jax.models.base import named_params
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.quadrature import NODES
from sam_jax.runtime.blocks import block_size, in_blocks
from sam_jax.runtime.compile import kernel

_RARE_E = 12.0
"""E exceeds this once in 160,000 draws. The size of Ξ is judged there."""

_QUADRATURE_ERROR = 1e-5
"""This method has one rule of quadrature. A larger error in a log density could show beside its Monte Carlo error."""


MAX_POINTS = 1_000_000
"""The most Poisson points in one draw."""


@kernel(static=1)
def _rate(
    model: ScalarModel, low: BatchedTheta, high: BatchedTheta, v: Batched, w: Batched, t: Batched, E: Batched
) -> Array:
    """λ = sup r(m, θ), over the corners and the centre of the box.

    For the built-in models the supremum lies at a corner. If it lay elsewhere, L(Ξ, θ) would
    still be unbiased, and could be negative.
    """
    bounds = model.require_phi_bounds("sam")
    shares = np.array([*itertools.product((0.0, 1.0), repeat=len(low)), (0.5,) * len(low)])

    def raise_to(rate: Carry, share: Array) -> tuple[Carry, None]:
        p = named_params(model, low + share[:, None] * (high - low))
        m = minimum(bounds.sign * model.distance(v, w, p), t, E)
        return jnp.fmax(rate, bounds.upper(model.flow(v, p)(bounds.sign * m), p) - bounds.lower(p)), None

    return jax.lax.scan(raise_to, jnp.zeros_like(t), shares)[0]


@kernel(static=1)
def _quadrature_error(model: ScalarModel, theta: BatchedTheta, v: Batched, w: Batched) -> Array:
    p = named_params(model, theta)
    ascent, distance = (
        jnp.abs(f(v, w, p, NODES) - f(v, w, p, 2 * NODES)) for f in (model.drift_integral, model.distance)
    )
    return ascent + distance


class PoissonSampler:
    """Draws for Theorem 1, valid for every θ between `low` and `high`, of shape (parameters, transitions).

    Args:

        name: what a message calls each transition.
        pointwise: draw the time of the minimum too, for the Acceptance Method.
    """

    def __init__(
        self,
        model: ScalarModel,
        data: Transitions,
        low: Host,
        high: Host,
        name: Callable[[int], str],
        pointwise: bool,
    ) -> None:
        self._model = model
        self._data = data
        self._box = low, high
        self._pointwise = pointwise
        self._name = name
        rows = np.arange(len(data.dt))
        refuse_large(self._rates(rows, np.full(len(rows), _RARE_E)) * data.dt, name, MAX_POINTS)
        self.points = 1 + self._rates(rows, np.full(len(rows), 2.0)) * data.dt
        error = in_blocks(functools.partial(_quadrature_error, model), (low + high) / 2, data.v, data.w)
        if (error > _QUADRATURE_ERROR).any():
            raise ModelError(
                f"The drift varies too much along {name(int(np.argmax(error)))} for this method's quadrature. "
                "Use the default method, which refines it.",
            )

    def _rates(self, rows: Host, E: Host) -> Host:
        low, high = (limit[:, rows] for limit in self._box)
        rate = in_blocks(functools.partial(_rate, self._model), low, high, *self._data.take(rows), E)
        return np.maximum(rate, 1e-300)  # Where φ = 0, any positive λ serves.

    def sample(self, rng: np.random.Generator, rows: Host) -> list[Group]:
        t = self._data.dt[rows]
        E = rng.standard_exponential(len(rows))
        Z = rng.standard_normal(len(rows))
        V = rng.random(len(rows)) if self._pointwise else None
        rate = self._rates(rows, E)
        refuse_large(np.bincount(rows, rate * t), self._name, 100 * MAX_POINTS)
        count = rng.poisson(rate * t)
        needed = 2 ** np.ceil(np.log2(np.maximum(count, 1))).astype(int)
        keys = item_keys(rng, len(rows))
        groups = []
        for width in np.unique(needed).tolist():
            at = np.flatnonzero(needed == width)
            given = (E[at], Z[at], rate[at], None if V is None else V[at], t[at], count[at], keys[:, at])
            groups.append(Group(at, PoissonSeeds(*given, width)))
        return groups


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PoissonSeeds(Seeds):
    """E sets λ and so the law of Λ, which fixes a shape. The points and their normals are drawn on the device."""

    E: Batched
    Z: Batched
    rate: Batched
    V: Batched | None
    t: Batched
    count: Array  # Λ
    keys: Array
    width: int = dataclasses.field(metadata={"static": True})

    @property
    def block_size(self) -> int:
        return block_size(self.width)

    def drawn(self) -> Theorem1:
        return _points(self)


@kernel(static=0)
def _points(seeds: PoissonSeeds) -> Theorem1:
    """The ordered points of Ψ are the normalised sums of Λ + 1 exponential gaps."""
    uniforms, normals = variates(seeds.keys, seeds.width + 1, 3 * seeds.width)
    mask = np.arange(seeds.width)[:, None] < seeds.count
    gaps = -jnp.log(uniforms[1:]) * mask
    total, sums = jax.lax.scan(lambda total, gap: (total + gap,) * 2, 0 * seeds.t, gaps)
    Y = jnp.where(mask, sums / (total - jnp.log(uniforms[0])), 1.0) * seeds.t
    N = normals.reshape(seeds.width, 3, -1)
    return Theorem1(seeds.E, seeds.Z, seeds.rate, Y, N, mask, seeds.V)
