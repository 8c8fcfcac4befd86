"""Normal scores of the exact transition distribution function: z = Φ⁻¹(F(w | v)), after Rosenblatt (1952).

The smaller tail gives the score, so far tails keep their precision, and the sum of both checks the result.
"""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.batch import Batch
from sam_jax.engines.base import Task
from sam_jax.engines.table import DEFAULT
from sam_jax.errors import some, warn
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.base import require_scalar

_MASS_ERROR = 0.05
"""The two tails may miss 1 by this much, several times their Monte Carlo error, before users are warned."""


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
