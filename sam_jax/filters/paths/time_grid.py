"""The rows of some problems laid end to end, and the gaps between them cut into substeps."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.core.systems.scheme import Scheme, Substep
from sam_jax.filters.kalman import Role
from sam_jax.filters.systems.rows import Layout, with_equal_cuts
from sam_jax.numerics.indexing import all_rows, concatenated, owners, take

_ROUNDING = 0.2  # A gap that is longer than the usual one by less than this share gets no further substep.


class Schedule(NamedTuple):
    """One entry for each row."""

    gaps: Substep  # The whole way to it, as one substep.
    substeps: Host  # Into how many that is cut, at the least.
    counts: Host
    given: Host  # Whether it is one of the first rows, which determine the diffuse states.
    sign: Host  # −1 for the copy of such a row, whose likelihood is divided out.
    term: Host  # The row that counts, among its problem's, to whose term it adds.
    owner: Host
    cuts: Host  # The shares of the gap at which a coefficient switches, padded with 1. A substep ends at each.
    conditions: Host  # Whether the likelihood is conditional on each of its cells.

    @classmethod
    def of(cls, layout: Layout) -> Self:
        """The rows as they stand."""
        rows = layout.rows
        moves = jax.tree.map(lambda part: np.asarray(part)[..., rows.move].T, layout.moves)
        role = np.asarray(rows.role)
        series = np.cumsum(rows.fresh) - 1
        places = np.arange(len(rows.fresh))
        every = all_rows(places)
        lengths = moves.length[moves.length > 0]
        own = {name: part for name, part in moves._asdict().items() if name != "cuts"}
        gaps = Substep(**own, ends=every, inputs=rows.inputs.T, y=rows.y.T, seen=role.T != Role.MISSING)
        usual = max(np.median(lengths), lengths.mean()) if len(lengths) else 1.0
        substeps = np.maximum(np.ceil(moves.length / usual - _ROUNDING), 1).astype(int)
        stretches = 1 + (moves.cuts < 1).sum(axis=1)
        substeps = -(-substeps // stretches) * stretches
        counts = (role == Role.COUNTS).any(axis=0)
        last = np.full(series[-1] + 1, -1)
        np.maximum.at(last, series, np.where((role == Role.DETERMINES).any(axis=0), places, -1))
        term = np.minimum(np.cumsum(counts) - counts, np.cumsum(np.bincount(series, counts)).astype(int)[series] - 1)
        given = places <= last[series]
        conditions = gaps.seen & (role.T != Role.COUNTS)
        return cls(gaps, substeps, counts, given, 1.0 * every, term, 0 * places, moves.cuts, conditions)

    @classmethod
    def for_likelihoods(cls, layouts: Sequence[Layout]) -> Self:
        """Each layout is a problem. A series with no term is left out, and the given rows of the rest are copied."""
        schedules = []
        for k, whole in enumerate(map(cls.of, with_equal_cuts(layouts))):
            used = (np.bincount(whole.series, whole.counts) > 0)[whole.series]
            whole = whole._replace(owner=whole.owner + k)
            copy = whole._replace(sign=-whole.sign, gaps=whole.gaps._replace(seen=whole.conditions))
            schedules += [whole.take(used), copy.take(used & whole.given)]
        return concatenated(schedules)

    def take(self, rows: Any) -> Self:
        return take(self, rows)

    @property
    def series(self) -> Host:
        return np.cumsum(self.gaps.begins) - 1


@dataclasses.dataclass(frozen=True, eq=False)
class TimeGrid:
    """A schedule with so many times its least substeps. That `fineness` is a power of 2."""

    schedule: Schedule
    fineness: int

    @cached_property
    def _counts(self) -> Host:
        return np.where(self.schedule.gaps.begins, 1, self.fineness * self.schedule.substeps)

    @cached_property
    def row(self) -> Host:
        """Of each substep."""
        return owners(self._counts)

    @cached_property
    def ends(self) -> Host:
        """The last substep of each row."""
        return np.cumsum(self._counts) - 1

    @property
    def firsts(self) -> Host:
        """The first substep of each row."""
        return self.ends + 1 - self._counts

    @cached_property
    def owner(self) -> Host:
        return self.schedule.owner[self.row]

    def _shares(self, even: Host) -> Host:
        """From even shares of each substep's gap to those that give every stretch between two cuts as many substeps."""
        ends = np.pad(self.schedule.cuts[self.row], ((0, 0), (1, 1)), constant_values=((0, 0), (0.0, 1.0)))
        place = even * (ends < 1).sum(axis=1)
        return (np.diff(ends) * np.clip(place[:, None] - np.arange(ends.shape[1] - 1), 0, 1)).sum(axis=1)

    @cached_property
    def substeps(self) -> Substep:
        gap = take(self.schedule.gaps, self.row)
        count = self._counts[self.row]
        left = self.ends[self.row] - np.arange(len(self.row))
        start, end = (self._shares(1 - k / count) for k in (left + 1, left))
        before, after = (gap.after - (1 - share)[:, None] * (gap.after - gap.before) for share in (start, end))
        first = left == count - 1
        last = left == 0
        return Substep(
            gap.length * (end - start),
            gap.begins,
            gap.jumps & first,
            last,
            before,
            after,
            gap.inputs,
            gap.y,
            gap.seen & last[:, None],
        )

    @cached_property
    def finer(self) -> "TimeGrid":
        return TimeGrid(self.schedule, 2 * self.fineness)

    @property
    def parents(self) -> Host:
        """For each substep of the finer time grid, the one here that it is part of."""
        return np.repeat(np.arange(len(self.row)), np.where(self.substeps.begins, 1, 2))

    def split_shocks(
        self, scheme: Scheme, shocks: Float[Host, "substeps shocks ..."], rng: np.random.Generator | None
    ) -> Host:
        """Those of the finer time grid, on the same Brownian path. Without `rng`, that runs straight."""
        parents = self.parents
        count = scheme.noises
        finer = shocks[parents]
        moving = np.flatnonzero(~self.substeps.begins[parents])
        pieces = shocks[~self.substeps.begins, : 2 * count].reshape(len(moving), count, *shocks.shape[2:])
        detail = 0.0 if rng is None else rng.standard_normal(pieces.shape, np.float32)
        finer[moving, : 2 * count] = np.hstack([pieces + detail, pieces - detail]) * 0.5**0.5
        return np.asarray(finer)

    def noise(self, scheme: Scheme, draws: int, key: Sequence[int]) -> Float[Host, "substeps shocks draws"]:
        """Standard normals. With one key, time grids of any fineness have the same Brownian paths."""
        rng = np.random.default_rng(key)
        time_grid = TimeGrid(self.schedule, 1)
        noise: Host = rng.standard_normal((len(time_grid.row), scheme.shocks, draws), np.float32)
        while time_grid.fineness < self.fineness:
            noise = time_grid.split_shocks(scheme, noise, rng)
            time_grid = time_grid.finer
        return noise
