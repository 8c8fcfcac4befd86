"""One substep of a system's path, as a function of its start and of standard normal shocks.

A substep is two pieces. A piece is half a flow of the drift, a flow along each noise, and the other half (Ninomiya and
Victoir, 2008). The second piece takes the noises in reverse, which gives weak order 2 even if they do not commute. No
matrix is inverted, so a state without noise is no special case. A series' first substep draws its first state.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.models.systems.coordinates import Traits, Vector, columns, on_line, states, states_of, traits, velocity
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.distributions import Distribution
from sam_jax.numerics.runge_kutta import plus, runge_kutta
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.derivatives import with_jacobian

_DRIFTS = np.array([[0.0, 0.25], [0.25, 0.5], [0.75, 0.25]])  # The start and the length of each flow of the drift.


class Substep(NamedTuple):
    """The data of one substep, or of many on a first axis."""

    length: Any
    begins: Any  # Whether it draws a first state.
    jumps: Any  # Whether the state jumps at its start.
    ends: Any  # Whether it ends on a row.
    before: Any  # The inputs at its start.
    after: Any
    inputs: Any  # Those of its row.
    y: Any
    seen: Any


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A kernel's static argument.

    Attributes:
        pinned: the normal columns whose noise is too small to be met by chance, or absent. A path is made to meet them,
            and their noises are its last shocks.
        straight: whether a shock moves along a straight line. That is cheaper, and right to first order in the shocks.
    """

    parts: Parts
    pinned: tuple[int, ...] = ()
    straight: bool = False
    traits: Traits = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        vars(self).update(traits=traits(self.parts))

    @property
    def size(self) -> int:
        return len(self.parts.states)

    @property
    def noises(self) -> int:
        return int(self.parts.diffusion.shape[1])

    @property
    def shocks(self) -> int:
        """How many a substep has. Any that it does not use cancel from the weight."""
        return max(self.size, 2 * self.noises) + len(self.pinned)

    def precision(self, substep: Substep) -> Array:
        """Of each shock. A diffuse first state is a shock with a flat law."""
        return 1.0 - substep.begins * np.pad(self.parts.diffuse * 1.0, (0, self.shocks - self.size))

    def moved(self, theta: Array, z: Vector, shocks: Vector, substep: Substep) -> Vector:
        def first() -> Vector:
            p = self.parts.named(theta, substep.before)
            return [*self.first(p, jnp.stack(shocks[: self.size]) * substep.begins)]

        return jax.lax.cond(substep.begins, first, lambda: self._onward(theta, z, shocks, substep))

    def _onward(self, theta: Array, z: Vector, shocks: Vector, substep: Substep) -> Vector:
        parts = self.parts
        count = self.noises
        order = np.arange(count, dtype=np.int32)

        def at(share: Array | float) -> Params:
            inside = ROUNDING + (1 - 2 * ROUNDING) * share  # So t keeps to its own side of a step at either end.
            return parts.named(theta, substep.before + inside * (substep.after - substep.before))

        def shocked(z: Vector, p: Params, first: Array) -> Vector:
            root = jnp.sqrt(substep.length / 2)
            sizes = [root * jnp.where(first, shocks[k], shocks[count + k]) for k in range(count)]
            if self.traits.additive or self.straight:
                where = [jnp.zeros(())] * self.size if self.traits.additive else z
                return functools.reduce(
                    lambda z, one: plus(z, *one), zip(sizes, columns(parts, where, p), strict=True), z
                )

            def along(z: Vector, k: Array) -> tuple[Vector, None]:
                def field(z: Vector, _: Array) -> Vector:
                    return [jax.lax.select_n(k, *entries) for entries in zip(*columns(parts, z, p), strict=True)]

                return runge_kutta(field, z, jax.lax.select_n(k, *sizes)), None

            return jax.lax.scan(along, z, jnp.where(first, order, order[::-1]))[0]

        def drift_and_shock(z: Vector, rule: Array) -> tuple[Vector, None]:
            start, span = rule
            z = runge_kutta(lambda z, share: velocity(parts, z, at(start + share * span)), z, span * substep.length)
            return jax.lax.cond(start + span < 1, lambda: shocked(z, at(start + span), start == 0), lambda: z), None

        if self.traits.jumping:
            x = jnp.stack(states_of(parts, z)[0])
            x += substep.jumps * parts.jumps.at(x, parts.named(theta, substep.before))
            z = [*jnp.where(substep.jumps, on_line(parts, x), jnp.stack(z))]
        return jax.lax.scan(drift_and_shock, z, _DRIFTS)[0]

    def first(self, p: Params, shocks: Array) -> Array:
        """The first z that these standard normals give."""
        parts = self.parts
        z = jnp.asarray(shocks)
        if parts.initial == "stationary" and parts.without_law.any():
            z = z.at[parts.without_law].set(self._stationary(p, shocks[parts.without_law]))
        x = states(parts, z)[0]
        for law in parts.first:
            j = parts.states.index(law.name)
            mean, sd = law.at(x, p).signature()
            x = x.at[j].set(jnp.exp(mean + sd * shocks[j]) if law.kind == "LogNormal" else mean + sd * shocks[j])
        return jnp.where(parts.without_law, z, on_line(parts, x)) if parts.first else z

    def _stationary(self, p: Params, shocks: Array) -> Array:
        """The states with no first law, of a system that is linear in z. They are NaN unless it reverts."""
        zero = jnp.zeros(self.size)
        unit = jnp.eye(self.size)
        kept = self.parts.without_law
        b, A = with_jacobian(lambda z: jnp.stack(velocity(self.parts, [*z], p)), zero)
        G = jnp.array(columns(self.parts, [*zero], p)).T
        covariance = jnp.linalg.solve(jnp.kron(A, unit) + jnp.kron(unit, A), -(G @ G.T).ravel()).reshape(A.shape)
        mean = -jnp.linalg.solve(A, b)
        return mean[kept] + jnp.linalg.cholesky(covariance[kept][:, kept]) @ shocks

    def laws(self, theta: Array, z: Vector, substep: Substep) -> list[Distribution]:
        """Of each column."""
        x = jnp.stack(states_of(self.parts, z)[0])
        p = self.parts.named(theta, substep.inputs)
        return [law.at(x, p) for law in self.parts.observations]

    def _loose(self, laws: list[Distribution], substep: Substep) -> Iterator[tuple[Array, Array, Distribution]]:
        """For each column: whether it is seen and not pinned, its value, and a law that is safe if it is not."""
        for j, law in enumerate(laws):
            used = substep.seen[j] & (j not in self.pinned)
            yield used, substep.y[j], law.only_where(used)

    def log_density(self, laws: list[Distribution], substep: Any) -> Any:
        """Of the columns that are not pinned."""
        return sum(jnp.where(used, law.log_density(y), 0.0) for used, y, law in self._loose(laws, substep))

    def information(self, laws: list[Distribution], substep: Substep) -> Array:
        """Theirs, on each argument of each law in turn."""
        return jnp.hstack([used * jnp.array(law.information(y)) for used, y, law in self._loose(laws, substep)])

    def misses(self, laws: list[Any], shocks: Vector, substep: Substep) -> Vector:
        """How far each pinned column is from its value. A missing one has 0."""
        return [
            jnp.where(substep.seen[j], laws[j].mean + laws[j].sd * noise - substep.y[j], 0.0)
            for j, noise in zip(self.pinned, shocks[self.shocks - len(self.pinned) :], strict=True)
        ]
