"""Threads on the host."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from sam_jax.runtime.devices import device_count
from sam_jax.runtime.precision import in_float64

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_NAME = "sam-jax"
_LOCK = threading.Lock()
_LIMITS: list[Any] = []  # The limit on BLAS, once for each caller that holds it.

_AHEAD = 8
"""So many results may wait, which keeps both threads busy when one item is slow, and bounds the memory."""


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread for a while. On small matrices more only spin, and ten times slower on a busy machine.

    The limit is the whole process's, so the last thread to leave restores what the first one found.
    """
    with _LOCK:
        _LIMITS.append(_LIMITS[0] if _LIMITS else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                limit.restore_original_limits()


def overlapped(work: Callable[[_Item], _Result], items: Sequence[_Item], alone: int = 0) -> Iterator[_Result]:
    """`work` on each item, in order. Two threads run ahead, since small kernels and NumPy each keep one core busy.

    The first few may run `alone`, to compile a kernel.
    """
    # A worker must not wait for the others, and several processes must make their calls in one order.
    if threading.current_thread().name.startswith(_NAME) or device_count() > 1 or len(items) < 2:
        alone = len(items)
    yield from map(work, items[:alone])
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    @in_float64
    def in_thread(item: _Item) -> _Result:
        with jax.default_device(device):
            return work(item)

    for first in range(alone, len(items), _AHEAD):
        yield from _pool(os.getpid()).map(in_thread, items[first : first + _AHEAD])


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it gets its own."""
    return ThreadPoolExecutor(2, _NAME)
