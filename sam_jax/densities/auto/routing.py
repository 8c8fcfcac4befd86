"""Which transitions the spectral engine takes. The guided estimator gets the rest.

The two are strong in opposite places. A guided draw is cheap and nearly exact on a short step, and in a far tail. An
expansion in eigenfunctions is cheap on a long step, and follows any boundary.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.core.guided.assessment import (
    EXACT,
    OUT_OF_REACH,
    QUADRATURE_TOLERANCE,
    Assessment,
    Difficulty,
    first_look,
)
from sam_jax.core.guided.skeleton import MAX_TILT
from sam_jax.data.observations import Transitions
from sam_jax.densities.base import Task
from sam_jax.densities.numerical import tolerance
from sam_jax.densities.spectral.cover import Cover, Limits, cover
from sam_jax.models.scalar import ScalarModel, require_scalar

_EASY = 0.05  # Up to this roughness, two draws of six points serve, which no mesh beats.
_FAIR = 0.6  # Past this roughness, any mesh is cheaper than draws.

_FAIR_LIMITS = (1e-5, 1e-7)  # A mesh's truncation and rounding from which draws do better on a fair transition.
_HARD_LIMITS = (2e-3, 1e-5)  # The same on a hard transition.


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

    def limits(self, total: float) -> Limits:
        return Limits(total, *(np.where(self.fair, *pair) for pair in zip(_FAIR_LIMITS, _HARD_LIMITS, strict=True)))


Policy = Callable[[ScalarModel, Host, Transitions, Ease, float, int], Cover]
"""From a model, θ, one problem's transitions, their ease, the tolerance and the level of refinement, to subdomains."""


def cheapest(model: ScalarModel, theta: Host, data: Transitions, ease: Ease, total: float, level: int) -> Cover:
    """One mesh for all if it is small, since a further transition then costs little. Otherwise only the hard ones."""
    if ease.easy.all():
        return Cover(())
    limits = ease.limits(total)
    whole = cover(model, theta, data, np.arange(len(data.dt)), limits, level, split=False)
    if whole.subdomains and (ease.fair | whole.served(len(data.dt))).all():
        return whole
    parts = cover(model, theta, data, np.flatnonzero(~(ease.easy if level else ease.fair)), limits, level)
    more, fewer = (own.served(len(data.dt))[~ease.fair].sum() for own in (parts, whole))
    return parts if more > fewer or not whole.subdomains else whole


def spectral_first(model: ScalarModel, theta: Host, data: Transitions, ease: Ease, total: float, level: int) -> Cover:
    """Every transition that a mesh resolves."""
    return cover(model, theta, data, np.arange(len(data.dt)), ease.limits(total), level)


def route(
    policy: Policy, task: Task, theta: Theta, level: Host, total: float | None = None
) -> tuple[list[Cover], Ease, Assessment]:
    """Each problem's subdomains, with what the guided estimator's first look showed."""
    model, batch = require_scalar(task.model, "The spectral engine"), task.batch
    first = first_look(model, batch.data, batch.each(theta))
    ease, covers = Ease.of(first.difficulty), []
    for k, member in enumerate(batch.members):
        own, allowed = Ease(*(part[batch.rows(k)] for part in ease)), total or tolerance(task, batch.sizes[k])
        covers.append(policy(model, theta[k], member.transitions, own, allowed, int(level[k])))
    return covers, ease, first
