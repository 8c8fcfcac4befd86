"""A short pass through each library that is pinned. `make oldest` and `make newest` run it on those versions too."""

import io

import optax
import pandas as pd
import pytest

import sam_jax as sam
from sam_jax.runtime.compile import _accepted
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
    assert _accepted({"xla_no_such_option": 1, "xla_backend_optimization_level": 1}) == {
        "xla_backend_optimization_level"
    }
