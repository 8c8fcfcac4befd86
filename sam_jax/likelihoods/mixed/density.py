"""The integral over the effects as a `LogDensity`. A series' whole term stands on its last transition.

The score is the exact derivative of the sum over the nodes: the pairs' own scores, and the motion of the nodes.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.base import LogDensity, Redraw, Review, RoundEnd, Terms
from sam_jax.densities.rows import BlockRows, blocks_of_tables
from sam_jax.densities.selection import Rule as SelectionRule
from sam_jax.densities.selection import Selection
from sam_jax.errors import ModelError
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.nodes import FINEST, MOST_BY_QUADRATURE, Nodes, Parabolas, Rule, placed
from sam_jax.likelihoods.mixed.pairs import Panels
from sam_jax.likelihoods.plan import Plan
from sam_jax.likelihoods.summed import SummedLikelihood
from sam_jax.models.effects import require_mixed
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.optimize.newton import Stopping

_IMAGINARY = 1e-100  # A step of this size off the real line gives a derivative to rounding (Squire and Trapp, 1998).

_LIGHT = 1e-3
"""A node of less weight counts as 0 where its likelihood is too small to compute. The finer rule shows the cost."""

_STALE_MOVE = 0.7  # The parabolas are made again once the logarithm of a parameter has moved this far.
_SEARCHED = 10.0  # With so many tolerances of error in its nodes, a search goes on whatever its densities' error is.

_LARGE = 300  # The errors of more series add up past the tolerance at the first level, so they skip it.

_NAMED = 3  # So many series of a panel may get a warning of their own.

_FIRST_PAIRS = 16  # The mirrored pairs of draws for each series, in a first round.
_MOST_PAIRS = 512  # They grow no further than this, which bounds the time and the memory.
_MARGIN = 1.5  # They are raised past the estimated need by this factor.
_EFFECTS_STAGE = 300  # This keeps those random numbers apart from any of the individual's densities.


class Integrals(NamedTuple):
    """For each series."""

    value: Host
    shares: Float[Host, "series nodes"]  # The conditional law of its effects.
    nodes: Nodes
    at_nodes: Evaluation


@dataclasses.dataclass(frozen=True, eq=False)
class MixedDensity(LogDensity):
    """All transitions of a task. `level` counts the sizes of Gauss's rule, and `pairs` the draws where that is none."""

    panels: Panels
    parabolas: Parabolas
    pilot: Theta
    level: int
    pairs: int

    @classmethod
    def of(cls, method: Method, selection: Selection) -> Self:
        task, effort, space = selection.task, selection.effort, selection.space
        model = require_mixed(task.model)
        free = np.zeros(len(model.param_bounds), bool) if space is None else space.free
        moves = free[: len(model.individual.param_bounds)] | model.is_random
        searching = free.any() and not effort.rounds
        effort = effort._replace(
            rounds=max(effort.rounds, int(not searching))
        )  # With nothing free, there is no search.
        panels = Panels(method, task, moves, effort, selection.tolerance)
        parabolas, refusals = panels.modes(selection.theta)
        selection.refusals |= refusals
        large = len(model.effects) == 1 and np.bincount(panels.owner).max() * task.groups > _LARGE
        level = 0 if searching else min(1 + large + int(effort.level.max()), FINEST)
        pairs = (task.draws or max(int(effort.draws.max()), _FIRST_PAIRS * (1 if searching else 4))) * (
            len(model.effects) > MOST_BY_QUADRATURE
        )
        return cls(task, np.arange(len(task.batch.owner)), panels, parabolas, selection.theta, level, int(pairs))

    @cached_property
    def _rule(self) -> Rule:
        size = len(self.panels.model.effects)
        if not self.pairs:
            return Rule.gauss(size, self.level)
        rng = np.random.default_rng([*self.task.key, _EFFECTS_STAGE])
        return Rule.drawn(rng, size, len(self.panels.series), self.pairs)

    def _nodes(self, theta: Theta) -> Nodes:
        with np.errstate(all="ignore"):
            return placed(self.panels.model, theta[self.panels.owner], self.parabolas, self._rule)

    @cached_property
    def _series_of_pairs(self) -> Host:
        return np.repeat(np.arange(len(self.panels.series)), len(self._rule.log_weights))

    @cached_property
    def _plan(self) -> Plan:
        return self.panels.plan(self._series_of_pairs, _by_pair(self._nodes(self.pilot).theta))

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

    def integrals(self, theta: Theta, active: Mask) -> Integrals:
        nodes = self._nodes(theta)
        wanted = self._wanted_pairs(active) & np.isfinite(_by_pair(nodes.theta)).all(axis=1)
        at = self._likelihood.evaluate(_by_pair(nodes.theta), wanted, wanted & self._plan.is_random, None)
        known = (wanted & np.isfinite(at.value) & np.isfinite(at.gradient).all(axis=1)).reshape(nodes.theta.shape[:2])
        missing = np.where((self._rule.log_weights < np.log(_LIGHT)) & (not self.pairs), -np.inf, np.nan)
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
            units = np.concatenate([shares[None] - 0.5 / self.pairs, shares * (each - score[..., None])])
            units = units[..., : self.pairs] + units[..., self.pairs :]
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
        rows, size, task = self.rows[active[self.problems]], thetas.shape[2], self.task
        tables = [self._on_rows(self._table(theta, active))[:, rows] for theta in thetas]

        for block, parts in blocks_of_tables(rows, task.batch.owner, task.devices, tables, len(thetas)):
            yield [Terms.of_table(block, part, size) for part in parts]

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]:
        raise ModelError(
            'random= takes no hessian="autodiff". Leave it out, or apply jax.hessian to sam.make_log_likelihood.'
        )

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        panels = self.panels
        of_pairs = panels.method.traced(panels.pairs(self._series_of_pairs), _by_pair(self._nodes(pilot).theta))

        def total(theta: Array) -> Array:
            nodes = placed(panels.model, theta[panels.owner], self.parabolas, self._rule, jnp)
            logs = nodes.log_weights + of_pairs(_by_pair(nodes.theta)).reshape(nodes.log_weights.shape)
            return jax.ops.segment_sum(jax.nn.logsumexp(logs, axis=1), panels.owner, len(theta))

        return total

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """That of the nodes is measured on more of them. Draws have a Monte Carlo error in its place."""
        value, shares, nodes, _ = self.integrals(theta, wanted)
        finer, owner = value, self.panels.owner
        if not self.pairs:
            pilot = np.where(wanted[:, None], theta, self.pilot)
            finer = dataclasses.replace(self, pilot=pilot, level=self.level + 1).integrals(theta, wanted).value
        with np.errstate(invalid="ignore"):
            error = np.nan_to_num(2 * np.abs(finer - value), nan=np.inf, posinf=np.inf)
            matters = wanted & ((np.bincount(owner, error) < _SEARCHED * self.panels.tolerance) | (self.level > 0))
            of_pairs = self._plan.errors(_by_pair(nodes.theta), self._wanted_pairs(matters) & (shares.ravel() > 0))
            of_pairs = np.where(self._wanted_pairs(matters), self._plan.task.batch.total(of_pairs), 0.0)
            error += np.where(shares > 0, shares * np.minimum(of_pairs.reshape(shares.shape), 1 / _LIGHT), 0.0).sum(
                axis=1
            )
        return self._on_rows(finer), self._on_rows(error)

    def faults(self, theta: Theta, wanted: Mask) -> Review:
        """Those of the individual's densities, at the node of each series that has the most weight."""
        if not (self._plan.is_random and wanted.any()):
            return Review()
        (_, shares, nodes, _), owner = self.integrals(theta, wanted), self.panels.owner[self._series_of_pairs]
        heaviest = (np.nan_to_num(shares).argmax(axis=1)[:, None] == np.arange(shares.shape[1])).ravel()
        each = [
            one.faults(_by_pair(nodes.theta), heaviest & self._wanted_pairs(wanted)) for one in self._plan.densities
        ]
        caveats = [*dict.fromkeys((int(owner[k]), sentence) for one in each for k, sentence in one.caveats)]
        caveats = [one for _, own in itertools.groupby(sorted(caveats), lambda one: one[0]) for one in [*own][:_NAMED]]
        failed = np.bincount(owner, sum(heaviest & one.failed for one in each)) > 0
        return Review(caveats, failed=self.task.together(failed))

    def review(self, maximum: RoundEnd, numerical_error: Host) -> Review:
        if self.level == 0 and self.lenience > 1:  # Paths are not checked in a first round, so it cannot be the last.
            return Review(unsmooth=numerical_error > 0, redraw=self._redraw(maximum))
        faults = self.faults(maximum.evaluation.theta, (numerical_error > 0) & (self.level > 0))
        return faults._replace(finest=faults.failed, redraw=self._redraw(maximum))  # More nodes cure no fault.

    def _redraw(self, maximum: RoundEnd) -> Redraw | None:
        if not self.pairs or self.task.draws is not None or self.pairs >= _MOST_PAIRS:
            return None
        with np.errstate(invalid="ignore"):
            shortfall = np.fmax(
                maximum.errors.shortfall(self.task.mc_tol), maximum.evaluation.variance / self.task.llf_tol**2
            )
        if not (again := (shortfall > 1) & maximum.errors.converged).any():
            return None
        pairs = np.full(len(self.rows), min(int(_MARGIN * self.pairs * shortfall[again].max()), _MOST_PAIRS))
        return Redraw(again, maximum.errors.theta, pairs, 0 * pairs)

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(prompt=True)

    def staleness(self, theta: Theta, active: Mask) -> Host:
        """That of the parabolas, or the mean over a series' nodes of that of their densities."""
        model, space, nodes = self.panels.model, self.panels.space, self._nodes(theta)
        shared = space.logarithmic & ~model.is_random
        now, then = (space.to_z(one[:, : len(shared)])[:, shared] for one in (theta, self.pilot))
        wanted = self._wanted_pairs(active) & np.isfinite(_by_pair(nodes.theta)).all(axis=1)
        of_pairs = np.minimum(self._plan.staleness(_by_pair(nodes.theta), wanted), 1 / _LIGHT**0.5)
        staleness = np.abs(now - then).max(axis=1, initial=0.0) / _STALE_MOVE
        np.maximum.at(
            staleness,
            self.panels.owner,
            of_pairs.reshape(-1, len(self._rule.log_weights)) @ np.exp(self._rule.log_weights),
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
        return super().patience * len(self._rule.log_weights)

    @property
    def lenience(self) -> float:
        return max((density.lenience for density in self._plan.densities), default=1.0)

    @cached_property
    def rounding(self) -> float:
        return float(self._plan.rounding.max())

    @cached_property
    def draws(self) -> Host | None:
        if self.pairs or self._plan.is_random:
            return np.full(len(self.rows), self.pairs or round(self._plan.draws.mean()))
        return None


def _by_pair(of_nodes: Array) -> Host:
    return of_nodes.reshape(-1, of_nodes.shape[-1])  # type: ignore[return-value]


def integrating(method: Method) -> SelectionRule:
    """The rule that integrates this method's likelihood over the effects."""
    return lambda selection: selection.take(MixedDensity.of(method, selection))
