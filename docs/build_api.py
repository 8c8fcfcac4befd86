"""Writes docs/api.md from the docstrings: `python -m docs.build_api`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sam_jax as sam
from sam_jax.analysis import comparison, diagnostics, forecasts, profiles
from sam_jax.analysis.bootstrap import Bootstrap
from sam_jax.likelihoods.density import Density

RETURNED = (
    Density,
    profiles.Profile,
    profiles.LevelSet,
    diagnostics.Diagnosis,
    diagnostics.Check,
    diagnostics.Surprise,
    forecasts.Forecast,
    comparison.LRTest,
    comparison.Comparison,
    comparison.Ranked,
    Bootstrap,
)


def _signature(function: Any) -> str:
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def _markdown(thing: Any) -> str:
    blocks = []
    for block in (inspect.getdoc(thing) or "").split("\n\n"):
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif re.match(r"(Args|Attributes|Returns):\n", block):
            block = re.sub(r"\n {8}", " ", block)
            block = re.sub(r"\n {4}(\w+): ", r"\n- `\1`: ", block).replace(":\n", ":\n\n", 1).replace("\n    ", "\n")
        blocks.append(block)
    return "\n\n".join(blocks)


def _entries(name: str, thing: Any) -> Iterator[str]:
    if inspect.ismodule(thing):
        yield f"## `{name}`\n\n{_markdown(thing)}"
        if thing is sam.datasets:
            yield from (f"### `{name}.{n}()`\n\n{_markdown(getattr(thing, n))}" for n in thing.__all__)
        return
    plain = inspect.isclass(thing) and (issubclass(thing, Exception) or hasattr(thing, "_table"))
    yield f"## `{name}`\n\n" + ("" if plain else f"`{name}{_signature(thing)}`\n\n") + _markdown(thing)
    for member, value in (
        {k: v for base in thing.__mro__[::-1] for k, v in vars(base).items()}.items() if inspect.isclass(thing) else ()
    ):
        if member.startswith("_") or not getattr(value, "__doc__", None):
            continue
        if isinstance(value, property):
            yield f"### `.{member}`\n\n{_markdown(value)}"
        elif isinstance(value, classmethod) or inspect.isfunction(value):
            yield f"### `.{member}{_signature(getattr(thing, member))}`\n\n{_markdown(getattr(thing, member))}"


def reference() -> str:
    named = [(f"sam.{name}", getattr(sam, name)) for name in sorted(sam.__all__, key=str.lower)]
    named += [(kind.__name__, kind) for kind in RETURNED]
    head = (
        "# API reference\n\nBuilt from the docstrings by `python -m docs.build_api`. The examples take "
        "`import sam_jax as sam` and `import numpy as np` as given. Names without `sam.` are types that functions "
        "return. Anything that is not listed here is internal."
    )
    return "\n\n".join([head, *(entry for name, thing in named for entry in _entries(name, thing))]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference())
