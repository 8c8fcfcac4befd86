"""The pure density: against the reference fits, closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sam_jax as sam
from sam_jax.runtime.precision import float64
from tests import oracles
from tests.cases import FITS, series

LOGISTIC, P = sam.models.Logistic(), {"delta": 1.0, "c": 1000.0, "sigma": 0.5}
TYPED_OU = sam.Diffusion.from_formula("k*(m + u + a*t - v)", "s", params={"s": (0, None)}, inputs=["u"])


def moves(case, size=1000):
    """Padded to one size, so that a model compiles once."""
    values, times = series(case)
    values, times = values[np.isfinite(values)], times[np.isfinite(values)]
    return [np.resize(part, size) for part in (values[:-1], values[1:], np.diff(times))], len(values) - 1


@pytest.mark.parametrize("case", FITS)
def test_it_sums_to_each_reference(x64, case):
    data, count = moves(case)
    value = sam.log_prob(getattr(sam.models, FITS[case]["model"])(), FITS[case]["params"], *data)
    assert value[:count].sum() == pytest.approx(FITS[case]["llf"], abs=0.01)


@pytest.mark.parametrize("case", ["logistic_very_sparse", "ckls_annual"])
def test_far_from_the_estimate_its_error_covers_the_true_one(x64, case):
    model, (data, _) = getattr(sam.models, FITS[case]["model"])(), moves(case, 200)
    for factor in (0.5, 2):
        p = {name: factor * value for name, value in FITS[case]["params"].items()}
        value, error = map(np.asarray, sam.log_prob(model, p, *data, return_error=True))
        truth = sam.log_density(model, p, *data, method="spectral")
        assert (np.abs(value - truth.value) <= error + 4 * truth.mc_se).all()
        assert np.median(error) < 1e-3 or (case, factor) == ("ckls_annual", 2)  # There paths reach infinity's image.


@given(st.floats(0.1, 2), st.floats(0.2, 2), st.floats(0.05, 2), st.floats(-3, 3), st.floats(-2, 2))
def test_inputs_and_time_against_the_closed_form(k, s, dt, deviate, t):
    level = 1 + 0.5 + 0.3 * (t - 1 / k)
    mean, sd = level + 0.3 * dt + (2 - level) * np.exp(-k * dt), s * np.sqrt(-np.expm1(-2 * k * dt) / (2 * k))
    with float64(True):
        p, inputs = {"k": k, "m": 1, "a": 0.3, "s": s}, {"u": 0.5, "t": t}
        value, error = map(float, sam.log_prob(TYPED_OU, p, 2, mean + deviate * sd, dt, inputs, return_error=True))
    assert abs(value - stats.norm.logpdf(mean + deviate * sd, mean, sd)) <= error + 1e-12 < 0.02


def test_derivatives_in_every_argument_match_differences(x64):
    def f(x):
        return sam.log_prob(LOGISTIC, dict(zip(P, x[:3], strict=True)), *x[3:])

    x = np.array([*P.values(), 700.0, 1200.0, 1.5])
    steps = np.diag(1e-5 * x)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(f)))(np.concatenate([x + steps, x - steps, [x]]))
    np.testing.assert_allclose(gradients[-1], (values[:6] - values[6:12]) / (2e-5 * x), rtol=1e-5)
    differences = (gradients[:6] - gradients[6:12]) / (2e-5 * x[:, None])
    np.testing.assert_allclose(jax.jit(jax.hessian(f))(x) * np.outer(x, x), differences * np.outer(x, x), atol=1e-4)


def test_a_finer_resolution_is_more_accurate(x64):
    model, p = sam.Diffusion.from_formula("k*(m - v)", "s*sqrt(v)", (0, None)), {"k": 3.0, "m": 5.0, "s": 0.4}
    truth = oracles.cir({"kappa": 3.0, "mu": 5.0, "sigma": 0.4}, 4.0, 3.0).logpdf(5.5)
    coarse, fine = (abs(float(sam.log_prob(model, p, 4.0, 5.5, 3.0, resolution=r)) - truth) for r in (1, 3))
    assert fine < coarse / 10 < 1e-3


def test_each_move_may_have_its_own_parameters(x64):
    c, w = np.array([[800.0], [1200.0]]), np.array([600.0, 900.0, 1500.0])
    expected = [sam.log_density(LOGISTIC, P | {"c": one}, 700.0, w, 1.0, method="spectral").value for one in c[:, 0]]
    np.testing.assert_allclose(sam.log_prob(LOGISTIC, P | {"c": c}, 700, w, 1), expected, atol=1e-5)
    assert sam.log_prob(LOGISTIC, P, 700, [], 1).shape == (0,)


def test_the_weights_of_a_network_are_one_parameter(x64):
    weights = [{"w": jnp.array([[1.0, 0.5]]), "b": jnp.array([0.1, -0.2])}, {"w": jnp.array([-1.0, -2.0])}]

    def drift(v, p):
        first, second = p["net"]
        return jnp.tanh(v * first["w"][0] + first["b"]) @ second["w"]

    net = sam.Diffusion(drift, lambda v, p: p["s"], {"net": sam.Parameter(start=weights), "s": (0, None)})
    typed = sam.Diffusion.from_formula("a*tanh(v + 0.1) - 2*tanh(0.5*v - 0.2)", "s")
    data = (np.array([0.3, -1.0]), np.array([1.0, 0.2]), 0.7)
    value, slope = jax.value_and_grad(lambda p: sam.log_prob(net, p, *data).sum())({"net": weights, "s": 0.8})
    same, in_a = jax.value_and_grad(lambda p: sam.log_prob(typed, p, *data).sum())({"a": -1.0, "s": 0.8})
    np.testing.assert_allclose([value, slope["net"][1]["w"][0]], [same, in_a["a"]], rtol=1e-9)
    assert net.param_names[:3] == ("net.0.b[0]", "net.0.b[1]", "net.0.w[0,0]")


def test_where_it_does_not_apply_no_bare_number_comes_back(x64):
    model = sam.models.OrnsteinUhlenbeck().with_boundaries(lower=(0, "reflecting"))
    p, w = {"kappa": 1.0, "mu": 0.0, "sigma": np.array([0.1, 1.0, -1.0, 1.0])}, np.array([3.0, 0.01, 3.0, -1.0])
    value, error = map(np.asarray, sam.log_prob(model, p, 5.0, w, 0.5, return_error=True))
    assert error[0] < 1e-4 and error[1:].tolist() == [np.inf, np.inf, 0] and np.isfinite(value[:2]).all()
    np.testing.assert_array_equal(sam.log_prob(model, p, 5.0, w, 0.5)[1:], [np.nan, np.nan, -np.inf])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": {"delta": 1.0}}, "lacks c, sigma"),
        ({"resolution": 1.5}, "whole number"),
        ({"resolution": 1000}, "at most 32"),
        ({"w": np.ones(3), "v": np.ones(2)}, r"broadcast.*\(2,\), \(3,\)"),
        ({"inputs": {"u": 1}}, "reads no inputs"),
        ({"model": TYPED_OU, "params": dict.fromkeys("kmas", 1.0), "inputs": {"u": 1}}, "reads t"),
        ({"model": sam.Latent(LOGISTIC, sam.noise.Poisson())}, "model.dynamics"),
    ],
)
def test_bad_arguments(x64, change, message):
    with pytest.raises((sam.ModelError, sam.DataError), match=message):
        sam.log_prob(**{"model": LOGISTIC, "params": P, "v": 1.0, "w": 1.0, "dt": 1.0} | change)
