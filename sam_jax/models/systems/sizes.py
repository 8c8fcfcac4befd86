"""The natural sizes of a system's parameters and states, which may differ by many orders of magnitude.

Each state is given a rate. Then each term of its drift and its noise has a natural size, and so has each argument of an
observed column. Least squares in the `relations` solves for the sizes.
"""

from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.data.observations import Observations
from sam_jax.models.systems import structure
from sam_jax.models.systems.diffuse import input_table
from sam_jax.models.systems.levels import balanced, matched
from sam_jax.models.systems.linear import from_sizes, to_sizes
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.relations import Relations, relations, values_at
from sam_jax.models.systems.variables import About, exponents, shifts
from sam_jax.numerics.indexing import mask_of
from sam_jax.numerics.scales import Interval

SCATTER = 0.5  # The logarithm of each natural size is scattered by this much.
NOISE_SHARE = 0.3  # The natural size of a noise, as a share of the spread of what it blurs.
RIDGE = 1e-3  # What nothing else decides stays near 1.

_WEIGHTS = np.array([1.0, 1.0, 5.0, 1.0, 0.3, 0.3, 1.0, 5.0, 0.1])
"""Of each kind of relation. The data say most, and a first state least."""

_SLIGHT = 0.1  # The weight of a term that may be smaller than its natural size.
_PASSES = 4  # So often the weights are revised.
_WIDEST = 3.0  # A draw is scattered by up to so many times `SCATTER`.
_EARLY = 3  # So many first rows of a series show where it begins.


class Sizes(NamedTuple):
    """With a row for each draw."""

    params: Host  # As in `point_inside`. Only one that has a level in place of a size can be negative.
    states: Host  # Where each state is likely to begin.
    units: Host  # How far it typically moves, on the scale of `to_line`.


def drawn_rates(seen: Observations, size: int, rng: np.random.Generator | None, count: int) -> Host:
    """The logarithm of a rate for each draw and state, from those that the times can show."""
    steps = seen.steps[seen.steps > 0]
    duration = np.bincount(seen.series, seen.steps).max() or 1.0
    usual = np.median(steps) if len(steps) else 1.0
    slowest, fastest = np.log([min(2 / duration, 0.3 / usual), 1 / usual])
    shares = rng.random((count, size)) if rng else np.full((count, size), 0.5)
    shares[::2] = shares[::2, :1]  # In half of the draws all states have one rate.
    return np.asarray(slowest + (fastest - slowest) * shares)


def spreads(table: Host) -> Host:
    """Of each row. One that is constant has its size, or 1."""
    spread = np.nanstd(table, axis=1)
    size = _typical(table)
    return np.where(spread > 1e-12 * size, spread, size)


def natural_sizes(parts: Parts, seen: Observations, known: Theta, rng: np.random.Generator | None) -> Sizes:
    """One draw for each row of `known`, at random if there is an `rng`. A parameter that is never NaN is kept."""
    count = len(parts.edges)
    states = slice(count, count + len(parts.states))
    y = seen.values.T
    inputs = input_table(parts, seen)
    shift = shifts(parts)
    centres = np.nan_to_num(np.nanmean(y, axis=1)) * shift.columns
    units = exponents(parts).units[states]
    values = values_at(parts, _logs(parts, seen, centres, known, rng).T)
    moves = np.where(units > 0, units, np.where(parts.bounded, 1.0, values[states].T))

    places = centres + (rng.normal(0, SCATTER, (len(values), len(known), len(y))) * spreads(y) if rng else 0.0)
    values = np.where(shift.by.any(axis=1, keepdims=True), (shift.by[:, None] * places).sum(axis=2), values)
    open_ = np.asarray(np.isnan(known).any(axis=0))
    values[:count] = np.where(open_[:, None], _inside(parts.edges, values[:count]), known.T)
    values = balanced(parts, matched(parts, values, _typical(y)), open_ & structure.levels(parts))

    early = np.arange(len(seen.series)) - np.searchsorted(seen.series, seen.series) < _EARLY
    values[states.stop :] = inputs[:, early].mean(axis=1, keepdims=True)
    unseen = np.isnan(y[:, early]).all(axis=1, keepdims=True)
    begun = matched(parts, values, _typical(np.where(early | unseen, y, np.nan)))
    return Sizes(to_sizes(parts.edges, values[:count]).T, begun[states].T, moves)


def _logs(
    parts: Parts,
    seen: Observations,
    centres: Host,
    known: Theta,
    rng: np.random.Generator | None,
) -> Host:
    """Of all variables, for data that are measured from these `centres`."""
    table = relations(parts)
    units = exponents(parts).units[: len(parts.edges)]
    of_params = np.where(units > 0, known / units, np.log(np.abs(to_sizes(parts.edges, known.T).T)))
    others = np.append(np.full(len(parts.states), np.nan), np.log(_typical(input_table(parts, seen))))
    logs = np.hstack([of_params, np.tile(others, (len(known), 1))])
    open_ = ~np.isfinite(logs).all(axis=0)
    rates = drawn_rates(seen, len(parts.states), rng, len(known))
    target = _natural_logs(parts, table, (seen.values - centres).T, rates, rng) - table.log_value
    target -= (logs - table.generic)[:, ~open_] @ table.powers[:, ~open_].T
    logs[:, open_] = table.generic[open_] + _solved(table, len(parts.edges), open_, target)
    return logs


def _natural_logs(parts: Parts, table: Relations, y: Host, rates: Host, rng: np.random.Generator | None) -> Host:
    """For each draw and relation. `y` has a row for each column."""
    about = table.about
    count, size = rates.shape
    moving = np.isin(about, (About.MEAN, About.MEAN_LEVEL)) & table.powers[:, len(parts.params) :].any(axis=1)
    shares = np.where(mask_of(table.row[moving], len(y)), NOISE_SHARE, 1.0)
    scatter = shares * spreads(np.log(y, out=y.copy(), where=parts.logged[:, None]))
    scatter = np.where([law.kind == "NegativeBinomial" for law in parts.observations], NOISE_SHARE**2, scatter)
    natural = {
        About.DRIFT: rates,
        About.NOISE: rates / 2 + np.log(NOISE_SHARE),
        About.MEAN: np.log(_typical(y)),
        About.SD: np.log(scatter),
        About.FIRST: np.zeros(size),
        About.FIRST_SD: np.full(size, np.log(NOISE_SHARE)),
        About.MEAN_LEVEL: np.nan_to_num(np.nanmean(y, axis=1)),
        About.FIRST_LEVEL: np.zeros(size),
    }
    target = np.zeros((count, len(about)))
    for kind, logs in natural.items():
        target[:, about == kind] = logs[..., table.row[about == kind]]
    if rng:
        widths = SCATTER * rng.uniform(1, _WIDEST, (count, 1))
        target += rng.normal(0, widths, target.shape) * ~np.isin(about, (About.MEAN, About.MEAN_LEVEL))
    return target


def _solved(table: Relations, params: int, open_: Mask, target: Host) -> Host:
    """How far the open logarithms are from the generic ones."""
    about = table.about
    design = table.powers[:, open_]
    weights = np.tile(_WEIGHTS[about], (len(target), 1))
    pattern = np.column_stack([about, np.round(table.powers[:, :params], 1)])
    rivals = (pattern[:, None] == pattern).all(axis=2) & np.isin(about, (About.DRIFT, About.NOISE))
    for _ in range(_PASSES):
        weighted = design.T * weights[:, None] ** 2
        logs = np.linalg.solve(weighted @ design + RIDGE**2 * np.eye(open_.sum()), weighted @ target[..., None])[..., 0]
        # Of the terms that share their parameters, only the largest has its natural size. No state is below its first.
        excess = logs @ design.T - target
        lesser = (rivals & (excess[:, None] > excess[..., None])).any(axis=2)
        below = (about == About.FIRST) & ((excess > 0) | (weights > 1))
        weights = np.where(lesser, _SLIGHT, np.where(below, _WEIGHTS[About.MEAN], _WEIGHTS[about]))
    return logs


def _inside(edges: tuple[Interval, ...], theta: Host) -> Host:
    """A level knows nothing of the interval that its user gave it. Outside that, it has the size 1."""
    low, high = np.array(edges).T[..., None]
    return np.where((low < theta) & (theta < high), theta, from_sizes(edges, np.ones(theta.shape)))


def _typical(table: Host) -> Host:
    size = np.nanmean(np.abs(table), axis=1)
    return np.where(size > 0, size, 1.0)
