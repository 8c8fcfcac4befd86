"""The rule that gives each problem a filter: the first whose error, measured at the pilot, is within the tolerance."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.densities.selection import Rule, Selection
from sam_jax.densities.spectral.domain import Unmeshable
from sam_jax.densities.tolerance import tolerances
from sam_jax.errors import ModelError
from sam_jax.filters.density import FilterDensity
from sam_jax.filters.refinement import with_asked_times
from sam_jax.filters.runs import UNSEEN, Call, Run, jitters, measured_errors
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

Search = Generator[tuple[Run, Run | None], tuple[float | None, bool], Run]
"""It yields a run to be tried with its check, is sent the error and whether that is accepted, and returns its choice.
"""


def _search(
    candidates: Sequence[Iterable[Run | None]], theta: Host, tolerance: float, first: bool, worst: float
) -> Search:
    """A filter is left when it fails outright. If all do, each gets one more chance.

    The `first` round of a fit leaves its pilot, so there a rough run that works is better than a slow one. No run
    is chosen whose error is above `worst`.
    """
    tried: list[tuple[float, Run]] = []
    obstacle, filters = None, [itertools.takewhile(bool, runs) for runs in candidates]

    def least() -> float:
        return min((error for error, _ in tried), default=np.inf)

    for runs in filters + filters:
        if least() < (_HOPELESS if runs is filters[0] else UNSEEN * tolerance):
            break
        try:
            for run in filter(None, runs):
                too_slow = first and tried and run.slowness > (1 if least() < _HOPELESS else _SLOWEST)
                if too_slow or not run.repays(least(), tolerance):
                    break
                error, accepted = yield run, run.finer(theta)
                if accepted:
                    return run
                tried += [] if error is None else [(error, run)]
                if error is None or not error < _HOPELESS:
                    break
        except Unmeshable as unmeshable:
            obstacle = unmeshable
    if not tried or least() > worst:
        raise obstacle or ModelError(
            "At these parameters no filter can follow the hidden state: an observation is far too unlikely, the "
            "drift is very strong next to a boundary, or the model is not finite near the data. Check for an "
            "outlier, and the unit of time, or pass a start with more noise."
        )
    return dataclasses.replace(min(tried, key=lambda pair: pair[0])[1], last_resort=not first)


def scouted_by(scouting_run: Callable[[HiddenSeries, Host], Run | None]) -> Rule:
    """The rule that takes this run without measuring its error. The starts of a series share one, so they compare."""

    def rule(selection: Selection) -> None:
        task, model, runs = selection.task, require_latent(selection.task.model), dict[Observations, Run | None]()
        for seen, theta in zip(task.batch.members, selection.theta, strict=True):
            if seen not in runs:
                try:
                    runs[seen] = scouting_run(HiddenSeries.of(model, seen, task.devices, task.crowded), theta)
                except ModelError:
                    runs[seen] = None
        chosen = {k: run for k, seen in enumerate(task.batch.members) if (run := runs[seen])}
        for density in FilterDensity.of(task, chosen, selection.theta):
            selection.take(density)

    return rule


def chosen_runs(
    selection: Selection,
    laid_out: Callable[[Observations], HiddenSeries],
    candidates: Candidates,
    worst: float = np.inf,
) -> tuple[dict[int, Run], dict[int, ModelError]]:
    """For each open problem a run, or why it has none. All search side by side, so their trials share calls."""
    task, theta, space = selection.task, selection.theta, selection.space
    moving = space is not None and space.free.any()
    allowed = np.take(_AT_THE_PILOT, selection.effort.level) if selection.effort.rounds else _AT_FIRST
    aims = selection.tolerance * (allowed if moving else EXACTING)
    problems = np.flatnonzero(task.batch.total(selection.open)).tolist()
    usual, first = tolerances(task), bool(moving and not selection.effort.rounds)
    searches = {
        k: _search(candidates(laid_out(task.batch.members[k]), theta[k]), theta[k], usual[k], first, worst)
        for k in problems
    }
    verdicts: dict[int, Any] = dict.fromkeys(searches)
    chosen, refusals, scores = dict[int, Run](), dict[int, ModelError](), space is not None
    while verdicts:
        trials = {}
        for k, verdict in verdicts.items():
            try:
                trials[k] = searches[k].send(verdict)
            except StopIteration as stop:
                chosen[k] = stop.value
            except ModelError as error:
                refusals[k] = error
        calls = {k: Call(run, theta[k], scores) for k, (run, _) in trials.items()}
        each = measured_errors([*calls.values()], [finer for _, finer in trials.values()])
        errors = {k: None if terms is None else float(terms.sum()) for k, terms in zip(calls, each, strict=True)}
        accurate = [k for k, total in errors.items() if total is not None and total <= aims[k]]
        rough = jitters([calls[k] for k in accurate]) > _ROUGH if space is not None else np.zeros(len(accurate), bool)
        accepted = set(np.compress(~rough, accurate).tolist())
        errors |= dict.fromkeys(np.compress(rough, accurate).tolist(), _HOPELESS / 2)
        verdicts, scores = {k: (total, k in accepted) for k, total in errors.items()}, False
    return chosen, refusals


def filtered_by(candidates: Candidates) -> Rule:
    """The rule that chooses among these candidates."""

    def rule(selection: Selection) -> None:
        task, model = selection.task, require_latent(selection.task.model)

        @functools.cache  # The starts of a fit, and the points of a profile, share their series.
        def laid_out(seen: Observations) -> HiddenSeries:
            return with_asked_times(HiddenSeries.of(model, seen, task.devices, task.crowded), seen)

        runs, refusals = chosen_runs(selection, laid_out, candidates)
        selection.refusals |= refusals
        for density in FilterDensity.of(task, runs, selection.theta):
            selection.take(density)

    return rule
