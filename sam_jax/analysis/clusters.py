"""Whether a panel has enough series for a covariance that is clustered by series.

The scores of the series add up to 0 at the estimate. So g series show the spread of at most g − 1 parameters, and a
parameter of one series alone seems to have next to none.
"""

from collections.abc import Collection

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.errors import some
from sam_jax.models.groups import Groups
from sam_jax.numerics.indexing import flagged, mask_of
from sam_jax.optimize.covariance import Covariance, overridden, scaled


def without_few_clusters(
    covariance: Covariance, groups: Groups, seen: Observations, fixed: Collection[str]
) -> tuple[Covariance, list[str]]:
    """The covariance with NaN for the parameters that rest on too few series, and a sentence on any shortage."""
    if len(seen.names) == 1:  # One series is not clustered.
        return covariance, []
    used = seen.series_with_terms
    names = groups.param_names
    counts = _clusters(groups, seen)
    free = ~np.isin(names, [*fixed])
    # Parameters that rest on the same series get the same sum of those series' random marks.
    positions = groups.of_series(used)
    marks = np.random.default_rng(0).random(len(used)).repeat(positions.shape[1])
    _, kind = np.unique(np.bincount(positions.ravel(), marks, len(names)), return_inverse=True)
    few = flagged(free & (counts <= np.bincount(kind, free)[kind]))
    covariance = overridden(covariance, mask_of(few, len(names)), np.nan)
    if few:
        return covariance, [
            f"The robust covariance is NaN for {some(len(few), names[few[0]])}. That of {names[few[0]]} rests on "
            f'{counts[few[0]]} series, too few for a clustered estimate. Use kind="observed", or more series.'
        ]
    if len(used) > free.sum():
        return covariance, []
    return covariance, [
        f"The robust covariance rests on {len(used)} series, too few for {free.sum()} parameters together. It "
        'is singular, and its errors are rough. Use kind="observed", or more series.'
    ]


def _clusters(groups: Groups, seen: Observations) -> Host:
    """How many series each parameter rests on."""
    return np.bincount(groups.of_series(seen.series_with_terms).ravel(), minlength=len(groups.param_bounds))


def for_few_clusters(covariance: Covariance, groups: Groups, seen: Observations) -> Covariance:
    """With the factor g/(g − 1). A single series is not clustered, and has none."""
    counts = _clusters(groups, seen)
    return scaled(covariance, np.sqrt(counts / np.maximum(counts - 1, 1)))


def cluster_quantiles(level: float, groups: Groups, seen: Observations) -> Host:
    """Student's, with g − 1 degrees of freedom."""
    from scipy.special import stdtrit

    return np.asarray(stdtrit(np.maximum(_clusters(groups, seen) - 1, 1), (1 + level) / 2))
