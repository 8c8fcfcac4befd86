"""Normal scores of the exact transition distribution function: z = Φ⁻¹(F(w | v)), after Rosenblatt (1952).

The smaller tail gives the score, so far tails keep their precision, and the sum of both checks the result.
"""

import functools
from statistics import NormalDist

import jax
import numpy as np

from sam_jax._types import Array, Host, Lanes
from sam_jax.data.batch import Batch
from sam_jax.engines.base import Task
from sam_jax.engines.closed_form import closed_scores
from sam_jax.engines.spectral.tails import spectral_tails
from sam_jax.engines.table import DEFAULT
from sam_jax.errors import some, warn
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.base import ScalarModel, lane_params, require_scalar
from sam_jax.models.solvable import is_solvable
from sam_jax.models.special import exprel
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.lanes import in_blocks

_MASS_ERROR = 0.05
"""The two tails may miss 1 by this much, several times their Monte Carlo error, before users are warned."""

_FOR_A_TEST = 0.01
"""An error of this size in the log of a tail changes no test."""


def normal_scores(fitted: Fitted) -> Host:
    """Φ⁻¹(F(w | v)) for each transition. Under the model they are independent standard normals."""
    from scipy.special import ndtri_exp

    model = require_scalar(fitted.model, "A transition distribution function")
    below, above = DEFAULT.suited(model, None).log_tails(
        Task(model, Batch([fitted.observations]), (*fitted.key, 2)), fitted.theta
    )
    total = np.logaddexp(below, above)
    if (doubtful := ~(np.abs(total) < _MASS_ERROR) | ~np.isfinite(below + above)).any():
        where = some(int(doubtful.sum()), fitted.observations.transition_name(int(np.argmax(doubtful))))
        warn(
            f"The transition density does not integrate to 1 for {where}, so the residual there is unreliable. "
            "The process may be absorbed at a boundary, or the move is too extreme: check that value."
        )
    with np.errstate(invalid="ignore"):
        return np.where(below < above, 1.0, -1.0) * ndtri_exp(np.minimum(below, above) - total)


def quick_scores(fitted: Fitted) -> tuple[Host, bool]:
    """Scores that need next to no compiling, and whether they are exact for the purposes of a test."""
    model, data = require_scalar(fitted.model, "A residual"), fitted.observations.transitions
    if is_solvable(model):
        return closed_scores(model, fitted.theta, data), True
    return in_blocks(functools.partial(_linearised, model, fitted.theta), *data), False


@kernel(static=1)
def _linearised(model: ScalarModel, theta: Array, v: Lanes, w: Lanes, t: Lanes) -> Array:
    """X as an Ornstein-Uhlenbeck process with the slope of α where the step starts (Ozaki, 1992)."""
    p = lane_params(model, theta)
    alpha, slope = jax.jvp(lambda z: model.alpha(z, p), (v,), (model.diffusion(v, p) + 0 * v,))
    return (model.distance(v, w, p) - alpha * t * exprel(slope * t)) * jax.lax.rsqrt(t * exprel(2 * slope * t))


def better_scores(fitted: Fitted, quick: Host) -> Host:
    """The scores from the eigenfunctions. Those that no mesh resolves, far tails and very short steps, stay `quick`."""
    model, rng = require_scalar(fitted.model, "A residual"), np.random.default_rng([*fitted.key, 2])
    below, above = spectral_tails(model, fitted.theta, fitted.observations.transitions, rng, _FOR_A_TEST)
    with np.errstate(invalid="ignore"):
        smaller = np.exp(np.minimum(below, above) - np.logaddexp(below, above))
    scores = [NormalDist().inv_cdf(tail) if tail > 0 else np.nan for tail in smaller.tolist()]
    return np.where(smaller > 0, np.where(below < above, 1.0, -1.0) * scores, quick)
