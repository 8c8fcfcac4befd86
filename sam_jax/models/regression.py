"""The Euler fit in closed form, for a drift that is linear in its coefficients."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sam_jax._arrays import Host
from sam_jax.data.transitions import Transitions
from sam_jax.models.transforms import Shape


def regress(data: Transitions, shape: Shape, basis: Callable[[Host], Sequence[Host]]) -> tuple[Host, float]:
    """The coefficients of the drift on `basis(v)`, and s in σ = s g(v).

    Euler's regression is run on ∫ dv/g, where the noise is constant. Over a long step it
    understates mean reversion and noise, by factors that are known for a linear drift; they are
    taken out, which leaves the exact maximiser less far to go.
    """
    v, w, dt = data
    root = np.sqrt(dt)
    design = np.stack(basis(v), axis=1) * (root / shape.g(np, v))[:, None]
    norms = np.sqrt((design * design).sum(axis=0))
    design /= norms
    if not np.isfinite(design).all():
        return norms * math.nan, math.nan
    solve = np.linalg.pinv(design.T @ design, hermitian=True) @ design.T
    move = shape.gap(np, v, w) / root
    fitted = design @ (solve @ move)
    variance = np.mean((move - fitted) ** 2)

    x = shape.gap(np, v[0], v)
    x = x - x.mean()
    decay = min(-(x @ (fitted * root)) / (x @ x), 0.9) if x.any() else 0.0
    if decay > 1e-6:
        gain = -math.log1p(-decay) / decay
        fitted, variance = fitted * gain, variance * gain / (1 - decay / 2)
    return solve @ (fitted + variance * shape.slope(np, v) * root / 2) / norms, math.sqrt(variance)
