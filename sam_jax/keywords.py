"""Keywords that a user passes to `fit`, but that belong to the model or to the reader of the data."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from sam_jax.errors import ModelError, unknown

_P = ParamSpec("_P")
_R = TypeVar("_R")

_HOMES = {
    "sam.Latent(model, noise, initial=...)": "initial noise",
    "sam.Diffusion or sam.Diffusion.from_formula": "drift diffusion params state state_space transform phi_bounds name",
    "sam.GradientDiffusion": "potential dim",
    "model.with_boundaries(lower=..., upper=...)": "lower upper boundaries",
    "model.substitute(...)": "substitute",
    "the law of noise, as in sam.noise.Normal(sd=...)": "sd trials exposure",
    "sam.as_series or sam.read_series": "value time group time_unit date_format timezone backwards missing wide",
    "sam.read_series": "where since until scale decimal sep encoding sheet blank",
}


class MisplacedKeyword(ModelError, TypeError):
    """It is a TypeError too, as Python's own error for an unknown keyword is."""


def explaining_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """For a function whose first argument is a model: an unknown keyword gets an error that says where it goes."""
    valid = inspect.signature(function).parameters

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for name in (name for name in kwargs if name not in valid):
            remedy = _remedy(name, args[0] if args else kwargs.get("model")) or unknown("argument", name, valid)
            raise MisplacedKeyword(f"{function.__name__} takes no {name}=. {remedy}")
        return function(*args, **kwargs)

    return wrapped


def _remedy(name: str, model: Any) -> str | None:
    if name in getattr(model, "param_bounds", ()):
        return f"It is a parameter: hold it with fixed={{{name!r}: ...}}, or begin from start={{{name!r}: ...}}."
    if name in getattr(model, "inputs", ()) and name != "t":
        return f"It is an input: pass inputs={{{name!r}: ...}}."
    if name == "v0":
        return 'The first state is a parameter of sam.Latent(model, noise, initial="estimate").'
    return next((f"It belongs to {home}." for home, names in _HOMES.items() if name in names.split()), None)
