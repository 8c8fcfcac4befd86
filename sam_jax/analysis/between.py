"""The hidden state at times of the user's choosing: its laws, and draws of whole paths given the data."""

import dataclasses
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.laws import Laws
from sam_jax.analysis.lines import lines_of
from sam_jax.arguments import check_paths, key_words
from sam_jax.data.arrays import to_times
from sam_jax.data.calendar import Calendar, shown_times
from sam_jax.data.observations import Observations
from sam_jax.data.segments import Steps
from sam_jax.errors import DataError, ModelError
from sam_jax.filters.laws import Path
from sam_jax.filters.timeline import HiddenSeries
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.hidden import whole_path
from sam_jax.models.latent import dynamics_of, require_latent
from sam_jax.numerics.indexing import take
from sam_jax.numerics.quadrature import midpoints
from sam_jax.report.figures import Lines
from sam_jax.simulation.varying import run_steps

_MOVES = 2048  # So many moves are simulated across each step. A path is drawn among at least as many.
_NEIGHBOURS = 32  # A path goes back along one of the moves that end within so many places of it.


def checked_times(seen: Observations, times: Any) -> Host:
    """Dates if the data have dates, and otherwise numbers."""
    times = to_times(np.atleast_1d(times) if np.ndim(times) == 0 else times)
    dated = shown_times(seen)[0].dtype.kind == "M"
    if not len(times) or np.isnan(times).any() or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise DataError("times must hold at least one time, and each must be finite.")
    if times.dtype.kind != ("M" if dated else "f"):
        kind = "dates" if dated else "numbers"
        raise DataError(f"The times of the data are {kind}, so times must hold {kind} too, as smooth().times does.")
    return times


def in_unit(seen: Observations, times: Host) -> Host:
    """The times as one series counts them. Outside its observations they go on at their mean pace."""
    shown = shown_times(seen)[0]
    known, asked = (
        (part - shown[0]) / (np.timedelta64(1, "s") if shown.dtype.kind == "M" else 1) for part in (shown, times)
    )
    pace = np.ptp(seen.times) / known[-1] if known[-1] else 1.0
    counted = np.interp(asked, known, seen.times) + (asked - np.clip(asked, 0, known[-1])) * pace
    if shown.dtype.kind == "M" and (later := asked > known[-1]).any():
        counted[later] = seen.times[-1] + Calendar(seen).ahead(times[later].astype("M8[us]"))
    return counted


def _whole_path(fitted: Fitted, series: int, times: Host) -> tuple[Path, HiddenSeries]:
    seen = fitted.observations.of_series(series)
    seen = dataclasses.replace(seen, asked=in_unit(seen, times))
    return whole_path(fitted._replace(observations=seen).problems(0), fitted.theta)


def laws_on_rows(fitted: Fitted, smoothed: bool, levels: Host) -> Laws:
    return _as_laws(fitted, fitted.state_laws(), smoothed, levels)


def laws_at(fitted: Fitted, smoothed: bool, levels: Host, series: int, times: Host) -> Laws:
    """`times` are as `checked_times` gives them."""
    path, laid_out = _whole_path(fitted, series, times)
    return _as_laws(fitted, take(path, laid_out.layout.asked), smoothed, levels)


def _as_laws(fitted: Fitted, path: Path, smoothed: bool, levels: Host) -> Laws:
    laws = path.smoothed if smoothed else path.filtered
    quantiles = laws.quantiles(levels[:, None], dynamics_of(fitted.model).state_space)
    return Laws(laws.mean[:, None], laws.sd[:, None, None] ** 2, quantiles.T[:, None], laws.absorbed)


def shown_data(fitted: Fitted) -> tuple[Lines, bool]:
    """The observations, and whether they could be put on the scale of the state."""
    noise = require_latent(fitted.model).noise
    seen = fitted.observations
    scaled = noise._as_states(seen.values, seen.columns)
    values = seen.values if scaled is None else scaled
    return lines_of(seen)._replace(values=values, censored=noise._flags(seen.values, seen.columns)), scaled is not None


def observed_times(seen: Observations, series: int) -> Host:
    return shown_times(seen)[0][(seen.series == series) & (seen.fresh | (seen.steps > 0))]


def drawn_paths(fitted: Fitted, series: int, times: Host, paths: int, seed: int) -> Host:
    """With random effects, each path has a draw of those."""
    if fitted.model._individual._is_system:
        raise ModelError("Whole paths are drawn for Latent models only. For a system, smooth() gives each state's law.")
    key = key_words(seed)
    if not fitted.model._spreads:
        return _drawn_paths(fitted, series, times, paths, key)
    fitted = fitted.only(fitted.observations.series == series)
    law = fitted.effects("laws")
    rng = np.random.default_rng(key)
    nodes = np.unique(law.drawn(series, check_paths(paths, len(times)), rng), return_counts=True)
    drawn = [
        _drawn_paths(fitted.given_effects(law.theta[:, node]), series, times, count, [*key, node])
        for node, count in zip(*nodes, strict=True)
    ]
    return rng.permutation(np.vstack(drawn))


def _drawn_paths(fitted: Fitted, series: int, times: Host, paths: int, key: list[int]) -> Host:
    """By backward sampling: given the next state, a state has the law of the filtered ones that move there.

    Those are found among simulated moves, and adjusted by a regression on normal scores, which is exact for a linear
    model. Their ranks then index the smoothed law, so no error builds up along the series.
    """
    from scipy.special import ndtr, ndtri

    dynamics = require_latent(fitted.model).dynamics
    path, laid_out = _whole_path(fitted, series, times)
    space = dynamics.state_space
    rng = np.random.default_rng(key)
    count = len(laid_out.line.fresh)
    size = max(check_paths(paths, count), check_paths(_MOVES, count, "moves"))
    scores = ndtri(midpoints(_MOVES))
    starts = take(path.filtered, slice(-1)).quantiles(ndtr(scores)[:, None], space).T.ravel()
    steps = Steps(*(np.repeat(np.asarray(part)[..., 1:], _MOVES, axis=-1) for part in laid_out.line.steps))
    theta = np.tile(fitted.of_series(series)[: len(dynamics.param_names)], (len(starts), 1))
    ends = run_steps(dynamics, theta, starts, steps, [*key, 4], exact=False)[-1].reshape(count - 1, _MOVES)

    drawn = np.empty((count, size))
    order = np.arange(size)
    for k in reversed(range(count)):
        if k < count - 1:
            by_end = np.lexsort((rng.random(_MOVES), ends[k]))
            order = np.argsort(_scores_before(ends[k, by_end], scores[by_end], scores, drawn[k + 1], rng))
        drawn[k, order] = take(path.smoothed, [k]).quantiles(np.sort(rng.random(size))[:, None], space)[:, 0]
    return drawn[laid_out.layout.asked][:, rng.permutation(size)[:paths]].T


def _scores_before(ends: Host, before: Host, after: Host, targets: Host, rng: np.random.Generator) -> Host:
    """For moves in the order of their `ends`, with these scores at both times: a score before each of the `targets`."""
    first, last = (np.searchsorted(ends, targets, side) for side in ("left", "right"))
    place = rng.integers(first - _NEIGHBOURS, last + _NEIGHBOURS)  # Absorbed moves share one end.
    move = np.clip(place, 0, len(ends) - 1)
    beyond = (targets - np.clip(targets, ends[0], ends[-1])) / (ends.std() or 1.0)
    shift = np.where(last - first > 1, 0.0, np.interp(targets, ends, after) + beyond - after[move])
    return before[move] + shift * (before @ after) / (after @ after)
