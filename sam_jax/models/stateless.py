"""Which name in two formulas is the state. If none is, they are a Brownian motion, or the state has another name."""

import ast
import itertools
from collections.abc import Collection, Iterator

from sam_jax.errors import ModelError
from sam_jax.models.formula import Formula, parse

_STATE_LIKE = ("x", "X", "y", "Y", "z", "Z", "N", "Xt", "X_t", "xt", "x_t")
"""Nobody calls a constant drift or a noise level so."""

_REPARAMETRISING = ("exp", "log", "ln", "sqrt")
"""Functions that people apply to a parameter, as in exp(log_sigma)."""


def default_state(drift: str, diffusion: str, declared: Collection[str]) -> str:
    """`v`, or `V` where nothing suggests that it is a volume or another parameter. `declared` names are no states."""
    trees = [parse(drift, "drift").tree, parse(diffusion, "diffusion").tree]
    used = [name for tree in trees for name in _names(tree) if name not in declared]
    if "V" not in used:
        return "v"
    divisors = [node.right for tree in trees for node in ast.walk(tree) if isinstance(getattr(node, "op", 0), ast.Div)]  # type: ignore[attr-defined]
    only_divides = used.count("V") == sum(getattr(divisor, "id", "") == "V" for divisor in divisors)
    if only_divides or not {"v", "x", "X"}.isdisjoint(used):
        raise ModelError(
            "In these formulas V may be the state, or a parameter such as a volume. Name the state with state= "
            "(--state), as in state='v' or state='V'. Every other name is then a parameter."
        )
    return "V"


def require_state(drift: Formula, diffusion: Formula, state: str | None, inputs: Collection[str]) -> None:
    """Refuse formulas in which the state may have been taken for a parameter. Naming `v` says that none was."""
    used = [*_names(drift.tree), *_names(diffusion.tree)]
    if drift.state in used or state in ("v", "V"):
        return
    if state is None and _brownian(drift, diffusion, inputs):
        return
    names = [name for name in dict.fromkeys(drift.names + diffusion.names) if name not in inputs]
    likely = max(names, key=lambda name: (name in _STATE_LIKE, used.count(name), len(name) == 1, name in drift.names))
    raise ModelError(
        f"The formulas never use the state, {state or 'v'}, so all of {', '.join(names)} would be parameters. Name the "
        f"state with state= (--state), as in state={likely!r}. For a Brownian motion, pass state='v'."
    )


def _brownian(drift: Formula, diffusion: Formula, inputs: Collection[str]) -> bool:
    """Whether σ has at most one name, and each term of the drift at most one more, which it uses once and plainly."""
    of_sigma = [name for name in _names(diffusion.tree) if name not in inputs]
    known = {*of_sigma, *inputs}
    by_term = [[name for name in _names(term) if name not in known] for term in _terms(drift.tree)]
    every = [*itertools.chain(*by_term)]
    is_sparse = max(map(len, [of_sigma, *by_term])) <= 1 and len(set(every)) == len(every)
    is_plain = {*_bent(drift.tree), *_bent(diffusion.tree)}.isdisjoint(every)
    return is_sparse and is_plain and set(_STATE_LIKE).isdisjoint([*of_sigma, *every])


def _names(tree: ast.expr) -> Iterator[str]:
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return (node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called and node.id != "pi")


def _terms(tree: ast.expr) -> list[ast.expr]:
    """The parts of a sum, also if it is negated or scaled by a number."""
    match tree:
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _terms(left) + _terms(right)
        case (
            ast.UnaryOp(_, inner)
            | ast.BinOp(inner, ast.Mult() | ast.Div(), ast.Constant())
            | ast.BinOp(ast.Constant(), ast.Mult(), inner)
        ):
            return _terms(inner)
    return [tree]


def _bent(tree: ast.expr) -> Iterator[str]:
    """The names under a high power, or in a function such as sin."""
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(inner, ast.Pow(), ast.Constant(value=int() as power)) if power > 2:
                yield from _names(inner)
            case ast.Call(ast.Name(id=function), [inner]) if function not in _REPARAMETRISING:
                yield from _names(inner)
