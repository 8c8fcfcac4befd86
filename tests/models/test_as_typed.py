"""Models as people type them: names with two meanings, the signs of print, and steps in time in any spelling."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sam_jax as sam
from benchmarks.random_series import any_units
from sam_jax.runtime.precision import float64

OU, FORMULA = sam.models.OrnsteinUhlenbeck(), sam.Diffusion.from_formula
PLACES, SIZES, TIMES = np.array([2.3, 6.7]), np.array([3.0, -2.0]), np.arange(11.0)
VALUES = np.array([0.1, -0.2, 0.1, 1.4, 2.5, 2.7, 3.1, 2.3, 1.6, 1.1, 1.2])


@pytest.mark.parametrize("drift", ["rate/V - CL/V*v", "rate/V - k", "V*x/(K + x)"])
def test_a_volume_is_never_taken_for_the_state(drift):
    with pytest.raises(sam.ModelError, match="state="):
        FORMULA(drift, "s")
    assert "V" in FORMULA(drift, "s", state="v").param_names


def test_a_capital_is_the_state_where_it_plainly_is():
    assert FORMULA("k*(m - V)", "s*V").param_names == ("k", "m", "s")
    assert FORMULA("-CL/V*v", "s", params={"V": (0, None)}).param_names == ("CL", "V", "s")


def test_the_signs_of_print_mean_what_they_say(x64):
    system = sam.System.from_equations("dx = (−k·x + 2×x² − x⁻¹÷4)*dt + σ*dB")
    assert system.param_names == ("k", "σ") and system.drift([2.0], {"k": 3.0, "σ": 1.0})[0] == -6 + 8 - 0.125
    for drift, remedy in (("a*cos(2*π*t) - v", "Write pi"), ("eᵛ", r"power with \^")):
        with pytest.raises(sam.ModelError, match=remedy):
            FORMULA(drift, "s")


def exact_llf(level, sigma=0.3):
    """Of dV = (level(t) − V) dt + σ dB."""
    s = (np.arange(100_000) + 0.5) / 100_000
    means = [v * np.exp(-1) + np.mean(level(t + s) * np.exp(s - 1)) for t, v in zip(TIMES[:-1], VALUES, strict=False)]
    return stats.norm.logpdf(VALUES[1:], means, sigma * np.sqrt(-np.expm1(-2) / 2)).sum()


@pytest.mark.parametrize(
    "level",
    [
        lambda t: (SIZES * (t > PLACES)).sum(),
        lambda t: jnp.array([0.0, 3, 1])[jnp.searchsorted(PLACES, t)],
        lambda t: jax.lax.clamp(0.0, 20 * (t - 2.3), 3.0),
        lambda t: jax.nn.relu(t - 2.3) - 2 * jax.nn.relu(t - 5.4),
        lambda t: 60.0 * (jnp.sin(t) > 0.9999),
    ],
    ids=["arrays", "searchsorted", "clamp", "relu", "pulse"],
)
def test_a_step_in_time_is_found_however_it_is_written(level):
    model = sam.Diffusion(lambda v, p: level(p["t"]) - v, lambda v, p: p["s"], ["s"], inputs=["t"])
    with float64(True):
        exact = exact_llf(lambda t: np.asarray(jax.vmap(level)(t), float))
    assert sam.fit(model, VALUES, times=TIMES, fixed={"s": 0.3}).llf == pytest.approx(exact, rel=3e-3, abs=0.01)


def test_log_prob_across_a_step_is_right_or_not_a_number(x64):
    model, p = OU.substitute(mu="5*(t > 0.3)"), {"kappa": 1.0, "sigma": 0.5}
    value, error = sam.log_prob(model, p, 0.0, 2.0, 1.0, {"t": -0.3}, return_error=True)
    assert (np.isnan(value) and np.isinf(error)) or value == pytest.approx(-0.378, abs=1e-3)


def test_a_daily_cycle_on_dates_needs_an_origin():
    hourly = pd.Series(np.sin(np.arange(60.0)), pd.date_range("2020-01-01", periods=60, freq="h"))
    with pytest.raises(sam.ModelError, match="origin="):
        sam.fit(OU.substitute(mu="a*cos(2*pi*t/24)"), hourly)


def test_an_edited_derivative_makes_a_new_model():
    def model(slope):
        twice = jax.custom_jvp(lambda a: 2 * a)
        twice.defjvp(lambda at, by: (2 * at[0], slope * by[0]))
        return sam.Diffusion(lambda v, p: twice(p["a"]) + 0 * v, lambda v, p: p["s"], ["a", "s"])

    sam.fit(model(2.5), VALUES, dt=1, fixed={"s": 1})
    assert model(2.0) == model(2.0) != model(2.5)
    assert sam.fit(model(2.0), VALUES, dt=1, fixed={"s": 1}).bse["a"] == pytest.approx(0.5 / 10**0.5, rel=1e-4)


def test_a_drift_may_close_over_a_random_key():
    keys = [jax.random.key(seed) for seed in (0, 1)]
    for key in keys:
        model = sam.Diffusion(
            lambda v, p, key=key: p["a"] + jax.random.normal(key, (), jnp.float32), lambda v, p: 1.0, ["a"]
        )
        offset = float(jax.random.normal(key, (), jnp.float32))
        assert sam.fit(model, VALUES, dt=1).params["a"] == pytest.approx(np.diff(VALUES).mean() - offset, abs=1e-4)


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")
def test_a_typed_double_well_that_shows_one_well_reaches_the_built_in_maximum():
    model, _, values, design = any_units(1051)
    typed, built_in = (sam.fit(one, values, **design) for one in (model, sam.models.DoubleWell()))
    assert typed.llf == pytest.approx(built_in.llf, abs=1e-3) and typed.params["b"] > 0


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.study
def test_the_pure_function_of_ckls_holds_wherever_a_sampler_goes(x64):
    model, data, rng, tried = sam.models.CKLS(), sam.datasets.tbill(), np.random.default_rng(0), 0
    result = sam.fit(model, data)
    pure = sam.make_log_likelihood(model, data, around=result.params)
    while tried < 12:
        p = {"kappa": np.exp(rng.uniform(-7, -0.7)), "mu": np.exp(rng.uniform(-3, 4)), "gamma": rng.uniform(0.25, 0.9)}
        p["sigma"] = 0.62 * np.exp(1.45 * (0.546 - p["gamma"]) + rng.uniform(-0.3, 0.4))
        if (llf := sam.fit(model, data, fixed=p).llf) > result.llf - 20:
            assert pure(p) == pytest.approx(llf, abs=0.02)
            tried += 1
