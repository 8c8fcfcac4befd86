"""The project's own promises: its public names, its one-way imports, and examples that run."""

import ast
import doctest
import importlib
import inspect
import os
import pkgutil
import re
from graphlib import TopologicalSorter
from pathlib import Path

import jax
import nbformat
import numpy as np
import pytest

import sam_jax as sam
from benchmarks import paper
from sam_jax.likelihoods.table import DESCRIPTIONS
from sam_jax.models.base import ParameterSet
from sam_jax.models.noise import NoiseLaw
from tests.cases import ROOT
from tests.examples import blocks, pictures, run_commands, run_python

MODULES = [found.name for found in pkgutil.walk_packages(sam.__path__, "sam_jax.") if "__main__" not in found.name]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
LAYERS = """
_version errors _types arguments keywords runtime numerics optimize data datasets models noise core
engine densities filters likelihoods report fitting simulation analysis results api cli"""


def pages_with(language):
    slow = ("jax.md", "command.md")
    pages = (page for page in MANUAL if blocks(page, language))
    return [pytest.param(page, id=page.name, marks=[pytest.mark.study] * (page.name in slow)) for page in pages]


def test_public_names():
    """A name that is released stays. Add to these lists with care, and never take from them."""
    names = """ApproximationWarning DataError DataWarning Diffusion FitResult FitWarning GradientDiffusion Latent
    ModelError Parameter PhiBounds Series System Transitions
    as_series bootstrap bridge compare datasets draw enable_compilation_cache fit fit_many
    hitting_probability likelihood load log_density log_likelihood log_prob lr_test make_log_likelihood
    make_log_likelihoods maximize models noise read_series sample sandwich simulate"""
    models = """BrownianMotion CIR CKLS DoubleWell GeometricBrownianMotion Gompertz Hyperbolic IGBM Jacobi
    LinearMultiplicative Logistic OrnsteinUhlenbeck Sine Spline Student ThetaLogistic ThreeHalves Vasicek
    WrightFisher"""
    assert (sorted(sam.__all__), sorted(sam.models.__all__)) == (names.split(), models.split())
    assert sorted(sam.noise.__all__) == ["Binomial", "LogNormal", "NegativeBinomial", "Noise", "Normal", "Poisson"]
    assert all(getattr(sam, name).__doc__ for name in sam.__all__)


def test_public_functions_have_arguments_a_result_and_an_example():
    public = [getattr(module, name) for module in (sam, sam.noise) for name in module.__all__]
    methods = [getattr(kind, name) for kind in filter(inspect.isclass, public) for name in dir(kind) if name[0] != "_"]
    functions = {f for f in public + methods if inspect.isfunction(f) and f.__module__.startswith("sam_jax")}
    functions = {f for f in functions if ":meta private:" not in inspect.getdoc(f)}  # The manual leaves those out.

    def lacks(function):
        signature = inspect.signature(function)
        wanted = {"Args:": signature.parameters.keys() - {"self"}, "Returns:": signature.return_annotation, ">>>": True}
        return [part for part, needed in wanted.items() if needed and part not in inspect.getdoc(function)]

    assert len(functions) > 50
    assert [function.__name__ for function in functions if lacks(function)] == []


def test_imports_run_one_way():
    layers, sources = LAYERS.split(), {}
    for name in MODULES:
        tree = ast.parse(Path(importlib.import_module(name).__file__).read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sam_jax"):
                for alias in node.names:
                    source = full if (full := f"{node.module}.{alias.name}") in MODULES else node.module
                    assert layers.index(source.split(".")[1]) <= layers.index(name.split(".")[1]), (name, source)
                    sources.setdefault(name, set()).add(source)
    TopologicalSorter(sources).prepare()  # Raises on a cycle.


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")
@pytest.mark.study
def test_docstring_examples(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    results = [
        doctest.testmod(importlib.import_module(n), extraglobs={"sam": sam, "np": np}) for n in ["sam_jax", *MODULES]
    ]
    jax.config.update("jax_enable_x64", False)
    sam.enable_compilation_cache(os.environ["SAM_JAX_CACHE"])
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")
@pytest.mark.parametrize("page", pages_with("python"))
def test_python_examples_print_and_draw_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    renewed, _ = run_python(page)
    assert renewed == page.read_text(), "Run python -m tests.examples, and check the prose around what changes."
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(pictures(page))


def test_every_picture_is_shown_and_has_a_script():
    shown = {name for page in PAGES for name in pictures(page)}
    assert shown == {path.name for path in (ROOT / "docs" / "pictures").iterdir()}
    examples = [block for page in MANUAL for block in blocks(page, "python")]
    scripts = "".join(examples + [path.read_text() for path in (ROOT / "benchmarks").glob("*.py")])
    assert [name for name in shown if name not in scripts] == []


def test_the_table_of_methods_has_every_method_that_a_fit_can_report():
    listed = re.findall(r'^\| `"(\w+)"` \|', (ROOT / "docs" / "method.md").read_text(), re.M)
    assert sorted(listed) == sorted(DESCRIPTIONS)


@pytest.mark.filterwarnings("ignore:.*The Monte Carlo tolerance was missed")
def test_the_papers_experiments_run_and_agree_with_the_truth(capsys):
    paper.main(small=True)
    _, table_1, table_2, theorem_4 = re.split(r"^(?:Table|Theorem) .*", capsys.readouterr().out, flags=re.M)

    def with_errors(table):
        return np.array(re.findall(r"([-+\d.e]+) \(([-+\d.e]+)\)", table), float).T

    (estimate, truth), (_, errors) = with_errors(table_1).reshape(2, 2, 3)
    assert np.all(np.abs(estimate - truth) < 0.2 * errors)  # With N = 100, mc_se is under 0.05 of them.
    for table in (table_2, theorem_4):
        means, errors = with_errors(table)
        assert len(means) == 3 and np.all(np.abs(means) < 6 * errors)  # Student's law, with 7 degrees of freedom.


@pytest.mark.parametrize("page", pages_with("console"))
def test_command_examples(page, tmp_path):
    run_commands(page, tmp_path)


def test_links_lead_somewhere():
    def exists(target, anchor):
        if not anchor:
            return target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
        return anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]

    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)#?(.*?)\)", page.read_text())]
    assert links
    assert [(file, anchor) for page, file, anchor in links if not exists(page.parent / file, anchor)] == []


def test_the_api_reference_leads_to_every_public_name():
    rows = re.findall(r"^\| (`\w.*?) \|.*\]\((.*)\) \|$", (ROOT / "docs" / "api.md").read_text(), re.M)
    listed = {name: (ROOT / "docs" / file).resolve() for names, file in rows for name in re.findall(r"\w+", names)}
    assert sorted(listed) == sorted(sam.__all__)
    assert all(Path(inspect.getfile(inspect.unwrap(getattr(sam, n)))) == listed[n] for n in listed.keys() - {"models"})


def test_only_models_ask_which_kind_of_model_they_have():
    def descendants(kind):
        return {kind.__name__}.union(*map(descendants, kind.__subclasses__()))

    kinds, asking = descendants(ParameterSet) | descendants(NoiseLaw), set()
    for name in MODULES:
        for node in ast.walk(ast.parse(inspect.getsource(importlib.import_module(name)))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass"):
                asking |= {name} if kinds & {getattr(part, "id", "") for part in ast.walk(node.args[1])} else set()
    outside = {name for name in asking if not name.startswith("sam_jax.models.")}
    assert asking and not outside


def test_notebooks_hold_their_outputs():
    """`make studies` runs them."""
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        assert all(cell.execution_count for cell in cells), f"Save {path.name} with its outputs."
