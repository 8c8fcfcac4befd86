"""Values with their times, as a user holds them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.clock import read_clock, time_text, unit_name
from sam_jax.data.times import in_unit, named_unit


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """One series or a panel, which `fit` takes as `values`. `read_series` and `as_series` make one.

    Attributes:
        values: one row an observation, with NaN where it is missing.
        times: numbers, dates or durations; None if the rows have no times.
        groups: for a panel, the name of each row's series.
        time_unit: the unit in which dates and durations are measured; years if None.
        name: what the values are called.
        time_name: what the times are called.
        lines: for a file, the line of each row.
        inputs: the other columns by name, from which a fit takes its inputs and the labels for `by=`.
        timezone: the zone from which the times were converted to UTC, if it is known. An `origin` is read in it.
        signs: if some values were written as limits, the sign before each: "<", "<=", ">", ">=" or "".

    >>> len(sam.Series(np.array([1.0, 2.0, 4.0]), times=np.array([0.0, 1.0, 3.0])))
    3
    """

    values: Host
    times: Host | None = None
    groups: Host | None = None
    time_unit: str | None = None
    name: str | None = None
    time_name: str | None = None
    lines: Host | None = None
    inputs: Mapping[str, Host] | None = None
    timezone: Any = None
    signs: Host | None = None

    @property
    def censored(self) -> Host:
        """For each value: −1 if the true reading lies below it, +1 if it lies above, and 0 if it was measured."""
        signs = np.full(self.values.shape, "") if self.signs is None else self.signs
        return (1.0 * np.isin(signs, (">", ">=")) - np.isin(signs, ("<", "<="))) * ~np.isnan(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<Series: {self.describe()}>"

    def _where(self, row: int) -> str:
        """A row as a message names it."""
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"

    def _in_unit(self, unit: str | None) -> "Series":
        """With steps in this unit. Times that are numbers are converted if their own unit is known."""
        if unit is None:
            return self
        known = named_unit(self.time_name) if self.time_unit is None else unit_name(self.time_unit)
        return replace(self, times=None if self.times is None else in_unit(self.times, known, unit), time_unit=unit)

    def describe(self, dt: object = None) -> str:
        """Say how the data were read, so that you can check it before a fit.

        Args:
            dt: the step that the fit will be given, which overrides the unit of time.

        Returns:
            One line on the columns, the rows, the gaps, the span and the unit of time.

        >>> "100 rows, 0 missing" in sam.datasets.nile().describe()
        True
        """
        seen = ~np.isnan(self.values.reshape(len(self), -1)).any(axis=1)
        parts = [f"{self.name!r}" if self.name else "values"]
        if self.time_name:
            parts[0] += f" against {self.time_name!r}"
        parts += [f"{len(self):,} rows", f"{(~seen).sum():,} missing"]
        if self.signs is not None:
            parts.append(f"{np.count_nonzero(self.censored):,} censored")
        if self.groups is not None:
            parts.append(f"{len(set(self.groups.tolist())):,} series")
        unit = "none"
        if self.times is not None and seen.any():
            times = self.times[seen]
            parts.append(f"{time_text(times.min())} to {time_text(times.max())}")
            unit = read_clock(times, self.time_unit).unit
        return ", ".join([*parts, f"time unit: {unit}" if dt is None else f"time unit: as in dt, {dt} a row"])
