"""From checked observations to those that a fit uses, and its starts."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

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
from sam_jax.fitting.within import peaks_between, within_medians
from sam_jax.likelihoods.markov import Markov, until_absorption
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.problems import Problems
from sam_jax.likelihoods.table import family_of, find_method
from sam_jax.models.base import Model
from sam_jax.models.dimensions import with_logarithmic_factors
from sam_jax.models.groups import Groups
from sam_jax.models.systems.system import System
from sam_jax.optimize.space import Space


class _Search(NamedTuple):
    """How one kind of model finds its starts. Each function takes the groups first."""

    starts: Callable[[Groups, Observations, Space, Host, Mapping[str, float]], Theta]
    climbs: bool  # Whether those are maxima of its own likelihood already.
    afresh: Callable[[Groups, Observations, Space, Theta], tuple[Space, Theta]]  # The same for another likelihood.
    check: Callable[[Groups, Host, Observations], None]


_SEARCHES = {
    # A system's functions were probed for linearity, and need no check.
    System: _Search(grouped_starts, True, natural_starts, lambda groups, theta, seen: None),
    Model: _Search(path_starts, False, lambda groups, seen, space, starts: (space, starts), check_over_values),
}


def check_model(groups: Groups, theta: Host, seen: Observations) -> None:
    """Test a user's functions at these parameters."""
    groups.model._row_of(_SEARCHES).check(groups.individual, theta, seen)


def prepare(
    groups: Groups, method: Method, seen: Observations, space: Space, given: Mapping[str, float]
) -> tuple[Observations, Theta]:
    """The observations without those that follow absorption, and a row for each start. All keep the `given` values."""
    model = groups.model
    known = np.array([given.get(name, np.nan) for name in groups.param_names])
    if model._spreads:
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
        find = model._row_of(_SEARCHES).starts
        starts = find(groups, seen, space.with_free(space.free | on_edge), np.where(on_edge, np.nan, known), inside)
        starts = np.where(on_edge, known, starts)
    starts = np.array([computable(groups, seen, theta) for theta in starts])
    seen = until_absorption(model, groups.first_series(starts[0], seen), seen, method)
    check_model(groups, starts[0], seen)
    if groups.pooled and isinstance(family_of(model), Markov) and (space.free & ~np.isnan(known)).any():
        starts[0] = nearer_start(model, Evidence.of(model, seen), space, starts[0])
    return seen, starts


def _with_effects(
    groups: Groups, method: Method, seen: Observations, space: Space, known: Host
) -> tuple[Observations, Theta]:
    """The pooled start is the best maximum of the pooled panel, or where that lies on an edge, its start."""
    inner = groups.individual
    count = len(groups.individual.param_bounds)
    family_of(groups.model).check_series(groups.model, seen, int(space.free.sum()))
    pooled = dataclasses.replace(
        space.of_parameters(np.arange(count)), blocks=inner._blocks, fades=np.asarray(space.fades)[:count]
    )
    given = {name: value for name, value in zip(inner.param_names, known, strict=False) if not np.isnan(value)}
    of_one = find_method(method.name, inner.model)
    seen, starts = prepare(inner, of_one, seen, pooled, given)
    pooled = with_logarithmic_factors(inner, pooled, starts)
    search = inner.model._row_of(_SEARCHES)
    unknown = pooled.with_free(np.isnan(known[:count]))
    # Effects may tell apart two maxima that are equal in the pooled panel.
    medians = starts if search.climbs else starts[:1]
    on_a_ridge = False
    if unknown.free.any() and not search.climbs:
        problems = Problems(of_one, inner, Task(inner.model, Batch([seen]), ()))
        best = best_maxima(problems, [starts], pooled, Solver(), search=True)
        on_a_ridge = not best.errors.converged[0]
        if best.usable[0] and best.errors.converged[0] and not best.on_edge[0].any():
            medians = np.where(unknown.free, best.errors.theta[:1], medians)

    def completed(medians: Host) -> Host:
        theta = np.append(medians, known[count:])
        spreads = space.clip(spread_starts(groups, seen, theta)) if np.isnan(theta).any() else theta
        return computable(groups, seen, np.where(np.isnan(theta), spreads, theta))

    first, *others = map(completed, medians)
    if not unknown.free.any():
        return seen, np.vstack([first, *others])
    with contextlib.suppress(ModelError):  # If the other side is out of reach, the pooled start goes on alone.
        within = within_medians(groups, of_one, seen, *search.afresh(inner, seen, unknown, starts))
        if within is not None:
            mixed = Problems(method, groups, Task(groups.model, Batch([seen]), ()))
            first = peaks_between(mixed, first, completed(within), space, on_a_ridge)
    return seen, np.vstack([first, *others])
