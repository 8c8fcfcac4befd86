"""Starts for a system. Candidates of natural sizes are screened, and the best climb by Fisher's scoring."""

import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME
from sam_jax.errors import ModelError
from sam_jax.filters.systems.lanes import LANES
from sam_jax.fitting.system_scouts import SCOUTS, QuickFilter
from sam_jax.models.base import POSITIVE
from sam_jax.models.groups import Groups
from sam_jax.models.systems import structure
from sam_jax.models.systems.linear import from_sizes, is_linear
from sam_jax.models.systems.switches import nonlinear_parameters
from sam_jax.models.systems.system import System, require_system
from sam_jax.models.timing import SWITCHES
from sam_jax.numerics.quadrature import REAL
from sam_jax.optimize.evaluation import Evaluation, scatter, take
from sam_jax.optimize.newton import newton
from sam_jax.optimize.quadratic import Quadratic, in_coordinates
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Status, Stopping

_CANDIDATES = 4 * LANES  # So many are screened, and a lane's worth of the best climb.
ROWS = 1000  # The first rows of the data, on which they do.
_ROUNDS = 3  # New candidates are drawn until two climbs agree on the highest maximum, at most so often.

_NEGATED = 0.25  # This share of the parameters that may be negative is, unless that makes a state unstable.

_FACTORS = 2.3 ** np.array([-4, -3, -2, -1, 1, 2, 3, 4])  # By these a nonlinear parameter is moved from the best climb.
_STOPPING = Stopping(0.02, slack=0.5, max_steps=60, rough=True, prompt=True)
_TIE = 0.05  # Climbs this close in log-likelihood have found one maximum, or mirror images of it.
_BORNE_OUT = 1.0  # The search is made again on a finer filter if that changes the maximum by more.
_RIVAL = 8.0  # A lower maximum within this goes on too.
_APART = 0.5  # Maxima are distinct too if several parameters differ by this share.
_RIDGE = 0.7  # Past this share of a filter's hold, a standard error shows a ridge. Draws are slow to climb one.
_UNSEEN = 0.95  # Past this share, the filter has seen nothing of the parameter.
_FIRM = 0.3  # A logarithm with a smaller standard error keeps its value even then.
_LIVELIER = 3.0  # A climb from a small noise finds little slope, so such a noise starts this many times larger.
_MOST_STARTS = 3  # So many distinct maxima go on.
_AGREEING = 3  # Once so many climbs have reached the highest value, the rest are left.
_FAIR_STEPS = 12  # They get at least so many steps to beat it.


def edge_scales(system: System, seen: Observations, theta: Host, chosen: Host) -> Host:
    """The natural size of the chosen noises, with the other parameters at θ."""
    return system._row_of(SCOUTS).sizes(system, seen, np.where(chosen, np.nan, theta), None, 1)[0]


class Scoring(NamedTuple):
    """A filter's likelihood, with Fisher's information for its curvature, which holds far from a maximum too."""

    filter: QuickFilter

    @np.errstate(all="ignore")
    def evaluate(self, theta: Theta, active: Mask, *_: object) -> Evaluation:
        miss, variance = self.filter(theta[active])
        sd = np.sqrt(variance[0])
        z, slopes, widths = miss[0] / sd, miss[1:] / sd, variance[1:] / variance[0]
        value, gradient = -(z * z / 2 + np.log(sd)).sum(axis=1), (widths * (z * z - 1) / 2 - slopes * z).sum(axis=2).T
        slopes, widths = slopes.swapaxes(0, 1), widths.swapaxes(0, 1)
        information = slopes @ slopes.mT + widths @ widths.mT / 2
        found = Evaluation.blank(theta[active])._replace(
            full=np.ones(len(value), bool), value=value, gradient=gradient, outer=information, curvature=information
        )
        return scatter(Evaluation.blank(theta), np.flatnonzero(active), found)


class _Ends(NamedTuple):
    """Where each climb ended."""

    theta: Theta
    value: Host
    arrived: Mask  # Whether that is a maximum.
    widths: Host  # The standard errors of the logarithms.


def grouped_starts(groups: Groups, seen: Observations, space: Space, known: Host, given: Mapping[str, float]) -> Theta:
    """Those of the pooled panel. A parameter that differs between groups is searched if any group's is free."""
    system, own = require_system(groups.model), groups.of_series(seen.series[0])
    differs = np.bincount(groups.originals, np.isnan(known)) > 0
    pooled = system_starts(system, seen, space.of_parameters(own), np.where(differs, np.nan, known[own]))
    return np.where(np.isnan(known), np.clip(pooled[:, groups.originals], space.low, space.high), known)


def natural_starts(groups: Groups, seen: Observations, space: Space, starts: Theta) -> tuple[Space, Theta]:
    """The space of a search, and the starts with one candidate whose free parameters have their natural sizes."""
    system, own, space = require_system(groups.model), groups.of_series(seen.series[0]), _searched(groups, space)
    known = np.where(space.free, np.nan, starts[0])
    natural = _candidates(system, seen, space.of_parameters(own), known[own], np.random.default_rng(0))[0]
    natural = np.where(space.free, np.clip(natural[groups.originals], space.low, space.high), known)
    return space, np.vstack([starts, natural])


def _searched(groups: Groups, space: Space) -> Space:
    """A divisor or the size of a noise is searched in its logarithm, though its user gave it no interval."""
    system = require_system(groups.model)
    table = structure.entries(system._parts, system._edges)
    noises = structure.noise_scales(system._parts, system._edges)
    sized = noises & (table.powers[table.row != table.column] == 0).all(axis=0)
    sized |= structure.divisors(system._parts, system._edges)
    sized = sized[groups.originals] & space.free & (space.high > 0)
    edges = tuple(POSITIVE if flag and edge == REAL else edge for flag, edge in zip(sized, space.edges, strict=True))
    low = np.where(sized, np.maximum(space.low, np.array(edges)[:, 0]), space.low)
    return Space(edges, space.free, low, space.high, fades=-1 * (noises[groups.originals] & (low == 0)))


def system_starts(system: System, seen: Observations, space: Space, known: Host) -> Theta:
    """One row for each start, the best first. They lie inside the box, and keep what is not NaN in `known`."""
    enough = np.searchsorted(np.cumsum(np.isin(np.arange(len(seen.values)), seen.ends)), ROWS) + 1
    first_rows = seen if enough >= len(seen.values) else seen.take(np.arange(enough))
    scorings, rng = [*map(Scoring, system._row_of(SCOUTS).filters(system, first_rows))], np.random.default_rng(0)
    space, one = _searched(Groups(system), space.with_free(np.isnan(known))), np.ones(1, bool)
    for scoring, finer in itertools.zip_longest(scorings, scorings[1:]):
        ends = _climbs(scoring, lambda: _candidates(system, seen, space, known, rng), system, space)
        if finer is None or _borne_out(finer, take(ends, ends.value.argmax(0, keepdims=True)), one)[0]:
            break
    if not np.isfinite(ends.value.max()):
        raise ModelError(
            "No parameters were found at which the system has a finite likelihood. A value that is seen exactly needs "
            'noise in the state behind it, and initial="stationary" needs states that revert. Check those, or pass '
            "a start."
        )
    ends = _with_moved(scoring, ends, system, first_rows, space)
    ends, hold = ends._replace(theta=_upright(system, ends.theta, space)), system._row_of(SCOUTS).hold
    best = take(ends, kept := _distinct(ends, finer, space, hold))
    starts, unseen = ends.theta[kept[:_MOST_STARTS]], (space.fades != 0) & (best.widths[0] > _UNSEEN * hold)
    if not unseen.any():
        return starts
    lively = _lively(system, seen, space.with_free(space.free & (best.widths[0] > _FIRM)), starts[0], unseen)
    rivalled = not scoring.evaluate(lively, one).value[0] > best.value[0] - _RIVAL
    return np.vstack([starts, lively]) if rivalled else np.vstack([lively, starts[1:]])


def _borne_out(finer: Scoring, ends: _Ends, wanted: Mask) -> Mask:
    """A rate at which the coarse filter's steps are unstable can look like a maximum."""
    return np.abs(finer.evaluate(ends.theta, wanted).value - ends.value) < _BORNE_OUT


def _distinct(ends: _Ends, finer: Scoring | None, space: Space, hold: float) -> Host:
    """The highest climb, and those that reached another maximum that rivals it."""
    value, z, kept = ends.value, space.to_z(ends.theta), [int(np.argmax(ends.value))]
    rivals = ends.arrived & (value > value.max() - _RIVAL) & ~(ends.widths > _RIDGE * hold).any(axis=1)
    if finer is not None and (lower := rivals & (value < value.max() - _TIE)).any():
        rivals &= ~lower | _borne_out(finer, ends, lower)
    for k in np.argsort(-value).tolist():
        # Two rates may swap with no change in the likelihood, so equal maxima can be distinct.
        apart = (np.abs(z[k] - z[kept]) > _APART * np.where(space.logarithmic, 1.0, np.abs(z[kept]))).sum(axis=1) > 1
        if rivals[k] and (apart | (np.abs(value[k] - value[kept]) > _TIE)).all():
            kept.append(k)
    return np.array(kept)


def _lively(system: System, seen: Observations, space: Space, best: Host, unseen: Mask) -> Theta:
    """The start if the filter cannot see some noise, as that of a hidden volatility. It then misjudges rates too.

    The positive parameters that are free take their natural sizes, and those noises a few times that.
    """
    open_ = space.free & np.isinf(np.ptp(space.edges, axis=1))
    sizes = system._row_of(SCOUTS).sizes(system, seen, np.where(open_, np.nan, best), None, 1)[0]
    natural = from_sizes(space.edges, sizes * np.where(unseen, _LIVELIER, 1.0))
    return np.where(open_, np.clip(natural, space.low, space.high), best)[None]


def _climbed(scoring: Scoring, starts: Theta, space: Space, stop: Stopping) -> _Ends:
    at, status, *_ = newton(scoring, starts, np.ones(len(starts), bool), space, stop)
    widths = np.where(space.logarithmic, Quadratic(*in_coordinates(at, space), space).errors, 0.0)
    return _Ends(at.theta, _heights(at), status == Status.CONVERGED, widths)


def _with_moved(scoring: Scoring, ends: _Ends, system: System, seen: Observations, space: Space) -> _Ends:
    """With further climbs, for each parameter that is a rate in an exponential, a phase or the place of a step.

    Natural sizes say little of those. Each is moved across its range and held there while the others adapt.
    """
    places = nonlinear_parameters(system._parts, SWITCHES) & system._timed
    for j in np.flatnonzero(space.free & (places | nonlinear_parameters(system._parts, ("wave", "bend")))):
        starts = np.tile(ends.theta[np.argmax(ends.value)], (LANES, 1))
        starts[:, j] *= _FACTORS
        if places[j]:
            starts[:, j] = np.quantile(seen.columns[TIME], (np.arange(LANES) + 0.5) / LANES) * (1 + 1e-3)
        inside = (space.low[j] < starts[:, j]) & (starts[:, j] < space.high[j])
        if inside.any():
            others = space.with_free(space.free & (np.arange(len(space.free)) != j))
            adapted = _climbed(scoring, starts[inside], others, _STOPPING._replace(max_steps=_FAIR_STEPS))
            more = _climbed(scoring, adapted.theta, space, _STOPPING._replace(settled=_enough_agree))
            ends = _Ends(*map(np.concatenate, zip(ends, more, strict=True)))
    return ends


def _climbs(scoring: Scoring, candidates: Callable[[], Theta], system: System, space: Space) -> _Ends:
    reached, stop = list[_Ends](), _STOPPING._replace(settled=_enough_agree)
    for _ in range(_ROUNDS):
        starts = _screened(scoring, candidates(), system, space)
        reached.append(_climbed(scoring, starts, space, stop))
        ends = _Ends(*map(np.concatenate, zip(*reached, strict=True)))
        if np.isfinite(ends.value.max()) and (ends.value > ends.value.max() - _TIE).sum() > 1:
            break
    return ends


def _candidates(system: System, seen: Observations, space: Space, known: Host, rng: np.random.Generator) -> Theta:
    scout = system._row_of(SCOUTS)
    sizes, growth = scout.sizes(system, seen, known, rng, _CANDIDATES), scout.growth(system)
    with np.errstate(all="ignore"):
        theta = from_sizes(system._edges, sizes.T).T
    negated = np.where(
        growth != 0, growth > 0, rng.random(theta.shape) < _NEGATED * (np.arange(_CANDIDATES) >= LANES)[:, None]
    )
    theta = np.where(negated & ~space.logarithmic, -theta, theta)
    # An interval with two ends is no size, and its ends are no places to start from.
    low, high = np.array(space.edges).T
    with np.errstate(invalid="ignore"):
        theta = np.where(np.isfinite(high - low), low + (high - low) * rng.uniform(0.2, 0.8, theta.shape), theta)
    return np.where(np.isnan(known), np.clip(theta, space.low, space.high), known)


def _screened(scoring: Scoring, theta: Theta, system: System, space: Space) -> Theta:
    """The best candidates, after least squares in the parameters that are levels, which no size can guess."""
    parts, edges, every, drawn = system._parts, system._edges, np.ones(len(theta), bool), theta
    levels = space.free & structure.levels(parts, edges) & (structure.entries(parts, edges).powers >= 0).all(axis=0)
    at = scoring.evaluate(theta, every)
    value, theta = _heights(at), theta.copy()
    for k in np.flatnonzero(at.finite & levels.any()):
        information, slope = at.outer[k][np.ix_(levels, levels)], at.gradient[k, levels]
        scale = np.sqrt(information.diagonal()) + 1e-150
        step = np.linalg.lstsq(information / scale / scale[:, None], slope / scale, rcond=1e-10)[0] / scale
        if ((space.low[levels] < theta[k, levels] + step) & (theta[k, levels] + step < space.high[levels])).all():
            theta[k, levels] += step
            value[k] += step @ slope / 2
    if levels.any() and not is_linear(parts, edges):  # The step is then a guess, and may overshoot.
        value = _heights(scoring.evaluate(theta, every))
        theta, value = np.where((value > _heights(at))[:, None], theta, drawn), np.maximum(value, _heights(at))
    return theta[np.argsort(-value)[:LANES]]


def _heights(at: Evaluation) -> Host:
    return np.where(at.finite, at.value, -np.inf)


def _enough_agree(steps: int, values: Host, converged: Host) -> bool:
    values = np.where(np.isfinite(values), values, -np.inf)
    return steps >= _FAIR_STEPS and np.sum(converged & (values > values.max() - _TIE)) >= _AGREEING


def _upright(system: System, theta: Theta, space: Space) -> Theta:
    """Of two mirror images, the one whose first parameter is positive."""
    for same in structure.mirrors(system._parts, system._edges):
        allowed = space.free[same].all() and np.isinf([space.low[same], space.high[same]]).all()
        theta[:, same] *= np.where(allowed & (theta[:, same[:1]] < 0), -1.0, 1.0)
    return theta
