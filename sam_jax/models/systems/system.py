"""`System`: several states, with the laws by which they are observed."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.data.censoring import UnflaggedLimits, own_flag
from sam_jax.data.inputs import Wanted
from sam_jax.data.observations import Observations, observe
from sam_jax.data.segments import TIME
from sam_jax.errors import DataError, ModelError, unknown
from sam_jax.models.base import Model
from sam_jax.models.censoring import checked_censoring
from sam_jax.models.cycles import require_origin
from sam_jax.models.first_law import FirstLaw
from sam_jax.models.formula import split_names
from sam_jax.models.noise import NoiseLaw
from sam_jax.models.parameters import (
    ParameterMap,
    arrays_among,
    checked_interval,
    checked_space,
    declared,
    with_intervals,
)
from sam_jax.models.systems import checks, structure
from sam_jax.models.systems.diffuse import determining, input_table, require_determined
from sam_jax.models.systems.equations import Equations, read_equations
from sam_jax.models.systems.linear import coefficients, is_linear, is_noiseless
from sam_jax.models.systems.parts import Parts, Tracer, functions_of, seen_exactly, with_censoring
from sam_jax.models.systems.switches import AsScalar, check_switches
from sam_jax.models.timing import DriftAndDiffusion
from sam_jax.models.tracing import Traced, checked_inputs
from sam_jax.numerics.indexing import flagged
from sam_jax.numerics.scales import REAL, Interval
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.precision import in_float64

INITIAL_LAWS = ("diffuse", "stationary")


Law = tuple[str, Callable[[Array, Params], Any]]


class Nonlinear:
    """What stands for a `System` that is not linear, in the tables that look up a kind of model."""


class Noiseless:
    """The same for a nonlinear one whose path is known at each θ."""


class Columns(NoiseLaw):
    """A system's law of observation: one law for each of its columns."""

    def __init__(self, parts: Parts) -> None:
        self.columns = tuple(law.name for law in parts.observations)
        self._counts = np.array([law.counts for law in parts.observations])
        self._logged = parts.logged

    def on_line(self, y: Host, space: Interval) -> Host:
        return np.log(y + 0.5 * self._counts, out=y.copy(), where=self._counts | self._logged)


@dataclasses.dataclass(frozen=True)
class FirstStates(FirstLaw):
    """A system's first law. The cells that determine a diffuse state are given, on whichever row they stand."""

    parts: Parts

    @in_float64
    def given_cells(self, seen: Observations) -> Host:
        counts = determining(self.parts, seen).counts
        return super().given_cells(seen) | ~(counts | np.isnan(seen.values))


class System(Model):
    """A model of several states: dX = drift(X, p) dt + diffusion(X, p) dB, seen in one or several columns.

    Most systems are easier to type with `from_equations`. A linear system gets Kalman's filter, and any other a
    Monte Carlo estimator over whole paths.

    Args:
        drift: a function of the state vector and the dict of parameters, written with `jax.numpy`. It gives a vector.
        diffusion: likewise. It gives a matrix with a row for each state and a column for each noise, or a vector if
            each state has a noise of its own.
        params: each parameter's open interval, or a `sam.Parameter`. A state of a nonlinear system may have one too.
        states: their names, or their number.
        observations: for each observed column, the name of its law and a function that gives the law's arguments, as
            in `{"y": ("Normal", lambda x, p: (x[0], p["tau"]))}`. By default each state is seen exactly.
        first: likewise, the laws of some states on each series' first row.
        jumps: a function that gives how far the states jump on each row, after its observations.
        inputs: further names that the functions read from `p`. `"t"` is the time.
        interpolate: the inputs that run straight from row to row. The others hold until the next row.
        initial: for the states with no first law, "diffuse" or "stationary".
        name: what summaries call the model.
        censored: as in `from_equations`.

    Attributes:
        states: the names of the states.
        observed: the names of the observed columns.

    >>> spring = sam.System(lambda x, p: [x[1], -p["k"] * x[0]], lambda x, p: [0, p["s"]], ["k", "s"], ["x", "u"])
    >>> spring.observed
    ['x', 'u']
    """

    dim: int
    _equations: Equations | None = None

    @in_float64
    def __init__(
        self,
        drift: Callable[[Array, Params], Any],
        diffusion: Callable[[Array, Params], Any],
        params: Mapping[str, Any] | Sequence[str],
        states: Sequence[str] | int,
        *,
        observations: Mapping[str, Law] | None = None,
        first: Mapping[str, Law] | None = None,
        jumps: Callable[[Array, Params], Any] | None = None,
        inputs: Sequence[str] = (),
        interpolate: Sequence[str] = (),
        initial: str = "diffuse",
        name: str = "System",
        censored: Mapping[str, str] | None = None,
    ) -> None:
        names = tuple(f"x{j}" for j in range(states)) if isinstance(states, Integral) else states
        if not isinstance(names, list | tuple) or not 0 < len(set(names)) == len(names):
            raise ModelError(
                f'states must list distinct names, such as ["x", "u"], or be their number, not {states!r}.'
            )
        if initial not in INITIAL_LAWS:
            raise ModelError(
                unknown("initial law", initial, INITIAL_LAWS) + " To estimate a first state, write X(0) = x0."
            )
        entries = dict(params) if isinstance(params, Mapping) else {}
        intervals = {n: checked_interval(entries.pop(n), f"The interval of {n}") for n in names if n in entries}
        params = entries if isinstance(params, Mapping) else params
        self.param_bounds = checked_space(params, arrays=True)
        self._declared = declared(params)
        self.name = str(name)
        self.inputs = checked_inputs(inputs, [*self.param_bounds, *self._declared])
        self.initial = initial
        self.interpolate = checked_inputs(interpolate)
        for column in set(self.interpolate) - set(self.inputs):
            raise ModelError(f"interpolate names {column!r}, which is no input. List it in inputs too.")
        tracer = Tracer(len(names), self.param_names + self.inputs, arrays_among(self._declared))
        parts = Parts(
            tuple(map(str, names)),
            self.param_names,
            self.inputs,
            tuple(column for column in self.inputs if column in (*self.interpolate, TIME)),
            tracer.vector(drift, "drift", len(names)),
            tracer.matrix(diffusion),
            tracer.vector(jumps or (lambda x, p: np.zeros(len(names))), "jumps", len(names)),
            tracer.laws(observations or seen_exactly(names), "observations", first=False),
            tracer.laws(first or {}, "first", first=True),
            initial,
            tuple(intervals.get(state, REAL) for state in names),
            tuple(self.param_bounds.values()),
        )
        for law in (law for law in parts.first if law.name not in names):
            raise ModelError("In first: " + unknown("state", law.name, names))
        checks.check_read_columns(parts)
        self._compose(with_censoring(parts, censored or {}))

    def _compose(self, parts: Parts) -> Self:
        self.parts = parts
        self.noise = Columns(parts)
        self.first_law = FirstStates(self.initial, parts)
        self.dim = len(parts.observations)
        return self

    @classmethod
    def from_equations(
        cls,
        equations: str | Sequence[str],
        *,
        inputs: Sequence[str] = (),
        interpolate: Sequence[str] = (),
        params: Mapping[str, Any] | None = None,
        initial: str = "diffuse",
        name: str = "System",
        censored: Mapping[str, str] | None = None,
    ) -> "System":
        """A system from its equations, one on each line, as you would type them from a paper.

        A line gives a state (`dX = a*dt + b*dB1`), a shorthand (`name = formula`), a first state (`X(0) = formula` or
        `X(0) ~ Normal(m, s)`), an observed column (`y ~ Normal(m, s)`) or a jump on each row (`X += formula`). `t` is
        the time. Any other name that is not an input is a parameter. Nothing is run as Python.

        Args:
            equations: the lines, as one text or in a list.
            inputs: the names that are columns of the data.
            interpolate: those of them that run straight from row to row. The others hold until the next row.
            params: intervals for some parameters and states. The others may take any real value.
            initial: for the states with no first law, "diffuse" or "stationary".
            name: what summaries call the model.
            censored: for some observed columns, the name of a column of flags, as for `sam.noise.Normal`. Values
                that are written as "<0.5" need none.

        Returns:
            The system.

        >>> level = sam.System.from_equations("dx = sigma*dB; flow ~ Normal(x, tau)")
        >>> round(sam.fit(level, sam.datasets.nile()).params["tau"], 1)
        122.9
        """
        lines = read_equations(equations)
        columns = [line.name for line in lines.of_kind("observation") if line.name in {*lines.free_names} - {TIME}]
        names, inputs = split_names(lines.free_names, (*checked_inputs(inputs), *columns))
        if not names:
            raise ModelError("The equations hold no parameter. Write a name in place of a number to fit it.")
        space = with_intervals(dict.fromkeys([*names, *lines.states], REAL), params) | declared(params)
        functions = functions_of(lines)
        functions["censored"] = censored
        system = cls(params=space, inputs=inputs, interpolate=interpolate, initial=initial, name=name, **functions)
        system._equations = lines
        system._typed = True
        return system

    @property
    def states(self) -> list[str]:
        return [*self.parts.states]

    @property
    def observed(self) -> list[str]:
        return [*self.noise.columns]

    @functools.cached_property
    @in_float64
    def dynamics(self) -> "System":
        """The same system with every state seen exactly. `simulate` gives its hidden path, from the same seed."""
        tracer = Tracer(len(self.states), self.param_names + self.inputs, arrays_among(self._declared))
        exact = tracer.laws(seen_exactly(self.states), "observations", first=False)
        same = copy.copy(self)._compose(dataclasses.replace(self.parts, observations=exact, inputs=self.inputs))
        same._equations = None
        return same

    @in_float64
    def in_terms_of(self, matrix: Host) -> "System":
        """The same system in other parameters, which this matrix turns into its own.

        :meta private:
        """
        parts = self.parts

        def moved(function: Traced) -> Traced:
            def call(x: Array, p: Params) -> Array:
                old = [sum(p[self.param_names[k]] * row[k] for k in flagged(row)) for row in matrix]
                return function.at(x, {**p, **dict(zip(self.param_names, old, strict=True))})

            return Traced(call, "system", self.param_names + self.inputs, (len(self.states),), None)

        functions = {name: moved(getattr(parts, name)) for name in ("drift", "diffusion", "jumps")}
        laws = {
            name: tuple(law._replace(arguments=moved(law.arguments)) for law in getattr(parts, name))
            for name in ("observations", "first")
        }
        return copy.copy(self)._compose(dataclasses.replace(parts, **functions, **laws))  # type: ignore[arg-type]

    def drift(self, v: Array, p: Params) -> Array:
        return self.parts.drift.at(v, p)

    def diffusion(self, v: Array, p: Params) -> Array:
        return self.parts.diffusion.at(v, p)

    def substitute(self, *, inputs: Any = (), params: Any = None, **formulas: str | float) -> Model:
        """A system has no need of this. Give the parameter as a shorthand, on a line `name = formula`.

        Args:
            inputs: as for other models.
            params: likewise.
            **formulas: likewise.

        Returns:
            Nothing, since it raises a `ModelError`.

        >>> sam.System.from_equations("rate = a + b*t; dx = rate*dt + dB").param_names
        ('a', 'b')
        """
        raise ModelError("In a system, give the parameter as a shorthand, on a line name = formula above its use.")

    @functools.cached_property
    @in_float64
    def parameters(self) -> ParameterMap:
        """:meta private:"""
        return ParameterMap(
            self._declared, {name: 0.0 for name in self._noise_scales if self.param_bounds[name][0] == 0}
        )

    @property
    def _noise_scales(self) -> list[str]:
        return [*itertools.compress(self.param_bounds, structure.noise_scales(self.parts))]

    @property
    def _coefficients(self) -> DriftAndDiffusion:
        return AsScalar(self.parts, observed=True)

    @property
    @in_float64
    def _is_linear(self) -> bool:
        return is_linear(self.parts)

    @property
    @in_float64
    def _kinds(self) -> tuple[type, ...]:
        return (Noiseless,) * is_noiseless(self.parts) + (Nonlinear,) * (not self._is_linear) + super()._kinds

    @in_float64
    def checked_parts(self) -> Parts:
        """Its `parts`, or an error if they cannot be used.

        :meta private:
        """
        checks.check_system(self.parts)
        return self.parts

    @property
    def wanted(self) -> Wanted:
        laws = self.parts.observations
        exact = all(law.kind == "Exact" for law in laws)
        columns = tuple(name for name in self.parts.inputs if name not in (TIME, *self.observed))
        timed = (TIME,) * self.reads_time
        return Wanted(timed, columns, (), self.param_names, self._typed, replicates=not exact)._replace(
            observed=tuple(self.observed),
            censored=tuple(law.flag for law in laws),
            whole_numbers=tuple(law.counts for law in laws),
        )

    def for_data(self, data: Sequence[tuple[Any, ...]], labels: tuple[str, ...] = ()) -> "System":
        """With a flag for each column that holds a value such as "<0.5".

        :meta private:
        """
        wanted = self.wanted._replace(labels=labels)
        for values, times, dt, inputs in data:
            signed = [
                name for name in self.observed if isinstance(values, Observations) and own_flag(name) in values.columns
            ]
            try:
                observe(values, times=times, dt=dt, dim=self.dim, inputs=inputs, wanted=wanted)
            except DataError as error:  # Any other one is raised again when the data are read for the fit.
                signed = [self.observed[error.column]] if isinstance(error, UnflaggedLimits) else []
            if flags := {name: own_flag(name) for name in signed if own_flag(name) not in wanted.censored}:
                return copy.copy(self)._compose(with_censoring(self.parts, flags)).for_data(data, labels)
        return self

    def _adapted(self, seen: Observations, is_new: bool) -> Observations:
        """Every row is kept, since one without a value may hold a dose or an input."""
        parts = self.checked_parts()
        read = {name: seen.values[:, j] for name, j in parts.read_columns.items()}
        seen = dataclasses.replace(seen, columns={**seen.columns, **read}, segments=None)
        for law, values in zip(parts.observations, seen.values.T, strict=True):
            seen = checked_censoring(seen, law.flag, values) if law.flag else seen
        checks.check_data(parts, seen)
        cells = require_determined(parts, seen)
        counted = np.asarray(cells.counts.any(axis=1))
        if not is_new:  # A saved result of format 6 is given whole rows.
            return dataclasses.replace(seen, counted=counted if seen.counted is None else counted & seen.counted)
        check_switches(parts, self._is_linear or Noiseless in self._kinds)
        require_origin(self._coefficients, seen)
        doubts = (*seen.doubts, *checks.unused_series(parts, seen, counted))
        return dataclasses.replace(seen, counted=counted, doubts=doubts)

    @in_float64
    def _needs_an_interval(self) -> Collection[str]:
        return [name for name in self._noise_scales if self.param_bounds[name] == REAL]

    @in_float64
    def facts(self, theta: Host, free: Host, seen: Observations) -> dict[str, str]:
        parts = self.parts
        names = np.array(self.param_names)
        inputs = np.median(input_table(parts, seen), axis=1, keepdims=True)
        A = coefficients(parts, theta[:, None], inputs).dynamics.slope[..., 0]
        rates = np.linalg.eigvals(A) if self._is_linear and np.isfinite(A).all() else np.zeros(0)
        rates = np.sort_complex(rates[rates.imag >= 0])[::-1]
        still = ROUNDING * np.abs(rates).max(initial=0.0)
        decays = (f"{1 / abs(r):.4g}{' (growing)' * bool(r > 0)}" if abs(r) > still else "inf" for r in rates.real)
        signs = [", ".join(names[one]) for one in structure.mirrors(parts) if free[one].all()]
        turning = names[structure.rotating(parts, free)]
        return {
            "States": f"{', '.join(self.states)}; observed: {', '.join(self.observed)}",
            "Time constants": ", ".join(decays),
            "Periods": ", ".join(
                f"{2 * np.pi / rate:.4g}" for rate in rates.imag if rate > still**0.5 * np.abs(rates).max() ** 0.5
            ),
            "Sign": f"not identified for {'; '.join(signs)}. The likelihood is the same with it reversed"
            if signs
            else "",
            "Rotation": f"not identified among {', '.join(turning)}. Make the noises triangular"
            if len(turning)
            else "",
        }

    def _identity(self) -> Hashable:
        return self.parts

    def __repr__(self) -> str:
        ways = dict.fromkeys(self.interpolate, " (interpolated)") | {TIME: " (the time)"}
        ways |= dict.fromkeys(self.parts.read_columns, " (the observed column)")
        others = [name for name, flag in zip(self.states, self.parts.without_law, strict=True) if flag]
        facts = {
            "States": ", ".join(map(_in_interval, self.states, self.parts.intervals)),
            "Parameters": ", ".join(map(_in_interval, self.param_bounds, self.parts.edges)),
            "Inputs": ", ".join(name + ways.get(name, " (held)") for name in self.inputs),
            "Observations": ", ".join(
                f"{law.name} ({law.kind}{', censored' * bool(law.flag)})" for law in self.parts.observations
            ),
            "First state": f"{self.initial} for {', '.join(others)}" if others else "",
        }
        lines = [line.text for line in self._equations.lines] + [""] if self._equations else []
        return "\n  ".join([self.name, *lines, *(f"{label:<14}{text}" for label, text in facts.items() if text)])


def _in_interval(name: str, interval: Interval) -> str:
    return name if interval == REAL else f"{name} in ({interval[0]:g}, {interval[1]:g})"


def require_system(model: Model) -> System:
    if not isinstance(individual := model.individual, System):
        raise ModelError(f"{model.name} is no System.")
    return individual
