"""The filter on a birth-death chain. It has one shape at any θ, and serves inputs, `t`, boundaries and strong drift.

The chain jumps between neighbouring nodes, at rates that give it the mean b and the variance σ² (Kushner and Dupuis,
2001). Its error is a series in the square of the cells' width. So chains whose widths halve run side by side, and
their terms are extrapolated, as in Romberg's quadrature.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from sam_jax._types import Array, Params
from sam_jax.data.segments import Steps
from sam_jax.densities.moves import moment
from sam_jax.filters.base import LatentFilter, Update
from sam_jax.filters.laws import SCORE_MASSES, StateLaws, from_nodes
from sam_jax.filters.timeline import Timeline
from sam_jax.models.boundaries import SIDES, reflects
from sam_jax.models.first_law import V0
from sam_jax.models.latent import Latent
from sam_jax.numerics.indexing import owners
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.numerics.tridiagonal import solved
from sam_jax.runtime.derivatives import with_slope

_GAMMA = 1 - 0.5**0.5  # Of Alexander's (1977) implicit step, which has order 2 and damps the fastest rates.
_HALVINGS = 2  # Uneven steps are made up of matrices down to the median one halved so often.
_MORE_SQUARINGS = 2  # A matrix is squared at little cost, so its steps in time are four times shorter.

_LARGEST_PECLET = 8.0
"""Noise is added where |b| · width / σ² is larger, since the masses would oscillate. Past 1 a rate is negative."""

_STABLE = 2.0
"""Where a drift runs into wider cells, σ² is at least so many times |b| · their growth. Under 1 masses explode."""

BLUR = 0.6
"""A likelihood is widened by this variance, in cells. Its sum over the nodes is then its integral, to 10⁻⁵."""

_LARGEST_CORRECTION = 0.5  # Chains whose terms differ by more do not resolve the law, and the finest is then best.
_ROMBERG = {2: np.array([-1, 4]) / 3, 3: np.array([1, -20, 64]) / 45}  # The weights of so many chains.


class ChainSettings(NamedTuple):
    """What fixes the shapes of a chain's arrays.

    Attributes:
        sizes: the cells of each chain. Each has twice as many as the one before.
        pieces: the implicit steps into which the coarsest chain cuts a step. The others take more, in proportion.
        positive: whether so much noise is added to a strong drift that no rate is negative. Such a chain cannot fail,
            but it is less accurate.
        matrix: whether the steps share the transition matrix of the median one.
        doublings: if they differ in length, how often the median one is doubled to exceed them all; else 0.
    """

    sizes: tuple[int, ...]
    pieces: int
    positive: bool
    matrix: bool
    doublings: int


class ChainNodes(NamedTuple):
    """The nodes of chains of several sizes, one chain after another. A pytree."""

    states: Float[Array, " nodes"]
    on_boundary: Bool[Array, " 2"]  # Whether each end is one of the state space. Any other reflects.
    step: Float[Array, ""]  # The median length of a step.


class _Rates(NamedTuple):
    up: Float[Array, " nodes"]
    down: Float[Array, " nodes"]


class ChainFilter(LatentFilter):
    """A law holds the masses at the nodes of all chains, and those are the statistics too."""

    name = "chain"
    reads_ahead = True

    def __init__(self, settings: ChainSettings, model: Latent, p: Params, grid: ChainNodes, line: Timeline) -> None:
        super().__init__(settings, model, p, jax.tree.map(jnp.asarray, grid), line)
        counts = np.add(settings.sizes, 1)
        self._chain = owners(counts)
        self._parts = [slice(stop - count, stop) for stop, count in zip(np.cumsum(counts), counts, strict=True)]
        self._first, self._last = (np.diff(self._chain, **{side: -1}) != 0 for side in ("prepend", "append"))
        self._stride = settings.sizes[-1] // np.array(settings.sizes)[self._chain]  # Of its cells, in the finest's.
        self._states = v = self.grid.states
        above = jnp.roll(v, -1) - v
        below = v - jnp.roll(v, 1)
        self._above = jnp.where(self._last, below, above)
        self._below = jnp.where(self._first, above, below)
        self._widths = (self._above * ~self._last + self._below * ~self._first) / 2
        self._matrices = self._transition_matrices() if settings.matrix else []

    @property
    def statistics(self) -> int:
        return len(self._chain)

    def read(self, k: Array, observed: Array | bool = True) -> Any:
        now = super().read(k, observed)
        log_noise = self._log_noise(now)[0]
        if self.model.initial == "estimate":
            log_noise = jnp.where(now.fresh, now.log_likelihood(self.model, self.p, self.p[V0]), log_noise)
        top = jax.lax.stop_gradient(log_noise.max())
        return now._replace(table=(jnp.exp(log_noise - top), top))

    def _absorbs(self, now: Timeline) -> Array:
        p = self._held(now, now.steps.length[0] / 2)
        return self.grid.on_boundary & ~jnp.stack([reflects(self.model.dynamics, p, side) for side in SIDES])

    def _rates(self, moments: Sequence[Params], absorbs: Array, positive: bool) -> _Rates:
        """`moments` holds the parameters and inputs of all chains, or of each."""
        above = self._above
        below = self._below
        model = self.model
        states = [self._states[part] for part in self._parts] if len(moments) > 1 else [self._states]
        pairs = [(model.drift(v, p), model.diffusion(v, p) ** 2 + 0 * v) for v, p in zip(states, moments, strict=True)]
        drift, variance = (jnp.concatenate(parts) for parts in zip(*pairs, strict=True))
        inwards = (variance / above + jnp.maximum(jnp.where(self._first, drift, -drift), 0.0)) / above
        # A smooth maximum of the variance, and the least one that this Péclet number allows.
        ahead = jnp.where(drift > 0, above, below)
        behind = jnp.where(drift > 0, below, above)
        stable = jnp.clip(_STABLE * (ahead - behind), ahead / _LARGEST_PECLET, ahead)
        least = drift * (ahead if positive else stable)
        unit = jax.lax.stop_gradient(variance + jnp.abs(least))
        variance = unit * jnp.sqrt(jnp.sqrt((variance / unit) ** 4 + (least / unit) ** 4))
        up = (variance + drift * below) / above
        down = (variance - drift * above) / below
        return _Rates(
            jnp.where(self._first, inwards * ~absorbs[0], up / (above + below) * ~self._last),
            jnp.where(self._last, inwards * ~absorbs[1], down / (above + below) * ~self._first),
        )

    def _advanced(self, masses: Float[Array, "nodes laws"], rates: Callable[[float], _Rates], h: Array) -> Array:
        """After one implicit step of the length h at each node. `rates` takes a share of that step."""

        def stage(share: float, right: Array) -> Array:
            up, down = (_GAMMA * h * rate for rate in rates(share))
            return solved(-jnp.roll(up, 1), 1 + up + down, -jnp.roll(down, -1), right)

        return stage(1.0, masses + (1 / _GAMMA - 1) * (stage(_GAMMA, masses) - masses))

    def _transition_matrices(self) -> list[list[Array]]:
        """Those of each chain, for each length of a ladder on which the lengths double."""
        sizes, pieces, positive, *_ = self.settings
        now = self.line.at(1)
        finest = pieces * sizes[-1] // sizes[0]
        rates = self._rates([self._held(now)], self._absorbs(now), positive)
        unit = np.concatenate([np.eye(size + 1, sizes[-1] + 1) for size in sizes])
        short = self._advanced(unit, lambda _: rates, self.grid.step * self._stride / (finest << _MORE_SQUARINGS))
        halvings = _HALVINGS * bool(self.settings.doublings)
        matrices = [
            jnp.linalg.matrix_power(short[part, : size + 1], finest * size // sizes[-1] << _MORE_SQUARINGS >> halvings)
            for part, size in zip(self._parts, sizes, strict=True)
        ]
        ladder = [matrices]
        for _ in range(halvings + self.settings.doublings - 1):
            ladder.append([matrix @ matrix for matrix in ladder[-1]])
        return ladder

    def _held(self, now: Timeline, elapsed: Array | float = 0.0) -> Params:
        return moment(self.model, self.p, Steps(*(part[..., 0] for part in now.steps)), elapsed)

    def _by_matrices(self, matrices: list[Array], law: Array) -> Array:
        return jnp.concatenate([matrix @ law[part] for matrix, part in zip(matrices, self._parts, strict=True)])

    def _by_steps(self, law: Array, now: Timeline, length: Array, pieces: int) -> Array:
        """A coarser chain takes longer steps, and waits in between."""
        sizes, _, positive, *_ = self.settings
        count = pieces * sizes[-1] // sizes[0]
        absorbs = self._absorbs(now)
        shortest = length / count
        held = self._rates([self._held(now)], absorbs, positive)

        def piece(k: Array, masses: Array) -> Array:
            h = shortest * self._stride * (k % self._stride == 0)

            def rates(share: float) -> _Rates:
                if not self.model.reads_time:
                    return held
                strides = (sizes[-1] // size for size in sizes)
                moments = [self._held(now, shortest * (k - k % stride + share * stride)) for stride in strides]
                return self._rates(moments, absorbs, positive)

            return self._advanced(masses, rates, h)

        return jax.lax.fori_loop(0, count, piece, law[:, None])[:, 0]

    def _by_ladder(self, law: Array, now: Timeline) -> Array:
        """The binary digits of the step choose among the matrices. What is left takes a few implicit steps."""
        lowest = self.grid.step / 2**_HALVINGS
        whole = jnp.floor(now.steps.length[0] / lowest * (1 + ROUNDING)).astype(int)
        for digit, matrices in enumerate(self._matrices):
            law = jax.lax.cond(whole >> digit & 1, functools.partial(self._by_matrices, matrices), lambda law: law, law)
        left = now.steps.length[0] - whole * lowest
        stepped = functools.partial(self._by_steps, now=now, length=left, pieces=self.settings.pieces >> _HALVINGS)
        return jax.lax.cond(left > ROUNDING * now.steps.length[0], stepped, lambda law: law, law)

    def predict(self, law: Array, now: Timeline) -> Array:
        if not self.settings.matrix:
            masses = self._by_steps(law, now, now.steps.length[0], self.settings.pieces)
        else:
            masses = self._by_ladder(law, now) if self.settings.doublings else self._by_matrices(self._matrices[0], law)
        return jnp.abs(masses) if self.settings.positive else masses  # An implicit step can undershoot a far tail.

    def init(self, now: Timeline) -> Array:
        model = self.model
        p = self.p
        v = self._states
        if model.initial == "estimate":
            width = jnp.interp(jax.lax.stop_gradient(p[V0]), v[self._parts[-1]], self._above[self._parts[-1]])
            return self._normalised(jnp.log(self._widths) - ((v - p[V0]) / (width * self._stride)) ** 2 / (2 * BLUR))
        if model.initial == "stationary":  # By detailed balance.
            up, down = self._rates([self._held(now)], self._absorbs(now), positive=True)
            rise = jnp.log(jnp.maximum(jnp.roll(up, 1), 1e-300)) - jnp.log(jnp.maximum(down, 1e-300))
            return self._normalised(jnp.cumsum(jnp.where(self._first, 0.0, rise)))
        # A quarter into its cell, an end has the right weight even if the density is infinite there.
        inner = v + (self._above * self._first - self._below * self._last) / 4
        prior = model.noise.log_diffuse(inner, p) + jnp.log(self._widths)
        log_noise = self._log_noise(now.first_only())[0]
        top = jax.lax.stop_gradient((prior + log_noise).max())
        return jnp.exp(prior - top) / self._totals(jnp.exp(prior + log_noise - top))[self._chain]

    def _totals(self, masses: Array) -> Array:
        return jnp.stack([masses[part].sum() for part in self._parts])

    def _normalised(self, logs: Array) -> Array:
        return jnp.concatenate([jax.nn.softmax(logs[part]) for part in self._parts])

    def _log_noise(self, now: Timeline) -> tuple[Array, Array]:
        """At each node: the log-likelihood, and the factor by which it is stretched about its peak.

        Read as it stands, a likelihood that is narrower than a cell would have false maxima at the nodes. Stretched,
        it keeps its integral, and the error is a series in the width too. One that is still high at an end has no
        integral to keep, and is left alone.
        """
        assert now.window is not None
        v = self._states
        finest = self._parts[-1]
        centre = now.window.centre
        height = functools.partial(now.log_likelihood, self.model, self.p)

        at = jnp.stack([centre, v[0], v[-1]])
        (heights, slopes), (_, bends) = with_slope(functools.partial(with_slope, height), at)
        # The derivative of `max` looks for an equal element, and is 0/0 where XLA has computed the elements twice.
        at_an_end = jnp.where(heights[1] > heights[2], heights[1], heights[2])
        confined = jnp.expm1(jnp.minimum(at_an_end - heights[0], 0.0)) ** 2
        blur = BLUR * confined * (jnp.interp(centre, v[finest], self._widths[finest]) * self._stride) ** 2
        stretch = jnp.sqrt(1 + blur * jnp.maximum(-bends[0], 0.0))
        read = centre + (v - centre) / stretch + slopes[0] * blur / (stretch * (1 + stretch))
        return height(jnp.clip(read, v[0], v[-1])) - jnp.log(stretch), stretch

    def update(self, predicted: Array, now: Timeline, tilt: Array) -> Update:
        heights, top = now.table
        return self._extrapolated(predicted * heights * (1 + tilt), top)

    def _extrapolated(self, masses: Array, top: Array) -> Update:
        totals = self._totals(masses)
        terms = jnp.log(totals)
        weights = _ROMBERG[len(totals)]
        correction = weights @ terms - terms[-1]
        correction /= jnp.sqrt(jnp.sqrt(1 + (correction / _LARGEST_CORRECTION) ** 4))
        return Update(masses / totals[self._chain], top + terms[-1] + correction, jnp.zeros(()))

    def describe(self, predicted: Array, now: Timeline, means: Array) -> StateLaws:
        """The shape is the finest chain's. The mean and the spread are extrapolated, with the stretch undone."""
        v = self._states
        finest = self._parts[-1]
        absorbs = self._absorbs(now)
        weights = _ROMBERG[len(self._parts)]
        stretch = self._log_noise(now)[1]
        masses = means / self._totals(means)[self._chain]
        ends = jnp.stack([weights @ self._totals(masses * end) for end in (self._first, self._last)])
        alive = masses * ~((self._first & absorbs[0]) | (self._last & absorbs[1])) + 1e-300

        def moments(masses: Array) -> tuple[Array, Array]:
            centres = self._totals(masses * v) / self._totals(masses)
            variances = self._totals(masses * ((v - centres[self._chain]) / stretch) ** 2) / self._totals(masses)
            return weights @ centres, jnp.sqrt(jnp.abs(weights @ variances))

        shape = from_nodes(v[finest, None], jnp.abs(alive[finest, None]))
        centre, spread = moments(alive)
        scores = shape.table - shape.table @ SCORE_MASSES
        table = centre + scores * spread / jnp.sqrt(scores**2 @ SCORE_MASSES + 1e-300)
        return StateLaws(*moments(masses), jnp.clip(table, v[0], v[-1]), jnp.maximum(ends * absorbs, 0.0))
