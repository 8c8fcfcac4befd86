"""The README's examples give the right fits. `make newest` runs them on an installed copy too."""

import re

import jax
import pytest

import sam_jax as sam
from tests.cases import FITS, LATENT, ROOT
from tests.examples import run_commands, run_python
from tests.oracles import assert_matches

README = ROOT / "README.md"


def test_the_example_fits_the_census_the_treasury_bills_and_the_nile(monkeypatch):
    results, fit = [], sam.fit
    monkeypatch.setattr(sam, "fit", lambda *args, **options: results.append(fit(*args, **options)) or results[-1])
    try:
        names = run_python(README)
    finally:
        jax.config.update("jax_enable_x64", False)
    paper, errors = FITS["logistic_paper"], jax.device_get(names["errors"])
    for k, name in enumerate(paper["params"]):
        assert abs(float(names["top"].params[name]) - paper["params"][name]) < 4 * errors.mc_cov[k, k] ** 0.5
        assert errors.cov[k, k] ** 0.5 == pytest.approx(paper["bse"][name], rel=0.03)
    census, bills, nile = results
    assert_matches(census, FITS["us_population"])
    assert_matches(bills, FITS["tbill_CIR"])
    assert nile.llf == pytest.approx(LATENT["nile"]["llf"], abs=1e-4)


def test_the_commands_recover_what_they_simulate(tmp_path):
    summary = run_commands(README, tmp_path)
    for name, truth in {"kappa": 0.5, "mu": 5, "sigma": 0.6}.items():
        estimate, error = map(float, re.search(rf"^{name} +(\S+) +(\S+)", summary, re.M).groups())
        assert abs(estimate - truth) < 4 * error < 4 * truth
