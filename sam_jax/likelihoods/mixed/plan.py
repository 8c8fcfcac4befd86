"""An integral over the effects, as a plan around the individual's. A series' whole term stands on its last row."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.engine.joined import Joined
from sam_jax.engine.plan import Plan
from sam_jax.engine.pure import Pure, Purpose, compared
from sam_jax.filters.paths.plan import noisy_stopping
from sam_jax.likelihoods.mixed.nodes import Parabolas
from sam_jax.likelihoods.mixed.pairs import Panels
from sam_jax.numerics.indexing import owners
from sam_jax.optimize.step import Stopping

IMAGINARY = 1e-100  # A step of this size off the real line gives a derivative to rounding (Squire and Trapp, 1998).
HEAVIER = 10.0  # A far node may have this many times the share that its weight foretells.
_STALEST = 30.0  # No node counts as staler, so a far one of little weight cannot end a round.


@dataclasses.dataclass(frozen=True, eq=False)
class OverPairs(Plan):
    """For all rows of a task. It plans the individual's likelihood for each pair of a series and a node.

    A subclass names its `rule`, and says where the nodes are and how their likelihoods add up.
    """

    panels: Panels
    modes: list[Parabolas]
    pilot: Theta
    level: int = 0
    pairs: int = 0

    rule: ClassVar[str]
    advice = "That series' effects have a law that is far from normal. Check its values, or use fewer effects."

    def _at_nodes(self, theta: Theta) -> Float[Host, "series nodes params"]:
        """The individual's parameters."""
        raise NotImplementedError

    def over_nodes(self, purpose: Purpose) -> Pure:
        """The pure function at this level, around the individual's for this purpose."""
        raise NotImplementedError

    @cached_property
    def _at_the_pilot(self) -> Host:
        return self._at_nodes(self.pilot)

    @cached_property
    def _log_weights(self) -> Host:
        """Those that the rule gives to each node of a series."""
        return np.full(count := self._at_the_pilot.shape[1], -np.log(count))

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
        """The error at a light node matters less."""
        looser = np.maximum(np.exp(self._log_weights.max() - self._log_weights) / HEAVIER, 1.0)
        return self.panels.plan(self._series, by_pair(self._at_the_pilot), looser=np.resize(looser, len(self._series)))

    def with_facts(self) -> Self:
        """With the attributes that follow from the individual's plan."""
        inner = self._inner
        rows = len(self.panels.task.batch.owner)
        draws = self.pairs or inner.draws.sum() / len(inner.task.batch.owner)
        vars(self).update(
            name="+".join([*inner.names(1)[0], self.rule]),
            cost=np.bincount(self._owner, inner.cost + 0.01),
            draws=np.full(rows, draws) if draws else None,
            rounding=inner.largest("rounding"),
            tolerance_factor=inner.largest("tolerance_factor"),
            finest=self.panels.method.on_paths,
            approximate=bool(self.level) or not self.panels.method.on_paths,
        )
        return self

    def _wanted_pairs(self, problems: Mask, at_nodes: Host) -> Mask:
        return problems[self._owner] & self._inner.feasible & np.isfinite(by_pair(at_nodes)).all(axis=1)

    def _on_rows(self, of_series: Host) -> Host:
        series = owners([len(one.ends) for one in self.panels.series])
        return np.where(np.diff(series, append=-1) != 0, of_series[..., series], 0.0)

    @cached_property
    def _pure_inner(self) -> Joined:
        return self.panels.method.pure_plan(self.panels.pairs(self._series), by_pair(self._at_the_pilot))

    def _pure(self, function: Callable[..., Array], purpose: Purpose, *own: Any, tilt: Any = None) -> Pure:
        panels = self.panels
        inner = self._pure_inner
        arrays = inner.pure(purpose, inner.task.batch.owner), panels.owner, panels.first_scores, *own
        last_rows = np.cumsum([len(one.ends) for one in panels.series]) - 1
        return Pure(function, (panels.model, len(self._log_weights)), arrays, last_rows, tilt)

    def pure_for(self, purpose: Purpose, theta: Theta) -> Pure:
        if purpose != Purpose.MEASURE or self.pairs:
            return self.over_nodes(purpose)
        finer = dataclasses.replace(self, level=self.level + 1)
        return compared(finer.over_nodes(purpose), self.over_nodes(Purpose.CLIMB))

    def stopping(self, usual: Stopping) -> Stopping:
        return noisy_stopping(usual, not self.level) if self.panels.method.on_paths else usual._replace(prompt=True)

    def staleness(self, theta: Theta, active: Mask) -> Host:
        """The mean over a series' nodes of that of their plans."""
        at = self._at_nodes(theta)
        of_pairs = np.minimum(self._inner.staleness(by_pair(at), self._wanted_pairs(active, at)), _STALEST)
        staleness = np.zeros(len(theta))
        np.maximum.at(staleness, self.panels.owner, of_pairs.reshape(at.shape[:2]) @ np.exp(self._log_weights))
        return staleness


def by_pair(of_nodes: Any) -> Any:
    return of_nodes.reshape(-1, of_nodes.shape[-1])
