"""What a filter says of the state at each time: a law, as a table of its quantiles."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Numeric
from sam_jax.numerics.quadrature import gauss_legendre, normal_quantile, running_integral
from sam_jax.numerics.scales import Interval, from_line
from sam_jax.numerics.tolerances import NORMAL_REACH

SCORES = np.linspace(-8, 8, 81)
"""The normal scores of a table's quantiles. Between them a law is nearly normal, so straight lines serve."""

SCORE_MASSES = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()

_LEAST_TAIL = 1e-16
"""Just past the last score."""

_NODES, _WEIGHTS = gauss_legendre(20)  # The rule for a mean over a law, in its normal score.

_TRUSTED_SCORE = 4.0
"""Past this score, the expansion of Cornish and Fisher goes on as a straight line."""


class StateLaws(NamedTuple):
    """A pytree with times first. `table` has a column for each score, and `absorbed` one for each end."""

    mean: Any
    sd: Any
    table: Any  # Of the part that is not absorbed.
    absorbed: Any  # The chance to be on the lower and on the upper end.

    def quantiles(self, levels: Host, space: Interval) -> Float[Host, "levels times"]:
        """`levels` broadcast against the times."""

        low, high = np.asarray(self.absorbed).T
        score = np.nan_to_num(normal_quantile(np.clip((levels - low) / (1 - low - high), 0, 1)))
        place = np.interp(score, SCORES, np.arange(len(SCORES)))
        first = np.minimum(place.astype(int), len(SCORES) - 2)
        times = np.arange(len(low))
        inside = self.table[times, first] + (place - first) * (self.table[times, first + 1] - self.table[times, first])
        return np.where(levels < low, space[0], np.where(levels > 1 - high, space[1], inside))

    def draw(self, rng: np.random.Generator, count: int, space: Interval) -> Float[Host, "count times"]:
        return self.quantiles(rng.random((count, len(self.mean))), space)

    def short_of(self, level: float) -> tuple[Host, Host, float]:
        """For one time: a rule of states and masses for what has yet to reach a level, and the mass that has.

        What lies beyond the level, seen from the median, counts as having reached it.
        """
        side = 1 if level > self.table[len(SCORES) // 2] else -1
        alive = 1 - self.absorbed.sum()
        cut = float(np.clip(side * np.interp(level, self.table, SCORES), 0.0, NORMAL_REACH))
        scores = _NODES * (cut + NORMAL_REACH) - NORMAL_REACH
        beyond = NormalDist().cdf(-cut) if cut < NORMAL_REACH else 0.0
        mass = _WEIGHTS * np.exp(-(scores**2) / 2)
        reached = alive * beyond + self.absorbed[int(side > 0)]
        return np.interp(side * scores, SCORES, self.table), alive * (1 - beyond) * mass / mass.sum(), reached


class KnownStates(NamedTuple):
    """The laws of states that are observed exactly, with the methods of `StateLaws` that need no table."""

    mean: Host

    def draw(self, rng: np.random.Generator, count: int, space: Interval) -> Host:
        return np.broadcast_to(self.mean, (count, *self.mean.shape))

    def short_of(self, level: float) -> tuple[Host, Host, float]:
        return np.reshape(self.mean, 1), np.ones(1), 0.0


class Path(NamedTuple):
    """`StateLaws` or `KnownStates`, given the observations before each time, up to it, and all of them."""

    predicted: Any
    filtered: Any
    smoothed: Any


def from_cumulants(mean: Array, sd: Array, skew: Numeric, kurtosis: Numeric, space: Interval) -> StateLaws:
    """One law in a kernel, by the expansion of Cornish and Fisher for the state's image under `to_line`."""
    z = np.clip(SCORES, -_TRUSTED_SCORE, _TRUSTED_SCORE)
    bent = SCORES + skew * (z * z - 1) / 6 + kurtosis * (z**3 - 3 * z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36
    table = from_line(mean + sd * jax.lax.cummax(jnp.asarray(bent)), space)[0]
    average = table @ SCORE_MASSES
    return StateLaws(average, jnp.sqrt((table - average) ** 2 @ SCORE_MASSES), table, jnp.zeros(2))


def from_nodes(states: Array, mass: Array) -> StateLaws:
    """One law in a kernel, from rising nodes. Each row is a cell with the nodes of Gauss and Legendre's rule."""
    within = running_integral(states.shape[1]) / gauss_legendre(states.shape[1])[1]  # It sums a cell up to each node.
    mass = mass / mass.sum()
    whole = mass.sum(axis=1)
    mean = (mass * states).sum()
    variance = (mass * (states - mean) ** 2).sum()
    below = (jnp.cumsum(whole) - whole)[:, None] + mass @ within.T
    above = (jax.lax.cumsum(whole, reverse=True) - whole)[:, None] + mass @ within[::-1, ::-1].T
    tail = jnp.clip(jnp.minimum(below, above), _LEAST_TAIL, 0.5).ravel()
    scores = jnp.where((below < above).ravel(), 1.0, -1.0) * jax.scipy.special.ndtri(tail)
    # Far in a tail the masses are rounding. Each half of the table is made to rise from the middle outwards.
    lower = jnp.arange(len(scores)) < jnp.argmax(mass.ravel())
    scores = jnp.where(
        lower,
        jax.lax.cummin(jnp.where(lower, scores, np.inf), reverse=True),
        jax.lax.cummax(jnp.where(lower, -np.inf, scores)),
    )
    return StateLaws(mean, jnp.sqrt(jnp.abs(variance)), jnp.interp(SCORES, scores, states.ravel()), jnp.zeros(2))
