"""Where the integral over a series' effects is read: around the mode of their conditional law, at its spread.

    ∫ exp ℓ(φ) N(u) du ≈ Σₖ Wₖ · exp ℓ(φₖ) · N(uₖ)/q(uₖ),      uₖ = m + R⁻ᵀxₖ,      R Rᵀ = I + LᵀHL

What is frozen at the pilot is a parabola through ℓ, with the curvature H. The normal law q follows from it in closed
form at any θ. So the nodes stay with the data where those are telling, and shrink with the population as sd → 0. For
a linear model with normal noise one node is exact. See Pinheiro and Bates (1995).
"""

import itertools
import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.models.effects import Mixed
from sam_jax.numerics.quadrature import hermite
from sam_jax.numerics.small import back_solved, cholesky, dot, forward_solved, times, transposed

COUNTS = {1: (3, 11, 15, 21, 31), 2: (3, 5, 7, 11, 15), 3: (2, 4, 6, 8, 10)}
"""By the number of effects: the nodes along each of them, at each level. The first level serves a search."""

MOST_BY_QUADRATURE = max(COUNTS)
FINEST = len(COUNTS[1]) - 2  # The level past it only measures.

_DEGREES = 8  # Normal draws have weights of infinite variance where the true law has heavier tails. Student's do not.
_NEGLIGIBLE = 1e-9  # A node in a corner with a smaller weight is left out. One on an axis may meet a heavy tail.


class Parabolas(NamedTuple):
    """Each series' log-likelihood near its conditional mode, on the free scales of the individual's parameters."""

    z: Float[Host, "series params"]
    slope: Float[Host, "series effects"]
    curvature: Float[Host, "series effects params"]  # Among the effects it has no negative eigenvalue.


class Rule(NamedTuple):
    """Points and weights for a mean over a standard normal law."""

    points: Float[Host, "effects *series nodes"]
    log_weights: Float[Host, " nodes"]
    log_ratios: Float[Host, "series nodes"] | float = 0.0  # Of the normal density to that of the law of the draws.

    @classmethod
    def gauss(cls, effects: int, count: int) -> "Rule":
        line = hermite(count)
        index = np.array([*itertools.product(range(len(line.nodes)), repeat=effects)]).T
        weights = (line.modes[0, index] ** 2).prod(axis=0)
        kept = weights >= min(_NEGLIGIBLE, weights[(index == 0).any(axis=0)].max() / 2)
        return cls(line.nodes[index[:, kept]], np.log(weights[kept] / weights[kept].sum()))

    @classmethod
    def drawn(cls, rng: np.random.Generator, effects: int, series: int, pairs: int) -> "Rule":
        """Each series has its own draws from Student's law. The second half mirrors the first."""
        half = rng.standard_normal((effects, series, pairs)) / np.sqrt(
            rng.chisquare(_DEGREES, (series, pairs)) / _DEGREES
        )
        points = np.concatenate([half, -half], axis=-1)
        squares, power = (points**2).sum(axis=0), (_DEGREES + effects) / 2
        constant = math.lgamma(_DEGREES / 2) - math.lgamma(power) + effects / 2 * math.log(_DEGREES / 2)
        log_ratios = constant - squares / 2 + power * np.log1p(squares / _DEGREES)
        return cls(points, np.full(2 * pairs, -np.log(2 * pairs)), log_ratios)


class Nodes(NamedTuple):
    theta: Any  # The individual's parameters, of shape (series, nodes, params).
    log_weights: Any  # Of shape (series, nodes). They hold all but the likelihood.
    effects: list[Any]  # Each on its free scale, in that shape too.


def placed(model: Mixed, theta: Any, parabolas: Parabolas, rule: Rule, xp: ModuleType = np) -> Nodes:
    """`theta` has a row for each series. It may be complex, for a derivative, or traced."""
    theta, positions = theta[:, None], model.positions
    z, L = model.on_line(theta, xp), model.factor(theta, xp)
    H = [[column[:, None] for column in row] for row in parabolas.curvature.transpose(1, 2, 0)]
    moved = [now - then[:, None] for now, then in zip(z, parabolas.z.T, strict=True)]
    slope = [then[:, None] - change for then, change in zip(parabolas.slope.T, times(H, moved), strict=True)]
    columns, among = transposed(L), [[row[j] for j in positions] for row in H]
    precision = [[(i == j) + dot(a, times(among, b)) for j, b in enumerate(columns)] for i, a in enumerate(columns)]
    R = cholesky(precision, xp)
    centre = forward_solved(R, times(columns, slope))
    u = back_solved(R, [m + x for m, x in zip(centre, rule.points, strict=True)])
    log_scale = sum(xp.log(row[j]) for j, row in enumerate(R))
    effects = [z[j] + shift for j, shift in zip(positions, times(L, u), strict=True)]
    log_weights = rule.log_weights + rule.log_ratios + ((rule.points**2).sum(axis=0) - dot(u, u)) / 2 - log_scale
    return Nodes(model.with_effects(theta, effects, xp), log_weights, effects)
