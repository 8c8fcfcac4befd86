"""Choosing a proposal and a quadrature rule for each transition, from the tuning at the pilot."""

import enum
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.core.guided.skeleton import MAX_TILT
from sam_jax.core.guided.tuning import LineTuning, tune_line, tune_radial, tune_vector
from sam_jax.data.observations import Transitions
from sam_jax.errors import TransitionError
from sam_jax.models.base import Model
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.quadrature import NODES
from sam_jax.optimize.evaluation import scatter
from sam_jax.runtime.blocks import in_blocks

OUT_OF_REACH = 36.0
"""A boundary is out of the picture when the chance to touch it is under e⁻³⁶, which is below rounding."""


_FAR_END_IN_REACH = 10.0
"""The radial proposal ignores the other end. From a chance of e⁻¹⁰ to touch it, users are warned."""

EXACT = 1e-6
"""A roughness under this is rounding: Φ is the proposal's own Q."""

EASY = 0.05  # Up to this roughness, two draws of six points serve, which no mesh beats.
FAIR = 0.6  # Past this roughness, any mesh is cheaper than draws.


_MULTIMODAL = 5.0  # At this roughness, paths have time to find other wells of Φ.
_SHORT_STRIDE = 5.0  # That holds only for a move of under this many √t.


_INFEASIBLE = 2000.0  # Past this roughness, the largest draws were not seen to give a usable mean.

QUADRATURE_TOLERANCE = 1e-9  # The rule grows fourfold until a log density is this good, so that a million can be added.
_MAX_NODES = 256  # The rule grows no larger than this.

_RADIAL_BLOCK = 248  # A small block, since few transitions need the Bessel proposal and each is heavy.


class Kind(enum.IntEnum):
    """The proposal of a transition."""

    GAUSSIAN = 0
    RADIAL = 1  # A boundary is in reach.


class Difficulty(NamedTuple):
    """How hard each transition is for the proposal that was chosen."""

    kind: Host
    nodes: Host  # The size of the quadrature rule.
    defined: Host  # Whether the model is finite and its diffusion positive along the transition.
    roughness: Host  # The spread of t (Φ − Q) along the proposal's paths.
    tilt: Host  # The proposal's ωt.
    clearance: Host  # Minus the log of the chance to touch the nearer boundary.
    branch: Host  # As in `RadialProbes`.
    touch: Host  # About the chance to touch a boundary that the process can reach.
    lost: Host  # The same, if the boundary reflects but the proposal can only absorb there.
    both_ends: Host  # Whether both boundaries are in reach, which no proposal covers.
    multimodal: Host  # Whether paths may visit wells of Φ which the proposal misses.
    infeasible: Host  # Whether no practical number of points and draws would serve.
    quadrature_error: Host  # What the largest rule leaves, in the log density.

    @property
    def radial(self) -> Host:
        return self.kind == Kind.RADIAL

    def is_smoother_than(self, roughness: float) -> Host:
        """Whether the plain proposal serves each transition, with less roughness than this."""
        plain = self.defined & (self.clearance >= OUT_OF_REACH) & (self.quadrature_error <= QUADRATURE_TOLERANCE)
        return plain & ((self.tilt < MAX_TILT) | (self.roughness < EXACT)) & (self.roughness < roughness)

    def changed(self, rows: Host, **fields: Any) -> "Difficulty":
        """A copy with new values of some fields at these rows."""
        return self._replace(**{name: scatter(getattr(self, name), rows, value) for name, value in fields.items()})

    def refusal(self, rows: slice = slice(None)) -> TransitionError | None:
        """Why one of these transitions cannot be estimated, if one cannot."""
        if not self.defined[rows].all():
            return TransitionError(
                int(np.argmin(self.defined[rows])),
                "The drift is not finite, or the diffusion is not positive, somewhere along {transition}. "
                "Check the functions, the parameters and the state space.",
            )
        if self.infeasible[rows].any():
            return TransitionError(
                int(np.argmax(self.infeasible[rows])),
                "Ξ would not fit in memory: the step or the move of {transition} is too large for this model "
                "at these parameters. Check the value and the unit of time, or split the series there and "
                "pass the parts as a list.",
            )
        return None


class Tuned(NamedTuple):
    """The tuning of one kind of proposal, for the transitions `rows`, which are in order."""

    rows: Host
    tuning: Any

    def at(self, rows: Host) -> Any:
        items = rows if self.rows[-1] + 1 == len(self.rows) else np.searchsorted(self.rows, rows)
        return jax.tree.map(functools.partial(np.take, indices=items, axis=-1), self.tuning)


class Assessment(NamedTuple):
    difficulty: Difficulty
    tunings: Mapping[Kind, Tuned]


def assess(
    model: Model,
    data: Transitions,
    theta: Float[Host, "params transitions"],
    first: Assessment | None = None,
) -> Assessment:
    """Tune at `theta`. `first` is the outcome of `first_look`, if that is at hand."""
    items = (theta, data.v.T, data.w.T, data.dt)
    assessment = first_look(model, data, theta) if first is None else first
    assessment = _with_radial(model, items, _with_quadrature(model, items, assessment))
    hard, stride = assessment.difficulty, assessment.tunings[Kind.GAUSSIAN].tuning.stride
    with np.errstate(invalid="ignore"):
        unresolved = ~(hard.tilt < MAX_TILT) & ~(hard.roughness < EXACT)
        infeasible = hard.defined & (~(hard.roughness < _INFEASIBLE) | unresolved)
        multimodal = (hard.roughness > _MULTIMODAL) & (stride < _SHORT_STRIDE)
    return assessment._replace(difficulty=hard._replace(infeasible=infeasible, multimodal=multimodal))


def _tune(tune: Callable[..., Any], model: Model, nodes: int, items: Sequence[Host], rows: Host, size: int) -> Any:
    return in_blocks(functools.partial(tune, model, nodes), *(array[..., rows] for array in items), size=size)


def first_look(model: Model, data: Transitions, theta: Float[Host, "params transitions"]) -> Assessment:
    """The Gaussian proposal with the smallest rule, for every transition. It takes one kernel."""
    return _gaussian(_plain_tuning(model, theta, data.v.T, data.w.T, data.dt), NODES)


@functools.singledispatch
def _plain_tuning(model: Model, *items: Host) -> Any:
    return in_blocks(functools.partial(tune_vector, model), *items, size=_RADIAL_BLOCK)


@_plain_tuning.register
def _plain_line_tuning(model: ScalarModel, *items: Host) -> Any:
    return in_blocks(functools.partial(tune_line, model, NODES), *items)


def _gaussian(tuning: Any, nodes: Host | int) -> Assessment:
    count = len(tuning.tilt)
    zero, never, scalar = np.broadcast_to(0.0, count), np.broadcast_to(False, count), isinstance(tuning, LineTuning)
    difficulty = Difficulty(
        kind=np.full(count, Kind.GAUSSIAN, np.int8),
        nodes=np.broadcast_to(nodes, count),
        defined=np.isfinite(tuning.log_guess),
        roughness=tuning.roughness,
        tilt=tuning.tilt,
        clearance=tuning.clearance.min(axis=0) if scalar else zero + np.inf,
        branch=zero,
        touch=zero,
        lost=zero,
        both_ends=never,
        multimodal=never,
        infeasible=never,
        quadrature_error=np.maximum(tuning.quadrature_error, 0.0) if scalar else zero,
    )
    return Assessment(difficulty, {Kind.GAUSSIAN: Tuned(np.arange(count), tuning)})


def _with_quadrature(model: Model, items: tuple[Host, ...], before: Assessment) -> Assessment:
    tuning, nodes, size = before.tunings[Kind.GAUSSIAN].tuning, before.difficulty.nodes, NODES
    error = before.difficulty.quadrature_error
    while size < _MAX_NODES and (rows := np.flatnonzero(error > QUADRATURE_TOLERANCE)).size:
        size *= 4
        better = _tune(tune_line, model, size, items, rows, _RADIAL_BLOCK)
        tuning = jax.tree.map(lambda old, new, rows=rows: scatter(old.T, rows, new.T).T, tuning, better)
        nodes, error = scatter(nodes, rows, np.asarray(size)), tuning.quadrature_error
    return before if size == NODES else _gaussian(tuning, nodes)


def _with_radial(model: Model, items: tuple[Host, ...], before: Assessment) -> Assessment:
    hard = before.difficulty
    rows = np.flatnonzero(hard.defined & (hard.clearance < OUT_OF_REACH))
    if not rows.size:
        return before
    side, nodes = 2.0 * before.tunings[Kind.GAUSSIAN].tuning.clearance.argmin(axis=0) - 1, int(hard.nodes[rows].max())
    tuning = _tune(tune_radial, model, nodes, (*items, side), rows, _RADIAL_BLOCK)
    hard = hard.changed(
        rows,
        kind=Kind.RADIAL,
        nodes=nodes,
        tilt=tuning.tilt,
        roughness=np.where(tuning.nu > -1, tuning.roughness, np.inf),
        branch=tuning.boundary.branch,
        touch=tuning.touch,
        lost=tuning.lost,
        both_ends=tuning.far_clearance < _FAR_END_IN_REACH,
    )
    return Assessment(hard, {**before.tunings, Kind.RADIAL: Tuned(rows, tuning)})
