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


def regress(data: Transitions, shape: Shape, basis: Basis) -> tuple[Host, float]:
    """The coefficients of the drift on `basis(v)`, and s in σ = s g(v).

    Euler's regression is run on ∫ dv/g, where the noise is constant. Over a long step it
    understates mean reversion and noise, by factors that are known for a linear drift; they are
    taken out, which leaves the exact maximiser less far to go.
    """
    v, w, dt = data
    root = np.sqrt(dt)
    design = np.stack(basis(v)) * (root / shape.g(np, v))
    norms = np.linalg.norm(design, axis=1)
    design = np.nan_to_num(design / norms[:, None])
    solve = np.linalg.solve(design @ design.T + 1e-14 * np.eye(len(design)), design)
    move = shape.gap(np, v, w) / root
    fitted = (solve @ move) @ design
    variance = np.mean((move - fitted) ** 2)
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
    slope = shape.g(np, v + 1e-100j).imag / 1e-100  # g′, for Itô's term.
    return solve @ (fitted + variance * slope * root / 2) / norms, math.sqrt(variance)


def power_shape(gamma: float) -> Shape:
    """g = v^γ."""
    bend = (1 - gamma) or 1e-6
    return Shape(
        lambda xp, v: v**gamma,
        lambda xp, v, w: v**bend * xp.expm1(bend * xp.log(w / v)) / bend,
        lambda xp, v, u: (v**bend + bend * u) ** (1 / bend),
        (0.0, math.inf),
    )


def best_power(data: Transitions) -> float:
    """The γ with which the sizes of the moves grow as v^γ."""
    v, w, dt = data.take(data.v != data.w)
    covariance = np.cov(np.log(v + w), np.log(np.abs(w - v) / np.sqrt(dt)))
    return covariance[0, 1] / covariance[0, 0]
