"""Both estimators against true transition densities."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import sam_jax as sam
from sam_jax.core.guided.product import draw_order, exp_minus_integral, group_points
from sam_jax.numerics.bessel import log_scaled_bessel
from sam_jax.runtime.precision import float64
from tests import oracles
from tests.cases import DENSITIES, PAPER

ROUNDING = 2.5e-6
GROUPS = [list(rows) for _, rows in itertools.groupby(DENSITIES, lambda r: (r["model"], r["params"], r["v"]))]
CASES = [
    pytest.param(rows, method, id=f"{rows[0]['model']}-{rows[0]['v']}-{method}")
    for rows in GROUPS
    for method in ("guided", "sam", "am")
    if method == "guided" or getattr(sam.models, rows[0]["model"]).phi_bounds
    if method != "am" or rows[0]["model"] == "Logistic"
]


@pytest.mark.parametrize(("rows", "method"), CASES)
def test_reference_densities(rows, method):
    first, ends = rows[0], [row["w"] for row in rows]
    model, draws = getattr(sam.models, first["model"])(), None if method == "guided" else 100_000
    value, error = sam.log_density(model, first["params"], first["v"], ends, first["dt"], method=method, draws=draws)
    assert np.all(error < 0.01)
    assert np.all(np.abs(value - [row["logpdf"] for row in rows]) <= 4 * error + ROUNDING)


@pytest.mark.parametrize("kappa", [1e-9, 1e-4, 1.0, 2.19, 2.2, 50.0])
@pytest.mark.parametrize("method", ["auto", "guided"])
def test_ou_and_gompertz_are_exact(kappa, method):
    v, w = 0.3, np.array([-0.4, 0.31, 2.0])
    expected = oracles.ou({"kappa": kappa, "mu": 0.5, "sigma": 0.8}, v, 1.0).logpdf(w)
    found = sam.log_density(sam.models.Vasicek(), {"kappa": kappa, "mu": 0.5, "sigma": 0.8}, v, w, 1.0, method=method)
    np.testing.assert_allclose(found.value, expected, rtol=0, atol=1e-9)

    logs = oracles.ou({"kappa": kappa, "mu": 0.5 - 0.32 / kappa, "sigma": 0.8}, v, 1.0).logpdf(w) - w
    found = sam.log_density(
        sam.models.Gompertz(),
        {"delta": kappa, "c": np.exp(0.5), "sigma": 0.8},
        np.exp(v),
        np.exp(w),
        1.0,
        method=method,
    )
    np.testing.assert_allclose(found.value, logs, rtol=0, atol=1e-9)


@given(st.floats(0.1, 3), st.floats(0.05, 8), st.floats(-5, -1), st.floats(-5, -1), st.floats(0.05, 4))
def test_cir_matches_its_closed_form_on_both_sides_of_fellers_condition(kappa, feller, log_v, log_w, t):
    p, v, w = {"kappa": kappa, "mu": feller * 0.02 / kappa, "sigma": 0.2}, 10**log_v, 10**log_w
    for draws in (200, None):  # The guided estimator, and the library's own closed form.
        value, error = sam.log_density(sam.models.CIR(), p, v, w, t, draws=draws)
        assert abs(value - oracles.cir(p, v, t).logpdf(w)) <= 4 * error + 1e-6


@pytest.mark.parametrize(("v", "w"), [(0.01, 0.03), (0.02, 0.2), (0.99, 0.95)])
def test_jacobi_next_to_either_boundary(v, w):
    p = {"kappa": 0.6, "mu": 0.4, "sigma": 0.5}
    value, error = sam.log_density(sam.models.Jacobi(), p, v, w, 0.5, method="guided")
    assert abs(value - np.log(oracles.jacobi_density(p, v, w, 0.5))) <= 4 * error + 1e-7


def test_draws_give_way_where_both_boundaries_are_in_reach():
    p = {"kappa": 1.5, "mu": 0.5, "sigma": 1.0}
    found = sam.log_density(sam.models.Jacobi(), p, 0.5, 0.5, 1.0, draws=200)
    assert found.value == pytest.approx(np.log(oracles.jacobi_density(p, 0.5, 0.5, 1.0)), abs=1e-6)


def test_a_move_of_thirty_standard_deviations():
    def phi(u):
        return 0.5 * (1 - np.exp(0.1 * u) / 1000) ** 2 + 0.1**2 / 8 - 0.05

    x, w = np.log(700) / 0.1, 700 * np.exp(3)
    climb = 0.95 * 30 - 10 * (w - 700) / 1000
    expected = oracles.log_kernel_on_grid(phi, x, x + 30, 1.0, x - 4, x + 34) + climb - np.log(0.1 * w)
    value, error = sam.log_density(sam.models.Logistic(), PAPER, 700, w, 1.0)
    assert abs(value - expected) <= 4 * error + 1e-3


@pytest.mark.parametrize("anchors", [2, 4, 8])
def test_the_series_is_unbiased_where_its_high_orders_matter(anchors):
    """f has narrow peaks between the anchors, so I₀ is 0 and the series carries everything."""
    size = {2: 0.3, 4: 1.0, 8: 1.5}[anchors]
    order, probes = draw_order(rng := np.random.default_rng(0), anchors, 400_000)
    with float64(True):
        fraction, grouping = jax.jit(group_points, static_argnums=0)(anchors, order, rng.random((probes, len(order))))
        f = 2 * size * np.cos(np.pi * anchors * np.asarray(fraction)) ** 2
        log_scale, factor = map(np.asarray, exp_minus_integral(lambda row: (row[None], True), f, grouping))
    weights = np.exp(log_scale) * factor
    error = weights.std() / len(weights) ** 0.5
    assert abs(weights.mean() - np.exp(-size)) < 4 * error < abs(1 - size + size**2 / 2 - np.exp(-size))


def test_bessel_function():
    nu, z = np.meshgrid([-0.95, -0.3, 0, 0.5, 3, 19.9, 20.1, 80], [1e-2, 1, 10, 19.9, 20.1, 300, 1e7])
    with float64(True):
        found = np.asarray(log_scaled_bessel(nu, np.log(z)))
    np.testing.assert_allclose(found, np.log(special.ive(nu, z)), rtol=0, atol=2e-10)


def test_arguments_broadcast():
    model = sam.models.Logistic()
    assert sam.log_density(model, PAPER, [[600], [700]], [650, 700, 750], 1.0).mc_se.shape == (2, 3)
    assert np.ndim(sam.log_density(model, PAPER, 600, 650, 1.0).value) == 0
    with pytest.raises(sam.DataError, match="broadcast"):
        sam.log_density(model, PAPER, [600, 700], [650, 700, 750], 1.0)
