"""The name of the state in a formula."""

import concurrent.futures

import pytest
import threadpoolctl

import sam_jax as sam
from tests.cases import fault, series

formula = sam.Diffusion.from_formula


@pytest.mark.parametrize("letter", ["x", "r", "S", "q", "level"])
@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        ("@-@^3", "sigma"),
        ("kappa*(mu - @)", "sigma"),
        ("mu*@", "sigma*@"),
        ("-k*@", "1"),
        ("0", "s*sqrt(@)"),
        ("sin(@)", "1"),
    ],
)
def test_a_formula_that_never_uses_its_state_is_refused(letter, drift, diffusion):
    with pytest.raises(sam.ModelError, match=r"never use the state.*state= \(--state\)"):
        formula(drift.replace("@", letter), diffusion.replace("@", letter))


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        ("mu", "sigma"),
        ("mu - sigma^2/2", "sigma"),
        ("r - q - s^2/2", "s"),
        ("0", "exp(h)"),
        ("lambda*sigma", "sigma"),
        ("(a + b)/252", "1"),
    ],
)
def test_brownian_motions_need_no_state(drift, diffusion):
    assert formula(drift, diffusion) == formula(drift, diffusion, state="v")


def test_a_named_state_is_fitted_and_saved(tmp_path):
    model = formula("x-x^3", "sigma", state="x")
    result = sam.fit(model, sam.read_series(fault("well.csv")))
    assert result.params == {"sigma": pytest.approx(0.697, abs=1e-3)}
    result.save(tmp_path / "fit.json")
    assert sam.load(tmp_path / "fit.json").model == model == formula("v-v^3", "sigma")
    assert formula("v*(m - x)", "s", state="x").param_names == ("v", "m", "s")
    for state, message in (("y", "never use the state, y"), ("exp", "must be a name"), (3, "must be a name")):
        with pytest.raises(sam.ModelError, match=message):
            formula("x-x^3", "sigma", state=state)


def test_fits_in_two_threads_give_blas_its_threads_back():
    def counts():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]

    values = series("logistic_sparse")[0]
    sam.fit(sam.models.Logistic(), values, dt=1)
    with threadpoolctl.threadpool_limits(2, "blas"), concurrent.futures.ThreadPoolExecutor(2) as pool:
        before = counts()
        [*pool.map(lambda k: sam.fit(sam.models.Logistic(), values[k:], dt=1), range(12))]
        assert counts() == before
