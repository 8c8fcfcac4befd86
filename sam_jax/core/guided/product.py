"""An unbiased estimate of exp(−∫f) along a path, from a fixed number of its points.

The first third of the points are a midpoint rule I₀. The others are split into Λ ≥ 2 groups, each
a stratified and unbiased estimate Iₗ of ∫f. With Dₗ = I₀ − Iₗ,

    exp(−∫f) = exp(−I₀) · E[1 + mean(Dₗ) + Σₖ₌₂^Λ D₁ ⋯ Dₖ / (k! P(Λ ≥ k))].

Λ has Poisson tails: P(Λ ≥ k | Λ ≥ k − 1) = 1/(ρk), so the k-th term has the coefficient ρᵏ⁻²/2.
Nothing is truncated. Λ changes how the points are grouped and not how many there are.

It is a generalised Poisson estimator (Fearnhead, Papaspiliopoulos and Roberts, 2008) with I₀ as a control variate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Array, Host
from sam_jax.core.draws import Weight

_ANCHOR = -1


class Grouping(NamedTuple):
    """How the points of each item add up."""

    weight: Float[Array, "points items"]  # The point's share of its group's sum
    closes: Int[Array, "points items"]  # l at the last point of group l, −1 at that of I₀, and 0 elsewhere
    order: Array  # Λ
    rho: Array


def _rho(anchors: int) -> float:
    """Few points go with tiny D, so high orders can be rare enough for Λ to fit them almost always."""
    return {2: 200.0, 4: 2.0}.get(anchors, 1.0)


def draw_order(rng: np.random.Generator, anchors: int, items: int) -> tuple[Host, int]:
    """Λ, and how many points besides the anchors hold the largest. That is a shape, so the host draws Λ."""
    count = np.full(items, 2, np.int8)
    growing = np.arange(items)
    order = 3
    while (growing := growing[rng.random(len(growing)) < 1 / (_rho(anchors) * order)]).size:
        count[growing] = order
        order += 1
    return count, max(2 * anchors, order - 1)


def group_points(anchors: int, order: Array, uniforms: Float[Array, "probes items"]) -> tuple[Array, Grouping]:
    """The time of each point as a fraction of the step, and how the points are grouped."""
    probes, items = uniforms.shape
    groups = order.astype(float)
    j = np.arange(float(probes))[:, None]
    ones = jnp.ones((anchors, items))
    label = jnp.floor((j * groups + 0.5) / probes)  # The halves keep whole quotients clear of rounding.
    first, after = (jnp.ceil((k * probes - 0.5) / groups) for k in (label, label + 1))
    middles = (np.arange(anchors)[:, None] + 0.5) / anchors
    last = np.arange(anchors)[:, None] == anchors - 1
    fraction = jnp.concatenate([middles * ones, (j - first + uniforms) / (after - first)])
    weight = jnp.concatenate([ones / anchors, 1 / (after - first)])
    closes = jnp.concatenate([_ANCHOR * last * ones, jnp.where(j == after - 1, label + 1, 0)]).astype(np.int8)
    return fraction, Grouping(weight, closes, order, jnp.full(items, _rho(anchors), np.float32))


def with_control_variate(estimate: Weight, ratio: Array) -> Weight:
    """1 + W (estimate − 1), for a path drawn from another law than the proposal's, with density ratio W.

    The importance weight W has mean 1, so it is a control variate and this is unbiased.
    Unlike W · estimate, it stays exact where Φ = Q.
    """
    shift = jnp.maximum(estimate.log_scale, -600.0)  # Any scale serves. This one cannot overflow.
    rest = (1 - ratio) * jnp.exp(-shift)
    return Weight(shift, ratio * jnp.exp(estimate.log_scale - shift) * estimate.factor + rest)


def exp_minus_integral(term: Callable[[Any], tuple[Array, Array]], points: Any, grouping: Grouping) -> Weight:
    """The mean of the estimate over the two paths of each item.

    `term` maps one row of `points` to f times the pace of time, and to whether the path is inside
    the state space there; both have shape (2, items). A path that has left counts as 0.
    """
    share = 1 / grouping.order.astype(float)
    rho = grouping.rho.astype(float)

    @jax.checkpoint  # Computing a point again is cheaper, to run and to compile, than storing its parts.
    def add(carry: tuple[Array, ...], row: tuple[Any, Array, Array]) -> tuple[tuple[Array, ...], None]:
        anchor, partial, product, series, alive = carry
        point, weight, closes = row
        f, inside = term(point)
        partial = partial + weight * f
        anchor = jnp.where(closes == _ANCHOR, partial, anchor)
        D = anchor - partial
        gain = jnp.where(closes > 2, rho, jnp.where(closes == 2, 0.5, 1.0))
        product = product * jnp.where(closes > 0, gain * D, 1.0)
        series = series + jnp.where(closes > 0, share, 0.0) * D + jnp.where(closes > 1, product, 0.0)
        return (anchor, jnp.where(closes == 0, partial, 0.0), product, series, alive & inside), None

    ones = jnp.ones((2, *share.shape))
    first = (0 * ones, 0 * ones, ones, ones, ones > 0)
    (anchor, _, _, series, alive), _ = jax.lax.scan(add, first, (points, grouping.weight, grouping.closes))
    # Two rows are added by hand, because a reduction over so short an axis is slow on a CPU.
    least = jax.lax.stop_gradient(jnp.minimum(anchor[0], anchor[-1]))
    weights = jnp.where(alive, jnp.exp(least - anchor) * series, 0.0)
    return Weight(-least, (weights[0] + weights[-1]) / 2)
