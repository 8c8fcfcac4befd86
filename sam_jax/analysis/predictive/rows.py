"""Further rows for one series of a system, with no values: at times that a user asks for, and in the future."""

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.futures import future
from sam_jax.analysis.predictive.base import Horizon
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME
from sam_jax.errors import DataError
from sam_jax.filters.systems.rows import Layout, cells
from sam_jax.models.systems.diffuse import input_table
from sam_jax.models.systems.linear import doses, reads
from sam_jax.models.systems.system import System
from sam_jax.numerics.indexing import flagged, halfway


def with_times(system: System, seen: Observations, asked: Host) -> tuple[Layout, Host]:
    """One series with a row put in at each of these times, and where those stand. They come before a row's jump."""
    parts = system.parts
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


def with_future(system: System, seen: Observations, asked: Horizon) -> tuple[Layout, Host]:
    """Each step ahead has a row at its start, and one at its horizon.

    The states jump at each start if the horizons `are_rows`, and only at the first if they are merely where the
    forecast is shown. An input with one value holds from now on, except that such a dose is given once.
    """
    horizons, given, are_rows, *_ = asked
    parts = system.parts
    count = len(seen.values)
    past = input_table(parts, seen)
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
