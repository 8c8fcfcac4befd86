"""A diffusion that is seen through noise: yᵢ ~ g(· | V(tᵢ); θ)."""

import dataclasses
import math
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.data.inputs import Wanted
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError, unknown
from sam_jax.models.base import Model, require_model
from sam_jax.models.censoring import checked_censoring
from sam_jax.models.edges import noise_powers
from sam_jax.models.noise import Exact, GaussianLaw, NegativeBinomial, NoiseLaw, Poisson
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.numerics.indexing import run_begins

INITIAL_LAWS = ("diffuse", "stationary", "estimate")

TAU = "tau"
V0 = "v0"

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

    Attributes:
        dynamics: the model of the state.

    >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
    >>> result = sam.fit(model, sam.datasets.nile(), fixed={"mu": 0})
    >>> round(result.params["sigma"], 1), round(result.params["tau"], 1)
    (38.3, 122.9)
    """

    _unchecked = ""

    def __init__(self, model: Model, noise: NoiseLaw, initial: str = "diffuse") -> None:
        self.dynamics: ScalarModel = require_scalar(require_model(model), "Latent")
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
        if initial == "stationary" and model._timed:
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
        self._first_state = V0 if initial == "estimate" else None
        first = "v0 is the state on the first row" * (initial == "estimate")
        self._legend = "; ".join(filter(None, [noise._legend if noise.param_bounds else "", first]))

    @property
    def name(self) -> str:
        return f"{self.dynamics.name} with {self.noise.name} noise"

    @property
    def _simpler_at(self) -> Mapping[str, float]:
        without_noise = {name: 0.0 if power > 0 else math.inf for name, power in noise_powers(self.dynamics).items()}
        return {**without_noise, **self.noise._simpler_at}

    @property
    def _process_noise(self) -> Collection[str]:
        return self._simpler_at.keys() & self.dynamics.param_bounds.keys()

    @property
    def _without_noise(self) -> str:
        return "no more scatter than Poisson counts have" if self.noise._counts else "no observation noise"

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
    def _wanted(self) -> Wanted:
        # Before its first value a diffuse state is unknown whatever drove it, and a stationary one stays so by itself.
        lead = self.initial == "estimate" or (self.initial == "stationary" and bool(self.inputs))
        noise = {"measured": self.noise.inputs, "censored": self.noise.censored, "whole_numbers": self.noise._counts}
        return super()._wanted._replace(replicates=True, lead=lead, **noise)  # type: ignore[arg-type]

    def _adapted(self, seen: Observations, is_new: bool) -> Observations:
        seen = super()._adapted(seen, is_new)
        self.noise._check(seen.values, seen.columns, seen.where)
        if self.noise.censored is not None:
            seen = checked_censoring(seen, self.noise.censored, from_a_measured_value=self.initial == "diffuse")
        counted = ~run_begins(seen.series) | (self.initial != "diffuse")
        return self._with_exact_rows(dataclasses.replace(seen, counted=counted))

    def _held(self, values: Callable[[], Host]) -> dict[str, float]:
        return self.dynamics._held(values)

    def _known_states(self, seen: Observations) -> Host:
        return seen.values[:0]

    def _values_on_line(self, values: Host) -> Host:
        return np.log(values + 0.5) if self.noise._counts else self.dynamics._values_on_line(values)

    def _at_first_state(self, seen: Observations) -> Host:
        firsts = np.flatnonzero(seen.fresh & (self.initial == "estimate"))
        return firsts if seen.lead is None else np.setdiff1d(firsts, seen.lead.end)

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
        known = time[self._at_first_state(seen)]
        if (twice := exact[np.append(False, np.diff(time[exact]) == 0) | np.isin(time[exact], known)]).size:
            raise DataError(
                f"The value in {seen.where(twice[0])} has an error of 0, but its state is also given exactly, by v0 or "
                'another such value. Keep one exact value a time, and use initial="diffuse" if it is the first.'
            )
        moves = np.abs(np.diff(self.noise._scale.forward(np, seen.values)))
        least = NEXT_TO_ZERO * (np.median(moves[moves > 0]) if moves.any() else 1.0)
        return dataclasses.replace(seen, columns={**seen.columns, self.noise.inputs[0]: np.where(sd == 0, least, sd)})

    def _identity(self) -> Hashable:
        return self.dynamics, self.noise, self.initial

    @property
    def _kernel_key(self) -> Hashable:
        return self.dynamics._kernel_key, self.noise, self.initial

    def __repr__(self) -> str:
        return f"Latent({self.dynamics!r}, {self.noise!r}, initial={self.initial!r})"


def dynamics_of(model: Model) -> Model:
    """The model of the state. Its parameters are the first of the whole model's."""
    return individual.dynamics if isinstance(individual := model._individual, Latent) else individual


def noise_of(model: Model) -> NoiseLaw:
    """The law of an observation given the state."""
    return individual.noise if isinstance(individual := model._individual, Latent) else Exact()


def held_at_an_edge(smaller: Model, larger: Model) -> tuple[str, ...]:
    """The parameters of the larger model that the smaller one lacks, since it holds them on an edge of their space."""
    lesser = noise_of(smaller)
    greater = noise_of(larger)
    spreads = tuple(name for name in larger._spreads if name not in smaller._spreads)
    if isinstance(lesser, Poisson) and isinstance(greater, NegativeBinomial):
        return (*greater.param_bounds, *spreads)
    return (
        (*greater._simpler_at, *spreads) if isinstance(lesser, Exact) and isinstance(greater, GaussianLaw) else spreads
    )


_NO_DENSITIES = "A Latent model has no transition densities of its own. Use model.dynamics, or sam.make_log_likelihood."


def require_observed(model: Model, refusal: str = _NO_DENSITIES) -> None:
    """Refuse a model with a hidden state."""
    if isinstance(model._individual, Latent):
        raise ModelError(refusal)
    if model._individual._is_system:
        raise ModelError(
            "This is defined for models that are seen exactly, and not for a System. sam.make_log_likelihood gives its "
            "likelihood, and sam.simulate its paths."
        )
    if model._spreads:
        raise ModelError("This is of one series, which has no random effects. Use model.individual.")


def require_latent(model: Model) -> Latent:
    """Refuse a model that is observed exactly where a hidden state is asked for."""
    if not isinstance(individual := model._individual, Latent):
        raise ModelError(f"{model.name} is observed exactly, so no state is hidden. Fit sam.Latent(model, noise).")
    return individual
