"""Nonlinear systems of one state, against a plain filter on a grid; and what is said of the same with two states."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sam_jax as sam
from tests.filters.paths.test_nonlinear_systems import errors_of, positive
from tests.oracles import grid_filter

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")]

WELLS = "dx = (x - x^3)*dt + s*dB; y ~ Normal(x, tau)"
ROOTS = "dx = 0.3*(1.5 - x)*dt + s*dB; y ~ Normal(x^2, tau)"
FIRST = "; x(0) ~ Normal(0.5, 1)"
ROWS = np.arange(25.0)


def plain(lines, p, values):
    power = 2 if ROOTS in lines else 1
    return grid_filter(
        (lambda x: 0.3 * (1.5 - x)) if ROOTS in lines else (lambda x: x - x**3),
        lambda x: p["s"] + 0 * x,
        stats.norm(0.5, 1).logpdf if FIRST in lines else None,
        lambda y, x: stats.norm.logpdf(y, x**power, p["tau"]),
        values,
        np.diff(ROWS),
        (-6, 7),
    )


@pytest.mark.parametrize("lines", [pytest.param(ROOTS, marks=pytest.mark.study), WELLS + FIRST])
@settings(max_examples=4)
@given(st.floats(0.4, 1), st.floats(0.25, 1), st.integers(0, 99))
def test_two_wells_or_two_roots_give_the_likelihood_of_a_grid(lines, s, tau, seed):
    system, p = positive(lines, "s tau"), {"s": s, "tau": tau}
    values = sam.simulate(system, p, None if FIRST in lines else [1.0], ROWS, seed=seed)[:, 0]
    result = sam.fit(system, values, dt=1, fixed=p)
    assert result.method == "chain" and abs(result.llf - plain(lines, p, values)[0]) < errors_of(result) + 1e-4 < 0.03


def test_a_fit_its_states_and_its_pure_function_follow_both_roots(x64):
    system = positive(ROOTS, "s tau")
    values = sam.simulate(system, {"s": 0.9, "tau": 0.4}, [1.0], ROWS, seed=1)[:, 0]
    pure = sam.make_log_likelihood(system, values, dt=1, around=(p := {"s": 0.9, "tau": 0.4}))
    value, score = jax.jit(jax.value_and_grad(pure))(p)
    above, below = (plain(ROOTS, p | {"s": s}, values)[0] for s in (0.901, 0.899))
    assert (value, score["s"]) == pytest.approx(((above + below) / 2, (above - below) / 0.002), abs=0.01)
    result = sam.fit(system, values, dt=1, fixed={"tau": 0.4})
    llf, x, *laws = plain(ROOTS, result.params, values)
    assert result.converged and abs(result.llf - llf) < errors_of(result) + 1e-4 and llf > value - pure.error(p)
    assert (laws[1][:, x < 0].sum(axis=1) > 0.1).any()
    for found, mass in zip((result.filter(), result.smooth()), laws, strict=True):
        assert np.allclose(found.mean[:, 0], mass @ x, atol=0.01)
        assert np.allclose(found.sd[:, 0], np.sqrt(mass @ x**2 - (mass @ x) ** 2), rtol=0.02)


@pytest.mark.study
def test_inputs_time_and_several_columns_are_read_as_kalmans_filter_reads_them():
    """The cube of the second system's mean has no weight, but makes it nonlinear."""
    lines = "dx = (u + (t > 2.4) - x)*dt + s*dB; a ~ Normal(x + c*x^{}, 0.4); b ~ LogNormal(exp(x + u), 0.5); x(0) = u"
    linear, cubic = (sam.System.from_equations(lines.format(k), inputs=["u"], interpolate=["u"]) for k in (1, 3))
    design, p = (
        {"times": np.array([0, 0.4, 1, 1, 2, 3.5, 4]), "inputs": {"u": [1, 0, 2, 2, 1, -1, 0]}},
        {"s": 1, "c": 0},
    )
    values = np.array([[1.2, 0.3, np.nan, 1.1, 0.9, 1.4, 0.2], [6, np.nan, 20, 31, 9, 1.5, np.nan]]).T
    exact, found = (sam.fit(system, values, fixed=p, **design) for system in (linear, cubic))
    assert (exact.method, found.method) == ("kalman", "chain") and abs(found.llf - exact.llf) < errors_of(found) < 0.03


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.study) for seed in (4, 9))])
def test_with_a_second_state_the_errors_cover_a_missed_root(seed):
    """That state is apart, so its own likelihood is known. With these seeds the draws miss about 0.4."""
    other, rng = "du = -k*u*dt + dB2; w ~ Normal(u, 1); u(0) ~ Normal(0, 1)", np.random.default_rng(seed)
    system, p = (
        sam.System.from_equations(f"{ROOTS}{FIRST}; {other}"),
        {"s": rng.uniform(0.35, 0.9), "tau": rng.uniform(0.1, 1)},
    )
    values = sam.simulate(system, p | {"k": 1}, None, ROWS, seed=seed)
    apart = sam.fit(sam.System.from_equations(other), values[:, 1], dt=1, fixed={"k": 1}).llf
    result = sam.fit(system, values, dt=1, fixed=p | {"k": 1})
    assert np.isnan(result.llf) or abs(result.llf - apart - plain(ROOTS + FIRST, p, values[:, 0])[0]) < errors_of(
        result
    )


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.study
def test_a_state_that_can_reach_its_end_does_not_do_so_unnoticed():
    system, p = (
        positive("dv = kappa*(mu - v)*dt + sigma*sqrt(v)*dB", "kappa mu sigma v"),
        {"kappa": 1, "mu": 1, "sigma": 2},
    )
    near, far = (
        sam.simulate(sam.models.CIR(), p, v0, np.arange(rows) / 10, seed=1) for v0, rows in ((1.0, 40), (9.0, 6))
    )
    lost, kept = (sam.fit(system, values, dt=0.1, fixed=p) for values in (near, far))
    assert np.isnan(lost.llf) and "reach the end of its interval" in " ".join(lost.warnings)
    assert not lost.converged and "says nothing about the data" in lost.warnings[0]
    assert "not available" in lost.summary()
    with pytest.raises(sam.ModelError, match="no log-likelihood"):
        sam.compare([lost, lost])
    assert abs(kept.llf - sam.fit(sam.models.CIR(), far, dt=0.1, fixed=p).llf) < errors_of(kept) < 0.1
