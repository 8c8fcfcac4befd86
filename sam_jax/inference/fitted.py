"""What the analyses after a fit need to know of it."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from sam_jax._arrays import Host
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError
from sam_jax.inference.space import Space
from sam_jax.models.base import Model


class Fitted(NamedTuple):
    model: Model
    observed: Observations
    space: Space
    theta: Host
    covariance: Host
    llf: float
    llf_mc_se: float
    method: str
    mc_tol: float
    key: tuple[int, ...]

    @property
    def params(self) -> Mapping[str, float]:
        return dict(zip(self.model.param_names, self.theta.tolist(), strict=True))

    @property
    def axis_labels(self) -> tuple[str, str]:
        unit = self.observed.unit
        return "time" if unit.startswith("as ") else f"time, {unit}", self.observed.name or "value"

    def z_covariance(self) -> Host:
        """The covariance in the coordinates of `space`."""
        slope = self.space.from_z(self.space.to_z(self.theta))[1]
        return self.covariance / slope / slope[:, None]


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"A level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
