"""What changes along a series besides its state: the inputs, which hold from each row to the next, and the time `t`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Array, Host
from sam_jax.numerics.indexing import concatenated, take

TIME = "t"


class Steps(NamedTuple):
    """Transitions in equally many segments, with items last. It is a pytree."""

    length: Float[Array, "segments items"]
    inputs: Float[Array, "inputs segments items"]  # In the model's order. `t` is that at the start.
    pace: Float[Array, "segments items"]  # How fast `t` runs, for each unit of the steps.


class Segments(NamedTuple):
    """Stretches over which the inputs hold. A step has several if an input changes on a row whose value is missing."""

    end: Int[Host, " segments"]  # The observation at which its step ends. These rise.
    length: Float[Host, " segments"]
    pace: Float[Host, " segments"]
    values: Mapping[str, Host]

    @classmethod
    def merged(cls, end: Host, length: Host, held: Mapping[str, Host], span: Host | None) -> Self:
        """With neighbours joined where nothing changes. `span` holds `t` at the start and at the end of each."""
        kept = np.flatnonzero(length > 0)
        same = np.all([column[kept[1:]] == column[kept[:-1]] for column in (end, *held.values())], axis=0)
        firsts = np.flatnonzero(np.append(True, ~same)[: len(kept)])
        first = kept[firsts]
        last = kept[np.append(firsts, len(kept))[1:] - 1]
        length = np.add.reduceat(length[kept], firsts)
        values = {name: column[first] for name, column in held.items()}
        if span is None:
            return cls(end[first], length, np.zeros(len(first)), values)
        return cls(end[first], length, (span[1, last] - span[0, first]) / length, values | {TIME: span[0, first]})

    @classmethod
    def joined(cls, given: Sequence["Segments | None"], sizes: Sequence[int]) -> "Segments":
        """One after another. `sizes` are the numbers of their observations."""
        offsets = np.cumsum([0, *sizes])
        parts = [part._replace(end=part.end + offset) for part, offset in zip(given, offsets, strict=False) if part]
        return concatenated(parts)

    def with_more(self, others: "Segments") -> "Segments":
        """These and those of other steps of the same observations."""
        both = Segments.joined([self, others], [0, 0])
        return take(both, np.argsort(both.end, kind="stable"))

    def spans(self, ends: Host) -> tuple[Host, Host]:
        """The first segment of each step that ends at one of these observations, and how many it has."""
        first = np.searchsorted(self.end, ends)
        return first, np.searchsorted(self.end, ends, "right") - first

    def take(self, ends: Host, renumbered: Host | None = None) -> "Segments":
        """Those of the steps that end at these observations, which get new numbers: by default 0, 1, …"""
        first, count = self.spans(ends)
        rows = np.repeat(first - np.cumsum(count) + count, count) + np.arange(count.sum())
        end = np.repeat(np.arange(len(ends)) if renumbered is None else renumbered, count)
        return take(self, rows)._replace(end=end)

    def table(self, names: Sequence[str], rows: Host) -> Host:
        """The inputs where these segments start, on a new first axis."""
        return np.reshape([self.values[name][rows] for name in names], (len(names), *rows.shape))

    def at(self, names: Sequence[str], rows: Host, share: Host | float) -> Host:
        """The inputs after this share of each of these segments."""
        table = self.table(names, rows)
        if TIME in names:
            table[names.index(TIME)] += share * self.length[rows] * self.pace[rows]
        return table

    def typical(self, names: Sequence[str]) -> Host:
        """The inputs in the middle of the first step's longest segment, since at its ends a model may be singular."""
        return self.at(names, np.asarray(np.argmax(self.length[self.end == self.end[0]])), 0.5)

    def steps(self, names: Sequence[str], ends: Host, size: int) -> Steps:
        """The steps to these observations, with their segments cut so that each has `size` of them."""
        first, count = self.spans(ends)
        slots = np.arange(size)[:, None]
        segment = slots * count // size
        begins = -(-segment * size // count)
        parts = -(-(segment + 1) * size // count) + (-segment * size // count)
        rows = first + segment
        return Steps(self.length[rows] / parts, self.at(names, rows, (slots - begins) / parts), self.pace[rows])
