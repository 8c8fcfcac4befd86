"""Normal scores of the exact transition distribution function: z = Φ⁻¹(F(w | v)), after Rosenblatt (1952).

Both tails of F are computed, and their sum checks the result.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.analysis.predictive.table import predictive
from sam_jax.data.observations import Observations
from sam_jax.errors import some, warn
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.mixed.conditional import SLIGHT
from sam_jax.models.base import Model
from sam_jax.numerics.indexing import mask_of

_MASS_ERROR = 0.05
"""The two tails may miss 1 by this much, several times their Monte Carlo error, before users are warned."""

_FOR_A_USER = 1e-5  # This error in the log of both tails leaves a normal score five digits.
_FOR_A_TEST = 0.01
"""An error of this size in the log of a tail changes no test."""


def normal_scores(fitted: Fitted) -> Host:
    """For each term, and for a system each column. Under the model they are independent standard normals."""
    seen = fitted.observations
    below, above = _log_tails(fitted, _FOR_A_USER)
    counts = ~np.isnan(seen.values).reshape(len(seen.values), -1) & ~fitted.model.first_law.given_cells(seen)
    is_sound = (np.abs(np.logaddexp(below, above)) < _MASS_ERROR) & np.isfinite(below + above)
    if (doubtful := (counts[seen.ends] & ~is_sound).any(axis=1)).any():
        where = some(int(doubtful.sum()), seen.transition_name(int(np.argmax(doubtful))))
        warn(
            f"The transition density does not integrate to 1 for {where}, so the residual there is unreliable. "
            "The process may be absorbed at a boundary, or the move is too extreme: check that value."
        )
    return _scores_of(below, above).reshape(-1, *seen.values.shape[1:])


def scores_for_a_test(fitted: Fitted) -> Float[Host, "terms columns"]:
    """To fewer digits, and NaN where they are not known."""
    return _scores_of(*_log_tails(fitted, _FOR_A_TEST))


def _log_tails(fitted: Fitted, tolerance: float) -> Float[Host, "2 terms columns"]:
    """With random effects, they are a mixture over the law of the effects given the earlier values alone."""
    log_tails = functools.partial(predictive(fitted).log_tails, tolerance=tolerance)
    if not fitted.model.effects:
        return fitted.problems(2).for_each_transition(log_tails, fitted.theta).mT
    law = fitted.effects("so far")
    shares = law.shares_before
    mixtures = []
    for tails in law.for_each_term(log_tails).swapaxes(0, 1):
        logs = np.where((shares > SLIGHT) & ~np.isnan(tails), np.log(shares) + tails, -np.inf)
        mixtures.append(np.logaddexp.reduce(logs, axis=-1))
        shares = _shares_given(shares, _scores_of(*tails))
    return np.stack(mixtures, axis=-1)


def _shares_given(shares: Float[Host, "terms nodes"], scores: Float[Host, "terms nodes"]) -> Host:
    """A cell tells of the effects too, for the cells to its right. One that is missing leaves the shares alone."""
    logs = np.where((shares > SLIGHT) & ~np.isnan(scores), np.log(shares) - scores**2 / 2, -np.inf)
    total = np.logaddexp.reduce(logs, axis=1, keepdims=True)
    return np.where(np.isfinite(total), np.exp(logs - total), shares)


def _scores_of(below: Host, above: Host) -> Host:
    """The smaller tail gives the normal score, so that far tails keep their precision."""
    from scipy.special import ndtri_exp

    return np.where(below < above, 1.0, -1.0) * ndtri_exp(np.minimum(below, above) - np.logaddexp(below, above))


def columns(model: Model, seen: Observations, scores: Host) -> Iterator[tuple[str | None, Host, Observations]]:
    """The name of each observed column, its scores, and its observations alone. A scalar model's has no name."""
    if seen.values.ndim == 1:
        yield None, scores.ravel(), seen
    for j, name in enumerate(model.noise.columns):
        present = np.flatnonzero(~np.isnan(seen.values[:, j]))
        alone = dataclasses.replace(seen.take(present), values=seen.values[present, j], name=name)
        own = scores[np.isin(seen.ends, present), j]
        known = ~np.isnan(own)
        yield name, own[known], dataclasses.replace(alone, counted=mask_of(alone.ends[known], len(present)))
