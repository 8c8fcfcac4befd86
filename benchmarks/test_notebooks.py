"""The notebooks run at small sizes."""

import pytest

from tests.cases import ROOT
from tests.examples import run_notebook


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_at_small_sizes(path, tmp_path):
    run_notebook(path, tmp_path)
