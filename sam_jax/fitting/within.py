"""A start for a mixed model from a fit with fixed effects, to go with that from its pooled fit.

In a pooled fit, a slow reversion stands in for the differences between the series, and may hide them for good. A fit
that gives each series its own effects errs the other way (Nickell, 1981). So the two lie on both sides of the maximum.
"""

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Task
from sam_jax.fitting.edges import SLIGHT, near_edges
from sam_jax.fitting.search import climbed
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.problems import Problems
from sam_jax.models.effects import require_mixed
from sam_jax.models.groups import Groups
from sam_jax.numerics.indexing import evenly, flagged
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Stopping

_SERIES = 12  # So many of the longest series, from all over the panel, are fitted.
_STOPPING = Stopping(0.5, slack=1.0, max_steps=100, rough=True, prompt=True)
"""Short series often leave a ridge towards an infinite rate, and this stops at its foot."""


def within_medians(groups: Groups, method: Method, seen: Observations, space: Space, starts: Theta) -> list[Host]:
    """The medians of the best fit with fixed effects, if there is one. Only `groups` is that of the mixed model."""
    inner = groups.individual
    effects = require_mixed(groups.model).effects
    terms = np.bincount(seen.series_of_terms, minlength=len(seen.names))
    count = min(_SERIES, int(np.count_nonzero(terms)))
    longer = np.flatnonzero(terms >= np.sort(terms)[-count])
    chosen = longer[evenly(len(longer), count)].tolist()
    levels = {**inner.levels, **dict.fromkeys(effects, tuple(map(str, range(len(terms)))))}
    own = Groups(
        inner.model,
        {name: tuple(label * (k in chosen) for k, label in enumerate(labels)) for name, labels in levels.items()},
    )
    source = np.zeros(len(own.param_bounds), int)  # The individual's parameter that each of its own stands for.
    source[own.of_series(np.array(chosen))] = inner.of_series(np.array(chosen))
    box = space.of_parameters(source).with_free(space.free[source] | own.stand_for(effects))
    if terms[chosen].sum() <= box.free.sum():
        return []

    batch = Batch([seen.take(np.flatnonzero(np.isin(seen.series, chosen)))] * len(starts))
    rough = Problems(method, own, Task(inner.model, batch, ()))
    likelihood = rough.likelihood(starts[:, source], box)
    # A frozen path holds only nearby.
    stop = _STOPPING._replace(staleness=likelihood.staleness if method.on_paths else None)
    ends = climbed(likelihood, starts[:, source], box, stop, likelihood.feasible)
    if not np.isfinite(ends.value).any():
        return []
    best = ends.theta[np.argmax(ends.value)]
    theta = starts[0].copy()
    for j in flagged(space.free):  # A group with none of these series takes the median of the others.
        theta[j] = np.median(best[source == j if j in source else own.originals == inner.originals[j]])
    # Fixed effects take up noise too, and on its edge the mixed likelihood would show no slope.
    slight = near_edges(inner, seen, theta, fading := space.free & (space.fades != 0), SLIGHT)
    return [space.clip(np.where(fading & ((theta - slight) * space.fades > 0), slight, theta))]
