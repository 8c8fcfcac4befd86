"""Further starts, for a fit whose first ones led to no maximum.

On long steps Euler's likelihood is a poor guide. But the values then show the stationary law, which leaves only the
speed of the process open. So the first start, and the one that suits that law, are each tried at several speeds.
"""

import contextlib

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError
from sam_jax.filters.proxy import likely_paths
from sam_jax.fitting.cheap import Evidence
from sam_jax.fitting.dimensions import dimensions
from sam_jax.fitting.start import searched, stationary_start
from sam_jax.models.base import Model
from sam_jax.models.groups import Grouped, base_of
from sam_jax.models.latent import Latent
from sam_jax.optimize.space import Space

_SPEEDS = np.array([0.1, 1 / 3, 1.0, 3.0, 10.0])  # Factors on all rates.


def further_starts(model: Model, seen: Observations, space: Space, first: Host) -> list[Theta]:
    """Families of starts inside the box, each of one shape at several speeds. The best of each is worth a climb."""
    base = dynamics = base_of(model)
    if isinstance(base, Latent):
        dynamics, seen = base.dynamics, next(likely_paths(base, seen, {}))
    # Each parameter of the dynamics stands for all its groups.
    families = [model.family(name) if isinstance(model, Grouped) else [name] for name in dynamics.param_names]
    places = [[model.param_names.index(name) for name in family] for family in families]
    pooled, firsts = np.array([np.median(first[own]) for own in places]), [own[0] for own in places]
    box = Space(tuple(dynamics.param_bounds.values()), space.free[firsts], space.low[firsts], space.high[firsts])
    evidence, shapes = Evidence.of(dynamics, seen), list[Host | None]([pooled])
    if box.free.any() and len(evidence.data.dt):
        with contextlib.suppress(ModelError):
            shapes += [
                stationary_start(dynamics, evidence, box, pooled),
                *searched(dynamics, evidence, box, pooled),
            ]
    rate = dimensions(dynamics).rate
    factors = np.ones((1, len(pooled))) if rate is None else _SPEEDS[:, None] ** rate
    owner, edges, found = np.repeat(np.arange(len(places)), [*map(len, places)]), np.array(space.edges).T, []
    for shape in (shape for shape in shapes if shape is not None):
        starts = np.tile(first, (len(factors), 1))
        starts[:, : len(owner)] = (first[: len(owner)] if shape is pooled else shape[owner]) * factors[:, owner]
        starts = np.unique(np.where(space.free, np.clip(starts, space.low, space.high), first), axis=0)
        found.append(starts[((edges[0] < starts) & (starts < edges[1])).all(axis=1) & (starts != first).any(axis=1)])
    return [*{starts.tobytes(): starts for starts in found if len(starts)}.values()]
