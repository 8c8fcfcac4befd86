"""The Euler fit in closed form, for a drift that is linear in its coefficients.

(η(w) − η(v))/√t = Σₖ βₖ fₖ(v) √t/g(v) + s ε,      for b = Σₖ βₖ fₖ and σ = s g
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Transitions
from sam_jax.models.lamperti import Shape

Basis = Callable[[Host], Sequence[Host]]

MOST_DECAY = 0.9
"""No diffusion overshoots its mean. Where a step seems to lose more of the distance to it, the rest is noise."""


def _least_squares(data: Transitions, shape: Shape, basis: Basis) -> tuple[Host, Host, float]:
    """The map from standardised moves to coefficients, the fitted moves, and the residual variance."""
    v, w, dt = data
    root = np.sqrt(dt)
    design = np.stack(basis(v)) * (root / shape.g(np, v))
    norms = np.sqrt((design * design).sum(axis=1, keepdims=True))
    design = np.nan_to_num(design / norms)
    solve = np.linalg.solve(design @ design.T + 1e-14 * np.eye(len(design)), design)
    move = shape.gap(np, v, w) / root
    fitted = (solve @ move) @ design
    return solve / norms, fitted, np.mean((move - fitted) ** 2)


def regress(data: Transitions, shape: Shape, basis: Basis) -> tuple[Host, float]:
    """The coefficients of the drift on `basis(v)`, and s in σ = s g(v).

    Euler's regression is run on ∫ dv/g, where the noise is constant. Over a long step it
    understates mean reversion and noise, by factors that are known for a linear drift; they are
    taken out, which leaves the exact maximiser less far to go.
    """
    v = data.v
    root = np.sqrt(data.dt)
    solve, fitted, variance = _least_squares(data, shape, basis)
    x = shape.gap(np, v[0], v)
    x = x - x.mean()
    decay = -(x @ (fitted * root)) / (x @ x) if x.any() else 0.0
    if decay > MOST_DECAY:
        variance = variance + np.mean(fitted**2) * (1 - MOST_DECAY / decay) ** 2
        fitted = fitted * MOST_DECAY / decay
        decay = MOST_DECAY
    if decay > 1e-6:
        gain = -math.log1p(-decay) / decay
        fitted = fitted * gain
        variance = variance * gain / (1 - decay / 2)
    return solve @ (fitted + variance * shape.slope(np, v) * root / 2), math.sqrt(variance)


def power_shape(gamma: float) -> Shape:
    """g = v^γ."""
    bend = (1 - gamma) or 1e-6
    return Shape(
        lambda xp, v: v**gamma,
        lambda xp, v: gamma * v ** (gamma - 1),
        lambda xp, v, w: v**bend * xp.expm1(bend * xp.log(w / v)) / bend,
        lambda xp, v, u: (v**bend + bend * u) ** (1 / bend),
        (0.0, math.inf),
    )


def best_power(data: Transitions, basis: Basis) -> float:
    """The γ for which the regression on ∫ dv/v^γ has the highest likelihood, by parabolic interpolation."""
    level = np.log(data.w).mean()

    def cost(gamma: float) -> float:
        return np.log(_least_squares(data, power_shape(gamma), basis)[2]) / 2 + gamma * level

    gamma = 0.75
    for width in (0.5, 0.1):
        low, middle, high = map(cost, (gamma - width, gamma, gamma + width))
        gamma += np.clip(width * (low - high) / (2 * abs(low - 2 * middle + high)), -1.0, 1.0)
    return gamma
