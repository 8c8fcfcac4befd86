"""The interface between a fitted model and the analyses. A scalar model counts as one state and one column.

Residuals, smoothing, forecasts and the bootstrap ask a `Predictive` for the few things that depend on the kind of
model. They add groups, random effects and the uncertainty of the parameters themselves.
"""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Theta
from sam_jax.engine.task import Task
from sam_jax.fitting.estimate import Fitted
from sam_jax.report.figures import Lines


class Laws(NamedTuple):
    """Of the states at some times, which are on the first axis. A scalar model has one state."""

    mean: Float[Host, "times states"]
    covariance: Float[Host, "times states states"]
    quantiles: Float[Host, "times states levels"]
    absorbed: Float[Host, "times 2"]

    @classmethod
    def unabsorbed(cls, mean: Host, covariance: Host, quantiles: Host) -> Self:
        return cls(mean, covariance, quantiles, np.zeros((len(mean), 2)))


class Horizon(NamedTuple):
    """What a forecast asks for. `inputs` holds the user's future inputs by name.

    Attributes:
        are_rows: whether the horizons stand for rows of data, and not only for where the forecast is shown.
        is_new: whether the series is a new one, whose one row holds its first state.
    """

    horizons: Host
    inputs: Any
    are_rows: bool
    is_new: bool
    observed: bool
    levels: Host
    paths: int
    key: list[int]


class Fan(NamedTuple):
    """Its answer. The fields are those of a `Forecast`."""

    quantiles: Host
    mean: Host
    paths: int
    exact: bool

    @classmethod
    def of(cls, values: Float[Host, "horizons paths ..."], levels: Host, exact: bool) -> Self:
        return cls(np.quantile(values, levels, axis=1), values.mean(axis=1), values.shape[1], exact)


@dataclasses.dataclass(frozen=True)
class Predictive(ABC):
    """The laws of a fit's states and observations. Those of the states need any random effects to be given."""

    fitted: Fitted

    @abstractmethod
    def log_tails(self, task: Task, theta: Theta, tolerance: float) -> Float[Host, "2 columns terms"]:
        """The logs of the chances to lie below and above each value, given those before it and to its left."""

    @abstractmethod
    def predictions(self) -> Float[Host, "terms columns"]:
        """What was expected of each value, given those before it. Any random effects must be given."""

    @abstractmethod
    def laws(self, smoothed: bool, levels: Host) -> Laws:
        """Of the states on each row, given all rows or given those so far."""

    @abstractmethod
    def laws_at(self, smoothed: bool, levels: Host, series: int, times: Host) -> Laws:
        """The same for one series, at these times."""

    @abstractmethod
    def paths(self, series: int, times: Host, count: int, key: list[int]) -> Float[Host, "times count states"]:
        """Draws of the states at these times, given all rows."""

    @abstractmethod
    def shown_data(self) -> tuple[Lines, bool]:
        """The observations, and whether they could be put on the scale of the states."""

    @abstractmethod
    def fan(self, thetas: Host, asked: Horizon) -> Fan:
        """The forecast of the fit's one series. The paths take the rows of `thetas` in turn."""

    @abstractmethod
    def replicates(self, count: int, key: list[int], noisy: bool) -> Float[Host, "rows count ..."]:
        """New values on the rows of the data. One that the likelihood is given stays as it is.

        Unless the process is `noisy`, the fine scheme stands in for the Exact Algorithm.
        """
