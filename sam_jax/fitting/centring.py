"""Centring a linear system whose values lie far from 0.

In dx = (b − k·x) dt with x near 10⁵, the data tell b − 10⁵·k to ten more digits than either parameter, and no optimiser
can follow such a ridge. So the fit runs in that combination, as a regression does with a centred predictor.
"""

import dataclasses

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.fitting.estimate import Estimate
from sam_jax.fitting.search import Scoring
from sam_jax.fitting.surrogates import SURROGATES
from sam_jax.models.base import Model, by_kind
from sam_jax.models.groups import Groups
from sam_jax.models.systems import structure
from sam_jax.models.systems.system import Nonlinear, System, require_system
from sam_jax.numerics.tolerances import SEARCHED_ROWS
from sam_jax.optimize.covariance import without_errors
from sam_jax.optimize.space import Space

_MASKED = 1e-4  # A parameter is centred if the levels leave less than this share of the information on it.

_IS_CENTRED = {Nonlinear: False, System: True, Model: False}


def centring(groups: Groups, seen: Observations, space: Space, theta: Host) -> Host | None:
    """The matrix that turns the centred parameters into the model's, if any need that."""
    if not groups.pooled or groups.model.effects or not by_kind(_IS_CENTRED, groups.model):
        return None
    system = require_system(groups.model)
    unbounded = np.isinf(space.low) & np.isinf(space.high)
    levels = space.free & unbounded & structure.levels(system.parts)
    if not levels.any():
        return None
    (kalman,) = SURROGATES[System].filters(system, seen.only(np.arange(len(seen.ends)) < SEARCHED_ROWS))
    information = np.nan_to_num(Scoring(kalman).evaluate(theta[None], np.ones(1, bool)).outer[0])
    slopes = np.linalg.lstsq(information[np.ix_(levels, levels)], information[levels])[0]
    left = information.diagonal() - (information[levels] * slopes).sum(axis=0)
    masked = space.free & ~levels & (left < _MASKED * information.diagonal())
    matrix = np.eye(len(theta))
    matrix[levels] -= slopes * masked
    return matrix if masked.any() else None


def uncentred(estimate: Estimate, groups: Groups, matrix: Host) -> Estimate:
    """The fit of the centred model, in the parameters of the user's."""

    def moved(covariance: Host) -> Host:
        whole = matrix @ np.where(np.isfinite(covariance), covariance, 0.0) @ matrix.T
        return without_errors(whole, np.where(matrix != 0, covariance.diagonal(), 0.0).sum(axis=1))

    theta = matrix @ estimate._theta
    return dataclasses.replace(
        estimate,
        model=groups.model,
        params=groups.parameters.packed(dict(zip(groups.param_names, theta.tolist(), strict=True))),
        _covariances={kind: moved(np.asarray(one)) for kind, one in estimate._covariances.items()},
    )
