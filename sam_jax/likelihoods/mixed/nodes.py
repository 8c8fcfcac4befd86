"""Where the integral over a series' effects is read: around the mode of their conditional law, at its spread.

    ∫ exp ℓ(φ) N(u) du ≈ Σₖ Wₖ · exp ℓ(φₖ) · N(uₖ)/q(uₖ),      uₖ = m + R⁻ᵀxₖ,      R Rᵀ = I + LᵀHL

What is frozen at the pilot is a parabola through ℓ, with the curvature H. The normal law q follows from it in closed
form at any θ. So the nodes stay with the data where those are telling, and shrink with the population as sd → 0. For
a linear model with normal noise one node is exact. See Pinheiro and Bates (1995).

A law with several modes has nodes around each. The integrand is shared between them in proportion to their normal laws.
"""

import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.models.effects import Mixed
from sam_jax.numerics.quadrature import hermite, normal_points
from sam_jax.numerics.small import Matrix, back_solved, cholesky, dot, forward_solved, times, transposed

COUNTS = {1: (3, 11, 15, 21, 31), 2: (3, 5, 7, 11, 15), 3: (2, 4, 6, 8, 10)}
"""By the number of effects: the nodes along each of them, at each level. The first level serves a search."""

COUNTS_ON_PATHS = COUNTS | {1: (3, 7, 11, 15, 21)}  # Fewer nodes meet their wider tolerance.
MOST_BY_QUADRATURE = max(COUNTS)
FINEST = len(COUNTS[1]) - 2  # The level past it only measures.

_EVEN = 3.0  # The nodes of a grid are about even within so many standard deviations.
_DEGREES = 8  # Normal draws have weights of infinite variance where the true law has heavier tails. Student's do not.
_NEGLIGIBLE = 1e-9  # A node in a corner with a smaller weight is left out. One on an axis may meet a heavy tail.


class Parabolas(NamedTuple):
    """Each series' log-likelihood near its conditional mode, on the free scales of the individual's parameters."""

    z: Float[Host, "series params"]
    slope: Float[Host, "series effects"]
    curvature: Float[Host, "series effects params"]  # Among the effects it has no negative eigenvalue.
    log_mass: Float[Host, " series"]  # Of the law around that mode, by Laplace's approximation.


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
    def grid(cls, effects: int, count: int, reach: float) -> "Rule":
        """The trapezoidal rule in a ball, on nodes that thin out towards this `reach`. It suits heavy tails too."""
        line = np.linspace(-1, 1, count) * np.arcsinh(reach / _EVEN)
        t = np.array([*itertools.product(line, repeat=effects)]).T
        t = t[:, np.linalg.norm(t, axis=0) <= line[-1]]
        points = _EVEN * np.sinh(t)
        logs = (np.log(np.cosh(t)) - points**2 / 2).sum(axis=0)
        return cls(points, logs - np.logaddexp.reduce(logs))

    @classmethod
    def scattered(cls, effects: int, count: int, widths: Sequence[float]) -> "Rule":
        """Sobol's points and their mirror images, with the moments of a normal law, at each of these widths."""
        half = normal_points(np.random.default_rng(0), count // 2, effects).T
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
        points = np.hstack([sign * width * half for width in widths for sign in (1, -1)])
        squares = (points**2).sum(axis=0) / 2
        logs = -squares - np.logaddexp.reduce([-squares / width**2 - effects * np.log(width) for width in widths])
        return cls(points, logs - np.logaddexp.reduce(logs))

    @classmethod
    def drawn(cls, rng: np.random.Generator, effects: int, series: int, pairs: int) -> "Rule":
        """Each series has its own draws from Student's law. The second half mirrors the first."""
        half = rng.standard_normal((effects, series, pairs)) / np.sqrt(
            rng.chisquare(_DEGREES, (series, pairs)) / _DEGREES
        )
        points = np.concatenate([half, -half], axis=-1)
        squares = (points**2).sum(axis=0)
        power = (_DEGREES + effects) / 2
        constant = math.lgamma(_DEGREES / 2) - math.lgamma(power) + effects / 2 * math.log(_DEGREES / 2)
        log_ratios = constant - squares / 2 + power * np.log1p(squares / _DEGREES)
        return cls(points, np.full(2 * pairs, -np.log(2 * pairs)), log_ratios)


class Nodes(NamedTuple):
    theta: Any  # The individual's parameters, of shape (series, nodes, params).
    log_weights: Any  # Of shape (series, nodes). They hold all but the likelihood.
    effects: list[Any]  # Each on its free scale, in that shape too.
    u: list[Any]  # The same, in standard deviations of the population.


def _normal_law(
    model: Mixed, z: list[Any], L: Matrix, parabolas: Parabolas, xp: ModuleType
) -> tuple[Matrix, list[Any]]:
    """R, and Rᵀm."""
    H = [[column[:, None] for column in row] for row in parabolas.curvature.transpose(1, 2, 0)]
    moved = [now - then[:, None] for now, then in zip(z, parabolas.z.T, strict=True)]
    slope = [then[:, None] - change for then, change in zip(parabolas.slope.T, times(H, moved), strict=True)]
    columns = transposed(L)
    among = [[row[j] for j in model.positions] for row in H]
    precision = [[(i == j) + dot(a, times(among, b)) for j, b in enumerate(columns)] for i, a in enumerate(columns)]
    R = cholesky(precision, xp)
    return R, forward_solved(R, times(columns, slope))


def placed(model: Mixed, theta: Any, modes: Sequence[Parabolas], rule: Rule, xp: ModuleType = np) -> Nodes:
    """`theta` has a row for each series. It may be complex, for a derivative, or traced.

    Each point of the rule stands around every mode in turn.
    """
    theta = theta[:, None]
    z = model.on_line(theta, xp)
    L = model.factor(theta, xp)
    laws = [_normal_law(model, z, L, parabolas, xp) for parabolas in modes]
    log_scales = [sum(xp.log(row[j]) for j, row in enumerate(R)) for R, _ in laws]

    def in_turn(parts: Sequence[Any]) -> Any:
        return xp.stack(xp.broadcast_arrays(*parts), axis=-1).reshape(len(theta), -1)

    def log_share(mode: int, u: list[Any]) -> Any:
        offsets = [[a - m for a, m in zip(times(transposed(R), u), centre, strict=True)] for R, centre in laws]
        each = zip(modes, log_scales, offsets, strict=True)
        logs = xp.stack([one.log_mass[:, None] + scale - dot(x, x) / 2 for one, scale, x in each])
        logs = logs - logs.real.max(axis=0)
        return logs[mode] - xp.log(xp.exp(logs).sum(axis=0))

    around = [back_solved(R, [m + x for m, x in zip(centre, rule.points, strict=True)]) for R, centre in laws]
    of_rule = rule.log_weights + rule.log_ratios + (rule.points**2).sum(axis=0) / 2
    logs = [of_rule - dot(u, u) / 2 - scale for u, scale in zip(around, log_scales, strict=True)]
    if len(modes) > 1:
        logs = [own + log_share(mode, u) for mode, (own, u) in enumerate(zip(logs, around, strict=True))]
    u = [in_turn(parts) for parts in zip(*around, strict=True)]
    effects = [z[j] + shift for j, shift in zip(model.positions, times(L, u), strict=True)]
    return Nodes(model.with_effects(theta, effects, xp), in_turn(logs), effects, u)
