"""The pure core: Theorem 1 as printed, padding, and JAX's transformations."""

import dataclasses
import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import sam_jax as sam
from tests import oracles
from tests.cases import FITS, PAPER, PAPER_BOX, series

MODEL, KEY = sam.models.Logistic(), jax.random.key(0)
DATA = sam.Transitions.from_series(series("logistic_paper")[0], dt=1.0)
FEW = DATA.take(slice(12))


def theorem_1(data, draws):
    return sam.draw(KEY, MODEL, data, draws=draws, method="sam", bounds=PAPER_BOX)


def test_theorem_1_equals_a_plain_loop(x64):
    xi = theorem_1(FEW, 20)
    items = [
        (block.rate[k], block.E[k], block.Z[k], block.Y[block.mask[:, k], k], block.N[..., k])
        for block in jax.device_get(xi.blocks)
        for k in range(len(block.E))
    ]
    expected = [
        [oracles.printed_theorem_1(PAPER, v, w, t, *items[k]) for k in row]
        for v, w, t, row in zip(*FEW, np.asarray(xi.layout), strict=True)
    ]
    np.testing.assert_allclose(sam.likelihood(MODEL, FEW, xi, PAPER), expected, rtol=1e-12)


def test_a_box_may_be_flat_in_a_parameter(x64):
    xi = sam.draw(KEY, MODEL, FEW, draws=20, method="sam", bounds=PAPER_BOX | {"sigma": (0.12, 0.12)})
    assert min(block.rate.min() for block in xi.blocks) == pytest.approx(0.18**2 / (2 * 0.12**2))


@pytest.mark.study
def test_more_padding_changes_no_value_and_no_gradient(x64):
    def padded(block):
        """With 40 further points, which the mask leaves out."""
        more = {name: getattr(block, name) for name in ("Y", "N", "mask")}
        return block._replace(
            **{name: np.pad(part, [(0, 40)] + [(0, 0)] * (part.ndim - 1)) for name, part in more.items()}
        )

    xi = sam.draw(jax.random.key(0), MODEL, FEW, draws=20, method="sam", bounds=PAPER_BOX)
    narrow, wide = (
        jax.jit(jax.value_and_grad(sam.log_likelihood, 3), static_argnums=0)(MODEL, FEW, one, PAPER)
        for one in (xi, dataclasses.replace(xi, blocks=tuple(map(padded, xi.blocks))))
    )
    np.testing.assert_allclose(jax.tree.leaves(narrow), jax.tree.leaves(wide), rtol=1e-11)


def test_the_papers_box_gives_two_points_a_draw(x64):
    xi = jax.device_get(theorem_1(DATA, 100))
    counts = np.concatenate([block.mask.sum(axis=0) for block in xi.blocks])[xi.layout]
    assert abs(counts.mean() - 2.004) < 4 * np.sqrt(2 / counts.size)


@pytest.mark.parametrize("name", ["line", "boundary"])
def test_guided_derivatives_match_finite_differences(x64, name):
    model, data, at = MODEL, FEW, {"delta": 0.8, "c": 900.0, "sigma": 0.4}
    if name == "boundary":
        model, data = sam.models.CKLS(), sam.Transitions.from_series([0.02, 0.01, 0.03], dt=1.0)
        at = {"kappa": 0.5, "mu": 0.06, "sigma": 0.2, "gamma": 0.6}
    xi = sam.draw(KEY, model, data, draws=4, around=at)

    def value(z):
        return sam.log_likelihood(model, data, xi, dict(zip(at, jnp.exp(z), strict=True)))

    z, steps = np.log(oracles.vector(at)) + 0.05, 1e-5 * np.eye(len(at))
    both = jax.jit(jax.value_and_grad(value))
    (above, slope_above), (below, slope_below) = (zip(*map(both, z + sign * steps), strict=True) for sign in (1, -1))
    np.testing.assert_allclose(both(z)[1], (np.array(above) - below) / 2e-5, rtol=1e-6, atol=1e-8)
    if name == "line":
        expected = (np.array(slope_above) - np.array(slope_below)) / 2e-5
        np.testing.assert_allclose(jax.jit(jax.hessian(value))(z), expected, rtol=1e-6)
        np.testing.assert_allclose(jax.jit(jax.vmap(value))(z + steps), above, rtol=1e-13)


def test_the_fits_curvature_is_the_autodiff_hessian(x64):
    model, values = sam.models.OrnsteinUhlenbeck(), series("igbm_uneven")[0][:50]
    result, data = sam.fit(model, values, dt=1.0), sam.Transitions.from_series(values, dt=1.0)
    xi = sam.draw(KEY, model, data, draws=1, around=result.params)
    hessian = jax.jit(
        jax.hessian(lambda x: sam.log_likelihood(model, data, xi, dict(zip(result.params, x, strict=True))))
    )
    expected = np.sqrt(np.diag(np.linalg.inv(-np.asarray(hessian(oracles.vector(result.params))))))
    np.testing.assert_allclose(oracles.vector(result.bse), expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["line", "boundary"])
def test_guided_draws_are_unbiased_away_from_where_they_were_tuned(x64, name):
    model, around, p = MODEL, {"delta": 0.7, "c": 1200, "sigma": 0.4}, {"delta": 1.0, "c": 1000, "sigma": 0.5}
    data, truth = sam.Transitions(np.array([1500.0]), np.array([300.0]), np.ones(1)), -11.870458
    if name == "boundary":
        model, around, p = (
            sam.models.Jacobi(),
            {"kappa": 0.9, "mu": 0.4, "sigma": 0.45},
            {"kappa": 0.6, "mu": 0.4, "sigma": 0.5},
        )
        data = sam.Transitions(np.array([0.02]), np.array([0.2]), np.array([0.5]))
        truth = np.log(oracles.jacobi_density(p, 0.02, 0.2, 0.5))
    xi = sam.draw(KEY, model, data, draws=20_000, around=around)
    ratios = np.asarray(sam.likelihood(model, data, xi, p))[0] / np.exp(truth)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5 + 1e-6 < 0.002


@pytest.mark.parametrize("method", ["guided", "sam"])
def test_both_estimators_lower_for_cuda_without_callbacks(x64, method):
    xi = sam.draw(KEY, MODEL, FEW, draws=4, around=PAPER, method=method, bounds=PAPER_BOX)
    function = jax.jit(jax.value_and_grad(functools.partial(sam.log_likelihood, MODEL), 2))
    text = export.export(function, platforms=["cuda"])(FEW, xi, PAPER).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text


def test_the_likelihood_is_computed_in_logs(x64):
    data = sam.Transitions.from_series([700.0, 700 * np.exp(-4.5)], dt=1.0)
    xi = sam.draw(KEY, MODEL, data, around=PAPER)
    assert not sam.likelihood(MODEL, data, xi, PAPER).any()
    assert -1100 < sam.log_likelihood(MODEL, data, xi, PAPER) < -1000


def test_the_whole_series_matches_the_reference(x64):
    truth = FITS["logistic_paper"]
    xi = sam.draw(KEY, MODEL, DATA, draws=4, around=PAPER)
    assert abs(sam.log_likelihood(MODEL, DATA, xi, truth["params"]) - truth["llf"]) < 1e-3


def test_misuse_is_refused(x64):
    xi = sam.draw(KEY, MODEL, FEW, draws=2, around=PAPER)
    with pytest.raises(sam.DataError, match="12 transitions"):
        sam.log_likelihood(MODEL, DATA, xi, PAPER)
    with pytest.raises(sam.ModelError, match="lacks sigma"):
        sam.log_likelihood(MODEL, FEW, xi, {"delta": 0.1, "c": 1000.0})
    with pytest.raises(sam.ModelError, match="outside jit"):
        jax.jit(lambda key: sam.draw(key, MODEL, FEW, around=PAPER))(KEY)
    with pytest.raises(sam.ModelError, match="around="):
        sam.draw(KEY, MODEL, FEW)
    with pytest.raises(sam.ModelError, match="finite bounds for c"):
        sam.draw(KEY, MODEL, FEW, method="sam", bounds={"delta": (0.1, 0.2)})
    with pytest.raises(sam.ModelError, match="would not fit in memory"):
        sam.draw(KEY, MODEL, DATA, draws=10**7, around=PAPER)


def test_single_precision_is_refused_with_the_line_that_mends_it():
    with pytest.raises(sam.ModelError, match=r'jax.config.update\("jax_enable_x64", True\)'):
        sam.draw(KEY, MODEL, FEW, around=PAPER)


def test_importing_changes_no_setting_and_loads_little():
    script = """
import sys, jax
before = dict(jax.config.values)
import sam_jax as sam
sam.fit, sam.log_density, sam.simulate, sam.models.Logistic()
assert {name: jax.config.values[name] for name in before} == before
assert not {"pandas", "optax", "tqdm", "matplotlib", "scipy.stats", "polars", "xarray"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_random_element_that_was_drawn_near_a_boundary_serves_other_data(x64):
    model, p = (
        sam.Diffusion.from_formula("kappa*(mu - v)", "sigma*sqrt(v)", (0, None)),
        {"kappa": 1, "mu": 1, "sigma": 0.5},
    )
    near, other, touching = (sam.Transitions.from_series(v, dt=0.25) for v in ([0.15, 0.2], [0.6, 0.5], [1e-4, 1e-3]))
    xi = sam.draw(KEY, model, near, draws=2, around=p)
    for data in (near, other):
        assert sam.log_likelihood(model, data, xi, p) == pytest.approx(
            oracles.cir(p, data.v, 0.25).logpdf(data.w)[0], abs=1e-3
        )
    p |= {"sigma": 2.0}  # The process now reaches 0, which takes a mesh.
    xi = sam.draw(KEY, model, touching, draws=2, around=p)
    assert sam.log_likelihood(model, touching, xi, p) == pytest.approx(
        oracles.cir(p, 1e-4, 0.25).logpdf(1e-3), abs=1e-3
    )
    assert np.isnan(sam.log_likelihood(model, other, xi, p))
