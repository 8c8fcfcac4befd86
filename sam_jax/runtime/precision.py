"""The switch to double precision."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

import jax
import jax.experimental
import numpy as np

from sam_jax.errors import ModelError

_P = ParamSpec("_P")

_R = TypeVar("_R")


def float64(on: bool) -> AbstractContextManager[Any]:
    """`jax.enable_x64`, which was experimental before JAX 0.8."""
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(on)


def is_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def with_usual_promotion(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Users' functions, like ours, are written for JAX's default rules of promotion.

    NumPy does not warn inside either. Infinities and NaN are values here, as they are in JAX, and results are checked.
    """

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapped


def in_float64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run an eager function in double precision, and leave JAX's settings as they were."""
    usual = with_usual_promotion(function)

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with float64(True):
            return usual(*args, **kwargs)

    return wrapped


def require_float64() -> None:
    """Refuse to run in single precision, where an outer `jit` would round its inputs silently."""
    if not is_float64():
        raise ModelError('The pure core needs double precision. Run jax.config.update("jax_enable_x64", True) first.')
