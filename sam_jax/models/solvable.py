"""The built-in models that are, after a change of scale Y = f(V), one of two processes with a known law.

dY = (pull − κY) dt + σ dB,      dY = (pull − κY) dt + σ√Y dB
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Params
from sam_jax.models import catalogue
from sam_jax.models.base import Model
from sam_jax.models.scalar import innermost, unsubstituted
from sam_jax.numerics.scales import LOG, SAME, Scale

_RECIPROCAL = Scale(lambda xp, v: 1 / v, lambda xp, y: 1 / y, lambda xp, v: -2 * xp.log(v))


class Solvable(NamedTuple):
    square_root: bool
    scale: Scale
    pull: Any
    kappa: Any
    sigma: Any


_FORMS: dict[type, Callable[..., Solvable]] = {
    catalogue.BrownianMotion: lambda xp, mu, sigma: Solvable(False, SAME, mu, 0.0, sigma),
    catalogue.GeometricBrownianMotion: lambda xp, mu, sigma: Solvable(False, LOG, mu - sigma**2 / 2, 0.0, sigma),
    catalogue.OrnsteinUhlenbeck: lambda xp, kappa, mu, sigma: Solvable(False, SAME, kappa * mu, kappa, sigma),
    catalogue.Gompertz: lambda xp, delta, c, sigma: Solvable(
        False, LOG, delta * xp.log(c) - sigma**2 / 2, delta, sigma
    ),
    catalogue.CIR: lambda xp, kappa, mu, sigma: Solvable(True, SAME, kappa * mu, kappa, sigma),
    catalogue.ThreeHalves: lambda xp, kappa, mu, sigma: Solvable(
        True, _RECIPROCAL, kappa + sigma**2, kappa * mu, sigma
    ),
}


def is_solvable(model: Model) -> bool:
    """Whether its law is known over a step in which nothing changes."""
    return type(unsubstituted(model)) in _FORMS


def solvable(model: Model, p: Params, xp: ModuleType = np) -> Solvable:
    """The process Y of a model that `is_solvable`."""
    inner, values = innermost(model, p)
    return _FORMS[type(inner)](
        xp, **{name: values[name] if inner is model else xp.asarray(values[name]) for name in inner.param_names}
    )
