"""Which transitions of a plain model go on a mesh, where the guided estimator could take them too.

The two are strong in opposite places. A guided draw is cheap and nearly exact on a short step, and in a far tail. An
expansion in eigenfunctions is cheap on a long step, and follows any boundary.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from sam_jax._types import Host
from sam_jax.core.guided.assessment import EXACT, OUT_OF_REACH, QUADRATURE_TOLERANCE, Difficulty
from sam_jax.core.guided.skeleton import MAX_TILT
from sam_jax.data.observations import Transitions
from sam_jax.densities.spectral.cover import Cover, Limits, Request, cover
from sam_jax.models.scalar import ScalarModel

_EASY = 0.05  # Up to this roughness, two draws of six points serve, which no mesh beats.
_FAIR = 0.6  # Past this roughness, any mesh is cheaper than draws.

_FAIR_LIMITS = (1e-5, 1e-7)  # A mesh's truncation and rounding from which draws do better on a fair transition.
HARD_LIMITS = (2e-3, 1e-5)  # The same on a hard transition.


class Ease(NamedTuple):
    """How each transition suits the guided estimator's plain proposal."""

    easy: Host
    fair: Host

    @classmethod
    def of(cls, hard: Difficulty) -> Self:
        with np.errstate(invalid="ignore"):
            plain = hard.defined & (hard.clearance >= OUT_OF_REACH) & (hard.quadrature_error <= QUADRATURE_TOLERANCE)
            plain &= (hard.tilt < MAX_TILT) | (hard.roughness < EXACT)
            return cls(plain & (hard.roughness < _EASY), plain & (hard.roughness < _FAIR))

    def limits(self) -> Limits:
        return Limits(*(np.where(self.fair, *pair) for pair in zip(_FAIR_LIMITS, HARD_LIMITS, strict=True)))


def cheapest_covers(model: ScalarModel, data: Transitions, requests: Sequence[Request], ease: Ease) -> list[Cover]:
    """One mesh for a whole problem if it is small, since a further transition then costs little. Otherwise only the
    hard transitions get meshes.
    """
    limits, hard = ease.limits(), ~ease.fair

    def cheapest(request: Request) -> Cover:
        if ease.easy[request.rows].all():
            return Cover(())
        whole = cover(model, data, request, limits, split=False)
        if whole.subdomains and whole.served(hard) == hard[request.rows].sum():
            return whole
        rows = request.rows[~(ease.easy if request.level else ease.fair)[request.rows]]
        parts = cover(model, data, request._replace(rows=rows), limits)
        return parts if parts.served(hard) > whole.served(hard) or not whole.subdomains else whole

    return [*map(cheapest, requests)]
