"""A diffusion that is seen through noise: yᵢ ~ g(· | V(tᵢ); θ)."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.data.inputs import Wanted
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError, unknown
from sam_jax.models.base import Model, require_model
from sam_jax.models.censoring import checked_censoring, from_measured_values
from sam_jax.models.edges import noise_powers
from sam_jax.models.first_law import V0, FirstLaw
from sam_jax.models.noise import Exact, GaussianLaw, NegativeBinomial, NoiseLaw, Poisson
from sam_jax.models.parameters import ParameterMap
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.numerics.indexing import run_begins
from sam_jax.runtime.precision import in_float64

INITIAL_LAWS = ("diffuse", "stationary", "estimate")

TAU = "tau"

NEXT_TO_ZERO = 1e-6
"""Noise of this share of a step's spread stands for none. It changes a term of the likelihood by 10⁻¹²."""


class Latent(Model):
    """A scalar model whose state is hidden, and is observed with noise.

    Args:
        model: the dynamics of the state.
        noise: one of `sam.noise`.
        initial: the law of the state on each series' first row. With "diffuse", Jeffreys' law for the noise, `llf` is
            given the first observation, as it is without noise. With "stationary", or with "estimate", which adds the
            parameter `v0`, it is that of all observations. Jeffreys' law is flat for `Normal`, 1/v for `LogNormal`,
            1/√v for `Poisson`, 1/√(v + v²/k) for `NegativeBinomial` and Beta(½, ½) for `Binomial`.

    >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
    >>> result = sam.fit(model, sam.datasets.nile(), fixed={"mu": 0})
    >>> round(result.params["sigma"], 1), round(result.params["tau"], 1)
    (38.3, 122.9)
    """

    def __init__(self, model: Model, noise: NoiseLaw, initial: str = "diffuse") -> None:
        self._dynamics = require_scalar(require_model(model), "Latent")
        if not isinstance(noise, NoiseLaw):
            raise ModelError(f"{noise!r} is not a law of noise. Pass one from sam.noise, such as sam.noise.Normal().")
        if initial not in INITIAL_LAWS:
            raise ModelError(unknown("initial law", initial, INITIAL_LAWS))
        low, high = self.dynamics.state_space
        least, most = noise.states
        if low < least or high > most:
            raise ModelError(
                f"{noise.name} noise needs states from {least:g} to {most:g}, but those of {model.name} run from "
                f"{low:g} to {high:g}. Use a model that stays there, or write the link into a sam.noise.Noise."
            )
        if initial == "stationary" and model.reads_time:
            raise ModelError(f'{model.name} reads t, so it has no stationary law. Use initial="diffuse" or "estimate".')
        added = {**noise.param_bounds, **({V0: (low, high)} if initial == "estimate" else {})}
        for name in (*added, *noise.inputs):
            if name in model.param_bounds or (name in added and name in model.inputs) or name == "t":
                raise ModelError(f"Both {model.name} and its noise or first state use the name {name!r}. Rename one.")
        self.noise = noise
        self.initial = initial
        self.param_bounds = {**model.param_bounds, **added}
        self.inputs = model.inputs
        self._typed = model._typed
        self.equation = ", ".join(filter(None, [model.equation, f"initial law: {initial}"]))
        self._declared = model._declared
        self.first_law = FirstLaw(initial)

    @property
    def dynamics(self) -> ScalarModel:
        """The model of the state."""
        return self._dynamics

    @property
    def name(self) -> str:
        return f"{self.dynamics.name} with {self.noise.name} noise"

    @cached_property
    @in_float64
    def parameters(self) -> ParameterMap:
        """:meta private:"""
        of_process = {name: 0.0 if power > 0 else math.inf for name, power in noise_powers(self.dynamics).items()}
        return ParameterMap(self._declared, {**of_process, **self.noise.edges}, [*of_process])

    def facts(self, theta: Host, free: Host, seen: Observations) -> dict[str, str]:
        legends = [self.noise.legend] if self.noise.param_bounds else []
        if self.first_law.parameter:
            legends.append("v0 is the state on the first row")
        return {"Noise": "; ".join(legends)}

    def drift(self, v: Array, p: Params) -> Array:
        return self.dynamics.drift(v, p)

    def diffusion(self, v: Array, p: Params) -> Array:
        return self.dynamics.diffusion(v, p)

    def substitute(
        self, *, inputs: Any = (), params: Mapping[str, Any] | None = None, **formulas: str | float
    ) -> "Latent":
        """This model, with some parameters of its dynamics replaced by formulas. See `Model.substitute`.

        Args:
            inputs: the names in the formulas that are known inputs.
            params: the open intervals of the new parameters.
            **formulas: a formula or a number for each parameter that is replaced.

        Returns:
            A new model, with the same noise.

        >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
        >>> model.substitute(mu="a + b*t").param_names
        ('a', 'b', 'sigma', 'tau')
        """
        for name in formulas.keys() & self.param_bounds.keys() - self.dynamics.param_bounds.keys():
            raise ModelError(f"{name} is no parameter of the dynamics. Use by=, or a sam.noise.Noise with inputs.")
        return Latent(self.dynamics.substitute(inputs=inputs, params=params, **formulas), self.noise, self.initial)

    @property
    def wanted(self) -> Wanted:
        # Before its first value a diffuse state is unknown whatever drove it, and a stationary one stays so by itself.
        lead = self.initial == "estimate" or (self.initial == "stationary" and bool(self.inputs))
        noise = self.noise
        return super().wanted._replace(
            replicates=True, lead=lead, measured=noise.inputs, censored=(noise.censored,), whole_numbers=(noise.counts,)
        )

    def _adapted(self, seen: Observations, is_new: bool) -> Observations:
        seen = super()._adapted(seen, is_new)
        self.noise.check(seen.values, seen.columns, seen.where)
        if self.noise.censored is not None:
            seen = checked_censoring(seen, self.noise.censored, seen.values)
            seen = from_measured_values(seen, self.noise.censored) if self.initial == "diffuse" else seen
        counted = ~run_begins(seen.series) | (self.initial != "diffuse")
        return self._with_exact_rows(dataclasses.replace(seen, counted=counted))

    def held(self, values: Callable[[], Host]) -> dict[str, float]:
        return self.dynamics.held(values)

    def _with_exact_rows(self, seen: Observations) -> Observations:
        """A known error of 0 becomes one next to 0, which every filter can take."""
        if (
            not isinstance(self.noise, GaussianLaw)
            or self.noise.param_bounds
            or (sd := seen.columns[self.noise.inputs[0]]).all()
        ):
            return seen
        time = np.cumsum(seen.fresh | (seen.steps > 0))
        exact = np.flatnonzero(sd == 0)
        known = time[self.first_law.rows_at_parameter(seen)]
        if (twice := exact[np.append(False, np.diff(time[exact]) == 0) | np.isin(time[exact], known)]).size:
            raise DataError(
                f"The value in {seen.where(twice[0])} has an error of 0, but its state is also given exactly, by v0 or "
                'another such value. Keep one exact value a time, and use initial="diffuse" if it is the first.'
            )
        moves = np.abs(np.diff(self.noise.scale.forward(np, seen.values)))
        least = NEXT_TO_ZERO * (np.median(moves[moves > 0]) if moves.any() else 1.0)
        return dataclasses.replace(seen, columns={**seen.columns, self.noise.inputs[0]: np.where(sd == 0, least, sd)})

    def _identity(self) -> Hashable:
        return self.dynamics, self.noise, self.initial

    @property
    def _kernel_key(self) -> Hashable:
        return self.dynamics._kernel_key, self.noise, self.initial

    def __repr__(self) -> str:
        return f"Latent({self.dynamics!r}, {self.noise!r}, initial={self.initial!r})"


def held_at_an_edge(smaller: Model, larger: Model) -> tuple[str, ...]:
    """The parameters of the larger model that the smaller one lacks, since it holds them on an edge of their space."""
    lesser = smaller.noise
    greater = larger.noise
    spreads = tuple(name for name in larger.parameters.spreads if name not in smaller.parameters.spreads)
    if isinstance(lesser, Poisson) and isinstance(greater, NegativeBinomial):
        return (*greater.param_bounds, *spreads)
    return (*greater.edges, *spreads) if isinstance(lesser, Exact) and isinstance(greater, GaussianLaw) else spreads


_NO_DENSITIES = "A Latent model has no transition densities of its own. Use model.dynamics, or sam.make_log_likelihood."


def require_observed(model: Model, refusal: str = _NO_DENSITIES) -> None:
    """Refuse a model with a hidden state."""
    if isinstance(model.individual, Latent):
        raise ModelError(refusal)
    if model.noise.columns:
        raise ModelError(
            "This is defined for models that are seen exactly, and not for a System. sam.make_log_likelihood gives its "
            "likelihood, and sam.simulate its paths."
        )
    if model.effects:
        raise ModelError("This is of one series, which has no random effects. Use model.individual.")


def require_latent(model: Model) -> Latent:
    """Refuse a model that is observed exactly where a hidden state is asked for."""
    if not isinstance(individual := model.individual, Latent):
        raise ModelError(f"{model.name} is observed exactly, so no state is hidden. Fit sam.Latent(model, noise).")
    return individual
