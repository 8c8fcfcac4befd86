"""What follows the fit of a system: its states, residuals, forecasts, picture and replicates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis import diagnostics, linear_systems, nonlinear_systems, screening
from sam_jax.analysis.between import checked_times, in_unit
from sam_jax.analysis.forecasts import Forecast, checked_horizons, future, parameters_of_paths, rows_of
from sam_jax.analysis.lines import chosen_series, lines_of
from sam_jax.analysis.mixtures import mixed_states, mixed_tails, scores_of_tails
from sam_jax.analysis.system_states import Fan, Horizon, Laws, SystemStates
from sam_jax.arguments import check_level, check_paths, key_words
from sam_jax.data.calendar import Calendar
from sam_jax.data.inputs import by_name
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME
from sam_jax.errors import DataError, ModelError, unknown
from sam_jax.filters.kalman import Role
from sam_jax.filters.systems.plan import normal_scores
from sam_jax.filters.systems.rows import Layout, cells, layout_of
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.mixed.conditional import SLIGHT
from sam_jax.likelihoods.systems import Systems
from sam_jax.models.systems.diffuse import input_table
from sam_jax.models.systems.linear import coefficients, doses, from_sizes, generic_sizes, reads
from sam_jax.models.systems.system import Nonlinear, System, require_system

_MOST_CHECKED = 6000  # The summary's model check reads so many first rows.


class Kind(NamedTuple):
    """What differs between linear systems and the others. All but the first take the system, θ and the data first."""

    scores: Callable[..., Host]  # From a task and its θ to the normal score of each column and transition.
    laws: Callable[..., Laws]  # On the rows of a layout, smoothed or filtered.
    fan: Callable[..., Fan]
    replicates: Callable[..., Host]  # New values of one series, from the last row that its likelihood is given.
    draws: int  # A forecast mixes the laws at so many draws of the parameters.


_KINDS: dict[type, Kind] = {
    Nonlinear: Kind(
        nonlinear_systems.scores, nonlinear_systems.laws, nonlinear_systems.fan, nonlinear_systems.replicates, 32
    ),
    System: Kind(normal_scores, linear_systems.laws, linear_systems.fan, linear_systems.replicates, 256),
}


def residuals(fitted: Fitted) -> Host:
    """A cell's prediction is given the cells to its left too, so the scores of a row are independent."""
    from scipy.special import log_ndtr

    scores = fitted.model._row_of(_KINDS).scores
    if not fitted.model._spreads:
        return fitted.problems(2).for_each_transition(scores, fitted.theta).T
    law = fitted.effects("so far")
    columns = []
    shares = law.shares_before
    for z in law.for_each_term(scores):
        columns.append(scores_of_tails(*mixed_tails(log_ndtr(np.stack([z, -z])), shares)))
        # A cell tells of the effects too, for the cells to its right.
        misses = np.where(np.isnan(z) | (shares <= SLIGHT), np.inf, z * z / 2)
        least = misses.min(axis=1, keepdims=True)
        shares = shares * np.exp(np.subtract(least, misses, out=np.zeros(z.shape), where=np.isfinite(least)))
        shares /= shares.sum(axis=1, keepdims=True)
    return np.column_stack(columns)


def _column(fitted: Fitted, scores: Host, j: int) -> tuple[Host, Observations]:
    """One column's scores, and its observations alone."""
    seen = fitted.observations
    present = np.flatnonzero(~np.isnan(fitted.observations.values[:, j]))
    alone = dataclasses.replace(
        seen.take(present), values=seen.values[present, j], name=require_system(fitted.model).observed[j]
    )
    own = scores[np.isin(seen.ends, present), j]
    counted = np.isin(np.arange(len(present)), alone.ends[~np.isnan(own)])
    return own[~np.isnan(own)], dataclasses.replace(alone, counted=counted)


def diagnosis(fitted: Fitted, level: float, column: str | None) -> diagnostics.Diagnosis:
    names = require_system(fitted.model).observed
    if column is None and len(names) > 1:
        raise ModelError(f"The system has several observed columns. Choose one, as in diagnose(column={names[0]!r}).")
    if column not in (None, *names):
        raise ModelError(unknown("column", column, names))
    return diagnostics.diagnose(*_column(fitted, residuals(fitted), names.index(column or names[0])), level)


def model_check(fitted: Fitted) -> str:
    if np.isnan(fitted.llf):
        return "not made"
    fitted = fitted._replace(
        observations=fitted.observations.only(np.arange(len(fitted.observations.ends)) < _MOST_CHECKED)
    )
    scores = residuals(fitted)
    if len(scores) < screening.FEWEST:
        return "not made, with so few rows"
    for j, name in enumerate(require_system(fitted.model).observed):
        z, alone = _column(fitted, scores, j)
        levels = np.where(alone.fresh, np.nanmedian(alone.values), np.roll(alone.values, 1))[alone.ends]
        found = screening.Residuals(z, levels, alone.times[alone.ends], np.cumsum(alone.fresh)[alone.ends])
        if likely := screening.causes(found, Systems.alternating, screening.OF_A_SYSTEM):
            return f"the model is rejected: the residuals of {name} look like {likely[0]}"
    return screening.PASSED


def _with_times(system: System, seen: Observations, asked: Host) -> tuple[Layout, Host]:
    """One series with a row put in at each of these times, and where those stand. They come before a row's jump."""
    parts = system._parts
    clock = seen.times[0] + np.cumsum(seen.steps)
    nearest = np.clip(np.searchsorted((clock[1:] + clock[:-1]) / 2, asked), 0, len(clock) - 1)
    asked = np.where(np.abs(asked - clock[nearest]) <= 1e-9 * np.ptp(clock) / len(clock), clock[nearest], asked)
    if asked.min() < clock[0]:
        raise DataError("A time lies before the first row of its series, where the states have no law. Leave it out.")
    new = np.setdiff1d(asked, clock)
    inputs = input_table(parts, seen)
    before = np.searchsorted(clock, new) - 1
    order = np.argsort(np.append(clock, new), kind="stable")
    added = inputs[:, before]
    for k in np.flatnonzero(np.isin(parts.inputs, parts.varying)):
        added[k] = np.interp(new, clock, inputs[k])
        if parts.inputs[k] == TIME:
            added[k] += np.maximum(new - clock[-1], 0.0) * (np.ptp(inputs[k]) / np.ptp(clock) if np.ptp(clock) else 1.0)
    y, role = (np.pad(part, ((0, 0), (0, len(new))))[:, order] for part in cells(system, seen))
    times = np.append(clock, new)[order]
    inputs = np.hstack([inputs, added])[:, order]
    layout = Layout.of(parts, y, role, inputs, np.diff(times, prepend=times[0]), order == 0, order < len(clock))
    return layout, np.searchsorted(times, asked, "right") - 1


def states_at(fitted: Fitted, smoothed: bool, quantiles: Any, times: Any, series: Any) -> SystemStates:
    levels = np.sort([check_level(level) for level in np.ravel(quantiles)])
    return mixed_states(fitted, smoothed, levels, functools.partial(_states, smoothed, times, series))


def _states(smoothed: bool, times: Any, series: Any, fitted: Fitted, levels: Host) -> SystemStates:
    system = require_system(fitted.model)
    seen = fitted.observations
    lines = lines_of(fitted.observations)
    chosen = sorted(chosen_series(seen, series))

    def laws_of(theta: Host, one: Observations, layout: Layout) -> Laws:
        return system._row_of(_KINDS).laws(system, theta, one, layout, smoothed, levels)

    if times is None:
        kept = seen.take(np.flatnonzero(np.isin(seen.series, chosen)))
        split = fitted.groups.split(dataclasses.replace(kept, counted=np.ones(len(kept.values), bool)))
        each = zip(fitted.theta[split.positions], split.members, strict=True)
        parts = [laws_of(theta, one, layout_of(system, one)) for theta, one in each]
        places = np.argsort(np.concatenate(split.rows))
        shown = lines.only(np.isin(seen.series, chosen))
    else:
        times = checked_times(seen, times)
        parts = []
        places = slice(None)  # type: ignore[assignment]
        for number in chosen:
            one = seen.take(np.flatnonzero(seen.series == number))
            layout, rows = _with_times(system, one, in_unit(one, times))
            parts.append(Laws(*(part[rows] for part in laws_of(fitted.of_series(number), one, layout))))
        numbers = np.repeat(chosen, len(times))
        fresh = np.diff(numbers, prepend=-1) != 0
        shown = lines._replace(times=np.tile(times, len(chosen)), fresh=fresh, counted=~fresh, series=numbers)
    mean, covariance, limits = (np.concatenate(columns)[places] for columns in zip(*parts, strict=True))
    title = f"The states, given {'all observations' if smoothed else 'the observations so far'}"
    sd = np.sqrt(np.abs(covariance.diagonal(axis1=1, axis2=2)))
    names = np.array(seen.names, object)[shown.series]
    facts = (title, shown._replace(values=mean), lines, _seen_as(fitted), seen)
    return SystemStates(
        system.states, shown.times, mean, sd, covariance, levels, np.moveaxis(limits, -1, 0), names, *facts
    )


def _seen_as(fitted: Fitted) -> dict[int, int]:
    """For each state that a column measures as it stands, that column."""
    parts = require_system(fitted.model)._parts
    seen = fitted.observations
    inputs = input_table(parts, seen)[:, [0, len(seen.values) // 2, -1]]
    x = from_sizes(parts.intervals, generic_sizes(3 * len(parts.states)).reshape(-1, 3))
    mean = coefficients(parts, fitted.of_series(seen.series[0])[:, None], inputs, x).observed.at(x)
    plain = np.isclose(np.exp(mean, out=mean, where=parts.logged[:, None])[:, None], x, rtol=1e-12).all(axis=2)
    return {int(state): int(column) for column, state in np.argwhere(plain)}


def picture(fitted: Fitted, series: Any, ax: Any) -> Any:
    return states_at(fitted, True, (0.025, 0.975), None, series).plot(ax=ax)


def forecast(
    fitted: Fitted,
    horizon: Any,
    quantiles: Any,
    uncertain: bool,
    series: str | int | None,
    paths: int,
    seed: int,
    inputs: Any,
    observed: bool,
    v0: Any = None,
) -> Forecast:
    if v0 is not None:
        raise ModelError("For a new series of a system, use sam.simulate with the result's params.")
    system = require_system(fitted.model)
    whole = fitted.observations
    rng = np.random.default_rng(key_words(seed))
    parts = system._parts
    rows = rows_of(whole, series)
    given = by_name(inputs, system._wanted)
    calendar = Calendar(whole, rows)
    seen = whole.take(np.flatnonzero(rows))
    horizons = checked_horizons(calendar, horizon, given, system)
    levels = np.sort([*map(check_level, np.ravel(quantiles))])
    are_rows = np.ndim(calendar.ahead(horizon)) > 0 or any(np.ndim(given.get(name, 0)) for name in parts.inputs)
    layout, ahead = _with_future(system, seen, horizons, given, observed, are_rows)
    kind = system._row_of(_KINDS)
    paths = check_paths(paths, len(horizons) * len(parts.states))
    count = kind.draws if uncertain or fitted.model._spreads else 1
    thetas = parameters_of_paths(fitted, rows, count, uncertain, False, key_words(seed))
    fan = kind.fan(system, thetas, seen, Horizon(layout, ahead, observed, levels, paths), rng)
    past = lines_of(seen)._replace(series=0 * seen.series, names=[whole.names[seen.series[0]]])
    if not observed:
        past = past._replace(
            values=kind.laws(system, thetas.mean(axis=0), seen, layout_of(system, seen), True, levels).mean
        )
    names = tuple(system.observed if observed else system.states)
    times = calendar.at(horizons)
    return Forecast(horizons, levels, *fan, uncertain, past, times, past.values[-1], names)


def _with_future(
    system: System, seen: Observations, horizons: Host, given: Any, observed: bool, are_rows: bool
) -> tuple[Layout, Host]:
    """Each step ahead has a row at its start, and one at its horizon.

    The states jump at each start if the horizons `are_rows`, and only at the first if they are merely where the
    forecast is shown. An input with one value holds from now on, except that such a dose is given once.
    """
    parts = system._parts
    count = len(seen.values)
    past = input_table(system._parts, seen)
    read = reads(parts).step | (reads(parts).observed & observed)
    names = tuple(
        name for name, flag in zip(parts.inputs, read, strict=True) if flag and name not in parts.read_columns
    )
    segments = future(system, seen, np.ones(count, bool), horizons, given, names)
    values = {**segments.values, TIME: segments.values[TIME] + segments.pace * segments.length}
    ends = np.reshape(
        [values.get(name, last + 0 * horizons) for name, last in zip(parts.inputs, past[:, -1], strict=True)],
        (-1, len(horizons)),
    )
    single = np.array([name in given and not np.ndim(given[name]) for name in parts.inputs], bool)
    ends[single & doses(parts), 1:] = 0.0
    ramps = np.isin(parts.inputs, parts.varying) & ~single
    starts = np.where(ramps[:, None], np.hstack([past[:, -1:], ends[:, :-1]]), ends)
    inputs = np.hstack([past, np.stack([starts, ends], axis=-1).reshape(len(past), 2 * len(horizons))])
    steps = np.append(seen.steps, np.stack([0 * horizons, segments.length], axis=-1))
    y, role = (np.pad(part, ((0, 0), (0, 2 * len(horizons)))) for part in cells(system, seen))
    jumps = np.append(np.ones(count, bool), [are_rows, False] * len(horizons))
    jumps[count] = reads(parts).jumps.any()  # One that reads no input has just happened, on the last row.
    return Layout.of(parts, y, role, inputs, steps, np.arange(len(steps)) == 0, jumps), count + 1 + 2 * np.arange(
        len(horizons)
    )


def replicates(fitted: Fitted, count: int, key: list[int], noisy: bool) -> list[Observations]:
    """The rows that the likelihood is given stay, and the state goes on from its law after them."""
    system = require_system(fitted.model)
    seen = fitted.observations
    rng = np.random.default_rng([*key, 1, 1])
    values = np.repeat(seen.values[:, None], count, axis=1)
    for rows in np.split(np.arange(len(values)), np.flatnonzero(seen.fresh)[1:]):
        one = seen.take(rows)
        theta = fitted.of_series(seen.series[rows[0]])
        if not len(one.ends):
            continue
        layout = layout_of(system, one)
        drawn = system._row_of(_KINDS).replicates(system, theta, one, layout, count, rng)
        last = rows[-len(drawn) :]
        counts = (layout.rows.role[:, -len(drawn) :] == Role.COUNTS).T[:, None]
        values[last] = np.where(counts, drawn, values[last])
    return [dataclasses.replace(seen, values=values[:, k]) for k in range(count)]
