"""Choosing the number of points of each transition, and drawing Ξ with them."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np

from sam_jax._types import Host
from sam_jax.core.draws import Group
from sam_jax.core.guided import skeleton
from sam_jax.core.guided.assessment import EXACT, OUT_OF_REACH, Assessment, Difficulty, Kind, Tuned
from sam_jax.core.guided.tuning import LineTuning

ANCHORS = np.array([2, 4, 8, 32, 256])
"""The sizes of the midpoint rule. A draw has three times as many points. Each size compiles once."""

_ROUGHNESS = np.array([0.02, 0.1, 0.6, 8.0, np.inf])
"""The roughness up to which each size serves."""

COMMON_LEVEL = 2
"""The largest size that is given to a whole kind of transitions. Larger ones go only to those that need them."""

_COMMON_SHARE = 0.9  # The common size of a draw serves this share of the transitions.
_COMMON_STRETCH = 2.5  # It is stretched by this factor, since more draws cost less than compiling another kernel.

_OUTGROWN = 5.0
"""Draws are outdated at this many times the roughness that their size serves."""

_CAME_IN_REACH = 0.7 * OUT_OF_REACH
"""They are also outdated once an ignored boundary has a chance of e⁻²⁵. The gap keeps rounds from alternating."""

_RETILTED = 1.0
"""And when ωt has moved this far, since their points are then no longer even in real time."""


@dataclasses.dataclass(frozen=True, eq=False)
class GuidedSampler:
    """Draws for the guided estimator. `level` is each transition's index in `ANCHORS`."""

    difficulty: Difficulty
    tunings: Mapping[Kind, Tuned]
    level: Host

    @classmethod
    def of(cls, assessment: Assessment, boost: Host | int = 0) -> Self:
        """The sizes that suit the assessment, raised by `boost`."""
        return cls(*assessment, np.minimum(_levels(assessment.difficulty) + boost, len(ANCHORS) - 1))

    @cached_property
    def points(self) -> Host:
        return 3.0 * ANCHORS[self.level]

    @cached_property
    def _needed(self) -> Mapping[Kind, Tuned]:
        rows, tuning = self.tunings[Kind.GAUSSIAN]
        if not isinstance(tuning, LineTuning):
            return self.tunings
        return {**self.tunings, Kind.GAUSSIAN: Tuned(rows, skeleton.LineFit(*tuning[:4]))}

    def outdated(self, now: Difficulty) -> Host:
        """The transitions whose draws no longer suit the parameters at which `now` was found."""
        then = self.difficulty
        with np.errstate(invalid="ignore"):
            retilted = (np.abs(now.tilt - then.tilt) > _RETILTED) & (now.roughness > EXACT)
            return (
                (~then.radial & ((now.clearance < _CAME_IN_REACH) | (now.nodes > then.nodes)))
                | (then.radial & now.radial & (then.branch != now.branch))
                | (now.roughness > _OUTGROWN * _ROUGHNESS[self.level])
                | (retilted & (then.radial == now.radial))
            )

    def sample(self, rng: np.random.Generator, rows: Host) -> list[Group]:
        hard, groups = self.difficulty, []
        shapes = (hard.nodes[rows] * len(ANCHORS) + self.level[rows]) * len(Kind) + hard.kind[rows]
        for shape in np.unique(shapes):
            at = np.flatnonzero(shapes == shape)
            first = rows[at[0]]
            tuning = self._needed[Kind(hard.kind[first])].at(rows[at])
            anchors = int(ANCHORS[self.level[first]])
            groups.append(Group(at, skeleton.seeds(rng, tuning, anchors, int(hard.nodes[first]))))
        return groups


def _levels(hard: Difficulty) -> Host:
    """One size for nearly all transitions of a kind, so that most fits compile one kernel."""
    roughness = np.nan_to_num(hard.roughness)
    needed, level = np.searchsorted(_ROUGHNESS, roughness), np.zeros(len(roughness), int)
    for kind, least in ((hard.kind == Kind.GAUSSIAN, 0), (hard.radial, 1)):
        if kind.any():
            enough = np.searchsorted(np.bincount(needed[kind]).cumsum(), _COMMON_SHARE * kind.sum())
            common = int(np.clip(enough, least, COMMON_LEVEL))
            served = roughness[kind] < _COMMON_STRETCH * _ROUGHNESS[common]
            level[kind] = np.where(served, common, np.maximum(needed[kind], COMMON_LEVEL))
    return level
