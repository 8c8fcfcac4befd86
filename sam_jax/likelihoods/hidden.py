"""A diffusion that is seen through noise: ℓ(θ) = Σₖ log p(yₖ | y₁, …, yₖ₋₁; θ), by a filter."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.densities.selection import Effort, select_densities
from sam_jax.densities.tolerance import tolerances
from sam_jax.errors import DataError, ModelError
from sam_jax.filters.density import FilterDensity
from sam_jax.filters.laws import Path
from sam_jax.filters.proxy import likely_paths
from sam_jax.filters.selection import EXACTING
from sam_jax.likelihoods.family import Family
from sam_jax.likelihoods.problems import Problems
from sam_jax.models.base import Model
from sam_jax.models.latent import noise_of, require_latent
from sam_jax.optimize.evaluation import scatter


class Hidden(Family):
    trial_rows = 2000

    def check_series(self, model: Model, seen: Observations, unknowns: int) -> None:
        if len(seen.ends) < max(unknowns, 1):
            raise DataError(
                f"There are fewer observations that count ({len(seen.ends)}) than parameters to estimate ({unknowns}). "
                "Add data, or fix some parameters."
            )

    def likely_paths(self, model: Model, seen: Observations, given: Mapping[str, float]) -> Iterator[Observations]:
        if not np.ptp(seen.values) and not noise_of(model).inputs:
            raise DataError(
                "The series is constant, so it says nothing of the dynamics. Check that it is the right column."
            )
        if not (seen.steps > 0).any():
            raise DataError("All observations of each series share one time, so they say nothing of the dynamics.")
        return likely_paths(require_latent(model), seen, given)

    def state_laws(self, problems: Problems, theta: Host) -> Path:
        """They need no more accurate a filter than the fit had."""
        (seen,) = problems.members
        if not len(seen.ends):
            raise ModelError("This series has one observation, which says too little of its state. Choose another.")
        task, split = problems.pairs()
        each, paths = theta[split.positions], dict[int, Path]()
        aim, effort = tolerances(task._replace(groups=1)) / EXACTING, Effort.first(task.batch)
        for density in select_densities(problems.method.rules, task, each, aim, effort).served():
            assert isinstance(density, FilterDensity)
            paths |= density.paths(each)

        def joined(*parts: Host) -> Host:
            whole = np.full((len(seen.values), *parts[0].shape[1:]), np.nan)
            return scatter(whole, np.concatenate(split.rows), np.concatenate(parts))

        return jax.tree.map(joined, *(paths[k] for k in range(len(each))))
