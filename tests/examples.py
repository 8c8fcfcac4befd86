"""Running the examples of a Markdown page."""

import os
import re
import subprocess
import sys


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def run_python(page):
    """The names that the page's Python blocks define."""
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names := {})
    return names


def run_commands(page, folder):
    """What the page's commands print."""
    script = "\n".join(line[2:] for block in blocks(page, "console") for line in block.splitlines() if line[:2] == "$ ")
    environment = os.environ | {"PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]}
    command = ["bash", "-eo", "pipefail", "-c", script]
    return subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def run_notebook(path, folder):
    """At small sizes, with the kernels that the tests share."""
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, 4)
    share = "import os, sam_jax; sam_jax.enable_compilation_cache(os.environ['SAM_JAX_CACHE'])"
    quick = "from sam_jax.runtime.compile import Compiler; Compiler.lazy = True; os.environ['SAM_JAX_SMALL'] = '1'"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(f"{share}; {quick}"))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
