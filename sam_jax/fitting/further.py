"""Further starts, for a fit whose first ones led to no maximum.

On long steps Euler's likelihood is a poor guide. But the values then show the stationary law, which leaves only the
speed of the process open. So the first start, and the one that suits that law, are each tried at several speeds.
"""

import contextlib
import dataclasses

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError
from sam_jax.fitting.cheap import Evidence
from sam_jax.fitting.start import searched, stationary_start
from sam_jax.likelihoods.table import family_of
from sam_jax.models.dimensions import dimensions
from sam_jax.models.groups import Groups
from sam_jax.models.latent import dynamics_of
from sam_jax.optimize.space import Space

_SPEEDS = np.array([0.1, 1 / 3, 1.0, 3.0, 10.0])  # Factors on all rates.


def further_starts(groups: Groups, seen: Observations, space: Space, first: Host) -> list[Theta]:
    """Families of starts inside the box, each of one shape at several speeds. The best of each is worth a climb."""
    if (path := next(family_of(groups.model).likely_paths(groups.model, seen, {}), None)) is None:
        return []
    dynamics = dynamics_of(groups.model)
    # Each parameter of the dynamics stands for all its copies.
    originals = groups.originals[groups.originals < len(dynamics.param_names)]
    count, firsts = len(originals), np.unique(originals, return_index=True)[1]
    pooled = np.array([np.median(copies) for copies in np.split(first[:count], firsts[1:])])
    box = dataclasses.replace(space.of_parameters(firsts), edges=tuple(dynamics.param_bounds.values()))
    evidence, shapes = Evidence.of(dynamics, path), [first[:count]]
    if box.free.any() and len(evidence.data.dt):
        with contextlib.suppress(ModelError):
            others = [stationary_start(dynamics, evidence, box, pooled), *searched(dynamics, evidence, box, pooled)]
            shapes += [shape[originals] for shape in others if shape is not None]
    rate = dimensions(dynamics).rate
    factors = np.ones((1, len(pooled))) if rate is None else _SPEEDS[:, None] ** rate
    (low, high), families = np.array(space.edges).T, []
    for shape in shapes:
        starts = np.tile(first, (len(factors), 1))
        starts[:, :count] = shape * factors[:, originals]
        starts = np.unique(np.where(space.free, np.clip(starts, space.low, space.high), first), axis=0)
        families.append(starts[((low < starts) & (starts < high)).all(axis=1) & (starts != first).any(axis=1)])
    return [*{starts.tobytes(): starts for starts in families if len(starts)}.values()]
