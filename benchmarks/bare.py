"""Stand-ins for the dependencies that a borrowed GPU machine may lack. None of them takes part in a computation."""

import importlib
import importlib.util
import re
import sys
from pathlib import Path
from typing import Any
from unittest import mock


def _attach_stub(package: str, file: str) -> tuple[Any, Any, list[str]]:
    stub = Path(file).with_suffix(".pyi").read_text()
    homes = {name: home for home, name in re.findall(r"from (\S+) import (\w+)", stub)}

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(name)
        if homes[name] == ".":
            return importlib.import_module(f".{name}", package)
        return getattr(importlib.import_module(homes[name], package), name)

    return load, homes.keys, sorted(homes)


for _name in ("chardet", "cloudpickle", "jaxtyping", "lazy_loader", "pydantic", "threadpoolctl", "tqdm"):
    if importlib.util.find_spec(_name) is None:
        sys.modules[_name] = mock.MagicMock(attach_stub=_attach_stub)
