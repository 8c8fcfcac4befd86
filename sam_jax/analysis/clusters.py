"""Whether a panel has enough series for a covariance that is clustered by series.

The scores of the series add up to 0 at the estimate. So g series show the spread of at most g − 1 parameters, and a
parameter of one series alone seems to have next to none.
"""

from collections import Counter
from collections.abc import Collection

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.errors import some
from sam_jax.models.groups import Groups
from sam_jax.optimize.covariance import Covariance, overridden, scaled


def without_few_clusters(
    covariance: Covariance, groups: Groups, seen: Observations, fixed: Collection[str]
) -> tuple[Covariance, list[str]]:
    """The covariance with NaN for the parameters that rest on too few series, and a sentence on any shortage."""
    used = np.unique(seen.series[seen.ends])
    names = groups.param_names
    if len(seen.names) == 1:  # One series is not clustered.
        return covariance, []
    positions = groups.of_series(used)
    members: list[list[int]] = [[] for _ in names]
    for series, places in enumerate(positions.tolist()):
        for j in places:
            members[j].append(series)
    clusters = {j: tuple(members[j]) for j, name in enumerate(names) if name not in fixed}
    sharing = Counter(clusters.values())
    few = [j for j, series in clusters.items() if len(series) <= sharing[series]]
    covariance = overridden(covariance, np.isin(np.arange(len(names)), few), np.nan)
    if few:
        return covariance, [
            f"The robust covariance is NaN for {some(len(few), names[few[0]])}. That of {names[few[0]]} rests on "
            f'{len(clusters[few[0]])} series, too few for a clustered estimate. Use kind="observed", or more series.'
        ]
    return covariance, [
        f"The robust covariance rests on {len(used)} series, too few for {len(clusters)} parameters together. It "
        'is singular, and its errors are rough. Use kind="observed", or more series.'
    ] * (len(used) <= len(clusters))


def _clusters(groups: Groups, seen: Observations) -> Host:
    """How many series each parameter rests on."""
    return np.bincount(groups.of_series(np.unique(seen.series[seen.ends])).ravel(), minlength=len(groups.param_bounds))


def for_few_clusters(covariance: Covariance, groups: Groups, seen: Observations) -> Covariance:
    """With the factor g/(g − 1). A single series is not clustered, and has none."""
    counts = _clusters(groups, seen)
    return scaled(covariance, np.sqrt(counts / np.maximum(counts - 1, 1)))


def cluster_quantiles(level: float, groups: Groups, seen: Observations) -> Host:
    """Student's, with g − 1 degrees of freedom."""
    from scipy.special import stdtrit

    return np.asarray(stdtrit(np.maximum(_clusters(groups, seen) - 1, 1), (1 + level) / 2))
