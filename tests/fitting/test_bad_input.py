"""Hard and bad series, models and arguments, each with its right outcome."""

import math
from math import inf

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sam_jax as sam
from tests.cases import PAPER, public, series
from tests.oracles import ou, vector
from tests.typed import three_ways

LOGISTIC, OU, VALUES = sam.models.Logistic(), sam.models.OrnsteinUhlenbeck(), series("logistic_paper")[0]
SHORT = [1.0, 1.4, 1.1, 1.3, 0.9, 1.2]


def test_values_outside_the_state_space():
    data = pd.Series([1.0, 0.0, 2.0, -1.0, 3.0], pd.date_range("2020-01-01", periods=5))
    with pytest.raises(sam.DataError, match=r"2 values.*row 1 \(2020-01-02\).*OrnsteinUhlenbeck"):
        sam.fit(sam.models.CIR(), data)


def test_zero_yields_under_cir():
    with pytest.raises(sam.DataError, match=r"21 values.*line \d+ \(2008-12-10\)"):
        sam.fit(sam.models.CIR(), sam.read_series(public("fred_DGS3MO_blanks.csv")))


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (SHORT, {"times": [0, 1, 2, 2, 3, 4]}, "row 2 and row 3"),
        ([1, 2, inf, 3, 4], {"dt": 1}, "Infinite.*row 2"),
        (SHORT, {"times": [0, 1, 2]}, "Unequal lengths"),
        (SHORT, {"times": [0, 1, np.nan, 3, 4, 5]}, "time in row 2"),
        ([1, 2, 3], {"dt": 1}, "fewer transitions"),
        ([2.0] * 9, {"dt": 1}, "constant"),
        ([], {"dt": 1}, "two observed values"),
        (SHORT, {}, "never guessed"),
        (pd.Series(SHORT), {}, "never guessed"),
        (SHORT, {"dt": 0}, "positive"),
        (SHORT, {"dt": 1, "times": range(6)}, "Both"),
        (["a", "b"], {"dt": 1}, "real numbers"),
        (np.ones((9, 2)), {"dt": 1}, "as a list"),
        ("rates.csv", {"dt": 1}, "read_series"),
        ([SHORT, [1, inf]], {"dt": 1}, "In series 1"),
    ],
)
def test_bad_series(values, options, message):
    with pytest.raises(sam.DataError, match=message):
        sam.fit(LOGISTIC, values, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"delta": -1}}, "outside the parameter space.*delta.*c in.*sigma"),
        ({"start": {"sigam": 1}}, "Did you mean 'sigma'.*delta, c, sigma"),
        ({"fixed": {"k": 1}}, "delta, c, sigma"),
        ({"bounds": {"c": (-1, 5)}}, "outside the parameter space"),
        ({"bounds": {"c": (5, 1)}}, "low < high"),
        ({"bounds": {"c": (1, 5)}, "start": {"c": 7}}, "outside its bounds"),
        ({"method": "exact"}, "guided, sam, euler"),
        ({"draws": 0}, "at least 1"),
        ({"mc_tol": -1}, "positive"),
        ({"optimizer": "adam"}, "optax"),
        ({"seed": -1}, "seed"),
        ({"devices": "gpu"}, "jax.devices"),
        ({"draws": 10**9}, "would not fit in memory.*row 1"),
        (
            {"method": "sam", "bounds": {"delta": (0.01, 99), "c": (1, 1e4), "sigma": (1e-3, 1)}},
            r"memory.*row \d.*narrow",
        ),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sam.ModelError, match=message):
        sam.fit(LOGISTIC, VALUES, dt=1.0, **options)


def test_bad_models():
    with pytest.raises(sam.ModelError, match="Did you mean 'Logistic'"):
        sam.models.Logistik()
    with pytest.raises(sam.ModelError, match=r"Logistic\(\)"):
        sam.fit(sam.models.Logistic, SHORT, dt=1)


def test_a_step_too_long_for_draws_gets_the_stationary_law():
    found = sam.log_density(LOGISTIC, PAPER, 700, 800, 1e9, method="guided")
    assert found.value == pytest.approx(stats.gamma.logpdf(800, 19, scale=50), abs=1e-5)


@pytest.mark.parametrize(
    "name", ["OrnsteinUhlenbeck", "Gompertz", "CIR", "CKLS", "ThreeHalves", "DoubleWell", "Jacobi"]
)
def test_theorem_1_names_the_condition_that_fails(name):
    with pytest.raises(sam.ModelError, match=r'fails.*\(C₃\).*method="guided"'):
        sam.fit(getattr(sam.models, name)(), SHORT, dt=1, method="sam")


def test_gaps_and_uneven_times_use_their_own_steps():
    times = np.array([0, 21, 24, 32, 33, 50, 51, 70])
    values = np.array([9.0, 5.1, 4.6, 2.9, 3.1, 2.0, 2.2, 1.4])

    def cost(z):
        p = {"kappa": np.exp(z[0]), "mu": z[1], "sigma": np.exp(z[2])}
        return -ou(p, values[:-1], np.diff(times)).logpdf(values[1:]).sum()

    best = optimize.minimize(cost, [-3, 1, -2], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    padded = np.full(73, np.nan)
    padded[times + 1] = values
    uneven, gapped = sam.fit(OU, values, times=times), sam.fit(OU, padded, dt=1)
    assert uneven.llf == gapped.llf == pytest.approx(-best.fun, abs=1e-7)
    assert "63 missing" in gapped.summary()


@pytest.mark.parametrize("way", [0, 2])
@pytest.mark.parametrize(("scale", "day"), [(1e-6, 1), (1e9, 1), (1, 365.25)])
def test_units_do_not_matter(way, scale, day):
    model = three_ways("Logistic")[way]
    plain, scaled = sam.fit(model, VALUES, dt=1), sam.fit(model, VALUES * scale, dt=day)
    units = np.array([1 / day, scale, day**-0.5])
    np.testing.assert_allclose(vector(scaled.params) / units, vector(plain.params), rtol=1e-5)
    np.testing.assert_allclose(vector(scaled.bse) / units, vector(plain.bse), rtol=5e-3)


def test_one_parameter_in_both_drift_and_diffusion():
    values = np.random.default_rng(0).normal(0.1, 0.7, 300).cumsum()
    result, moves = sam.fit(sam.Diffusion.from_formula("mu - sigma^2/2", "sigma"), values, dt=1), np.diff(values)
    assert result.params == pytest.approx({"mu": moves.mean() + moves.var() / 2, "sigma": moves.std()}, rel=1e-5)


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_alternating_values_have_no_maximum(noise):
    result = sam.fit(OU, (-1.0) ** np.arange(15) + noise * np.random.default_rng(0).normal(size=15), dt=1)
    assert not result.converged
    assert any("Not identified" in warning and "kappa" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(4))
def test_a_trend_gets_no_confident_interval(seed):
    values = 0.5 * np.arange(100) + 0.2 * np.random.default_rng(seed).normal(size=100).cumsum()
    with pytest.warns(sam.FitWarning) as caught:
        result = sam.fit(OU, values, dt=1)
    assert result.warnings == tuple(str(warning.message) for warning in caught)
    assert any("Not identified" in warning and "kappa" in warning for warning in result.warnings)
    assert result.conf_int()["kappa"] == (0, inf)


def test_a_redundant_parameter_is_named():
    with pytest.warns(sam.FitWarning) as caught:
        result = sam.fit(sam.Diffusion.from_formula("a + b", "sigma"), VALUES, dt=1)
    assert "not positive definite" in " ".join(str(warning.message) for warning in caught)
    assert (result.unidentified, result.converged, math.isfinite(result.bse["sigma"])) == (("a", "b"), False, True)


def own(drift, diffusion=lambda v, p: p["s"], **options):
    return sam.Diffusion(drift, diffusion, {"k": (0, inf), "s": (0, inf)}, **options)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ((lambda v, p: p["k"] * jnp.log(v - 1),), "drift is (NaN|-inf) at v = "),
        ((lambda v, p: -p["k"] * v, lambda v, p: p["s"] * (v - 1.25)), "diffusion is -.* at v = .*change sign"),
        ((lambda v, p: -p["k"] * v, lambda v, p: p["s"] * (v - 1) ** 2), "diffusion is 0 at v = 1"),
        ((lambda v, p: -p["k"] * jnp.sign(v - 1.15),), "jumps at v = 1.15"),
        ((lambda v, p: np.sin(v),), "drift.*jax.numpy"),
        ((lambda v, p: math.exp(p["k"]),), "drift.*jax.numpy"),
        ((lambda v, p: 1.0 if v > 0 else -1.0,), "jax.numpy.where in place of if"),
        ((lambda v, p: p["kappa"],), "Unknown parameter 'kappa'.*k, s"),
        ((lambda v: v,), "TypeError"),
        ((lambda v, p: jnp.ones(2),), "shape"),
    ],
)
def test_bad_functions(functions, message):
    with pytest.raises(sam.ModelError, match=message):
        sam.fit(own(*functions), SHORT, dt=1)


def test_too_many_paths_are_refused_before_anything_is_allocated():
    model = sam.models.CIR()
    result = sam.fit(model, sam.datasets.tbill())
    for call in (
        lambda: result.forecast(1.0, paths=10**9),
        lambda: sam.simulate(model, result.params, 1.0, [0, 1, 2], paths=10**9),
        lambda: sam.bridge(model, result.params, 1.0, 2.0, [0, 1, 2], paths=10**9),
        lambda: sam.bootstrap(result, 10**9),
    ):
        with pytest.raises(sam.ModelError, match=r"=1,000,000,000 needs .* Ask for"):
            call()


@pytest.mark.parametrize("function", [sam.fit, sam.fit_many, sam.make_log_likelihood])
@pytest.mark.parametrize(
    ("keyword", "message"),
    [
        ("initial", r"belongs to sam\.Latent"),
        ("state_space", r"belongs to sam\.Diffusion"),
        ("time_unit", r"belongs to sam\.as_series"),
        ("kappa", "fixed={'kappa'"),
        ("seeds", "Did you mean 'seed'"),
    ],
)
def test_a_misplaced_argument_is_told_where_it_goes(function, keyword, message):
    with pytest.raises(sam.ModelError, match=message) as caught:
        function(sam.models.CIR(), sam.datasets.tbill(), **{keyword: 1})
    assert isinstance(caught.value, TypeError)
