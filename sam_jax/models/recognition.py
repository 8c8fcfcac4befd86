"""Finding the closed form of η for a user's diffusion coefficient, where it has one."""

import math
from collections.abc import Mapping

import numpy as np

from sam_jax._types import Host
from sam_jax.models import lamperti
from sam_jax.models.lamperti import Lamperti
from sam_jax.models.numerical import Numerical
from sam_jax.models.tracing import Traced
from sam_jax.numerics.scales import Interval, from_line
from sam_jax.runtime.compile import UNOPTIMISED, Kernel

_SHAPES = (
    lamperti.CONSTANT,
    lamperti.PROPORTIONAL,
    lamperti.SQUARE_ROOT,
    lamperti.THREE_HALVES,
    lamperti.ARCSINE,
    lamperti.ARCSINH,
)
_TOLERANCE = 1e-11
"""The rounding of σ over 24 orders of magnitude. A form that holds only roughly is not taken."""


def recognise(diffusion: Traced, bounds: Mapping[str, Interval], space: Interval) -> tuple[Lamperti, float]:
    """The transform that suits `diffusion`, and the sign that makes it positive.

    σ is probed at states over 24 orders of magnitude and at parameters over 12. A closed form is
    taken only if it holds at all of them to rounding. Each fit checks it again on the data.
    """
    v, p = probes(bounds, space)
    once = Kernel(diffusion.on, (), UNOPTIMISED)  # It is not kept.
    sigma = np.asarray(once(v, diffusion.operands(p)))
    sign = -1.0 if np.all(sigma[np.isfinite(sigma)] <= 0) and np.any(sigma < 0) else 1.0
    # Extreme parameters may overflow. That says nothing about the form.
    sigma = sigma[np.all((np.abs(sigma) < 1e250) & (np.abs(sigma) > 1e-250), axis=1)]
    return (_form(sigma, v, space) if len(sigma) >= 4 else Numerical()), sign


def probes(bounds: Mapping[str, Interval], space: Interval) -> tuple[Host, dict[str, Host]]:
    """States along a row, and parameters down a column."""
    rng = np.random.default_rng(0)
    reach = np.concatenate([rng.normal(size=16), rng.normal(size=8) * 5])
    p = {name: _inside(interval, rng.permutation(reach), rng)[:, None] for name, interval in bounds.items()}
    p = {name: np.concatenate([_inside(bounds[name], 0 * reach[:1], None)[:, None], p[name]]) for name in p}
    v = np.sort(_inside(space, np.linspace(-27, 27, 241), rng))
    v = v[(v > space[0]) & (v < space[1])]
    return v, p


def _inside(interval: Interval, reach: Host, rng: np.random.Generator | None) -> Host:
    if math.isinf(interval[0]) and math.isinf(interval[1]):
        return np.exp(reach) * (1.0 if rng is None else rng.choice([-1.0, 1.0], len(reach)))
    return from_line(reach, interval, np)[0]


def _form(sigma: Host, v: Host, space: Interval) -> Lamperti:
    for shape in _SHAPES:
        if shape.widest[0] <= space[0] and space[1] <= shape.widest[1]:
            scale = sigma / shape.g(np, v)
            if np.all(np.abs(scale / scale[:, [len(v) // 2]] - 1) < _TOLERANCE):
                return shape
    if space == (0.0, math.inf) and is_straight(np.log(v), np.log(np.abs(sigma)), 1.0):
        return lamperti.Power()
    return lamperti.AffineInState() if is_straight(v, sigma, 0.0) else Numerical()


def is_straight(x: Host, y: Host, slack: float) -> bool:
    """Whether each row of y is a straight line in x."""
    slope = (y[:, -1:] - y[:, :1]) / (x[-1] - x[0])
    near = np.argmin(np.abs(x))
    line = y[:, [near]] + slope * (x - x[near])
    size = slack + np.abs(y[:, [near]]) + np.abs(slope * x)
    return bool(np.all(np.abs(y - line) <= _TOLERANCE * size))
