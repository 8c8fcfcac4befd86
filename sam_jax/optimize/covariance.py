"""Covariance matrices. That of many groups is kept in factors, since written out it would grow with their square."""

import dataclasses
from typing import Any, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Host


@dataclasses.dataclass(frozen=True, eq=False)
class FactoredCovariance:
    """The block-diagonal matrix with `blocks` at `positions`, plus factor · core · factorᵀ.

    `np.asarray` writes it out. With further axes in front it holds one for each problem, as an array would.
    """

    positions: Int[Host, "blocks width"]
    blocks: Float[Host, "*problems blocks width width"]
    factor: Float[Host, "*problems params rank"]
    core: Float[Host, "*problems rank rank"]
    overrides: Float[Host, " params"]  # As in `overridden`: infinite or NaN, and 0 for the other parameters.

    def __getitem__(self, problem: int) -> Self:
        return dataclasses.replace(
            self, blocks=self.blocks[problem], factor=self.factor[problem], core=self.core[problem]
        )

    def diagonal(self, axis1: int = -2, axis2: int = -1) -> Host:
        variances = ((self.factor @ self.core) * self.factor).sum(axis=-1)
        variances[..., self.positions] += self.blocks.diagonal(axis1=-2, axis2=-1)
        return np.where(self.overrides == 0, variances, self.overrides)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Host:
        matrix = self.factor @ self.core @ self.factor.T
        matrix[self.positions[:, :, None], self.positions[:, None]] += self.blocks
        return without_errors(matrix, self.overrides)


Covariance: TypeAlias = Host | FactoredCovariance


def overridden(covariance: Covariance, flags: Host, variance: float) -> Covariance:
    """With another variance for some parameters. An infinite one has no covariances, and one of NaN has NaN for all."""
    if not flags.any():
        return covariance
    if isinstance(covariance, FactoredCovariance):
        return dataclasses.replace(covariance, overrides=np.where(flags, variance, covariance.overrides))
    others = variance if np.isnan(variance) else np.diag(np.where(flags, variance, 0.0))
    return np.where(flags[:, None] | flags, others, covariance)


def scaled(covariance: Covariance, factors: Host) -> Covariance:
    """With each parameter's standard error times its factor."""
    if not isinstance(covariance, FactoredCovariance):
        return covariance * factors * factors[:, None]
    own = factors[covariance.positions]
    blocks = covariance.blocks * own[:, None] * own[..., None]
    return dataclasses.replace(covariance, blocks=blocks, factor=covariance.factor * factors[:, None])


def without_errors(covariance: Host, variances: Host) -> Any:
    """With those of these variances that are infinite or NaN, as in `overridden`."""
    return overridden(overridden(covariance, np.isinf(variances), np.inf), np.isnan(variances), np.nan)
