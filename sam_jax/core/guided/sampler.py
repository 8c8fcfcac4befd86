"""Choosing the number of points of each transition, and drawing Ξ with them."""

import dataclasses
from functools import cached_property
from typing import Self

import numpy as np

from sam_jax._types import Host
from sam_jax.core.draws import Group
from sam_jax.core.guided.assessment import EXACT, OUT_OF_REACH, Assessment, Tuning
from sam_jax.core.guided.skeleton import GuidedSeeds
from sam_jax.runtime.blocks import items_of

ANCHORS = np.array([2, 4, 8, 32, 256])
"""The sizes of the midpoint rule. A draw has three times as many points. Each size compiles once."""

_ROUGHNESS = np.array([0.02, 0.1, 0.6, 8.0, np.inf])
"""The roughness up to which each size serves."""


_COMMON_LEVEL = 2  # The largest size that all transitions get. Larger ones go only to those that need them.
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

    tuning: Tuning
    level: Host

    @classmethod
    def of(cls, tuning: Tuning, boost: Host) -> Self:
        """Nearly all transitions get one size, so that most fits compile one kernel. `boost` raises it."""
        needed = np.searchsorted(_ROUGHNESS, roughness := np.nan_to_num(tuning.roughness))
        common = min(np.quantile(needed, _COMMON_SHARE, method="inverted_cdf"), _COMMON_LEVEL)
        level = np.where(roughness < _COMMON_STRETCH * _ROUGHNESS[common], common, np.maximum(needed, _COMMON_LEVEL))
        return cls(tuning, np.minimum(level + boost, len(ANCHORS) - 1))

    @cached_property
    def points(self) -> Host:
        return 3.0 * ANCHORS[self.level]

    def outdated(self, now: Assessment) -> Host:
        """The transitions whose draws no longer suit the parameters at which `now` was found."""
        roughness = now.tuning.roughness
        retilted = (np.abs(now.tuning.tilt - self.tuning.tilt) > _RETILTED) & (roughness > EXACT)
        return retilted | ~now.is_clear(_CAME_IN_REACH) | (roughness > _OUTGROWN * _ROUGHNESS[self.level])

    def sample(self, rng: np.random.Generator, rows: Host) -> list[Group]:
        groups = []
        for level in np.unique(self.level[rows]):
            at = np.flatnonzero(self.level[rows] == level)
            groups.append(Group(at, GuidedSeeds.of(rng, items_of(self.tuning, rows[at]), int(ANCHORS[level]))))
        return groups
