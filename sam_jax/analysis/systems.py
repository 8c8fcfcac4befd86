"""What follows the fit of a system: its states, residuals, forecasts, picture and replicates."""

import dataclasses

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis import linear_systems, nonlinear_systems
from sam_jax.analysis.between import in_unit
from sam_jax.analysis.futures import future
from sam_jax.analysis.laws import Fan, Horizon, Laws
from sam_jax.analysis.lines import lines_of
from sam_jax.analysis.mixtures import mixed_tails, scores_of_tails
from sam_jax.arguments import stream
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME
from sam_jax.errors import DataError
from sam_jax.filters.kalman import Role
from sam_jax.filters.systems.rows import Layout, cells, layout_of
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.mixed.conditional import SLIGHT
from sam_jax.models.systems.diffuse import input_table
from sam_jax.models.systems.linear import coefficients, doses, from_sizes, generic_sizes, reads
from sam_jax.models.systems.system import Nonlinear, System, require_system
from sam_jax.numerics.indexing import all_rows, concatenated, flagged, halfway, run_rows, take
from sam_jax.report.figures import Lines
from sam_jax.simulation.columns import unlogged

_KINDS = {Nonlinear: nonlinear_systems, System: linear_systems}
"""Each of these modules has the same four functions. All but the first take the system, θ and the data first.

- `scores`: from a task and its θ to the normal score of each column and transition.
- `laws`: on the rows of a layout, smoothed or filtered.
- `fan`: the forecast.
- `replicates`: new values of one series, from the last row that its likelihood is given.
"""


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


def _with_times(system: System, seen: Observations, asked: Host) -> tuple[Layout, Host]:
    """One series with a row put in at each of these times, and where those stand. They come before a row's jump."""
    parts = system._parts
    clock = seen.times[0] + np.cumsum(seen.steps)
    nearest = np.clip(np.searchsorted(halfway(clock), asked), 0, len(clock) - 1)
    asked = np.where(np.abs(asked - clock[nearest]) <= 1e-9 * np.ptp(clock) / len(clock), clock[nearest], asked)
    if asked.min() < clock[0]:
        raise DataError("A time lies before the first row of its series, where the states have no law. Leave it out.")
    new = np.setdiff1d(asked, clock)
    inputs = input_table(parts, seen)
    before = np.searchsorted(clock, new) - 1
    order = np.argsort(np.append(clock, new), kind="stable")
    added = inputs[:, before]
    for k in flagged(np.isin(parts.inputs, parts.varying)):
        added[k] = np.interp(new, clock, inputs[k])
        if parts.inputs[k] == TIME:
            added[k] += np.maximum(new - clock[-1], 0.0) * (np.ptp(inputs[k]) / np.ptp(clock) if np.ptp(clock) else 1.0)
    y, role = (np.pad(part, ((0, 0), (0, len(new))))[:, order] for part in cells(system, seen))
    times = np.append(clock, new)[order]
    inputs = np.hstack([inputs, added])[:, order]
    layout = Layout.of(parts, y, role, inputs, np.diff(times, prepend=times[0]), order == 0, order < len(clock))
    return layout, np.searchsorted(times, asked, "right") - 1


def laws_on_rows(fitted: Fitted, smoothed: bool, levels: Host) -> Laws:
    system = require_system(fitted.model)
    seen = fitted.observations
    split = fitted.groups.split(dataclasses.replace(seen, counted=all_rows(seen.values)))
    parts = [
        system._row_of(_KINDS).laws(system, theta, one, layout_of(system, one), smoothed, levels)
        for theta, one in zip(fitted.theta[split.positions], split.members, strict=True)
    ]
    return take(concatenated(parts), np.argsort(np.concatenate(split.rows)))


def laws_at(fitted: Fitted, smoothed: bool, levels: Host, series: int, times: Host) -> Laws:
    system = require_system(fitted.model)
    one = fitted.observations.of_series(series)
    layout, rows = _with_times(system, one, in_unit(one, times))
    return take(system._row_of(_KINDS).laws(system, fitted.of_series(series), one, layout, smoothed, levels), rows)


def shown_data(fitted: Fitted) -> tuple[Lines, bool]:
    """For each state, any column that measures it as it stands."""
    parts = require_system(fitted.model)._parts
    seen = fitted.observations
    inputs = input_table(parts, seen)[:, [0, len(seen.values) // 2, -1]]
    x = from_sizes(parts.intervals, generic_sizes(3 * len(parts.states)).reshape(-1, 3))
    theta = fitted.theta[fitted.groups.individual.of_series(seen.series[0])]
    mean = coefficients(parts, theta[:, None], inputs, x).observed.at(x)
    plain = np.isclose(unlogged(parts, mean.T).T[:, None], x, rtol=1e-12).all(axis=2)
    values = np.where(plain.any(axis=0), seen.values[:, plain.argmax(axis=0)], np.nan)
    return lines_of(seen)._replace(values=values), True


def fan(fitted: Fitted, thetas: Host, asked: Horizon) -> Fan:
    system = require_system(fitted.model)
    seen = fitted.observations
    return system._row_of(_KINDS).fan(system, thetas, seen, *_with_future(system, seen, asked), asked)


def _with_future(system: System, seen: Observations, asked: Horizon) -> tuple[Layout, Host]:
    """Each step ahead has a row at its start, and one at its horizon.

    The states jump at each start if the horizons `are_rows`, and only at the first if they are merely where the
    forecast is shown. An input with one value holds from now on, except that such a dose is given once.
    """
    horizons, given, are_rows, *_ = asked
    parts = system._parts
    count = len(seen.values)
    past = input_table(system._parts, seen)
    read = reads(parts).step | (reads(parts).observed & asked.observed)
    names = tuple(
        name for name, flag in zip(parts.inputs, read, strict=True) if flag and name not in parts.read_columns
    )
    segments = future(system, seen, horizons, given, names)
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
    rows = np.arange(len(steps))
    return Layout.of(parts, y, role, inputs, steps, rows == 0, jumps), rows[count + 1 :: 2]


def replicates(fitted: Fitted, count: int, key: list[int], noisy: bool) -> list[Observations]:
    """The rows that the likelihood is given stay, and the state goes on from its law after them."""
    system = require_system(fitted.model)
    seen = fitted.observations
    rng = stream(key, 1, 1)
    values = np.repeat(seen.values[:, None], count, axis=1)
    for rows in run_rows(seen.fresh):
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
