"""A series of a system: exact steps if it is linear and its coefficients hold, and otherwise adaptive substeps.

A substep is halved until one move of the scheme agrees with two of half the length. That trial uses fixed shocks, so
the length does not depend on the noise that follows, and no draw is ever rejected.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Params
from sam_jax.core.systems.scheme import Scheme, Substep
from sam_jax.data.segments import TIME
from sam_jax.errors import DataError
from sam_jax.filters.systems.rows import Gaps
from sam_jax.filters.systems.steps import steps
from sam_jax.models.base import Model
from sam_jax.models.systems.coordinates import on_line, states
from sam_jax.models.systems.linear import doses, is_linear, reads
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.system import require_system
from sam_jax.numerics.small import root
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.generator import TracedGenerator
from sam_jax.runtime.tracing import holds_tracers
from sam_jax.simulation.runs import PIECES_IN_TIME, TOLERANCE
from sam_jax.simulation.system_paths import MOST_SUBSTEPS
from sam_jax.simulation.systems import checked_start


@dataclasses.dataclass(frozen=True)
class SystemSampler:
    parts: Parts
    doses: tuple[bool, ...]  # A gap in one of these inputs stands for 0.
    scheme: Scheme | None

    @classmethod
    def of(cls, model: Model) -> Self:
        parts = require_system(model).checked_parts()
        is_exact = is_linear(parts) and not reads(parts).varies
        return cls(parts, tuple(doses(parts)), None if is_exact else Scheme(parts))

    def start(self, v0: Any) -> Array:
        """With NaN for a state that is drawn from its first law."""
        names = self.parts.states
        if not holds_tracers(v0):
            return checked_start(self.parts, v0, 1)[0]
        if isinstance(v0, Mapping) and v0.keys() <= set(names):
            v0 = [v0.get(name, np.nan) for name in names]
        if isinstance(v0, Mapping) or jnp.asarray(v0).shape not in ((), (len(names),)):
            raise DataError(f"v0 must hold a value for each of the states {', '.join(names)}, or be None.")
        return jnp.broadcast_to(jnp.asarray(v0, float), len(names))

    def __call__(
        self, model: Model, rng: TracedGenerator, theta: Array, start: Array, columns: Params, resolution: int
    ) -> Array:
        parts = self.parts
        times = columns[TIME]
        inputs = jnp.array([columns.get(name, 0 * times) for name in parts.inputs]).reshape(-1, len(times))
        inputs = jnp.where(np.array(self.doses, bool)[:, None], jnp.nan_to_num(inputs), inputs)
        begins = np.arange(len(times)) == 0
        before = jnp.where(begins, inputs, jnp.roll(inputs, 1, axis=1))
        after = jnp.where(np.isin(parts.inputs, parts.varying)[:, None], inputs, before)
        gaps = Gaps(jnp.diff(times, prepend=times[0]), begins, ~begins, before, after, np.ones((0, len(times))))
        if self.scheme is None:
            x = _exact_states(parts, rng, theta, start, gaps)
        else:
            x = _fine_states(self.scheme, rng, theta, start, gaps, resolution)
        return _observed(parts, rng, theta, x, inputs)


def _exact_states(parts: Parts, rng: TracedGenerator, theta: Array, start: Array, gaps: Gaps) -> Array:
    count = len(gaps.length)
    table = steps(parts, jnp.tile(theta[:, None], count), gaps, 1, static=True)
    gain, shift, covariance = (jnp.moveaxis(part, -1, 0) for part in table)
    moves = shift + (root(covariance, jnp) @ rng.standard_normal((*shift.shape, 1)))[..., 0]
    first = jnp.where(jnp.isnan(start) & ~parts.diffuse, moves[0], start)
    later = jax.lax.scan(lambda x, step: (step[0] @ x + step[1],) * 2, first, (gain[1:], moves[1:]))[1]
    return jnp.vstack([first, later])


def _fine_states(
    scheme: Scheme, rng: TracedGenerator, theta: Array, start: Array, gaps: Gaps, resolution: int
) -> Array:
    parts = scheme.parts
    tol = TOLERANCE / resolution**2
    longest = 1 / resolution / (PIECES_IN_TIME if TIME in parts.inputs else 2)
    trial = np.ones((3, scheme.shocks)) * np.sqrt([[0.5], [0.5], [1.0]])  # Two halves and the whole, on one line.

    def advance(z: Carry, now: Any) -> tuple[Carry, Array]:
        key, length, before, after = now

        def moved(z: Array, plan: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
            origin, done, share, shocks = plan
            ends = (before + at * (after - before) for at in (done, done + share))
            substep = Substep(share * length, False, done == 0, False, *ends, None, None, None)  # type: ignore[call-arg]
            z = jnp.stack(scheme.moved(theta, [*jnp.where(jnp.isnan(origin), z, origin)], [*shocks], substep))
            return z, z

        def attempt(carry: Carry) -> Carry:
            """One loop holds the two halves, the whole and the real move, so that the scheme compiles once."""
            z, done, share, count = carry
            share = jnp.minimum(share, 1 - done)
            shocks = jnp.vstack([trial, jax.random.normal(jax.random.fold_in(key, count), (scheme.shocks,))])
            origins = jnp.stack([z, np.nan * z, z, z])
            plans = origins, done + share * np.array([0, 0.5, 0, 0]), share * np.array([0.5, 0.5, 1, 1]), shocks
            half, fine, coarse, onward = jax.lax.scan(moved, z, plans)[1]
            size = jnp.abs(fine - half) + ROUNDING * jnp.abs(fine)
            agrees = (jnp.abs(fine - coarse) <= tol * size).all()
            taken = agrees | (share < 1 / MOST_SUBSTEPS)
            z = jnp.where(count < MOST_SUBSTEPS, jnp.where(taken, onward, z), np.nan)
            return z, done + taken * share, jnp.minimum(share * jnp.where(taken, 2.0, 0.5), longest), count + 1

        def going(carry: Carry) -> Array:
            return (carry[1] < 1) & jnp.isfinite(carry[0]).all()

        z = jax.lax.while_loop(going, attempt, (z, jnp.zeros(()), jnp.asarray(longest), 0))[0]
        return z, z

    given = on_line(parts, start)
    shocks = jnp.where(parts.diffuse, given, rng.standard_normal(start.shape))
    first = jnp.where(jnp.isnan(start), scheme.first(parts.named(theta, gaps.before[:, 0]), shocks), given)
    rows = jax.random.split(rng.key(), len(gaps.length) - 1), gaps.length[1:], gaps.before.T[1:], gaps.after.T[1:]
    return states(parts, jnp.vstack([first, jax.lax.scan(advance, first, rows)[1]]).T)[0].T


def _observed(parts: Parts, rng: Any, theta: Array, x: Float[Array, "rows states"], inputs: jax.Array) -> Array:
    """From left to right, since a law may read an earlier column."""
    values = []
    for j, law in enumerate(parts.observations):
        drawn = jax.vmap(lambda x, row, law=law: law.at(x, parts.named(theta, row)))(x, inputs.T).draw(rng)
        values.append(jnp.exp(drawn) if parts.logged[j] else drawn)
        for name in (name for name, column in parts.read_columns.items() if column == j):
            inputs = inputs.at[parts.inputs.index(name)].set(values[j])
    return jnp.stack(values, axis=-1)
