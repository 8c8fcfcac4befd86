"""The integral over the effects, as a plan around the individual's. A series' whole term stands on its last row.

The score is the exact derivative of the sum over the nodes: the pairs' own scores, and the motion of the nodes.
"""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.arguments import stream
from sam_jax.engine.choice import Choice
from sam_jax.engine.joined import Joined
from sam_jax.engine.plan import STALE_MOVE, Findings, Plan, Terms, measured_error
from sam_jax.engine.pure import Pure, Purpose, compared
from sam_jax.engine.task import Effort
from sam_jax.filters.paths.checks import surely_beyond
from sam_jax.filters.paths.plan import noisy_error, noisy_stopping
from sam_jax.filters.paths.windows import BLOCK
from sam_jax.likelihoods.likelihood import Likelihood
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.modes import find_modes
from sam_jax.likelihoods.mixed.nodes import (
    COUNTS,
    COUNTS_ON_PATHS,
    FINEST,
    MOST_BY_QUADRATURE,
    Nodes,
    Parabolas,
    Rule,
    placed,
)
from sam_jax.likelihoods.mixed.pairs import Panels
from sam_jax.models.effects import require_mixed
from sam_jax.numerics.indexing import no_rows, owners, run_begins
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.optimize.step import Stopping

_IMAGINARY = 1e-100  # A step of this size off the real line gives a derivative to rounding (Squire and Trapp, 1998).
_LIGHT = 1e-3
"""A node of less weight counts as 0 where its likelihood is too small to compute. The finer rule shows the cost."""

_PAIRS = (16, 64, 512)  # The mirrored pairs of draws for each series: in a search, as a rule, and at most.


class Integrals(NamedTuple):
    """For each series."""

    value: Host
    shares: Float[Host, "series nodes"]  # The conditional law of its effects.
    nodes: Nodes
    at_nodes: Evaluation

    def mean(self, of_pairs: Host, power: int = 1) -> Host:
        """Over each series' nodes. With a `power` of 2, it turns the pairs' variances into that of `value`."""
        return np.where(self.shares > 0, self.shares**power * of_pairs.reshape(self.shares.shape), 0.0).sum(axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class EffectsPlan(Plan):
    """For all rows of a task. `level` counts the sizes of Gauss's rule, and `pairs` the draws where that is none."""

    panels: Panels
    modes: list[Parabolas]
    pilot: Theta
    level: int
    pairs: int

    advice = "That series' effects have a law that is far from normal. Check its values, or use fewer effects."

    @cached_property
    def _rule(self) -> Rule:
        size = len(self.panels.model.effects)
        if self.pairs:
            return Rule.drawn(stream(self.panels.task.key, self.level), size, len(self.panels.series), self.pairs)
        return Rule.gauss(size, (COUNTS_ON_PATHS if self.panels.method.on_paths else COUNTS)[size][self.level])

    def _nodes(self, theta: Theta) -> Nodes:
        return placed(self.panels.model, self.panels.populations(theta), self.modes, self._rule)

    @cached_property
    def _log_weights(self) -> Host:
        """Those that the rule gives to each node of a series."""
        return np.repeat(self._rule.log_weights - np.log(len(self.modes)), len(self.modes))

    @property
    def _light(self) -> Mask:
        return (self._log_weights < np.log(_LIGHT)) & (not self.pairs)

    @cached_property
    def _series(self) -> Host:
        """That of each pair of a series and a node."""
        return np.repeat(np.arange(len(self.panels.series)), len(self._log_weights))

    @cached_property
    def _owner(self) -> Host:
        """The problem of each pair."""
        return self.panels.owner[self._series]

    @cached_property
    def _inner(self) -> Joined:
        return self.panels.plan(self._series, _by_pair(self._nodes(self.pilot).theta))

    def with_facts(self) -> Self:
        """With the attributes that follow from the individual's plan."""
        inner = self._inner
        rows = len(self.panels.task.batch.owner)
        draws = self.pairs or inner.draws.sum() / len(inner.task.batch.owner)
        vars(self).update(
            name="+".join([*inner.names(1)[0], "drawn_effects" if self.pairs else "gauss_hermite"]),
            cost=np.bincount(self._owner, inner.cost + 0.01),
            draws=np.full(rows, draws) if draws else None,
            rounding=inner.largest("rounding"),
            tolerance_factor=inner.largest("tolerance_factor"),
            finest=self.panels.method.on_paths,
            approximate=bool(self.level) or not self.panels.method.on_paths,
        )
        return self

    def _wanted_pairs(self, problems: Mask, nodes: Nodes) -> Mask:
        return problems[self._owner] & self._inner.feasible & np.isfinite(_by_pair(nodes.theta)).all(axis=1)

    def integrals(self, theta: Theta, active: Mask) -> Integrals:
        nodes = self._nodes(theta)
        wanted = self._wanted_pairs(active, nodes)
        at = Likelihood(self._inner, self.panels.space).evaluate(_by_pair(nodes.theta), wanted, wanted & False, None)
        known = (np.isfinite(at.value) & np.isfinite(at.gradient).all(axis=1)).reshape(nodes.theta.shape[:2])
        missing = np.where(self._light, -np.inf, np.nan)
        logs = np.where(known, nodes.log_weights + at.value.reshape(known.shape), missing)
        value = np.logaddexp.reduce(logs, axis=1)
        return Integrals(value, np.exp(logs - value[:, None]), nodes, at)

    def _on_rows(self, of_series: Host) -> Host:
        series = owners([len(one.ends) for one in self.panels.series])
        return np.where(np.diff(series, append=-1) != 0, of_series[..., series], 0.0)

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        value, shares, nodes, at = here = self.integrals(theta, active)
        moved = [self._nodes(theta + 1j * _IMAGINARY * direction) for direction in np.eye(theta.shape[1])]
        motion = np.stack([one.theta.imag for one in moved]) / _IMAGINARY
        gradient = np.where(shares[..., None] > 0, at.gradient.reshape(nodes.theta.shape), 0.0)
        each = np.stack([one.log_weights.imag for one in moved]) / _IMAGINARY + (motion * gradient).sum(axis=-1)
        score = (each * shares).sum(axis=-1)

        covariance = np.zeros((len(value), 1 + len(score), 1 + len(score)))
        if self.pairs:
            # A draw and its mirror image are one unit. These are the terms of Aₙ/N, as in Theorem 3.
            units = np.concatenate([shares[None] - 1 / shares.shape[1], shares * (each - score[..., None])])
            units = units.reshape(*units.shape[:2], 2, self.pairs, -1).sum(axis=(2, 4))
            covariance += np.einsum("isk,jsk->sij", units, units) / (1 - 1 / np.float64(self.pairs))
        if self._inner.draws.any():
            noise = np.where(shares[..., None, None] > 0, at.noise.reshape(*nodes.theta.shape, -1), 0.0)
            covariance[:, 0, 0] += here.mean(at.variance, 2)
            covariance[:, 1:, 1:] += np.einsum(
                "sk,iska,skab,jskb->sij", shares**2, motion, noise, motion, optimize=True
            )
        covariance = np.add.reduceat(covariance, np.flatnonzero(run_begins(self.panels.owner)))
        return Terms(self._on_rows(np.vstack([value, np.zeros((2, len(value))), score])), covariance, 0 * theta, here)

    @cached_property
    def _pure_inner(self) -> Joined:
        return self.panels.method.pure_plan(self.panels.pairs(self._series), _by_pair(self._nodes(self.pilot).theta))

    def over_nodes(self, purpose: Purpose) -> Pure:
        panels = self.panels
        inner = self._pure_inner
        rule = self._rule
        arrays = inner.pure(purpose, inner.task.batch.owner), self.modes, rule, panels.owner, panels.first_scores
        last_rows = np.cumsum([len(one.ends) for one in panels.series]) - 1
        tilt = np.zeros((len(last_rows), self.pairs)) if self.pairs else None
        return Pure(_over_nodes, (panels.model, len(rule.log_weights)), (*arrays, self._light), last_rows, tilt)

    def pure_for(self, purpose: Purpose, theta: Theta) -> Pure:
        if purpose != Purpose.MEASURE or self.pairs:
            return self.over_nodes(purpose)
        return compared(
            dataclasses.replace(self, level=self.level + 1).over_nodes(purpose), self.over_nodes(Purpose.CLIMB)
        )

    @cached_property
    def _coarse(self) -> Mask:
        """Whether the latest measure on paths has found each problem surely too coarse."""
        return no_rows(self.pilot)

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """That of the nodes is measured on more of them, and around any modes that have appeared.

        Draws of the effects have a Monte Carlo error in its place. On paths the nodes have independent draws, so only
        the sum over a panel says anything, and each series takes a share of that.
        """
        here = self.evaluate(theta, wanted).detail
        panels = self.panels
        modes = self.modes
        owner = panels.owner
        if not panels.method.on_paths and ((theta != self.pilot).any() or not self.level):
            found = find_modes(panels, panels.populations(theta), all_of_them=True)[0]
            modes = found if len(found) > 1 else modes
        more = here
        if not self.pairs or len(modes) > len(self.modes):
            more = dataclasses.replace(self, modes=modes, pilot=theta, level=self.level + (not self.pairs)).integrals(
                theta, wanted
            )

        each = self._inner.measure(
            _by_pair(here.nodes.theta), self._wanted_pairs(wanted, here.nodes) & (here.shares.ravel() > 0)
        )
        finer, errors = map(self._inner.task.batch.total, each)
        errors = np.minimum(errors, 1 / _LIGHT)
        if not panels.method.on_paths:
            return self._on_rows(more.value), self._on_rows(measured_error(here.value, more.value, here.mean(errors)))

        change = here.mean(finer - here.at_nodes.value) + more.value - here.value
        variance = here.mean((errors / 2) ** 2, 2) + sum(
            one.mean(one.at_nodes.variance, 2) for one in (here, more) if more is not here
        )
        size = np.abs(change) + 1e-300
        total, variance, sizes = (panels.task.per_fit(np.bincount(owner, part)) for part in (change, variance, size))
        self._coarse[:] = surely_beyond(
            total, self.tolerance_factor * panels.task.per_fit(panels.tolerance), variance**0.5
        )
        error = size * (noisy_error(total, variance**0.5) / sizes)[owner]
        return self._on_rows(here.value + change), self._on_rows(np.fmin(error, np.inf))

    def check(self, theta: Theta, wanted: Mask, gain: Host) -> Findings:
        """That of the individual's plan, at the node of each series that has the most weight."""
        _, shares, nodes, _ = self.evaluate(theta, wanted).detail
        heaviest = (np.nan_to_num(shares).argmax(axis=1)[:, None] == np.arange(shares.shape[1])).ravel()
        inner = self._inner.check(
            _by_pair(nodes.theta), heaviest & self._wanted_pairs(wanted, nodes), gain[self._owner]
        )
        caveats = [(int(self._owner[k]), sentence) for k, sentence in inner.caveats]
        failed, outdated, unseen = (
            np.bincount(self._owner, part) for part in (inner.failed, inner.outdated, inner.unseen)
        )
        shortfall = np.zeros(len(theta))
        np.maximum.at(shortfall, self._owner, inner.shortfall)
        return Findings(caveats, failed, outdated, self._coarse, shortfall, unseen)

    def stopping(self, usual: Stopping) -> Stopping:
        return noisy_stopping(usual, not self.level) if self.panels.method.on_paths else usual._replace(prompt=True)

    def staleness(self, theta: Theta, active: Mask) -> Host:
        """That of the parabolas, or the mean over a series' nodes of that of their plans."""
        model = self.panels.model
        space = self.panels.space
        nodes = self._nodes(theta)
        shared = space.logarithmic & ~model.is_random
        now, then = (space.to_z(one[:, : len(shared)])[:, shared] for one in (theta, self.pilot))
        of_pairs = np.minimum(
            self._inner.staleness(_by_pair(nodes.theta), self._wanted_pairs(active, nodes)), 1 / _LIGHT**0.5
        )
        staleness = np.abs(now - then).max(axis=1, initial=0.0) / STALE_MOVE
        np.maximum.at(
            staleness, self.panels.owner, of_pairs.reshape(-1, len(self._log_weights)) @ np.exp(self._log_weights)
        )
        return staleness


def _over_nodes(static: Any, theta: Array, arrays: Any, tilt: Any) -> Array:
    """Each series' integral, and the means over its nodes of their errors and their changes."""
    model = static[0]
    inner, modes, rule, owner, first_scores, light = arrays
    nodes = placed(model, model.given_first(theta[owner], first_scores, jnp), modes, rule, jnp)
    logs = nodes.log_weights
    table = inner(_by_pair(nodes.theta), logs.size).reshape(3, *logs.shape)
    if tilt is not None:  # A draw and its mirror image are one unit.
        logs += jnp.tile(tilt - tilt.mean(axis=1, keepdims=True), 2).repeat(len(modes), axis=1)
    kept = ~light | jnp.isfinite(table).all(axis=0)
    logs = jnp.where(kept, logs + table[0], -np.inf)
    errors = (jax.nn.softmax(logs) * jnp.where(kept, table[1:], 0.0)).sum(axis=-1)
    return jnp.vstack([jax.nn.logsumexp(logs, axis=1), jax.lax.stop_gradient(errors)])


def _by_pair(of_nodes: Any) -> Any:
    return of_nodes.reshape(-1, of_nodes.shape[-1])


def over_effects(method: Method, choice: Choice) -> None:
    """The rule for a model with random effects. `method` is the individual's.

    An error is mostly that of the nodes, so the individual's plans are refined one round after those.
    """
    task = choice.task
    effort = choice.effort
    model = require_mixed(task.model)
    level = int(effort.level.max())
    is_drawn = len(model.effects) > MOST_BY_QUADRATURE
    free = no_rows(model.param_bounds) if choice.space is None else choice.space.free
    draws = max(0 if is_drawn else task.draws or effort.draws.max(), BLOCK * method.on_paths)
    inner = Effort(level if method.on_paths else max(level - 1, 0), draws, effort.stage, effort.searching)
    panels = Panels(method, task, free[: len(model.individual.param_bounds)] | model.is_random, inner, choice.tolerance)
    modes, refusals = find_modes(panels, panels.populations(choice.theta), all_of_them=not effort.searching)
    choice.joined.refusals.update(refusals)

    pairs = task.draws or np.clip(effort.draws.max(), _PAIRS[not effort.searching], _PAIRS[2])
    level = 0 if effort.searching else min(1 + level, FINEST)
    choice.take(EffectsPlan(panels, modes, choice.theta, level, int(pairs) * is_drawn).with_facts())
