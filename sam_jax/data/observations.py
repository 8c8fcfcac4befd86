"""Whatever `fit` is given → checked observations in order of time."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.arguments import are_names
from sam_jax.data import inputs as columns
from sam_jax.data.alignment import RowOrder, along_series, along_transitions, label_of
from sam_jax.data.arrays import to_numbers
from sam_jax.data.censoring import with_flags
from sam_jax.data.clock import read_clock, time_text
from sam_jax.data.coerce import is_panel, one_series
from sam_jax.data.events import without_placeholders
from sam_jax.data.inputs import Wanted
from sam_jax.data.missing import suspect_mark
from sam_jax.data.observed import named_columns
from sam_jax.data.order import in_order
from sam_jax.data.panels import case_doubts, evened
from sam_jax.data.segments import TIME, Segments
from sam_jax.data.series import Series
from sam_jax.data.steps import absent_rows, step_doubts
from sam_jax.errors import NAMED, DataError, DataWarning, unknown, warn
from sam_jax.numerics.indexing import concatenated, mask_of, no_rows, run_begins, run_rows, take

_BY_ROW = ("values", "times", "steps", "series", "rows", "stamps", "columns", "counted")


class Transitions(NamedTuple):
    """The data of the pure core: moves of the state, one row each. It is a pytree.

    Attributes:
        v: where each move starts. The shape is (transitions,), or (transitions, dim) in several dimensions.
        w: where it ends, in the same shape.
        dt: how long it takes.

    >>> sam.Transitions.from_series([1.0, 2.0, float("nan"), 4.0], dt=0.5).dt
    array([0.5, 1. ])
    """

    v: Float[Host, " transitions ..."]
    w: Float[Host, " transitions ..."]
    dt: Float[Host, " transitions"]

    @classmethod
    def from_series(cls, values: Any, *, times: Any = None, dt: Any = None) -> "Transitions":
        """The transitions of a series, which the pure core takes as its data.

        Args:
            values: anything that `fit` takes. A 2-D array is read as (observations, dim).
            times: the time of each value.
            dt: the time from one row to the next.

        Returns:
            A move from each observed value to the next.

        >>> sam.Transitions.from_series([1.0, 2.0, 4.0], times=[0, 1, 3]).w
        array([2., 4.])
        """
        shape: tuple[int, ...] = getattr(values.values if isinstance(values, Series) else values, "shape", ())
        wide = len(shape) == 2 and not hasattr(values, "columns") and (shape[1] > 1 or not isinstance(values, Series))
        return observe(values, times=times, dt=dt, dim=shape[1] if wide else None).announced().transitions

    def take(self, rows: Host | slice) -> "Transitions":
        """Some of the transitions, as for a minibatch.

        Args:
            rows: their positions, a mask or a slice.

        Returns:
            Those transitions.

        >>> sam.Transitions.from_series([1.0, 2.0, 4.0], dt=1).take([1]).v
        array([2.])
        """
        return take(self, rows)


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """The values that were observed, one series after another.

    Attributes:
        values: shape (observations,) or (observations, dim).
        times: each value's time, in `unit`.
        steps: the time since the value before; 0 where no transition ends.
        series: the index of each value's series in `names`.
        rows: where each value stood in the input: a row counted from 0, or a line of a file.
        place: "row", "line" or "transition", the word for `rows`.
        stamps: the dates or times that came with the values, for messages.
        gaps: how many missing rows the transitions span.
        doubts: sentences on what may have been misread.
        columns: the inputs, labels and `t` that the fit reads, at each value.
        segments: the inputs between the values, if the dynamics have any.
        counted: for a hidden state, whether each value has a term in the likelihood. Those stand for the transitions.
        lead: for a hidden state, the stretch from a series' first row to its first value, where those differ.
        appearance: the series, by number, in the order in which the data first name them.
        origin: where `t` is 0, if the user chose that. It then runs in `unit`.
        asked: for one series with a hidden state, further times in `unit` at which its law is wanted.
        events: how many rows of an event table were marked as holding no observation.
    """

    values: Host
    times: Host
    steps: Host
    series: Host
    rows: Host
    place: str = "row"
    stamps: Host | None = None
    names: tuple[str, ...] = ("",)
    gaps: int = 0
    unit: str = "as in dt"
    name: str | None = None
    doubts: tuple[str, ...] = ()
    columns: Mapping[str, Host] = dataclasses.field(default_factory=dict)
    segments: Segments | None = None
    counted: Host | None = None
    lead: Segments | None = None
    appearance: tuple[int, ...] = (0,)
    origin: str | None = None
    asked: Host | None = None
    events: int = 0

    def announced(self) -> "Observations":
        """For a caller that has no result to hold the doubts."""
        for doubt in self.doubts:
            warn(doubt, DataWarning)
        return self

    @cached_property
    def ends(self) -> Host:
        """The observation at which each transition ends."""
        return np.flatnonzero(self.steps > 0 if self.counted is None else self.counted)

    @cached_property
    def fresh(self) -> Host:
        """Whether a run of values begins at each. Replicates of a hidden state share a run, though no time passes."""
        return self.steps == 0 if self.counted is None else run_begins(self.series)

    @property
    def has_term(self) -> Host:
        """Whether a transition ends at each observation."""
        return mask_of(self.ends, len(self.values))

    @cached_property
    def series_of_terms(self) -> Host:
        return self.series[self.ends]

    @property
    def series_with_terms(self) -> Host:
        return np.unique(self.series_of_terms)

    @property
    def first_terms(self) -> Host:
        """The observation at which the first transition of each of those series ends."""
        return self.ends[run_begins(self.series_of_terms)]

    @property
    def run_of_terms(self) -> Host:
        """Transitions with the same number follow one another."""
        return np.cumsum(self.fresh)[self.ends]

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions(self.values[self.ends - 1], self.values[self.ends], self.steps[self.ends])

    def only(self, kept: Host) -> "Observations":
        """The same observations, with only the transitions that are `kept`.

        A filter cannot skip a stretch, so for a hidden state as many of the first ones are kept instead.
        """
        if kept.all():
            return self
        if self.counted is not None:
            return self.take(np.arange(self.ends[kept.sum()]))
        steps = self.steps.copy()
        steps[self.ends[~kept]] = 0.0
        return dataclasses.replace(self, steps=steps)

    def take(self, rows: Host) -> "Observations":
        """Whole series, by their rows in order. They keep their names and numbers."""
        return dataclasses.replace(
            self,
            **take({field: getattr(self, field) for field in _BY_ROW}, rows),
            segments=self.segments and self.segments.take(rows),
            lead=self.lead and self.lead.take(rows),
        )

    @cached_property
    def each_series(self) -> list["Observations"]:
        """Those that have a term, in order."""
        return [one for one in map(self.take, run_rows(run_begins(self.series))) if len(one.ends)]

    def of_series(self, number: int) -> "Observations":
        return self.take(np.flatnonzero(self.series == number))

    def segments_to(self, ends: Host) -> Segments:
        """Those of the steps to these observations, numbered from 0. Without inputs, a step is one segment."""
        if self.segments is None:
            return Segments(np.arange(len(ends)), self.steps[ends], np.zeros(len(ends)), {})
        return self.segments.take(ends)

    @cached_property
    def segments_of_terms(self) -> Segments:
        return self.segments_to(self.ends)

    def inputs(self, names: tuple[str, ...], share: float = 0.0) -> Float[Host, "inputs transitions"]:
        """The inputs after this share of the first segment of each transition."""
        if self.segments is None or not names:
            return np.zeros((0, len(self.ends)))
        return self.segments.at(names, self.segments.spans(self.ends)[0], share)

    @property
    def pieced(self) -> Host:
        """Whether an input changes within each transition."""
        if self.segments is None:
            return no_rows(self.ends)
        end = self.segments.end
        held = (column for name, column in self.segments.values.items() if name != TIME)
        changes = (np.diff(end) == 0) & np.any([np.diff(column) != 0 for column in (0 * end, *held)], axis=0)
        return np.isin(self.ends, end[1:][changes])

    def number_of(self, series: str | int) -> int:
        """The number of the series that a user names."""
        name = str(series) if str(series) in self.names else evened(str(series))
        if name not in self.names:
            raise DataError(unknown("series", series, self.names))
        return self.names.index(name)

    def where(self, index: int) -> str:
        """An observation as a message names it."""
        text = f"{self.place} {self.rows[index]}"
        if self.stamps is not None:
            stamp = time_text(self.stamps[index])
            text += f" ({stamp})" if self.stamps.dtype.kind == "M" else f" (time {stamp})"
        return text + (f" of series {self.names[self.series[index]]}" if len(self.names) > 1 else "")

    def transition_name(self, index: int) -> str:
        """A transition as a message names it."""
        where = self.where(self.ends[index])
        return where if self.place == "transition" or self.counted is not None else f"the transition to {where}"


_PLAIN = Wanted()


def observe(
    values: Any,
    *,
    times: Any = None,
    dt: Any = None,
    dim: int | None = None,
    inputs: Any = None,
    wanted: Wanted = _PLAIN,
) -> Observations:
    """Check the user's data and put them in order. `dim` is None for a scalar model."""
    if isinstance(values, Observations):
        return values
    if isinstance(values, Transitions):
        if wanted.observed:
            raise DataError("A system is fitted to series, not to Transitions. Pass the values and their times.")
        if times is not None or dt is not None:
            raise DataError("Transitions hold their own steps. Leave out times and dt.")
        seen = _from_transitions(values, dim)
        return dataclasses.replace(seen, **along_transitions(seen.steps, inputs, wanted)._asdict())
    if times is not None and dt is not None:
        raise DataError("Both times and dt were given. Pass one of them.")
    if not is_panel(values, dim):
        given = {
            name: columns.aligned(column, values, name) if name in wanted.columns else column
            for name, column in columns.by_name(inputs, wanted).items()
        }
        named = (column for column in given.values() if isinstance(column, str))
        if wanted.observed:
            values = named_columns(values, wanted.observed)
        series, doubts = one_series(values, times, dt, dim, (*wanted.columns, *named), wanted.observed)
        available = series.inputs or {}
        given = columns.renamed(given, available, wanted)
        return _from_series(series, doubts, dt, dim, {**available, **given}, wanted)
    parts = []
    for k, (member, own_times, own_dt, own_inputs) in enumerate(spread_over(values, times, dt, inputs)):
        try:
            parts.append(observe(member, times=own_times, dt=own_dt, dim=dim, inputs=own_inputs, wanted=wanted))
        except DataError as error:
            error.args = (f"In series {k}: {error}",)
            raise
    return _join(parts)


def spread_over(members: Any, times: Any, dt: Any, inputs: Any = None) -> list[tuple[Any, Any, Any, Any]]:
    """Each series with its times, step and inputs. Each may be shared, or be a list with one entry a series."""

    def each(setting: Any, name: str, separate: bool) -> list[Any]:
        if separate and len(setting) != len(members):
            raise DataError(f"There are {len(members)} series but {len(setting)} entries in {name}.")
        return list(setting) if separate else [setting] * len(members)

    nested = is_panel(times, None) or getattr(times, "ndim", 1) == 2
    listed = isinstance(dt, list | tuple) or np.ndim(dt) > 0
    if isinstance(inputs, Mapping):
        spread = {
            name: each(column, f"the input {name!r}", _for_each(column, members)) for name, column in inputs.items()
        }
        tables = [{name: each_series[k] for name, each_series in spread.items()} for k in range(len(members))]
    else:
        tables = each(inputs, "inputs", isinstance(inputs, list | tuple) and not are_names(inputs))
    return list(zip(members, each(times, "times", nested), each(dt, "dt", listed), tables, strict=True))


def _for_each(column: Any, members: Any) -> bool:
    """Whether an input of a list of series has an entry for each of them, and not one for each row."""
    if isinstance(column, list | tuple) and any(map(np.ndim, column[:1])):
        return True
    if np.shape(column) == (len(members),):  # It is one for each row only if every series has that many.
        return set(map(len, members)) != {len(members)}
    return np.ndim(column) == 2


def _shaped(values: Host, dim: int | None) -> Host:
    if values.ndim == 1 and dim in (None, 1):
        return values if dim is None else values[:, None]
    if values.ndim == 2 and values.shape[1] == (dim or 1):
        return values[:, 0] if dim is None else values
    if dim is None:
        raise DataError(
            f"A scalar model takes one value a row, but the values have shape {values.shape}. "
            "Pass several series as a list, or read their columns with wide=True (--wide)."
        )
    raise DataError(f"The values must have shape (observations, {dim}), but they have shape {values.shape}.")


def _from_series(
    series: Series, doubts: list[str], dt: Any, dim: int | None, given: Mapping[str, Any], wanted: Wanted
) -> Observations:
    series, events = without_placeholders(series, given, wanted)
    series, given = with_flags(series, given, wanted)
    values = _shaped(series.values, dim)
    count = len(values)
    if series.times is None and dt is None:
        raise DataError(
            "The values have no times, and a step is never guessed. "
            "Pass dt (--dt), times, or a pandas Series with a time index."
        )
    if series.times is not None and len(series.times) != count:
        raise DataError(f"Unequal lengths: {count} values and {len(series.times)} times. Give each a time.")
    names, codes = _codes(series.groups, count)
    rows = np.arange(count) if series.lines is None else series.lines
    place = "row" if series.lines is None else "line"
    flat = values.reshape(count, dim or 1)
    seen = np.asarray(~np.isnan(flat).any(axis=1)) | bool(wanted.observed)
    partial = ~seen & ~np.isnan(flat).all(axis=1)
    if partial.any():
        raise DataError(
            f"Only some coordinates are missing in {place} {rows[partial][0]}. The likelihood needs "
            "whole observations: set the rest of that row to NaN to skip it."
        )
    if seen.sum() < 2:
        raise DataError(f"A transition takes two observed values, but the series has {seen.sum()}.")

    order, disorder = in_order(
        series.times, codes, seen, rows, place, stepped=dt is not None, replicates=wanted.replicates
    )
    doubts = doubts + disorder + columns.forgotten(given, wanted)
    position = np.flatnonzero(seen[order])
    kept = order[position]
    if dt is None:
        assert series.times is not None
        ticks, per_unit, origin, unit = read_clock(series.times[kept], series.time_unit)
        elapsed = None
        times = origin + ticks / per_unit
        steps = np.diff(ticks) / per_unit
        ordered = series.times[order]
        is_new = np.append(True, ordered[1:] != ordered[:-1]) | run_begins(codes[order]) | (not wanted.replicates)
        doubts += step_doubts(ordered[is_new], codes[order][is_new])
    else:
        elapsed, steps = _stepped(dt, len(order), position)
        times = elapsed[position] - elapsed[np.searchsorted(codes[order], codes[kept])]
        unit = "as in dt" + (f", {float(dt):.6g} a row" if np.ndim(dt) == 0 else "")
        if np.ndim(dt) == 0 and series.times is not None:
            doubts += absent_rows(series.times[order], codes[order])
    joined = np.diff(codes[kept]) == 0
    steps = np.concatenate([[0.0], np.where(joined, steps, 0.0)])
    if series.lines is None and (k := suspect_mark(values)) is not None:
        doubts.append(
            f"The value in row {k} looks like a mark for a missing one, but was taken as it stands. Replace it with "
            "NaN, or name it with missing= in sam.as_series."
        )
    observed = Observations(
        values=values[kept],
        times=times,
        steps=steps,
        series=codes[kept],
        rows=rows[kept],
        stamps=take(series.times, kept),
        place=place,
        names=names,
        gaps=int((np.diff(position) - 1)[joined].sum()),
        unit=unit,
        name=series.name,
        doubts=tuple(doubts),
        appearance=in_order_of_appearance(codes, rows),
        events=events,
    )
    _refuse_infinite(observed, np.isinf(observed.values))
    if not (wanted.columns or wanted.held or wanted.lead or wanted.origin):
        return observed
    aligned = along_series(series, RowOrder(order, codes[order], position, steps, elapsed), given, wanted)
    doubts += [doubt for column in wanted.labels for doubt in case_doubts(aligned.columns[label_of(column)])]
    aligned = aligned._replace(doubts=(*doubts, *aligned.doubts))
    return dataclasses.replace(observed, origin=wanted.origin, **aligned._asdict())


def _codes(groups: Host | None, count: int) -> tuple[tuple[str, ...], Host]:
    if groups is None:
        return ("",), np.zeros(count, int)
    names, codes = np.unique(groups, return_inverse=True)
    return tuple(map(str, names)), codes


def in_order_of_appearance(series: Host, rows: Host) -> tuple[int, ...]:
    """The distinct series by their first row. Those that share it, as a wide file's columns do, keep their order."""
    return tuple(dict.fromkeys(series[np.argsort(rows, kind="stable")].tolist()))


def _stepped(dt: Any, count: int, position: Host) -> tuple[Host, Host]:
    """The time of every row, and the steps between those at `position`, when each row takes one `dt`."""
    step = to_numbers(dt, "steps in dt")
    if not np.all(np.isfinite(step) & (step > 0)):
        raise DataError(f"dt must be positive and finite, but it is {dt}.")
    if step.ndim == 0:
        return np.arange(count) * step, np.diff(position) * step
    if step.shape != (count - 1,):
        raise DataError(f"Unequal lengths: {count} values need {count - 1} steps, but dt has {step.size}.")
    elapsed = np.concatenate([[0.0], np.cumsum(step)])
    return elapsed, np.add.reduceat(step[: position[-1]], position[:-1])


def _refuse_infinite(seen: Observations, bad: Host) -> None:
    if (bad := np.unique(bad.nonzero()[0])).size:
        raise DataError(
            f"Infinite or undefined values: {bad.size}, the first in {seen.where(bad[0])}. "
            "Remove them, or mark them as missing with NaN in a series."
        )


def _from_transitions(data: Transitions, dim: int | None) -> Observations:
    v = _shaped(to_numbers(data.v), dim)
    w = _shaped(to_numbers(data.w), dim)
    dt = to_numbers(data.dt, "steps in dt")
    if len(v) != len(w) or dt.shape not in ((), (len(v),)) or not len(v):
        raise DataError(f"Unequal or zero lengths: v has {len(v)} rows, w {len(w)} and dt {dt.size}.")
    if not np.all(np.isfinite(dt) & (dt > 0)):
        raise DataError("Every step in dt must be positive and finite.")
    fresh = np.concatenate([[True], (v[1:] != w[:-1]).reshape(len(v) - 1, dim or 1).any(axis=1)])
    ends = np.arange(len(v)) + np.cumsum(fresh)
    values = np.empty((ends[-1] + 1, *v.shape[1:]))
    steps = np.zeros(len(values))
    rows = np.zeros(len(values), int)
    values[ends - 1] = v
    rows[ends - 1] = np.arange(len(v))
    values[ends] = w
    rows[ends] = np.arange(len(v))
    steps[ends] = dt
    seen = Observations(values, np.cumsum(steps), steps, np.zeros_like(rows), rows, "transition")
    _refuse_infinite(seen, ~np.isfinite(values))
    return seen


def _join(parts: list[Observations]) -> Observations:
    """A list of series, as one panel."""

    def each(field: str) -> list[Any]:
        return [getattr(part, field) for part in parts]

    def common(field: str, otherwise: str) -> str:
        return each(field)[0] if len(set(each(field))) == 1 else otherwise

    def renumbered(field: str) -> Host:
        offsets = np.cumsum([0, *map(len, each("names"))])
        return np.concatenate([*map(np.add, each(field), offsets)])

    def segments(field: str) -> Segments | None:
        return Segments.joined(each(field), [*map(len, each("values"))]) if any(each(field)) else None

    named = {unit for unit in each("unit") if not unit.startswith("as in")}
    if len(named) > 1:
        raise DataError(f"The series measure time in {' and '.join(sorted(named))}. Give them one time_unit.")
    stamped = {None if stamps is None else stamps.dtype.kind for stamps in each("stamps")}
    return dataclasses.replace(
        parts[0],
        **{field: concatenated(each(field)) for field in ("values", "times", "steps", "rows", "columns")},
        series=renumbered("series"),
        appearance=tuple(renumbered("appearance").tolist()),
        names=tuple(f"{k} {name}".strip() for k, part in enumerate(parts) for name in part.names),
        doubts=tuple(f"In series {k}: {doubt}" for k, part in enumerate(parts) for doubt in part.doubts)[:NAMED],
        stamps=concatenated(each("stamps")) if len(stamped) == 1 else None,
        place=common("place", "row or line"),
        unit=common("unit", "as given for each series"),
        segments=segments("segments"),
        lead=segments("lead"),
        gaps=sum(each("gaps")),
        events=sum(each("events")),
    )
