"""What follows the fit of a linear system: its states, residuals, forecasts, picture and replicates."""

import dataclasses
from statistics import NormalDist
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis import diagnostics, screening
from sam_jax.analysis.between import checked_times, in_unit
from sam_jax.analysis.forecasts import Forecast, checked_horizons, future, parameters_of_paths, rows_of
from sam_jax.analysis.lines import chosen_series, lines_of
from sam_jax.analysis.system_states import SystemStates
from sam_jax.arguments import check_level, check_paths, key_words
from sam_jax.data.calendar import Calendar
from sam_jax.data.inputs import by_name
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME
from sam_jax.errors import DataError, ModelError, unknown
from sam_jax.filters.systems.density import SystemDensity
from sam_jax.filters.systems.paths import NormalLaws, state_laws
from sam_jax.filters.systems.rows import Layout, Role, cells, layout_of, logged
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.systems import Systems
from sam_jax.models.systems.diffuse import input_table
from sam_jax.models.systems.linear import coefficients, reads
from sam_jax.models.systems.system import System, require_system
from sam_jax.numerics.small import root
from sam_jax.report import plots
from sam_jax.simulation.systems import first_states, observations_of, run_states, steps_of_rows

_PARAMETER_DRAWS = 200  # A forecast mixes the normal laws of so many draws of the parameters.
_MOST_CHECKED = 6000  # The summary's model check reads so many first rows.


def residuals(fitted: Fitted) -> Host:
    """A cell's prediction is given the cells to its left too, so the scores of a row are independent."""
    return fitted.problems(2).for_each_transition(SystemDensity.normal_scores, fitted.theta).T


def _column(fitted: Fitted, scores: Host, j: int) -> tuple[Host, Observations]:
    """One column's scores, and its observations alone."""
    seen, present = fitted.observations, np.flatnonzero(~np.isnan(fitted.observations.values[:, j]))
    alone = dataclasses.replace(
        seen.take(present), values=seen.values[present, j], name=require_system(fitted.model).observed[j]
    )
    return scores[np.isin(seen.ends, present), j], alone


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
    parts, clock = system._parts, seen.times[0] + np.cumsum(seen.steps)
    nearest = np.clip(np.searchsorted((clock[1:] + clock[:-1]) / 2, asked), 0, len(clock) - 1)
    asked = np.where(np.abs(asked - clock[nearest]) <= 1e-9 * np.ptp(clock) / len(clock), clock[nearest], asked)
    if asked.min() < clock[0]:
        raise DataError("A time lies before the first row of its series, where the states have no law. Leave it out.")
    new, inputs = np.setdiff1d(asked, clock), input_table(parts, seen)
    before, order = np.searchsorted(clock, new) - 1, np.argsort(np.append(clock, new), kind="stable")
    added = inputs[:, before]
    for k in np.flatnonzero(np.isin(parts.inputs, parts.varying)):
        added[k] = np.interp(new, clock, inputs[k])
        if parts.inputs[k] == TIME:
            added[k] += np.maximum(new - clock[-1], 0.0) * (np.ptp(inputs[k]) / np.ptp(clock) if np.ptp(clock) else 1.0)
    y, role = (np.pad(part, ((0, 0), (0, len(new))))[:, order] for part in cells(system, seen))
    times, inputs = np.append(clock, new)[order], np.hstack([inputs, added])[:, order]
    layout = Layout.of(parts, y, role, inputs, np.diff(times, prepend=times[0]), order == 0, order < len(clock))
    return layout, np.searchsorted(times, asked, "right") - 1


def states_at(fitted: Fitted, smoothed: bool, quantiles: Any, times: Any, series: Any) -> SystemStates:
    system, seen, lines = require_system(fitted.model), fitted.observations, lines_of(fitted.observations)
    chosen, levels = sorted(chosen_series(seen, series)), np.sort([check_level(level) for level in np.ravel(quantiles)])
    if times is None:
        kept = seen.take(np.flatnonzero(np.isin(seen.series, chosen)))
        split = fitted.groups.split(dataclasses.replace(kept, counted=np.ones(len(kept.values), bool)))
        each = zip(fitted.theta[split.positions], split.members, strict=True)
        parts = [state_laws(system._parts, theta, layout_of(system, one), smoothed) for theta, one in each]
        places, shown = np.argsort(np.concatenate(split.rows)), lines.only(np.isin(seen.series, chosen))
    else:
        times, parts, places = checked_times(seen, times), [], slice(None)  # type: ignore[assignment]
        for number in chosen:
            one = seen.take(np.flatnonzero(seen.series == number))
            layout, rows = _with_times(system, one, in_unit(one, times))
            parts.append(
                NormalLaws(
                    *(part[rows] for part in state_laws(system._parts, fitted.of_series(number), layout, smoothed))
                )
            )
        numbers = np.repeat(chosen, len(times))
        fresh = np.diff(numbers, prepend=-1) != 0
        shown = lines._replace(times=np.tile(times, len(chosen)), fresh=fresh, counted=~fresh, series=numbers)
    laws = NormalLaws(*(np.concatenate(columns)[places] for columns in zip(*parts, strict=True)))
    scores = np.array([*map(NormalDist().inv_cdf, levels)])[:, None, None]
    title = f"The states, given {'all observations' if smoothed else 'the observations so far'}"
    with np.errstate(invalid="ignore"):
        limits = laws.mean + scores * laws.sd
    names = np.array(seen.names, object)[shown.series]
    facts = (title, shown._replace(values=laws.mean), lines, _seen_as(fitted), seen)
    return SystemStates(system.states, shown.times, laws.mean, laws.sd, laws.covariance, levels, limits, names, *facts)


def _seen_as(fitted: Fitted) -> dict[int, int]:
    """For each state that a column measures as it stands, that column."""
    system, seen = require_system(fitted.model), fitted.observations
    inputs = input_table(system._parts, seen)[:, [0, len(seen.values) // 2, -1]]
    H, level, _ = coefficients(system._parts, fitted.of_series(seen.series[0])[:, None], inputs).observed
    plain = (H == 1).all(axis=2) & ((H != 0).any(axis=2).sum(axis=1) == 1)[:, None] & ~level.any(axis=1)[:, None]
    return {int(state): int(column) for column, state in np.argwhere(plain & ~logged(system._parts)[:, None])}


def picture(fitted: Fitted, series: Any, ax: Any) -> Any:
    chosen = [fitted.observations.names[k] for k in chosen_series(fitted.observations, series)[: plots.MOST_OVERLAID]]
    return states_at(fitted, True, (0.025, 0.975), None, chosen).plot(ax=ax)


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
    """The law is normal. With uncertain parameters or random effects it is a mixture, which is sampled."""
    if v0 is not None:
        raise ModelError("For a new series of a system, use sam.simulate with the result's params.")
    system, whole, rng = require_system(fitted.model), fitted.observations, np.random.default_rng(key_words(seed))
    parts, rows, given = system._parts, rows_of(whole, series), by_name(inputs, system._wanted)
    calendar, seen = Calendar(whole, rows), whole.take(np.flatnonzero(rows))
    horizons, levels = (
        checked_horizons(calendar, horizon, given, system),
        np.sort([*map(check_level, np.ravel(quantiles))]),
    )
    layout, ahead = _with_future(system, seen, horizons, given, observed)
    mixed, paths = uncertain or bool(fitted.model._spreads), check_paths(paths, len(horizons) * len(parts.states))
    thetas = parameters_of_paths(
        fitted, seen.series[0], _PARAMETER_DRAWS if mixed else 1, uncertain, False, key_words(seed)
    )
    means, sds = np.stack([_ahead(system, theta, layout, ahead, observed) for theta in thetas], axis=1)
    if not np.isfinite(means).all():
        raise ModelError("The states of this series are not determined, or not finite at some drawn parameters.")
    fan = means[0] + np.array([*map(NormalDist().inv_cdf, levels)])[:, None, None] * sds[0]
    if mixed:
        which = np.arange(paths) % len(thetas)
        fan = np.quantile(means[which] + sds[which] * rng.standard_normal((paths, *means.shape[1:])), levels, axis=0)
    if (exponent := logged(parts) if observed else np.zeros(fan.shape[-1], bool)).any():
        fan[..., exponent], means[..., exponent] = (
            np.exp(fan[..., exponent]),
            np.exp((means + sds**2 / 2)[..., exponent]),
        )
    past = lines_of(seen)._replace(series=0 * seen.series, names=[whole.names[seen.series[0]]])
    if not observed:
        past = past._replace(values=state_laws(parts, thetas.mean(axis=0), layout_of(system, seen), True).mean)
    names, times = tuple(system.observed if observed else system.states), calendar.at(horizons)
    facts = (paths * mixed, True, uncertain, past, times, past.values[-1], names)
    return Forecast(horizons, levels, fan, means.mean(axis=0), *facts)


def _ahead(system: System, theta: Host, layout: Layout, rows: Host, observed: bool) -> Host:
    """At these rows, the means and the standard deviations of the states, or of the columns on their normal scales."""
    laws = NormalLaws(*(part[rows] for part in state_laws(system._parts, theta, layout, smoothing=False)))
    if not observed:
        return np.stack([laws.mean, laws.sd])
    H, level, sd = (
        part.T for part in coefficients(system._parts, theta[:, None], layout.rows.inputs[:, rows]).observed
    )
    variance = np.abs((laws.covariance @ H * H).sum(axis=1)) + sd**2
    return np.stack([(laws.mean[..., None] * H).sum(axis=1) + level, np.sqrt(variance)])


def _with_future(system: System, seen: Observations, horizons: Host, given: Any, observed: bool) -> tuple[Layout, Host]:
    """Each step ahead has a row at its start, where any jump comes, and one at its horizon."""
    parts, count, past = system._parts, len(seen.values), input_table(system._parts, seen)
    read = reads(parts).step | (reads(parts).observed & observed)
    names = tuple(name for name, flag in zip(parts.inputs, read, strict=True) if flag)
    segments = future(system, seen, np.ones(count, bool), horizons, given, names)
    values = {**segments.values, TIME: segments.values[TIME] + segments.pace * segments.length}
    ends = np.reshape(
        [values.get(name, last + 0 * horizons) for name, last in zip(parts.inputs, past[:, -1], strict=True)],
        (-1, len(horizons)),
    )
    starts = np.where(np.isin(parts.inputs, parts.varying)[:, None], np.hstack([past[:, -1:], ends[:, :-1]]), ends)
    inputs = np.hstack([past, np.stack([starts, ends], axis=-1).reshape(len(past), 2 * len(horizons))])
    steps = np.append(seen.steps, np.stack([0 * horizons, segments.length], axis=-1))
    y, role = (np.pad(part, ((0, 0), (0, 2 * len(horizons)))) for part in cells(system, seen))
    jumps = np.append(np.ones(count, bool), [True, False] * len(horizons))
    jumps[count] = reads(parts).jumps.any()  # One that reads no input has just happened, on the last row.
    return Layout.of(parts, y, role, inputs, steps, np.arange(len(steps)) == 0, jumps), count + 1 + 2 * np.arange(
        len(horizons)
    )


def replicates(fitted: Fitted, count: int, key: list[int], noisy: bool) -> list[Observations]:
    """The rows that the likelihood is given stay, and the state goes on from its law after them."""
    system, seen, rng = require_system(fitted.model), fitted.observations, np.random.default_rng([*key, 1, 1])
    parts, values = system._parts, np.repeat(seen.values[:, None], count, axis=1)
    for rows in np.split(np.arange(len(values)), np.flatnonzero(seen.fresh)[1:]):
        one, theta = seen.take(rows), fitted.of_series(seen.series[rows[0]])
        if not len(one.ends):
            continue
        layout = layout_of(system, one)
        table, move = steps_of_rows(parts, theta, layout)
        first, start = 0, first_states(table, move, count, rng)
        if parts.diffuse.any():
            first = int(np.flatnonzero((layout.rows.role == Role.DETERMINES).any(axis=0))[-1])
            mean, covariance = (part[first] for part in state_laws(parts, theta, layout, smoothing=False))
            start = mean + rng.standard_normal(start.shape) @ root(covariance).T
        drawn = observations_of(
            parts, theta, layout.rows.inputs[:, first:], run_states(table, move[first:], start, rng), rng
        )
        counts = (layout.rows.role[:, first:] == Role.COUNTS).T[:, None]
        values[rows[first:]] = np.where(counts, drawn, values[rows[first:]])
    return [dataclasses.replace(seen, values=values[:, k]) for k in range(count)]
