"""The rule that gives each problem a filter: the first whose error, measured at the pilot, is within the tolerance.

1. The filters are tried in their order of preference. Each is tried as a series of *runs*, from coarse to fine.
2. A run's error is how far its terms lie from those of the next finer one. The first that meets the aim is taken.
3. A filter is left once it fails outright, or once its next run would cost more than the error is worth.
4. If no run meets the aim, that with the least error is taken, and the fit reports that error.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.densities.spectral.domain import Unmeshable
from sam_jax.engine.choice import Choice, Rule
from sam_jax.errors import ModelError
from sam_jax.filters.refinement import with_asked_times
from sam_jax.filters.runs import ALWAYS, Run
from sam_jax.filters.timeline import HiddenSeries
from sam_jax.models.latent import require_latent
from sam_jax.numerics.indexing import flagged

_AT_THE_PILOT = (3.0, 2.0, 0.5)
"""The error that a filter may have where it is chosen, in tolerances, at each level."""

_SEARCHING = 100.0  # The same in a search, which takes most of the steps, and so should run on a cheap filter.
EXACTING = 0.005  # Where the pilot is the only θ, the error may be this share of the tolerance.
_UNSEEN = 9.0  # An error of fewer tolerances raises no warning, and is not worth a slow run or another filter.
_HOPELESS = 1.0  # A filter with a larger error is not refined, unless no other does better.
_PER_ROUNDING = 20  # Rounding in the score counts as so many times that error, since it spoils the curvature.
_SLOW = 0.7  # A run is slow if it costs more than this for each time, and for at least 150 of them.

Candidates = Callable[[HiddenSeries, Host], Sequence[Iterable[Run | None]]]
"""From a series and a pilot θ to each filter's runs, from the coarsest. None ends them."""


def slowness(run: Run) -> float:
    """It is 1 for a run that is just slow."""
    return run.cost / (_SLOW * max(len(run.line.fresh), 150))


def _is_fitting(choice: Choice) -> bool:
    return choice.space is not None and bool(choice.space.free.any())


def aim_of(choice: Choice) -> Host:
    """The error that is good enough for each problem."""
    if choice.effort.searching:
        return _SEARCHING * choice.tolerance
    if _is_fitting(choice):
        return np.take(_AT_THE_PILOT, choice.effort.level) * choice.tolerance
    return (_UNSEEN if choice.effort.pure else EXACTING) * choice.tolerance


def chosen_run(choice: Choice, k: int, candidates: Sequence[Iterable[Run | None]], worst: float = np.inf) -> Run:
    """For the problem k. If all filters fail, each gets one more chance. None is chosen with an error above `worst`."""
    theta = choice.theta[k, None]
    searching = choice.effort.searching
    unseen = _UNSEEN * choice.task.tolerance[k]
    aim = aim_of(choice)[k]
    least = np.inf
    best = None
    obstacle = None
    filters = [itertools.takewhile(bool, runs) for runs in candidates]
    for runs in filters + filters:
        is_second_chance = runs is filters[0]
        if least < (_HOPELESS if is_second_chance else unseen):
            break
        try:
            for run in filter(None, runs):
                if choice.is_negligible[k]:
                    return run
                # The larger the error that is left, the slower a run may be.
                worth = min(least / 3, _HOPELESS) / aim if searching and best else least / unseen
                if slowness(run) > max(worth, 1.0):
                    break
                if not np.isfinite(run.evaluate(theta, ALWAYS, scores=choice.space is not None).value).all():
                    if run.is_cut:
                        continue
                    break
                error = run.measure(theta, ALWAYS)[1].sum()
                if error <= aim and _is_fitting(choice):
                    error += _PER_ROUNDING * run.rounding
                if error <= aim:
                    return run
                if error < least or best is None:
                    least = error
                    best = run
                if not (error < _HOPELESS or run.is_cut):
                    break
        except Unmeshable as unmeshable:
            obstacle = unmeshable
    if best is None or least > worst:
        raise obstacle or ModelError(
            "At these parameters no filter can follow the hidden state: an observation is far too unlikely, the "
            "drift is very strong next to a boundary, or the model is not finite near the data. Check for an "
            "outlier, and the unit of time, or pass a start with more noise."
        )
    vars(best)["finest"] = not searching
    return best


def filtered_by(candidates: Candidates) -> Rule:
    """The rule that chooses among these candidates."""

    def rule(choice: Choice) -> None:
        batch = choice.task.batch
        model = require_latent(choice.task.model)

        @functools.cache  # The starts of a fit, and the points of a profile, share their series.
        def laid_out(seen: Observations) -> HiddenSeries:
            return with_asked_times(HiddenSeries.of(model, seen), seen)

        # Lanes have tried every cut on what they leave. And a pure function must hold far from the pilot of its cuts.
        without_cuts = bool(choice.joined.parts) or choice.effort.pure
        for k in flagged(batch.total(choice.open)):
            try:
                filters = candidates(laid_out(batch.members[k]), choice.theta[k])
                kept = [(run for run in runs if not (without_cuts and run and run.is_cut)) for runs in filters]
                choice.take(chosen_run(choice, k, kept), problem=k)
            except ModelError as error:
                choice.refuse(k, error)

    return rule
