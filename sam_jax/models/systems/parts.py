"""The functions of a system, traced: its drift and noise, the laws of its observations and first states, its jumps."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Params
from sam_jax.data.segments import TIME
from sam_jax.errors import ModelError, unknown
from sam_jax.models.formula import Function
from sam_jax.models.parameters import Parameter
from sam_jax.models.systems.equations import Equations, Line
from sam_jax.models.systems.laws import ARGUMENTS, CENSORED_LAWS, NORMAL_LAWS, Law
from sam_jax.models.tracing import Traced, operands_read
from sam_jax.numerics.scales import REAL, Interval
from sam_jax.runtime.identity import ByValue


@dataclasses.dataclass(frozen=True, eq=False)
class Parts(ByValue):
    """Kernels take these as a static argument. Two that compute the same are equal."""

    states: tuple[str, ...]
    params: tuple[str, ...]
    inputs: tuple[str, ...]
    varying: tuple[str, ...]  # The inputs that run straight from row to row, as `t` does.
    drift: Traced
    diffusion: Traced
    jumps: Traced
    observations: tuple[Law, ...]
    first: tuple[Law, ...]
    initial: str
    intervals: tuple[Interval, ...]  # Of the states.
    edges: tuple[Interval, ...]  # Of the parameters.

    def named(self, theta: Array, inputs: Any) -> Params:
        return dict(zip(self.params + self.inputs, (*theta, *inputs), strict=True))

    @property
    def without_law(self) -> np.ndarray:
        """Whether each state has no first law of its own."""
        return ~np.isin(self.states, [law.name for law in self.first])

    @property
    def diffuse(self) -> np.ndarray:
        return self.without_law & (self.initial == "diffuse")

    @property
    def bounded(self) -> np.ndarray:
        """Whether each state has an interval, and so moves on another scale than its own."""
        return np.array([edge != REAL for edge in self.intervals])

    @property
    def logged(self) -> np.ndarray:
        """Whether each column is normal in its logarithm."""
        return np.array([law.kind == "LogNormal" for law in self.observations])

    def flags(self, inputs: Any) -> np.ndarray:
        """For each column, from a row for each input: −1 or +1 where a value is censored, and otherwise 0."""
        none = np.zeros(inputs.shape[1:])
        return np.array([inputs[self.inputs.index(law.flag)] if law.flag else none for law in self.observations])

    @property
    def read_columns(self) -> dict[str, int]:
        """The observed columns that the law of a later one reads as an input, with their positions."""
        return {law.name: j for j, law in enumerate(self.observations) if law.name in self.inputs}

    def _identity(self) -> Hashable:
        return self._key

    @functools.cached_property
    def _key(self) -> Hashable:
        laws = (
            tuple((*law[:2], law.arguments.fingerprint, law.flag) for law in laws)
            for laws in (self.observations, self.first)
        )
        functions = (one.fingerprint for one in (self.drift, self.diffusion, self.jumps))
        names = self.states, self.params, self.inputs, self.varying
        return *names, self.initial, self.intervals, self.edges, *functions, *laws


class Tracer(NamedTuple):
    """Traces functions of a state vector of this `size`."""

    size: int
    names: tuple[str, ...]
    arrays: Mapping[str, Parameter]

    def vector(self, function: Callable[..., Any], what: str, length: int) -> Traced:
        def stacked(x: Array, p: Params) -> Array:
            return jnp.atleast_1d(jnp.array(function(x, p), float))

        return Traced(
            stacked if callable(function) else function, what, self.names, (self.size,), (length,), self.arrays
        )

    def matrix(self, function: Callable[..., Any]) -> Traced:
        """A number or a vector stands for independent noises, one for each state."""

        def whole(x: Array, p: Params) -> Array:
            given = jnp.array(function(x, p), float)
            return given if given.ndim == 2 else jnp.eye(self.size) * given

        traced = Traced(
            whole if callable(function) else function, "diffusion", self.names, (self.size,), None, self.arrays
        )
        if len(traced.shape) != 2 or traced.shape[0] != self.size:
            raise ModelError(
                f"The diffusion must have a row for each of the {self.size} states, not the shape {traced.shape}."
            )
        return traced

    def laws(self, given: Any, what: str, first: bool) -> tuple[Law, ...]:
        valid = NORMAL_LAWS if first else tuple(ARGUMENTS)
        laws = []
        for name, entry in given.items() if isinstance(given, Mapping) else [("", None)]:
            if not (isinstance(entry, tuple | list) and len(entry) == 2):
                raise ModelError(
                    f'{what} must map each name to a law and its arguments, as in {{"y": ("Normal", lambda x, p: '
                    '(x[0], p["tau"]))}.'
                )
            if entry[0] not in valid:
                raise ModelError(f"In {what}: " + unknown("law", entry[0], valid))
            laws.append(Law(str(name), entry[0], self.vector(entry[1], f"law of {name}", len(ARGUMENTS[entry[0]]))))
        return tuple(laws)


def with_censoring(parts: Parts, censored: Any) -> Parts:
    """With a flag for some observed columns, by their names. Each flag becomes an input."""
    laws = {law.name: law for law in parts.observations}
    if not isinstance(censored, Mapping) or not all(isinstance(flag, str) for flag in censored.values()):
        raise ModelError(
            f'censored must name a column of flags for each observed one, as in {{"DV": "flag"}}, not {censored!r}.'
        )
    for name, flag in censored.items():
        if name not in laws:
            raise ModelError("In censored: " + unknown("observed column", name, laws))
        if laws[name].kind not in CENSORED_LAWS or name in parts.read_columns:
            raise ModelError(
                f"The column {name} cannot hold censored values. Its law must be one of "
                f"{', '.join(CENSORED_LAWS)}, and no other law may read it."
            )
        if flag in (*parts.params, *laws, TIME, *(law.flag for law in laws.values())):
            raise ModelError(f"The name {flag!r} is taken. Give each censored column a flag of its own.")
        laws[name] = laws[name]._replace(flag=flag)
    inputs = tuple(dict.fromkeys([*parts.inputs, *censored.values()]))
    return dataclasses.replace(parts, observations=tuple(laws.values()), inputs=inputs)


def seen_exactly(states: Sequence[str]) -> dict[str, tuple[str, Function]]:
    return {name: ("Exact", lambda x, p, j=j: x[j]) for j, name in enumerate(states)}  # type: ignore[misc]


def functions_of(equations: Equations) -> dict[str, Any]:
    """The arguments of `System` that these lines stand for."""
    scope = equations.scope
    states = equations.states

    def factors(x: Array, p: Params, differentials: Sequence[str]) -> list[list[Any]]:
        values = scope(x, p)
        return [[terms[d](None, values) if d in terms else 0.0 for d in differentials] for terms in equations.terms]

    def law(line: Line) -> tuple[str, Any]:
        return line.law, lambda x, p: [formula(None, scope(x, p)) for formula in line.formulas]

    def jumps(x: Array, p: Params) -> list[Any]:
        lines = equations.of_kind("jump")
        values = scope(x, p)
        return [sum((line.formulas[0](None, values) for line in lines if line.name == name), 0.0) for name in states]

    return {
        "drift": lambda x, p: [row[0] for row in factors(x, p, ["dt"])],
        "diffusion": lambda x, p: factors(x, p, equations.noises or ["dB"]),
        "states": states,
        "observations": {line.name: law(line) for line in equations.of_kind("observation")} or None,
        "first": {line.name: law(line) for line in equations.of_kind("first")},
        "jumps": jumps,
    }


def inputs_read(parts: Parts, function: Callable[[Array, Params], Any]) -> np.ndarray:
    """Whether each input reaches the result of a function of the state and the parameters."""

    def call(*inputs: Any) -> Any:
        return function(jnp.ones(len(parts.states)), parts.named(np.ones(len(parts.params)), inputs))

    return operands_read(call, len(parts.inputs))
