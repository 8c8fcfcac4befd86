"""`jax.jit` for the library's own eager kernels, with the compiler options that start them fastest."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
"""Where XLA still has it, its older CPU code generator compiles in half the time, to code as fast."""


@functools.cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(compiler_options=_QUICK)
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK


def kernel(static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function whose first `static` arguments are static. It cannot be called inside a trace."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted() -> Callable[..., Any]:  # Not before first use, which would start JAX's backend on import.
            return jax.jit(function, static_argnums=tuple(range(static)), compiler_options=_options())

        return functools.wraps(function)(lambda *arguments: jitted()(*arguments))

    return decorate
