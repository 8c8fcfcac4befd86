"""Bands and residuals of a fit with random effects: mixtures over the conditional law of each series' effects."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.data.calendar import shown_times
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.mixed.conditional import SLIGHT

_States = TypeVar("_States", bound=Any)

_SPACING = 0.1  # Each law of a mixture is read at normal scores so far apart.
_SCORES = np.arange(-4, 4, _SPACING)
_GOLDEN = 0.618034  # The scores of each node are shifted by this share of the spacing more, so that they fill the gaps.


def mixed_states(fitted: Fitted, smoothed: bool, levels: Host, given: Callable[[Fitted, Host], _States]) -> _States:
    """`given` finds the `States` or `SystemStates` of a fit without random effects, at some levels."""
    from scipy.special import ndtr

    if not fitted.model._spreads:
        return given(fitted, levels)
    law = fitted.effects("laws" if smoothed else "so far")
    best = law.shares.argmax(axis=1)
    centre = given(fitted.given_effects(law.theta[np.arange(len(best)), best]), levels)
    shares = _shares_on_rows(fitted, centre, smoothed)
    nodes = np.flatnonzero(shares.max(axis=0) > SLIGHT)
    numbers = _numbers(fitted, centre)
    scores = _SCORES + _SPACING * (_GOLDEN * np.arange(len(nodes)) % 1)[:, None]
    laws = []
    for node, own in zip(nodes, scores, strict=True):
        used = np.bincount(numbers, shares[:, node] > SLIGHT, len(best)) > 0
        laws.append(given(fitted.given_effects(law.theta[np.arange(len(best)), np.where(used, node, best)]), ndtr(own)))
    shares = np.where(shares > SLIGHT, shares, 0.0)[:, nodes].T
    shares = (shares / shares.sum(axis=0)).reshape(*shares.shape, *[1] * (centre.mean.ndim - 1))
    means, sds, tables = (np.array([getattr(one, name) for one in laws]) for name in ("mean", "sd", "quantiles"))
    with np.errstate(invalid="ignore"):
        mean = (shares * means).sum(axis=0)
        sd = np.where(np.isnan(mean), np.inf, np.sqrt((shares * (sds**2 + (means - mean) ** 2)).sum(axis=0)))
        quantiles = _quantiles(shares, means, sds, tables, scores, levels)
        others = centre._mixed(shares, laws, mean)
    return dataclasses.replace(centre, mean=mean, sd=sd, quantiles=quantiles, **others)


def _numbers(fitted: Fitted, states: Any) -> Host:
    number = {name: k for k, name in enumerate(fitted.observations.names)}
    return np.array([number[name] for name in states.series])


def _shares_on_rows(fitted: Fitted, states: Any, smoothed: bool) -> Float[Host, "times nodes"]:
    seen = fitted.observations
    numbers = _numbers(fitted, states)
    if smoothed:
        return fitted.effects("laws").shares[numbers]
    law = fitted.effects("so far")
    times = shown_times(seen)[0]
    shares = []
    for number in dict.fromkeys(numbers.tolist()):
        rows = np.flatnonzero(seen.series == number)
        shown = states.times[numbers == number]
        last = (
            rows if np.array_equal(times[rows], shown) else rows[0] - 1 + np.searchsorted(times[rows], shown, "right")
        )
        shares.append(
            law.shares_along(number)[np.searchsorted(seen.ends[seen.series[seen.ends] == number], last, "right")]
        )
    return np.concatenate(shares)


def _quantiles(shares: Host, means: Host, sds: Host, tables: Host, scores: Host, levels: Host) -> Host:
    """Of the pooled tables. A law that is narrower than the gap to its neighbours is spread over that gap."""
    from scipy.special import ndtr

    order = np.argsort(np.where(shares > 0, means, np.nan), axis=0)
    steps = np.diff(np.take_along_axis(np.where(shares > 0, means, np.nan), order, axis=0), axis=0)
    gaps = np.empty(means.shape)
    padded = np.pad(steps, [(1, 1)] + [(0, 0)] * (steps.ndim - 1), constant_values=np.nan)
    np.put_along_axis(gaps, order, np.nan_to_num(np.fmin(padded[1:], padded[:-1])), axis=0)
    scores = scores.reshape(*scores.shape, *[1] * (means.ndim - 1))
    atoms = tables + np.maximum(gaps - 12**0.5 * sds, 0.0)[:, None] * (ndtr(scores) - 0.5)
    masses = np.broadcast_to(shares[:, None] * np.exp(-(scores**2) / 2), atoms.shape)
    atoms, masses = (part.reshape(-1, *means.shape[1:]) for part in (atoms, masses))
    return np.quantile(atoms, levels, axis=0, weights=masses, method="inverted_cdf")


def mixed_tails(log_tails: Float[Host, "2 terms nodes"], shares: Float[Host, "terms nodes"]) -> Host:
    """The logs of the chances to lie below and above each value, given the earlier values alone."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.where((shares > SLIGHT) & ~np.isnan(log_tails), np.log(shares) + log_tails, -np.inf)
    return np.logaddexp.reduce(logs, axis=-1)


def scores_of_tails(below: Host, above: Host) -> Host:
    """The smaller tail gives the normal score, so that far tails keep their precision."""
    from scipy.special import ndtri_exp

    with np.errstate(invalid="ignore"):
        return np.where(below < above, 1.0, -1.0) * ndtri_exp(np.minimum(below, above) - np.logaddexp(below, above))
