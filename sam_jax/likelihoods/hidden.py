"""A diffusion that is seen through noise: ℓ(θ) = Σₖ log p(yₖ | y₁, …, yₖ₋₁; θ), by a filter."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.engine.choice import choose
from sam_jax.errors import DataError, ModelError
from sam_jax.filters.laws import Path
from sam_jax.filters.proxy import likely_paths
from sam_jax.filters.selection import EXACTING
from sam_jax.filters.timeline import HiddenSeries
from sam_jax.likelihoods.family import Family, require_enough
from sam_jax.likelihoods.problems import Problems
from sam_jax.models.base import Model
from sam_jax.models.latent import require_latent
from sam_jax.numerics.indexing import scatter, take


class Hidden(Family):
    alternating = "noise of another kind or size than this law allows. Free its parameters, or try another law"

    def check_series(self, model: Model, seen: Observations, unknowns: int) -> None:
        require_enough(len(seen.ends), "observations that count", unknowns)

    def likely_paths(self, model: Model, seen: Observations, given: Mapping[str, float]) -> Iterator[Observations]:
        if not np.ptp(seen.values) and not model.noise.drawn_inputs:
            raise DataError(
                "The series is constant, so it says nothing of the dynamics. Check that it is the right column."
            )
        if not (seen.steps > 0).any():
            raise DataError("All observations of each series share one time, so they say nothing of the dynamics.")
        return likely_paths(require_latent(model), seen, given)

    def state_laws(self, problems: Problems, theta: Host) -> Path:
        (seen,) = problems.members
        runs, rows = _filters(problems, theta)

        def joined(*parts: Host) -> Host:
            whole = np.full((len(seen.values), *parts[0].shape[1:]), np.nan)
            return scatter(whole, np.concatenate(rows), np.concatenate(parts))

        return jax.tree.map(joined, *(take(run.path(), run.series.layout.time) for run in runs))


def whole_path(problems: Problems, theta: Host) -> tuple[Path, HiddenSeries]:
    """For one series: the laws of the state at all its times, those that were asked for included, and those times."""
    (run,), _ = _filters(problems, theta)
    return run.path(), run.series


def _filters(problems: Problems, theta: Host) -> tuple[list[Any], list[Host]]:
    """For one problem: the filters of its groups, and each one's rows. They are as accurate as a fit's."""
    if not len(problems.members[0].ends):
        raise ModelError("This series has one observation, which says too little of its state. Choose another.")
    task, split = problems.pairs()
    plan = choose(
        problems.method.rules, task, theta[split.positions], tolerance=task._replace(groups=1).tolerance / EXACTING
    )
    return [part.plan for part in plan.served().parts], split.rows
