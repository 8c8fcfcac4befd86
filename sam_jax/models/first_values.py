"""The first values of a panel's series, as predictors of their random effects (Wooldridge, 2005).

A likelihood that is given the first values assumes that they say nothing of the effects. That holds for curves from a
common start. It fails for subjects that are met in their own equilibrium, whose first values show their levels.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.models.effects import Mixed, require_mixed
from sam_jax.models.groups import Groups
from sam_jax.numerics.scales import from_line, to_line
from sam_jax.numerics.tolerances import ROUNDING


def first_values(mixed: Mixed, seen: Observations) -> Float[Host, "series columns"]:
    """For each series, the mean of the cells that its likelihood is given, on a free scale. It is NaN if none is."""
    given = mixed.first_law.given_cells(seen)
    values = mixed.noise.on_line(seen.values, mixed.dynamics.state_space)
    sums, counts = np.zeros((2, len(seen.names), given.shape[1]))
    np.add.at(sums, seen.series, np.where(given, values.reshape(given.shape), 0.0))
    np.add.at(counts, seen.series, given)
    return sums / np.where(counts > 0, counts, np.nan)


def varying_columns(mixed: Mixed, seen: Observations) -> dict[str, int]:
    """The columns whose first values differ between the series, by the names that their links get."""
    firsts = np.ma.masked_invalid(first_values(mixed, seen))
    varies = (firsts.ptp(axis=0) > ROUNDING * np.abs(firsts).max(axis=0)).filled(False)
    names = (mixed.noise.columns or range(len(varies))) if len(varies) > 1 else [""]
    return {str(name): j for j, name in enumerate(names) if varies[j]}


def first_scores(groups: Groups, seen: Observations, v0: Host | None = None) -> Float[Host, "series effects links"]:
    """The first values, centred within the groups of each effect's median, and whitened. Or `v0` in their place."""
    mixed = require_mixed(groups.model)
    used = seen.series_with_terms
    firsts = np.ma.masked_invalid(first_values(mixed, seen))[:, [*varying_columns(mixed, seen).values()]]
    scores = np.zeros((len(seen.names), len(mixed.effects), firsts.shape[1]))
    for j, position in enumerate(mixed.positions):
        level = groups.of_series(used)[:, position]
        centres = np.ma.stack([firsts[used[level == own]].mean(axis=0) for own in level])
        centred = (firsts[used] - centres).filled(0.0)
        values, vectors = np.linalg.eigh(centred.T @ centred / len(used))
        whitening = vectors / np.sqrt(np.where(values > ROUNDING * values.max(), values, np.inf)) @ vectors.T
        if v0 is not None:
            centred = (
                mixed.noise.on_line(np.concatenate([v0, seen.values]), mixed.dynamics.state_space)[0] - centres
            ).filled(0.0)
        scores[used, j] = centred @ whitening
    return scores


def with_first_scores(groups: Groups, seen: Observations, v0: Host | None = None) -> Observations:
    """With those scores among their columns, so that they stay with any series that is taken out."""
    if not groups.model.parameters.links:
        return seen
    scores = first_scores(groups, seen, v0).reshape(len(seen.names), -1)[seen.series]
    return dataclasses.replace(
        seen, columns={**seen.columns, **dict(zip(groups.model.parameters.links, scores.T, strict=True))}
    )


def influence(groups: Groups, theta: Host, free: Host, seen: Observations) -> Float[Host, "params series"]:
    """How far each series' first value moves the population's medians and spreads, beyond what the likelihood shows.

    They are a mean and a variance over the series of the part of each effect that its first value explains.
    """
    if not groups.model.parameters.links:
        return np.zeros((len(theta), 0))
    mixed = require_mixed(groups.model)
    rows = seen.first_terms
    positions = groups.of_series(seen.series[rows])
    count = len(mixed.individual.param_bounds)
    each = theta[positions]
    moves = np.zeros((len(theta), len(rows)))
    explained = mixed.prior(mixed.given_first(each, mixed.scores_on(seen, rows)))[0] - mixed.prior(each)[0]
    for j, (median, part) in enumerate(zip(mixed.positions, explained.T, strict=True)):
        edge = mixed.param_bounds[mixed.effects[j]]
        of_median = part * from_line(to_line(each[:, median], edge, np), edge, np)[1]
        of_spread = part**2 / np.maximum(2 * each[:, count + j], 1e-300)
        for places, amounts in ((positions[:, median], of_median), (positions[:, count + j], of_spread)):
            sizes = np.bincount(places)[places]
            moves[places, np.arange(len(rows))] = (amounts - np.bincount(places, amounts)[places] / sizes) / sizes
    return moves * free[:, None]
