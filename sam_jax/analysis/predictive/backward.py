"""Whole paths of hidden states given all data, by backward simulation (Godsill, Doucet and West, 2004).

    p(xₖ | xₖ₊₁, all data) ∝ p(xₖ₊₁ | xₖ) p(xₖ | the data up to k)

The transition density is not needed. Draws from the filter are moved on by one step, and a path goes back thus.

1. It picks one of the moves that end near its later state.
2. A regression of the starts on the ends shifts that move's start, for the distance that is left (Beaumont, Zhang and
   Balding, 2002).
3. The ranks of all paths then index the smoothed law of each state, so that no error builds up along the series.
"""

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.numerics.tolerances import ROUNDING

MOVES = 2048  # So many moves are simulated across each step, or one for each path if there are more of those.
_NEIGHBOURS = 64  # A path picks among so many of them.
_RESOLVED = 0.01  # The regression ignores a direction in which the ends spread by less than this share of the widest.


def backward_paths(
    filtered: Float[Host, "times draws states"],
    moved: Float[Host, "times-1 draws states"],
    smoothed: Float[Host, "times states draws"],
    rng: np.random.Generator,
) -> Float[Host, "times draws states"]:
    """`moved` holds each of the `filtered` draws one step later, and `smoothed` rising quantiles."""
    paths = filtered.copy()
    for k in reversed(range(len(paths))):
        if k < len(moved):
            paths[k] = _states_before(filtered[k], moved[k], paths[k + 1], rng)
        np.put_along_axis(paths[k], np.argsort(paths[k], axis=0), smoothed[k].T, axis=0)
    return rng.permutation(paths, axis=1)


def _states_before(starts: Host, ends: Host, later: Host, rng: np.random.Generator) -> Host:
    """Steps 1 and 2, for each of the `later` states."""
    from scipy.spatial import KDTree

    centre = ends.mean(axis=0)
    spread = np.where(np.ptp(ends, axis=0) > 0, ends.std(axis=0), np.inf)
    ends = (ends - centre) / spread
    later = (later - centre) / spread
    # Absorbed moves share one end, and a slight jitter makes each of them as likely to be picked.
    points, targets = rng.normal([ends, later], ROUNDING)
    neighbours = KDTree(points).query(targets, _NEIGHBOURS)[1]
    picked = rng.permuted(neighbours, axis=1)[:, 0]
    slopes = np.linalg.lstsq(ends, starts, _RESOLVED)[0]
    return starts[picked] + (later - ends[picked]) @ slopes
