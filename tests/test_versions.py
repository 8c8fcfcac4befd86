"""A short pass through each library that is pinned. `make oldest` and `make newest` run it on those versions too."""

import io
import subprocess
import sys

import jax
import jax.numpy as jnp
import optax
import pandas as pd
import pytest

import sam_jax as sam
from sam_jax.runtime.compile import _is_known
from tests.cases import FITS, series
from tests.oracles import assert_matches


def test_guided_draws_from_a_formula():
    model = sam.Diffusion.from_formula("delta*v*(1 - v/c)", "sigma*v", (0, None))
    assert_matches(sam.fit(model, sam.datasets.us_population(), optimizer=optax.lbfgs()), FITS["us_population"])


def test_eigenfunctions():
    assert_matches(sam.fit(sam.models.Logistic(), series("logistic_sparse")[0], dt=1), FITS["logistic_sparse"])


def test_dates_in_a_file_and_in_pandas():
    values = pd.Series(sam.datasets.tbill().values, pd.period_range("1959Q1", periods=203, freq="Q"))
    texts = [values.to_timestamp().to_csv(date_format=form) for form in ("%d %b %Y %H:%M", "%d %b %Y")]
    for data in (values, *(sam.read_series(io.StringIO(text)) for text in texts)):
        assert sam.fit(sam.models.CIR(), data).llf == pytest.approx(FITS["tbill_CIR"]["llf"], abs=1e-5)


def test_this_compiler_takes_the_option_that_shortens_a_first_fit():
    """Options come and go with JAX, and one that is gone is left out in silence."""
    assert _is_known("xla_backend_optimization_level")


def test_dates_before_1677():
    text = "date,v\n1659-01-01,3.0\n1659-02-01,4.0\n1659-03-01,6.0\n"
    periods = pd.Series([3.0, 4, 6], pd.period_range("1659-01", periods=3, freq="M"))
    files = [sam.read_series(io.StringIO(text), date_format=form) for form in (None, "%Y-%m-%d")]
    assert all(str(data.times[1]).startswith("1659-02-01") for data in (*files, sam.as_series(periods)))


def test_a_cache_entry_that_was_cut_short_is_replaced(tmp_path):
    program = f"import sam_jax as sam; sam.enable_compilation_cache({str(tmp_path)!r}); "
    program += "sam.fit(sam.models.BrownianMotion(), [0, 1, 3], dt=1, fixed=dict(sigma=1))"
    subprocess.run([sys.executable, "-c", program], check=True)
    entries = {path: path.stat().st_size // 2 for path in tmp_path.glob("jit_*-cache")}
    for path, half in entries.items():
        path.write_bytes(path.read_bytes()[:half])
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", program], check=True)
    assert entries and all(path.stat().st_size > 1.5 * half for path, half in entries.items())


def test_steps_in_time_are_read_off_the_traced_operations():
    def drift(v, p):
        return jax.nn.relu(p["t"] - 0.3) + jnp.searchsorted(jnp.array([1.5]), p["t"])

    model = sam.Diffusion(drift, lambda v, p: p["s"], ["s"], inputs=["t"])
    assert sam.fit(model, [0, 0.245, 1.945], dt=1, fixed={"s": 1}).llf == pytest.approx(-1.837877, abs=1e-5)
