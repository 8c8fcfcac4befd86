"""What would cap an accelerator: the time outside kernels, the bytes moved in a step, and padding. It needs no GPU."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import sam_jax as sam
from benchmarks.common import hardware, show
from sam_jax.densities.montecarlo import evaluator as drawing
from sam_jax.likelihoods import summed, sums
from sam_jax.runtime import blocks, devices
from sam_jax.runtime.compile import Kernel
from tests.cases import PAPER, series

MODEL = sam.models.Logistic()


def outside_kernels(model: Any, data: Any) -> tuple[float, float]:
    """The seconds of a fit, and the share of them in which no kernel runs. Each call waits for its result."""
    call, spans = Kernel.__call__, []

    def timed(kernel: Kernel, *arguments: Any) -> Any:
        start, result = time.perf_counter(), jax.block_until_ready(call(kernel, *arguments))
        spans.append((start, time.perf_counter()))
        return result

    with mock.patch.object(Kernel, "__call__", timed):
        start, _, end = time.perf_counter(), sam.fit(model, data), time.perf_counter()
    begins, ends = np.array(sorted(spans)).T
    gaps = np.append(begins, end) - np.maximum.accumulate(np.append(start, ends))
    return end - start, gaps[gaps > 0].sum() / (end - start)


@contextlib.contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    """Its block sizes, and its explicit transfers."""
    pretending = mock.Mock(wraps=jax, default_backend=lambda: "gpu")
    with mock.patch.object(blocks, "jax", pretending), mock.patch.object(devices, "jax", pretending):
        yield


def bytes_in_a_step(data: Any) -> tuple[int, int]:
    """To the device and back, in the last evaluation of a fit, which is the one with the curvature."""
    moved, lock = [0, 0], threading.Lock()
    put, call, fetched, evaluate = (
        jax.device_put,
        Kernel.__call__,
        sums.Totals.fetched,
        summed.SummedLikelihood.evaluate,
    )
    steps = []

    def counted(function: Any) -> Any:
        def wrapped(*arguments: Any) -> Any:
            with lock:
                moved[0] += sum(leaf.nbytes for leaf in jax.tree.leaves(arguments) if isinstance(leaf, np.ndarray))
            return function(*arguments)

        return wrapped

    def fetching(totals: Any) -> Any:
        moved[1] += sum(total.nbytes for total in totals._totals.values())
        return fetched(totals)

    def step(*arguments: Any) -> Any:
        moved[:] = 0, 0
        result = evaluate(*arguments)
        steps.extend([tuple(moved)] * bool(moved[1]))
        return result

    pretending = mock.Mock(wraps=jax, default_backend=lambda: "gpu", device_put=counted(put))
    with (
        mock.patch.object(devices, "jax", pretending),
        mock.patch.object(Kernel, "__call__", counted(call)),
        mock.patch.object(sums.Totals, "fetched", fetching),
        mock.patch.object(summed.SummedLikelihood, "evaluate", step),
    ):
        sam.fit(MODEL, data)
    return steps[-1]


def padding(data: Any, **options: Any) -> tuple[int, int]:
    """The real items of a fit's draws, and those that are run."""
    cut, counts = drawing.Evaluator._blocks, []

    def counted(evaluator: Any, rows: np.ndarray, seeds: Any, size: int, turn: int) -> Any:
        counts.append((len(rows), -(-len(rows) // size) * size))
        return cut(evaluator, rows, seeds, size, turn)

    with mock.patch.object(drawing.Evaluator, "_blocks", counted):
        sam.fit(MODEL, data, **options)
    return tuple(np.sum(counts, axis=0).tolist())


def main() -> None:
    paths = sam.simulate(MODEL, PAPER, 700.0, np.arange(1001.0), paths=100)
    data = sam.Transitions(paths[:, :-1].ravel(), paths[:, 1:].ravel(), np.ones(10**5))
    rows = []
    for name, model in (("guided", MODEL), ("closed form", sam.models.Gompertz())):
        seconds, share = np.median([outside_kernels(model, data) for _ in range(8)][1:], axis=0)
        rows.append([name, seconds, f"{share:.1%}"])
    show(f"{hardware()}. A repeated fit of 100,000 transitions", ["density", "seconds", "outside kernels"], rows)
    rows = [[f"{n:,}", *bytes_in_a_step(data.take(slice(n)))] for n in (10**3, 10**4, 10**5)]
    show("Bytes in one step", ["transitions", "to the device", "back"], rows)

    fits = {
        "The census": (sam.datasets.us_population(), {}),
        "`logistic_paper`": (series("logistic_paper")[0], {"dt": 1}),
        "`logistic_sparse`, guided": (series("logistic_sparse")[0], {"dt": 1, "method": "guided"}),
        "100,000 transitions": (data, {}),
    }
    rows = [[name, *padding(values, **options)] for name, (values, options) in fits.items()]
    with as_on_an_accelerator():
        rows = [
            [*row, padding(values, **options)[1]] for row, (values, options) in zip(rows, fits.values(), strict=True)
        ]
    show("Items of work", ["fit", "real", "run on a CPU", "run at an accelerator's sizes"], rows)


if __name__ == "__main__":
    main()
