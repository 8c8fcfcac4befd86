"""How well the proposal suits each transition, from its tuning at the pilot."""

from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Batched, Host

OUT_OF_REACH = 36.0
"""A boundary is out of the picture when the chance to touch it is under e⁻³⁶, which is below rounding."""
MAX_TILT = 200.0  # The largest ωt that the changed time resolves without overflow.
EXACT = 1e-6  # A roughness under this is rounding: Φ is the proposal's own Q.
EASY = 0.05  # Up to this roughness, two draws of six points serve, which no mesh beats.
FAIR = 0.6  # Past this roughness, any mesh is cheaper than draws.
ROUGH = 5.0
"""Past this roughness a move is too steep for one parabola, or its paths have time to find other wells of Φ."""
_SHORT_STRIDE = 5.0  # It is the latter if it is shorter than so many √t.
INFEASIBLE = 2000.0  # Past this roughness, the largest draws were not seen to give a usable mean.
_QUADRATURE_TOLERANCE = 1e-9  # In a log density, so that a million can be added.


class Tuning(NamedTuple):
    """What the draws of each transition need. Items are on the last axis."""

    centre: Batched  # Where the parabola is fitted.
    breadth: Batched  # How widely, as a multiple of the natural spread.
    tilt: Any  # The proposal's ωt, or 0 where ω² < 0.
    roughness: Any  # The spread of t (Φ − Q) along the proposal's paths.
    axes: Any = None  # In several dimensions, those of the parabolas.


class Assessment(NamedTuple):
    """How hard each transition is for the proposal."""

    tuning: Tuning
    defined: Any  # Whether the model is finite and its diffusion positive along the transition.
    stride: Any  # |y − x|/√t
    clearance: Any  # Minus the log of the chance to touch the nearer boundary.
    quadrature_error: Any  # In the log density.

    def is_clear(self, clearance: float = OUT_OF_REACH) -> Host:
        """Whether no boundary is in reach, and the quadrature of the drift is accurate."""
        return np.asarray((self.clearance >= clearance) & (self.quadrature_error <= _QUADRATURE_TOLERANCE))

    def is_smoother_than(self, roughness: Host | float) -> Host:
        """Whether the proposal serves each transition, with less roughness than this."""
        is_resolved = (self.tuning.tilt < MAX_TILT) | (self.tuning.roughness < EXACT)
        return self.defined & self.is_clear() & is_resolved & (self.tuning.roughness < roughness)

    @property
    def multimodal(self) -> Host:
        """Whether paths may visit wells of Φ which the proposal misses."""
        return np.asarray((self.tuning.roughness > ROUGH) & (self.stride < _SHORT_STRIDE))
