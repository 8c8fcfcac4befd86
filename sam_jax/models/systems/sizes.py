"""The natural sizes of a nonlinear system's parameters and states, which may differ by many orders of magnitude.

Each state is given a rate. Then each term of its drift and its noise has a natural size, and so has each argument of an
observed column. Quantities that are added to each other have one size. All these are nearly products of powers, so
least squares in logarithms solves for the sizes.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.models.systems.diffuse import input_table
from sam_jax.models.systems.linear import coefficients, from_sizes
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.quadrature import Interval
from sam_jax.runtime.compile import MOST_KERNELS

SCATTER = 0.5  # The logarithm of each natural size is scattered by this much.
NOISE_SHARE = 0.3  # The natural size of a noise, as a share of the spread of what it blurs.
RIDGE = 1e-3  # What nothing else decides stays near 1.

_GENERIC = (0.3, 1.0)  # Sizes of no special value lie between these.
_POINTS = 6  # So many sets of them are tried.
_NUDGE = 1e-2  # Of a logarithm, for two derivatives in it. They are exact for a product of powers.
_ROUNDING = 1e-12  # A smaller share of a drift is no term.
_PRESENT = 1e-2  # A smaller power, or a smaller bend, is taken for rounding.
_DRIFT, _NOISE, _MEAN, _SD, _FIRST, _FIRST_SD, _SUM = range(7)  # What a relation is about.
_WEIGHTS = np.array([1.0, 1.0, 5.0, 1.0, 0.3, 0.3, 1.0])  # Of each. The data say most, and a first state least.
_SLIGHT = 0.1  # The weight of a term that may be smaller than its natural size.
_PASSES = 4  # So often the weights are revised.
_WIDEST = 3.0  # A draw is scattered by up to so many times `SCATTER`.


class _Relations(NamedTuple):
    """Each says that value · Π (size / generic size) ^ power has its natural size."""

    about: Host
    row: Host  # The state or the column.
    log_value: Host
    powers: Float[Host, "relations variables"]  # The parameters, the states and the inputs.
    generic: Host  # The logarithms of their generic sizes.


def drawn_rates(seen: Observations, size: int, rng: np.random.Generator | None, count: int) -> Host:
    """The logarithm of a rate for each draw and state, from those that the times can show."""
    steps, duration = seen.steps[seen.steps > 0], np.bincount(seen.series, seen.steps).max() or 1.0
    usual = np.median(steps) if len(steps) else 1.0
    slowest, fastest = np.log([min(2 / duration, 0.3 / usual), 1 / usual])
    shares = rng.random((count, size)) if rng else np.full((count, size), 0.5)
    shares[::2] = shares[::2, :1]  # In half of the draws all states have one rate.
    return np.asarray(slowest + (fastest - slowest) * shares)


def spreads(table: Host) -> Host:
    """Of each row. One that is constant has its size, or 1."""
    spread, size = np.nanstd(table, axis=1), np.nanmean(np.abs(table), axis=1)
    return np.where(spread > 1e-12 * size, spread, np.where(size > 0, size, 1.0))


def _outputs(parts: Parts, edges: tuple[Interval, ...], sizes: Host) -> list[Host]:
    of_params, of_states, inputs = np.split(sizes, np.cumsum([len(edges), len(parts.states)]))
    x = from_sizes(parts.intervals, of_states)
    dynamics, observed, first, _ = coefficients(parts, from_sizes(edges, of_params), inputs, x)
    mean = np.exp(observed.at(x), out=observed.at(x), where=parts.logged[:, None])
    return [dynamics.at(x), np.linalg.norm(dynamics.noise, axis=1), mean, observed.noise, first.at(x), first.noise]


@functools.lru_cache(MOST_KERNELS)
def _relations(parts: Parts, edges: tuple[Interval, ...]) -> _Relations:
    """Where two terms nearly cancel, the powers are vast and mean nothing. So several generic sizes are tried."""
    points = np.random.default_rng(0).uniform(*_GENERIC, (_POINTS, len(edges) + len(parts.states) + len(parts.inputs)))
    every = [_relations_at(parts, edges, point) for point in points]
    return min(every, key=lambda one: (-len(np.unique(one.about)), np.abs(one.powers).max()))


def _relations_at(parts: Parts, edges: tuple[Interval, ...], generic: Host) -> _Relations:
    count = len(generic)
    steps = _NUDGE * np.eye(count, count + 1, 1)
    sizes = generic[:, None] * np.exp(steps[:, :, None] + steps[:, None]).reshape(count, -1)
    found: list[tuple[int, int, float, Host]] = []
    for about, outputs in enumerate(_outputs(parts, edges, sizes)):
        for row, f in enumerate(outputs.reshape(-1, count + 1, count + 1)):
            if not (np.isfinite(f).all() and (value := f[0, 0])):
                continue
            logs, changes = np.log(np.abs(f / value)), f[1:] - f[0]
            large = np.abs(changes[: len(edges), 0]) > _ROUNDING * abs(value)
            terms = [changes[k] / _NUDGE for k in np.flatnonzero(large & (about == _DRIFT))] or [f[0]]
            found += [(about, row, term[0], np.log(np.abs(term[1:] / term[0])) / _NUDGE) for term in terms]
            # The logarithm of a sum bends along the ratios of its terms.
            values, vectors = np.linalg.eigh((logs[1:, 1:] - logs[1:, :1] - logs[:1, 1:]) / _NUDGE**2)
            weights = np.minimum(np.abs(values), 1.0)
            found += [(_SUM, 0, 1.0, w**0.5 * v) for w, v in zip(weights, vectors.T, strict=True) if w > _PRESENT]
    kinds, rows, values, powers = map(np.array, zip(*found, strict=True))
    return _Relations(kinds, rows, np.log(np.abs(values)), powers * (np.abs(powers) > _PRESENT), np.log(generic))


def natural_sizes(
    parts: Parts, edges: tuple[Interval, ...], seen: Observations, known: Host, rng: np.random.Generator | None
) -> tuple[Host, Host]:
    """The sizes of the parameters and of the states, as in `point_inside`, with a row for each row of `known`.

    The sizes of the parameters that are positive in all its rows are kept. With `rng`, each row is a random draw.
    """
    (about, row, log_value, powers, generic), size = _relations(parts, edges), len(parts.states)
    y, rates = seen.values.T, drawn_rates(seen, size, rng, len(known))
    scatter = NOISE_SHARE * spreads(np.log(y, out=y.copy(), where=parts.logged[:, None]))
    scatter = np.where([law.kind == "NegativeBinomial" for law in parts.observations], NOISE_SHARE**2, scatter)
    natural = {
        _DRIFT: rates,
        _NOISE: rates / 2 + np.log(NOISE_SHARE),
        _MEAN: np.log(_typical(y)),
        _SD: np.log(scatter),
        _FIRST: np.zeros(size),
        _FIRST_SD: np.full(size, np.log(NOISE_SHARE)),
    }
    target = np.zeros((len(known), len(about))) - log_value
    for kind, logs in natural.items():
        target[:, about == kind] += logs[..., row[about == kind]]
    if rng:
        target += rng.normal(0, SCATTER * rng.uniform(1, _WIDEST, (len(known), 1)), target.shape) * (about != _MEAN)
    units = (
        np.isin(about, (_DRIFT, _NOISE, _FIRST, _FIRST_SD))[:, None]
        * np.eye(len(generic))[len(edges) + row * (row < size)]
    )
    design, target = powers - units, target + units @ generic

    others = np.append(np.full(size, np.nan), _typical(input_table(parts, seen)))
    sizes = np.hstack([known, np.tile(others, (len(known), 1))])
    open_ = ~(sizes > 0).all(axis=0)
    target -= (np.log(sizes[:, ~open_]) - generic[~open_]) @ design[:, ~open_].T
    design, weights = design[:, open_], np.tile(_WEIGHTS[about], (len(known), 1))
    pattern = np.column_stack([about, np.round(powers[:, : len(edges)], 1)])
    rivals = (pattern[:, None] == pattern).all(axis=2) & np.isin(about, (_DRIFT, _NOISE))
    for _ in range(_PASSES):
        weighted = design.T * weights[:, None] ** 2
        logs = np.linalg.solve(weighted @ design + RIDGE**2 * np.eye(open_.sum()), weighted @ target[..., None])[..., 0]
        # Of the terms that share their parameters, only the largest has its natural size. No state is below its first.
        excess = logs @ design.T - target
        lesser = (rivals & (excess[:, None] > excess[..., None])).any(axis=2)
        weights = np.where(
            lesser,
            _SLIGHT,
            np.where((about == _FIRST) & ((excess > 0) | (weights > 1)), _WEIGHTS[_MEAN], _WEIGHTS[about]),
        )
    sizes[:, open_] = np.exp(generic[open_] + logs)
    return sizes[:, : len(edges)], sizes[:, len(edges) : len(edges) + size]


def _typical(table: Host) -> Host:
    size = np.nanmean(np.abs(table), axis=1)
    return np.where(size > 0, size, 1.0)
