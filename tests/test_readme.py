"""The README's examples print what it shows, and give the right fits. `make newest` runs them on an installed copy."""

from importlib import resources

import jax
import pytest

from tests.cases import FITS, ROOT
from tests.examples import blocks, run_python, run_script
from tests.oracles import assert_matches

README = ROOT / "README.md"


def test_the_examples_fit_the_census_and_the_papers_series():
    renewed, names = run_python(README)
    assert renewed == README.read_text()
    assert_matches(names["result"], FITS["us_population"])
    paper, errors = FITS["logistic_paper"], jax.device_get(names["errors"])
    for k, name in enumerate(paper["params"]):
        assert abs(float(names["top"].params[name]) - paper["params"][name]) < 4 * errors.mc_cov[k, k] ** 0.5
        assert errors.cov[k, k] ** 0.5 == pytest.approx(paper["bse"][name], rel=0.03)


def test_the_command_of_the_demo_prints_the_same_estimates(tmp_path):
    census = resources.files("sam_jax.data") / "us_population.csv"
    printed = run_script(f"sam-jax fit '{census}' --model logistic --time-unit years", tmp_path)
    (shown,) = blocks(README, "text")
    assert printed.splitlines()[-5:] == shown.splitlines()[-5:]
