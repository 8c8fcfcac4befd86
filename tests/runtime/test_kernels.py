"""A process keeps a bounded number of kernels."""

import functools
import gc
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import sam_jax as sam
from sam_jax.runtime import compile as compiling
from sam_jax.runtime.compile import QUICK_START, Kernel, small_job


@pytest.fixture
def traces(monkeypatch):
    """A kernel in a process of its own, as it were, and the static arguments for which it was compiled."""
    monkeypatch.setattr(compiling, "_kept", functools.lru_cache(256)(compiling._kept.__wrapped__))
    seen = []

    @compiling.kernel(1)
    def scaled(factor, x):
        seen.append(factor)
        return jnp.sin(x) * (factor if isinstance(factor, int) else 1)

    return scaled, seen


def test_the_kernel_that_was_idle_for_longest_is_dropped(traces, monkeypatch):
    scaled, seen = traces
    monkeypatch.setattr(compiling, "_kept", functools.lru_cache(2)(compiling._kept.__wrapped__))
    for factor in (1, 2, 1, 3, 1, 2):
        assert scaled(factor, np.ones(3)) == pytest.approx(factor * np.sin(1), rel=1e-6)
    assert seen == [1, 2, 3, 2]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the memory maps")
@pytest.mark.study
def test_memory_maps_level_off_however_many_shapes_a_kernel_meets(traces, monkeypatch, request):
    scaled, _ = traces

    def added(factors):
        gc.collect()
        before = compiling._maps()
        for factor in factors:
            for size in range(2, 10):
                scaled(factor, np.ones(size))
        gc.collect()
        return compiling._maps() - before

    gc.freeze()  # Or each collection walks through all that the earlier tests have left.
    request.addfinalizer(gc.unfreeze)
    added([1])
    each = added([2])
    assert each >= 8
    monkeypatch.setattr(compiling, "MOST_MAPS", compiling._maps() + 2 * each)
    assert added(range(3, 11)) < 4 * each


def test_models_that_differ_only_in_their_bounds_share_kernels(traces):
    scaled, seen = traces
    for drift, bounds in (("-a*v", None), ("-a*v", {"a": (0.01, 2)}), ("-a*v^3", None)):
        scaled(sam.Diffusion.from_formula(drift, "s", params=bounds and bounds | {"s": (0, None)}), np.ones(3))
    assert ["^" in model.equation for model in seen] == [False, True]


@pytest.mark.optimised
def test_a_kernel_is_optimised_by_its_third_small_job():
    one, cold = Kernel(lambda x: x + 1, (), QUICK_START), []
    for _ in range(3):
        with small_job():
            one(1.0)
        cold.append("_optimised" not in vars(one))
    assert cold == [True, True, False]
