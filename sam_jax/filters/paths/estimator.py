"""L(Ξ, θ) of some problems, extrapolated to substeps of no length (Talay and Tubaro, 1990).

1. The draws run on a time grid and on one with twice the substeps. Both have the same Brownian paths.
2. `windows` turns the weights on each grid into a term for each row.
3. The error of a term is of second order in the substep, so Richardson's rule takes it out.
"""

import dataclasses
import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.core.systems.policy import Policy
from sam_jax.core.systems.scheme import Scheme
from sam_jax.core.systems.weights import Ensemble, row_weights
from sam_jax.engine.evaluator import Sloped, along, applied, part_of
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.proposal import Proposal
from sam_jax.filters.paths.time_grid import Schedule
from sam_jax.filters.paths.windows import (
    BLOCK,
    Sums,
    row_terms,
    usable,
    window_starts,
    window_weights,
)
from sam_jax.numerics.indexing import run_begins
from sam_jax.runtime.compile import OPTIMISED, SMALL_MATRICES
from sam_jax.runtime.threads import overlapped

RICHARDSON = np.array([-1.0, 4.0]) / 3  # The weights of a time grid and of the finer one, whose error is a quarter.


def _weighed(scheme: Scheme, ensemble: Ensemble, moving: tuple[Array, Policy], data: Any) -> Any:
    theta, policy = moving
    substeps, frozen, halves = data
    return row_weights(scheme, ensemble, (theta, substeps, frozen, policy), halves, 1)


class PathEstimate(NamedTuple):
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
    """`modes` are on a time grid and on the finer one. Each term looks back over `window` rows.

    The chance of the given rows is divided out. Where it is not finite the problem is `loose`, and the terms of those
    rows are left out in its place.
    """

    modes: tuple[Mode, Mode]
    window: int
    blocks: int
    key: tuple[int, ...]
    loose: Mask

    @property
    def schedule(self) -> Schedule:
        return self.modes[0].time_grid.schedule

    @cached_property
    def signs(self) -> Host:
        """With which each row of the schedule counts."""
        return np.where(self.schedule.given & self.loose[self.schedule.owner], 0.0, self.schedule.sign)

    @cached_property
    def starts(self) -> Host:
        return window_starts(self.schedule.gaps.begins, self.window)

    @property
    def looks_ahead(self) -> Mask:
        """Whether each row's weights hold the chance of later rows, which must move on to the terms of those."""
        return (self.schedule.counts | (self.signs == 0)) & ~np.roll(self.schedule.gaps.begins, -1)

    def halves(self, proposal: Proposal, block: int) -> Host:
        """Ξ is drawn again from its key each time."""
        return proposal.time_grid.noise(proposal.scheme, BLOCK // 2, (*self.key, block))

    def _weights(self, proposal: Proposal, theta: Sloped, active: Mask, found: Sloped, halves: Host) -> tuple[Any, Any]:
        """The estimator itself, for one time grid and the draws that `halves` gives.

        From the policies that were `found`, it gives each row's own log weights, and its `window_weights`.
        """
        scheme = proposal.scheme
        time_grid = proposal.time_grid
        moving = part_of(lambda theta, found: (theta[time_grid.owner], found[0]), theta, found)
        ensemble = Ensemble.blank(scheme.size, 2 * halves.shape[-1])
        data = time_grid.substeps, proposal.frozen, halves
        places = {"wanted": active[time_grid.owner], "kept": time_grid.substeps.ends}
        logs = along(_weighed, scheme, ensemble, moving, data, options=SMALL_MATRICES + OPTIMISED, **places)
        kept = usable(logs.value) & np.isfinite(logs.slopes).all(axis=1)
        both = part_of(lambda *parts: parts, logs, proposal.heights(found))
        return logs, applied(window_weights, both, (kept, self.starts, self.schedule.gaps.begins))

    def estimate(self, theta: Theta, active: Mask) -> PathEstimate:
        """The value of a row that counts is the log of its predictive density."""
        schedule = self.schedule

        at = Sloped.of(theta)
        found = [*overlapped(lambda mode: mode.proposal.policies(at, active), self.modes)]

        def sums_of(job: tuple[int, int]) -> Sums:
            proposal = self.modes[job[0]].proposal
            return Sums.of(*self._weights(proposal, at, active, found[job[0]], self.halves(proposal, job[1])))

        sums = overlapped(sums_of, [*itertools.product(range(2), range(self.blocks))])
        levels = [row_terms(itertools.islice(sums, self.blocks)) for _ in found]
        value, influence, bias = (np.tensordot(RICHARDSON, parts, 1) for parts in [*zip(*levels, strict=True)][:3])

        unseen = self.modes[0].proposal.approximation(found[0], active).unseen[self.modes[0].time_grid.ends]
        inner = self.looks_ahead & np.isfinite(unseen).all(axis=1)
        value += np.diff(np.where(inner[:, None], unseen, 0.0), axis=0, prepend=0.0)
        firsts = np.flatnonzero(run_begins(schedule.owner))
        value, influence, bias, doubt = (
            np.where(self.signs != 0, part.T * self.signs, 0.0).T for part in (value, influence, bias, levels[1].doubt)
        )
        return PathEstimate(value, np.add.reduceat(influence, firsts), np.add.reduceat(bias, firsts), np.abs(doubt))
