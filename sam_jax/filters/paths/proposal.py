"""The most probable path of each series at a pilot θ. It is frozen, and the policies at any θ are made around it."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.core.systems.policy import Frozen, Outlook, Policy, Sight, Smoothed, policies, smoothed
from sam_jax.core.systems.scheme import Scheme
from sam_jax.data.observations import Observations
from sam_jax.filters.paths.extended import extended_filter
from sam_jax.filters.paths.tape import Course, Tape
from sam_jax.models.systems.coordinates import traits
from sam_jax.models.systems.laws import NORMAL_LAWS
from sam_jax.models.systems.sizes import natural_sizes
from sam_jax.models.systems.system import System
from sam_jax.optimize.evaluation import select
from sam_jax.runtime.compile import SMALL_MATRICES, kernel
from sam_jax.runtime.derivatives import directions, with_tangents

_MOST_STEPS = 40  # Of Gauss and Newton's method, towards the most probable path.
_NEAR = 0.02  # It ends once no state and no kick would move by so many standard deviations.
_SHORTEST = 1 / 100  # Or once a step that is cut to this share still fails.
_WORSE = 1.5  # A step fails if the next one would be longer by this factor.
_LONGEST_LOG = 1.0  # No step changes a logarithm by more.
_KNOWN = 1e-6  # A state whose standard deviation is a smaller share of its size is known.

_SLIGHT = 0.01  # A normal column is pinned if its noise is a smaller share of the variance of its prediction.
_FORGOTTEN = 0.02  # Rows need no common window once the correlation of their states is below this.

_MILLISECONDS = 0.06  # Of one stride of one block.
_BENT = 4.0  # A noise that is not additive makes it this many times dearer.
_PINNED = 7.0  # Meeting the pinned columns of a row costs so many strides.


@kernel(static=1, options=SMALL_MATRICES)
def _policies(scheme: Scheme, theta: Array, outlook: Outlook, slopes: Outlook, *data: Any) -> Any:
    return with_tangents(lambda at: policies(scheme, *at, *data), (theta, outlook), (directions(theta, 1), slopes))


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
    tilts: Host | float = 0.0  # For each row and state, as in `Frozen`.

    @property
    def frozen(self) -> Frozen:
        start, tilts = np.where(self.tape.strides.begins[:, None], self.z, np.roll(self.z, 1, axis=0)), 0 * self.z
        tilts[self.tape.ends] = self.tilts
        return Frozen(start, self.z, self.kicks, tilts)

    @cached_property
    def chunks(self) -> list[Frozen]:
        return jax.device_put(self.tape.cut(self.frozen))

    @cached_property
    def costs(self) -> Host:
        """About the milliseconds of one block of draws for each problem, on this tape and the finer one together."""
        strides = 3 + 2 * _PINNED * self.tape.strides.seen[:, [*self.scheme.pinned]].any(axis=1)
        return np.bincount(self.tape.owner, strides) * _MILLISECONDS * (1.0 if self.scheme.traits.additive else _BENT)

    @property
    def full_sight(self) -> Sight:
        return Sight(*np.ones((2, len(self.z)), bool))

    def policies(self, theta: Theta, active: Mask, sight: Sight | None = None) -> Policies:
        tape, size, found, sight = self.tape, self.scheme.size, {}, sight or self.full_sight
        carry = [Outlook(np.zeros((*n, size, size)), np.zeros((*n, size))) for n in ((), theta.shape[1:])]
        for k in reversed(tape.chunks_of(active)):
            data = tape.chunks[k], self.chunks[k], tape.chunk(sight, k)
            both = _policies(self.scheme, theta[tape.chunk(tape.owner, k)], *carry, *data)
            carry, found[k] = [part[0] for part in both], (both[0][1], both[1][1])
        return dict(reversed(found.items()))

    def look(self, found: Policies, params: int) -> Look:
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

    @np.errstate(all="ignore")
    def settled(self, theta: Theta) -> "Mode":
        """Each series takes steps of its own length, and keeps the best path that it has met."""
        series, firsts = self.tape.course.series[self.tape.row], np.flatnonzero(self.tape.strides.begins)
        logs = self.scheme.parts.bounded
        here, share, least = self, np.ones(len(firsts)), np.full(len(firsts), np.inf)
        moving, best = np.ones(len(firsts), bool), None
        for _ in range(_MOST_STEPS):
            active = np.isin(np.arange(len(theta)), self.tape.owner[firsts[moving]])
            look = here.look(here.policies(theta, active), theta.shape[1])
            variance, floor = here.variances(look)
            variance = np.fmax(variance, np.roll(variance, 1, axis=0) * ~self.tape.strides.begins[:, None]) + floor
            moves = (look.laws.mean / np.sqrt(variance), (look.kicks - here.kicks) * ~self.tape.strides.begins[:, None])
            distance = np.maximum.reduceat(np.abs(np.hstack(moves)).max(axis=1), firsts)
            better = moving & (distance < _WORSE * least)
            best = select(better[series], (here.z, here.kicks, look), best) if best else (here.z, here.kicks, look)
            least, share = (
                np.where(better, distance, least),
                np.where(better & (distance < least), np.minimum(2 * share, 1), share / 2),
            )
            if not (moving := moving & (least > _NEAR) & np.isfinite(least) & (share > _SHORTEST)).any():
                break
            z, kicks, look = best
            longest = np.maximum.reduceat(np.abs(look.laws.mean * logs).max(axis=1), firsts) / _LONGEST_LOG
            step = (share / np.maximum(longest, 1.0))[series, None]
            here = dataclasses.replace(self, z=z + step * look.laws.mean, kicks=kicks + step * (look.kicks - kicks))
        assert best is not None
        return Mode(dataclasses.replace(self, z=best[0], kicks=best[1]), best[2], theta)


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """A proposal around the most probable path at the `pilot`, and what its linear system says there."""

    proposal: Proposal
    look: Look
    pilot: Theta

    @staticmethod
    def first(system: System, members: Sequence[Observations], course: Course, theta: Theta, fineness: int) -> "Mode":
        """From the extended filter's path."""
        parts, edges = system._parts, system._edges
        scheme, sizes = Scheme(parts, traits(parts, edges)), np.empty((len(theta), len(parts.states)))
        for seen in dict.fromkeys(members):
            own = np.array([one is seen for one in members])
            sizes[own] = natural_sizes(parts, edges, seen, system._sizes_of(theta[own]), None)[1]
        tape = Tape(course, fineness)
        path = extended_filter(scheme, tape, theta[..., None], sizes)
        with np.errstate(all="ignore"):
            slight = (path.noise / path.variance[:, 0])[tape.ends, :, 0] < _SLIGHT
        cells = course.gaps.seen & course.counts[:, None]
        pinned = tuple(
            j
            for j, law in enumerate(parts.observations)
            if law.kind == "Exact"
            or (law.kind in NORMAL_LAWS and (np.bincount(course.owner, cells[:, j] * (slight[:, j] - 0.5)) > 0).any())
        )
        scheme, z = dataclasses.replace(scheme, pinned=pinned), path.z[..., 0]
        kicks = np.zeros((len(z), scheme.kicks))
        kicks[:, : scheme.size] = np.where(tape.strides.begins[:, None] & parts.diffuse, z, 0.0)
        return Proposal(scheme, tape, z, kicks).settled(theta)

    def finer(self) -> "Mode":
        """That on a tape with twice the strides."""
        coarse, tape = self.proposal, self.proposal.tape
        parents = tape.parents
        halfway = np.append(parents[1:] == parents[:-1], False) & ~tape.strides.jumps[parents]
        z = np.where(halfway[:, None], (coarse.frozen.start + coarse.z)[parents] / 2, coarse.z[parents])
        return Proposal(
            coarse.scheme, tape.finer, z, tape.split_kicks(coarse.scheme, coarse.kicks, None), coarse.tilts
        ).settled(self.pilot)

    @property
    def laplace(self) -> Host:
        """Laplace's approximation to each problem's ℓ."""
        tape = self.proposal.tape
        return np.bincount(tape.owner, self.look.height * tape.course.sign[tape.row], len(self.pilot))

    @cached_property
    @np.errstate(all="ignore")
    def memory(self) -> int:
        """After so many rows the path has forgotten its state, given the data. It is 0 if each row gives the state."""
        tape, (variance, floor) = self.proposal.tape, self.proposal.variances(self.look)
        covariance, link = (np.nan_to_num(part[tape.ends]) for part in self.look.laws[1:])
        scale, remembered, lag = (variance + floor)[tape.ends], variance[tape.ends], 0
        while lag < len(link) and np.nan_to_num(remembered / scale).sum(axis=1).mean() > _FORGOTTEN**2:
            link, lag = (link @ np.roll(link, lag, axis=0), 2 * lag) if lag else (link, 1)
            remembered = np.abs((link @ np.roll(covariance, lag, axis=0) * link).sum(axis=2))
        return lag
