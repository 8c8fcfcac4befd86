"""`jax.jit` for the library's own eager kernels, with compiler options that were measured on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

Options = tuple[tuple[str, Any], ...]

QUICK_START: Options = (("xla_cpu_use_fusion_emitters", False),)
"""Where XLA still has it, its older code generator compiles in half the time, to code a third slower."""

QUICK_RUN: Options = (("xla_cpu_prefer_vector_width", 512),)

SMALL_MATRICES: Options = (*QUICK_START, ("xla_cpu_experimental_ynn_fusion_type", ""))
"""XLA's library for large products and sums costs a third of the time on small ones."""


@functools.cache
def _if_known(option: str, value: Any) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(compiler_options={option: value})
    except jax.errors.JaxRuntimeError:
        return {}
    return {option: value}


def kernel(static: int, *, options: Options = QUICK_START) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function whose first `static` arguments are static. It cannot be called inside a trace."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted() -> Callable[..., Any]:  # Not before first use, which would start JAX's backend on import.
            known = {name: value for option in options for name, value in _if_known(*option).items()}
            return jax.jit(function, static_argnums=tuple(range(static)), compiler_options=known)

        return functools.wraps(function)(lambda *arguments: jitted()(*arguments))

    return decorate
