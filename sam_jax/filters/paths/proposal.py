"""A frozen path on a time grid, and the policies that are made around it at any θ."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Array, Host, Mask
from sam_jax.core.systems.policy import CostToGo, Frozen, Linear, Lookahead, Policy, Smoothed, policies, smoothed
from sam_jax.core.systems.scheme import Scheme, Substep
from sam_jax.engine.evaluator import Sloped, along, part_of
from sam_jax.filters.paths.time_grid import TimeGrid
from sam_jax.numerics.indexing import take

_KNOWN = 1e-6  # A state whose standard deviation is a smaller share of its size is known.

_MILLISECONDS = 0.0025  # Of one substep of one block, for each state and each of its derivatives. A call costs 12 such.
_BENT = 4.0  # A noise that is not additive makes it this many times dearer.
_PINNED = 6.0  # Meeting the pinned columns of a row costs so many substeps.


def _policies(scheme: Scheme, cost_to_go: CostToGo, theta: Array, data: tuple[Substep, Frozen, Lookahead]) -> Any:
    return policies(scheme, theta, cost_to_go, *data)


def _smoothed(_: None, law: Smoothed, found: tuple[Policy, Linear], substeps: Substep) -> Any:
    return smoothed(law, substeps, *found)


class Approximation(NamedTuple):
    """What the linear system says after each substep. The fields are as in `smoothed` and `Linear`."""

    laws: Smoothed
    shocks: Any
    height: Any
    unseen: Any  # With its derivatives, on a second axis.


@dataclasses.dataclass(frozen=True, eq=False)
class Proposal:
    """A path on a time grid: the state after each substep, and the shocks that lead there."""

    scheme: Scheme
    time_grid: TimeGrid
    z: Host
    shocks: Host

    @property
    def frozen(self) -> Frozen:
        return Frozen(
            np.where(self.time_grid.substeps.begins[:, None], self.z, np.roll(self.z, 1, axis=0)), self.z, self.shocks
        )

    @cached_property
    def costs(self) -> Host:
        """About the milliseconds of one block of draws for each problem, on this grid and the finer one together."""
        substeps = 3 + 2 * _PINNED * self.time_grid.substeps.seen[:, [*self.scheme.pinned]].any(axis=1)
        each = _MILLISECONDS * (12 + self.scheme.size * (1 + len(self.scheme.parts.params)))
        return np.bincount(self.time_grid.owner, substeps) * each * (1.0 if self.scheme.traits.additive else _BENT)

    def finer(self) -> "Proposal":
        """The same path, on a time grid with twice the substeps."""
        time_grid = self.time_grid
        parents = time_grid.parents
        halfway = np.append(parents[1:] == parents[:-1], False) & ~time_grid.substeps.jumps[parents]
        z = np.where(halfway[:, None], (self.frozen.start + self.z)[parents] / 2, self.z[parents])
        return Proposal(self.scheme, time_grid.finer, z, time_grid.split_shocks(self.scheme, self.shocks, None))

    def policies(self, theta: Sloped, active: Mask, lookahead: Lookahead | None = None) -> Sloped:
        """Each substep's policy and its linear system."""
        time_grid = self.time_grid
        size = self.scheme.size
        data = time_grid.substeps, self.frozen, lookahead or Lookahead(*np.ones((2, len(self.z)), bool))
        nothing = CostToGo(np.zeros((size, size)), np.zeros(size))
        each = take(theta, time_grid.owner)
        return along(_policies, self.scheme, nothing, each, data, wanted=active[time_grid.owner], reverse=True)

    def heights(self, found: Sloped) -> Sloped:
        """The linear system's log weight of each row."""
        return part_of(lambda found: np.add.reduceat(found[1].height, self.time_grid.firsts), found)

    def approximation(self, found: Sloped, active: Mask) -> Approximation:
        time_grid = self.time_grid
        blank = Smoothed.blank(self.scheme.size)
        (laws, shocks, unseen), slopes = along(
            _smoothed, None, blank, found, time_grid.substeps, wanted=active[time_grid.owner]
        )
        return Approximation(laws, shocks, found.value[1].height, Sloped(unseen, slopes[2]).table())

    def variances(self, approximation: Approximation) -> tuple[Host, Host]:
        """Of each state after each substep, and the least that counts."""
        series = self.time_grid.schedule.series[self.time_grid.row]
        sizes = np.array([np.bincount(series, one * one) for one in self.z.T]).T / np.bincount(series)[:, None]
        logs = self.scheme.parts.bounded
        return np.abs(approximation.laws.covariance.diagonal(axis1=1, axis2=2)), _KNOWN**2 * (
            sizes[series] + logs
        ) + 1e-200
