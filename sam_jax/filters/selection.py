"""The rule that gives each problem a filter: the first whose error, measured at the pilot, is within the tolerance."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.densities.selection import Rule, Selection
from sam_jax.densities.spectral.domain import Unmeshable
from sam_jax.densities.tolerance import tolerances
from sam_jax.errors import ModelError
from sam_jax.filters.density import FilterDensity
from sam_jax.filters.refinement import with_asked_times
from sam_jax.filters.runs import UNSEEN, Call, Run, measured_errors
from sam_jax.filters.timeline import HiddenSeries
from sam_jax.models.latent import require_latent

_AT_THE_PILOT = (3.0, 2.0, 0.5)
"""The error that a filter may have where it is chosen, in tolerances, at each level."""

_AT_FIRST = 100.0  # The same in a first round, which takes most of the steps, and so should run on a cheap filter.
EXACTING = 0.005  # Where the pilot is the only θ, the error may be this share of the tolerance.
_ROUGH = 5e-5  # With more jitter than this, no difference of scores gives the curvature to 1%.
_SLOWEST = 10.0  # Of the slowness of a run in a first round, even where every quicker one is hopeless.
_HOPELESS = 1.0  # A filter with a larger error is not refined, unless no other does better.

Candidates = Callable[[HiddenSeries, Host], Sequence[Iterable[Run | None]]]
"""From a series and a pilot θ to each filter's runs, from the coarsest. None ends them."""


def _error(run: Run, theta: Host, aim: float, scores: bool) -> float | None:
    """It is None if the terms are not finite. A run whose scores are rough counts as inaccurate."""
    if (errors := measured_errors(Call(run, theta, scores), run.finer(theta))) is None:
        return None
    return _HOPELESS / 2 + aim if errors.sum() <= aim and scores and run.jitter(theta) > _ROUGH else float(errors.sum())


def chosen_run(selection: Selection, k: int, candidates: Sequence[Iterable[Run | None]], worst: float = np.inf) -> Run:
    """For the problem k. A filter is left when it fails outright. If all do, each gets one more chance.

    The first round of a fit leaves its pilot, so there a rough run that works is better than a slow one. No run is
    chosen whose error is above `worst`.
    """
    space, first, tolerance = selection.space, selection.searching, tolerances(selection.task)[k]
    allowed = _AT_FIRST if first else _AT_THE_PILOT[selection.effort.level[k]]
    aim = selection.tolerance[k] * (allowed if space is not None and space.free.any() else EXACTING)
    least, best, obstacle, filters = np.inf, None, None, [itertools.takewhile(bool, runs) for runs in candidates]
    for runs in filters + filters:
        if least < (_HOPELESS if runs is filters[0] else UNSEEN * tolerance):
            break
        try:
            for run in filter(None, runs):
                too_slow = first and best and run.slowness > (1 if least < _HOPELESS else _SLOWEST)
                if too_slow or not run.repays(least, tolerance):
                    break
                if (error := _error(run, selection.theta[k], aim, space is not None)) is None:
                    break
                if error <= aim:
                    return run
                if error < least or best is None:
                    least, best = error, run
                if not error < _HOPELESS:
                    break
        except Unmeshable as unmeshable:
            obstacle = unmeshable
    if best is None or least > worst:
        raise obstacle or ModelError(
            "At these parameters no filter can follow the hidden state: an observation is far too unlikely, the "
            "drift is very strong next to a boundary, or the model is not finite near the data. Check for an "
            "outlier, and the unit of time, or pass a start with more noise."
        )
    return dataclasses.replace(best, last_resort=not first)


def scouted_by(scouting_run: Callable[[HiddenSeries, Host], Run | None]) -> Rule:
    """The rule that takes this run without measuring its error. The starts of a series share one, so they compare."""

    def rule(selection: Selection) -> None:
        task, model, runs = selection.task, require_latent(selection.task.model), dict[Observations, Run | None]()
        for seen, theta in zip(task.batch.members, selection.theta, strict=True):
            if seen not in runs:
                try:
                    runs[seen] = scouting_run(HiddenSeries.of(model, seen, task.devices), theta)
                except ModelError:
                    runs[seen] = None
        chosen = {k: run for k, seen in enumerate(task.batch.members) if (run := runs[seen])}
        for density in FilterDensity.of(task, chosen, selection.theta):
            selection.take(density)

    return rule


def filtered_by(candidates: Candidates) -> Rule:
    """The rule that chooses among these candidates."""

    def rule(selection: Selection) -> None:
        task, model = selection.task, require_latent(selection.task.model)

        @functools.cache  # The starts of a fit, and the points of a profile, share their series.
        def laid_out(seen: Observations) -> HiddenSeries:
            return with_asked_times(HiddenSeries.of(model, seen, task.devices), seen)

        runs = {}
        for k in np.flatnonzero(task.batch.total(selection.open)).tolist():
            try:
                runs[k] = chosen_run(selection, k, candidates(laid_out(task.batch.members[k]), selection.theta[k]))
            except ModelError as error:
                selection.refusals[k] = error
        for density in FilterDensity.of(task, runs, selection.theta):
            selection.take(density)

    return rule
