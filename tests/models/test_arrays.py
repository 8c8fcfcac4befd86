"""Parameters that are arrays or pytrees, and the spline that is built on them."""

import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import sam_jax as sam
from sam_jax.runtime.precision import float64
from tests.cases import FITS, series

VALUES, TIMES = series("double_well")
DT = TIMES[1] - TIMES[0]
CUBIC = sam.Diffusion(
    lambda v, p: jnp.polyval(p["c"], v), lambda v, p: p["sigma"], {"c": sam.Parameter(shape=(4,)), "sigma": (0, np.inf)}
)
TREE = {"line": sam.Parameter(start={"k": np.ones((1, 1)), "m": 0.0}), "s": sam.Parameter(bounds=(0, None), start=1)}
LINEAR = sam.Diffusion(lambda v, p: p["line"]["k"][0, 0] * (p["line"]["m"] - v), lambda v, p: p["s"], TREE)


@pytest.fixture(scope="module")
def cubic():
    return sam.fit(CUBIC, VALUES, dt=DT)


def test_an_array_gives_the_fit_of_the_same_scalars(cubic):
    typed = sam.fit(sam.Diffusion.from_formula("a*v^3 + b*v^2 + c*v + d", "s"), VALUES, dt=DT)
    estimate, errors = (np.append(*part.values()) for part in (cubic.params, cubic.bse))
    assert cubic.params["c"].shape == cubic.mc_se["c"].shape == cubic.conf_int()["c"][0].shape == (4,)
    assert (np.abs(estimate - [*typed.params.values()]) < 0.02 * errors).all()
    np.testing.assert_allclose(errors, [*typed.bse.values()], rtol=0.01)
    assert cubic.llf == pytest.approx(typed.llf, abs=0.01) and cubic.df_model == 5 and "c[3]" in cubic.summary()


def test_what_follows_such_a_fit(cubic):
    wald, profile = np.array(cubic.conf_int()["c"])[:, 3], cubic.profile("c[3]", values=[0.0])
    np.testing.assert_allclose(profile.interval, wald, atol=0.1 * cubic.bse["c"][3])
    held = sam.fit(CUBIC, VALUES, dt=DT, fixed={"c[3]": 0}, start=cubic.params, bounds={"c": (-9, 9)})
    assert held.llf == pytest.approx(profile.llf[0], abs=0.02) and held.bse["c"][3] == 0
    for model in (None, pickle.loads(pickle.dumps(CUBIC))):
        loaded = sam.load(io.StringIO(cubic.to_json()), model=model)
        assert loaded.summary() == cubic.summary() and (loaded.params["c"] == cubic.params["c"]).all()
    assert [*cubic.to_frame().index] == ["c[0]", "c[1]", "c[2]", "c[3]", "sigma"]
    with pytest.raises(sam.ModelError, match=r"one element, such as 'c\[0\]'"):
        cubic.profile("c")


def test_the_pure_core_takes_and_gives_arrays(x64):
    data = sam.Transitions.from_series(VALUES, dt=DT)
    xi, start = sam.draw(jax.random.key(0), CUBIC, data, draws=1, method="euler"), {"c": jnp.zeros(4), "sigma": 1.0}
    top = jax.jit(lambda start: sam.maximize(CUBIC, data, xi, start))(start)
    np.testing.assert_allclose(top.params["c"], np.polyfit(data.v, (data.w - data.v) / DT, 3), atol=1e-5)
    assert np.abs(jax.grad(lambda p: sam.log_likelihood(CUBIC, data, xi, p))(top.params)["c"]).max() < 1e-2


def test_a_pytree_with_groups_noise_and_a_substitution():
    panel, ou = [VALUES[:200], VALUES[200:400]], sam.models.OrnsteinUhlenbeck()
    own, built_in = sam.fit(LINEAR, panel, dt=DT, by=["s"]), sam.fit(ou, panel, dt=DT, by=["sigma"])
    assert own.llf == pytest.approx(built_in.llf, abs=0.01) and own.params_of(1)["line"]["k"].shape == (1, 1)
    assert own.params["line"]["m"] == pytest.approx(built_in.params["mu"], abs=0.02 * built_in.bse["mu"])
    assert sam.load(io.StringIO(own.to_json())).params["line.m"] == own.params["line"]["m"]
    p = {"line": {"k": [[0.5]], "m": 0.2}, "log_s": 0.0, "tau": 0.1}
    noisy = sam.fit(sam.Latent(LINEAR.substitute(s="exp(log_s)"), sam.noise.Normal()), panel, dt=DT, fixed=p)
    same = sam.fit(
        sam.Latent(ou, sam.noise.Normal()), panel, dt=DT, fixed={"kappa": 0.5, "mu": 0.2, "sigma": 1, "tau": 0.1}
    )
    assert noisy.llf == pytest.approx(same.llf, abs=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sam.Parameter(shape=(0,)), "positive whole numbers"),
        (lambda: sam.Parameter(shape=3, start=[1, 2]), r"of the shape \(3,\)"),
        (lambda: sam.Parameter(bounds=(0, 1), start=[0.5, 2]), "inside the bounds"),
        (lambda: sam.Parameter(start={"f": jnp.tanh}), "numbers only"),
        (lambda: CUBIC.check_params({"c": [1, 2], "sigma": 1}), r"c must be an array of shape \(4,\)"),
        (lambda: CUBIC.check_params({"sigma": 1}), "lacks c\\."),
        (lambda: LINEAR.check_params({"line": [1, 2], "s": 1}), "a pytree like its start"),
        (lambda: CUBIC.substitute(c="a"), "Replace an element"),
        (lambda: sam.Diffusion.from_formula("c*v", "1", params={"c": sam.Parameter(2)}), "one number here"),
        (lambda: sam.models.Spline(2), "from 3 to 50"),
        (lambda: sam.models.Spline([0, 2, 1]), "above the one before"),
        (lambda: sam.fit(sam.models.Spline(), [1, 2, 3] * 9, dt=1), "3 distinct values"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((sam.ModelError, sam.DataError), match=message):
        call()


@given(st.integers(0, 10**6))
def test_the_spline_is_the_natural_one_and_linear_outside(seed):
    rng = np.random.default_rng(seed)
    knots, values, v = np.cumsum(rng.uniform(0.1, 1, 5)), rng.normal(size=5), rng.uniform(-5, 10, 20)
    spline, inside = CubicSpline(knots, values, bc_type="natural"), np.clip(v, knots[0], knots[-1])
    with float64(True):
        found = sam.models.Spline(5).drift(v, {"knots": knots, "drift": values})
    np.testing.assert_allclose(found, spline(inside) + spline(inside, 1) * (v - inside), atol=1e-9)


def test_a_spline_finds_the_double_well():
    result, truth = sam.fit(sam.models.Spline(knots=7), VALUES, dt=DT), FITS["double_well"]
    knots = result.params["knots"]
    np.testing.assert_allclose(knots[3], np.median(VALUES))
    drift = np.asarray(sam.models.DoubleWell().drift(knots, truth["params"]))
    assert (np.abs(result.params["drift"] - drift) < 2 * result.bse["drift"]).all()
    assert result.converged and result.df_model == 8 and result.llf > truth["llf"] - 1
    loaded = sam.load(io.StringIO(result.to_json()))
    assert loaded.model == result.model and len(loaded.plot_coefficients().axes) == 2
