"""A frozen path on a tape, and the policies that are made around it at any θ."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.core.systems.policy import Frozen, Outlook, Policy, Sight, Smoothed, policies, smoothed
from sam_jax.core.systems.scheme import Scheme
from sam_jax.filters.paths.tape import Tape
from sam_jax.runtime.compile import SMALL_MATRICES, kernel
from sam_jax.runtime.derivatives import directions, with_tangents

_KNOWN = 1e-6  # A state whose standard deviation is a smaller share of its size is known.
_LONG = 150  # From so many rows on, a kernel without derivatives saves more time than it takes to compile.

_MILLISECONDS = 0.03  # Of one stride of one block, however small the system.
_MILLISECONDS_A_TANGENT = 0.0025  # Each state adds this for its value, and again for each parameter.
_BENT = 4.0  # A noise that is not additive makes it this many times dearer.
_PINNED = 6.0  # Meeting the pinned columns of a row costs so many strides.


@kernel(static=1, options=SMALL_MATRICES)
def _policies(scheme: Scheme, theta: Array, outlook: Outlook, slopes: Outlook, *data: Any) -> Any:
    tangents = directions(theta, 1)[: len(slopes.v)], slopes
    return with_tangents(lambda at: policies(scheme, *at, *data), (theta, outlook), tangents)


@kernel(static=0, options=SMALL_MATRICES)
def _smoothed(at: Any, slopes: Any, strides: Any) -> Any:
    (last, (laws, kicks, unseen)), (onward, (*_, tangents)) = with_tangents(
        lambda at: smoothed(at[0], strides, *at[1]), at, slopes
    )
    return last, onward, Look(laws, kicks, at[1][1].height, jnp.vstack([unseen, tangents]).T)


class Look(NamedTuple):
    """What the linear system says after each stride. The fields are as in `smoothed` and `Linear`."""

    laws: Smoothed
    kicks: Any
    height: Any
    unseen: Any  # With its derivatives, on a second axis.


Policies = dict[int, tuple[tuple[Policy, Any], tuple[Policy, Any]]]
"""For some chunks: the policies with their linear systems, and the derivatives of both."""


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
    def chunks(self) -> list[Frozen]:
        return self.tape.cut(self.frozen)

    @cached_property
    def costs(self) -> Host:
        """About the milliseconds of one block of draws for each problem, on this tape and the finer one together."""
        strides = 3 + 2 * _PINNED * self.tape.strides.seen[:, [*self.scheme.pinned]].any(axis=1)
        each = _MILLISECONDS + _MILLISECONDS_A_TANGENT * self.scheme.size * (1 + len(self.scheme.parts.params))
        return np.bincount(self.tape.owner, strides) * each * (1.0 if self.scheme.traits.additive else _BENT)

    def finer(self) -> "Proposal":
        """The same path, on a tape with twice the strides."""
        tape, parents = self.tape, self.tape.parents
        halfway = np.append(parents[1:] == parents[:-1], False) & ~tape.strides.jumps[parents]
        z = np.where(halfway[:, None], (self.frozen.start + self.z)[parents] / 2, self.z[parents])
        return Proposal(self.scheme, tape.finer, z, tape.split_kicks(self.scheme, self.kicks, None))

    def finer_on(self, rows: Mask, finer: "Proposal") -> "Proposal":
        """With the strides of that one on these rows."""
        row = np.append(self.tape.row, finer.tape.row)
        kept = np.flatnonzero(np.append(~rows[self.tape.row], rows[finer.tape.row]))
        order = kept[np.argsort(row[kept], kind="stable")]
        z, kicks = np.vstack([self.z, finer.z])[order], np.vstack([self.kicks, finer.kicks])[order]
        return Proposal(self.scheme, self.tape.finer_on(rows), z, kicks)

    @property
    def full_sight(self) -> Sight:
        return Sight(*np.ones((2, len(self.z)), bool))

    def policies(self, theta: Theta, active: Mask, sight: Sight | None = None, sloped: bool = False) -> Policies:
        """Unless they are `sloped`, they may come without derivatives."""
        tape, size, found, sight = self.tape, self.scheme.size, {}, sight or self.full_sight
        count = theta.shape[1] * (sloped or len(tape.ends) < _LONG)
        carry = [Outlook(np.zeros((*n, size, size)), np.zeros((*n, size))) for n in ((), (count,))]
        for k in reversed(tape.chunks_of(active)):
            data = tape.chunks[k], self.chunks[k], tape.chunk(sight, k)
            both = _policies(self.scheme, theta[tape.chunk(tape.owner, k)], *carry, *data)
            carry, found[k] = [part[0] for part in both], (both[0][1], both[1][1])
        return dict(reversed(found.items()))

    def heights(self, found: Policies) -> Host:
        """The linear system's log weight of each row, with its derivatives on a second axis."""
        chunks = {k: np.vstack([own[1].height, tangents[1].height]).T for k, (own, tangents) in found.items()}
        return np.add.reduceat(self.tape.joined(chunks), self.tape.firsts)

    def look(self, found: Policies) -> Look:
        params = len(next(iter(found.values()))[1][1].height)
        law, slopes, chunks = Smoothed.blank(self.scheme.size), Smoothed.blank(self.scheme.size, params), {}
        for k, (values, tangents) in found.items():
            law, slopes, chunks[k] = _smoothed((law, values), (slopes, tangents), self.tape.chunks[k])
        look: Look = self.tape.joined(chunks)
        return look

    def variances(self, look: Look) -> tuple[Host, Host]:
        """Of each state after each stride, and the least that counts."""
        series = self.tape.course.series[self.tape.row]
        sizes = np.array([np.bincount(series, one * one) for one in self.z.T]).T / np.bincount(series)[:, None]
        logs = self.scheme.parts.bounded
        return np.abs(look.laws.covariance.diagonal(axis1=1, axis2=2)), _KNOWN**2 * (sizes[series] + logs) + 1e-200
