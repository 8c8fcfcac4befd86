"""How a model's coefficients use the time `t`: their steps, kinks and waves, read off their traced operations.

This works alike for formulas, substitutions and Python functions.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.data.segments import TIME
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import UNOPTIMISED, kernel, remembered

STATE = "the state"


def _above(a: Array, b: Array | float = 0.0) -> tuple[Array, Array]:
    return a > b, a - b


_READINGS: dict[str, tuple[str, Callable[..., tuple[Any, Any]]]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "sign"), ("step", _above)),
    **dict.fromkeys(("max", "min", "abs"), ("kink", _above)),
    **dict.fromkeys(("sin", "cos"), ("wave", lambda a: (a, None))),
    **dict.fromkeys(("exp", "expm1", "tanh", "logistic"), ("bend", lambda a: (a, None))),
    **dict.fromkeys(("pow", "div", "sqrt", "rsqrt", "cbrt", "log", "integer_pow"), ("power", lambda a, *_: (a, None))),
    **dict.fromkeys(("floor", "ceil"), ("step", lambda a: (jnp.floor(a), None))),
    "round": ("step", lambda a: (jnp.round(a), None)),
    "rem": ("step", lambda a, b: (jnp.trunc(a / b), None)),
    "clamp": ("kink", lambda low, a, high: _above(jnp.stack([a - low, a - high]))),
    "reduce_max": ("kink", lambda a: (jnp.argmax(a), None)),
    "reduce_min": ("kink", lambda a: (jnp.argmin(a), None)),
}
"""For each operation of JAX: its kind, and the `reading` and the `margin` of its operands."""

SWITCHES = ("step", "kink")
_CALLS = ("jit", "pjit", "checkpoint", "remat2")


class DriftAndDiffusion(Protocol):
    @property
    def inputs(self) -> tuple[str, ...]: ...

    @property
    def param_names(self) -> tuple[str, ...]: ...

    def drift(self, v: Array, p: Params) -> Array: ...

    def diffusion(self, v: Array, p: Params) -> Array: ...


class Use(NamedTuple):
    """One operation. The `reading` of a step or a kink says which side of it we are on, and a wave's is its angle."""

    kind: str  # "step", "kink", "wave", "bend" or "power"; or "loop", for one that hides a step or a kink.
    reads: frozenset[str]  # The parameters, the inputs and the state on which it depends.
    reading: Any = None
    margin: Any = None  # For a comparison, the difference of its two sides.


class _Value(NamedTuple):
    array: Any
    reads: frozenset[str] = frozenset()


def _hides_a_switch(equation: Any) -> bool:
    """Whether a loop or a branch has a step or a kink in a real number."""
    graphs = [getattr(part, "jaxpr", part) for part in jax.tree.leaves(equation.params)]
    return any(
        (_READINGS.get(inner.primitive.name, ("",))[0] in SWITCHES and _is_real(inner.invars[0].aval))
        or _hides_a_switch(inner)
        for graph in graphs
        for inner in getattr(graph, "eqns", ())
    )


def _is_real(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def _uses_in(equation: Any, operands: list[_Value], results: list[_Value]) -> list[Use]:
    """Whatever turns a real number into a whole one is a step, as `searchsorted` and `astype(int)` are."""
    name = equation.primitive.name
    reads = results[0].reads
    if not any(_is_real(jnp.asarray(operand.array)) for operand in operands if operand.reads):
        return []
    if name in _READINGS:
        kind, read = _READINGS[name]
        return [Use(kind, operands[1].reads if name == "div" else reads, *read(*(one.array for one in operands)))]
    kept = [result.array for result, out in zip(results, equation.outvars, strict=True) if str(out) != "_"]
    if all(jnp.issubdtype(array.dtype, jnp.integer) for array in kept):
        return [Use("step", reads, array) for array in kept]
    return [Use("loop", reads)] * _hides_a_switch(equation)


def _walk(graph: Any, arguments: Sequence[_Value], uses: list[Use]) -> list[_Value]:
    """Evaluate a traced function, and add its operations to `uses`."""
    jaxpr = getattr(graph, "jaxpr", graph)
    known = dict(zip(jaxpr.constvars, map(_Value, getattr(graph, "consts", ())), strict=True))
    known |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> _Value:
        return _Value(variable.val) if hasattr(variable, "val") else known[variable]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [*map(read, equation.invars)]
        arrays = [operand.array for operand in operands]
        reads = frozenset[str]().union(*(operand.reads for operand in operands))
        if inner := equation.params.get("call_jaxpr") or (name in _CALLS and equation.params["jaxpr"]):
            found: list[Use] = []
            results = _walk(inner, operands, found)
            # A function with a derivative of its own, such as relu, vouches that it does not jump.
            uses += [use._replace(kind="kink") if name not in _CALLS and use.kind == "step" else use for use in found]
        else:
            outputs = equation.primitive.bind(*arrays, **equation.params)
            outputs = outputs if equation.primitive.multiple_results else [outputs]
            results = [_Value(output, reads) for output in outputs]
            uses += _uses_in(equation, operands, results)
        known |= dict(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _traced_uses(model: DriftAndDiffusion, values: Any) -> list[Use]:
    """`values` holds the parameters and the inputs. Any σ may vanish, as a power may."""
    names = (*model.param_names, *model.inputs)

    def both(v: Array, *numbers: Array) -> tuple[Array, Array]:
        p = dict(zip(names, numbers, strict=True))
        return model.drift(v, p), model.diffusion(v, p)

    uses: list[Use] = []
    values = (jnp.ones(()), *values)
    arguments = [_Value(value, frozenset([name])) for name, value in zip((STATE, *names), values, strict=True)]
    _, sigma = _walk(jax.make_jaxpr(both)(*values), arguments, uses)
    return [*uses, Use("power", sigma.reads, sigma.array)]


@remembered
def uses_of(model: DriftAndDiffusion, names: tuple[str, ...] = (TIME,)) -> dict[int, Use]:
    """Those that read any of these names, by their numbers. `margin` only says whether there is one."""
    uses: list[Use] = []

    def record(values: Array) -> None:
        uses.extend(Use(use.kind, use.reads, None, use.margin is not None) for use in _traced_uses(model, values))

    if set(names) & {*model.inputs, *model.param_names}:
        jax.eval_shape(record, np.ones(len(model.param_names) + len(model.inputs)))
    return {k: use for k, use in enumerate(uses) if not use.reads.isdisjoint(names)}


def read(model: DriftAndDiffusion, chosen: Sequence[int], values: Array) -> tuple[Array, Array]:
    """The readings and the margins of the `chosen` uses, each in one vector. None of them may read the state."""
    every = _traced_uses(model, values)
    readings = [jnp.ravel(every[k].reading) for k in chosen]
    margins = [jnp.ravel(every[k].margin) for k in chosen if every[k].margin is not None]
    return jnp.concatenate(readings, dtype=float), jnp.concatenate([jnp.zeros(0), *margins], dtype=float)


def sides(model: DriftAndDiffusion, chosen: Sequence[int], values: Array) -> Array:
    """The readings, and whether each margin rises with t. Where neither changes, no pulse can hide."""
    later = 1.0 * np.equal((*model.param_names, *model.inputs), TIME)
    (readings, _), (_, slopes) = jax.jvp(functools.partial(read, model, chosen), (values,), (later,))
    return jnp.concatenate([readings, jnp.where(slopes > 0, 1.0, 0.0)])


@kernel(static=2, options=UNOPTIMISED)
def _sides(model: DriftAndDiffusion, chosen: tuple[int, ...], items: Array) -> Array:
    return jax.vmap(functools.partial(sides, model, chosen), -1, -1)(items)


def sides_on_host(model: DriftAndDiffusion, chosen: Sequence[int], theta: Host, inputs: Host) -> Host:
    """`inputs` has a row for each input, and any further axes."""
    items = np.concatenate([np.repeat(theta[:, None], inputs[0].size, axis=1), inputs.reshape(len(inputs), -1)])
    return in_blocks(functools.partial(_sides, model, tuple(chosen)), items).reshape(-1, *inputs.shape[1:])
