"""The rounds of an integral over the effects of a nonlinear system, each of whose nodes is a mean over paths.

The nodes have independent draws, so their errors average out. Each needs few, and only sums over a panel say anything.
"""

import dataclasses
import itertools
from functools import cached_property
from typing import Self

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.densities.base import Redraw, Review, RoundEnd
from sam_jax.densities.selection import Selection
from sam_jax.filters.paths.allowances import (
    LENIENCE,
    MOST_BOOSTS,
    STAYED,
    noisy_error,
    noisy_stopping,
    surely_beyond,
)
from sam_jax.filters.paths.estimator import BLOCK
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.nodes import COUNTS
from sam_jax.likelihoods.mixed.terms import USUAL_PAIRS, MixedTerms, by_pair, is_drawn
from sam_jax.likelihoods.plan import Plan
from sam_jax.optimize.newton import Stopping

_MOST_DRAWS = 16 * BLOCK  # Of paths, for each node.
_SEARCHES = 6  # Up to so many rounds search on few nodes, until one has stayed near its pilot.
_NAMED = 3  # So many series of a panel may get a warning of their own.
_UNMEASURED = 1e-300  # The error of a first round, of which nothing is reported.


@dataclasses.dataclass(frozen=True, eq=False)
class MixedPaths(MixedTerms):
    """A boost adds nodes, halves the strides and doubles the windows."""

    counts = COUNTS | {1: (3, 7, 11, 15, 21)}  # Fewer nodes meet its wider tolerance.
    _coarse: set[int] = dataclasses.field(default_factory=set, kw_only=True)  # The problems that need one.

    @classmethod
    def of(cls, method: Method, selection: Selection) -> Self:
        task, effort = selection.task, selection.effort
        draws = BLOCK if is_drawn(task) else np.maximum(task.draws or effort.draws, BLOCK)
        inner = effort._replace(draws=np.broadcast_to(draws, effort.draws.shape))
        searching = not effort.draws.all() and effort.rounds < _SEARCHES and selection.space is not None
        return cls.on(method, selection, 0 if searching else 1 + int(effort.boost.max()), inner)

    @cached_property
    def _plan(self) -> Plan:
        """One node of each series finds the strides, so that the others need not search for them."""
        theta = self._nodes(self.pilot).theta
        if self.level:
            self.panels.plan(np.arange(len(theta)), theta[:, np.argmax(self._log_weights)])
        return self.panels.plan(self._series_of_pairs, by_pair(theta))

    @np.errstate(all="ignore")
    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """The change of ℓ with more nodes and finer strides. Each series takes a share of the error."""
        here, owner = self.integrals(theta, wanted), self.panels.owner
        if not self.level:
            return self._on_rows(here.value), self._on_rows(_UNMEASURED * wanted[owner])
        finer, errors = self._measured_pairs(here, wanted)
        changes = here.shares * (finer - here.at_nodes.value).reshape(here.shares.shape)
        change, variance = np.where(here.shares > 0, changes, 0.0).sum(axis=1), here.added(errors / 2)
        if not self.pairs:
            more = self._with_more_nodes(theta, wanted, self.modes)
            change += more.value - here.value
            variance += sum(one.added(one.at_nodes.variance**0.5) for one in (here, more))
        size, variance = (self.task.per_fit(np.bincount(owner, part)) for part in (change, variance))
        allowed = LENIENCE * self.task.per_fit(self.panels.tolerance)
        self._coarse.update(np.flatnonzero(wanted & surely_beyond(size, allowed, variance**0.5)).tolist())
        shares = (np.abs(change) + 1e-300) / self.task.per_fit(np.bincount(owner, np.abs(change) + 1e-300))[owner]
        error = np.nan_to_num(shares * noisy_error(size, variance**0.5)[owner], nan=np.inf, posinf=np.inf)
        return self._on_rows(here.value + change), self._on_rows(np.where(wanted[owner], error, 0.0))

    def faults(self, theta: Theta, wanted: Mask) -> Review:
        """Those of the individual's densities, at the node of each series that has the most weight."""
        if not wanted.any():
            return Review()
        (_, shares, nodes, _), owner = self.integrals(theta, wanted), self.panels.owner[self._series_of_pairs]
        heaviest = (np.nan_to_num(shares).argmax(axis=1)[:, None] == np.arange(shares.shape[1])).ravel()
        each = [one.faults(by_pair(nodes.theta), heaviest & self._wanted_pairs(wanted)) for one in self._plan.densities]
        caveats = [*dict.fromkeys((int(owner[k]), sentence) for one in each for k, sentence in one.caveats)]
        caveats = [one for _, own in itertools.groupby(sorted(caveats), lambda one: one[0]) for one in [*own][:_NAMED]]
        failed = np.bincount(owner, sum(heaviest & one.failed for one in each)) > 0
        return Review(
            caveats,
            failed=self.task.together(failed),
            unseen=np.bincount(owner, sum(heaviest * one.unseen for one in each)),
        )

    def review(self, maximum: RoundEnd, numerical_error: Host) -> Review:
        task, effort, wanted = self.task, self.panels.effort, numerical_error > 0
        each, start = np.ones(len(self.rows), int), maximum.errors.theta
        if not self.level:  # Paths are not checked in a first round, so it cannot be the last.
            return Review(failed=True, finest=True, redraw=Redraw(task.together(wanted), start, each, 0 * each))
        faults, boost = self.faults(maximum.evaluation.theta, wanted), int(effort.boost.max())
        draws = self.pairs or int(effort.draws.max())
        needed = self._needed_draws(maximum, draws, USUAL_PAIRS if self.pairs else _MOST_DRAWS)
        coarse = np.isin(np.arange(len(wanted)), [*self._coarse]) & (boost < MOST_BOOSTS)
        again = task.together(wanted & ((needed > 0) | coarse | (task.per_fit(maximum.gain) > STAYED)))
        redraw = Redraw(again & ~faults.failed, start, each * max(needed.max(), draws), each * (boost + coarse.any()))
        return faults._replace(finest=True, redraw=redraw)

    def stopping(self, usual: Stopping) -> Stopping:
        return noisy_stopping(usual, not self.level)

    @property
    def lenience(self) -> float:
        return LENIENCE
