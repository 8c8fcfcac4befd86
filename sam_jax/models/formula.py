"""Formulas → functions, through a whitelist over the syntax tree. Nothing is evaluated as Python."""

import ast
import dataclasses
import functools
import itertools
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp

from sam_jax._types import Array, Numeric, Params
from sam_jax.data.segments import TIME
from sam_jax.errors import ModelError, unknown

NO_STATE = "the_state"  # In place of the name of the state, for a formula that reads none.
MAX_LENGTH = 1000  # Far beyond any model that is typed, and short of what would exhaust the parser.
MAX_DEPTH = 40  # Likewise for the nesting of operations, and the stack.

FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    name: getattr(jnp, name)
    for name in "abs arcsinh arctan cos cosh exp expm1 log log10 log1p sin sinh sqrt tan tanh".split()  # noqa: SIM905
} | {"ln": jnp.log, "atan": jnp.arctan, "asinh": jnp.arcsinh}

_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[..., Array]] = {
    ast.Lt: jnp.less,
    ast.LtE: jnp.less_equal,
    ast.Gt: jnp.greater,
    ast.GtE: jnp.greater_equal,
}
_EXTREMES = {"max": jnp.maximum, "min": jnp.minimum}
"""They are functions only where they are called, so a parameter may still have such a name."""

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_SIGNS = str.maketrans({"^": "**", "−": "-", "÷": "/", "≤": "<=", "≥": ">=", **dict.fromkeys("·\u0387⋅∙×∗", "*")})
_LAMBDA = "lambda_" * 3  # A stand-in: `lambda` is a common name for a rate, and a Python keyword.

Function = Callable[[Any, Params], Numeric]


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of the state and the parameters, and its other names in order of first use. It pickles as its text."""

    text: str
    state: str
    tree: ast.expr
    function: Function
    names: tuple[str, ...]

    def __call__(self, v: Any, p: Params) -> Numeric:
        return self.function(v, p)

    def __reduce__(self) -> tuple[Any, ...]:
        return parse, (self.text, "formula", self.state)


def checked_state(state: str) -> str:
    if not (isinstance(state, str) and state.isidentifier() and state not in (*FUNCTIONS, "pi", "t")):
        raise ModelError(f"state must be a name such as 'x', other than t, pi or a function's, not {state!r}.")
    return state


def _in_python(text: str) -> str:
    """With the signs of print as Python writes them."""
    powers = re.sub(f"[{_RAISED}]+", lambda match: f"**({unicodedata.normalize('NFKC', match[0])})", text)
    return powers.translate(_SIGNS)


def parse(text: str, what: str, state: str = NO_STATE) -> Formula:
    """Read the formula for the drift or the diffusion. `^` is a power."""
    if not isinstance(text, str):
        raise ModelError(f"The {what} must be a formula in quotes, not {text!r}.")
    if len(text) > MAX_LENGTH:
        raise ModelError(f"The {what} has {len(text)} characters. Shorten it to {MAX_LENGTH} at most.")
    if "#" in text:
        raise ModelError(f"The {what} {text!r} holds '#', which has no meaning in a formula. Remove it.")
    source = _in_python(" ".join(text.split()))
    for raised in (char for char in source if unicodedata.decomposition(char).startswith("<super>")):
        raise ModelError(f"The {what} {text!r} holds the raised {raised!r}. Write a power with ^.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(re.sub(r"\blambda\b", _LAMBDA, source), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ModelError(
            f"The {what} {text!r} is not a formula. Check its brackets, and write every product with *."
        ) from None
    names = _Names(checked_state(state), [])
    try:
        return Formula(text, state, tree.body, _build(tree.body, names, 0), tuple(dict.fromkeys(names.parameters)))
    except ModelError as error:
        raise ModelError(f"In the {what} {text!r}: {error}") from None


class _Names(NamedTuple):
    state: str
    parameters: list[str]


def _build(node: ast.expr, names: _Names, depth: int) -> Function:
    if depth > MAX_DEPTH:
        raise ModelError(f"Operations are nested more than {MAX_DEPTH} deep. Simplify the formula.")

    def apply(function: Callable[..., Numeric], *operands: ast.expr) -> Function:
        parts = [_build(operand, names, depth + 1) for operand in operands]
        return lambda v, p: function(*(part(v, p) for part in parts))

    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if not abs(number) < 1e308:
                raise ModelError("A number is too large. Rescale the data.")
            return lambda v, p: float(number)
        case ast.Name(id=name):
            return _name("lambda" if name == _LAMBDA else name, names)
        case ast.BinOp(left, ast.Pow(), ast.Constant(value=int() as whole)) if whole <= 64:
            return apply(lambda base: jnp.asarray(base) ** int(whole), left)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], left, right)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], operand)
        case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
            return apply(functools.partial(_step, [_COMPARISONS[type(op)] for op in ops]), left, *rest)
        case ast.Call(ast.Name(id=name), arguments, keywords) if name in _EXTREMES:
            if len(arguments) < 2 or keywords:
                raise ModelError(f"{name} takes two or more arguments.")
            return apply(lambda *values: functools.reduce(_EXTREMES[name], values), *arguments)
        case ast.Call(ast.Name(id=name), arguments, keywords):
            if name not in FUNCTIONS:
                raise ModelError(unknown("function", name, [*FUNCTIONS, *_EXTREMES]) + " Write a product with *.")
            if len(arguments) != 1 or keywords:
                raise ModelError(f"{name} takes one argument.")
            return apply(FUNCTIONS[name], arguments[0])
    raise ModelError(
        f"A formula cannot hold {ast.unparse(node)!r}: it takes no attribute access, subscript or test of equality. "
        "Use numbers, v, parameters, + - * / ^, a step such as (t > 5), and "
        f"{', '.join([*FUNCTIONS, *_EXTREMES])}."
    )


def _step(comparisons: list[Callable[..., Array]], *values: Numeric) -> Array:
    """1 where every comparison of a chain such as 2 < t < 5 holds, and otherwise 0."""
    holds = (compare(*pair) for compare, pair in zip(comparisons, itertools.pairwise(values), strict=True))
    return jnp.asarray(functools.reduce(jnp.logical_and, holds), float)


def _name(name: str, names: _Names) -> Function:
    if name == names.state:
        return lambda v, p: v
    if name == "π":
        raise ModelError("π may be the number or a parameter. Write pi, or rename it.")
    if name == "pi":
        return lambda v, p: math.pi
    if name in FUNCTIONS:
        raise ModelError(f"{name} is a function. Write {name}(...), or give the parameter another name.")
    if name.startswith("_"):
        raise ModelError(f"The name {name} must begin with a letter.")
    names.parameters.append(name)
    return lambda v, p: p[name]


def split_names(
    used: Iterable[str], inputs: tuple[str, ...], known: Iterable[str] = ()
) -> tuple[list[str], tuple[str, ...]]:
    """The parameters and the inputs among the names in some formulas. `t` is always an input."""
    names = list(dict.fromkeys(used))
    for name in inputs:
        if name not in (*names, *known):
            raise ModelError("In inputs: " + unknown("name", name, names) + " Use it in a formula, or leave it out.")
    inputs = tuple(dict.fromkeys([*known, *inputs, *(name for name in names if name == TIME)]))
    return [name for name in names if name not in inputs], inputs
