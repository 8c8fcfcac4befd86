"""The lines of a system, as people type them from a paper → formulas. Nothing is evaluated as Python."""

import ast
import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from sam_jax._types import Params
from sam_jax.data.segments import TIME
from sam_jax.errors import ModelError, unknown
from sam_jax.models.formula import FUNCTIONS, MAX_LENGTH, Formula, parse
from sam_jax.models.systems.laws import ARGUMENTS, NORMAL_LAWS

_MOST_LINES = 200  # Far beyond any system that is typed.
_LINE = re.compile(r"(?P<name>[^\W\d]\w*)\s*(?P<first>\(\s*0\s*\))?\s*(?P<sign>\+=|=|~)(?P<right>.*)")
_DIFFERENTIAL = re.compile(r"dt|dB\d*")
_FORMS = "dX = a*dt + b*dB, name = formula, X(0) = formula, X(0) ~ Normal(m, s), y ~ Normal(m, s) or X += formula"


class Line(NamedTuple):
    """One line that was read. `kind` is "state", "shorthand", "first", "observation" or "jump"."""

    number: int
    text: str
    kind: str
    name: str
    formulas: Sequence[Formula]  # Its right side, or the arguments of its law.
    law: str = "Exact"

    def error(self, sentence: str) -> ModelError:
        return ModelError(f"Line {self.number}, {self.text!r}: {sentence}")

    @property
    def names(self) -> list[str]:
        return [name for formula in self.formulas for name in formula.names]


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """The lines of a system. `terms` has for each state the factor of `dt`, and of each `dB`, that it has."""

    lines: tuple[Line, ...]
    terms: tuple[dict[str, Formula], ...]

    def of_kind(self, kind: str) -> list[Line]:
        return [line for line in self.lines if line.kind == kind]

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(line.name for line in self.of_kind("state"))

    @property
    def noises(self) -> list[str]:
        return [*dict.fromkeys(name for terms in self.terms for name in terms if name != "dt")]

    @property
    def free_names(self) -> list[str]:
        """The parameters and the inputs, in order of first use."""
        defined = {*self.states, *(line.name for line in self.of_kind("shorthand"))}
        used = (name for line in self.lines for name in line.names)
        return [name for name in dict.fromkeys(used) if name not in defined and not _DIFFERENTIAL.fullmatch(name)]

    def scope(self, x: Any, p: Params) -> Params:
        """The value of every name, at the state vector x."""
        values = {**p, **dict(zip(self.states, x, strict=True))}
        for line in self.of_kind("shorthand"):
            values[line.name] = line.formulas[0](None, values)
        return values


def read_equations(given: Any) -> Equations:
    """From text with one equation a line, or a list of lines. `#` begins a comment."""
    if isinstance(given, list | tuple) and all(isinstance(line, str) for line in given):
        given = "\n".join(given)
    if not isinstance(given, str):
        raise ModelError(f"The equations must be text, with one on each line, not {given!r}.")
    rows = enumerate(given.lstrip("\n\ufeff").splitlines(), 1)
    texts = [(k, part.strip()) for k, row in rows for part in row.partition("#")[0].split(";") if part.strip()]
    if len(texts) > _MOST_LINES:
        raise ModelError(f"There are {len(texts)} equations, and at most {_MOST_LINES} are read. Use functions.")
    lines = [_read_line(number, text) for number, text in texts]
    used = {name for line in lines for name in line.names}
    lines = [_as_state(line) if _is_state(line, used) else line for line in lines]
    equations = Equations(tuple(lines), tuple(_terms(line) for line in lines if line.kind == "state"))
    if not equations.states:
        raise ModelError("No line gives a state. Write one as dX = a*dt + b*dB.")
    _check_names(equations)
    return equations


def _read_line(number: int, text: str) -> Line:
    blank = Line(number, text[:MAX_LENGTH], "", "", ())
    if (match := _LINE.fullmatch(text)) is None or (match["first"] and match["sign"] == "+="):
        raise blank.error(f"this is no equation. Write one of {_FORMS}.")
    law = "Exact"
    texts = [match["right"].strip()]
    if match["sign"] == "~":
        law, texts = _law(blank, texts[0], NORMAL_LAWS if match["first"] else tuple(ARGUMENTS))
    try:
        formulas = [parse(text, "formula") for text in texts]
    except ModelError as error:
        raise blank.error(str(error)) from None
    kind = "first" if match["first"] else {"~": "observation", "+=": "jump", "=": "shorthand"}[match["sign"]]
    return Line(number, text, kind, match["name"], formulas, law)


def _law(line: Line, text: str, valid: Sequence[str]) -> tuple[str, list[str]]:
    """Its name, and the text of each argument."""
    if (match := re.fullmatch(r"(\w+)\s*\((.*)\)", text)) is None:
        raise line.error("after ~ comes a law with its arguments, such as Normal(X, tau).")
    if match[1] not in valid:
        raise line.error(unknown("law", match[1], valid))
    arguments = [""]
    depth = 0
    for char in match[2]:
        depth += (char == "(") - (char == ")")
        arguments[-1:] = [arguments[-1], ""] if char == "," and not depth else [arguments[-1] + char]
    if len(arguments) != len(wanted := ARGUMENTS[match[1]]):
        raise line.error(f"the law has {len(arguments)} arguments. Write it as {match[1]}({', '.join(wanted)}).")
    return match[1], [argument.strip() for argument in arguments]


def _is_state(line: Line, used: set[str]) -> bool:
    """A shorthand may begin with d too, but then it holds no differential, and another line reads it."""
    moves = any(map(_DIFFERENTIAL.fullmatch, line.names))
    return line.kind == "shorthand" and line.name[0] == "d" and len(line.name) > 1 and (moves or line.name not in used)


def _as_state(line: Line) -> Line:
    return line._replace(kind="state", name=line.name[1:])


def _terms(line: Line) -> dict[str, Formula]:
    tree = line.formulas[0].tree
    if isinstance(tree, ast.Constant) and tree.value == 0:
        return {}
    factors = _factors(line, tree)
    if not factors:
        raise _bare_term(line, tree)
    return {name: parse(ast.unparse(factor), "formula") for name, factor in factors.items()}


def _bare_term(line: Line, node: ast.expr) -> ModelError:
    return line.error(
        f"the term {shown(node)} has neither dt nor dB. Multiply it by dt, or by dB, dB1, dB2 and so on for a noise."
    )


def _factors(line: Line, node: ast.expr) -> dict[str, ast.expr]:
    """The factor of each differential in a sum of terms that each hold one. It is empty if there is none at all."""
    match node:
        case ast.Name(id=name) if _DIFFERENTIAL.fullmatch(name):
            return {name: ast.Constant(1)}
        case ast.UnaryOp(op, operand):
            return {name: ast.UnaryOp(op, factor) for name, factor in _factors(line, operand).items()}
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            first = _factors(line, left)
            second = _factors(line, right)
            if bool(first) != bool(second):
                raise _bare_term(line, right if first else left)
            alone = ast.USub() if isinstance(op, ast.Sub) else ast.UAdd()
            return first | {
                name: ast.BinOp(first[name], op, factor) if name in first else ast.UnaryOp(alone, factor)
                for name, factor in second.items()
            }
        case ast.BinOp(left, ast.Mult() | ast.Div() as op, right) if not _moves(right):
            return {name: ast.BinOp(factor, op, right) for name, factor in _factors(line, left).items()}
        case ast.BinOp(left, ast.Mult() as op, right) if not _moves(left):
            factors = _factors(line, right).items()
            return {name: left if isinstance(one, ast.Constant) else ast.BinOp(left, op, one) for name, one in factors}
    if _moves(node):
        raise line.error(f"in {shown(node)}, dt or dB is not a plain factor. Give each term one of them, as in a*dt.")
    return {}


def _moves(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Name) and _DIFFERENTIAL.fullmatch(part.id) for part in ast.walk(node))


def shown(node: ast.expr) -> str:
    """A part of a formula, as it might have been typed."""
    return re.sub(r"(lambda_){3}", "lambda", ast.unparse(node)).replace(" ** ", "^").replace(" * ", "*")


def _check_names(equations: Equations) -> None:
    states = equations.states
    seen = set[tuple[str, str]]()
    shorthands = {line.name for line in equations.of_kind("shorthand")}
    reads: dict[str, set[str]] = {}  # For each shorthand so far, the names behind it.
    for line in (line for line in equations.of_kind("shorthand") if line.name in states):
        name = line.name
        raise line.error(
            f"{name} is a state. Write {name} += -{name} to reset it on each row, or {name}(0) = 0 at first."
        )
    for line in equations.lines:
        defines = line.kind in ("state", "shorthand")
        if defines and (
            line.name in (*FUNCTIONS, "pi", TIME)
            or _DIFFERENTIAL.fullmatch(("d" if line.kind == "state" else "") + line.name)
        ):
            raise line.error(f"the name {line.name} is taken by a function, the time or a noise. Choose another.")
        if (key := ("name" if defines else line.kind, line.name)) in seen and line.kind != "jump":
            raise line.error(f"an earlier line gives {line.name} too. Remove one of them, or rename it.")
        if line.kind in ("first", "jump") and line.name not in states:
            raise line.error(f"the state {line.name} has no equation. Add d{line.name} = ...*dt, or mend the name.")
        for name in line.names:
            if name in shorthands - reads.keys():
                raise line.error(f"the shorthand {name} is given only later. Move its line above this one.")
            if line.kind != "state" and _DIFFERENTIAL.fullmatch(name):
                raise line.error(f"{name} belongs in the equation of a state, which begins with d, as in dX = a*dt.")
        behind = {one for name in line.names for one in reads.get(name, [name])}
        for name in (
            name for name in states if line.kind == "first" and name in behind and ("first", name) not in seen
        ):
            raise line.error(f"it reads the state {name}, whose first law is not given above it. Give that first.")
        if line.kind == "observation" and behind.isdisjoint(states):
            raise line.error(
                "it reads no state, so a state may have no equation. Add one, as in dX = a*dt + b*dB, or mend the "
                f"name. The states are {', '.join(states)}."
            )
        seen.add(key)
        reads |= {line.name: behind} if line.kind == "shorthand" else {}
