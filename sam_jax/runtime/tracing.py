"""Where work on the host meets a user's own `jit`, `vmap` or `grad`."""

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax

from sam_jax.errors import ModelError
from sam_jax.runtime.precision import in_float64

_P = ParamSpec("_P")
_R = TypeVar("_R")


def holds_tracers(tree: Any) -> bool:
    if isinstance(tree, Mapping):
        return holds_tracers([*tree.values()])
    return any(map(holds_tracers, tree)) if isinstance(tree, list | tuple) else isinstance(tree, jax.core.Tracer)


def untraceable(instead: str) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """For a function that works on the host. Where it fails inside a trace, the error says what to do `instead`."""

    def decorate(function: Callable[_P, _R]) -> Callable[_P, _R]:
        @functools.wraps(function)
        def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
            try:
                return function(*args, **kwargs)
            except Exception as error:
                if not holds_tracers([args, kwargs, jax.lax.iota(int, 1)]):  # Under jit, any new array is traced.
                    raise
                cause = f"JAX cannot trace sam.{function.__name__}, so call it outside jit, vmap and grad."
                raise ModelError(f"{cause} {instead}") from error

        return wrapped

    return decorate


def outside_any_trace(function: Callable[[], _R]) -> _R:
    """For what must be found out on the host about a static argument. A trace belongs to the thread that began it."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(in_float64(function)).result()
