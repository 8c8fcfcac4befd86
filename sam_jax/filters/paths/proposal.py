"""A frozen path on a tape, and the policies that are made around it at any θ."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from sam_jax._types import Array, Host, Mask
from sam_jax.core.systems.policy import Frozen, Linear, Outlook, Policy, Sight, Smoothed, policies, smoothed
from sam_jax.core.systems.scheme import Scheme, Stride
from sam_jax.engine.evaluator import Sloped, along, part_of
from sam_jax.filters.paths.tape import Tape
from sam_jax.numerics.indexing import take

_KNOWN = 1e-6  # A state whose standard deviation is a smaller share of its size is known.

_MILLISECONDS = 0.0025  # Of one stride of one block, for each state and each of its derivatives. A call costs 12 such.
_BENT = 4.0  # A noise that is not additive makes it this many times dearer.
_PINNED = 6.0  # Meeting the pinned columns of a row costs so many strides.


def _policies(scheme: Scheme, outlook: Outlook, theta: Array, data: tuple[Stride, Frozen, Sight]) -> Any:
    return policies(scheme, theta, outlook, *data)


def _smoothed(_: None, law: Smoothed, found: tuple[Policy, Linear], strides: Stride) -> Any:
    return smoothed(law, strides, *found)


class Look(NamedTuple):
    """What the linear system says after each stride. The fields are as in `smoothed` and `Linear`."""

    laws: Smoothed
    kicks: Any
    height: Any
    unseen: Any  # With its derivatives, on a second axis.


@dataclasses.dataclass(frozen=True, eq=False)
class Proposal:
    """A path on a tape: the state after each stride, and the kicks that lead there."""

    scheme: Scheme
    tape: Tape
    z: Host
    kicks: Host

    @property
    def frozen(self) -> Frozen:
        return Frozen(
            np.where(self.tape.strides.begins[:, None], self.z, np.roll(self.z, 1, axis=0)), self.z, self.kicks
        )

    @cached_property
    def costs(self) -> Host:
        """About the milliseconds of one block of draws for each problem, on this tape and the finer one together."""
        strides = 3 + 2 * _PINNED * self.tape.strides.seen[:, [*self.scheme.pinned]].any(axis=1)
        each = _MILLISECONDS * (12 + self.scheme.size * (1 + len(self.scheme.parts.params)))
        return np.bincount(self.tape.owner, strides) * each * (1.0 if self.scheme.traits.additive else _BENT)

    def finer(self) -> "Proposal":
        """The same path, on a tape with twice the strides."""
        tape = self.tape
        parents = self.tape.parents
        halfway = np.append(parents[1:] == parents[:-1], False) & ~tape.strides.jumps[parents]
        z = np.where(halfway[:, None], (self.frozen.start + self.z)[parents] / 2, self.z[parents])
        return Proposal(self.scheme, tape.finer, z, tape.split_kicks(self.scheme, self.kicks, None))

    def policies(self, theta: Any, active: Mask, sight: Sight | None = None) -> Any:
        """Each stride's policy and its linear system. θ is `Sloped` or traced, and so are they."""
        tape = self.tape
        size = self.scheme.size
        data = tape.strides, self.frozen, sight or Sight(*np.ones((2, len(self.z)), bool))
        nothing = Outlook(np.zeros((size, size)), np.zeros(size))
        each = take(theta, tape.owner)
        return along(_policies, self.scheme, nothing, each, data, wanted=active[tape.owner], reverse=True)

    def heights(self, found: Any) -> Any:
        """The linear system's log weight of each row."""

        def by_row(found: tuple[Policy, Linear]) -> Array:
            if isinstance(height := found[1].height, np.ndarray):
                return np.add.reduceat(height, self.tape.firsts)
            return jax.ops.segment_sum(height, self.tape.row, len(self.tape.ends))

        return part_of(by_row, found)

    def look(self, found: Sloped, active: Mask) -> Look:
        tape = self.tape
        blank = Smoothed.blank(self.scheme.size)
        (laws, kicks, unseen), slopes = along(_smoothed, None, blank, found, tape.strides, wanted=active[tape.owner])
        return Look(laws, kicks, found.value[1].height, Sloped(unseen, slopes[2]).table())

    def variances(self, look: Look) -> tuple[Host, Host]:
        """Of each state after each stride, and the least that counts."""
        series = self.tape.course.series[self.tape.row]
        sizes = np.array([np.bincount(series, one * one) for one in self.z.T]).T / np.bincount(series)[:, None]
        logs = self.scheme.parts.bounded
        return np.abs(look.laws.covariance.diagonal(axis1=1, axis2=2)), _KNOWN**2 * (sizes[series] + logs) + 1e-200
