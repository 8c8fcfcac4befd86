"""Normal scores of the exact transition distribution function: z = Φ⁻¹(F(w | v)), after Rosenblatt (1952).

The smaller tail gives the score, so far tails keep their precision, and the sum of both checks the result.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.analysis.mixtures import mixed_tails, scores_of_tails
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Task
from sam_jax.errors import some, warn
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.base import Model
from sam_jax.models.latent import dynamics_of
from sam_jax.models.scalar import require_scalar
from sam_jax.numerics.indexing import mask_of

_MASS_ERROR = 0.05
"""The two tails may miss 1 by this much, several times their Monte Carlo error, before users are warned."""

_FOR_A_TEST = 0.01
"""An error of this size in the log of a tail changes no test."""


def _each(fitted: Fitted, function: Callable[[Task, Theta], Host]) -> Host:
    return fitted.problems(2).for_each_transition(function, fitted.theta)


def normal_scores(fitted: Fitted) -> Host:
    """Φ⁻¹(F(w | v)) for each transition. Under the model they are independent standard normals."""
    require_scalar(dynamics_of(fitted.model), "A transition distribution function")
    if fitted.model._spreads:
        law = fitted.effects("so far")
        below, above = mixed_tails(law.for_each_term(law.panels.method.log_tails), law.shares_before)
    else:
        below, above = _each(fitted, fitted.method.log_tails)
    total = np.logaddexp(below, above)
    if (doubtful := ~(np.abs(total) < _MASS_ERROR) | ~np.isfinite(below + above)).any():
        where = some(int(doubtful.sum()), fitted.observations.transition_name(int(np.argmax(doubtful))))
        warn(
            f"The transition density does not integrate to 1 for {where}, so the residual there is unreliable. "
            "The process may be absorbed at a boundary, or the move is too extreme: check that value."
        )
    return scores_of_tails(below, above)


def scores_for_a_test(fitted: Fitted) -> Host:
    """To fewer digits, and NaN where they are not known."""
    return scores_of_tails(*_each(fitted, functools.partial(fitted.method.log_tails, tolerance=_FOR_A_TEST)))


def columns(model: Model, seen: Observations, scores: Host) -> Iterator[tuple[str | None, Host, Observations]]:
    """The name of each observed column, its scores, and its observations alone. A scalar model's has no name."""
    if seen.values.ndim == 1:
        yield None, scores, seen
    for j, name in enumerate(getattr(model._individual, "observed", ())):
        present = np.flatnonzero(~np.isnan(seen.values[:, j]))
        alone = dataclasses.replace(seen.take(present), values=seen.values[present, j], name=name)
        own = scores[np.isin(seen.ends, present), j]
        known = ~np.isnan(own)
        yield name, own[known], dataclasses.replace(alone, counted=mask_of(alone.ends[known], len(present)))
