"""The integral over the effects as a `LogDensity`. A series' whole term stands on its last transition.

The score is the exact derivative of the sum over the nodes: the pairs' own scores, and the motion of the nodes.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.base import LogDensity, RoundEnd, Task, Terms
from sam_jax.densities.selection import Effort, Selection
from sam_jax.errors import ModelError
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.modes import find_modes
from sam_jax.likelihoods.mixed.nodes import COUNTS, FINEST, MOST_BY_QUADRATURE, Nodes, Parabolas, Rule, placed
from sam_jax.likelihoods.mixed.pairs import Panels
from sam_jax.likelihoods.plan import Plan
from sam_jax.likelihoods.summed import SummedLikelihood
from sam_jax.models.effects import require_mixed
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.optimize.newton import Stopping

_IMAGINARY = 1e-100  # A step of this size off the real line gives a derivative to rounding (Squire and Trapp, 1998).

LIGHT = 1e-3
"""A node of less weight counts as 0 where its likelihood is too small to compute. The finer rule shows the cost."""

_STALE_MOVE = 0.7  # The parabolas are made again once the logarithm of a parameter has moved this far.

_FIRST_PAIRS = 16  # The mirrored pairs of draws for each series, in a first round.
USUAL_PAIRS = 64  # In a later one.
MOST_PAIRS = 512  # They grow no further than this, which bounds the time and the memory.
_MARGIN = 1.5  # Draws are raised past the estimated need by this factor.
_EFFECTS_STAGE = 300  # This keeps those random numbers apart from any of the individual's densities.


class Integrals(NamedTuple):
    """For each series."""

    value: Host
    shares: Float[Host, "series nodes"]  # The conditional law of its effects.
    nodes: Nodes
    at_nodes: Evaluation

    def added(self, errors: Host) -> Host:
        """The variance of `value` that these independent errors of the pairs give."""
        return (np.where(self.shares > 0, self.shares * errors.reshape(self.shares.shape), 0.0) ** 2).sum(axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class MixedTerms(LogDensity):
    """All transitions of a task. `level` counts the sizes of Gauss's rule, and `pairs` the draws where that is none."""

    counts: ClassVar = COUNTS
    panels: Panels
    modes: list[Parabolas]
    pilot: Theta
    level: int
    pairs: int

    @classmethod
    def on(cls, method: Method, selection: Selection, level: int, inner: Effort) -> Self:
        """At the level 0 a round only searches, if anything is free. `inner` is for the individual's densities."""
        task, effort, space = selection.task, selection.effort, selection.space
        model = require_mixed(task.model)
        free = np.zeros(len(model.param_bounds), bool) if space is None else space.free
        moves, searching = free[: len(model.individual.param_bounds)] | model.is_random, free.any() and not level
        inner = inner._replace(rounds=0 if searching else max(effort.rounds, 1))
        panels = Panels(method, task, moves, inner, selection.tolerance)
        modes, refusals = find_modes(panels, panels.populations(selection.theta), all_of_them=not searching)
        selection.refusals |= refusals
        pairs = task.draws or max(int(effort.draws.max()), _FIRST_PAIRS if searching else USUAL_PAIRS)
        sizes = 0 if searching else min(max(level, 1), FINEST), int(pairs) * is_drawn(task)
        return cls(task, np.arange(len(task.batch.owner)), panels, modes, selection.theta, *sizes)

    @cached_property
    def _rule(self) -> Rule:
        size = len(self.panels.model.effects)
        if not self.pairs:
            return Rule.gauss(size, self.counts[size][self.level])
        rng = np.random.default_rng([*self.task.key, _EFFECTS_STAGE])
        return Rule.drawn(rng, size, len(self.panels.series), self.pairs)

    def _nodes(self, theta: Theta) -> Nodes:
        with np.errstate(all="ignore"):
            return placed(self.panels.model, self.panels.populations(theta), self.modes, self._rule)

    @cached_property
    def _log_weights(self) -> Host:
        """Those that the rule gives to each node of a series."""
        return np.repeat(self._rule.log_weights - np.log(len(self.modes)), len(self.modes))

    @cached_property
    def _series_of_pairs(self) -> Host:
        return np.repeat(np.arange(len(self.panels.series)), len(self._log_weights))

    @cached_property
    def _plan(self) -> Plan:
        return self.panels.plan(self._series_of_pairs, by_pair(self._nodes(self.pilot).theta))

    @cached_property
    def _likelihood(self) -> SummedLikelihood:
        """With nothing free, a full evaluation gives the Monte Carlo errors and takes no differences."""
        return SummedLikelihood(self._plan, self.panels.space.with_free(np.zeros_like(self.panels.free)))

    @cached_property
    def _last_rows(self) -> Host:
        return np.cumsum([len(one.ends) for one in self.panels.series]) - 1

    @property
    def name(self) -> str:
        inner = dict.fromkeys(density.name for density in self._plan.densities)
        return "+".join([*inner, "drawn_effects" if self.pairs else "gauss_hermite"])

    def _wanted_pairs(self, problems: Mask) -> Mask:
        return problems[self.panels.owner[self._series_of_pairs]] & self._likelihood.feasible

    def _measured_pairs(self, found: Integrals, problems: Mask) -> tuple[Host, Host]:
        """Each pair's ℓ at a finer resolution, and its error. Both are 0 for a pair that is not wanted."""
        wanted = self._wanted_pairs(problems) & (found.shares.ravel() > 0)
        each = self._plan.measure(by_pair(found.nodes.theta), wanted)
        finer, error = (np.where(wanted, self._plan.task.batch.total(part), 0.0) for part in each)
        return finer, np.minimum(error, 1 / LIGHT)

    def integrals(self, theta: Theta, active: Mask) -> Integrals:
        nodes = self._nodes(theta)
        wanted = self._wanted_pairs(active) & np.isfinite(by_pair(nodes.theta)).all(axis=1)
        at = self._likelihood.evaluate(by_pair(nodes.theta), wanted, wanted & self._plan.is_random, None)
        known = (wanted & np.isfinite(at.value) & np.isfinite(at.gradient).all(axis=1)).reshape(nodes.theta.shape[:2])
        missing = np.where((self._log_weights < np.log(LIGHT)) & (not self.pairs), -np.inf, np.nan)
        with np.errstate(all="ignore"):
            logs = np.where(known, nodes.log_weights + at.value.reshape(known.shape), missing)
            value = np.logaddexp.reduce(logs, axis=1)
            return Integrals(value, np.exp(logs - value[:, None]), nodes, at)

    def _table(self, theta: Theta, active: Mask) -> Host:
        """For each series, in the rows that `Terms.of_table` reads."""
        (value, shares, nodes, at), size = self.integrals(theta, active), theta.shape[1]
        moved = [self._nodes(theta + 1j * _IMAGINARY * direction) for direction in np.eye(size)]
        motion = np.stack([one.theta.imag for one in moved]) / _IMAGINARY
        gradient = np.where(shares[..., None] > 0, at.gradient.reshape(nodes.theta.shape), 0.0)
        each = np.stack([one.log_weights.imag for one in moved]) / _IMAGINARY + (motion * gradient).sum(axis=-1)
        score = (each * shares).sum(axis=-1)
        if self.draws is None:
            return np.vstack([value, score])
        variance, noise = np.zeros(len(value)), np.zeros((size, size, len(value)))
        if self.pairs:
            # A draw and its mirror image are one unit. These are the terms of Aₙ/N, as in Theorem 3.
            units = np.concatenate([shares[None] - 1 / shares.shape[1], shares * (each - score[..., None])])
            units = units.reshape(*units.shape[:2], 2, self.pairs, -1).sum(axis=(2, 4))
            unbiased = self.pairs / (self.pairs - 1) if self.pairs > 1 else np.nan
            variance, noise = (
                (units[0] ** 2).sum(axis=-1) * unbiased,
                np.einsum("isk,jsk->ijs", units[1:], units[1:]) * unbiased,
            )
        if self._plan.is_random:
            variance += (shares**2 * np.nan_to_num(at.variance).reshape(shares.shape)).sum(axis=1)
            of_pairs = np.nan_to_num(at.noise).reshape(*nodes.theta.shape, -1)
            noise += np.einsum("sk,iska,skab,jskb->ijs", shares**2, motion, of_pairs, motion, optimize=True)
        return np.vstack([value, score, variance, noise.reshape(size * size, -1), 0 * score])

    def _on_rows(self, of_series: Host) -> Host:
        table = np.zeros((*of_series.shape[:-1], len(self.rows)))
        table[..., self._last_rows] = of_series
        return table

    def evaluate(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Terms]]:
        tables = [self._on_rows(self._table(theta, active))[:, active[self.problems]] for theta in thetas]
        return self.terms_of(tables, active, thetas.shape[2])

    def hessians(self, theta: Theta, active: Mask) -> Host:
        raise ModelError(
            'random= takes no hessian="autodiff". Leave it out, or apply jax.hessian to sam.make_log_likelihood.'
        )

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        panels = self.panels
        of_pairs = panels.method.traced(panels.pairs(self._series_of_pairs), by_pair(self._nodes(pilot).theta))

        def total(theta: Array) -> Array:
            nodes = placed(panels.model, panels.populations(theta, jnp), self.modes, self._rule, jnp)
            logs = nodes.log_weights + of_pairs(by_pair(nodes.theta)).reshape(nodes.log_weights.shape)
            return jax.ops.segment_sum(jax.nn.logsumexp(logs, axis=1), panels.owner, len(theta))

        return total

    def _with_more_nodes(self, theta: Theta, wanted: Mask, modes: list[Parabolas]) -> Integrals:
        pilot = np.where(wanted[:, None], theta, self.pilot)
        return dataclasses.replace(self, modes=modes, pilot=pilot, level=self.level + 1).integrals(theta, wanted)

    def _needed_draws(self, maximum: RoundEnd, draws: int, most: int) -> Host:
        """For each problem, how many it needs in place of these, or 0."""
        with np.errstate(invalid="ignore"):
            of_llf = maximum.evaluation.variance / self.task.llf_tol**2
            shortfall = np.fmax(maximum.errors.shortfall(self.task.mc_tol), of_llf)
        short = (shortfall > 1) & maximum.errors.converged & (self.task.draws is None and draws < most)
        return np.where(short, np.fmin(_MARGIN * draws * shortfall, most), 0).astype(int)

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(prompt=True)

    def staleness(self, theta: Theta, active: Mask) -> Host:
        """That of the parabolas, or the mean over a series' nodes of that of their densities."""
        model, space, nodes = self.panels.model, self.panels.space, self._nodes(theta)
        shared = space.logarithmic & ~model.is_random
        now, then = (space.to_z(one[:, : len(shared)])[:, shared] for one in (theta, self.pilot))
        wanted = self._wanted_pairs(active) & np.isfinite(by_pair(nodes.theta)).all(axis=1)
        of_pairs = np.minimum(self._plan.staleness(by_pair(nodes.theta), wanted), 1 / LIGHT**0.5)
        staleness = np.abs(now - then).max(axis=1, initial=0.0) / _STALE_MOVE
        np.maximum.at(
            staleness,
            self.panels.owner,
            of_pairs.reshape(-1, len(self._log_weights)) @ np.exp(self._log_weights),
        )
        return staleness

    def caveat(self, total: float, errors: Host) -> str:
        return (
            f"The integral over the random effects leaves a numerical error of {total:.1g} in the log-likelihood, most "
            f"of it in the series that ends with {self.row_name(int(np.argmax(errors)))}. Its effects have a law that "
            "is far from normal. Check its values, or make fewer parameters random."
        )

    @property
    def costs(self) -> Host:
        return 1.0 + np.bincount(self.panels.owner[self._series_of_pairs], self._plan.costs)

    @property
    def patience(self) -> float:
        """The work of each node is allowed for, so that a panel gets as many rounds as it would without effects."""
        return super().patience * len(self._log_weights)

    @cached_property
    def rounding(self) -> float:
        return float(self._plan.rounding.max())

    @cached_property
    def draws(self) -> Host | None:
        if self.pairs or self._plan.is_random:
            return np.full(len(self.rows), self.pairs or round(self._plan.draws.mean()))
        return None


def is_drawn(task: Task) -> bool:
    """Whether it has too many effects for quadrature."""
    return len(require_mixed(task.model).effects) > MOST_BY_QUADRATURE


def by_pair(of_nodes: Array) -> Host:
    return of_nodes.reshape(-1, of_nodes.shape[-1])  # type: ignore[return-value]
