"""Bands and residuals of a fit with random effects: mixtures over the conditional law of each series' effects."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.analysis.lines import lines_of
from sam_jax.analysis.predictive.base import Laws
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.mixed.conditional import SLIGHT
from sam_jax.numerics.small import deviations
from sam_jax.report.figures import Lines
from sam_jax.runtime.stacks import stack

_SPACING = 0.1  # Each law of a mixture is read at normal scores so far apart.
_SCORES = np.arange(-4, 4, _SPACING)
_GOLDEN = 0.618034  # The scores of each node are shifted by this share of the spacing more, so that they fill the gaps.


def mixed_laws(
    fitted: Fitted, smoothed: bool, levels: Host, shown: Lines, given: Callable[[Fitted, Host], Laws]
) -> Laws:
    """At the `shown` times. `given` finds the laws of a fit without random effects, at some levels."""
    from scipy.special import ndtr

    law = fitted.effects("laws" if smoothed else "so far")
    best = law.shares.argmax(axis=1)
    shares = law.shares[shown.series] if smoothed else _shares_so_far(fitted, shown)
    shares = np.where(shares > SLIGHT, shares, 0.0)
    nodes = np.flatnonzero(shares.any(axis=0))
    scores = _SCORES + _SPACING * (_GOLDEN * np.arange(len(nodes)) % 1)[:, None]
    laws = []
    for node, own in zip(nodes, scores, strict=True):
        chosen = np.where(np.bincount(shown.series, shares[:, node], len(best)) > 0, node, best)
        laws.append(given(fitted.given_effects(law.theta[np.arange(len(best)), chosen]), ndtr(own)))
    means, covariances, tables, absorbed = stack(laws)
    shares = (shares.T / shares.sum(axis=1))[nodes, :, None]
    mean = (shares * means).sum(axis=0)
    offsets = np.nan_to_num(means - mean)
    spreads = np.where(shares[..., None] > 0, covariances + offsets[..., None] * offsets[..., None, :], 0.0)
    sds = deviations(covariances)
    quantiles = _quantiles(shares, means, sds, tables, scores, levels)
    return Laws(mean, (shares[..., None] * spreads).sum(axis=0), quantiles, (shares * absorbed).sum(axis=0))


def _shares_so_far(fitted: Fitted, shown: Lines) -> Float[Host, "times nodes"]:
    seen = fitted.observations
    counted = lines_of(seen).only(seen.ends)
    shares = []
    for number in np.unique(shown.series).tolist():
        terms, times = (lines.times[lines.series == number] for lines in (counted, shown))
        shares.append(fitted.effects("so far").shares_along(number)[np.searchsorted(terms, times, "right")])
    return np.concatenate(shares)


def _quantiles(shares: Host, means: Host, sds: Host, tables: Host, scores: Host, levels: Host) -> Host:
    """Of the pooled tables. A law that is narrower than the gap to its neighbours is spread over that gap."""
    from scipy.special import ndtr

    nearest = [np.abs(means - own).min(axis=0, where=(shares > 0) & (means != own), initial=np.inf) for own in means]
    gaps = np.nan_to_num(nearest, posinf=0.0)
    scores = scores[:, None, None]
    atoms = tables + np.maximum(gaps - 12**0.5 * sds, 0.0)[..., None] * (ndtr(scores) - 0.5)
    masses = np.broadcast_to(shares[..., None] * np.exp(-(scores**2) / 2), atoms.shape)
    atoms, masses = (np.concatenate(part, axis=-1) for part in (atoms, masses))
    return np.moveaxis(np.quantile(atoms, levels, axis=-1, weights=masses, method="inverted_cdf"), 0, -1)
