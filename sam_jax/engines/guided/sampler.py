"""Choosing a proposal, a number of points and a quadrature rule for each transition."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Transitions
from sam_jax.engines.guided import skeleton
from sam_jax.engines.guided.chain import LINK_ANCHORS, LINKS, tune_chain
from sam_jax.engines.guided.tuning import tune_line, tune_radial, tune_vector
from sam_jax.engines.montecarlo.draws import Group
from sam_jax.errors import TransitionError
from sam_jax.models.base import Model, ScalarModel
from sam_jax.models.quadrature import NODES
from sam_jax.runtime.lanes import in_blocks

ANCHORS = np.array([2, 4, 8, 32, 256])
"""The sizes of the midpoint rule. A draw has three times as many points. Each size compiles once."""

_ROUGHNESS = np.array([0.02, 0.1, 0.6, 8.0, np.inf])
"""The roughness up to which each size serves."""

_STEEP, _ASTRAY, _HOPELESS, _HOPELESS_CHAIN = 4.0, 5.0, 2000.0, 50.0
"""The roughness at which a chain is tried, at which users are warned, and at which they are refused."""

_CLEAR = 36.0
"""A boundary is out of the picture when the chance to touch it is under e⁻³⁶. A chain settles for e⁻¹²."""

_QUADRATURE_TOLERANCE = 1e-9
_MAX_NODES = 256


class GuidedSampler:
    """Draws for the guided estimator, tuned at `theta`, of shape (parameters, transitions).

    `boost` raises the number of points of single transitions by that many sizes. Without `chains`,
    steep moves keep one parabola, which is enough to tell how hard they are.

    Attributes:
        defined: whether the model is finite and its diffusion positive along the transition.
        roughness: the spread of t (Φ − Q) along the proposal's paths.
        tilt: the proposal's ωt.
        multimodal: whether the step is so long that paths may visit wells of Φ which the proposal misses.
        infeasible: whether no practical number of points and draws would serve.
        chained: whether the move is so steep that a chain of parabolas is used.
        near: whether a boundary is in reach, so that the radial proposal is used.
        both_ends: whether both boundaries are in reach, which no proposal covers.
        touch: about the chance to touch a boundary that the process can reach.
        quadrature_error: what the largest rule leaves, in the log density.
    """

    def __init__(
        self, model: Model, data: Transitions, theta: Host, boost: Host | int = 0, chains: bool = True
    ) -> None:
        count = len(data.dt)
        self._inputs = (theta, data.v.T, data.w.T, data.dt)
        self.nodes = np.full(count, NODES)
        self.near, self.both_ends, self.chained = np.zeros((3, count), bool)
        self.touch, self.quadrature_error, self._branch = np.zeros((3, count))
        self._clearance = np.full(count, np.inf)
        self._scalar = isinstance(model, ScalarModel)
        if isinstance(model, ScalarModel):
            self._found = self._survey_line(model)
        else:
            self._found = in_blocks(functools.partial(tune_vector, model), *self._inputs, size=248)
        self.defined = np.isfinite(self._found.log_guess)
        self.tilt, self.roughness = self._found.tilt.copy(), self._found.roughness.copy()
        if isinstance(model, ScalarModel):
            self._survey_radial(model)
        with np.errstate(invalid="ignore"):
            unresolved = ~(self.tilt < skeleton.MAX_TILT) & ~(self.roughness < 1e-6)
            self.infeasible = self.defined & (~(self.roughness < _HOPELESS) | unresolved)
            self.multimodal = (self.roughness > _ASTRAY) & (self._found.stride < 5)
        if isinstance(model, ScalarModel) and chains:
            self._survey_chain(model)
        self.use_size(np.minimum(self._levels() + boost, len(ANCHORS) - 1))

    def _by_rule(self, survey: Callable[..., Any], rows: Host, *extra: Host, size: int, nodes: int) -> Any:
        inputs = (array[..., rows] for array in self._inputs)
        return in_blocks(functools.partial(survey, nodes), *inputs, *extra, size=size)

    def _survey_line(self, model: ScalarModel) -> Any:
        survey = functools.partial(tune_line, model)
        found = in_blocks(functools.partial(survey, NODES), *self._inputs)
        nodes = NODES
        while nodes < _MAX_NODES and (rows := np.flatnonzero(found.quadrature_error > _QUADRATURE_TOLERANCE)).size:
            self.nodes[rows] = nodes = 4 * nodes
            for field, better in zip(found, self._by_rule(survey, rows, size=248, nodes=nodes), strict=True):
                field[..., rows] = better
        self.quadrature_error = np.maximum(found.quadrature_error, 0.0)
        return found

    def _survey_radial(self, model: ScalarModel) -> None:
        self._clearance = self._found.clearance.min(axis=0)
        self.near = self.defined & (self._clearance < _CLEAR)
        rows = np.flatnonzero(self.near)
        if not rows.size:
            return
        side = 2.0 * self._found.clearance[:, rows].argmin(axis=0) - 1
        self.nodes[rows] = nodes = int(self.nodes[rows].max())
        self._radial = self._by_rule(functools.partial(tune_radial, model), rows, side, size=248, nodes=nodes)
        self._radial_index = np.cumsum(self.near) - 1
        self.tilt[rows], self.roughness[rows] = self._radial.tilt, self._radial.roughness
        self.roughness[rows[~(self._radial.nu > -1)]] = np.inf
        self._branch[rows], self.touch[rows] = self._radial.boundary.branch, self._radial.touch
        self.both_ends[rows] = self._radial.far_clearance < 10

    def _survey_chain(self, model: ScalarModel) -> None:
        rows = np.flatnonzero(self.defined & ~(self.roughness < _STEEP) & (self._found.ascent > 10))
        if not rows.size:
            return
        self.nodes[rows] = nodes = int(self.nodes[rows].max())
        found = self._by_rule(functools.partial(tune_chain, model), rows, size=24, nodes=nodes)
        better = (found.roughness < np.fmin(self.roughness[rows] / 4, _HOPELESS_CHAIN)) & (found.clearance > _CLEAR / 3)
        rows, self._chain = rows[better], jax.tree.map(lambda part: part[..., better], found)
        found, self.chained[rows] = self._chain, True
        self._chain_index = np.cumsum(self.chained) - 1
        self.near[rows] = self.both_ends[rows] = self.infeasible[rows] = self.touch[rows] = False
        self.roughness[rows], self._clearance[rows] = found.roughness, np.inf
        self.tilt[rows] = (found.tilts / found.mean_path.shares).min(axis=0)
        self.multimodal[rows] = (found.roughness > _ASTRAY) | (found.softness > 0.4)

    def _levels(self) -> Host:
        """One size for nearly all transitions of a kind, so that most fits compile one kernel."""
        roughness = np.nan_to_num(self.roughness)
        own, level = np.searchsorted(_ROUGHNESS, roughness), np.zeros(len(roughness), int)
        for kind, least in ((~self.near & ~self.chained, 0), (self.near, 1)):
            if kind.any():
                common = int(np.clip(np.searchsorted(np.bincount(own[kind]).cumsum(), 0.9 * kind.sum()), least, 2))
                served = roughness[kind] < 2.5 * _ROUGHNESS[common]
                level[kind] = np.where(served, common, np.maximum(own[kind], 2))
        return level

    def use_size(self, level: Host | int) -> None:
        """Set the size of every transition but the chained ones. With one size, one kernel serves."""
        self._level = np.where(self.chained, len(ANCHORS) - 1, level)
        self.points = 3.0 * np.where(self.chained, LINKS * LINK_ANCHORS, ANCHORS[self._level])

    def outdated(self, now: "GuidedSampler") -> Host:
        """The transitions whose draws no longer suit the parameters at which `now` was made."""
        with np.errstate(invalid="ignore"):
            return (
                (~self.near & (now._clearance < 0.7 * _CLEAR))
                | (now.chained & ~self.chained)
                | (self.near & now.near & (self._branch != now._branch))
                | ((now.nodes > self.nodes) & ~self.near)
                | (now.roughness > 5 * _ROUGHNESS[self._level])
                | (
                    (np.abs(now.tilt - self.tilt) > 1)
                    & (now.roughness > 1e-6)
                    & (self.near == now.near)
                    & ~self.chained
                )
            )

    def require_feasible(self, rows: slice = slice(None)) -> None:
        """Refuse any of these transitions that cannot be estimated."""
        if not self.defined[rows].all():
            raise TransitionError(
                int(np.argmin(self.defined[rows])),
                "The drift is not finite, or the diffusion is not positive, somewhere along {transition}. "
                "Check the functions, the parameters and the state space.",
            )
        if self.infeasible[rows].any():
            raise TransitionError(
                int(np.argmax(self.infeasible[rows])),
                "Ξ would not fit in memory: the step or the move of {transition} is too large for this model "
                "at these parameters. Check the value and the unit of time, or split the series there and "
                "pass the parts as a list.",
            )

    def sample(self, rng: np.random.Generator, rows: Host) -> list[Group]:
        kinds = (self.nodes[rows] * len(ANCHORS) + self._level[rows]) * 3 + self.near[rows] + 2 * self.chained[rows]
        groups = []
        for kind in np.unique(kinds):
            at = np.flatnonzero(kinds == kind)
            first = rows[at[0]]
            draw: Callable[..., Any] = skeleton.draw_line if self._scalar else skeleton.draw_vector
            found, index, anchors = self._found, rows[at], int(ANCHORS[self._level[first]])
            if self.near[first]:
                draw, found, index = skeleton.draw_radial, self._radial, self._radial_index[index]
            elif self.chained[first]:
                draw, found, index, anchors = skeleton.draw_chain, self._chain, self._chain_index[index], LINK_ANCHORS
            found = jax.tree.map(functools.partial(np.take, indices=index, axis=-1), found)
            groups.append(Group(at, draw(rng, found, anchors, int(self.nodes[first]))))
        return groups
