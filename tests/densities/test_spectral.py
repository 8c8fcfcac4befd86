"""The spectral density and the rule that selects it: long steps, tails, errors and the pure function."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import sam_jax as sam
from sam_jax.densities.spectral import cover
from tests import oracles
from tests.cases import DENSITIES, FITS, LONG_STEPS, PAPER, fault, series
from tests.oracles import assert_matches, vector
from tests.typed import kms, three_ways

LOGISTIC, WELL = sam.models.Logistic(), sam.models.DoubleWell()
SPARSE = series("logistic_very_sparse")


def fit_case(case, **options):
    values, times = series(case)
    return sam.fit(getattr(sam.models, (FITS | LONG_STEPS)[case]["model"])(), values, times=times, **options)


@pytest.mark.parametrize("case", LONG_STEPS)
def test_long_steps_and_boundaries_in_reach(case):
    result = fit_case(case)
    assert_matches(result, LONG_STEPS[case])
    assert result.method.startswith("spectral")


@pytest.mark.parametrize("case", ["logistic_paper", "igbm_uneven", "us_population", "tbill_CIR"])
def test_the_spectral_method_on_short_and_uneven_steps_and_trends(case):
    assert_matches(fit_case(case, method="spectral"), FITS[case])


def test_the_result_says_what_ran():
    dense, sparse, drawn = (
        fit_case("logistic_paper"),
        fit_case("logistic_sparse"),
        fit_case("logistic_sparse", draws=32),
    )
    assert [fit.method for fit in (dense, sparse, drawn, fit_case("tbill_CIR"))] == [
        "guided",
        "spectral",
        "guided",
        "closed_form",
    ]
    assert dense.numerical_error == drawn.numerical_error == sparse.llf_mc_se == sparse.draws == 0
    assert abs(sparse.llf - FITS["logistic_sparse"]["llf"]) < sparse.numerical_error < 1e-3
    assert "eigenfunctions" in sparse.summary()
    assert "numerical error" in sparse.summary()


def test_reference_densities():
    for row in DENSITIES:
        model = getattr(sam.models, row["model"])()
        value, error = sam.log_density(model, row["params"], row["v"], row["w"], row["dt"], method="spectral")
        assert abs(value - row["logpdf"]) < 2.5e-6 + error < 1e-5


@pytest.mark.parametrize("way", [1, 2])
def test_typed_models_and_wild_starts(way):
    start = {"delta": 20, "c": 300, "sigma": 3} if way == 1 else None
    assert_matches(
        sam.fit(three_ways("Logistic")[way], SPARSE[0], times=SPARSE[1], start=start), FITS["logistic_very_sparse"]
    )


@settings(max_examples=60)
@given(
    st.sampled_from(["OrnsteinUhlenbeck", "CIR", "Jacobi"]),
    st.floats(-2, 1),
    st.floats(-1.3, 1),
    st.floats(-3.5, 3.5),
    st.floats(-4, 4),
)
def test_the_reported_error_covers_the_true_one(name, log_t, log_shape, start, end):
    """κ = 1, and the shape is 2κμ/σ². The start and the end are normal scores of the stationary and transition laws."""
    t, shape, (first, second) = 10**log_t, 10**log_shape, stats.norm.cdf([start, end])
    p = kms(1.0, 0.4, (0.8 / shape) ** 0.5)
    if name == "Jacobi":  # Its oracle, a series, needs a longer step and values that are not too far apart.
        t, (v, w) = (
            max(t, 0.3),
            np.clip(stats.beta(shape, 1.5 * shape).ppf(stats.norm.cdf([start / 2, end / 2])), 1e-200, 1 - 1e-9),
        )
        truth = np.log(oracles.jacobi_density(p, v, w, t))
    else:
        law = oracles.ou if name == "OrnsteinUhlenbeck" else oracles.cir
        v = law(p, 0.4, 50.0).ppf(first)
        w = law(p, v, t).ppf(second)
        truth = law(p, v, t).logpdf(w)
    value, error = sam.log_density(getattr(sam.models, name)(), p, v, w, t, method="spectral")
    assert abs(value - truth) <= error + 1e-11  # The oracle's own rounding.
    assert error < 1e-5


def test_the_error_of_a_coarse_mesh_is_measured_and_covered():
    model, p = three_ways("CIR")[2], kms(0.5, 0.06, 0.3)
    values = sam.simulate(sam.models.CIR(), p, 0.05, np.arange(300) * 0.5)
    errors = []
    for mc_tol in (20.0, 0.001):
        result = sam.fit(model, values, dt=0.5, method="spectral", mc_tol=mc_tol)
        truth = oracles.cir(result.params, values[:-1], 0.5).logpdf(values[1:]).sum()
        assert abs(result.llf - truth) < result.numerical_error
        errors.append(result.numerical_error)
    assert errors[1] < 1e-4 < errors[0]


def test_a_far_tail_that_no_mesh_resolves():
    model, p = three_ways("OrnsteinUhlenbeck")[2], kms(1.0, 0.0, 1.0)
    w = np.array([0.3, 4.0, 12.0, 30.0])
    value, error = sam.log_density(model, p, 0.0, w, 1.0, method="spectral")
    assert np.all(np.abs(value - oracles.ou(p, 0.0, 1.0).logpdf(w)) <= error + 1e-9)
    values = np.append(sam.simulate(sam.models.OrnsteinUhlenbeck(), p, 0.0, np.arange(999.0)), 14.0)
    result, exact = (
        sam.fit(model, values, dt=1, method="spectral"),
        sam.fit(sam.models.OrnsteinUhlenbeck(), values, dt=1),
    )
    np.testing.assert_allclose(vector(result.params), vector(exact.params), atol=1e-4)
    np.testing.assert_allclose(vector(result.bse), vector(exact.bse), rtol=0.005)


@pytest.mark.study
def test_a_panel_with_steps_of_very_different_lengths():
    model, p, rng = three_ways("CIR")[2], kms(1.0, 0.5, 1.2), np.random.default_rng(0)
    times = [np.cumsum(10 ** rng.uniform(-4, 1, 80)) for _ in range(4)]
    panel = [sam.simulate(sam.models.CIR(), p, 0.3, own, seed=k) for k, own in enumerate(times)]
    result, exact = sam.fit(model, panel, times=times), sam.fit(sam.models.CIR(), panel, times=times)
    assert abs(result.llf - exact.llf) < result.numerical_error + 4 * result.llf_mc_se + 1e-6
    np.testing.assert_allclose(result.cov_params("robust"), exact.cov_params("robust"), rtol=0.01)


def test_a_trend_across_many_meshes_is_covered_in_bounded_work(monkeypatch):
    model = sam.models.BrownianMotion()
    values = sam.simulate(model, {"mu": 1.0, "sigma": 1.0}, 0.0, np.arange(100.0))
    whole = sam.fit(model, values, dt=1, method="spectral")
    monkeypatch.setattr(cover, "_MOST_SUBDOMAINS", 2)
    part = sam.fit(model, values, dt=1, method="spectral")
    assert (whole.method, part.method) == ("spectral", "spectral+splitting")
    for result in (whole, part):
        assert result.params == pytest.approx({"mu": np.diff(values).mean(), "sigma": np.diff(values).std()}, abs=1e-5)


@pytest.mark.optimised
@pytest.mark.study
def test_a_crash_gets_a_true_likelihood():
    model, data, p = (
        sam.models.ThetaLogistic(),
        sam.read_series(fault("crash.csv")),
        {"delta": 1, "c": 60, "sigma": 1, "gamma": 12},
    )
    assert sam.fit(model, data, fixed=p).llf == pytest.approx(-64.78256, abs=1e-4)
    with pytest.warns(sam.FitWarning) as caught:
        result = sam.fit(model, data)
    assert not any("Monte Carlo" in str(warning.message) for warning in caught)
    assert result.llf > -64.78256
    assert result.llf == pytest.approx(sam.fit(model, data, fixed=result.params).llf, abs=2e-3)


def test_a_boundary_that_moves_with_the_parameters_is_named():
    with pytest.raises(sam.ModelError, match=r"vanishes.*moves with the parameters"):
        sam.fit(sam.Diffusion.from_formula("a*v-b*v^3", "sqrt(c-d*v^2)"), sam.read_series(fault("edge.csv")))


@pytest.mark.study
def test_a_fit_with_draws_next_to_a_reflecting_boundary_is_the_default_one():
    model, p = sam.models.CKLS(), kms(1.0, 1.0, 1.5, gamma=0.2)
    with pytest.warns(sam.ApproximationWarning):
        values = sam.simulate(model, p, 1.0, np.arange(40) * 0.3)
    result, default = (sam.fit(model, values, dt=0.3, draws=draws, fixed={"gamma": 0.2}) for draws in (10, None))
    assert result.converged and abs(result.llf - default.llf) < 4 * result.llf_mc_se + 1e-3


def test_what_follows_a_sparse_fit():
    model, exact_model, p = three_ways("CIR")[2], sam.models.CIR(), kms(1.0, 0.5, 1.2)
    paths = sam.simulate(exact_model, p, 0.5, np.arange(150.0), paths=3)
    (result, *others), exact = sam.fit_many(model, paths, dt=1), sam.fit_many(exact_model, paths, dt=1)
    assert [fit.method for fit in (result, *others)] == ["spectral"] * 3
    assert [fit.llf for fit in (result, *others)] == pytest.approx([fit.llf for fit in exact], abs=1e-3)
    assert result.profile("sigma", values=[1.2]).interval == pytest.approx(exact[0].profile("sigma").interval, rel=1e-3)
    expected = stats.norm.ppf(oracles.cir(result.params, paths[0, :-1], 1.0).cdf(paths[0, 1:]))
    np.testing.assert_allclose(result.residuals(), expected, atol=1e-5)


@pytest.mark.study
@pytest.mark.parametrize("case", ["logistic_very_sparse", "logistic_paper", "tbill_CIR", "jacobi_both_ends"])
def test_the_pure_function_has_the_reference_value_and_curvature(x64, case):
    truth, (values, times) = (FITS | LONG_STEPS)[case], series(case)
    f = sam.make_log_likelihood(getattr(sam.models, truth["model"])(), values, times=times, around=truth["params"])
    theta, bse = vector(truth["params"]), vector(truth["bse"])

    def of_vector(x):
        return f(dict(zip(truth["params"], x, strict=True)))

    assert f(truth["params"]) == pytest.approx(truth["llf"], abs=1e-3)
    assert np.abs(np.asarray(jax.jit(jax.grad(of_vector))(theta)) * bse).max() < 0.002
    if case != "logistic_paper":  # test_core.py has the guided estimator's Hessian.
        covariance = np.linalg.inv(-np.asarray(jax.jit(jax.hessian(of_vector))(theta)))
        np.testing.assert_allclose(np.sqrt(np.diag(covariance)), bse, rtol=2e-3)
    points = np.stack([theta, theta + 3 * bse])
    np.testing.assert_allclose(jax.vmap(of_vector)(points), [of_vector(point) for point in points], rtol=1e-10)


def test_the_pure_function_is_nan_where_its_mesh_fails_and_refuses_misuse(x64):
    f = sam.make_log_likelihood(LOGISTIC, SPARSE[0], times=SPARSE[1])
    assert np.isnan(f({"delta": 1.0, "c": 1000.0, "sigma": 0.03}))
    with pytest.raises(sam.ModelError, match="lacks sigma"):
        f({"delta": 1.0, "c": 1000.0})
    with pytest.raises(sam.ModelError, match="outside jit"):
        jax.jit(lambda c: sam.make_log_likelihood(LOGISTIC, SPARSE[0], dt=1, around=PAPER | {"c": c}))(1.0)
    with pytest.raises(sam.ModelError, match=r"sam.draw"):
        sam.make_log_likelihood(LOGISTIC, SPARSE[0], dt=1, around=PAPER, method="sam")


def test_derivatives_where_eigenvalues_meet(x64):
    """The barrier is e⁻⁵⁰, so the modes of the two wells pair up to rounding."""
    p, panel = {"a": 1.0, "b": 1.0, "mu": 0.0, "sigma": 0.1}, [[1.0, 1.05, 0.93, 1.02], [-1.0, -0.95, -1.08, -1.01]]
    f = sam.make_log_likelihood(WELL, panel, dt=30.0, around=p, method="spectral")

    def independent(x):  # After 60 relaxation times, each value is a draw from the stationary law of its own well.
        def energy(v):
            return (x[0] * (v - x[2]) ** 2 - x[1] * (v - x[2]) ** 4 / 2) / x[3] ** 2

        grid = jnp.linspace(0.3, 1.6, 2000)
        return sum(
            jnp.sum(energy(jnp.array(own[1:])) - jnp.log(jnp.trapezoid(jnp.exp(energy(side * grid)), grid)))
            for side, own in zip((1, -1), panel, strict=True)
        )

    for derivative, tolerance in ((lambda g: g, 1e-8), (jax.grad, 1e-4), (jax.hessian, 1e-3)):
        found, expected = (
            jax.jit(derivative(g))(vector(p)) for g in (lambda x: f(dict(zip(p, x, strict=True))), independent)
        )
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("step", [1e8, 1e9, 2e9, 1e10])
def test_a_step_of_a_billion_relaxation_times_has_the_stationary_law(step):
    value, error = sam.log_density(LOGISTIC, PAPER, 700, 800, step)
    assert abs(value - stats.gamma(19, scale=50).logpdf(800)) <= error < 1e-4


def test_ckls_reflects_when_gamma_is_under_a_half():
    model, p = sam.models.CKLS(), kms(1.0, 1.0, 1.2, gamma=0.25)
    log_w = np.linspace(-60, 2.3, 2001)
    mass = integrate.simpson(np.exp(sam.log_density(model, p, 0.3, np.exp(log_w), 1.0).value + log_w), x=log_w)
    assert mass == pytest.approx(1, abs=1e-6)
    with_draws, by_default = (sam.log_density(model, p, 0.3, 0.2, 1.0, draws=draws).value for draws in (200, None))
    assert with_draws == pytest.approx(by_default, abs=1e-6)


def test_mapped_calls_solve_one_eigenproblem_at_a_time(x64):
    """Two batched eigenproblems at once could hold every thread of a small machine."""
    truth, (values, times) = LONG_STEPS["jacobi_both_ends"], series("jacobi_both_ends")
    f = sam.make_log_likelihood(sam.models.Jacobi(), values, times=times, around=truth["params"])
    points = {name: np.full(2, value) for name, value in truth["params"].items()}
    text = jax.jit(jax.vmap(f)).lower(points).as_text()
    assert re.findall(r"lapack_dsyevd.*?tensor<(\d+x)+f64>", text)
    assert not re.search(r"lapack_.*tensor<\d+x\d+x\d+xf64>", text)
