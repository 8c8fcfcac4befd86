"""Paths of a model with inputs or `t`.

A linear model's steps are normal, with moments by quadrature. In any other, a step is cut into pieces over which the
coefficients are held at their middle. That has weak order 2, and the pieces are short enough for an error of about tol.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Batched, BatchedTheta, Host
from sam_jax.data.segments import TIME, Segments, Steps
from sam_jax.densities.moves import moment
from sam_jax.densities.quadrature import NormalStep, moments
from sam_jax.errors import ModelError
from sam_jax.models.base import Model, named_params
from sam_jax.models.cuts import cut
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.runtime.blocks import BLOCK_SIZE, in_blocks, items_of
from sam_jax.runtime.compile import kernel
from sam_jax.simulation.runs import TOLERANCE, run_paths

_AGREEMENT = 1e-9  # The quadrature of a normal step grows fourfold until its moments change by under this.
_MOST_PANELS = 4096  # It grows no further than this.

_MOST_PIECES = 2**14  # The most pieces that one step is cut into.
_PIECES_AT_ONCE = 256  # The pieces of one call.

_LOOKS = np.array([0.11, 0.5, 0.89])
"""Where the coefficients are read within a piece. Uneven shares keep a whole number of seasons from hiding."""

_PIECES_READ = 16
"""So many of a step's pieces are read, spread over it."""


def run_segments(
    model: Model,
    theta: Host,
    v0: Host,
    segments: Segments,
    key: list[int],
    tol: float = TOLERANCE,
    *,
    exact: bool = True,
) -> Host:
    """As `run_paths`, for steps that all paths share. `segments` numbers them from 0."""
    segments = cut(model, segments)
    rows = np.arange(len(segments.end))
    steps = Steps(segments.length[:, None], segments.table(model.inputs, rows)[..., None], segments.pace[:, None])
    return run_steps(model, theta, v0, steps, key, tol, exact=exact)[np.diff(segments.end, append=-1) != 0]


def run_steps(
    model: Model, theta: Host, v0: Host, steps: Steps, key: list[int], tol: float = TOLERANCE, *, exact: bool = True
) -> Host:
    """The states after each segment. `steps` has one item, or one for each path."""
    length, inputs, pace = map(np.asarray, steps)
    if model.inputs and gaussian_scale(model):
        return _normal_paths(model, theta, v0, steps, np.random.default_rng(key))
    if not model._timed:
        return run_paths(model, theta, v0, length, key, tol, exact=exact, inputs=inputs)
    counts = _pieces(model, theta, v0, steps, tol)
    values = np.empty((len(length), len(v0)))
    state = v0
    owner = np.repeat(np.arange(len(counts)), counts)
    last = np.cumsum(counts) - 1
    middle = (np.arange(len(owner)) - last[owner] + counts[owner] - 0.5) / counts[owner]
    for first in range(0, len(owner), _PIECES_AT_ONCE):
        segment = owner[first : first + _PIECES_AT_ONCE]
        share = middle[first : first + _PIECES_AT_ONCE, None]
        held = inputs[:, segment].copy()
        held[model.inputs.index(TIME)] += share * length[segment] * pace[segment]
        states = run_paths(
            model, theta, state, length[segment] / counts[segment, None], [*key, first], tol, inputs=held
        )
        done = np.flatnonzero((last >= first) & (last < first + len(segment)))
        values[done] = states[last[done] - first]
        state = states[-1]
    return values


def _as_items(steps: Steps, paths: int) -> Steps:
    """Each segment of each of so many paths as a step of its own."""
    shape = (len(steps.length), paths)
    return Steps(
        *(np.broadcast_to(part, (*part.shape[:-2], *shape)).reshape(*part.shape[:-2], 1, -1) for part in steps)
    )


@kernel(static=2)
def _moments(model: ScalarModel, panels: int, theta: BatchedTheta, steps: Steps) -> NormalStep:
    scale = gaussian_scale(model)
    assert scale is not None
    return moments(model, scale, named_params(model, theta), steps, panels)


def _normal_paths(model: Model, theta: Host, v0: Host, steps: Steps, rng: np.random.Generator) -> Host:
    paths = 1 if (theta == theta[0]).all() and steps.length.shape[1] == 1 else len(theta)  # Alike ones count once.
    items = np.tile(theta[:paths].T, len(steps.length)), _as_items(steps, paths)
    scale = gaussian_scale(model)
    panels = 1
    assert scale is not None
    laws = np.array(in_blocks(functools.partial(_moments, model, 1), *items))
    open_ = np.arange(items[0].shape[1])
    while model._timed and open_.size and (panels := 4 * panels) <= _MOST_PANELS:
        unsettled = items_of(items, open_)
        better = np.array(
            in_blocks(functools.partial(_moments, model, panels), *unsettled, size=1 + 4 * BLOCK_SIZE // panels)
        )
        size = np.abs(better) + np.stack([np.ones(len(open_)), np.sqrt(better[2]), np.zeros(len(open_))])
        agreed = (np.abs(better - laws[:, open_]) <= _AGREEMENT * size).all(axis=0)
        laws[:, open_] = better
        open_ = open_[~agreed]
    if not np.isfinite(laws).all() or panels > _MOST_PANELS:
        raise _unresolved(model)
    path = np.empty((len(steps.length), len(v0)))
    y = scale.forward(np, v0)
    for j, (gain, shift, variance) in enumerate(laws.reshape(3, len(path), -1).swapaxes(0, 1)):
        path[j] = y = gain * y + shift + np.sqrt(variance) * rng.standard_normal(len(y))
    return scale.back(np, path)


def _unresolved(model: Model) -> ModelError:
    return ModelError(
        f"{model.name} is not finite at some of these times, or changes too fast within a step to be followed. Check "
        "its formulas and the unit of t, or ask for times that are closer together."
    )


@kernel(static=1)
def _roughness(model: ScalarModel, theta: BatchedTheta, v: Batched, steps: Steps, count: Batched) -> Batched:
    """About the error, in standard deviations, that holding the coefficients over `count` pieces leaves."""
    h = steps.length / count
    begins = jnp.floor(np.linspace(0, 0.999, _PIECES_READ)[:, None, None] * count)
    p = moment(model, named_params(model, theta), steps, (begins + _LOOKS[:, None, None, None]) * h)
    sigma = model.diffusion(v, p)
    zero = jnp.zeros((len(_LOOKS), _PIECES_READ, 1, len(v)))
    pull = jnp.abs(jax.jvp(lambda z: model.drift(z, p), (v,), (jnp.ones_like(v),))[1] + zero).max(axis=0)
    memory = steps.length / (1 + pull * steps.length)
    changes = jnp.stack([model.drift(v, p) * jnp.sqrt(memory) / (sigma + zero).mean(axis=0), jnp.log(sigma + zero)], 1)
    slope = jnp.abs(changes[2] - changes[0])
    bend = jnp.abs(changes[2] + changes[0] - 2 * changes[1])
    return (bend / 3 + slope * jnp.minimum(pull * h + slope, 6.0) / 9).sum(axis=0).max(axis=(0, 1))


def _pieces(model: Model, theta: Host, v0: Host, steps: Steps, tol: float) -> Host:
    """How many pieces each segment needs, as judged at some paths' first states."""
    chosen = np.linspace(0, len(v0) - 1, min(len(v0), _PIECES_READ)).astype(int)
    # From an end, σ is next to 0 only for a moment. Such paths are judged where the drift takes them, if it does.
    low, high = require_scalar(model, "t").state_space
    first = named_params(model, np.append(theta[0], steps.inputs[:, 0, 0]))
    pushed = np.nan_to_num(np.abs(model.drift(v0[:1], first)).max() * steps.length[0, 0] / 2, posinf=0.0) or 1e-3
    states = v0 + min(pushed, (high - low) / 2) * (1.0 * (v0 == low) - (v0 == high))
    shape = (len(steps.length), len(chosen))
    judged = _as_items(items_of(steps, chosen % steps.length.shape[1]), len(chosen))
    items = np.tile(theta[chosen].T, shape[0]), np.tile(states[chosen], shape[0]), judged
    counts = np.ones(shape[0], int)
    while counts.max() <= _MOST_PIECES:
        rough = in_blocks(functools.partial(_roughness, model), *items, counts.repeat(shape[1]).astype(float))
        if not (short := ~(rough.reshape(shape) <= tol).all(axis=1)).any():
            return counts
        counts = counts * (1 + short)
    raise _unresolved(model)
