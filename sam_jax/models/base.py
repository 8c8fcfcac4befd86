"""What every model offers. A model is composed of four parts, and the rest of the library reads it through those.

- `dynamics` is the model of the state. That of a process which is seen exactly is the model itself.
- `noise` is the law of an observation, given the state.
- `first_law` is the law of the state on a series' first row.
- `parameters` maps the values that a user names to the vector θ.

Members that are marked `:meta private:` serve the library, and are left out of the manual.
"""

import dataclasses
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.data.inputs import Wanted
from sam_jax.data.observations import Observations, Transitions, observe
from sam_jax.data.origin import checked_origin
from sam_jax.data.segments import TIME
from sam_jax.errors import ModelError, unknown
from sam_jax.models.cuts import cut, refuse_moving_steps
from sam_jax.models.cycles import require_origin
from sam_jax.models.first_law import FirstLaw
from sam_jax.models.noise import Exact, NoiseLaw
from sam_jax.models.parameters import Parameter, ParameterMap
from sam_jax.models.substitution import Substitution
from sam_jax.models.timing import DriftAndDiffusion, uses_of
from sam_jax.numerics.scales import REAL, Interval
from sam_jax.runtime.identity import ByValue

_Row = TypeVar("_Row")


class ParameterSet:
    """Named parameters, each in an open interval: those of a model, or those of a fit with groups."""

    param_bounds: Mapping[str, Interval]
    _declared: Mapping[str, Parameter] = {}  # The entries that were given as a `Parameter`.

    @cached_property
    def name(self) -> str:
        return type(self).__name__

    @property
    def param_names(self) -> tuple[str, ...]:
        return tuple(self.param_bounds)

    @cached_property
    def parameters(self) -> ParameterMap:
        """:meta private:"""
        return ParameterMap(self._declared)

    def check_names(self, given: Any, what: str, *, complete: bool) -> None:
        """Raise a `ModelError` unless the keys of a mapping are names of this model's parameters.

        Args:
            given: values by parameter name.
            what: the name of the argument, for messages.
            complete: whether every parameter must be there.

        >>> sam.models.CIR().check_names({"mu": 1}, "fixed", complete=False)
        """
        valid = [*self.parameters.packed(dict.fromkeys(self.param_bounds, 0.0))]
        if not isinstance(given, Mapping):
            raise ModelError(f"{what} must be a dict keyed by parameter name ({', '.join(valid)}), not {given!r}.")
        for name in given:
            if name not in self.param_bounds and name not in valid:
                raise ModelError(f"In {what}: " + unknown("parameter", name, valid))
        lacking = (
            name for name in valid if name not in given and not given.keys() >= {*self.parameters.elements(name)}
        )
        if complete and (missing := ", ".join(lacking)):
            raise ModelError(f"{what} lacks {missing}. {self.name} has the parameters {', '.join(valid)}.")

    def check_params(self, given: Any, what: str = "params", *, complete: bool = True) -> dict[str, float]:
        """Check that each value lies in its parameter's interval, or raise a `ModelError`.

        It may also lie on an edge where a maximum can, as τ = 0, σ = 0 and k = ∞ do in a `Latent` model.

        Args:
            given: values by parameter name.
            what: the name of the argument, for messages.
            complete: whether every parameter must be there.

        Returns:
            The values as floats, in this model's order. An array is given in its elements.

        >>> sam.models.BrownianMotion().check_params({"sigma": 2, "mu": 0})
        {'mu': 0.0, 'sigma': 2.0}
        """
        self.check_names(given, what, complete=complete)
        checked = {}
        given = self.parameters.flat(given)
        for name, (low, high) in self.param_bounds.items():
            if name not in given:
                continue
            try:
                checked[name] = float(given[name])
            except (TypeError, ValueError):
                raise ModelError(f"In {what}, {name} must be one number, not {given[name]!r}.") from None
            if not low < checked[name] < high and checked[name] != self.parameters.edges.get(name):
                raise ModelError(
                    f"In {what}, {name} = {checked[name]:g} is outside the parameter space. "
                    f"Choose values inside it: {self.space_text()}."
                )
        return checked

    def space_text(self) -> str:
        """Describe the parameter space.

        Returns:
            Each parameter with its open interval.

        >>> sam.models.BrownianMotion().space_text()
        'mu in (-inf, inf), sigma in (0, inf)'
        """
        return ", ".join(f"{name} in ({a:g}, {b:g})" for name, (a, b) in self.param_bounds.items())


class Model(ParameterSet, ByValue):
    """A family of diffusions dV = b(V; θ) dt + σ(V; θ) dB. Models are hashable and equal by value.

    Attributes:
        param_bounds: the open interval of each parameter, in order.
        dim: the length of a state, or None if it is a scalar.
        state_space: the open interval that each coordinate of a state lies in.
        inputs: the names that b and σ read beside the parameters. `t` is the time.
    """

    dim: int | None = None
    equation: str = ""
    inputs: tuple[str, ...] = ()
    state_space: Interval = REAL
    noise: NoiseLaw = Exact()
    first_law = FirstLaw("given")
    phi_bounds: Any = None
    effects: tuple[str, ...] = ()  # The parameters that are random between series.
    _typed: bool = False  # Whether formulas named the parameters.

    def drift(self, v: Array, p: Params) -> Array:
        """The drift b(v; θ): how fast the process moves on average.

        Args:
            v: a state, or an array of them.
            p: a value for every parameter and input.

        Returns:
            The drift at each state.

        >>> model, p = sam.models.CIR(), {"kappa": 0.5, "mu": 5.0, "sigma": 0.5}
        >>> float(model.drift(4.0, p))
        0.5
        """
        raise NotImplementedError

    def diffusion(self, v: Array, p: Params) -> Array:
        """The diffusion coefficient σ(v; θ): the size of the noise, which is positive.

        Args:
            v: a state, or an array of them.
            p: a value for every parameter and input.

        Returns:
            σ at each state.

        >>> model, p = sam.models.CIR(), {"kappa": 0.5, "mu": 5.0, "sigma": 0.5}
        >>> float(model.diffusion(4.0, p))
        1.0
        """
        raise NotImplementedError

    def guess(self, data: Transitions) -> dict[str, float] | None:
        """A rough estimate in closed form, from which a fit can start.

        Args:
            data: the transitions.

        Returns:
            The parameters, which may lie outside their intervals, or None if the model has no such estimate.

        >>> data = sam.Transitions.from_series([0.0, 1.0, 4.0], dt=1)
        >>> round(float(sam.models.BrownianMotion().guess(data)["mu"]), 6)
        2.0
        """
        return None

    def held(self, values: Callable[[], Host]) -> dict[str, float]:
        """The parameters that are not estimated but set from the observed values, as the knots of a spline are.

        :meta private:
        """
        return {}

    @property
    def dynamics(self) -> "Model":
        """The model of the state. Its parameters are the first of this one's.

        :meta private:
        """
        return self

    @property
    def individual(self) -> "Model":
        """The model of one series, given any random effects. Its parameters are the first of this one's."""
        return self

    @property
    def _kinds(self) -> tuple[type, ...]:
        """The keys under which tables look this model up, the most special first."""
        return type(self).__mro__

    def facts(self, theta: Host, free: Host, seen: Observations) -> dict[str, str]:
        """Further lines of a summary, by their labels.

        :meta private:
        """
        return {}

    def drawn(self, theta: Host, rng: np.random.Generator) -> Host:
        """For each row of θ, the parameters of a new series.

        :meta private:
        """
        return theta

    def _needs_an_interval(self) -> Collection[str]:
        """The parameters whose sign is lost in the likelihood, so that a normal law between series cannot be told."""
        return ()

    def unit_drift(self, v: Array, p: Params) -> Array:
        """The drift α of the unit-diffusion process X, at states of shape (dim, points).

        :meta private:
        """
        raise NotImplementedError

    def moved(self, v: Array, u: Array, p: Params) -> Array:
        """The state v of shape (dim, 1), after X has moved by each column of u. A boundary reflects.

        :meta private:
        """
        raise NotImplementedError

    @property
    def reads_time(self) -> bool:
        """Whether the drift or the diffusion depends on `t`."""
        return TIME in self.inputs

    @property
    def _coefficients(self) -> DriftAndDiffusion:
        """The functions in which steps and waves in `t` are looked for."""
        return self

    @property
    def wanted(self) -> Wanted:
        """What it reads from the data beside the values.

        :meta private:
        """
        return Wanted(self.inputs, parameters=self.param_names, typed=self._typed)

    def observe(
        self,
        values: Any,
        times: Any = None,
        dt: Any = None,
        inputs: Any = None,
        labels: tuple[str, ...] = (),
        origin: Any = None,
    ) -> Observations:
        """The user's data, with what this model reads beside the values.

        :meta private:
        """
        wanted = self.wanted._replace(labels=labels, origin=checked_origin(origin))
        seen = observe(values, times=times, dt=dt, dim=self.dim, inputs=inputs, wanted=wanted)
        return self._adapted(seen, is_new=seen is not values)

    def for_data(self, data: Sequence[tuple[Any, ...]], labels: tuple[str, ...] = ()) -> "Model":
        """The model as it reads these data sets, each given with its times, steps and inputs.

        :meta private:
        """
        return self

    def _adapted(self, seen: Observations, is_new: bool) -> Observations:
        """Checked for this model, and in the form that it needs. Unless they are new, they were so before."""
        if not (is_new and self.reads_time):
            return seen
        refuse_moving_steps(self, uses_of(self).values())
        require_origin(self, seen)
        segments, lead = (part and cut(self, part) for part in (seen.segments, seen.lead))
        return dataclasses.replace(seen, segments=segments, lead=lead)

    def substitute(
        self, *, inputs: Any = (), params: Mapping[str, Any] | None = None, **formulas: str | float
    ) -> "Model":
        """This model, with some parameters replaced by formulas in new parameters, inputs and `t`.

        Args:
            inputs: the names in the formulas that are inputs.
            params: intervals for new parameters. Without one, a parameter is any real number, unless it has the name
                of the one that it replaces, whose interval it keeps.
            formulas: for each parameter that is replaced, its formula.

        Returns:
            A new model. This one is not changed.

        >>> sam.models.CIR().substitute(mu="m + a*cos(2*pi*t)").param_names
        ('kappa', 'm', 'a', 'sigma')
        """
        self.check_names(formulas, "substitute", complete=False)
        for name in formulas.keys() & self.parameters.arrays.keys():
            first = self.parameters.elements(name)[0]
            raise ModelError(f"{name} is an array. Replace an element, as in substitute(**{{'{first}': ...}}).")
        return self._behind(Substitution.of(self.param_bounds, self._declared, self.inputs, formulas, inputs, params))

    def _behind(self, substitution: Substitution) -> "Model":
        raise ModelError("A saved result holds no Python functions. Substitute in the model that was fitted.")

    @property
    def _kernel_key(self) -> Hashable:
        """All that a kernel depends on. Models that differ only in their names or bounds share kernels."""
        return self

    def __repr__(self) -> str:
        return f"{self.name}()"


def require_model(model: Any) -> Model:
    """Refuse anything that is not a model, and say what was probably meant."""
    if isinstance(model, type) and issubclass(model, Model):
        raise ModelError(f"{model.__name__} is a class of models. Pass an instance: {model.__name__}().")
    if not isinstance(model, Model):
        raise ModelError(
            f"{model!r} is not a model. Pass one from sam.models, such as sam.models.Logistic(), or a sam.Diffusion."
        )
    return model


def named_params(model: Model, theta: Array | Sequence[Array]) -> Params:
    """The dict of parameters of an array with one row a parameter. Further rows hold the model's inputs."""
    names = model.param_names
    return dict(zip(names if len(theta) == len(names) else names + model.inputs, theta, strict=True))


def with_first_inputs(model: Model, theta: Host, observations: Observations) -> Host:
    """θ with the inputs of the first step, for what looks at the model once."""
    if not model.inputs or observations.segments is None:
        return theta
    return np.append(theta, observations.segments.typical(model.inputs))


def with_inputs(model: Model, p: Params, inputs: Any) -> Params:
    """`p` with the model's inputs, which are the rows of an array."""
    return {**p, **dict(zip(model.inputs, inputs, strict=True))} if model.inputs else p


def params_on(model: Model, theta: Host, observations: Observations) -> Params:
    """The parameters by name, with the inputs of the first step."""
    return named_params(model, with_first_inputs(model, theta, observations))


def vector(params: Mapping[str, float]) -> Host:
    """θ, from checked parameters."""
    return np.array([*params.values()])


def by_kind(table: Mapping[type, _Row], model: Model) -> _Row:
    """The row of a table that serves this model, with or without random effects."""
    return next(table[kind] for kind in model.individual._kinds if kind in table)
