"""Normal scores of the exact transition distribution function: z = Φ⁻¹(F(w | v)), after Rosenblatt (1952).

The smaller tail gives the score, so far tails keep their precision, and the sum of both checks the result.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

from sam_jax._types import Array, Batched, Host, Theta
from sam_jax.analysis.mixtures import mixed_tails, scores_of_tails
from sam_jax.engine.task import Task
from sam_jax.errors import some, warn
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.base import named_params
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.latent import dynamics_of
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.models.solvable import is_solvable
from sam_jax.numerics.special import exprel
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel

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


def quick_scores(fitted: Fitted) -> tuple[Host, bool]:
    """Scores that need next to no compiling, and whether they are exact for the purposes of a test."""
    model = require_scalar(fitted.model, "A residual")
    seen = fitted.observations
    if is_solvable(model) or (model.inputs and gaussian_scale(model)):
        return better_scores(fitted, np.nan), True
    theta = fitted.of_series(seen.series[seen.ends]).T
    items = np.concatenate([theta, seen.inputs(model.inputs, 0.5)])
    return in_blocks(functools.partial(_linearised, model), items, *seen.transitions), False


@kernel(static=1)
def _linearised(model: ScalarModel, theta: Array, v: Batched, w: Batched, t: Batched) -> Array:
    """X as an Ornstein-Uhlenbeck process with the slope of α where the step starts (Ozaki, 1992)."""
    p = named_params(model, theta)
    alpha, slope = jax.jvp(lambda z: model.alpha(z, p), (v,), (model.diffusion(v, p) + 0 * v,))
    return (model.distance(v, w, p) - alpha * t * exprel(slope * t)) * jax.lax.rsqrt(t * exprel(2 * slope * t))


def better_scores(fitted: Fitted, quick: Host | float) -> Host:
    """The scores from the exact law. For a plain model only a mesh is asked, and what it does not resolve stays
    `quick`.
    """
    tails = fitted.method.log_tails
    below, above = _each(
        fitted, tails if fitted.model.inputs else functools.partial(tails, tolerance=_FOR_A_TEST, stages=1)
    )
    with np.errstate(invalid="ignore"):
        scores = scores_of_tails(below, above)
    return np.where(np.isfinite(scores), scores, quick)
