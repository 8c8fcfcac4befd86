"""L(Ξ, θ) of some problems on two tapes that share their Brownian paths, extrapolated to strides of no length."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.core.systems.policy import Outlook, Policy, policies
from sam_jax.core.systems.scheme import Scheme
from sam_jax.core.systems.weights import Walkers, row_weights
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.proposal import Policies, Proposal
from sam_jax.filters.paths.tape import Course
from sam_jax.filters.paths.windows import (
    FEW,
    Sums,
    at_entry,
    row_terms,
    usable,
    window_logs,
    window_starts,
    with_and_without,
)
from sam_jax.runtime.compile import OPTIMISED, SMALL_MATRICES, kernel
from sam_jax.runtime.derivatives import directions, with_tangents
from sam_jax.runtime.threads import overlapped

BLOCK = 128  # The draws that run side by side. Half of them mirror the others.
RICHARDSON = np.array([-1.0, 4.0]) / 3  # The weights of a tape and of the finer one, whose error is a quarter.

_KEPT_NOISE = 2e8  # Up to so many bytes of Ξ are kept. The rest is drawn again from its key.
_MOST_DEGENERATE = 0.1  # A pure function is NaN where a larger share of the rows has few effective draws.


@kernel(static=1, options=(*SMALL_MATRICES, *OPTIMISED))
def _weighed(scheme: Scheme, theta: Array, at: tuple[Walkers, Policy], slopes: Any, data: Any, halves: Array) -> Any:
    def run(at: tuple[Array, Walkers, Policy]) -> Any:
        return row_weights(scheme, at[1], (at[0], *data, at[2]), halves, order=1)

    (walkers, logs), (onward, tangents) = with_tangents(run, (theta, *at), (directions(theta, 1), *slopes))
    return walkers, onward, logs, tangents


class Estimate(NamedTuple):
    """As `RowTerms`, but the second and the third are added up for each problem."""

    value: Float[Host, "rows 1+params"]
    influence: Float[Host, "problems 1+params groups"]
    bias: Float[Host, "problems params"]
    doubt: Float[Host, " rows"]

    @property
    def covariance(self) -> Float[Host, "problems 1+params 1+params"]:
        return self.influence @ self.influence.mT


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """`modes` are on a tape and on the finer one. Each term looks back over `window` rows.

    The chance of the given rows is divided out. Where it is not finite the problem is `loose`, and the terms of those
    rows are left out in its place.
    """

    modes: tuple[Mode, Mode]
    window: int
    blocks: int
    key: tuple[int, ...]
    loose: Mask
    _noise: dict[tuple[int, int], Host] = dataclasses.field(default_factory=dict)

    @property
    def course(self) -> Course:
        return self.modes[0].tape.course

    @cached_property
    def signs(self) -> Host:
        """With which each row of the course counts."""
        return np.where(self.course.given & self.loose[self.course.owner], 0.0, self.course.sign)

    @cached_property
    def _starts(self) -> Host:
        return window_starts(self.course.gaps.begins, self.window)

    def _halves(self, proposal: Proposal, block: int) -> Host:
        if (halves := self._noise.get((proposal.tape.fineness, block))) is None:
            halves = proposal.tape.noise(proposal.scheme, BLOCK // 2, (*self.key, block))
            if halves.nbytes * len(self._noise) < _KEPT_NOISE:
                self._noise[proposal.tape.fineness, block] = halves
        return halves

    def _sums(self, theta: Theta, job: tuple[tuple[Proposal, Policies, Host], int]) -> Sums:
        ((proposal, found, heights), block), params = job, theta.shape[1]
        scheme, tape, halves = proposal.scheme, proposal.tape, self._halves(proposal, block)
        walkers, slopes = Walkers.blank(scheme.size, BLOCK), Walkers.blank(scheme.size, BLOCK, params)
        table = np.zeros((len(tape.ends), 1 + params, BLOCK))
        for k, (values, tangents) in found.items():
            (owner, noise), (rows, places) = tape.chunk((tape.owner, halves), k), tape.at_ends(k)
            data = tape.chunks[k], proposal.chunks[k]
            walkers, slopes, logs, scores = _weighed(
                scheme, theta[owner], (walkers, values[0]), (slopes, tangents[0]), data, noise
            )
            table[rows, 0], table[rows, 1:] = np.asarray(logs)[places], np.asarray(scores)[:, places].swapaxes(0, 1)
        return Sums.of(table, heights, self._starts, self.course.gaps.begins)

    @np.errstate(all="ignore")
    def estimate(self, theta: Theta, active: Mask, blocks: int | None = None) -> Estimate:
        """From the first so many blocks. The value of a row that counts is the log of its predictive density."""
        course, blocks = self.course, blocks or self.blocks

        def policies_of(mode: Mode) -> tuple[Proposal, Policies, Host]:
            found = mode.proposal.policies(theta, active, sloped=True)
            return mode.proposal, found, mode.proposal.heights(found)

        found = [*overlapped(policies_of, self.modes)]
        sums = overlapped(functools.partial(self._sums, theta), [*itertools.product(found, range(blocks))])
        levels = [row_terms(itertools.islice(sums, blocks)) for _ in found]
        value, influence, bias = (np.tensordot(RICHARDSON, parts, 1) for parts in [*zip(*levels, strict=True)][:3])

        proposal, coarse, _ = found[0]
        unseen = proposal.look(coarse).unseen[proposal.tape.ends]
        inner = (course.counts | (self.signs == 0)) & np.isfinite(unseen).all(axis=1) & ~np.roll(course.gaps.begins, -1)
        value += np.diff(np.where(inner[:, None], unseen, 0.0), axis=0, prepend=0.0)
        firsts = np.flatnonzero(np.diff(course.owner, prepend=-1))
        value, influence, bias, doubt = (
            np.where(self.signs != 0, part.T * self.signs, 0.0).T for part in (value, influence, bias, levels[1].doubt)
        )
        return Estimate(value, np.add.reduceat(influence, firsts), np.add.reduceat(bias, firsts), np.abs(doubt))

    def laplace(self, theta: Theta, active: Mask) -> Float[Host, "rows 1+params"]:
        """The rows' parts of the ℓ of the linear system on the coarser tape, with their derivatives."""
        proposal = self.modes[0].proposal
        heights = proposal.heights(proposal.policies(theta, active, sloped=True))
        return np.where(self.course.sign[:, None] > 0, heights, 0.0)

    def traced(self) -> Callable[[Array], Array]:
        """Each problem's ℓ, as a function of a θ for each."""
        course, stops = self.course, with_and_without(self._starts)

        def on(proposal: Proposal, theta: Array) -> Array:
            scheme, tape, each = proposal.scheme, proposal.tape, jnp.asarray(theta)[proposal.tape.owner]
            nothing = Outlook(jnp.zeros((scheme.size,) * 2), jnp.zeros(scheme.size))
            policy, linear = policies(scheme, each, nothing, tape.strides, proposal.frozen, proposal.full_sight)[1]
            halves = np.concatenate([self._halves(proposal, block) for block in range(self.blocks)], axis=-1)
            walkers, run = (
                Walkers.blank(scheme.size, self.blocks * BLOCK),
                (each, tape.strides, proposal.frozen, policy),
            )
            table = row_weights(scheme, walkers, run, halves, order=2)[1][tape.ends]
            logs = window_logs(table, usable(jax.lax.stop_gradient(table), jnp), self._starts, stops, jnp)
            heights = jax.ops.segment_sum(linear.height, tape.row, len(table))
            logs += at_entry(table - heights[:, None], self._starts, course.gaps.begins, jnp)[0][None]
            means = jax.nn.logsumexp(logs, axis=-1)
            few = jax.lax.stop_gradient(2 * means[0] - jax.nn.logsumexp(2 * logs[0], axis=-1)) < np.log(FEW)
            total, degenerate = (
                jax.ops.segment_sum(part, course.owner, len(theta))
                for part in (course.sign * (means[0] - means[1]), jnp.where(few, 1.0, 0.0) - _MOST_DEGENERATE)
            )
            return total * jnp.where(degenerate > 0, np.nan, 1.0)

        return lambda theta: RICHARDSON @ jnp.stack([on(mode.proposal, theta) for mode in self.modes])
