"""Running the examples of the manual. `python -m tests.examples` renews the outputs and pictures that they show.

What a Python block prints stands in a text block right below it. A picture that a block saves as `name.png` is shown
as `pictures/name.png`.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

from tests.cases import ROOT

EXAMPLE = re.compile(r"^(?P<block>```python\n(?P<code>.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.S | re.M)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def pictures(page):
    return re.findall(r"^!\[.*\]\((?:docs/)?pictures/(.*)\)$", page.read_text(), re.M)


def run_python(page):
    """The page with the outputs that its blocks really print, and the names that they define."""
    names = {}

    def with_output(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], page.name, "exec"), names)
        return example["block"] + (f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else "")

    try:
        return EXAMPLE.sub(with_output, page.read_text()), names
    finally:
        jax.config.update("jax_enable_x64", False)


def run_script(script, folder):
    """What a shell script prints, with this environment's `sam-jax` on the path."""
    environment = os.environ | {"PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]}
    command = ["bash", "-eo", "pipefail", "-c", script]
    return subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def run_commands(page, folder):
    lines = [line for block in blocks(page, "console") for line in block.splitlines()]
    return run_script("\n".join(line.removeprefix("$ ") for line in lines), folder)


def run_notebook(path, folder):
    """At small sizes, with the kernels that the tests share."""
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, 4)
    share = "import os, sam_jax; sam_jax.enable_compilation_cache(os.environ['SAM_JAX_CACHE'])"
    quick = "from sam_jax.runtime.compile import Compiler; Compiler.lazy = True; os.environ['SAM_JAX_SMALL'] = '1'"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(f"{share}; {quick}"))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()


def renew(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(run_python(page)[0])
        for picture in Path().glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "pictures")


if __name__ == "__main__":
    for page in sys.argv[1:] or [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        renew(Path(page).resolve())
