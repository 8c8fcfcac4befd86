"""The public surface as plain values: every name, member, signature and flag.

`python -m tests.surface > tests/saved/surface_COMMIT.json` records it at a release.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pkgutil
import re

import sam_jax as sam
from sam_jax.cli import main

RETURNED = "Bootstrap Check Comparison Density Diagnosis Forecast LRTest LevelSet Profile Ranked States Surprise Xi"
COMMANDS = ("", "fit", "compare", "simulate", "models")


def returned_types():
    """The classes that users get back. Their modules are internal, so they are found by name."""
    names = [found.name for found in pkgutil.walk_packages(sam.__path__, "sam_jax.") if "__main__" not in found.name]
    modules = [vars(importlib.import_module(name)) for name in names]
    return {name: next(module[name] for module in modules if name in module) for name in RETURNED.split()}


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [f"{p.kind.name} {p.name}" + f"={p.default!r}" * (p.default is not p.empty) for p in parameters]


def _members(name, kind):
    if issubclass(kind, Exception):
        return {name: [base.__name__ for base in kind.__mro__]}
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {name: _signature(kind)}
    for member in sorted({*dir(kind), *fields} - set(dir(tuple))):
        value = getattr(kind, member, None)
        if not member.startswith("_"):
            found[f"{name}.{member}"] = (
                _signature(value) if inspect.isfunction(value) or inspect.ismethod(value) else []
            )
    return found


def _flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
    options = re.findall(r"^  (-.*?)(?:  |$)", shown.getvalue(), re.M)
    return {f"sam-jax {command} {flag}": [] for line in options for flag in re.findall(r"(?<!\S)--?[\w-]+", line)}


def surface():
    things = {
        f"{m.__name__}.{name}": getattr(m, name)
        for m in (sam, sam.models, sam.noise, sam.datasets)
        for name in m.__all__
    }
    found = {}
    for name, thing in (things | returned_types()).items():
        if inspect.isclass(thing):
            found |= _members(name, thing)
        else:
            found[name] = [] if inspect.ismodule(thing) else _signature(thing)
    for command in COMMANDS:
        found |= _flags(command)
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface().items()) + "\n}")
