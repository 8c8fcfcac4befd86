"""What a fit found, as plain values."""

import dataclasses
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Task
from sam_jax.errors import ModelError
from sam_jax.filters.laws import Path
from sam_jax.fitting.edges import computable
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.conditional import Conditional, conditional_law
from sam_jax.likelihoods.problems import Problems
from sam_jax.likelihoods.table import all_methods, family_of
from sam_jax.models.base import Model
from sam_jax.models.effects import require_mixed
from sam_jax.models.groups import Groups
from sam_jax.models.saved import has_functions
from sam_jax.numerics.small import deviations
from sam_jax.optimize.covariance import Covariance
from sam_jax.optimize.space import Space

_SMALL = 3000  # Up to so many values, a fit spends longer on optimising its kernels than it gains by that.


def is_small(seen: Observations) -> bool:
    return seen.values.size <= _SMALL


class Fitted(NamedTuple):
    """What the analyses after a fit need to know of it."""

    groups: Groups
    observations: Observations
    space: Space
    theta: Theta
    covariance: Covariance
    llf: float
    llf_error: float
    method: Method
    mc_tol: float
    key: tuple[int, ...]
    laws: dict[Any, Conditional]  # Those of any random effects that have been asked for.

    @property
    def model(self) -> Model:
        return self.groups.model

    def of_series(self, series: Host | int) -> Host:
        """The model's parameters of these series."""
        return self.theta[self.groups.of_series(series)]

    def problems(self, purpose: int, copies: int = 1) -> Problems:
        """The fit so many times over. Each `purpose` has random numbers of its own."""
        task = Task(self.model, Batch([self.observations] * copies), (*self.key, purpose), mc_tol=self.mc_tol)
        return Problems(self.method.pilot or self.method, self.groups, task)

    def effects(self, purpose: str) -> Conditional:
        """The conditional law of the random effects, with nodes for this purpose of `conditional_law`."""
        if (key := (purpose, self.observations)) not in self.laws:
            self.laws[key] = conditional_law(self.problems(6), self.populations(), purpose)
        return self.laws[key]

    def only(self, rows: Host) -> "Fitted":
        """With the observations of whole series alone, by their mask."""
        return self._replace(observations=self.observations.take(np.flatnonzero(rows)), laws={})

    def populations(self) -> Host:
        """For each series, the parameters of the random effects' law given its first values."""
        seen = self.observations
        model = require_mixed(self.model)
        numbers = np.arange(len(seen.names))
        rows = np.searchsorted(seen.series, numbers).clip(max=len(seen.series) - 1)
        return model.given_first(self.of_series(numbers), model.scores_on(seen, rows))

    def state_laws(self) -> Path:
        """The laws of the state at every observation."""
        fitted = self.given_effects()
        return family_of(fitted.model).state_laws(fitted.problems(0), fitted.theta)

    def at(self, theta: Host) -> "Fitted":
        """With one θ of the individual's model for all series."""
        model = self.model.individual
        return self._replace(groups=Groups(model), method=family_of(model).methods[self.method.name], theta=theta)

    def given_effects(self, each: Host | None = None) -> "Fitted":
        """The fit in which each series has its own value of the random parameters.

        `each` has the individual's parameters for each series. By default they are the likeliest nodes of their
        conditional laws. Such a fit has no covariance.
        """
        if not self.model.effects:
            return self
        model = require_mixed(self.model)
        names = self.observations.names
        if each is None:
            law = self.effects("laws")
            each = law.theta[np.arange(len(names)), law.shares.argmax(axis=1)]
        groups = Groups(model.individual, {**self.groups.individual.levels, **dict.fromkeys(model.effects, names)})
        theta = np.zeros(len(groups.param_bounds))
        used = np.unique(self.observations.series)
        theta[groups.of_series(used)] = each[used]
        return self.at(theta)._replace(groups=groups, space=Space.of(groups), covariance=np.zeros((0, 0)))

    def of_parameters(self, positions: Host) -> "Fitted":
        """With θ, its space and its covariance cut down to these parameters."""
        covariance = np.asarray(self.covariance)[np.ix_(positions, positions)]
        return self._replace(
            space=self.space.of_parameters(positions), theta=self.theta[positions], covariance=covariance
        )

    def z_covariance(self) -> Host:
        """The covariance in the coordinates of `space`."""
        slope = self.space.from_z(self.space.to_z(self.theta))[1]
        return np.asarray(self.covariance) / slope / slope[:, None]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """The figures of a `FitResult`, which describes them and adds the ways on from them."""

    model: Model
    method: str
    params: dict[str, Any]
    llf: float
    llf_mc_se: float
    numerical_error: float = 0.0
    mc_bias: dict[str, Any]
    converged: bool
    warnings: tuple[str, ...]
    unidentified: tuple[str, ...]
    fixed: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    mc_tol: float
    draws: float
    steps: int
    _covariances: dict[str, Covariance]
    _observed: Observations
    _key: tuple[int, ...]
    _asked: str = ""  # The method that was asked for. Profiles and the bootstrap ask it again.
    _checked: str = ""  # The line of model checks, if it was saved.
    _rival: str = ""  # A second maximum, if one was found.
    _levels: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)  # As in `Groups`.

    @property
    def bse(self) -> dict[str, Any]:
        """The standard errors, from the observed information Bₙ. Infinite where there is none."""
        return self._groups.parameters.packed(self._errors(self._covariances["observed"]))

    @property
    def mc_se(self) -> dict[str, Any]:
        """The Monte Carlo errors of the estimate around the true maximum, from the Aₙ sandwich (Theorem 3)."""
        return self._groups.parameters.packed(self._errors(self._covariances["monte_carlo"]))

    @property
    def nobs(self) -> int:
        """The number of transitions; for a `Latent` model, of the observations that `llf` is of."""
        return len(self._observed.ends)

    @property
    def origin(self) -> str | None:
        """Where `t` is 0, as text that `fit` takes again. None if no `origin` was given."""
        return self._observed.origin

    @property
    def df_model(self) -> int:
        """The number of parameters that were estimated."""
        return len(self._values) - len(self.fixed)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.df_model - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self.df_model * math.log(self.nobs or math.nan) - 2 * self.llf

    @property
    def _values(self) -> dict[str, float]:
        """The estimate, with arrays in their elements."""
        flat = self._groups.parameters.flat(self.params)
        return {name: float(flat[name]) for name in self._groups.param_bounds}

    def _errors(self, covariance: Covariance) -> dict[str, float]:
        return dict(zip(self._groups.param_bounds, deviations(covariance).tolist(), strict=True))

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.model, self._levels)

    @property
    def _method(self) -> Method:
        return family_of(self.model).methods.get(self._asked) or all_methods()[self._asked]

    def _fitted(self) -> Fitted:
        if not has_functions(self.model):
            raise ModelError("A saved result holds no Python functions. Pass them back: sam.load(path, model=model).")
        if not self.nobs:
            raise ModelError(f"This series could not be fitted: {self.warnings[0]}")
        space = Space.of(self._groups, self.bounds, self.fixed)
        theta = computable(self._groups, self._observed, self._theta)
        facts = (self.llf, math.hypot(self.llf_mc_se, self.numerical_error), self._method, self.mc_tol, self._key)
        return Fitted(
            self._groups,
            self._observed,
            space,
            theta,
            self._covariances["observed"],
            *facts,
            self._laws,
        )

    @cached_property
    def _laws(self) -> dict[Any, Conditional]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_laws"}

    @property
    def _theta(self) -> Host:
        return np.array([*self._values.values()])
