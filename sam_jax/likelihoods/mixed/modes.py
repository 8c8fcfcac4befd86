"""The modes of the conditional law of each series' effects, around which the nodes are placed.

Newton's method finds one from the population's median. More nodes around it could never show another, as a random phase
has in each cycle. So the law is also read along rays from that mode, and the search starts again wherever it rises.
"""

import itertools
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError
from sam_jax.likelihoods.mixed.nodes import MOST_BY_QUADRATURE, Parabolas, Rule, placed
from sam_jax.likelihoods.mixed.pairs import Panels
from sam_jax.numerics.indexing import concatenated, scatter, take
from sam_jax.numerics.tolerances import MOST_ITERATIONS

_NEAR_THE_MODE = 0.3  # Within so many conditional standard deviations, a parabola places the nodes well.
_LONGEST_STEP = 1.5  # In standard deviations of the population.
_BACK = 3.0  # A step that fails is shortened by this factor.
_PROBES = 0.5 * np.arange(1, 13)  # Along each ray, in standard deviations of the population.
_FARTHEST = 4.5  # No probe lies further from the population's median.
_APART = 2.0  # Two modes lie at least so many conditional standard deviations apart.
_NEGLIGIBLE = 14.0  # A mode whose log mass is further below the largest is left out.
_MOST_MODES = 8
_STEADY = 1e-3  # Curvatures that differ by a smaller share are one, read by two differences of scores.


class _Climbs(NamedTuple):
    """Where Newton's method ended, for each of its starts."""

    series: Host
    centre: Host  # u at the top of its parabola.
    precision: Host
    parabolas: Parabolas
    bending: Host  # By what share the curvature changed on the way. It is NaN if there was no step.


class Modes(NamedTuple):
    """A series with fewer modes than another repeats its own."""

    parabolas: list[Parabolas]
    refusals: dict[int, ModelError]  # For each problem with a series that has no value.
    is_parabola: bool  # Whether every ℓ has looked like one parabola in the effects.


def _at(panels: Panels, theta: Theta, series: Host, u: Host) -> Theta:
    """The individual's parameters of these series, whose populations have the rows of `theta`."""
    mean, L = panels.model.prior(theta[series])
    return panels.model.with_effects(theta[series], mean + np.einsum("sij,sj->si", L, u))


def _climbs(panels: Panels, theta: Theta, series: Host, u: Host) -> tuple[_Climbs, dict[int, ModelError]]:
    """From each row of u. The mass of one that has no value is 0."""
    model = panels.model
    L = model.prior(theta[series])[1]
    reach = np.full(len(u), _LONGEST_STEP)

    def read(chosen: Host, u: Host) -> tuple[Host, Parabolas, dict[int, ModelError]]:
        value, parabolas, refusals = panels.parabolas_at(series[chosen], _at(panels, theta, series[chosen], u))
        return value - (u * u).sum(axis=1) / 2, parabolas, refusals

    height, best, refusals = read(np.arange(len(u)), u)
    start = u.copy()
    first = best.curvature[..., model.positions]
    for _ in range(MOST_ITERATIONS):
        curvature = best.curvature[..., model.positions]
        precision = np.eye(u.shape[1]) + L.mT @ curvature @ L
        slope = np.einsum("sij,si->sj", L, best.slope) - u
        step = np.linalg.solve(precision, slope[..., None])[..., 0]
        step /= np.maximum(np.abs(step).max(axis=1) / reach, 1.0)[:, None]
        far: Mask = (step * slope).sum(axis=1) > _NEAR_THE_MODE**2
        if not (moving := np.flatnonzero(far & np.isfinite(height))).size:
            break
        value, trial, _ = read(moving, u[moving] + step[moving])
        better = value > height[moving]
        reach[moving] = np.where(better, _LONGEST_STEP, np.abs(step[moving]).max(axis=1) / _BACK)
        u[moving[better]] = (u + step)[moving[better]]
        height[moving[better]] = value[better]
        best = scatter(best, moving[better], take(trial, better))
    best = best._replace(log_mass=height - np.linalg.slogdet(precision)[1] / 2)
    change, size = (np.abs(L.mT @ part @ L).max(axis=(1, 2)) for part in (curvature - first, curvature))
    bending = np.where((u != start).any(axis=1), change / size, np.nan)
    return _Climbs(series, u + step, precision, best, bending), refusals


def _rays(size: int) -> Host:
    """Along each effect, and if there are few, along each pair's diagonals."""
    unit = np.vstack([np.eye(size), -np.eye(size)])
    pairs = [a + b for a, b in itertools.combinations(unit, 2) if (a + b).any() and size <= MOST_BY_QUADRATURE]
    return np.vstack([unit, *(pair / 2**0.5 for pair in pairs)])


def _rises(panels: Panels, theta: Theta, found: _Climbs) -> tuple[Host, Host]:
    """The series and the u of the probes at which the law has a peak along its ray."""
    u = found.centre[:, None, None] + _rays(found.centre.shape[1])[:, None] * _PROBES[:, None]
    wanted = (np.linalg.norm(u, axis=-1) < _FARTHEST) & np.isfinite(found.parabolas.log_mass)[:, None, None]
    series = np.nonzero(wanted)[0]
    heights = np.full(wanted.shape, -np.inf)
    if series.size:
        terms = panels.terms(series, _at(panels, theta, series, u[wanted]), probing=True)
        heights[wanted] = np.add.reduceat(terms, panels.pairs(series).batch.starts) - (u[wanted] ** 2).sum(axis=1) / 2
    after = np.pad(heights[..., 2:], ((0, 0), (0, 0), (0, 1)), constant_values=-np.inf)
    peaks = (heights[..., 1:] > heights[..., :-1]) & (heights[..., 1:] >= after)
    return np.nonzero(peaks)[0], u[:, :, 1:][peaks]


def _distinct(found: _Climbs, series: int) -> list[int]:
    """The climbs of this series that ended at modes of their own, the heaviest first."""
    own = np.flatnonzero(found.series == series)
    mass = found.parabolas.log_mass
    first, *others = own[np.argsort(-mass[own], kind="stable")].tolist()
    kept = [first]
    for k in others:
        gaps = found.centre[kept] - found.centre[k]
        is_apart = np.einsum("mi,mij,mj->m", gaps, found.precision[kept], gaps) > _APART**2
        if is_apart.all() and mass[k] > mass[first] - _NEGLIGIBLE:
            kept.append(k)
    return kept[:_MOST_MODES]


def find_modes(panels: Panels, theta: Theta, all_of_them: bool, near: Parabolas | None = None) -> Modes:
    """`theta` has each series' population. The search begins at its medians, or at a mode that was found `near` it."""
    every = np.arange(len(panels.series))
    size = len(panels.model.effects)
    start = placed(panels.model, theta, [near], Rule.gauss(size, 1)).u[:, 0] if near else np.zeros((len(every), size))
    found, refusals = _climbs(panels, theta, every, np.nan_to_num(start))
    lost = np.flatnonzero(~np.isfinite(found.parabolas.log_mass)).tolist()
    refusals = {int(panels.owner[k]): refusals.get(k) or _undefined(panels.series[k]) for k in lost}
    if not (all_of_them and (starts := _rises(panels, theta, found))[0].size):
        return Modes([found.parabolas], refusals, bool(np.fmax.reduce(found.bending) < _STEADY))
    found = concatenated([found, _climbs(panels, theta, *starts)[0]])
    kept = [_distinct(found, k) for k in every.tolist()]
    table = np.array([np.resize(own, max(map(len, kept))) for own in kept])
    return Modes([take(found.parabolas, column) for column in table.T], refusals, False)


def _undefined(series: Observations) -> ModelError:
    return ModelError(
        f"At the median parameters, the series that holds {series.where(0)} has no finite likelihood. Check its "
        "values, or pass a start with more noise."
    )
