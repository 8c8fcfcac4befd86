import gc
import math
import os
import subprocess
import sys

import jax
import pytest
from hypothesis import HealthCheck, settings

from sam_jax.runtime.compile import Compiler
from sam_jax.runtime.precision import float64

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    """These flags shorten the tests' own `jit` as `quick_kernels` does the library's. XLA aborts on one it lacks."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers' threads would otherwise spin while they wait for a core.
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    for flag in ("--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"):
        flags = os.environ.get("XLA_FLAGS", "")
        tried = {"XLA_FLAGS": f"{flags} {flag}".strip()}
        if flag not in flags and not subprocess.run(probe, env=os.environ | tried, capture_output=True).returncode:
            os.environ.update(tried)


def pytest_collection_finish():
    """Tracing makes millions of objects that do not last. The collector need not walk the modules for them."""
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(scope="session", autouse=True)
def shared_kernels(tmp_path_factory):
    """One fresh compilation cache for all workers and subprocesses of a run, which is mostly compile time."""
    import sam_jax as sam

    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if base.name.startswith("popen-") else base) / "kernels"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SAM_JAX_CACHE", str(sam.enable_compilation_cache(folder)))
        yield


@pytest.fixture(scope="session", autouse=True)
def quick_kernels():
    """Most tests are small, and wait for the compiler. Unoptimised kernels compile in a third of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Compiler, "lazy", True)
        patch.setattr(Compiler, "hot", math.inf)  # So that no digit depends on which tests ran before.
        yield


@pytest.fixture(autouse=True)
def optimised_kernels(request, monkeypatch):
    if request.node.get_closest_marker("optimised"):
        monkeypatch.setattr(Compiler, "lazy", False)


@pytest.fixture
def x64():
    """The pure core's precision, with strict promotion so that a user's strict settings are known to work."""
    with float64(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
