"""The interfaces are enough: a density or a filter that is added here, in one place, serves every use of a fit."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import sam_jax as sam
from sam_jax.densities.moves import Moves
from sam_jax.densities.pointwise import TransitionFormula
from sam_jax.densities.rules import everywhere
from sam_jax.engine.evaluator import Outcome
from sam_jax.filters.base import LatentFilter, Update
from sam_jax.filters.laws import from_cumulants
from sam_jax.filters.runs import Recipe, Run
from sam_jax.filters.selection import filtered_by
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.table import METHODS
from sam_jax.models.scalar import ScalarModel
from tests.oracles import vector

OU, TIMES = sam.models.OrnsteinUhlenbeck(), np.arange(60) / 2
PATHS = sam.simulate(OU, {"kappa": 1.0, "mu": 0.0, "sigma": 1.0}, 0.0, TIMES, paths=2)


@dataclasses.dataclass(frozen=True)
class ToyDensity(TransitionFormula):
    """The law of OU, but with twice the noise that the model has, so that every result shows who computed it."""

    name, explicit = "toy", True

    def __call__(self, model, p, shared, moves):
        kept = jnp.exp(-p["kappa"] * moves.steps.length[0])
        sd = 2 * p["sigma"] * jnp.sqrt((1 - kept**2) / (2 * p["kappa"]))
        return Outcome.exact(norm.logpdf(moves.w, p["mu"] + (moves.v - p["mu"]) * kept, sd))


class ToyFilter(LatentFilter):
    """Masses on an even grid, which move by that density. The first law is flat."""

    name, statistics, nodes = "toy", 161, np.linspace(-4, 4, 161)

    def init(self, now):
        return jnp.full(self.statistics, 0.05)

    def predict(self, law, now):
        moves = Moves(self.nodes[:, None], self.nodes, now.steps)
        return law @ jnp.exp(ToyDensity()(self.model, self.p, (), moves).value) * 0.05

    def update(self, predicted, now, tilt):
        masses = predicted * jnp.exp(now.log_likelihood(self.model, self.p, self.nodes) + tilt)
        return Update(masses / masses.sum(), jnp.log(masses.sum()), jnp.zeros(()))

    def describe(self, predicted, now, means):
        mean = means @ self.nodes
        return from_cumulants(mean, jnp.sqrt(means @ (self.nodes - mean) ** 2), 0.0, 0.0, (-np.inf, np.inf))


NOISY, BLURRED = sam.Latent(OU, sam.noise.Normal()), PATHS + np.random.default_rng(0).normal(0, 0.4, PATHS.shape)
TOYS = {
    "density": (ScalarModel, everywhere(ToyDensity()), OU, PATHS, {}),
    "filter": (
        sam.Latent,
        filtered_by(lambda one, theta: [[Run(Recipe(ToyFilter), one, theta, one.line)]]),
        NOISY,
        BLURRED,
        {"tau": 0.4},
    ),
}


@pytest.fixture(params=[pytest.param(toy, marks=[pytest.mark.study] * (toy == "filter")) for toy in TOYS])
def case(request, monkeypatch):
    kind, rule, model, paths, fixed = TOYS[request.param]
    monkeypatch.setitem(METHODS[kind].methods, "toy", Method(name="toy", rules=[rule]))
    return model, list(paths), fixed


def assert_alike(toy, exact):
    """The toy has the same maximum, at half the σ."""
    factor = np.array([2 if name.startswith("sigma") else 1 for name in toy.params])
    assert (toy.method, toy.converged, toy.llf) == ("toy", True, pytest.approx(exact.llf, abs=1e-4))
    assert np.all(np.abs(factor * vector(toy.params) - vector(exact.params)) <= 0.002 * vector(exact.bse))
    np.testing.assert_allclose(factor * vector(toy.bse), vector(exact.bse), rtol=0.01)


@pytest.mark.optimised
def test_a_toy_fits_one_series_many_series_and_groups(case):
    model, paths, fixed = case
    toy, exact = (
        [
            sam.fit(model, paths[0], times=TIMES, method=method, fixed=fixed),
            *sam.fit_many(model, paths, times=TIMES, method=method, fixed=fixed),
            sam.fit(model, paths, times=TIMES, method=method, fixed=fixed, by=["mu"]),
        ]
        for method in ("toy", "auto")
    )
    for pair in zip(toy, exact, strict=True):
        assert_alike(*pair)


@pytest.mark.optimised
def test_profiles_residuals_and_the_rest_use_the_toy(case, tmp_path):
    model, paths, fixed = case
    toy, exact = (sam.fit(model, paths[0], times=TIMES, method=method, fixed=fixed) for method in ("toy", "auto"))
    limits = [fit.profile("sigma", values=[fit.params["sigma"]]).interval for fit in (toy, exact)]
    assert 2 * np.array(limits[0]) == pytest.approx(limits[1], rel=2e-3)
    np.testing.assert_allclose(toy.residuals(), exact.residuals(), atol=2e-3)
    held = [
        sam.fit(model, paths[0], times=TIMES, method=method, fixed=fixed | {"mu": 1.0}) for method in ("toy", "auto")
    ]
    assert sam.lr_test(held[0], toy).statistic == pytest.approx(sam.lr_test(held[1], exact).statistic, abs=1e-3)
    assert sam.compare([held[0], toy]).rows[1].delta_aic == pytest.approx(held[1].aic - exact.aic, abs=1e-3)
    # The replicates come from the model, so the toy halves their σ again.
    assert sam.bootstrap(toy, 6).estimates["sigma"].mean() < 0.75 * toy.params["sigma"]
    toy.save(tmp_path / "fit.json")
    assert "toy" in toy.summary() and sam.load(tmp_path / "fit.json").summary() == toy.summary()


@pytest.mark.parametrize("case", ["density"], indirect=True)
def test_a_toy_density_gives_single_values(case):
    value = sam.log_density(OU, {"kappa": 0.5, "mu": 0.0, "sigma": 0.5}, 0.0, 0.0, 100.0, method="toy").value
    assert value == pytest.approx(-np.log(2 * np.pi) / 2)
