"""The laws by which a system's columns are observed. A log-normal column is read in its logarithm, as a normal one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.models.systems.parts import Law
from sam_jax.numerics.counts import log_binomial, log_negative_binomial, log_poisson
from sam_jax.numerics.special import log_normal


class Kind(NamedTuple):
    """Each function takes the law's two arguments last.

    Attributes:
        log_density: of a value.
        information: Fisher's, on each argument.
        as_normal: from a value to its miss and the variance of that, on a scale where the law is roughly normal.
        draw: from a generator to values.
        signature: the mean, and a number that grows with the scatter, from which a system's structure is read.
        normal_score: of a value, which takes a given share of its own probability if it is a count.
    """

    log_density: Callable[..., Any]
    information: Callable[..., Any]
    as_normal: Callable[..., Any]
    draw: Callable[..., Any]
    signature: Callable[..., Any]
    normal_score: Callable[..., Any]


def _log_miss(y: Array, mean: Array) -> Array:
    return jnp.log((y + 0.5) / (mean + 0.5))


def _if_possible(mean: Array, log_probability: Array) -> Array:
    """The formula for a count of 0 would be finite at a negative mean too."""
    return jnp.where(mean < 0, np.nan, log_probability)


def _count_score(name: str, y: Host, share: Host, *arguments: Host) -> Host:
    """The smaller tail gives it, so that far ones keep their precision."""
    from scipy import stats

    law = getattr(stats, name)(*arguments)
    below = law.cdf(y - 1) + share * law.pmf(y)
    above = law.sf(y) + (1 - share) * law.pmf(y)
    return np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))


_NORMAL = Kind(
    lambda y, m, s: log_normal(y - m, s * s),
    lambda m, s: (1 / s**2, 2 / s**2),
    lambda y, m, s: (y - m, s * s),
    lambda rng, m, s: m + s * rng.standard_normal(m.shape),
    lambda m, s: (m, s),
    lambda y, share, m, s: (y - m) / abs(s),
)

KINDS = {
    **dict.fromkeys(("Normal", "LogNormal", "Exact"), _NORMAL),
    "Poisson": Kind(
        lambda y, m, _: _if_possible(m, log_poisson(y, m)),
        lambda m, _: (1 / m, 0.0),
        lambda y, m, _: (_log_miss(y, m), 1 / (m + 0.5)),
        lambda rng, m, _: rng.poisson(m),
        lambda m, _: (m, 0.0),
        lambda y, share, m, _: _count_score("poisson", y, share, m),
    ),
    "NegativeBinomial": Kind(
        lambda y, m, k: _if_possible(m, log_negative_binomial(y, m, k)),
        lambda m, k: (1 / (m + m * m / k), 0.0),
        lambda y, m, k: (_log_miss(y, m), 1 / (m + 0.5) + 1 / k),
        lambda rng, m, k: rng.poisson(rng.gamma(k, m / k)),
        lambda m, k: (m, 1 / k),
        lambda y, share, m, k: _count_score("nbinom", y, share, k, k / (k + m)),
    ),
    "Binomial": Kind(
        lambda y, n, p: _if_possible(p * (1 - p), log_binomial(y, n - y, p, 1 - p)),
        lambda n, p: (0.0, n / (p * (1 - p))),
        lambda y, n, p: (_log_miss(y, n * p) - _log_miss(n - y, n - n * p), 1 / (n * p + 0.5) + 1 / (n - n * p + 0.5)),
        lambda rng, n, p: rng.binomial(n.round().astype(np.int64), p),
        lambda n, p: (n * p, 0.0),
        lambda y, share, n, p: _count_score("binom", y, share, n.round(), p),
    ),
}

NORMAL_LAWS = tuple(name for name, kind in KINDS.items() if kind is _NORMAL)


def arguments_of(law: Law, x: Array, p: Params) -> tuple[Array, Array]:
    """Always two. The second is 0 for a law that has one."""
    given = law.arguments.at(x, p)
    return jnp.log(given[0]) if law.kind == "LogNormal" else given[0], given[1] if len(given) > 1 else jnp.zeros(())


def telling(laws: tuple[Law, ...], values: Host) -> Host:
    """Whether each cell bounds its mean from both sides. A count of 0 does not, so it cannot determine a state."""
    return ~np.isnan(values) & ((values != 0) | np.array([law.kind in NORMAL_LAWS for law in laws]))
