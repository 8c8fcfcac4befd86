"""The integral over effects that enter a linear normal model linearly. It is exact at any number of them.

    ℓ(φ̂ + w x) = c + bᵀx + xᵀQx,      log ∫ exp ℓ N(u) du = c′ + b′ᵀP⁻¹b′/2 − log|P|/2,      P = I − 2Q′

Such an ℓ is a parabola in the effects, which its values at a few nodes determine. The primes mark that parabola in the
population's own coordinate u. The nodes are frozen, so ℓ is evaluated again only when a shared parameter moves.
"""

import dataclasses
import itertools
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.engine.plan import Terms, measured_error
from sam_jax.engine.pure import Pure, Purpose
from sam_jax.likelihoods.mixed.nodes import Rule, placed
from sam_jax.likelihoods.mixed.plan import IMAGINARY, OverPairs, by_pair
from sam_jax.models.effects import Mixed
from sam_jax.numerics.scales import REAL
from sam_jax.numerics.small import cholesky
from sam_jax.numerics.tolerances import VAST


class Stencil(NamedTuple):
    """The nodes φ̂ + w x of each series."""

    centre: Float[Host, "series effects"]
    width: Float[Host, "series effects"]
    points: Float[Host, "nodes effects"]
    to_parabola: Float[Host, "nodes monomials"]  # From the values at the nodes to c, b and Q.

    def theta(self, model: Mixed, populations: Any, xp: ModuleType = np) -> Any:
        """The individual's parameters at the nodes."""
        return model.with_effects(populations[:, None], self.centre[:, None] + self.width[:, None] * self.points, xp)

    def integral(self, model: Mixed, populations: Any, values: Any, xp: ModuleType = np) -> Any:
        """Of each series, from ℓ at its nodes. Both may be complex or traced, and have further first axes."""
        size = self.points.shape[1]
        level, slope, bend = xp.split(values @ self.to_parabola, [1, 1 + size], axis=-1)
        bend = bend.reshape(*level.shape[:-1], size, size)
        mean = (model.on_line(populations, xp)[..., model.positions] - self.centre) / self.width
        L = model.factor(populations, xp) / self.width[..., None]
        pull = (bend * mean[..., None, :]).sum(axis=-1)
        R = cholesky(np.eye(size) - 2 * L.mT @ bend @ L, xp)
        whitened = xp.linalg.solve(R, L.mT @ (slope + 2 * pull)[..., None])[..., 0]
        return level[..., 0] + ((slope + pull) * mean + whitened**2 / 2 - xp.log(xp.linalg.diagonal(R))).sum(axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class LinearEffectsPlan(OverPairs):
    """Each level turns the nodes anew and takes them twice as far, which shows whether ℓ is a parabola."""

    rule = "laplace"

    @cached_property
    def _stencil(self) -> Stencil:
        model = self.panels.model
        size = len(model.effects)
        axes = np.linalg.qr(np.random.default_rng(self.level).normal(size=(size, size)))[0] * 2**self.level
        points = np.vstack([np.zeros(size), axes, -axes, *map(sum, itertools.combinations(axes, 2))])
        monomials = [[1, *x, *np.outer(x, x).ravel()] for x in points]
        centre = placed(model, self.panels.populations(self.pilot), self.modes, Rule.gauss(size, 1)).effects[:, 0]
        information = np.linalg.diagonal(self.modes[0].curvature[..., model.positions]).mean(axis=0)
        widest = [VAST if model.param_bounds[name] == REAL else 1.0 for name in model.effects]
        return Stencil(centre, np.minimum(information**-0.5, widest) + 0 * centre, points, np.linalg.pinv(monomials).T)

    def _at_nodes(self, theta: Theta) -> Host:
        return self._stencil.theta(self.panels.model, self.panels.populations(theta))

    def _totals(self, of_rows: Host) -> Float[Host, "... series nodes"]:
        totals = np.add.reduceat(of_rows, self._inner.task.batch.starts, axis=-1)
        return totals.reshape(*totals.shape[:-1], len(self.panels.series), -1)

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        panels = self.panels
        at = self._at_nodes(theta)
        terms = self._inner.evaluate(by_pair(at), self._wanted_pairs(active, at), scores=True)
        slopes = np.zeros((theta.shape[1], *at.shape[:2]))
        slopes[: at.shape[2]] = np.where(panels.model.is_random[:, None, None], 0.0, self._totals(terms.score))
        populations = np.stack([panels.populations(theta + 1j * IMAGINARY * unit) for unit in np.eye(theta.shape[1])])
        value = self._stencil.integral(panels.model, populations, self._totals(terms.value) + 1j * IMAGINARY * slopes)
        return Terms(self._on_rows(np.vstack([value[0].real, np.zeros((2, len(at))), value.imag / IMAGINARY])))

    def measured(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """Each series' integral of the individual's finer values, and the largest error of those."""
        at = self._at_nodes(theta)
        pairs = self._wanted_pairs(wanted, at)
        values, errors = self._totals(np.stack(self._inner.measure(by_pair(at), pairs, every=True)))
        values = np.where(pairs.reshape(values.shape), values, np.nan)
        return self._stencil.integral(self.panels.model, self.panels.populations(theta), values), errors.max(axis=1)

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        finer = dataclasses.replace(self, pilot=theta, level=self.level + 1)
        value, error = map(self._on_rows, finer.measured(theta, wanted))
        return value, measured_error(self.evaluate(theta, wanted).value, value, error)

    def over_nodes(self, purpose: Purpose) -> Pure:
        return self._pure(_over_stencil, purpose, self._stencil)


def _over_stencil(static: Any, theta: Array, arrays: Any, tilt: None) -> Array:
    """Each series' integral, and the means over its nodes of their errors and their changes."""
    model = static[0]
    inner, owner, first_scores, stencil = arrays
    populations = model.given_first(theta[owner], first_scores, jnp)
    at = stencil.theta(model, populations, jnp)
    table = inner(by_pair(at), len(by_pair(at))).reshape(3, *at.shape[:2])
    errors = jax.lax.stop_gradient(table[1:].mean(axis=-1))
    return jnp.vstack([stencil.integral(model, populations, table[0], jnp), errors])
