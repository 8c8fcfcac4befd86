"""The model that the options describe."""

import os
import re
from argparse import Namespace
from collections.abc import Iterable

from sam_jax.cli.options import CENSORED, interval, listed, pairs
from sam_jax.data.files.access import read_all
from sam_jax.data.files.encodings import decode
from sam_jax.errors import ModelError, unknown
from sam_jax.models.base import Model
from sam_jax.models.catalogue import by_name
from sam_jax.models.custom import Diffusion
from sam_jax.models.latent import Latent
from sam_jax.models.noise import LAWS, Binomial, NegativeBinomial, NoiseLaw
from sam_jax.models.systems.system import System
from sam_jax.numerics.scales import POSITIVE

_FLAG = re.compile(r"""\bcensored(?:\s*=\s*['"]?(\w+)['"]?)?(?=\s*(?:[,)]|$))""")  # As in normal(censored=flag).
_NOISES = {name.lower(): law for name, law in LAWS.items()} | {"negbin": NegativeBinomial, "nb": NegativeBinomial}


def _noise(arguments: Namespace) -> NoiseLaw:
    """From a name, with any column after a colon or in brackets, and from --censored."""
    flag = _FLAG.search(arguments.noise)
    name, *column = re.split("[:=(]", _FLAG.sub("", arguments.noise).rstrip(") ,(:"))
    censored = arguments.censored or (flag and (flag[1] or CENSORED))
    if (law := _NOISES.get("".join(filter(str.isalnum, name.lower())))) is None:
        raise ModelError(unknown("noise", name, map(str.lower, LAWS)))
    if column and law is NegativeBinomial:
        raise ModelError("Negative binomial noise reads no column. Write --noise negativebinomial.")
    if censored and law is Binomial:
        raise ModelError("Binomial noise cannot be censored. Leave out --censored, or use another law.")
    return law(*(text.strip(" ,'\"") for text in column[-1:]), **({"censored": censored} if censored else {}))


def own_model(arguments: Namespace) -> list[Model]:
    if arguments.drift is None and arguments.diffusion is None and arguments.state_space is arguments.state is None:
        return []
    if arguments.drift is None or arguments.diffusion is None:
        raise ModelError(
            "A model of your own needs both --drift and --diffusion, and only it takes --state or --state-space."
        )
    space = interval(arguments.state_space or "-inf,inf", "--state-space")
    formulas = arguments.drift, arguments.diffusion
    substituted = _used(arguments, pairs(arguments.substitute, "--substitute").values())
    measured = () if arguments.noise is None else _noise(arguments).inputs
    only_elsewhere = {*substituted, *measured} - {*_used(arguments, formulas)}
    inputs = [name for name in input_columns(arguments) if name not in only_elsewhere]
    return [Diffusion.from_formula(*formulas, space, state=arguments.state, inputs=inputs)]


def input_columns(arguments: Namespace) -> dict[str, str]:
    """Each input, and the column that holds it: that of its own name, unless NAME=COLUMN gives another."""
    parts = (given.partition("=") for given in listed(arguments.inputs))
    return {name.strip(): column.strip() or name.strip() for name, _, column in parts}


def _used(arguments: Namespace, formulas: Iterable[str]) -> list[str]:
    """The inputs that these formulas read."""
    return [name for name in input_columns(arguments) if name in re.findall(r"\w+", " ".join(formulas))]


def finished(model: Model, arguments: Namespace) -> Model:
    """The model with any substitutions and noise."""
    if formulas := pairs(arguments.substitute, "--substitute"):
        model = model.substitute(inputs=_used(arguments, formulas.values()), **formulas)  # type: ignore[arg-type]
    if arguments.noise is not None:
        model = Latent(model, _noise(arguments), arguments.initial or "diffuse")
    elif arguments.censored is not None:
        raise ModelError("--censored belongs to a law of noise, so it needs --noise, such as --noise normal.")
    elif arguments.initial is not None:
        raise ModelError("--initial is the law of a hidden state, so it needs --noise.")
    if unread := [name for name in input_columns(arguments) if name not in model.wanted.numbers]:
        raise ModelError(
            f"--inputs names {unread[0]!r}, which {model.name} does not read. Use it in --drift, --diffusion or "
            "--substitute."
        )
    return model


def groups(arguments: Namespace) -> dict[str, str | None]:
    pairs = (re.split("[=:]", given, maxsplit=1) for given in listed(arguments.by))
    return {name.strip(): column[0].strip() if column else None for name, *column in pairs}


def _system(arguments: Namespace) -> System:
    for flag in ("model", "drift", "diffusion", "state", "state_space", "substitute", "noise", "censored"):
        if getattr(arguments, flag):
            raise ModelError(f"--equations gives the whole model. Leave out --{flag.replace('_', '-')}.")
    text = arguments.equations
    interpolated = listed(arguments.interpolate)
    if "=" not in text or os.path.isfile(text):
        text = decode(read_all(text), None)  # type: ignore[arg-type]
    return System.from_equations(
        text,
        inputs=[*dict.fromkeys([*input_columns(arguments), *interpolated])],
        interpolate=interpolated,
        params=dict.fromkeys(listed(arguments.positive), POSITIVE),
        initial=arguments.initial or "diffuse",
    )


def one_model(arguments: Namespace) -> Model:
    if getattr(arguments, "equations", None) is not None:
        return _system(arguments)
    if getattr(arguments, "interpolate", None) or getattr(arguments, "positive", None):
        raise ModelError("--interpolate and --positive belong to a system, so they need --equations.")
    models = own_model(arguments) + ([] if arguments.model is None else [by_name(arguments.model)])
    if len(models) != 1:
        raise ModelError("Give one model: either --model (see 'sam-jax models'), or --drift and --diffusion.")
    return finished(models[0], arguments)
