"""From checked observations to those that a fit uses, and its starts."""

import contextlib
import dataclasses
from collections.abc import Mapping

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Task
from sam_jax.errors import ModelError
from sam_jax.fitting.cheap import Evidence
from sam_jax.fitting.edges import computable, edges_of
from sam_jax.fitting.maxima import best_maxima
from sam_jax.fitting.path_starts import check_over_values, path_starts
from sam_jax.fitting.rounds import Solver
from sam_jax.fitting.scalar_starts import nearer_start
from sam_jax.fitting.spreads import spread_starts
from sam_jax.fitting.system_starts import grouped_starts, natural_starts
from sam_jax.fitting.within import within_medians
from sam_jax.likelihoods.markov import Markov, until_absorption
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.problems import Problems
from sam_jax.likelihoods.table import family_of, find_method
from sam_jax.models.base import Model, by_kind
from sam_jax.models.dimensions import with_logarithmic_factors
from sam_jax.models.groups import Groups
from sam_jax.models.systems.system import System
from sam_jax.optimize.space import Space

_STARTS = {System: grouped_starts, Model: path_starts}


def prepare(
    groups: Groups, method: Method, seen: Observations, space: Space, given: Mapping[str, float]
) -> tuple[Observations, Theta]:
    """The observations without those that follow absorption, and a row for each start. All keep the `given` values."""
    model = groups.model
    known = np.array([given.get(name, np.nan) for name in groups.param_names])
    if model.effects:
        return _with_effects(groups, method, seen, space, known)
    family_of(model).check_series(model, seen, int(space.free.sum()))
    starts = known[None]
    on_edge = known == edges_of(groups)
    if np.isnan(known).any():  # A value on an edge is put in afterwards, since a likely path has noise.
        inside = {
            name: value
            for name, value, flag in zip(groups.param_names, known, on_edge, strict=True)
            if name in given and not flag
        }
        find = by_kind(_STARTS, model)
        starts = find(groups, seen, space.with_free(space.free | on_edge), np.where(on_edge, np.nan, known), inside)
        starts = np.where(on_edge, known, starts)
    starts = np.array([computable(groups, seen, theta) for theta in starts])
    seen = until_absorption(model, groups.first_series(starts[0], seen), seen, method)
    check_over_values(groups, starts[0], seen)
    if groups.pooled and isinstance(family_of(model), Markov) and (space.free & ~np.isnan(known)).any():
        starts[0] = nearer_start(model, Evidence.of(model, seen), space, starts[0])
    return seen, starts


def _with_effects(
    groups: Groups, method: Method, seen: Observations, space: Space, known: Host
) -> tuple[Observations, Theta]:
    """The pooled start is the best maximum of the pooled panel, or where that lies on an edge, its start."""
    inner = groups.individual
    count = len(inner.param_bounds)
    family_of(groups.model).check_series(groups.model, seen, int(space.free.sum()))
    pooled = dataclasses.replace(
        space.of_parameters(np.arange(count)), blocks=inner.parameters.blocks, fades=np.asarray(space.fades)[:count]
    )
    given = {name: value for name, value in zip(inner.param_names, known, strict=False) if not np.isnan(value)}
    of_one = find_method(method.name, inner.model)
    seen, starts = prepare(inner, of_one, seen, pooled, given)
    pooled = with_logarithmic_factors(inner, pooled, starts)
    are_maxima = by_kind(_STARTS, inner.model) is grouped_starts  # Such starts have climbed the pooled likelihood.
    unknown = pooled.with_free(np.isnan(known[:count]))
    # Effects may tell apart two maxima that are equal in the pooled panel.
    medians = starts if are_maxima else starts[:1]
    if unknown.free.any() and not are_maxima:
        problems = Problems(of_one, inner, Task(inner.model, Batch([seen]), ()))
        best = best_maxima(problems, [starts], pooled, Solver(), search=True)
        if best.usable[0] and best.errors.converged[0] and not best.on_edge[0].any():
            medians = np.where(unknown.free, best.errors.theta[:1], medians)

    with contextlib.suppress(ModelError):  # If the other side is out of reach, the pooled start goes on alone.
        if unknown.free.any():
            search = natural_starts(inner, seen, unknown, starts) if are_maxima else (unknown, starts)
            medians = np.vstack([*within_medians(groups, of_one, seen, *search), medians])

    def completed(medians: Host) -> Host:
        theta = np.append(medians, known[count:])
        spreads = space.clip(spread_starts(groups, seen, theta)) if np.isnan(theta).any() else theta
        return computable(groups, seen, np.where(np.isnan(theta), spreads, theta))

    return seen, np.array([*map(completed, medians)])
