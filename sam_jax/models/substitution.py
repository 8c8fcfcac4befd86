"""`model.substitute`: parameters that are formulas in other parameters, in inputs and in `t`."""

import dataclasses
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import jax.numpy as jnp

from sam_jax._types import Params
from sam_jax.errors import ModelError
from sam_jax.models.formula import NO_STATE, Formula, parse, split_names
from sam_jax.models.parameters import Parameter, declared, with_intervals
from sam_jax.models.tracing import checked_inputs
from sam_jax.numerics.scales import REAL, Interval


@dataclasses.dataclass(frozen=True)
class Substitution:
    """The parameters of an inner model, as functions of those in `space` and of the inputs."""

    formulas: Mapping[str, Formula]
    space: Mapping[str, Interval]
    inputs: tuple[str, ...]
    declared: Mapping[str, Parameter]  # As for a model.

    @classmethod
    def of(
        cls,
        old: Mapping[str, Interval],
        entries: Mapping[str, Parameter],
        known: tuple[str, ...],
        given: Mapping[str, Any],
        inputs: Any,
        params: Any,
    ) -> Self:
        """For a model with the parameters `old`, the declared `entries` and the inputs `known`."""
        if not given:
            raise ModelError('Name a parameter and its formula, as in substitute(mu="m + a*cos(2*pi*t)").')
        formulas = {
            name: parse(repr(float(text)) if isinstance(text, Real) else text, f"formula for {name}")
            for name, text in given.items()
        }
        used = [read for name in old for read in (formulas[name].names if name in formulas else (name,))]
        if states := {"v", "V", NO_STATE} & set(used) - set(old):
            raise ModelError(
                f"A parameter cannot depend on the state, {states.pop()}. Write the drift and the diffusion out with "
                "sam.Diffusion.from_formula."
            )
        names, inputs = split_names(used, checked_inputs(inputs, old), known)
        if not names:
            raise ModelError("No parameter is left. To evaluate a model at known values, pass fixed= to fit.")
        space = with_intervals({name: old.get(name, REAL) for name in names}, params)
        kept = {name: entry for name, entry in entries.items() if formulas.keys().isdisjoint(entry._elements(name))}
        return cls(formulas, space, inputs, kept | declared(params))

    def __call__(self, p: Params) -> dict[str, Any]:
        return {**p, **{name: jnp.asarray(formula(None, p), float) for name, formula in self.formulas.items()}}

    @property
    def texts(self) -> dict[str, str]:
        return {name: " ".join(formula.text.split()) for name, formula in self.formulas.items()}

    def equation(self, inner: str) -> str:
        return ", ".join(filter(None, [inner, *(f"{name} = {text}" for name, text in self.texts.items())]))
