"""`first_value=`: whether a fit links its random effects to the first values, and its errors if it does."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError, unknown
from sam_jax.fitting.estimate import Estimate
from sam_jax.models.cycles import phases
from sam_jax.models.effects import Mixed, require_mixed
from sam_jax.models.first_values import first_scores, influence, varying_columns
from sam_jax.models.groups import Groups

CHOICES = ("auto", "linked", "independent")
_LEVEL = 0.01  # Of both tests.
_ALL_EXPLAINED = 0.05  # Where the first values leave a smaller share of an effect's sd, its link lies on an edge.


def linked(groups: Groups, seen: Observations) -> Groups:
    """The same parameters, with a link from each effect to each column whose first values differ."""
    mixed = require_mixed(groups.model)
    return Groups(Mixed(mixed.individual, mixed.blocks, [*varying_columns(mixed, seen)]), groups.levels)


def checked_choice(choice: Any, groups: Groups, held: Any, *others: Any) -> str:
    """The names in a user's values settle "auto": a link asks for links, and a `held` spread without any for none."""
    if choice not in CHOICES:
        raise ModelError(unknown("first_value", choice, CHOICES))
    if choice == "linked" and not groups.model.effects:
        raise ModelError('first_value="linked" is for random effects. Pass random= too, or leave it out.')
    names = [str(name) for values in (held, *others) if hasattr(values, "keys") for name in values]
    if choice == "auto" and any(name.startswith("link(") for name in names):
        return "linked"
    has_spreads = hasattr(held, "keys") and any(str(name).startswith("sd(") for name in held)
    return "independent" if choice == "auto" and has_spreads else choice


def fit_with(choice: str, groups: Groups, seen: Observations, fit: Callable[[Groups], Estimate]) -> Estimate:
    """By default the effects are linked if the series look settled, or if the score test asks for it."""
    if (
        choice == "independent"
        or not groups.model.effects
        or not (joint := linked(groups, seen)).model.parameters.links
    ):
        return fit(groups)
    # No straight line in a first value predicts the angle of a wave.
    if choice == "auto" and set(groups.model.effects) <= phases(groups.model.individual):
        return fit(groups)
    if choice == "auto" and not _looks_settled(require_mixed(groups.model), seen):
        independent = fit(groups)
        if np.isnan(independent.llf) or not _scores_reject(independent, joint):
            return independent
    return _with_first_errors(fit(joint))


def _looks_settled(mixed: Mixed, seen: Observations) -> bool:
    """Whether many short series have first values with the mean and the spread of their last ones.

    Ignoring a link then costs about √(series/rows) standard errors of bias, even where the score test is too weak to
    show it. This is Bradley and Blackwood's (1989) test.
    """
    from scipy import stats

    values = mixed.noise.on_line(seen.values, mixed.dynamics.state_space).reshape(len(seen.values), -1)

    def is_settled(column: Host) -> bool:
        rows = np.flatnonzero(np.isfinite(column))
        _, begins, counts = np.unique(seen.series[rows], return_index=True, return_counts=True)
        first, last = (column[rows[places[counts > 1]]] for places in (begins, begins + counts - 1))
        if len(first) <= max(np.median(counts), 2):
            return False
        change = last - first
        design = np.column_stack([np.ones(len(first)), first + last - np.mean(first + last)])
        explained = np.sum((design @ np.linalg.lstsq(design, change)[0]) ** 2) / (change @ change or 1.0)
        return bool(stats.beta.sf(explained, 1, len(first) / 2 - 1) > _LEVEL)

    return any(is_settled(values[:, j]) for j in varying_columns(mixed, seen).values())


def _scores_reject(independent: Estimate, joint: Groups) -> bool:
    """Rao's test of no links, as a regression of 1 on the series' scores."""
    from scipy import stats

    fitted = independent._fitted()
    mixed = require_mixed(independent.model)
    problems = fitted.problems(5)
    seen = fitted.observations
    used, series = np.unique(seen.series_of_terms, return_inverse=True)
    of_terms = problems.for_each_transition(problems.method.scores, fitted.theta)
    scores = np.nan_to_num([np.bincount(series, one) for one in of_terms]).T
    variances = fitted.covariance.diagonal()[fitted.groups.of_series(used)]
    nuisance = scores[:, ((variances > 0) & np.isfinite(variances)).all(axis=0)]
    tested = (scores[:, mixed.positions, None] * first_scores(joint, seen)[used]).reshape(len(used), -1)

    def explained(columns: Host) -> float:
        columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
        return float((columns @ np.linalg.lstsq(columns, np.ones(len(used)))[0]).sum())

    statistic = explained(np.hstack([nuisance, tested])) - explained(nuisance)
    return bool(stats.chi2.sf(statistic, tested.shape[1]) < _LEVEL)


def _with_first_errors(estimate: Estimate) -> Estimate:
    """The covariances, with the sampling error of the first values' own mean and variance.

    On the edge where the first values explain all of an effect, the curvature would take that for certain. The outer
    product of the series' scores does not, and stands in for it.
    """
    groups = estimate._groups
    seen = estimate._observed
    mixed = require_mixed(estimate.model)
    theta = estimate._theta
    free = ~np.isin(groups.param_names, [*estimate.fixed])
    observed, robust = (np.array(estimate._covariances[kind]) for kind in ("observed", "robust"))
    known = np.ix_(*[free & np.isfinite(observed.diagonal())] * 2)
    left = np.min(mixed.unexplained(theta[groups.of_series(seen.series)]))
    if left < _ALL_EXPLAINED and len(known[0]) < len(seen.names) - 1 and np.isfinite(robust[known]).all():
        observed[known] = observed[known] @ np.linalg.solve(robust[known], observed[known])
    moves = influence(groups, theta, free, seen)
    wider = {"observed": observed + moves @ moves.T, "robust": robust + moves @ moves.T}
    return dataclasses.replace(estimate, _covariances=estimate._covariances | wider)
