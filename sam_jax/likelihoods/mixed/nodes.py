"""Where the integral over a series' effects is read: around the mode of their conditional law, at its spread.

    ∫ exp ℓ(φ) N(u) du ≈ Σₖ Wₖ · exp ℓ(φₖ) · N(uₖ)/q(uₖ),      uₖ = m + R⁻ᵀxₖ,      R Rᵀ = I + LᵀHL

What is frozen at the pilot is a parabola through ℓ, with the curvature H. The normal law q follows from it in closed
form at any θ. So the nodes stay with the data where those are telling, and shrink with the population as sd → 0.
See Pinheiro and Bates (1995).

A law with several modes has nodes around each. The integrand is shared between them in proportion to their normal laws.
"""

import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.models.effects import Mixed
from sam_jax.numerics.quadrature import hermite, normal_points
from sam_jax.numerics.small import cholesky

COUNTS = {1: (3, 11, 15, 21, 31), 2: (3, 5, 7, 11, 15), 3: (2, 4, 6, 8, 10)}
"""By the number of effects: the nodes along each of them, at each level. The first level serves a search."""

COUNTS_ON_PATHS = COUNTS | {1: (3, 7, 11, 15, 21)}  # Fewer nodes meet their wider tolerance.
MOST_BY_QUADRATURE = max(COUNTS)
FINEST = len(COUNTS[1]) - 2  # The level past it only measures.

_EVEN = 3.0  # The nodes of a grid are about even within so many standard deviations.
_STRAIGHT = 6.0  # The same for the stretch of a product rule.
_DEGREES = 8  # Normal draws have weights of infinite variance where the true law has heavier tails. Student's do not.


class Parabolas(NamedTuple):
    """Each series' log-likelihood near its conditional mode, on the free scales of the individual's parameters."""

    z: Float[Host, "series params"]
    slope: Float[Host, "series effects"]
    curvature: Float[Host, "series effects params"]  # Among the effects it has no negative eigenvalue.
    log_mass: Float[Host, " series"]  # Of the law around that mode, by Laplace's approximation.


class Rule(NamedTuple):
    """Points and weights for a mean over a standard normal law."""

    points: Float[Host, "*series effects nodes"]
    log_weights: Float[Host, " nodes"]
    log_ratios: Float[Host, "series nodes"] | float = 0.0  # Of the normal density to that of the law of the draws.

    @classmethod
    def gauss(cls, effects: int, count: int) -> "Rule":
        """Gauss and Hermite's product rule. Where a few nodes along several effects will not do, a sinh stretches more.

        Such a law is far from normal, and its tails are often the population's, which are much wider than its peak.
        """
        line = hermite(count)
        t = line.nodes
        is_stretched = effects > 1 and count > COUNTS[2][1]
        points = _STRAIGHT * np.sinh(t / _STRAIGHT) if is_stretched else t
        slopes = np.cosh(t / _STRAIGHT * is_stretched)
        index = np.array([*itertools.product(range(len(t)), repeat=effects)]).T
        logs = (np.log(line.modes[0] ** 2 * slopes) + (t * t - points**2) / 2)[index].sum(axis=0)
        return cls(points[index], logs - np.logaddexp.reduce(logs))

    @classmethod
    def grid(cls, count: int, reach: float) -> "Rule":
        """For one effect: the trapezoidal rule, on nodes that thin out towards this `reach`. It suits heavy tails."""
        t = np.linspace(-1, 1, count) * np.arcsinh(reach / _EVEN)
        points = _EVEN * np.sinh(t)
        logs = np.log(np.cosh(t)) - points**2 / 2
        return cls(points[None], logs - np.logaddexp.reduce(logs))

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
        from scipy.stats import multivariate_t, norm

        student = multivariate_t(np.zeros(effects), df=_DEGREES, seed=rng)
        half = student.rvs(series * pairs).reshape(series, pairs, effects).mT
        points = np.concatenate([half, -half], axis=-1)
        log_ratios = norm.logpdf(points).sum(axis=1) - student.logpdf(points.mT)
        return cls(points, np.full(2 * pairs, -np.log(2 * pairs)), log_ratios)


class Nodes(NamedTuple):
    theta: Any  # The individual's parameters, of shape (series, nodes, params).
    log_weights: Any  # Of shape (series, nodes). They hold all but the likelihood.
    effects: Any  # On their free scales, of shape (series, nodes, effects).
    u: Any  # The same, in standard deviations of the population.


def placed(model: Mixed, theta: Any, modes: Sequence[Parabolas], rule: Rule, xp: ModuleType = np) -> Nodes:
    """`theta` has a row for each series. It may be complex, for a derivative, or traced.

    Each point of the rule stands around every mode in turn.
    """
    z = model.on_line(theta, xp)
    L = model.factor(theta, xp)
    at, slope, H, log_mass = (xp.stack(parts) for parts in zip(*modes, strict=True))
    R = cholesky(np.eye(len(model.effects)) + L.mT @ H[..., model.positions] @ L, xp)
    centre = xp.linalg.solve(R, L.mT @ (slope[..., None] - H @ (z - at)[..., None]))  # Rᵀm
    u = xp.linalg.solve(R.mT, centre + rule.points)
    log_scale = xp.log(xp.linalg.diagonal(R)).sum(axis=-1, keepdims=True)

    # The normal law of every mode, at the nodes of each.
    offsets = R.mT[:, None] @ u - centre[:, None]
    heights = (log_mass[..., None] + log_scale)[:, None] - (offsets * offsets).sum(axis=-2) / 2
    heights -= heights.real.max(axis=0)
    log_share = xp.einsum("mmsk->msk", heights) - xp.log(xp.exp(heights).sum(axis=0))

    logs = rule.log_weights + rule.log_ratios + (rule.points**2 - u * u).sum(axis=-2) / 2 - log_scale + log_share
    u = u.transpose(1, 3, 0, 2).reshape(len(theta), -1, len(model.effects))
    effects = z[:, None, model.positions] + u @ L.mT
    return Nodes(
        model.with_effects(theta[:, None], effects, xp), logs.transpose(1, 2, 0).reshape(len(u), -1), effects, u
    )
