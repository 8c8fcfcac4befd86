"""Drift and diffusion → the unit-diffusion form. The public names here are the built-in models."""

from typing import NoReturn

from sam_jax.errors import ModelError, unknown
from sam_jax.models.catalogue import (
    CIR,
    CKLS,
    IGBM,
    BrownianMotion,
    DoubleWell,
    GeometricBrownianMotion,
    Gompertz,
    Hyperbolic,
    Jacobi,
    LinearMultiplicative,
    Logistic,
    OrnsteinUhlenbeck,
    Sine,
    Student,
    ThetaLogistic,
    ThreeHalves,
    Vasicek,
    WrightFisher,
)
from sam_jax.models.spline import Spline

__all__ = [
    "CIR",
    "CKLS",
    "IGBM",
    "BrownianMotion",
    "DoubleWell",
    "GeometricBrownianMotion",
    "Gompertz",
    "Hyperbolic",
    "Jacobi",
    "LinearMultiplicative",
    "Logistic",
    "OrnsteinUhlenbeck",
    "Sine",
    "Spline",
    "Student",
    "ThetaLogistic",
    "ThreeHalves",
    "Vasicek",
    "WrightFisher",
]


class _UnknownModel(ModelError, AttributeError):
    """A ModelError that `hasattr` and the import system still understand."""


def __getattr__(name: str) -> NoReturn:
    raise _UnknownModel(unknown("model", name, __all__))
