"""The switch to double precision."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from sam_jax.errors import ModelError

_P = ParamSpec("_P")

_R = TypeVar("_R")


def in_float64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run an eager function in double precision, and leave JAX's settings as they were."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        # Users' functions are written for JAX's default rules of promotion.
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def require_float64() -> None:
    """Refuse to run in single precision, where an outer `jit` would round its inputs silently."""
    if jax.dtypes.canonicalize_dtype(float).itemsize < 8:
        raise ModelError('The pure core needs double precision. Run jax.config.update("jax_enable_x64", True) first.')
