"""What a fit found, as plain values."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError
from sam_jax.fitting.hidden import computable
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.table import all_methods, family_of
from sam_jax.models.base import Model
from sam_jax.models.groups import Grouped, base_of
from sam_jax.models.saved import SavedModel
from sam_jax.optimize.space import Space

WIDEST_LOG_VARIANCE = 25.0
"""A logarithm with a larger variance is not identified, and its normal law describes nothing."""


class Fitted(NamedTuple):
    """What the analyses after a fit need to know of it."""

    model: Model
    observations: Observations
    space: Space
    theta: Theta
    covariance: Host
    llf: float
    llf_error: float
    method: Method
    mc_tol: float
    key: tuple[int, ...]
    ran: str

    @property
    def params(self) -> Mapping[str, float]:
        return dict(zip(self.model.param_names, self.theta.tolist(), strict=True))

    @property
    def base(self) -> Model:
        """The model that each series follows."""
        return base_of(self.model)

    def of_series(self, series: Host | int) -> Host:
        """Where the parameters of these series stand in θ."""
        if isinstance(self.model, Grouped):
            return self.model.of_series(series)
        return np.broadcast_to(np.arange(len(self.theta)), (*np.shape(series), len(self.theta)))

    def cells(self) -> Iterator[tuple[Host, "Fitted"]]:
        """The rows of each group of series that share all parameters, with the fit as they see it."""
        if not isinstance(self.model, Grouped):
            yield np.arange(len(self.observations.values)), self
            return
        for index, rows in zip(*self.model.cells(self.observations), strict=True):
            seen, covariance = self.observations.take(rows), self.covariance[np.ix_(index, index)]
            space = Space(
                tuple(self.base.param_bounds.values()),
                *(own[index] for own in (self.space.free, self.space.low, self.space.high)),
            )
            yield (
                rows,
                self._replace(
                    model=self.base, observations=seen, space=space, theta=self.theta[index], covariance=covariance
                ),
            )

    def z_covariance(self) -> Host:
        """The covariance in the coordinates of `space`."""
        slope = self.space.from_z(self.space.to_z(self.theta))[1]
        return self.covariance / slope / slope[:, None]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """The figures of a `FitResult`, which describes them and adds the ways on from them."""

    model: Model
    method: str
    params: dict[str, float]
    llf: float
    llf_mc_se: float
    numerical_error: float = 0.0
    mc_bias: dict[str, float]
    converged: bool
    warnings: tuple[str, ...]
    unidentified: tuple[str, ...]
    fixed: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    mc_tol: float
    draws: float
    steps: int
    _covariances: dict[str, Host]
    _observed: Observations
    _key: tuple[int, ...]
    _asked: str = ""  # The method that was asked for. Profiles and the bootstrap ask it again.
    _checked: str = ""  # The line of model checks, if it was saved.
    _rival: str = ""  # A second maximum, if one was found.
    _levels: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)  # As in `Grouped`.

    @property
    def bse(self) -> dict[str, float]:
        """The standard errors, from the observed information Bₙ. Infinite where there is none."""
        return self._errors("observed")

    @property
    def mc_se(self) -> dict[str, float]:
        """The Monte Carlo errors of the estimate around the true maximum, from the Aₙ sandwich (Theorem 3)."""
        return self._errors("monte_carlo")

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
        return len(self.params) - len(self.fixed)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.df_model - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self.df_model * math.log(self.nobs or math.nan) - 2 * self.llf

    def _errors(self, kind: str) -> dict[str, float]:
        return dict(zip(self.params, np.sqrt(np.abs(np.diag(self._covariances[kind]))).tolist(), strict=True))

    @cached_property
    def _whole(self) -> Model:
        """The model whose parameters are `params`."""
        return Grouped(self.model, self._levels) if self._levels else self.model

    @property
    def _method(self) -> Method:
        return family_of(self.model).methods.get(self._asked) or all_methods()[self._asked]

    def _fitted(self) -> Fitted:
        if isinstance(self.model, SavedModel):
            raise ModelError("A saved result holds no Python functions. Pass them back: sam.load(path, model=model).")
        if not self.nobs:
            raise ModelError(f"This series could not be fitted: {self.warnings[0]}")
        space, theta = Space.of(self._whole, self.bounds, self.fixed), np.array([*self.params.values()])
        theta = computable(self._whole, self._observed, theta)
        facts = (self.llf, math.hypot(self.llf_mc_se, self.numerical_error), self._method, self.mc_tol, self._key)
        return Fitted(self._whole, self._observed, space, theta, self._covariances["observed"], *facts, self.method)
