"""A system's lines as LaTeX, for a notebook."""

import ast
import re

from sam_jax.models.systems.equations import Line, shown

_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Lt: "<", ast.LtE: r"\le", ast.Gt: ">", ast.GtE: r"\ge"}


def latex(lines: tuple[Line, ...]) -> str:
    return "$$\\begin{aligned}" + r" \\ ".join(map(_line, lines)) + "\\end{aligned}$$"


def _line(line: Line) -> str:
    right = ", ".join(_formula(formula.tree) for formula in line.formulas)
    left = r"\mathrm{d}" * (line.kind == "state") + _name(line.name) + "(0)" * (line.kind == "first")
    if "~" in line.text:
        return rf"{left} &\sim \mathrm{{{line.law}}}\left({right}\right)"
    return f"{left} &" + r"\mathrel{+}" * (line.kind == "jump") + f"= {right}"


def _name(name: str) -> str:
    if re.fullmatch(r"dt|dB\d*", name):
        return r"\mathrm{d}" + _name(name[1:])
    stem, index = re.fullmatch(r"(.[^_\d]*)_?(.*)", name).groups()  # type: ignore[union-attr]
    stem = f"\\{stem}" if stem in _GREEK.split() else stem if len(stem) == 1 else rf"\mathit{{{stem}}}"
    return "{" + stem + (r"_\mathrm{" + index.replace("_", r"\_") + "}") * bool(index) + "}"


def _formula(node: ast.expr, bracketed: bool = False) -> str:
    match node:
        case ast.Name():
            return _name(shown(node))
        case ast.BinOp(left, ast.Mult(), right):
            return rf"{_formula(left, not isinstance(left, ast.UnaryOp))}\,{_formula(right, True)}"
        case ast.BinOp(left, ast.Div(), right):
            return rf"\frac{{{_formula(left)}}}{{{_formula(right)}}}"
        case ast.BinOp(left, ast.Pow(), right):
            base = _formula(left) if isinstance(left, ast.Name | ast.Constant) else rf"\left({_formula(left)}\right)"
            return f"{base}^{{{_formula(right)}}}"
        case ast.Call(function, arguments):
            return rf"\mathrm{{{shown(function)}}}\left({', '.join(map(_formula, arguments))}\right)"
        case ast.Compare(left, ops, rest):
            chain = "".join(f" {_SIGNS[type(op)]} {_formula(one)}" for op, one in zip(ops, rest, strict=True))
            return rf"\left[{_formula(left)}{chain}\right]"
        case ast.BinOp(left, op, right):
            text = f"{_formula(left)} {_SIGNS[type(op)]} {_formula(right, isinstance(op, ast.Sub))}"
        case ast.UnaryOp(op, operand):
            text = "-" * isinstance(op, ast.USub) + _formula(operand, True)
        case _:
            return shown(node)
    return rf"\left({text}\right)" if bracketed else text
