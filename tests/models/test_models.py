"""The catalogue, users' own models and formulas."""

import warnings
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sam_jax as sam
from sam_jax.models.formula import parse
from sam_jax.models.numerical import Numerical
from sam_jax.models.scalar import ScalarModel
from sam_jax.runtime.precision import float64
from tests.cases import PAPER
from tests.oracles import cir
from tests.typed import TYPED, three_ways

pytestmark = pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")


def test_every_model_is_typed_again():
    assert set(TYPED) == set(sam.models.__all__) - {"Vasicek", "Spline"}


@pytest.mark.parametrize("name", TYPED)
def test_typed_models_have_the_same_unit_diffusion_form(name):
    """The closed forms of the catalogue against autodiff and quadrature, and its bounds on Φ."""
    (model, *typed), p, v = three_ways(name), TYPED[name].params, np.full(5, float(TYPED[name].v0))

    def facts(model, transform):
        w = transform.flow(model, p, v, 32)(np.array([-1.5, -0.5, 0.1, 1.0, 2.5]))
        distance = transform.distance(model, p, v, w, 32)
        return jnp.stack([w, distance, model.phi(w, p), model.log_prefactor(v, w, p, 32)])

    with float64(True):
        expected = jax.jit(lambda: facts(typed[0], Numerical()))()
        for found in jax.jit(lambda: [facts(one, one.transform) for one in (model, *typed)])():
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)
        if bounds := model.phi_bounds:
            w = np.asarray(model.flow(v[0], p)(bounds.sign * np.linspace(-8, 30, 400)))
            phi = np.asarray(ScalarModel.phi(model, w, p))
            assert np.all(phi >= bounds.lower(p) - 1e-9)
            assert np.all(np.maximum.accumulate(phi[::-1])[::-1] <= bounds.upper(w, p) * (1 + 1e-9) + 1e-9)
    assert Numerical() not in (typed[0].transform, typed[1].transform)


@pytest.mark.study
@pytest.mark.parametrize(("name", "way"), [("Sine", 1), ("OrnsteinUhlenbeck", 2), ("CKLS", 1), ("DoubleWell", 2)])
def test_typed_models_give_the_same_fit(name, way):
    """benchmarks/typed.py does this for every model in both ways."""
    models, typed = three_ways(name), TYPED[name]
    values = sam.simulate(models[0], typed.params, typed.v0, np.arange(400) * typed.dt)
    built_in, own = (sam.fit(model, values, dt=typed.dt) for model in (models[0], models[way]))
    for key, value in built_in.params.items():
        error = np.hypot(own.mc_se[key], built_in.mc_se[key])
        assert abs(own.params[key] - value) <= 4 * error + 0.002 * built_in.bse[key]
        assert own.bse[key] == pytest.approx(built_in.bse[key], rel=0.02)


def test_a_diffusion_of_no_known_form_is_fitted_by_quadrature():
    model, typed = sam.Diffusion.from_formula("kappa*(mu - v)", "sqrt(a + b*v^2)"), TYPED["Student"]
    assert model.transform == Numerical()
    values = sam.simulate(sam.models.Student(), typed.params, 0.0, np.arange(300) * 0.2)
    student = sam.fit(sam.models.Student(), values, dt=0.2)
    variance = student.params["sigma"] ** 2
    result = sam.fit(model, values, dt=0.2, fixed={"a": variance, "b": variance})
    assert abs(result.llf - student.llf) < 4 * np.hypot(result.llf_mc_se, student.llf_mc_se) + 1e-4
    assert result.params["kappa"] == pytest.approx(student.params["kappa"], abs=0.02 * student.bse["kappa"])


def test_a_boundary_that_is_found_by_quadrature():
    model = sam.Diffusion.from_formula("kappa*(mu - v)", "sigma*sqrt(1 - v)", (None, 1))
    found = sam.log_density(model, {"kappa": 0.5, "mu": 0.94, "sigma": 0.15}, 0.99, [0.996, 0.94], 1.0, draws=100)
    expected = cir({"kappa": 0.5, "mu": 0.06, "sigma": 0.15}, 0.01, 1.0).logpdf([0.004, 0.06])
    np.testing.assert_allclose(found.value, expected, atol=1e-6)


def logistic(**options):
    return sam.Diffusion(*TYPED["Logistic"].functions, dict.fromkeys(PAPER, (0, inf)), (0, inf), **options)


def lower(p):
    return p["sigma"] ** 2 / 8 - p["delta"] / 2


def upper(v, p):
    return lower(p) + (p["delta"] / p["sigma"]) ** 2 / 2 * jnp.maximum((v / p["c"] - 1) ** 2, 1)


def test_a_users_transform_and_bounds_are_used():
    transform = (lambda v, p: -jnp.log(v) / p["sigma"], lambda x, p: jnp.exp(-p["sigma"] * x))
    model = logistic(transform=transform, phi_bounds=sam.PhiBounds(lower, upper, "below"))
    value, error = sam.log_density(model, PAPER, 700, 500, 1.0, method="sam", draws=5000)
    assert abs(value + 11.723367) < 4 * error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": (lambda v, p: jnp.log(v), lambda x, p: jnp.exp(x))}, "transform does not match"),
        ({"transform": (lambda v, p: jnp.log(v) / p["sigma"], lambda x, p: jnp.exp(x))}, "transform does not match"),
        ({"phi_bounds": sam.PhiBounds(lambda p: 0.0, upper, "below")}, "lower bound.*C₂"),
        ({"phi_bounds": sam.PhiBounds(lower, upper, "above")}, "upper bound.*C₃"),
    ],
)
def test_a_users_transform_and_bounds_are_checked(options, message):
    with pytest.raises(sam.ModelError, match=message):
        sam.log_density(logistic(**options), PAPER, 700, 500, 1.0)


def test_models_are_equal_by_value():
    def build(k):
        return sam.Diffusion(lambda v, p: -jnp.array([k, 0.0]).sum() * v, lambda v, p: p["s"], {"s": (0, inf)})

    assert len({build(1.0), build(1.0), build(1.0 + 1e-15)}) == 2
    assert len({sam.models.Vasicek(), sam.models.OrnsteinUhlenbeck(), sam.models.CIR()}) == 2


def test_a_diffusion_that_is_negative_throughout_stands_for_its_opposite():
    model = sam.Diffusion.from_formula("mu", "-sigma", params={"sigma": (0, None)})
    assert model.diffusion(0.0, {"mu": 0.0, "sigma": 2.0}) == 2


@given(st.floats(0.1, 5), st.floats(0.1, 3), st.floats(-3, 3))
def test_formulas_follow_the_rules_of_arithmetic(v, a, b):
    formula = parse("-a^2 + 2^b^2/v - lambda*(-v)^3 + exp(-abs(b))*pi + 1e-1", "drift", "v")
    expected = -(a**2) + 2 ** (b**2) / v + b * v**3 + np.exp(-abs(b)) * np.pi + 0.1
    with float64(True):
        assert formula.function(v, {"a": a, "b": b, "lambda": b}) == pytest.approx(expected, rel=1e-12, abs=1e-12)
    assert formula.names == ("a", "b", "lambda")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("v.real", "attribute access"),
        ("np.exp(v)", "attribute access"),
        ("v[0]", "subscript"),
        ("open('x')", "Unknown function 'open'"),
        ("k(m - v)", r"product with \*"),
        ("exp(v, 2)", "one argument"),
        ("'text'", "cannot hold"),
        ("v if a else 1", "cannot hold"),
        ("2v", "not a formula"),
        ("a*v # b", "'#'"),
        ("", "not a formula"),
        ("a+" * 600 + "1", "1000 at most"),
        ("-" * 50 + "v", "nested"),
        ("(" * 300 + "v" + ")" * 300, "not a formula"),
        ("9" * 400, "too large"),
    ],
)
def test_bad_formulas(text, message):
    with pytest.raises(sam.ModelError, match=message):
        sam.Diffusion.from_formula(text, "sigma")


@given(st.text("va1.e()[]+-*/^,_ :=expt", max_size=14))
def test_any_text_is_a_formula_or_a_model_error(text):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            formula = parse(text, "drift")
        except sam.ModelError:
            return
        assert np.shape(formula.function(jnp.array(1.5), dict.fromkeys(formula.names, 0.5))) == ()


def test_linear_multiplicative_refuses_parameters_that_leave_its_state_space():
    p = dict(zip(sam.models.LinearMultiplicative().param_names, [-1.0, 0.5, 0.2, 0.3], strict=True))
    with pytest.raises(sam.ModelError, match=r"theta1 \* theta4"):
        sam.log_density(sam.models.LinearMultiplicative(), p, 1, 1, 1)
