"""`maximize` and `sandwich` under JAX's transformations, and the autodiff Hessian of `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sam_jax as sam
from tests.cases import FITS, PAPER, PAPER_BOX, series
from tests.oracles import vector

MODEL, KEY, TRUTH = sam.models.Logistic(), jax.random.key(0), FITS["logistic_paper"]
DATA = sam.Transitions.from_series(series("logistic_paper")[0], dt=1.0)
FAR = {"delta": 0.05, "c": 1150.0, "sigma": 0.115}
THETA, BSE = vector(TRUTH["params"]), vector(TRUTH["bse"])


def ordered(params):
    """A pytree comes back with its keys sorted."""
    return np.stack([params[name] for name in MODEL.param_names], axis=-1)


def errors_of(covariance):
    return np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))


@pytest.mark.parametrize("method", [pytest.param("guided", marks=pytest.mark.study), "sam"])
def test_a_whole_fit_meets_the_reference_and_lowers_for_cuda(x64, method):
    guided = sam.draw(KEY, MODEL, DATA, draws=8, around=PAPER)
    xi = guided if method == "guided" else sam.draw(KEY, MODEL, DATA, draws=100, method="sam", bounds=PAPER_BOX)

    def study(xi, smooth, start):
        top = sam.maximize(MODEL, DATA, xi, start, bounds=PAPER_BOX)
        return top, sam.sandwich(MODEL, DATA, xi, top.params, smooth)

    arguments = (xi, guided if method == "sam" else None, {n: jnp.array([FAR[n], PAPER[n]]) for n in PAPER})
    traced = jax.jit(jax.vmap(study, (None, None, 0))).trace(*arguments)
    top, errors = jax.device_get(traced.lower().compile()(*arguments))
    assert top.converged.all()
    assert np.all(np.abs(ordered(top.params) - THETA) < 4 * errors_of(errors.mc_cov) + 0.002 * BSE)
    np.testing.assert_allclose(errors_of(errors.cov), [BSE, BSE], rtol=0.02)
    np.testing.assert_allclose(errors.mc_cov, errors.cov @ errors.A @ errors.cov / xi.layout.shape[1], rtol=1e-9)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()

    # fit has its own draws, and pools their moments in blocks. Two estimates of Aₙ from 1000 transitions agree so well.
    result = sam.fit(MODEL, DATA, method=method, draws=xi.layout.shape[1], bounds=PAPER_BOX, mc_tol=1)
    assert abs(top.llf[0] - result.llf) < 4 * 2**0.5 * result.llf_mc_se
    np.testing.assert_allclose(errors_of(errors.mc_cov)[0], vector(result.mc_se), rtol=0.25)
    np.testing.assert_allclose(errors_of(errors.robust_cov)[0], errors_of(result.cov_params("robust")), rtol=0.02)


@pytest.fixture
def euler(x64):
    """Quick to compile, and its maximum is a regression."""
    slope, intercept = np.polyfit(DATA.v, DATA.w / DATA.v - 1, 1)
    expected = [intercept, -intercept / slope, np.std(DATA.w / DATA.v - 1 - slope * DATA.v)]
    return sam.draw(KEY, MODEL, DATA, draws=1, method="euler"), np.array(expected)


@pytest.mark.parametrize("optimizer", [None, "lbfgs", optax.adam(0.1), optax.lbfgs()])
def test_every_optimiser_reaches_the_maximum(euler, optimizer):
    top = jax.jit(lambda start: sam.maximize(MODEL, DATA, euler[0], start, optimizer))(FAR)
    assert top.converged
    assert np.all(np.abs(ordered(top.params) - euler[1]) < 0.003 * BSE)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.5)])
def test_bounds_hold_and_may_be_traced(euler, optimizer):
    climb = jax.jit(lambda bounds: sam.maximize(MODEL, DATA, euler[0], FAR, optimizer, bounds))
    held = vector(sam.fit(MODEL, DATA, method="euler", fixed={"delta": 0.15}).params)
    for top in (climb({"delta": (0.15, 1.0)}), climb({"delta": (0.15, 0.15)})):
        assert (top.converged, top.params["delta"]) == (True, 0.15)
        assert np.all(np.abs(ordered(top.params) - held) < 0.003 * BSE)


def test_no_maximum_and_a_bad_start_are_not_called_converged(euler):
    climb = jax.jit(lambda data, start: sam.maximize(MODEL, data, euler[0], start))
    runaway = DATA._replace(w=DATA.w * (DATA.v / 1000) ** 0.3)  # Growth that rises with the level has no ceiling.
    assert not climb(runaway, PAPER).converged
    top = climb(DATA, PAPER | {"sigma": -1.0})
    assert (top.converged, np.isnan(top.llf)) == (False, True)


def test_theorem_1_needs_smooth_draws_only_with_parameters_in_sigma(x64):
    few = DATA.take(slice(12))
    xi = sam.draw(KEY, MODEL, few, draws=20, method="sam", bounds=PAPER_BOX)
    for smooth in (None, xi):
        with pytest.raises(sam.ModelError, match=r"no mean.*smooth="):
            sam.sandwich(MODEL, few, xi, PAPER, smooth)
    sine, few = sam.models.Sine(), few._replace(v=few.v / 1000, w=few.w / 1000)
    xi = sam.draw(KEY, sine, few, draws=2, method="sam", bounds={"mu": (0, 6)})
    assert jax.eval_shape(lambda: sam.sandwich(sine, few, xi, {"mu": 1.0})).B.shape == (1, 1)


@pytest.mark.parametrize("case", ["logistic_paper", "logistic_sparse", "tbill_CIR"])
def test_fit_with_the_autodiff_hessian(case):
    (values, times), model = series(case), getattr(sam.models, FITS[case]["model"])()
    exact, plain = (sam.fit(model, values, times=times, hessian=how) for how in ("autodiff", "differences"))
    np.testing.assert_allclose(vector(exact.bse), vector(FITS[case]["bse"]), rtol=0.002)
    np.testing.assert_allclose(vector(exact.bse), vector(plain.bse), rtol=1e-4)
    assert exact.bse != plain.bse
    with pytest.raises(sam.ModelError, match="Did you mean 'autodiff'"):
        sam.fit(model, values, times=times, hessian="autodif")
