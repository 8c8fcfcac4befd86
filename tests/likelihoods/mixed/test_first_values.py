"""Random effects and the first values of their series, which the likelihood is given."""

import io

import numpy as np
import pytest
from scipy import stats

import sam_jax as sam
from tests.cases import FIELD, field_panel

OU = sam.models.OrnsteinUhlenbeck()
LEVELS = sam.System.from_equations("dx = kappa*(mu - x)*dt + sigma*dB", params={"kappa": (0, None), "sigma": (0, None)})


@pytest.fixture(scope="module")
def settled():
    return sam.fit(OU, field_panel("settled"), random=["mu"])


def test_subjects_in_their_own_equilibrium_give_the_reference(settled):
    truth = FIELD["settled"]
    assert settled.converged and settled.llf == pytest.approx(truth["llf"], abs=1e-3)
    for name in ("kappa", "mu", "sigma", "sd(mu)"):
        assert abs(settled.params[name] - truth["params"][name]) < 0.02 * truth["bse"][name]
    assert settled.bse["kappa"] == pytest.approx(truth["bse"]["kappa"], rel=0.02)
    # The mean and the spread of the first values are estimates too, as in the fit that counts those values.
    for name in ("mu", "sd(mu)"):
        assert settled.bse[name] == pytest.approx(truth["with_a_stationary_first_value"]["bse"][name], rel=0.1)


def test_a_system_with_a_diffuse_start_gives_the_same(settled):
    result = sam.fit(LEVELS, field_panel("settled"), random=["mu"])
    assert result.llf == pytest.approx(settled.llf, abs=1e-3)
    assert all(abs(result.params[name] - settled.params[name]) < 0.02 * error for name, error in settled.bse.items())


def test_the_link_can_be_refused_and_comes_back_from_a_file(settled):
    alone = sam.fit(OU, field_panel("settled"), random=["mu"], first_value="linked", fixed={"link(mu)": 0, "kappa": 1})
    apart = sam.fit(OU, field_panel("settled"), random=["mu"], first_value="independent", fixed={"kappa": 1})
    assert "link(mu)" not in apart.params and alone.llf == pytest.approx(apart.llf, abs=1e-3)
    opened = sam.load(io.StringIO(settled.to_json()))
    assert opened.summary() == settled.summary()
    assert np.array_equal(opened.random_effects()["mu"], settled.random_effects()["mu"])


def test_curves_from_a_common_start_are_not_linked():
    panel = sam.simulate(OU, {"kappa": 0.5, "mu": 10, "sigma": 1, "sd(mu)": 2}, 0.0, np.arange(6.0), paths=30)
    assert list(sam.fit(OU, [*panel], dt=1, random=["mu"]).params) == ["kappa", "mu", "sigma", "sd(mu)"]


def test_bad_choices():
    with pytest.raises(sam.ModelError, match="independent"):
        sam.fit(OU, field_panel("settled"), random=["mu"], first_value="free")
    with pytest.raises(sam.ModelError, match="random="):
        sam.fit(OU, field_panel("settled"), first_value="linked")


def test_a_fixed_median_leaves_the_effect_random():
    values, t = np.random.default_rng(0).normal([[0.0]] * 6 + [[3.0]] * 6, 1, (12, 5)), np.arange(5.0)
    model = sam.Latent(OU, sam.noise.Normal(), "stationary")
    result = sam.fit(model, [*values], dt=1, random=["mu"], fixed={"mu": 0, "kappa": 1, "sigma": 1, "tau": 0.5})
    covariance = result.params["sd(mu)"] ** 2 + np.exp(-np.abs(t - t[:, None])) / 2 + 0.25 * np.eye(5)
    assert result.params["mu"] == 0 and result.params["sd(mu)"] > 1
    assert result.llf == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(values).sum(), abs=1e-4)
