"""Reflecting and absorbing boundaries, in densities, fits, first passage and simulation, against closed forms."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import sam_jax as sam
from tests import oracles
from tests.cases import fault
from tests.typed import kms

pytestmark = pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")

BM, OU = sam.models.BrownianMotion(), sam.models.OrnsteinUhlenbeck()
FELLER = sam.Diffusion.from_formula("r*v", "sigma*sqrt(v)", (0, None))
KINDS, DRAWS, LEVEL = ("reflecting", "absorbing"), 10_000, 0.001


@given(
    st.sampled_from(KINDS),
    st.sampled_from([-1, 1]),
    st.floats(-2, 2),
    st.floats(0.3, 3),
    st.floats(-2, 1),
    st.floats(0.01, 2),
)
def test_brownian_motion_at_a_wall(kind, side, pull, sigma, log_t, distance):
    t = 10**log_t
    sd = sigma * t**0.5
    mu, v, w = pull * sd / t, distance * sd, np.array([1e-3, 0.4, 1.0, 3.0]) * sd
    model = BM.with_boundaries(**{"lower" if side > 0 else "upper": (2.0, kind)})
    found = sam.log_density(model, {"mu": side * mu, "sigma": sigma}, 2 + side * v, 2 + side * w, t)
    expected = np.log(oracles.brownian_at_a_wall(mu, sigma, v, w, t, kind == "absorbing"))
    np.testing.assert_allclose(found.value, expected, rtol=0, atol=1e-6)
    on_it = (
        oracles.brownian_passage(-mu, sigma, v, t)
        if kind == "absorbing"
        else oracles.brownian_at_a_wall(mu, sigma, v, 0, t, False)
    )
    assert sam.log_density(model, {"mu": side * mu, "sigma": sigma}, 2 + side * v, 2, t).value == pytest.approx(
        np.log(on_it), abs=1e-6
    )


@pytest.mark.parametrize("kinds", [*itertools.product(KINDS, KINDS)], ids="-".join)
@pytest.mark.parametrize("t", [0.05, 3.0])
def test_both_ends_at_once(kinds, t):
    model, w = BM.with_boundaries((0, kinds[0]), (1, kinds[1])), np.array([0.01, 0.5, 0.97])
    found = sam.log_density(model, {"mu": 0.0, "sigma": 1.0}, 0.3, w, t).value
    np.testing.assert_allclose(found, np.log(oracles.brownian_in_a_band(0.3, w, t, kinds)), rtol=0, atol=1e-6)


@given(st.floats(-1, 1).filter(lambda r: abs(r) > 0.01), st.floats(0.5, 2), st.floats(0.05, 3), st.floats(0.5, 4))
@pytest.mark.study
def test_fellers_branching_diffusion(r, sigma, share, t):
    v, p = share * sigma**2 * t, {"r": r, "sigma": sigma}
    w = np.array([0, 1e-9, 0.1, 1]) * v * np.exp(r * t)
    expected = oracles.feller(r, sigma, v, w, t)
    resolved = expected > -12
    np.testing.assert_allclose(
        sam.log_density(FELLER, p, v, w[resolved], t).value, expected[resolved], rtol=0, atol=1e-6
    )
    assert sam.hitting_probability(FELLER, p, v, 0, [t])[0] == pytest.approx(np.exp(expected[0]), abs=1e-7)


def test_after_absorption_nothing_is_left_to_chance():
    p = {"r": 0.1, "sigma": 1.0}
    assert sam.log_density(FELLER, p, 0, [0, 1], 1).value.tolist() == [0, -np.inf]
    assert not sam.simulate(FELLER, p, 0, [0, 1, 2]).any()
    assert sam.hitting_probability(FELLER, p, 0, 3, [1, 9]).tolist() == [0, 0]


def test_a_population_that_dies_out():
    values = sam.read_series(fault("zero.csv")).values
    best = optimize.minimize(
        lambda x: -oracles.feller(*x, values[:-1], values[1:], 1.0).sum(),
        [-0.3, 1.0],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12},
    )
    for data in (values, [*values, 0, 0]):
        result = sam.fit(FELLER, data, dt=1)
        assert (result.nobs, result.llf) == (6, pytest.approx(-best.fun, abs=1e-5))
        np.testing.assert_allclose(oracles.vector(result.params), best.x, atol=1e-4)
    assert np.isfinite(result.residuals()).all()
    assert not result.forecast(5.0).quantiles.any()
    assert result.hitting_probability(0, [1.0]) == 1
    with pytest.raises(sam.DataError, match=r"absorbs, but.*row 7 leaves"):
        sam.fit(FELLER, [*values, 2], dt=1)
    with pytest.raises(sam.DataError, match=r"on a boundary.*row 6.*default method"):
        sam.fit(FELLER, values, dt=1, method="guided")


@pytest.mark.parametrize("name", ["Logistic", "CIR"])
def test_a_zero_that_the_model_cannot_give_names_one_that_can(name):
    with pytest.raises(sam.DataError, match=r"line 8.*dies out.*sigma\*sqrt\(v\)") as caught:
        sam.fit(getattr(sam.models, name)(), sam.read_series(fault("zero.csv")))
    assert "leave" not in str(caught.value).replace("leaves it", "")


def test_a_panel_of_populations_and_its_residuals():
    p = {"r": -0.05, "sigma": 1.0}
    paths = sam.simulate(FELLER, p, 3.0, np.arange(9.0), paths=300)
    result = sam.fit(FELLER, list(paths), dt=1)
    v, w = paths[:, :-1].ravel(), paths[:, 1:].ravel()
    assert result.llf == pytest.approx(oracles.feller(*result.params.values(), v[v > 0], w[v > 0], 1.0).sum(), abs=1e-4)
    assert all(abs(result.params[name] - value) < 3.3 * result.bse[name] for name, value in p.items())
    assert stats.kstest(result.residuals(), "norm").pvalue > LEVEL


def test_dense_data_between_two_walls_and_the_saved_result(tmp_path):
    model, p = BM.with_boundaries((0, "reflecting"), (1, "reflecting")), {"mu": 0.0, "sigma": 1.0}
    values = sam.simulate(model, p, 0.0, np.arange(2000) * 4e-4)
    result = sam.fit(model, values, dt=4e-4, fixed={"mu": 0.0})
    exact = np.log(
        oracles.brownian_in_a_band(values[:-1], values[1:], 4e-4 * result.params["sigma"] ** 2, KINDS[:1] * 2)
    ).sum()
    assert abs(result.llf - exact) < result.numerical_error + 1e-5
    result.save(tmp_path / "fit.json")
    loaded = sam.load(tmp_path / "fit.json")
    assert (loaded.model, loaded.summary()) == (model, result.summary())
    assert "reflecting at 0, reflecting at 1" in loaded.summary()
    assert sam.bootstrap(loaded, 3).bse["sigma"] < 0.1


@pytest.mark.parametrize("mu", [0.0, 0.5])
def test_draws_give_way_to_a_method_that_follows_the_boundary(mu):
    p, typed = {"mu": mu, "sigma": 1.0}, sam.Diffusion.from_formula("mu", "sigma", (0, None))
    for model, absorbing in ((typed, True), (BM.with_boundaries(lower=(0, "reflecting")), False)):
        value = sam.log_density(model, p, 0.3, 0.5, 1.0, draws=100).value
        assert value == pytest.approx(np.log(oracles.brownian_at_a_wall(mu, 1, 0.3, 0.5, 1, absorbing)), abs=1e-6)


@given(st.sampled_from([-1, 1]), st.floats(-3, 30), st.floats(0.05, 8))
def test_first_passage_of_brownian_motion(side, mu, distance):
    horizons = np.array([1e-6, 0.5, 1.0, 3.0, 100.0]) * distance / max(mu, 1)
    found = sam.hitting_probability(BM, {"mu": side * mu, "sigma": 0.8}, 1.0, 1.0 + side * distance, horizons)
    np.testing.assert_allclose(found, oracles.brownian_passage(mu, 0.8, distance, horizons), rtol=0, atol=1e-7)


def test_first_passage_in_other_models():
    t = np.array([0.0, 0.3, 2.0])
    # OU to its mean is Brownian motion on another clock.
    expected = 2 * stats.norm.sf(1.5 / np.sqrt(np.expm1(2 * t[1:]) / 2))
    np.testing.assert_allclose(sam.hitting_probability(OU, kms(1, 0, 1), 1.5, 0, t), [0, *expected], atol=1e-7)
    # Gambler's ruin: the other end absorbs the rest.
    ruin = sam.hitting_probability(BM.with_boundaries(lower=(0, "absorbing")), {"mu": 0, "sigma": 1}, 0.3, 1, 50.0)
    assert (ruin.shape, ruin) == ((), pytest.approx(0.3, abs=1e-7))
    # CIR reaches zero only if 2κμ < σ², at a time that is a gamma variable's reciprocal on its own clock.
    cir, unit = sam.models.CIR(), np.expm1(t[1:]) / 2
    np.testing.assert_allclose(
        sam.hitting_probability(cir, kms(1, 0.2, 1), 0.5, 0, t[1:]), stats.gamma(0.6).sf(0.5 / unit), atol=1e-7
    )
    assert not sam.hitting_probability(cir, kms(1, 0.6, 1), 0.5, 0, t).any()


def test_a_fit_gives_the_time_to_a_threshold():
    result = sam.fit(sam.models.GeometricBrownianMotion(), sam.datasets.us_population())
    (mu, sigma), horizons = result.params.values(), np.array([10.0, 20.0, 40.0])
    expected = oracles.brownian_passage(mu - sigma**2 / 2, sigma, np.log(300 / 203.2), horizons)
    np.testing.assert_allclose(result.hitting_probability(300, horizons), expected, atol=1e-7)
    for level, horizon, message in ((-1, 1, "level must be"), (300, -1, "horizons must be"), ([1, 2], 1, "one finite")):
        with pytest.raises(sam.DataError, match=message):
            result.hitting_probability(level, horizon)


@pytest.mark.parametrize(
    ("model", "p", "v", "t"),
    [
        (OU.with_boundaries((-1, "reflecting"), (1, "absorbing")), kms(1.0, -0.5, 1.2), 0.0, 1.5),
        (FELLER, {"r": 0.2, "sigma": 1.0}, 0.5, 1.0),
        (sam.models.CKLS(), kms(1.0, 1.0, 1.5, gamma=0.25), 0.3, 0.5),
        (sam.models.Jacobi(), kms(1.0, 0.3, 1.5), 0.5, 0.5),
    ],
    ids=["band", "Feller", "CKLS", "Jacobi"],
)
@pytest.mark.optimised
@pytest.mark.study
def test_simulated_transitions_respect_the_boundaries(model, p, v, t):
    sample = sam.simulate(model, p, v, [0, t], paths=DRAWS // 2)[:, 1]
    result = sam.fit(model, sam.Transitions(np.full(DRAWS // 2, v), sample, t), fixed=p)
    assert stats.kstest(result.residuals(), "norm").pvalue > LEVEL


@pytest.mark.parametrize("kind", KINDS)
def test_bridges_respect_the_boundaries(kind):
    p, z = {"mu": -0.5, "sigma": 1.0}, np.linspace(0, 4, 2000)
    paths = sam.bridge(BM.with_boundaries(lower=(0, kind)), p, 0.2, 0.4, [0, 0.1, 0.6, 1], paths=DRAWS)
    for k, s in ((1, 0.1), (2, 0.6)):
        density = np.prod(
            [oracles.brownian_at_a_wall(-0.5, 1, *leg, kind == "absorbing") for leg in ((0.2, z, s), (z, 0.4, 1 - s))],
            axis=0,
        )
        cdf = integrate.cumulative_trapezoid(density, z, initial=0)
        assert stats.kstest(paths[:, k], lambda x, cdf=cdf: np.interp(x, z, cdf / cdf[-1])).pvalue > LEVEL


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"lower": 0}, "a level and a kind"),
        ({"lower": (1, "absorb")}, "Did you mean 'absorbing'"),
        ({"lower": (-1, "absorbing")}, "in the state space"),
        ({"upper": (np.inf, "absorbing")}, "finite level"),
        ({"lower": (3, "absorbing"), "upper": (2, "absorbing")}, "below the upper"),
    ],
)
def test_bad_boundaries(given, message):
    with pytest.raises(sam.ModelError, match=message):
        sam.models.Logistic().with_boundaries(**given)


def test_bounded_models_are_equal_by_value():
    stepwise = OU.with_boundaries(lower=(-1, "reflecting")).with_boundaries(upper=(1, "absorbing"))
    assert len({stepwise, OU.with_boundaries((-1, "reflecting"), (1, "absorbing")), OU.with_boundaries(), OU}) == 2
