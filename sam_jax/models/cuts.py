"""Cutting the steps of a series so that the coefficients are smooth in `t` within each segment.

The densities integrate over time by rules for smooth functions, but follow any change between two segments exactly. So
a step is cut where a coefficient jumps or has a kink. Where one is 0 or infinite at the start, as t^b is at t = 0, the
segments shrink geometrically towards that instant.
"""

import functools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.data.segments import TIME, Segments
from sam_jax.errors import ModelError
from sam_jax.models.timing import SWITCHES, Use, sides_on_host, uses_of
from sam_jax.numerics.indexing import no_rows
from sam_jax.numerics.scales import point_inside
from sam_jax.numerics.tolerances import MOST_ITERATIONS
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import UNOPTIMISED, kernel
from sam_jax.runtime.derivatives import with_slope

LOOKS = np.linspace(0, 1, 33) + np.sin(np.linspace(0, np.pi, 33)) ** 2 / 7
"""Where a segment is looked at for a switch. They are uneven, so that no cycle shows the same phase at all of them."""

_MOST_ROUNDS = 8  # Each round looks 32 times more closely, so more would not end: the switches pile up at one instant.
_MOST_GROWTH = 256  # The switches may add this many segments for each one that there was, to bound the work.

_GRADED = 4.0 ** np.arange(-63, 0)
"""The shares at which a singular segment is cut. The first leaves under 10⁻⁷ of ∫ t^(b−1) dt if b is 0.2 or more."""

_INSET = 1e-12  # A segment's t keeps this share of it clear of its ends, so that each end has its own side of a switch.
_SINGULAR_INSET = 0.01  # The innermost segment keeps this share clear of the singular instant.
_DIGITS = 8  # Any inset is at least this many units in the last place of t.
_JUST_AFTER = 1e-5  # A coefficient that is still irregular after this share of a segment is undefined, not singular.
_PROBES = (0.37, 1.63)  # Parameters at which a power is tried. They are no whole numbers, and lie on both sides of 1.


def cut(model: Any, segments: Segments) -> Segments:
    """The segments for this model. They are the same if its coefficients are smooth in t."""
    uses = uses_of(model).values()
    fixed = fixed_switches(model)
    if not len(segments.end):
        return segments
    segments = at_switches(model, segments)
    inset = np.full(len(segments.end), _INSET if fixed else 0.0)
    if any(use.kind == "power" for use in uses) and (singular := np.flatnonzero(_start_singular(model, segments))).size:
        rows = np.repeat(singular, len(_GRADED))
        shares = np.tile(_GRADED, len(singular))
        told_apart = shares * _span(segments)[rows] > _DIGITS / _SINGULAR_INSET * _last_digit(segments, 0)[rows]
        inset[singular] = _SINGULAR_INSET
        segments, parent, first = _split(segments, rows[told_apart], shares[told_apart])
        inset = np.where(first, inset[parent], np.minimum(inset[parent], _INSET if fixed else 0.0))
    return _inset(segments, inset) if inset.any() else segments


def fixed_switches(model: Any) -> list[int]:
    """The steps and kinks in t whose places are known before the fit."""
    if any(use.kind == "loop" for use in uses_of(model).values()):
        raise ModelError(
            f"{model.name} compares a value that depends on t inside a loop or a branch, where a step cannot be found. "
            "Write it with jax.numpy.where, or with arrays, as in (sizes * (t > places)).sum()."
        )
    return [k for k, use in uses_of(model).items() if use.kind in SWITCHES and use.reads <= set(model.inputs)]


def refuse_moving_steps(model: Any, steps: Iterable[Use]) -> None:
    """Derivatives do not see a jump whose place moves."""
    if names := sorted({name for use in steps if use.kind == "step" for name in use.reads} - set(model.inputs)):
        raise ModelError(
            f"{model.name} has a step in t whose place depends on {', '.join(names)}. Only a linear System follows "
            "that, in a form such as (t > t0). Write the place as a number, use max(t - t0, 0) for a kink, or round "
            "the step off, as (1 + tanh((t - t0)/width))/2 does."
        )


def _span(segments: Segments) -> Host:
    return segments.length * segments.pace


def _last_digit(segments: Segments, share: float) -> Host:
    return np.spacing(np.abs(segments.values[TIME]) + share * _span(segments))


def _inset(segments: Segments, share: Host | float) -> Segments:
    span = _span(segments)
    gap = np.minimum(np.maximum(share * span, _DIGITS * _last_digit(segments, 1) * (np.asarray(share) > 0)), span / 4)
    values = {**segments.values, TIME: segments.values[TIME] + gap}
    return segments._replace(pace=(span - 2 * gap) / segments.length, values=values)


def _split(segments: Segments, rows: Host, shares: Host) -> tuple[Segments, Host, Host]:
    """Cut these rows at these shares. For each new segment also its old row, and whether it is that one's first."""
    count = len(segments.end)
    rows = np.append(np.arange(count), rows)
    shares = np.append(np.zeros(count), shares)
    order = np.lexsort((shares, rows))
    rows = rows[order]
    shares = shares[order]
    following = np.append(np.where(np.diff(rows) == 0, shares[1:], 1.0), 1.0)
    values = {name: column[rows] for name, column in segments.values.items()}
    values[TIME] = values[TIME] + shares * _span(segments)[rows]
    lengths = segments.length[rows] * (following - shares)
    return Segments(segments.end[rows], lengths, segments.pace[rows], values), rows, shares == 0


def at_switches(model: Any, segments: Segments) -> Segments:
    """Cut at every fixed switch, and wherever the margin of one turns."""
    if not (chosen := fixed_switches(model)):
        return segments
    theta = np.ones(len(model.param_names))
    most = _MOST_GROWTH * len(segments.end)

    def sides(stretches: Segments, rows: Host, shares: Host) -> Host:
        return np.nan_to_num(sides_on_host(model, chosen, theta, stretches.at(model.inputs, rows, shares)))

    for _ in range(_MOST_ROUNDS):
        inner = _inset(segments, _INSET)
        every = np.arange(len(segments.end))
        seen = sides(inner, *np.broadcast_arrays(every[:, None], LOOKS))
        rows, look = np.nonzero((seen[..., 1:] != seen[..., :-1]).any(axis=0))
        if not rows.size:
            return segments
        if len(every) + rows.size > most:
            break
        low = LOOKS[look]
        high = LOOKS[look + 1]
        for _ in range(MOST_ITERATIONS):
            before = (sides(inner, rows, middle := (low + high) / 2) == seen[:, rows, look]).all(axis=0)
            low = np.where(before, middle, low)
            high = np.where(before, high, middle)
        moments = inner.values[TIME][rows] + high * _span(inner)[rows]
        segments = _split(segments, rows, (moments - segments.values[TIME][rows]) / _span(segments)[rows])[0]
    raise ModelError(
        f"{model.name} switches hundreds of times within a step, too often to be followed. Check the unit of t, which "
        "origin= sets for dates, or average the coefficient over its cycle."
    )


def _start_singular(model: Any, segments: Segments) -> Host:
    """Whether σ is 0, or a coefficient or its slope in t is not finite, at each segment's start alone."""
    rows = np.arange(len(segments.end))
    edges = model.param_bounds.values()
    inputs = np.stack([segments.at(model.inputs, rows, share) for share in (0.0, _JUST_AFTER)], axis=1)
    singular = no_rows(rows)
    state = point_inside(getattr(model, "dynamics", model).state_space, _PROBES[0])
    for size in _PROBES:
        theta = np.array([point_inside(edge, size) for edge in edges])
        regular = in_blocks(functools.partial(_regular, model, state, theta), inputs.reshape(len(inputs), -1))
        singular |= ~regular[: len(rows)] & regular[len(rows) :]
    return singular


@kernel(static=1, options=UNOPTIMISED)
def _regular(model: Any, state: Array, theta: Array, inputs: Array) -> Array:
    p = dict(zip((*model.param_names, *model.inputs), (*theta, *inputs), strict=True))

    def both(t: Array) -> Array:
        return jnp.stack([f(state + 0 * t, p | {TIME: t}) + 0 * t for f in (model.drift, model.diffusion)])

    values, slopes = with_slope(both, p[TIME])
    return jnp.isfinite(values + slopes).all(axis=0) & (values[1] != 0)
