"""`jax.jit` for the library's own kernels: bounded in number, and with compiler options that were measured on a CPU."""

import contextlib
import functools
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sam_jax.runtime.blocks import on_a_cpu

Options = tuple[tuple[str, Any], ...]


_LEVEL = "xla_backend_optimization_level"

QUICK_START: Options = (
    ("xla_cpu_parallel_codegen_split_count", 2),
    (_LEVEL, 1),
    ("xla_cpu_use_fusion_emitters", False),
)
"""LLVM's first level of optimisation compiles our kernels sooner than its default, to code nearly as fast. XLA's older
code generator saves more time, in the versions of JAX that still have it. And each of the 32 modules into which XLA
would split a kernel costs time to compile, and memory maps to keep."""

QUICK_RUN: Options = (QUICK_START[0], ("xla_cpu_prefer_vector_width", 512), (_LEVEL, 3))
"""For the kernel that most repeated fits spend their time in. It takes twice as long to compile, and runs faster."""

SMALL_MATRICES: Options = (
    *QUICK_START,
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
)
"""XLA's library for large products and sums costs a third of the time on small ones."""

UNOPTIMISED: Options = (*QUICK_START, (_LEVEL, 0))
"""This cuts the time to compile to a third again, to code that is several times slower."""

OPTIMISED: Options = ((_LEVEL, 2),)
"""For a kernel that runs so long that it is hot from its first call."""

_COLD_JOBS = 2  # A kernel stays unoptimised for so many small jobs. One that is run again gives the very same digits.

MOST_KERNELS = 256
"""Those of 25 to 80 models, by what is done with them."""

remembered = functools.lru_cache(MOST_KERNELS)  # For what is found out about a model.
MOST_MAPS = 40_000
"""Linux allows a process about 65,000 memory maps. A kernel keeps from 3 to 500 for each shape that it has met.
Past this number, all kernels are freed."""


class Compiler:
    """The state of this process.

    Attributes:
        lazy: whether every kernel starts unoptimised. A process that does one job sets this.
        hot: after this many calls in one job, an unoptimised kernel has lost as much time as optimising it takes.
        small_jobs: how many jobs of `small_job` have begun.
        in_small_jobs: how many of them are running.
        last_started: when a kernel last began to compile, by `time.monotonic`.
    """

    lazy = False
    hot: float = 200
    small_jobs = in_small_jobs = 0
    last_started = -np.inf

    @classmethod
    def is_lazy(cls) -> bool:
        return cls.lazy or cls.in_small_jobs > 0


@contextlib.contextmanager
def small_job(small: bool = True) -> Iterator[None]:
    """For work that takes less time than optimising its kernels would. They are optimised once such jobs recur.

    The last digits of a result can change when that happens.
    """
    Compiler.small_jobs += small and not Compiler.in_small_jobs
    Compiler.in_small_jobs += small
    try:
        yield
    finally:
        Compiler.in_small_jobs -= small


@functools.cache
def _is_known(name: str) -> bool:
    """Options differ between versions of JAX."""
    try:
        with jax.ensure_compile_time_eval():
            jax.jit(lambda x: x).lower(np.float32(0)).compile(compiler_options={name: dict(SMALL_MATRICES)[name]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _maps() -> int:
    """The memory maps of this process, on a system that limits them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


class Kernel:
    """A function with its static arguments. A model among them counts by its `_kernel_key`."""

    def __init__(self, function: Callable[..., Any], static: tuple[Any, ...], options: Options) -> None:
        self.function = function
        self._static = static
        self._options = options
        keys = (getattr(argument, "_kernel_key", argument) for argument in static)
        self._key: Hashable = (function, options, on_a_cpu(), *keys)

        self._jobs = 0
        self._last_job = -1
        self._calls = 0

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self._key == other._key

    @functools.cached_property
    def _traced(self) -> Callable[..., Any]:
        # JAX frees an executable with the function that it came from, so this one must not refer back to its owner.
        function = self.function
        static = self._static

        def traced(*arguments: Any) -> Any:
            Compiler.last_started = time.monotonic()
            if _maps() > MOST_MAPS:
                _kept.cache_clear()
            return function(*static, *arguments)

        traced.__name__ = function.__name__
        return traced

    def _jitted(self, options: Options) -> Callable[..., Any]:
        known = {name: value for name, value in options if on_a_cpu() and _is_known(name)}
        return jax.jit(self._traced, compiler_options=known or None)

    @functools.cached_property
    def _optimised(self) -> Callable[..., Any]:
        return self._jitted(self._options)

    @functools.cached_property
    def _unoptimised(self) -> Callable[..., Any]:
        return self._jitted((*self._options, *UNOPTIMISED))

    def _is_cold(self) -> bool:
        """Whether this call should run unoptimised. It counts the call."""
        if not (Compiler.is_lazy() and self._options) or OPTIMISED[0] in self._options:
            return False
        if not Compiler.lazy and self._last_job != Compiler.small_jobs:
            self._jobs += 1
            self._last_job = Compiler.small_jobs
            self._calls = 0
        self._calls += 1
        return self._calls <= Compiler.hot and (Compiler.lazy or self._jobs <= _COLD_JOBS)

    def __call__(self, *arguments: Any) -> Any:
        return (self._unoptimised if self._is_cold() else self._optimised)(*arguments)


@remembered
def _kept(wanted: Kernel) -> Kernel:
    """An equal kernel that has been called before, if there is one."""
    return wanted


def kernel(static: int, *, options: Options = QUICK_START) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function whose first `static` arguments are static. With options, it cannot be called in a trace."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return _kept(Kernel(function, arguments[:static], options))(*arguments[static:])

        return call

    return decorate
