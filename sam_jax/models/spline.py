"""A model of no fixed form: the drift, and if wanted log σ, is a natural cubic spline.

Through the values yⱼ at the knots kⱼ, and with the second derivatives mⱼ there, it is

    y₀ + s₀ (v − k₀) + ∫∫ m,      where m runs straight from knot to knot, and is 0 at the outer ones and past them.
"""

from collections.abc import Callable, Hashable
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.errors import DataError, ModelError, unknown
from sam_jax.models import lamperti
from sam_jax.models.numerical import Numerical
from sam_jax.models.parameters import Parameter, checked_space, declared
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.scales import POSITIVE
from sam_jax.numerics.tridiagonal import solved_symmetric

_FEWEST_KNOTS = 3  # Through two, a natural spline is a straight line.
_MOST_KNOTS = 50  # The work grows with their square, and no series shows so much of its drift.

_OUTSIDE = 0.005
"""This share of the values lies past each outer knot. The spline cannot bend there, which would bias it further in."""

_DIFFUSIONS = ("constant", "spline")


class Spline(ScalarModel):
    """dV = b(V) dt + σ dB, where b is a cubic spline that is linear past its outer knots.

    Use it to see the shape of a drift before you choose a formula. The parameter `drift` holds b at the knots.

    Args:
        knots: the states at which the cubics meet, or their number. Given a number, `fit` puts them at quantiles of the
            data, and reports them as the fixed parameter `knots`.
        diffusion: "constant", with the parameter `sigma`; or "spline", where log σ is a spline on the same knots and
            `sigma` holds σ at each.

    >>> model = sam.models.Spline(knots=[-1, 0, 1])
    >>> float(model.drift(2.0, {"drift": [3.0, 0.0, -3.0], "sigma": 1.0}))
    -6.0
    """

    broken_condition = "A spline comes with no bounds on α² + α′, which (C₂) and (C₃) ask for."

    def __init__(self, knots: Any = 8, diffusion: str = "constant") -> None:
        if diffusion not in _DIFFUSIONS:
            raise ModelError(unknown("diffusion", diffusion, _DIFFUSIONS))
        self.knots: int | tuple[float, ...] = int(knots) if isinstance(knots, Integral) else _checked_knots(knots)
        count = self.knots if isinstance(self.knots, int) else len(self.knots)
        self._diffusion = diffusion
        if not _FEWEST_KNOTS <= count <= _MOST_KNOTS:
            raise ModelError(f"A spline takes from {_FEWEST_KNOTS} to {_MOST_KNOTS} knots, not {count}.")
        constant = diffusion == "constant"
        params = {"drift": Parameter(count), "sigma": POSITIVE if constant else Parameter(count, POSITIVE)}
        params |= {"knots": Parameter(count)} if isinstance(self.knots, int) else {}
        self.param_bounds = checked_space(params, arrays=True)
        self._declared = declared(params)
        self.transform = lamperti.CONSTANT if constant else Numerical()
        self.equation = f"dV = b(V) dt + sigma{'(V)' * (not constant)} dB, with {count} knots"

    def _array(self, p: Params, name: str) -> Array:
        """With the knots on its last axis."""
        return jnp.asarray(p[name] if name in p else self._declared[name]._gathered(p, name), float)

    def _knots(self, p: Params) -> Array:
        return self._array(p, "knots") if isinstance(self.knots, int) else jnp.array(self.knots)

    def drift(self, v: Array, p: Params) -> Array:
        return _natural_spline(self._knots(p), self._array(p, "drift"), v)

    def diffusion(self, v: Array, p: Params) -> Array:
        if self._diffusion == "constant":
            return p["sigma"] * jnp.ones_like(v, float)
        return jnp.exp(_natural_spline(self._knots(p), jnp.log(self._array(p, "sigma")), v))

    def check_params(self, given: Any, what: str = "params", *, complete: bool = True) -> dict[str, float]:
        p = super().check_params(given, what, complete=complete)
        _checked_knots([p[name] for name in self.parameters.elements("knots") if name in p])
        return p

    def held(self, values: Callable[[], Host]) -> dict[str, float]:
        if not isinstance(self.knots, int):
            return {}
        levels = np.linspace(_OUTSIDE, 1 - _OUTSIDE, self.knots)
        every = values()
        if len(distinct := np.unique(every)) < self.knots:
            raise DataError(
                f"The data hold {len(distinct)} distinct values, too few for {self.knots} knots. Use fewer."
            )
        knots = np.quantile(every, levels)
        knots = knots if (np.diff(knots) > 0).all() else np.quantile(distinct, levels)
        return dict(zip(self.parameters.elements("knots"), knots.tolist(), strict=True))

    def _identity(self) -> Hashable:
        return self.knots, self._diffusion

    def __repr__(self) -> str:
        return f"Spline(knots={self.knots}, diffusion={self._diffusion!r})"


def _checked_knots(given: Any) -> tuple[float, ...]:
    try:
        knots = tuple(float(knot) for knot in given)
    except (TypeError, ValueError):
        raise ModelError(f"knots must be a whole number, or a list of states, not {given!r}.") from None
    if not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise ModelError("The knots must be finite, and each must lie above the one before.")
    return knots


def _natural_spline(knots: Array, values: Array, v: Array) -> Array:
    """Any first axes of `knots` and `values` broadcast against the states."""
    k, y = (jnp.moveaxis(part, -1, 0) for part in jnp.broadcast_arrays(knots, values))
    h = jnp.diff(k, axis=0)
    slopes = jnp.diff(y, axis=0) / h
    inner = solved_symmetric(2 * (h[:-1] + h[1:]), -h, 6 * jnp.diff(slopes, axis=0))
    m = jnp.concatenate([0 * h[:1], inner, 0 * h[:1]])
    rises = jnp.diff(m, axis=0) / h
    first = slopes[0] - h[0] * m[1] / 6
    # The cubics cancel past the last knot, so they are read no further.
    within = jnp.minimum(v, k[-1])
    last = slopes[-1] + h[-1] * m[-2] / 6
    total = y[0] + first * (within - k[0]) + last * (v - within)
    for knot, jump in zip(k[:-1], jnp.diff(rises, axis=0, prepend=0.0) / 6, strict=True):
        total += jump * jnp.maximum(within - knot, 0.0) ** 3
    return total
