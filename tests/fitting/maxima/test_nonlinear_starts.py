"""The starts of nonlinear systems whose states are exponents, or lie far from 0."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sam_jax as sam
from sam_jax.fitting.system_starts import system_starts
from sam_jax.models.systems import structure
from sam_jax.models.systems.sizes import natural_sizes
from sam_jax.models.systems.variables import exponents, shifts
from sam_jax.optimize.space import Space
from sam_jax.runtime.precision import in_float64
from tests.filters.paths.test_nonlinear_systems import assert_near, positive

pytestmark = pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")

REVERTING = "dx = k*(m - x)*dt + s*dB"
CUBIC = positive("dx = (-k*(x - m) - c*(x - m)^3)*dt + s*dB; y ~ Normal(x, tau)", "k c s tau")
LINKED = positive(f"{REVERTING}; y ~ Normal(exp(x), tau)", "k s tau")
TIMES = np.arange(60.0)


def named(system, values):
    pairs = zip([*system.parts.params, *system.states], values, strict=True)
    return {name: round(value, 3) for name, value in pairs if value}


@in_float64
def sizes_of(system, values):
    unknown = np.full((1, len(system.param_names)), np.nan)
    sizes = natural_sizes(system.parts, system.observe(values, dt=1), unknown, None)
    return named(system, np.append(sizes.params, sizes.states))


@pytest.mark.parametrize(
    ("lines", "units"),
    [
        (f"{REVERTING}; y ~ Poisson(exp(x))", {"x": 1.0}),
        (f"{REVERTING}; y ~ Normal(10^(-x), 1)", {"x": round(1 / np.log(10), 3)}),
        (f"{REVERTING}; y ~ Binomial(9, 1/(1 + exp(-b - x/4)))", {"b": 1.0, "x": 4.0}),
        (f"{REVERTING}; y ~ Normal(x^5, 1)", {}),
    ],
)
@in_float64
def test_an_exponent_is_told_from_a_power(lines, units):
    system = positive(lines, "k s")
    assert named(system, exponents(system.parts).units) == units


@in_float64
def test_what_can_be_shifted_and_what_divides():
    cubic, pinned = CUBIC, positive("dx = (m - x^3)*dt + dB; y ~ Normal(x/K, 1)", "")
    assert named(cubic, shifts(cubic.parts).by[:, 0]) == {"m": 1.0, "x": 1.0}
    assert not shifts(pinned.parts).columns.any()
    assert not structure.divisors(cubic.parts).any()
    assert named(pinned, [*structure.divisors(pinned.parts).astype(float), 0]) == {"K": 1.0}


@settings(max_examples=10, deadline=None, derandomize=True)
@given(level=st.floats(-25, 25), seed=st.integers(0, 99))
def test_natural_sizes_follow_the_level_of_the_data(level, seed):
    wave = np.sin(TIMES / 3) + np.random.default_rng(seed).normal(0, 0.3, len(TIMES))
    for system, link, shift in ((CUBIC, np.asarray, 40 * level), (LINKED, np.exp, level)):
        plain, moved = (sizes_of(system, link(wave + by)) for by in (0.0, shift))
        for name in plain.keys() - {"tau"}:
            assert moved[name] == pytest.approx(plain[name] + shift * (name in "mx"), abs=0.05), name


@in_float64
@pytest.mark.parametrize(("link", "level"), [("Poisson(exp(x))", 9.0), ("Binomial(1e7, exp(x)/(1 + exp(x)))", -11.0)])
def test_there_is_one_start_and_it_is_at_the_level(link, level):
    system, truth = positive(f"{REVERTING}; y ~ {link}", "k s"), {"k": 0.3, "m": level, "s": 0.4}
    seen = system.observe(sam.simulate(system, truth, [level], TIMES), dt=1)
    ((k, m, s),) = system_starts(system, seen, Space.of(system, {}, {}), np.full(3, np.nan))
    assert abs(m - level) < 0.6 and 0.1 < k < 0.9 and 0.25 < s < 0.6  # About three standard errors.


@pytest.mark.study
@pytest.mark.parametrize("level", [-0.3, 3.0, 9.0])
def test_counts_of_an_exponential_give_the_scalar_fit(level):
    system = positive(f"{REVERTING}; y ~ Poisson(exp(x))", "k s", initial="stationary")
    counts = sam.simulate(system, {"k": 0.2, "m": level, "s": 0.5}, None, np.arange(100.0))[:, 0]
    drift = "v*(k*(m - log(v)) + s^2/2)"  # That of exp(x), by Itô's formula.
    state = sam.Diffusion.from_formula(drift, "s*v", state_space=(0, None), params={"k": (0, None), "s": (0, None)})
    scalar = sam.fit(sam.Latent(state, sam.noise.Poisson(), initial="stationary"), counts, dt=1)
    assert_near(sam.fit(system, counts, dt=1), {"llf": scalar.llf, "params": scalar.params, "bse": scalar.bse})
