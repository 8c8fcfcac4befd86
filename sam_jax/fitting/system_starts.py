"""Starts for a system. Candidates of natural sizes are screened, and the best climb by Fisher's scoring."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME
from sam_jax.errors import ModelError
from sam_jax.fitting.candidates import NEGATED
from sam_jax.fitting.search import (
    CHAINS,
    UNRESOLVED,
    Ends,
    Scoring,
    adapted,
    climbed,
    distinct,
    heights,
    screened,
    searched,
)
from sam_jax.fitting.surrogates import SURROGATES, sizes_of
from sam_jax.models.base import by_kind
from sam_jax.models.groups import Groups
from sam_jax.models.systems import structure
from sam_jax.models.systems.linear import from_sizes, to_sizes
from sam_jax.models.systems.structure import Field, Of
from sam_jax.models.systems.switches import nonlinear_parameters
from sam_jax.models.systems.system import System, require_system
from sam_jax.models.timing import SWITCHES
from sam_jax.numerics.indexing import all_rows, concatenated, flagged, mask_of
from sam_jax.numerics.quadrature import midpoints
from sam_jax.numerics.tolerances import RIVAL, SEARCHED_ROWS, VAST
from sam_jax.optimize.eigen import decomposed
from sam_jax.optimize.evaluation import where
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import FIRM

_CANDIDATES = 4 * CHAINS  # So many are screened.


_FACTORS = 2.3 ** np.array([-4, -3, -2, -1, 1, 2, 3, 4])  # By these a nonlinear parameter is moved from the best climb.
_RIDGE = 0.7  # Past this share of a filter's hold, a standard error shows a ridge. Draws are slow to climb one.
_UNSEEN = 0.95  # Past this share, the filter has seen nothing of the parameter.
_LIVELIER = 3.0  # A climb from a small noise finds little slope, so such a noise starts this many times larger.


def edge_scales(system: System, seen: Observations, theta: Host, chosen: Host) -> Host:
    """The natural size of the chosen noises, with the other parameters at θ."""
    return sizes_of(system, seen, np.where(chosen, np.nan, theta), None, 1)[0]


def grouped_starts(groups: Groups, seen: Observations, space: Space, known: Host, given: Mapping[str, float]) -> Theta:
    """Those of the pooled panel. A parameter that differs between groups is searched if any group's is free."""
    system = require_system(groups.model)
    own = groups.of_series(seen.series[0])
    differs = np.bincount(groups.originals, np.isnan(known)) > 0
    pooled = system_starts(system, seen, space.of_parameters(own), np.where(differs, np.nan, known[own]))
    return np.where(np.isnan(known), space.clip(pooled[:, groups.originals]), known)


def natural_starts(groups: Groups, seen: Observations, space: Space, starts: Theta) -> tuple[Space, Theta]:
    """The space of a search, and the starts with one candidate whose free parameters have their natural sizes."""
    system = require_system(groups.model)
    own = groups.of_series(seen.series[0])
    space = _searched(groups, space)
    known = np.where(space.free, np.nan, starts[0])
    natural = _candidates(system, seen, space.of_parameters(own), known[own], np.random.default_rng(0))[0]
    natural = np.where(space.free, space.clip(natural[groups.originals]), known)
    return space, np.vstack([starts, natural])


def _searched(groups: Groups, space: Space) -> Space:
    """A divisor or the size of a noise is searched in its logarithm, though its user gave it no interval."""
    system = require_system(groups.model)
    table = structure.entries(system.parts)
    noises = structure.noise_scales(system.parts)
    sized = noises & (table.powers[table.row != table.column] == 0).all(axis=0)
    sized |= structure.divisors(system.parts) | structure.degrees(system.parts)
    space = space.with_positive(sized[groups.originals] & space.free & (space.high > 0))
    return dataclasses.replace(space, fades=-1 * (noises[groups.originals] & (space.low == 0)))


def system_starts(system: System, seen: Observations, space: Space, known: Host) -> Theta:
    """One row for each start, the best first. They lie inside the box, and keep what is not NaN in `known`."""
    enough = np.searchsorted(np.cumsum(seen.has_term), SEARCHED_ROWS) + 1
    first_rows = seen if enough >= len(seen.values) else seen.take(np.arange(enough))
    scorings = [*map(Scoring, by_kind(SURROGATES, system).filters(system, first_rows))]
    rng = np.random.default_rng(0)
    space = _searched(Groups(system), space.with_free(np.isnan(known)))
    one = np.ones(1, bool)
    for scoring, finer in itertools.zip_longest(scorings, scorings[1:]):
        ends = searched(scoring, functools.partial(_screened, scoring, system, seen, space, known, rng), space)
        top = ends.theta[[ends.value.argmax()]]
        # A rate at which the coarse filter's steps are unstable can look like a maximum.
        if finer is None or abs(finer.evaluate(top, one).value[0] - ends.value.max()) < UNRESOLVED:
            break
    if not np.isfinite(ends.value.max()):
        raise ModelError(
            "No parameters were found at which the system has a finite likelihood. A value that is seen exactly needs "
            'noise in the state behind it, and initial="stationary" needs states that revert. Check those, or pass '
            "a start."
        )
    ends = _with_moved(scoring, ends, system, first_rows, space)
    hold = by_kind(SURROGATES, system).hold
    best = distinct(ends, widest=_RIDGE * hold)
    starts = best.theta
    unseen = (space.fades != 0) & (best.widths[0] > _UNSEEN * hold)
    if not unseen.any():
        return starts
    lively = _lively(system, seen, space.with_free(space.free & (best.widths[0] > FIRM)), starts[0], unseen)
    rivalled = not scoring.evaluate(lively, one).value[0] > best.value[0] - RIVAL
    return np.vstack([starts, lively]) if rivalled else np.vstack([lively, starts[1:]])


def _lively(system: System, seen: Observations, space: Space, best: Host, unseen: Mask) -> Theta:
    """The start if the filter cannot see some noise, as that of a hidden volatility. It then misjudges rates too.

    The positive parameters that are free take their natural sizes, and those noises a few times that.
    """
    open_ = space.free & np.isinf(np.ptp(space.edges, axis=1))
    sizes = sizes_of(system, seen, np.where(open_, np.nan, best), None, 1)[0]
    natural = from_sizes(space.edges, sizes * np.where(unseen, _LIVELIER, 1.0))
    return np.where(open_, space.clip(natural), best)[None]


def _with_moved(scoring: Scoring, ends: Ends, system: System, seen: Observations, space: Space) -> Ends:
    """With further climbs, for each parameter that is a rate in an exponential, a phase or the place of a step.

    Natural sizes say little of those. Each is moved across its range and held there while the others adapt.
    """
    places = nonlinear_parameters(system.parts, SWITCHES) & system.reads_time
    for j in flagged(space.free & (places | nonlinear_parameters(system.parts, ("wave", "bend")))):
        starts = np.tile(ends.theta[np.argmax(ends.value)], (CHAINS, 1))
        starts[:, j] *= _FACTORS
        if places[j]:
            starts[:, j] = np.quantile(seen.columns[TIME], midpoints(CHAINS)) * (1 + 1e-3)
        inside = (space.low[j] < starts[:, j]) & (starts[:, j] < space.high[j])
        if inside.any():
            moved = adapted(scoring, starts[inside], space, j)
            ends = concatenated([ends, climbed(scoring, moved.theta, space)])
    return ends


def _candidates(system: System, seen: Observations, space: Space, known: Host, rng: np.random.Generator) -> Theta:
    sizes = sizes_of(system, seen, known, rng, _CANDIDATES)
    growth = by_kind(SURROGATES, system).growth(system)
    theta = from_sizes(system.parts.edges, sizes.T).T
    at_random = rng.random(theta.shape) < NEGATED
    at_random[:CHAINS] = False
    negated = np.where(growth != 0, growth > 0, at_random)
    theta = np.where(negated & ~space.logarithmic, -theta, theta)
    # An interval with two ends is no size, and its ends are no places to start from.
    low, high = np.array(space.edges).T
    theta = np.where(np.isfinite(high - low), low + (high - low) * rng.uniform(0.2, 0.8, theta.shape), theta)
    return np.where(np.isnan(known), space.clip(theta), known)


def _screened(
    scoring: Scoring, system: System, seen: Observations, space: Space, known: Host, rng: np.random.Generator
) -> Theta:
    """The best candidates, after least squares in the parameters that are levels, which no size can guess."""
    drawn = _candidates(system, seen, space, known, rng)
    parts = system.parts
    levels = space.free & structure.levels(parts) & (structure.entries(parts).powers >= 0).all(axis=0)
    at = scoring.evaluate(drawn, every := all_rows(drawn))
    if not levels.any():
        return _best_at_each_speed(system, drawn, heights(at))
    eigen = decomposed(at.outer, levels, space.pattern)
    moved = drawn + eigen.push(eigen.pull(np.nan_to_num(at.gradient)) / eigen.sizes)
    moved = np.where(((space.low < moved) & (moved < space.high)), moved, drawn)
    value = heights(scoring.evaluate(moved, every))
    return _best_at_each_speed(system, where(value > heights(at), moved, drawn), np.maximum(value, heights(at)))


def _best_at_each_speed(system: System, pool: Theta, values: Host) -> Theta:
    """The best candidate in each range of speeds, and the best of the rest.

    Before any climb a slow candidate looks best, since its noise explains everything and it predicts nothing amiss.
    """
    table = structure.entries(system.parts)
    powers = table.powers[(table.part == Of.DYNAMICS) & (table.field == Field.SLOPE)].sum(axis=0)
    log_speeds = powers @ np.log(np.abs(to_sizes(system.parts.edges, pool.T)) + 1e-300)
    ranges = np.argsort(log_speeds).reshape(by_kind(SURROGATES, system).speeds, -1)
    bests = [one[values[one].argmax()] for one in ranges]
    return screened(pool, values + VAST * mask_of(bests, len(pool)))
