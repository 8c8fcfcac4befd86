"""Saved results, atomic writes and the compilation cache."""

import functools
import io
import json
import operator
import os

import numpy as np
import pandas as pd
import pytest

import sam_jax as sam
from sam_jax.runtime import cache
from tests.cases import FITS, ROOT, series
from tests.typed import three_ways

OU = sam.models.OrnsteinUhlenbeck()


@pytest.fixture
def saved(tmp_path):
    sam.fit(sam.models.Logistic(), sam.datasets.us_population()).save(path := tmp_path / "fit.json")
    return path


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.parametrize("trend", [0, 1])
def test_a_result_comes_back_whole(tmp_path, trend):
    values = series("igbm_uneven")[0][:80] / 20 + trend * 1.05 ** np.arange(80)
    values[5] = np.nan
    result = sam.fit(OU, pd.Series(values, pd.date_range("2001-01-01", periods=80)), bounds={"sigma": (0.01, None)})
    result.save(path := tmp_path / "fit.json")
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = sam.load(path)
    assert (loaded.to_json(), loaded.summary(), loaded.model) == (result.to_json(), result.summary(), OU)
    assert (loaded.converged, np.isinf(loaded.bse["kappa"])) == (not trend, trend)
    np.testing.assert_array_equal(loaded.residuals(), result.residuals())


def test_users_models(tmp_path):
    _, functions, formula = three_ways("Logistic")
    values, path = series("logistic_paper")[0], tmp_path / "fit.json"
    sam.fit(formula, values, dt=1).save(path)
    assert sam.load(path).model == formula
    path.write_text(path.read_text().replace('"kind": "formula"', '"kind": "functions"'))
    assert "delta" in sam.load(path).summary()
    with pytest.raises(sam.ModelError, match="model=model"):
        sam.load(path).residuals()
    assert sam.load(path, model=functions).model == functions
    with pytest.raises(sam.ModelError, match="delta, c, sigma"):
        sam.load(path, model=OU)


def test_format_1_still_opens():
    result = sam.load(ROOT / "tests" / "saved" / "format_1.json")
    assert result.params == pytest.approx(FITS["us_population"]["params"], rel=1e-5)
    assert result.forecast([10.0], paths=200).quantiles.min() > 203


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")
def test_format_2_still_opens():
    result = sam.load(ROOT / "tests" / "saved" / "format_2.json")
    assert result.model.boundaries == ("reflecting", None) and "dx = " in result.model.equation
    assert 0 < result.numerical_error < 1e-6 and "no sign of misfit" in result.model_check
    assert result.forecast([10.0], paths=200).quantiles.min() >= 0


def test_format_3_still_opens():
    result = sam.load(ROOT / "tests" / "saved" / "format_3.json")
    assert list(result.params) == ["kappa", "m[0]", "m[1]", "a", "b", "sigma", "tau"]
    assert result.model.inputs == ("dose", "t") and result.model.noise == sam.noise.Normal()
    assert len(result.residuals()) == result.nobs == 78
    assert result.forecast([1.0], series=1, inputs={"dose": 2}, paths=200).mean.shape == (1,)


def test_format_6_still_opens():
    result = sam.load(ROOT / "tests" / "saved" / "format_6.json")
    assert list(result.params) == ["m", "s", "tau", "sd(m)"] and result.model.inputs == ("u",)
    assert result.smooth().mean.shape == (48, 1) and len(result.random_effects()) == 6


def test_a_newer_format_is_refused(saved):
    saved.write_text(json.dumps(json.loads(saved.read_text()) | {"format_version": 99}))
    with pytest.raises(sam.DataError, match=r"version 99.*Upgrade"):
        sam.load(saved)


def test_every_kind_of_damage_is_a_clear_error(saved):
    text = saved.read_text()
    whole, derived = json.loads(text), ("aic", "bic", "written_by")
    damaged = [text[: len(text) // 2], "", "[]", "[" * 100_000]
    for key in whole.keys() - derived:
        damaged += [json.dumps({k: v for k, v in whole.items() if k != key}), json.dumps(whole | {key: None})]
    for key in whole["data"].keys() - {"name", "unit", "place"}:
        damaged.append(json.dumps(whole | {"data": whole["data"] | {key: [1]}}))
    for content in damaged:
        saved.write_text(content)
        with pytest.raises(sam.DataError, match="damaged"):
            sam.load(saved)


def test_an_interrupted_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    result = sam.load(saved)
    saved.write_text("old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        result.save(saved)
    assert [(path, path.read_text()) for path in saved.parent.iterdir()] == [(saved, "old")]


def test_a_cache_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    for folder in (tmp_path, tmp_path / "below"):
        with pytest.raises(sam.DataError, match="other users"):
            sam.enable_compilation_cache(folder)


def test_the_cache_drops_its_oldest_entries_and_nothing_else(tmp_path):
    for age, name in enumerate(["jit_new-cache", "jit_old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache._prune(tmp_path, 150)
    assert {path.name for path in tmp_path.iterdir()} == {"jit_new-cache", "notes.txt"}


@pytest.fixture(scope="module")
def counted():
    """Counts with an exposure, and an input of the dynamics. Nothing is estimated."""
    dynamics = sam.models.Gompertz().substitute(c="c*dose", inputs=["dose"])
    model, fixed = sam.Latent(dynamics, sam.noise.Poisson(exposure="effort")), {"delta": 1, "c": 9, "sigma": 0.3}
    inputs = {"dose": [1, 2, 1, 2, np.nan], "effort": 1}
    return sam.fit(model, [8, 11, 14, 9, 15], dt=1, inputs=inputs, fixed=fixed).to_json()


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("params", "sigma"), -1),
        (("params", "sigma"), "nan"),
        (("fixed", "c"), -9),
        (("data", "values", 2), -3.5),
        (("data", "times", 2), "nan"),
        (("data", "columns", "dose", 2), "nan"),
        (("data", "columns", "effort", 2), "nan"),
        (("data", "columns", "effort", 2), 0),
    ],
)
def test_values_that_no_fit_gives_are_refused(counted, place, value):
    assert sam.load(io.StringIO(counted)).nobs == 4
    whole = json.loads(counted)
    functools.reduce(operator.getitem, place[:-1], whole)[place[-1]] = value
    with pytest.raises(sam.DataError, match="damaged"):
        sam.load(io.StringIO(json.dumps(whole)))


def test_a_state_outside_the_state_space_is_refused(saved):
    saved.write_text(saved.read_text().replace('"values": [3.93,', '"values": [-3.93,'))
    with pytest.raises(sam.DataError, match=r"damaged.*outside the state space"):
        sam.load(saved)


def test_format_4_still_opens():
    result = sam.load(ROOT / "tests" / "saved" / "format_4.json")
    assert result.origin == "first" and "m[b]" in result.summary().partition("m[a]")[0]
    assert len(result.residuals()) == result.nobs == 36
    assert result.forecast([1.0], series="a", paths=200).mean.shape == (1,)


def test_a_file_of_format_5_opens():
    """It has 70 groups, so its covariances are in factors."""
    result = sam.load(ROOT / "tests" / "saved" / "format_5.json")
    again = sam.fit(result.model, result._observed, by=["mu"])
    assert len(result.params) == 72 and result.params == pytest.approx(again.params, abs=1e-6)
    np.testing.assert_allclose(result.cov_params(), again.cov_params(), rtol=1e-3, atol=1e-9)


OLD_MODELS = json.loads((ROOT / "tests" / "saved" / "format_6_models.json").read_text())


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.parametrize("name", OLD_MODELS)
def test_a_model_that_would_now_be_read_otherwise_opens_with_its_old_meaning(name):
    saved = OLD_MODELS[name]
    result = sam.load(io.StringIO(json.dumps(saved)))
    assert [*result.params.values()] == [*saved["params"].values()] and result.nobs == saved["nobs"]
    assert sam.load(io.StringIO(result.to_json())).summary() == result.summary()
    again = sam.fit(result.model, result._observed, fixed=result.params)
    assert again.llf == pytest.approx(saved["llf"], abs=1e-3 + saved["numerical_error"])


def test_format_7_opens():
    result = sam.load(ROOT / "tests" / "saved" / "format_7.json")
    assert list(result.params) == ["kappa", "mu", "sigma", "sd(mu)", "link(mu)"] and len(result.random_effects()) == 12
