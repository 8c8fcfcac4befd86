"""A system of several states: ℓ(θ) = Σₖ log p(row k | the rows before it; θ)."""

from collections.abc import Iterator, Mapping

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError
from sam_jax.filters.laws import Path
from sam_jax.likelihoods.family import Family
from sam_jax.likelihoods.problems import Problems
from sam_jax.models.base import Model


class Systems(Family):
    alternating = "noise in the observations that the system lacks. Give that column a Normal law"

    def check_series(self, model: Model, seen: Observations, unknowns: int) -> None:
        if (count := np.isfinite(seen.values[seen.ends]).sum()) < max(unknowns, 1):
            raise DataError(
                f"There are fewer values that count ({count}) than parameters to estimate ({unknowns}). Add data, or "
                "fix some parameters."
            )
        if unknowns and (constant := np.nanmin(seen.values, axis=0) == np.nanmax(seen.values, axis=0)).all():
            raise DataError(f"The {constant.size} observed columns are constant. Check that they are the right ones.")

    def likely_paths(self, model: Model, seen: Observations, given: Mapping[str, float]) -> Iterator[Observations]:
        """None, since a system's starts compete on its own likelihood."""
        return iter(())

    def state_laws(self, problems: Problems, theta: Host) -> Path:
        raise ModelError("This is defined for scalar models only, and this one is a System.")
