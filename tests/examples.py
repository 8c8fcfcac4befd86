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
