"""The filter on birth-death chains, for the columns, the inputs and the first law of a system.

A row's likelihood may have several peaks, each narrower than a cell. So it is read on a far finer table, and each chain
gets it blurred by one of its own cells. That keeps its integral, and the error is a series in the width too.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.core.systems.scheme import Scheme
from sam_jax.data.segments import Steps
from sam_jax.filters.base import Update
from sam_jax.filters.chain import BLUR, ChainFilter, ChainNodes, ChainSettings
from sam_jax.filters.paths.time_grid import TimeGrid
from sam_jax.models.systems.linear import reads
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.scales import to_line
from sam_jax.numerics.special import log_normal
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.blocks import items_of

_AT_AN_END = 1e-4  # With more mass on an end node, the law has outrun the nodes.
_UNRESOLVED = 0.25  # The same if two chains, or the table's odd and even points, give terms that differ by more.
_REACH = 4  # Of the blur, in cells.
TABLE = 8  # The table has so many points for each cell of the finest chain.


class OneState(NamedTuple):
    """A system in the form that a chain reads."""

    scheme: Scheme

    @property
    def parts(self) -> Parts:
        return self.scheme.parts

    @property
    def param_names(self) -> tuple[str, ...]:
        return self.parts.params

    @property
    def reads_time(self) -> bool:
        return bool((reads(self.parts).step & np.isin(self.parts.inputs, self.parts.varying)).any())

    def drift(self, v: Array, p: Params) -> Array:
        return jax.vmap(lambda x: self.parts.drift.at(x, p)[0])(v[:, None])

    def diffusion(self, v: Array, p: Params) -> Array:
        return jax.vmap(lambda x: jnp.linalg.norm(self.parts.diffusion.at(x, p)))(v[:, None])

    def log_likelihood(self, p: Params, now: "Substeps", used: Array, v: Array) -> Array:
        """Of the `used` cells. It is −∞ at a state that gives one of them no law."""
        p = {**p, **dict(zip(self.parts.inputs, now.inputs, strict=True))}

        def at(x: Array) -> Array:
            laws = [law.at(x, p) for law in self.parts.observations]
            return self.scheme.log_density(laws, now._replace(seen=used)) - (now.y * used) @ self.parts.logged

        trial = jax.lax.stop_gradient(jax.vmap(at)(v[:, None]))
        possible = jnp.isfinite(trial)
        return jnp.where(possible, jax.vmap(at)(jnp.where(possible, v, v[jnp.argmax(possible)])[:, None]), -np.inf)

    def first(self, p: Params, now: "Substeps", score: float) -> Array:
        """The quantile of the first state's law at this normal score, in z = `to_line`(v)."""
        p = {**p, **dict(zip(self.parts.inputs, now.inputs, strict=True))}
        return self.scheme.first(p, jnp.full(1, score))[0]


class Substeps(NamedTuple):
    """A time grid as a pytree with times last, like a `Timeline`."""

    fresh: Any
    steps: Steps  # With the inputs at their starts.
    after: Any  # The inputs at their ends.
    inputs: Any  # Those of their rows.
    y: Any
    seen: Any
    given: Any  # Whether the likelihood is conditional on each cell.

    def at(self, k: Array) -> "Substeps":
        return items_of(jax.tree.map(jnp.asarray, self), k)

    @classmethod
    def of(cls, time_grid: TimeGrid) -> Self:
        one = time_grid.substeps
        given = time_grid.schedule.conditions[time_grid.row]
        steps = Steps(one.length[None], one.before.T[:, None], np.ones((1, len(given))))
        return cls(one.begins, steps, one.after.T, one.inputs.T, one.y.T, one.seen.T, given.T)


class SystemChain(ChainFilter):
    """Its ends reflect, and lie where the state does not go. The statistics are the masses of the table's points."""

    model: Any
    knows_first_law = True

    def __init__(
        self, settings: ChainSettings, model: Any, p: Params, grid: tuple[ChainNodes, Array], line: Any
    ) -> None:
        super().__init__(settings, model, p, grid[0], line)
        self._table = jnp.asarray(grid[1])

    @property
    def statistics(self) -> int:
        return len(self._table)

    def read(self, k: Array, observed: Array | bool = True) -> Any:
        return self.line.at(k)

    def _absorbs(self, now: Any) -> Array:
        return jnp.zeros(2, bool)

    def _held(self, now: Any, elapsed: Array | float = 0.0) -> Params:
        share = jnp.clip(elapsed / jnp.maximum(now.steps.length[0], 1e-300), ROUNDING, 1 - ROUNDING)
        before = now.steps.inputs[:, 0]
        return {**self.p, **dict(zip(self.model.parts.inputs, before + share * (now.after - before), strict=True))}

    def init(self, now: Any) -> Array:
        """Flat, since `update` reads the first law on the table."""
        return jnp.asarray(TABLE * self._stride, float)

    def _log_first(self, now: Any) -> Array:
        """A first law is normal on some scale, and is blurred so that a point is no special case."""
        parts = self.model.parts
        v = self._table
        z = to_line(v, parts.intervals[0])
        if parts.diffuse[0]:
            prior = jnp.log(jnp.asarray(jnp.gradient(z)))
            return prior - jax.nn.logsumexp(prior + self.model.log_likelihood(self.p, now, now.given, v))
        if parts.first:
            mean, sd = parts.first[0].at(jnp.ones(1), self._held(now)).signature()
            z = jnp.log(v) if parts.first[0].kind == "LogNormal" else v
        else:
            mean, above = (self.model.first(self.p, now, score) for score in (0.0, 1.0))
            sd = above - mean
        widths: Any = jnp.gradient(z)
        variance = jnp.hypot(sd**2, BLUR * jnp.interp(jax.lax.stop_gradient(mean), z, widths) ** 2)
        return jnp.log(widths) + log_normal(z - mean, variance)

    def _blurred(self, heights: Array, size: int, sign: float = 1.0) -> Array:
        """At the nodes of the chain with so many cells. The points count with powers of the `sign`."""
        ratio = (len(heights) - 1) // size
        offsets = np.arange(-_REACH * ratio, (_REACH + 1) * ratio).reshape(-1, ratio)
        taps = np.exp(-((offsets / ratio) ** 2) / (2 * BLUR))
        rows = jnp.pad(heights, (_REACH * ratio, (_REACH + 1) * ratio - 1)).reshape(-1, ratio)
        sums = (taps * sign**offsets / taps.sum()) @ rows.T
        return sum(sums[k, k : k + size + 1] for k in range(len(taps)))  # type: ignore[return-value]

    def update(self, predicted: Array, now: Any, tilt: Array) -> Update:
        logs = self.model.log_likelihood(self.p, now, now.seen, self._table)
        sizes = self.settings.sizes
        logs += jax.lax.cond(now.fresh, self._log_first, lambda _: jnp.zeros_like(logs), now)
        top = jax.lax.stop_gradient(logs.max())
        heights = jnp.exp(logs - top + tilt)
        masses = predicted * jnp.concatenate([self._blurred(heights, size) for size in sizes])
        update = self._extrapolated(masses, top)
        totals = self._totals(masses)
        finest = self._parts[-1]
        ends = (jnp.abs(predicted) * ~now.fresh + jnp.abs(update.law))[finest][np.array([0, -1])].sum()
        misses = jnp.stack([totals[-2] - totals[-1], predicted[finest] @ self._blurred(heights, sizes[-1], -1.0)])
        followed = (ends < _AT_AN_END) & (jnp.abs(misses).max() < _UNRESOLVED * totals[-1])
        return update._replace(term=update.term + jnp.where(followed, 0.0, np.nan))

    def describe(self, predicted: Array, now: Any, means: Array) -> Any:
        return means
