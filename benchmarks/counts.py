"""What a computation would cost an accelerator, counted from its jaxprs on any machine."""

import contextlib
import functools
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

from sam_jax.runtime import blocks
from sam_jax.runtime.compile import Kernel
from sam_jax.runtime.precision import float64


def counted(graph: Any) -> Counter[str]:
    """The turns of loops, one after another, and the waits for the host: each `cond` and each loop of traced length.

    Such a loop counts as one turn, and a `cond` as all of its branches.
    """
    total = Counter[str]()
    for equation in getattr(getattr(graph, "jaxpr", graph), "eqns", ()):
        inner = sum(map(counted, jax.tree.leaves(equation.params)), Counter[str]())
        turns = 1
        if equation.primitive.name == "scan":
            turns = equation.params["length"]
            inner["turns"] += equation.params["unroll"] < turns
        inner["waits"] += equation.primitive.name in ("cond", "while")
        total.update({name: turns * count for name, count in inner.items()})
    return total


@contextlib.contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    """The library then takes the form that it has on a GPU, whatever the device."""
    readers = [module for module in sys.modules.copy().values() if vars(module).get("on_a_cpu") is blocks.on_a_cpu]
    with contextlib.ExitStack() as stack:
        for module in readers:
            stack.enter_context(mock.patch.object(module, "on_a_cpu", lambda: False))
        yield


def of_kernels(job: Callable[[], Any]) -> Counter[str]:
    """The same counts for all the kernels that a job calls, and the bytes of all their results."""
    calls = []
    call = Kernel.__call__

    def recording(kernel: Kernel, *arguments: Any) -> Any:
        calls.append((kernel, arguments, results := call(kernel, *arguments)))
        return results

    with mock.patch.object(Kernel, "__call__", recording):
        job()
    total = Counter[str]()
    jitted = functools.cache(lambda kernel: jax.jit(kernel._traced))
    with float64(True):
        for kernel, arguments, results in calls:
            total += counted(jitted(kernel).trace(*arguments).jaxpr)
            total["bytes"] += sum(part.nbytes for part in jax.tree.leaves(results))
    return total
