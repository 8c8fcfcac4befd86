"""The integral over the effects by adaptive quadrature, or by draws if there are many.

The score is the exact derivative of the sum over the nodes: the pairs' own scores, and the motion of the nodes.
"""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.arguments import stream
from sam_jax.engine.plan import STALE_MOVE, Findings, Terms, measured_error
from sam_jax.engine.pure import Pure, Purpose
from sam_jax.filters.paths.checks import surely_beyond
from sam_jax.filters.paths.plan import noisy_error
from sam_jax.likelihoods.likelihood import Likelihood
from sam_jax.likelihoods.mixed.modes import find_modes
from sam_jax.likelihoods.mixed.nodes import (
    COUNTS,
    COUNTS_ON_PATHS,
    Nodes,
    Parabolas,
    Rule,
    placed,
)
from sam_jax.likelihoods.mixed.plan import HEAVIER, IMAGINARY, OverPairs, by_pair
from sam_jax.numerics.indexing import no_rows, run_begins
from sam_jax.optimize.evaluation import Evaluation

_COARSE = 10.0  # With so many tolerances between two rules, a fit is sure to get another round.
_LIGHT = 1e-3
"""A node of less weight counts as 0 where its likelihood is too small to compute. The finer rule shows the cost."""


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
class EffectsPlan(OverPairs):
    """`level` counts the sizes of Gauss's rule, and `pairs` the draws where that is none."""

    @property
    def rule(self) -> str:  # type: ignore[override]
        return "drawn_effects" if self.pairs else "gauss_hermite"

    @cached_property
    def _rule(self) -> Rule:
        size = len(self.panels.model.effects)
        if self.pairs:
            return Rule.drawn(stream(self.panels.task.key, self.level), size, len(self.panels.series), self.pairs)
        return Rule.gauss(size, (COUNTS_ON_PATHS if self.panels.method.on_paths else COUNTS)[size][self.level])

    def _nodes(self, theta: Theta) -> Nodes:
        return placed(self.panels.model, self.panels.populations(theta), self.modes, self._rule)

    def _at_nodes(self, theta: Theta) -> Host:
        return self._nodes(theta).theta

    @cached_property
    def _log_weights(self) -> Host:
        """Those that the rule gives to each node of a series."""
        return np.repeat(self._rule.log_weights - np.log(len(self.modes)), len(self.modes))

    @property
    def _light(self) -> Mask:
        return (self._log_weights < np.log(_LIGHT)) & (not self.pairs)

    def integrals(self, theta: Theta, active: Mask) -> Integrals:
        nodes = self._nodes(theta)
        wanted = self._wanted_pairs(active, nodes.theta)
        at = Likelihood(self._inner, self.panels.space).evaluate(by_pair(nodes.theta), wanted, wanted & False, None)
        known = (np.isfinite(at.value) & np.isfinite(at.gradient).all(axis=1)).reshape(nodes.theta.shape[:2])
        missing = np.where(self._light, -np.inf, np.nan)
        logs = np.where(known, nodes.log_weights + at.value.reshape(known.shape), missing)
        value = np.logaddexp.reduce(logs, axis=1)
        return Integrals(value, np.exp(logs - value[:, None]), nodes, at)

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        value, shares, nodes, at = here = self.integrals(theta, active)
        moved = [self._nodes(theta + 1j * IMAGINARY * direction) for direction in np.eye(theta.shape[1])]
        motion = np.stack([one.theta.imag for one in moved]) / IMAGINARY
        gradient = np.where(shares[..., None] > 0, at.gradient.reshape(nodes.theta.shape), 0.0)
        each = np.stack([one.log_weights.imag for one in moved]) / IMAGINARY + (motion * gradient).sum(axis=-1)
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

    def over_nodes(self, purpose: Purpose) -> Pure:
        tilt = np.zeros((len(self.panels.series), self.pairs)) if self.pairs else None
        return self._pure(_over_nodes, purpose, self.modes, self._rule, self._light, tilt=tilt)

    @cached_property
    def _coarse(self) -> Mask:
        """Whether the latest measure on paths has found each problem surely too coarse."""
        return no_rows(self.pilot)

    def _again(self, theta: Theta, wanted: Mask, modes: list[Parabolas]) -> Integrals:
        """Around these modes, on more nodes or on the same draws."""
        level = self.level + (not self.pairs)
        return dataclasses.replace(self, modes=modes, pilot=theta, level=level).integrals(theta, wanted)

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """That of the nodes is measured on more of them, and around any modes that have appeared.

        Draws of the effects have a Monte Carlo error in its place. On paths the nodes have independent draws, so only
        the sum over a panel says anything, and each series takes a share of that.
        """
        here = self.evaluate(theta, wanted).detail
        panels = self.panels
        owner = panels.owner
        more = here if self.pairs else self._again(theta, wanted, self.modes)
        # A search that has proved too coarse is followed by a plan that looks for all modes.
        is_final = (
            self.level or (np.bincount(owner, np.abs(more.value - here.value)) < _COARSE * panels.tolerance).any()
        )
        if is_final and not panels.method.on_paths and ((theta != self.pilot).any() or not self.level):
            modes = find_modes(panels, panels.populations(theta), True, self.modes[0]).parabolas
            more = self._again(theta, wanted, modes) if len(modes) > (len(self.modes) if self.pairs else 1) else more

        each = self._inner.measure(
            by_pair(here.nodes.theta), self._wanted_pairs(wanted, here.nodes.theta) & (here.shares.ravel() > 0)
        )
        finer, errors = map(self._inner.task.batch.total, each)
        errors = np.minimum(errors, HEAVIER)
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
            by_pair(nodes.theta), heaviest & self._wanted_pairs(wanted, nodes.theta), gain[self._owner]
        )
        caveats = [(int(self._owner[k]), sentence) for k, sentence in inner.caveats]
        failed, outdated, unseen = (
            np.bincount(self._owner, part) for part in (inner.failed, inner.outdated, inner.unseen)
        )
        shortfall = np.zeros(len(theta))
        np.maximum.at(shortfall, self._owner, inner.shortfall)
        return Findings(caveats, failed, outdated, self._coarse, shortfall, unseen)

    def staleness(self, theta: Theta, active: Mask) -> Host:
        """That of the parabolas too."""
        space = self.panels.space
        shared = space.logarithmic & ~self.panels.model.is_random
        now, then = (space.to_z(one[:, : len(shared)])[:, shared] for one in (theta, self.pilot))
        return np.maximum(np.abs(now - then).max(axis=1, initial=0.0) / STALE_MOVE, super().staleness(theta, active))


def _over_nodes(static: Any, theta: Array, arrays: Any, tilt: Any) -> Array:
    """Each series' integral, and the means over its nodes of their errors and their changes."""
    model = static[0]
    inner, owner, first_scores, modes, rule, light = arrays
    nodes = placed(model, model.given_first(theta[owner], first_scores, jnp), modes, rule, jnp)
    logs = nodes.log_weights
    table = inner(by_pair(nodes.theta), logs.size).reshape(3, *logs.shape)
    if tilt is not None:  # A draw and its mirror image are one unit.
        logs += jnp.tile(tilt - tilt.mean(axis=1, keepdims=True), 2).repeat(len(modes), axis=1)
    kept = ~light | jnp.isfinite(table).all(axis=0)
    logs = jnp.where(kept, logs + table[0], -np.inf)
    errors = (jax.nn.softmax(logs) * jnp.where(kept, table[1:], 0.0)).sum(axis=-1)
    return jnp.vstack([jax.nn.logsumexp(logs, axis=1), jax.lax.stop_gradient(errors)])
