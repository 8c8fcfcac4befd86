"""The engine interface is enough: an engine that is written here, in NumPy, serves every use of a fit."""

import dataclasses

import numpy as np
import pytest

import sam_jax as sam
from sam_jax.densities.base import Densities, Engine, Plan, Refinement, Review
from sam_jax.densities.slots import BlockRows
from sam_jax.likelihoods.methods import ENGINES
from tests.oracles import ou, vector

OU, TBILL = sam.models.OrnsteinUhlenbeck(), sam.datasets.tbill()


@dataclasses.dataclass(frozen=True, eq=False)
class SubstepPlan(Plan):
    """OU by Euler's scheme with many substeps, whose law is still normal."""

    substeps: int

    def log_density(self, theta, v, w, t):
        (kappa, mu, sigma), h = theta, t / self.substeps
        decay = np.exp(self.substeps * np.log(1 - kappa * h))
        variance = sigma**2 * (1 - decay**2) / (kappa * (2 - kappa * h))
        return -((w - mu - (v - mu) * decay) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def densities(self, thetas, active):
        batch = self.task.batch
        rows = np.flatnonzero(active[batch.owner])
        each = [batch.each(theta)[:, rows] for theta in thetas]
        found = np.array(  # Derivatives by a complex step.
            [
                [self.log_density(at + 1e-20j * unit[:, None], *batch.data.take(rows)) for unit in np.eye(3)]
                for at in each
            ]
        )
        slots = BlockRows.of(rows, batch.owner, len(rows), self.task.devices)
        yield [Densities(slots, own[0].real, own.imag / 1e-20) for own in found]

    def review(self, maximum):
        if self.substeps > 1:
            return Review()
        everyone = np.arange(len(self.task.batch))
        return Review(
            [(0, "Too coarse.")], refinement=Refinement(everyone, maximum.errors.theta, SubstepPlan(self.task, 4096))
        )


class SubstepEngine(Engine):
    name, description = "substeps", "Euler with substeps"

    def plan(self, task, theta, space):
        return SubstepPlan(task, 1)


@pytest.fixture
def result(monkeypatch):
    monkeypatch.setitem(ENGINES, "substeps", SubstepEngine())
    return sam.fit(OU, TBILL, method="substeps")


def test_a_new_engine_fits_and_refines_itself(result, tmp_path):
    exact = sam.fit(OU, TBILL)
    assert (result.method, result.converged, result.warnings) == ("substeps", True, ())
    assert "Euler with substeps" in result.summary()
    # One step of Euler's scheme misses κ and σ by 2%. The refined plan misses them by 4096 times less.
    np.testing.assert_allclose(vector(result.params), vector(exact.params), rtol=1e-4)
    np.testing.assert_allclose(vector(result.bse), vector(exact.bse), rtol=1e-3)
    assert result.llf == pytest.approx(ou(result.params, TBILL.values[:-1], 0.25).logpdf(TBILL.values[1:]).sum())
    result.save(tmp_path / "fit.json")
    assert sam.load(tmp_path / "fit.json").summary() == result.summary()


def test_profiles_comparisons_and_the_bootstrap_use_it(result, monkeypatch):
    exact = sam.fit(OU, TBILL)
    interval, test = exact.profile("sigma").interval, sam.lr_test(sam.fit(OU, TBILL, fixed={"mu": 9.0}), exact)
    for engine in ENGINES.values():
        if engine.name != "substeps":
            monkeypatch.setattr(engine, "plan", None)
    assert result.profile("sigma").interval == pytest.approx(interval, rel=1e-4)
    held = sam.fit(OU, TBILL, fixed={"mu": 9.0}, method="substeps")
    assert sam.lr_test(held, result).statistic == pytest.approx(test.statistic, abs=1e-4)
    assert sam.compare([held, result]).rows[1].delta_aic == pytest.approx(abs(test.statistic - 2), abs=1e-4)
    assert sam.bootstrap(result, 10).bse["sigma"] > 0


def test_it_gives_single_densities(result):
    found = sam.log_density(OU, {"kappa": 0.5, "mu": 0.0, "sigma": 1.0}, 2.0, 1.0, 1.0, method="substeps")
    assert found.value == pytest.approx(-np.log(2 * np.pi) / 2)
