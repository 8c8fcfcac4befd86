"""`by=`: against separate fits, and against a likelihood that is written out."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import sam_jax as sam
from sam_jax.optimize.covariance import FactoredCovariance
from sam_jax.optimize.eigen import decomposed
from sam_jax.optimize.pattern import Pattern
from tests.cases import public, series
from tests.oracles import assert_matches, ou, vector

OU, TIMES = sam.models.OrnsteinUhlenbeck(), np.arange(60) / 2
LEVELS = {"a": 0.0, "b": 0.0, "c": 3.0, "d": 3.0}
PATHS = {
    name: sam.simulate(OU, {"kappa": 1.0, "mu": mu, "sigma": 0.5}, mu, TIMES, seed=k)
    for k, (name, mu) in enumerate(LEVELS.items())
}
TABLE = pd.concat(
    pd.DataFrame({"pond": name, "dose": LEVELS[name], "time": TIMES, "n": path}) for name, path in PATHS.items()
)
PANEL = sam.as_series(TABLE, value="n", time="time", group="pond")


@pytest.fixture(scope="module")
def by_dose():
    return sam.fit(OU, PANEL, by={"mu": "dose"})


@pytest.mark.parametrize(("parts", "method"), [(2, "auto"), (5, "auto"), (2, "guided")])
def test_by_on_all_parameters_equals_separate_fits(parts, method):
    model, panel = sam.models.Logistic(), np.array_split(series("logistic_paper")[0], parts)
    separate, joint = (
        sam.fit_many(model, panel, dt=1),
        sam.fit(model, panel, dt=1, by=list(model.param_names), method=method),
    )
    truth = {
        key: {f"{name}[{k}]": getattr(fit, key)[name] for k, fit in enumerate(separate) for name in model.param_names}
        for key in ("params", "bse")
    }
    assert_matches(joint, truth | {"llf": sum(fit.llf for fit in separate)})
    assert joint.params_of(1) == pytest.approx(separate[1].params, rel=0.01)


def test_shared_parameters_against_the_likelihood_written_out(by_dose):
    def terms(theta):
        own = ({"kappa": theta[0], "mu": theta[1 + (mu > 0)], "sigma": theta[3]} for mu in LEVELS.values())
        return np.array(
            [ou(p, path[:-1], 0.5).logpdf(path[1:]).sum() for p, path in zip(own, PATHS.values(), strict=True)]
        )

    top = optimize.minimize(lambda theta: -terms(theta).sum(), [1, 0.1, 3, 0.5], method="Nelder-Mead", tol=1e-8).x
    hessian = optimize.approx_fprime(top, lambda at: optimize.approx_fprime(at, lambda x: -terms(x).sum(), 1e-5), 1e-4)
    assert list(by_dose.params) == ["kappa", "mu[0]", "mu[3]", "sigma"] and by_dose.model == OU
    np.testing.assert_allclose(vector(by_dose.params), top, atol=1e-4)
    np.testing.assert_allclose(by_dose.cov_params(), cov := np.linalg.inv(hessian), rtol=0.01, atol=1e-5)
    scores = optimize.approx_fprime(top, terms, 1e-7)
    with pytest.warns(sam.FitWarning, match="rests on 4 series"):
        robust = by_dose.cov_params("robust")
    influence = scores @ cov * np.sqrt([4 / 3, 2, 2, 4 / 3])  # Each level rests on two series.
    np.testing.assert_allclose(robust, influence.T @ influence, rtol=0.02, atol=1e-5)


def test_a_plain_name_stands_for_all_its_groups():
    result = sam.fit(
        OU, PANEL, by=["mu", "sigma"], fixed={"sigma": 0.5, "sigma[b]": 0.6, "mu[a]": 0.0}, bounds={"mu": (-5, 5)}
    )
    assert result.fixed == {"mu[a]": 0.0, "sigma[a]": 0.5, "sigma[b]": 0.6, "sigma[c]": 0.5, "sigma[d]": 0.5}
    assert result.converged and result.df_model == 4 and result.bse["mu[a]"] == 0 < result.bse["mu[b]"]


def test_what_follows_a_grouped_fit(by_dose, tmp_path):
    p, last = by_dose.params_of("c"), PATHS["c"][-1]
    law = ou(p, PATHS["c"][:-1], 0.5)
    np.testing.assert_allclose(by_dose.residuals()[118:177], (PATHS["c"][1:] - law.mean()) / law.std(), atol=1e-9)
    assert abs(by_dose.forecast([1.0], series="c").mean[0] - ou(p, last, 1.0).mean()) < 4 * ou(p, last, 1.0).std() / 100
    assert by_dose.hitting_probability(4.0, [2.0], series="c") == sam.hitting_probability(OU, p, last, 4.0, [2.0])
    assert by_dose.profile("mu[3]").interval == pytest.approx(
        by_dose.conf_int()["mu[3]"], abs=0.1 * by_dose.bse["mu[3]"]
    )
    assert abs(sam.bootstrap(by_dose, 40).bse["mu[3]"] / by_dose.bse["mu[3]"] - 1) < 4 / np.sqrt(2 * 39)
    assert sam.lr_test(by_dose, sam.fit(OU, PANEL, by="mu")).df == 2 and "no sign" in by_dose.model_check
    assert by_dose.plot().axes and "series c" in by_dose.plot_coefficients(series="c").axes[0].get_title("left")
    by_dose.save(tmp_path / "fit.json")
    loaded = sam.load(tmp_path / "fit.json")
    assert (loaded.to_json(), loaded.params_of("c")) == (by_dose.to_json(), p)


def test_the_pure_function_takes_the_groups_parameters(by_dose, x64):
    f = sam.make_log_likelihood(OU, PANEL, by={"mu": "dose"}, around=by_dose.params)
    assert float(f(by_dose.params)) == pytest.approx(by_dose.llf, abs=1e-6)


def test_growth_rates_by_dose():
    data = sam.read_series(public("bactgrowth_replicates.csv"), value="value", group=["strain", "replicate", "conc"])
    pooled, dosed = (sam.fit(sam.models.Logistic(), data, by=by) for by in (None, {"delta": "conc"}))
    test = sam.lr_test(pooled, dosed)
    assert dosed.converged and test.df == 11 and test.pvalue < 1e-6
    assert dosed.params["delta[0]"] > dosed.params["delta[250]"]


def test_follicles_with_a_level_for_each_mare():
    data = sam.read_series(public("ovary_follicles.csv"), value="follicles", group="Mare")
    result = sam.fit(OU.substitute(mu="m + a*cos(2*pi*t) + b*sin(2*pi*t)"), data, by=["m"])
    assert result.converged and list(result.params)[1:12] == [f"m[{k}]" for k in range(1, 12)]
    assert np.hypot(result.params["a"], result.params["b"]) > 4 * result.bse["b"]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (PANEL, {"by": ["kapa"]}, "Did you mean 'kappa'"),
        (PANEL, {"by": {"mu": "does"}}, "column 'does' is missing. Did you mean 'dose'"),
        (PANEL, {"by": {"mu": "time"}}, "'time' changes within a series.*row 1"),
        (PANEL, {"by": 3}, "by must list parameters"),
        (PANEL, {"by": ["mu"], "fixed": {"mu[z]": 0}}, r"Unknown parameter 'mu\[z\]'"),
        (PATHS["a"], {"by": ["mu"], "dt": 1}, "needs a panel"),
    ],
)
def test_mistakes_are_named(values, options, message):
    with pytest.raises(ValueError, match=message):
        sam.fit(OU, values, **options)


def test_a_level_with_one_series_has_no_robust_error():
    ou, strains = sam.models.OrnsteinUhlenbeck(), ["a"] * 11 + ["b"]
    panel = list(sam.simulate(ou, {"kappa": 1, "mu": 0, "sigma": 1}, 0.0, np.arange(40), paths=12))
    result = sam.fit(ou, panel, dt=1, by={"mu": "strain"}, inputs={"strain": strains})
    with pytest.warns(sam.FitWarning, match=r"NaN for mu\[b\].*1 series"):
        robust = np.sqrt(np.diag(result.cov_params("robust")))
    assert np.isnan(robust).tolist() == [False, False, True, False]
    assert json.loads(result.to_json())["covariances"]["robust"][2][2] == "nan"
    # With 11 series a standard error is itself uncertain by 22%.
    np.testing.assert_allclose(np.delete(robust / [*result.bse.values()], 2), 1, atol=3 * 0.22)
    with pytest.warns(sam.FitWarning, match="rests on 2 series"):
        assert np.isnan(sam.fit(ou, panel[:2], dt=1).cov_params("robust")).all()


@pytest.mark.parametrize("by", [["mu"], {"mu": None, "sigma": None, "kappa": "pen"}, ["kappa", "mu", "sigma"]], ids=str)
def test_a_curvature_in_blocks_gives_the_fit_of_a_square_one(by, monkeypatch, tmp_path):
    panel = list(sam.simulate(OU, {"kappa": 1, "mu": 0, "sigma": 1}, 0.0, np.arange(60) / 2, paths=9))
    options = {
        "dt": 0.5,
        "by": by,
        "fixed": {"mu[2]": 0.0},
        "inputs": {"pen": [*"aaabbbccc"]} if "pen" in str(by) else None,
    }
    square = sam.fit(OU, panel, **options)
    monkeypatch.setattr("sam_jax.models.groups._MOST_IN_ONE_MATRIX", 0)
    blocked = sam.fit(OU, panel, **options)
    assert isinstance(blocked._covariances["observed"], FactoredCovariance) and blocked.converged
    assert np.all(np.abs(vector(blocked.params) - vector(square.params)) <= 0.002 * vector(square.bse))
    np.testing.assert_allclose(blocked.cov_params(), square.cov_params(), rtol=0.01, atol=1e-5)
    with pytest.warns(sam.FitWarning, match="robust"):
        np.testing.assert_allclose(blocked.cov_params("robust"), square.cov_params("robust"), rtol=0.01, atol=1e-5)
    limits = [fit.profile("mu[0]", values=[0.0]).interval for fit in (blocked, square)]
    assert limits[0] == pytest.approx(limits[1], abs=1e-3)
    blocked.save(tmp_path / "fit.json")
    loaded = sam.load(tmp_path / "fit.json")
    assert loaded.to_json() == blocked.to_json() and np.array_equal(loaded.cov_params(), blocked.cov_params())


@given(st.integers(0, 999), st.integers(0, 3), st.integers(1, 3))
def test_the_algebra_in_blocks_is_that_of_the_square_matrix(seed, shared, width):
    rng, size = np.random.default_rng(seed), shared + 4 * width
    pattern, used = Pattern(size, rng.permutation(size)[shared:].reshape(4, width)), rng.random(size) < 0.9
    matrices = np.zeros((2, size, size))
    for matrix, block in itertools.product(matrices, pattern.blocks):
        positions, root = np.append(pattern.shared, block), rng.normal(size=(shared + width, 9))
        matrix[np.ix_(positions, positions)] += root @ root.T
    stored = np.where(pattern.columns >= 0, matrices[:, np.arange(size)[:, None], pattern.columns], 0.0)
    eigen, inverse, slope = decomposed(stored[:1], used, pattern), np.zeros((size, size)), rng.normal(size=(1, size))
    inverse[np.ix_(used, used)] = np.linalg.inv(matrices[0][np.ix_(used, used)])
    np.testing.assert_allclose(np.asarray(eigen.inverse()[0]), inverse, atol=1e-10)
    np.testing.assert_allclose(np.asarray(eigen.sandwich(stored[1:])[0]), inverse @ matrices[1] @ inverse, atol=1e-10)
    np.testing.assert_allclose(eigen.push(eigen.pull(slope) / eigen.sizes), slope @ inverse, atol=1e-10)
    assert eigen.definite[0] and not eigen.unsupported().any()


def test_a_thousand_series_each_with_its_own_level():
    """Given κ, the level of an OU series has a closed form."""
    paths = sam.simulate(OU, {"kappa": 1, "mu": 0, "sigma": 1}, 0.0, np.arange(10), paths=1000)
    result = sam.fit(OU, list(paths), dt=1, by=["mu"])
    kept, (before, after) = np.exp(-result.params["kappa"]), (paths[:, :-1].mean(axis=1), paths[:, 1:].mean(axis=1))
    assert result.converged and len(result.to_json()) < 3e6
    np.testing.assert_allclose(vector(result.params)[1:-1], (after - kept * before) / (1 - kept), atol=1e-4)
