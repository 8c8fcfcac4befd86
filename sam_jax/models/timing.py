"""How a model's coefficients use the time `t`: their steps, kinks and waves, read off their traced operations.

This works alike for formulas, substitutions and Python functions.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.data.segments import TIME
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import MOST_KERNELS, UNOPTIMISED, kernel

STATE = "the state"

_READINGS: dict[str, tuple[str, Any]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge"), ("step", jnp.greater)),
    **dict.fromkeys(("max", "min"), ("kink", jnp.greater)),
    **dict.fromkeys(("floor", "ceil"), ("step", jnp.floor)),
    **dict.fromkeys(("sin", "cos"), ("wave", jnp.asarray)),
    **dict.fromkeys(("pow", "div", "sqrt", "rsqrt", "cbrt", "log", "integer_pow"), ("power", lambda a, *_: a)),
    "sign": ("step", lambda a: a > 0),
    "abs": ("kink", lambda a: a > 0),
    "round": ("step", jnp.round),
    "rem": ("step", lambda a, b: jnp.trunc(a / b)),
}
"""For each operation of JAX: its kind, and what is read from its operands."""


class Coefficients(Protocol):
    inputs: tuple[str, ...]

    @property
    def param_names(self) -> tuple[str, ...]: ...

    def drift(self, v: Array, p: Params) -> Array: ...

    def diffusion(self, v: Array, p: Params) -> Array: ...


class Use(NamedTuple):
    """One operation on `t`. The `reading` of a step or a kink says which side t is on, and a wave's is its angle."""

    kind: str  # "step", "kink", "wave" or "power"
    reads: frozenset[str]  # The parameters, the inputs and the state on which it depends.
    reading: Any = None


class _Value(NamedTuple):
    array: Any
    reads: frozenset[str] = frozenset()


def _walk(graph: Any, arguments: Sequence[_Value], uses: list[Use]) -> list[_Value]:
    """Evaluate a traced function, and add its operations on `t` to `uses`."""
    jaxpr = getattr(graph, "jaxpr", graph)
    known = dict(zip(jaxpr.constvars, map(_Value, getattr(graph, "consts", ())), strict=True))
    known |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> _Value:
        return _Value(variable.val) if hasattr(variable, "val") else known[variable]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [*map(read, equation.invars)]
        arrays, reads = (
            [operand.array for operand in operands],
            frozenset[str]().union(*(operand.reads for operand in operands)),
        )
        if name in ("jit", "pjit"):
            results = _walk(equation.params["jaxpr"], operands, uses)
        elif "call_jaxpr" in equation.params:  # Such a function has its own derivative, and vouches for it.
            results = _walk(equation.params["call_jaxpr"], operands, [])
        else:
            outputs = equation.primitive.bind(*arrays, **equation.params)
            results = [
                _Value(output, reads) for output in (outputs if equation.primitive.multiple_results else [outputs])
            ]
        if name in _READINGS and TIME in (operands[1].reads if name == "div" else reads):
            kind, reading = _READINGS[name]
            uses.append(Use(kind, reads, reading(*arrays)))
        known |= dict(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _traced_uses(model: Coefficients, values: Any) -> Iterator[Use]:
    """`values` holds one state, the parameters and the inputs. Any σ that reads t may vanish, as a power may."""
    names = (*model.param_names, *model.inputs)

    def both(v: Array, *numbers: Array) -> tuple[Array, Array]:
        p = dict(zip(names, numbers, strict=True))
        return model.drift(v, p), model.diffusion(v, p)

    uses: list[Use] = []
    arguments = [_Value(value, frozenset([name])) for name, value in zip((STATE, *names), values, strict=True)]
    _, sigma = _walk(jax.make_jaxpr(both)(*values), arguments, uses)
    yield from (use for use in uses if jnp.size(use.reading) == 1)
    if TIME in sigma.reads:
        yield Use("power", sigma.reads, sigma.array)


@functools.lru_cache(MOST_KERNELS)
def uses_of_time(model: Coefficients) -> tuple[Use, ...]:
    """Without their readings."""
    uses: list[Use] = []
    if TIME in model.inputs:
        values = np.ones(1 + len(model.param_names) + len(model.inputs))
        jax.eval_shape(lambda traced: uses.extend(Use(*use[:2]) for use in _traced_uses(model, traced)), values)
    return tuple(uses)


@kernel(static=2, options=UNOPTIMISED)
def _readings(model: Coefficients, chosen: tuple[int, ...], items: Array) -> Array:
    def one(values: Array) -> Array:
        uses = [*_traced_uses(model, jnp.concatenate([jnp.ones(1), values]))]
        return jnp.stack([jnp.asarray(uses[k].reading, float).reshape(()) for k in chosen])

    return jax.vmap(one, -1, -1)(items)


def readings(model: Coefficients, chosen: Sequence[int], theta: Host, inputs: Host) -> Host:
    """A row for each of the `chosen` uses, none of which reads the state. `inputs` has a row for each input."""
    items = np.concatenate([np.repeat(theta[:, None], inputs[0].size, axis=1), inputs.reshape(len(inputs), -1)])
    table = in_blocks(functools.partial(_readings, model, tuple(chosen)), items)
    return table.reshape(len(chosen), *inputs.shape[1:])
