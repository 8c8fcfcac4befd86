"""A system of several states: ℓ(θ) = Σₖ log p(row k | the rows before it; θ)."""

import numpy as np

from sam_jax.data.observations import Observations
from sam_jax.errors import DataError
from sam_jax.likelihoods.family import Family, require_enough
from sam_jax.models.base import Model


class Systems(Family):
    alternating = "noise in the observations that the system lacks. Give that column a Normal law"

    def check_series(self, model: Model, seen: Observations, unknowns: int) -> None:
        require_enough(np.isfinite(seen.values[seen.ends]).sum(), "values that count", unknowns)
        if unknowns and (np.nanmin(seen.values, axis=0) == np.nanmax(seen.values, axis=0)).all():
            raise DataError("The observed columns are constant. Check that they are the right ones.")
