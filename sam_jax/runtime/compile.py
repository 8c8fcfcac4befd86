"""`jax.jit` for the library's own kernels: bounded in number, and with compiler options that were measured on a CPU."""

import functools
import itertools
import threading
import time
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np

Options = tuple[tuple[str, Any], ...]

_TWO_MODULES: Options = (("xla_cpu_parallel_codegen_split_count", 2),)
"""XLA splits a kernel into 32 modules, and each costs time to compile and memory maps to keep."""

_LEVEL = "xla_backend_optimization_level"

QUICK_START: Options = (*_TWO_MODULES, (_LEVEL, 1), ("xla_cpu_use_fusion_emitters", False))
"""LLVM's first level of optimisation compiles our kernels sooner than its default, to code nearly as fast. XLA's older
code generator saves more time, in the versions of JAX that still have it."""

_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)

QUICK_RUN: Options = (*_TWO_MODULES, _WIDE_VECTORS, (_LEVEL, 3))
"""For the few kernels that a repeated fit spends its time in. They keep the default level, which runs faster."""

SMALL_MATRICES: Options = (*QUICK_START, _WIDE_VECTORS, ("xla_cpu_experimental_ynn_fusion_type", ""))
"""XLA's library for large products and sums costs a third of the time on small ones."""

UNOPTIMISED: Options = (*QUICK_START, (_LEVEL, 0))
"""This cuts the time to compile to a third again, to code that is several times slower."""

OPTIMISED: Options = ((_LEVEL, 2),)
"""For a kernel that runs so long that it is hot from its first call."""

MOST_KERNELS = 256
"""Those of 25 to 80 models, by what is done with them."""

MOST_MAPS = 20_000
"""Linux allows a process about 65,000 memory maps. A kernel keeps from 3 to 500 for each shape that it has met."""


class Compiler:
    """The state of this process.

    Attributes:
        lazy: whether to optimise a kernel only once it is hot. The last digits of a result then depend on what ran
            before it, so only a process that does one job sets this.
        hot: after this many calls, an unoptimised kernel has lost about as much time as optimising it takes.
        last_started: when a kernel last began to compile, by `time.monotonic`.
    """

    lazy = False
    hot: float = 200
    last_started = -np.inf


@functools.cache
def _if_known(option: str, value: Any) -> dict[str, Any]:
    """Options differ between versions of JAX, and are refused on other devices."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        with jax.ensure_compile_time_eval():
            jax.jit(lambda x: x).lower(np.float32(0)).compile(compiler_options={option: value})
    except jax.errors.JaxRuntimeError:
        return {}
    return {option: value}


def _maps() -> int:
    """The memory maps of this process, on a system that limits them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


class Kernel:
    """A function with its static arguments. A model among them counts by its `_kernel_key`."""

    def __init__(
        self, function: Callable[..., Any], static: tuple[Any, ...], options: Options, in_place: bool = False
    ) -> None:
        self.function, self._static, self._options, self._donated = function, static, options, (0,) * in_place
        self._key: Hashable = (function, options, *(getattr(argument, "_kernel_key", argument) for argument in static))
        self.maps = 0
        self._maps_before: list[int] = []

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self._key == other._key

    def _jitted(self, options: Options) -> Callable[..., Any]:
        # JAX frees an executable with the function that it came from, so this one must not refer back to its owner.
        function, static, before = self.function, self._static, self._maps_before

        def traced(*arguments: Any) -> Any:
            Compiler.last_started = time.monotonic()
            before[:] = [_maps()]
            return function(*static, *arguments)

        traced.__name__ = function.__name__
        known = {name: value for option in options for name, value in _if_known(*option).items()}
        return jax.jit(traced, compiler_options=known or None, donate_argnums=self._donated)

    @functools.cached_property
    def _optimised(self) -> Callable[..., Any]:
        return self._jitted(self._options)

    @functools.cached_property
    def _unoptimised(self) -> tuple[Callable[..., Any], Any]:
        hot = OPTIMISED[0] in self._options
        return self._jitted(self._options if hot else (*self._options, *UNOPTIMISED)), itertools.count()

    def __call__(self, *arguments: Any) -> Any:
        cold = Compiler.lazy and self._options and next(self._unoptimised[1]) < Compiler.hot
        result = (self._unoptimised[0] if cold else self._optimised)(*arguments)
        for before in self._maps_before[:]:  # The call compiled.
            self._maps_before.clear()
            self.maps += max(_maps() - before, 0)
            _KEPT.trim()
        return result


class _Kept:
    """The kernels of this process, from the one that has been idle for longest."""

    def __init__(self) -> None:
        self._kernels: dict[Kernel, Kernel] = {}
        self._lock = threading.Lock()

    def like(self, wanted: Kernel) -> Kernel:
        with self._lock:
            kept = self._kernels.pop(wanted, wanted)
            self._kernels[kept] = kept
        return kept

    def trim(self) -> None:
        with self._lock:
            while len(self._kernels) > MOST_KERNELS or sum(kept.maps for kept in self._kernels) > MOST_MAPS:
                del self._kernels[next(iter(self._kernels))]


_KEPT = _Kept()


def kernel(
    static: int, *, options: Options = QUICK_START, in_place: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function whose first `static` arguments are static. With options, it cannot be called in a trace.

    With `in_place`, the result takes over the memory of the first other argument.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return _KEPT.like(Kernel(function, arguments[:static], options, in_place))(*arguments[static:])

        return call

    return decorate
