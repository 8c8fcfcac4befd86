"""What each kind of model says of its hidden states, and of its future."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host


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
