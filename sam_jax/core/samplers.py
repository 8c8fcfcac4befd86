"""What draws Ξ for the pure functions, from the arguments of `draw`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.core.draws import Sampler
from sam_jax.core.euler import EulerSampler
from sam_jax.core.guided.assessment import assess
from sam_jax.core.guided.caveats import tuning_caveats
from sam_jax.core.guided.sampler import GuidedSampler
from sam_jax.core.poisson import PoissonSampler
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError, unknown, warn
from sam_jax.models.base import Model, named_params, with_first_inputs
from sam_jax.models.bounds import check_bounds
from sam_jax.models.checks import check_functions
from sam_jax.models.scalar import require_scalar
from sam_jax.numerics.quadrature import Interval


def choose_sampler(method: str, model: Model, observations: Observations, around: Any, bounds: Any) -> Sampler:
    """The sampler that `method` names. Theorem 1 reads `bounds`, and the guided estimator reads `around`."""
    if method == "guided":
        return guided_sampler(model, observations, around)
    if method == "sam":
        return theorem1_sampler(model, observations, bounds)
    if method == "euler":
        return EulerSampler(np.ones(len(observations.ends)))
    raise ModelError(unknown("method", method, ["guided", "sam", "euler"]))


def theorem1_sampler(model: Model, observations: Observations, bounds: Any) -> PoissonSampler:
    """One Poisson rate for each transition, which serves every θ within `bounds`."""
    scalar = require_scalar(model, 'method="sam"')
    scalar.require_phi_bounds("sam")
    low, high = _compact_box(model, check_bounds(model, bounds, points=True))
    check_functions(model, named_params(model, (low + high) / 2), observations.values)
    limits = (np.repeat(limit[:, None], len(observations.ends), axis=1) for limit in (low, high))
    return PoissonSampler(scalar, observations.transitions, *limits)


def guided_sampler(model: Model, observations: Observations, around: Any) -> GuidedSampler:
    """Proposals that are tuned at the parameters `around`. It warns of what their error will not cover."""
    if around is None:
        raise ModelError("The guided estimator is tuned at some parameters. Pass them as around=.")
    theta, batch = np.array([*model.check_params(around, "around").values()]), Batch([observations])
    check_functions(model, named_params(model, with_first_inputs(model, theta, observations)), observations.values)
    sampler = GuidedSampler.of(assess(model, batch.data, batch.each_with_inputs(theta[None], model.inputs)))
    if error := sampler.difficulty.refusal():
        raise error
    for caveat in tuning_caveats(sampler.difficulty, slice(None), observations.transition_name):
        warn(caveat)
    return sampler


def _compact_box(model: Model, box: Mapping[str, Interval]) -> tuple[Host, Host]:
    """The corners of Θ for Theorem 1, which must be compact."""
    for name, edge in model.param_bounds.items():
        if name not in box or not edge[0] < box[name][0] <= box[name][1] < edge[1]:
            raise ModelError(
                f'method="sam" needs finite bounds for {name}, strictly inside the parameter space: '
                f"{model.space_text()}."
            )
    low, high = np.array([box[name] for name in model.param_names]).T
    return low, high
