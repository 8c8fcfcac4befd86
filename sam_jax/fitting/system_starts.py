"""Starts for a linear system, whose parameters may differ by many orders of magnitude.

Each state is given a rate, drawn from those that the times can show. Then each coefficient has a natural size, in units
of the states and the data. Coefficients are nearly products of powers of the parameters, so least squares in logarithms
gives the parameters and the units of the hidden states. The best such starts climb by Fisher's scoring.
"""

import dataclasses

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME
from sam_jax.errors import ModelError
from sam_jax.filters.systems.lanes import LANES, Lanes
from sam_jax.filters.systems.rows import Layout, layout_of
from sam_jax.models.base import POSITIVE
from sam_jax.models.systems import structure
from sam_jax.models.systems.diffuse import input_table
from sam_jax.models.systems.structure import DYNAMICS, INPUT, LEVEL, NOISE, OBSERVED, SLOPE
from sam_jax.models.systems.system import System
from sam_jax.numerics.quadrature import REAL
from sam_jax.optimize.evaluation import Evaluation, scatter
from sam_jax.optimize.newton import Status, Stopping, newton
from sam_jax.optimize.space import Space

_CANDIDATES = 4 * LANES  # So many are screened, and a lane's worth of the best climb.
_ROWS = 1000  # The first rows of the data, on which they do.
_ROUNDS = 3  # New candidates are drawn until two climbs agree on the highest maximum, at most so often.

_SCATTER = 0.5  # The logarithm of each coefficient's natural size is scattered by this much.
_NOISE_SHARE = 0.3  # The natural size of an observation's noise, as a share of the column's spread.
_WEAK = 0.1  # The weight of a level, whose size says little.
_RIDGE = 1e-3  # What nothing else decides stays near 1.
_NEGATED = 0.25  # This share of the parameters that may be negative is, unless that makes a state unstable.

_STOPPING = Stopping(0.02, slack=0.5, max_steps=60, rough=True, prompt=True)
_TIE = 0.05  # Climbs this close in log-likelihood have found one maximum, or mirror images of it.
_RIVAL = 8.0  # A lower maximum within this goes on too.
_APART = 0.5  # Maxima are distinct too if several parameters differ by this share.
_MOST_STARTS = 3  # So many distinct maxima go on.
_AGREEING = 3  # Once so many climbs have reached the highest value, the rest are left.
_FAIR_STEPS = 12  # They get at least so many steps to beat it.


def _spreads(table: Host) -> Host:
    """Of each row. One that is constant has its size, or 1."""
    spread, size = np.nanstd(table, axis=1), np.nanmean(np.abs(table), axis=1)
    return np.where(spread > 1e-12 * size, spread, np.where(size > 0, size, 1.0))


def natural_sizes(
    system: System, seen: Observations, known: Host, rng: np.random.Generator | None, count: int
) -> Theta:
    """The size of each parameter, as in `point_inside`, for so many draws of the rates. `known` sizes are kept."""
    parts, size = system._parts, len(system.states)
    part, field, row, column, value, powers = structure.entries(parts, system._edges)
    y, steps = np.where(np.isnan(seen.values.T), np.nan, layout_of(system, seen).rows.y), seen.steps[seen.steps > 0]
    duration = np.bincount(seen.series, seen.steps).max() or 1.0
    slowest, fastest = (
        np.log([min(2 / duration, 0.3 / np.median(steps)), 1 / np.median(steps)]) if len(steps) else (0, 0)
    )
    shares = rng.random((count, size)) if rng else np.full((count, size), 0.5)
    shares[::2] = shares[::2, :1]  # In half of the draws all states have one rate.
    rates = slowest + (fastest - slowest) * shares

    # Each row says that a coefficient, times the unit of its column and over that of its row, has its natural size.
    of_state, every = part != OBSERVED, np.arange(len(part))
    units = np.zeros((len(part), size))
    np.add.at(units, (every[field == SLOPE], column[field == SLOPE]), 1.0)
    np.add.at(units, (every[of_state], row[of_state]), -1.0)
    target = np.zeros((count, len(part))) - np.log(np.abs(value))
    target[:, ~of_state] += np.log(_spreads(y))[row[~of_state]]
    target[:, field == INPUT] -= np.log(_spreads(input_table(parts, seen)))[column[field == INPUT]]
    target[:, ~of_state & (field == NOISE)] += np.log(_NOISE_SHARE)
    moving = part == DYNAMICS
    target[:, moving] += rates[:, row[moving]] * np.where(field[moving] == NOISE, 0.5, 1.0)
    target += rng.normal(0, _SCATTER, target.shape) if rng else 0.0

    generic, open_ = structure.generic_sizes(len(known)), ~(known > 0)
    target -= powers[:, ~open_] @ np.log(known / generic, where=~open_, out=np.zeros(len(known)))[~open_]
    weight = np.where(
        (field == LEVEL)
        | ((field == INPUT) & np.isin(column, np.flatnonzero(np.equal(parts.inputs, TIME) if parts.inputs else []))),
        _WEAK,
        1.0,
    )
    design = np.hstack([powers[:, open_], units]) * weight[:, None]
    logs = np.linalg.solve(design.T @ design + _RIDGE**2 * np.eye(design.shape[1]), design.T @ (target * weight).T)
    sizes = np.tile(known, (count, 1))
    sizes[:, open_] = generic[open_] * np.exp(logs[: open_.sum()].T)
    return sizes


def _sizes_of(system: System, theta: Host) -> Host:
    space = Space.of(system, {}, {})
    with np.errstate(over="ignore"):
        return np.where(space.logarithmic, np.exp(space.to_z(theta)), np.abs(theta))


def edge_scales(system: System, seen: Observations, theta: Host, chosen: Host) -> Host:
    """The natural size of the chosen noises, with the other parameters at θ."""
    return natural_sizes(system, seen, np.where(chosen, np.nan, _sizes_of(system, theta)), None, 1)[0]


class _Scoring:
    """The likelihood with Fisher's information for its curvature, which holds far from a maximum too."""

    def __init__(self, system: System, layout: Layout) -> None:
        self._parts, self._layout, self._lanes = system._parts, layout, dict[int, Lanes]()
        self._pieces = 4 if TIME in system.inputs else 1

    def evaluate(self, theta: Theta, active: Mask, *_: object) -> Evaluation:
        p, count = theta.shape[1], int(active.sum())
        if count not in self._lanes:
            self._lanes[count] = Lanes(self._parts, [self._layout] * count)
        table = np.empty((2, 1 + p, len(self._layout.rows.y), len(self._lanes[count].owner)))
        terms = np.empty((1 + p, table.shape[-1]))
        for chunk in self._lanes[count].innovations(theta[active], self._pieces):
            table[0][..., chunk.rows], table[1][..., chunk.rows], terms[:, chunk.rows] = *chunk[2:], chunk.table()
        with np.errstate(all="ignore"):
            roots = np.stack([table[0, 1:] / np.sqrt(table[1, 0]), table[1, 1:] / table[1, 0] / 2**0.5], axis=1)
            roots = np.moveaxis(roots.reshape(p, -1, count, len(self._layout.rows.fresh)), 2, 0).reshape(count, p, -1)
            sums, information = terms.reshape(1 + p, count, -1).sum(axis=2), roots @ roots.mT
        found = Evaluation.blank(theta[active])._replace(
            full=np.ones(count, bool), value=sums[0], gradient=sums[1:].T, outer=information, curvature=information
        )
        return scatter(Evaluation.blank(theta), np.flatnonzero(active), found)


def system_starts(system: System, seen: Observations, space: Space, known: Host) -> Theta:
    """One row for each start, the best first. They lie inside the box, and keep what is not NaN in `known`."""
    enough = np.searchsorted(np.cumsum(np.isin(np.arange(len(seen.values)), seen.ends)), _ROWS) + 1
    first_rows = seen if enough >= len(seen.values) else seen.take(np.arange(enough))
    scoring, rng = _Scoring(system, layout_of(system, first_rows)), np.random.default_rng(0)
    table = structure.entries(system._parts, system._edges)
    # A divisor or the size of a noise is searched in its logarithm, though its user gave it no interval.
    sized = structure.noise_scales(system._parts, system._edges) & (table.powers[table.row != table.column] == 0).all(
        axis=0
    )
    sized = (sized | (table.powers < -0.99).any(axis=0)) & np.isnan(known) & (space.high > 0)
    edges = tuple(POSITIVE if flag and edge == REAL else edge for flag, edge in zip(sized, space.edges, strict=True))
    space = Space(
        edges, np.isnan(known), np.where(sized, np.maximum(space.low, np.array(edges)[:, 0]), space.low), space.high
    )
    fades = -1 * (structure.noise_scales(system._parts, system._edges) & (space.low == 0))
    space, reached = dataclasses.replace(space, fades=fades), list[tuple[Theta, Host, Host]]()
    for _ in range(_ROUNDS):
        starts = _screened(scoring, _candidates(system, seen, space, known, rng), table, space)
        stop = _STOPPING._replace(settled=_enough_agree)
        ends, status, _ = newton(scoring, starts, np.ones(len(starts), bool), space, stop, lambda _: None)
        reached.append((ends.theta, np.where(ends.finite, ends.value, -np.inf), status == Status.CONVERGED))
        theta, value, arrived = map(np.concatenate, zip(*reached, strict=True))
        if np.isfinite(value.max()) and (value > value.max() - _TIE).sum() > 1:
            break
    if not np.isfinite(value.max()):
        raise ModelError(
            "No parameters were found at which the system has a finite likelihood. A value that is seen exactly needs "
            'noise in the state behind it, and initial="stationary" needs states that revert. Check those, or pass '
            "a start."
        )
    theta, kept = _upright(system, theta, space), [int(np.argmax(value))]
    z = space.to_z(theta)
    for k in np.argsort(-value).tolist():
        # Two rates may swap with no change in the likelihood, so equal maxima can be distinct.
        apart = (np.abs(z[k] - z[kept]) > _APART * np.where(space.logarithmic, 1.0, np.abs(z[kept]))).sum(axis=1) > 1
        if arrived[k] and value[k] > value.max() - _RIVAL and (apart | (np.abs(value[k] - value[kept]) > _TIE)).all():
            kept.append(k)
    return theta[kept[:_MOST_STARTS]]


def _candidates(system: System, seen: Observations, space: Space, known: Host, rng: np.random.Generator) -> Theta:
    sizes = natural_sizes(system, seen, _sizes_of(system, known), rng, _CANDIDATES)
    with np.errstate(all="ignore"):
        theta, table = structure.from_sizes(system._edges, sizes.T).T, structure.entries(system._parts, system._edges)
    diagonal = (table.part == DYNAMICS) & (table.field == SLOPE) & (table.row == table.column)
    growth = table.value[diagonal] @ table.powers[diagonal]
    negated = np.where(
        growth != 0, growth > 0, rng.random(theta.shape) < _NEGATED * (np.arange(_CANDIDATES) >= LANES)[:, None]
    )
    theta = np.where(negated & ~space.logarithmic, -theta, theta)
    # An interval with two ends is no size, and its ends are no places to start from.
    low, high = np.array(space.edges).T
    with np.errstate(invalid="ignore"):
        theta = np.where(np.isfinite(high - low), low + (high - low) * rng.uniform(0.2, 0.8, theta.shape), theta)
    return np.where(np.isnan(known), np.clip(theta, space.low, space.high), known)


def _screened(scoring: _Scoring, theta: Theta, table: structure.Entries, space: Space) -> Theta:
    """The best candidates, after least squares in the parameters that are levels, which no size can guess."""
    at = scoring.evaluate(theta, np.ones(len(theta), bool))
    of_levels = np.isin(table.field, (LEVEL, INPUT))
    levels = space.free & ~table.powers[~of_levels].any(axis=0) & (table.powers >= 0).all(axis=0)
    value, theta = np.where(at.finite, at.value, -np.inf), theta.copy()
    for k in np.flatnonzero(at.finite & levels.any()):
        information, slope = at.outer[k][np.ix_(levels, levels)], at.gradient[k, levels]
        scale = np.sqrt(information.diagonal()) + 1e-150
        step = np.linalg.lstsq(information / scale / scale[:, None], slope / scale, rcond=1e-10)[0] / scale
        if ((space.low[levels] < theta[k, levels] + step) & (theta[k, levels] + step < space.high[levels])).all():
            theta[k, levels] += step
            value[k] += step @ slope / 2
    return theta[np.argsort(-value)[:LANES]]


def _enough_agree(steps: int, values: Host, converged: Host) -> bool:
    values = np.where(np.isfinite(values), values, -np.inf)
    return steps >= _FAIR_STEPS and np.sum(converged & (values > values.max() - _TIE)) >= _AGREEING


def _upright(system: System, theta: Theta, space: Space) -> Theta:
    """Of two mirror images, the one whose first parameter is positive."""
    for same in structure.mirrors(system._parts, system._edges):
        allowed = space.free[same].all() and np.isinf([space.low[same], space.high[same]]).all()
        theta[:, same] *= np.where(allowed & (theta[:, same[:1]] < 0), -1.0, 1.0)
    return theta
