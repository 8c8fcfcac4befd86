"""`jax.jit` for the library's own eager kernels, with compiler options that were measured on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_QUICK_START = ("xla_cpu_use_fusion_emitters", False)
"""Where XLA still has it, its older code generator compiles in half the time, to code a third slower."""

_QUICK_RUN = ("xla_cpu_prefer_vector_width", 512)


@functools.cache
def _if_known(option: str, value: Any) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(compiler_options={option: value})
    except jax.errors.JaxRuntimeError:
        return {}
    return {option: value}


def kernel(static: int, *, hot: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function whose first `static` arguments are static. It cannot be called inside a trace.

    A `hot` kernel is compiled to run fast, and any other to start soon.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted() -> Callable[..., Any]:  # Not before first use, which would start JAX's backend on import.
            options = _if_known(*(_QUICK_RUN if hot else _QUICK_START))
            return jax.jit(function, static_argnums=tuple(range(static)), compiler_options=options)

        return functools.wraps(function)(lambda *arguments: jitted()(*arguments))

    return decorate
