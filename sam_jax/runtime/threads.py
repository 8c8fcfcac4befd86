"""Threads on the host."""

import contextlib
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from sam_jax.runtime.devices import device_count
from sam_jax.runtime.precision import in_float64

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_NAME = "sam-jax"
_LOCK = threading.Lock()
_LIMITS: list[Any] = []  # The limit on BLAS, once for each caller that holds it.

_AHEAD = 4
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


def overlapped(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """`work` on each item, in order. Two threads run ahead, since small kernels and NumPy each keep one core busy."""
    # A worker must not wait for the others, and several processes must make their calls in one order.
    if len(items) < 2 or threading.current_thread().name.startswith(_NAME) or device_count() > 1:
        yield from map(work, items)
        return
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    float_errors = np.geterr()

    @in_float64
    def in_thread(item: _Item) -> _Result:
        with jax.default_device(device), np.errstate(**float_errors):
            return work(item)

    pool = _pool(os.getpid())
    ahead = deque(pool.submit(in_thread, item) for item in items[:_AHEAD])
    try:
        for item in items[_AHEAD:]:
            done = ahead.popleft().result()
            ahead.append(pool.submit(in_thread, item))
            yield done
        while ahead:
            yield ahead.popleft().result()
    finally:
        for future in ahead:
            future.cancel()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so it gets its own."""
    return ThreadPoolExecutor(2, _NAME)
